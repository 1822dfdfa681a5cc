"""The one way to find a column by its name, and to list names in a message."""

from collections.abc import Sequence

from metagen.datasets.reading import cells
from metagen.errors import InputError


class Names:
    """Finds a column among `labels`, in any letter case unless the case tells two apart.

    Args:
        labels: The columns' names or numbers.
        source: What a message calls their table.
    """

    def __init__(self, labels: Sequence[object], source: str) -> None:
        self.labels = labels
        self.source = source
        self.positions: dict[str, list[int]] = {}
        for position, label in enumerate(labels):
            self.positions.setdefault(cells.key(label), []).append(position)

    def __contains__(self, name: object) -> bool:
        return cells.key(name) in self.positions

    def find(self, name: object) -> int:
        """The position of the column `name`. It is an `InputError` if there is not just one."""
        found = self.positions.get(cells.key(name), [])
        if len(found) > 1:
            found = [j for j in found if cells.name(self.labels[j]) == cells.name(name)] or found
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns called {name!r}: rename them")
        if not found:
            raise InputError(f"{self.source} has no column {name!r}: it has {listing(self.labels)}")
        return found[0]


def listing(names: Sequence[object], most: int = 20) -> str:
    """Names for a message, cut short if there are many."""
    shown = ", ".join(
        repr(name) if len(repr(name)) <= 80 else f"{repr(name)[:79]}…" for name in names[:most]
    )
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
