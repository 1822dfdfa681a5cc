"""Which decimal mark each column of a table has."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from metagen.datasets.reading import cells
from metagen.errors import InputError, warn

_REMEDY = "settle it with --decimal . or --decimal , (decimal= in read_family)"


class Marks:
    """What a table's cells, and its file, say of its decimal marks.

    Args:
        columns: Each column's distinct cells, or none if it is typed as numbers.
        decimal: The mark that the user gave, or None.
        delimiter: The file's delimiter, or None. Semicolons hint at decimal commas.
    """

    def __init__(
        self, columns: Sequence[np.ndarray], decimal: str | None, delimiter: str | None
    ) -> None:
        self.columns = columns
        self.decimal = decimal
        self.delimiter = delimiter
        evidence = [cells.mark_evidence(cells.bare(column)) for column in columns]
        self.leads = [lead for lead, _ in evidence]
        self.doubtful = [cell for _, cell in evidence]

    @property
    def is_comma(self) -> bool:
        """Whether the table as a whole writes decimals with a comma."""
        if self.decimal is not None:
            return self.decimal == ","
        return sum(self.leads) < 0 or (sum(self.leads) == 0 and self.delimiter == ";")

    def of(self, position: int, label: Hashable, source: str) -> str:
        """A column's mark: that of its file, of its cells, of the others', or of the delimiter."""
        cell = self.doubtful[position]
        where = f"{source}, column {label!r}"
        tagged = (
            [c for c in self.columns[position] if isinstance(c, cells.Ambiguous)] if cell else []
        )
        marks = {each.mark for each in tagged} - {None}
        if len(marks) > 1:
            raise InputError(
                f"{where} joins files with different decimal marks: convert each file's numbers "
                "before you join them"
            )
        delimiter = tagged[0].delimiter if tagged else self.delimiter
        if settled := next(iter(marks), None) or self._settled(position, delimiter):
            return settled
        assert cell is not None
        doubt = (
            f"{where}: {cell.strip()!r} may be {cells.number(cell, '.'):g} or "
            f"{cells.number(cell, ','):g}"
        )
        if "," not in cell or delimiter not in (",", ";"):
            raise InputError(f"{doubt}; {_REMEDY}")
        mark = "," if delimiter == ";" else "."
        warn(f"{doubt}, and was read as {cells.number(cell, mark):g}; {_REMEDY}")
        return mark

    def tagged(self, position: int) -> np.ndarray:
        """A column's distinct cells, where those that read two ways carry what is known here."""
        mark = self._settled(position, self.delimiter)

        def tag(cell: Any) -> object:
            if not cells.is_ambiguous(cell):
                return cell
            tagged = cells.Ambiguous(cell)
            tagged.mark = mark
            tagged.delimiter = self.delimiter
            return tagged

        return np.fromiter(map(tag, self.columns[position]), object)

    def _settled(self, position: int, delimiter: str | None) -> str | None:
        """The mark that the user or the cells give a column, or None if it is in doubt."""
        if self.decimal:
            return self.decimal
        cell = self.doubtful[position]
        lead = self.leads[position] or sum(self.leads)
        if lead or cell is None or ("," not in cell and delimiter != ";"):
            return "," if lead < 0 else "."
        return None
