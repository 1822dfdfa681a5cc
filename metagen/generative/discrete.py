"""A column that is modelled by a list of its values."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from metagen.datasets import Field
from metagen.errors import warn
from metagen.generative.law import Array

MISSING = -1  # in place of a level's position, for an empty cell
UNSEEN = -2  # and for a value that is not in the list


@dataclass(frozen=True)
class Discrete:
    """A column with a list of values: a category, a task's constant, or a number like them.

    Args:
        index: The column's position in the table.
        values: The codes of its levels: the family's, commonest first, and then the task's own.
        trained: How many of those are the family's.
        constant: Whether it kept one value within every training task.
    """

    index: int
    values: tuple[float, ...]
    trained: int
    constant: bool

    @classmethod
    def fit(cls, index: int, x: Array, levels: int = 0, constant: bool = False) -> "Discrete":
        """List the codes in `x` (n,), and then any below `levels` that it lacks."""
        values, counts = np.unique(x[~np.isnan(x)], return_counts=True)
        unused = np.setdiff1d(np.arange(levels), values)
        listed = (*values[np.argsort(-counts, kind="stable")].tolist(), *unused.tolist())
        return cls(index, listed, len(listed), constant)

    def positions(self, codes: Array) -> np.ndarray:
        """The place in `values` of each of `codes` (n,), or else `MISSING` or `UNSEEN`."""
        order, ranked = self._ranking
        found = np.minimum(ranked.searchsorted(codes), len(order) - 1)
        absent = np.where(np.isnan(codes), MISSING, UNSEEN)
        return np.where(ranked[found] == codes, order[found], absent)

    @cached_property
    def _ranking(self) -> tuple[np.ndarray, Array]:
        return np.argsort(self.values), np.sort(self.values)

    def extended(self, field: Field, codes: Array) -> "Discrete":
        """This column with the new values among adapted rows' `codes` (n,), and any warning."""
        is_new = self.positions(codes) == UNSEEN
        if not is_new.any():
            return self
        found = np.unique(codes[~np.isnan(codes)])
        new = np.unique(codes[is_new]).tolist()
        if field.kind == "ordered":
            warn(
                f"column {field.name!r} has new levels, which have no place in its order: no range "
                "holds them. Give all its levels in the schema to place them"
            )
        elif not field.categorical and (len(found) > 1 or not self.constant):
            among = min(self.values) < min(new) and max(new) < max(self.values)
            if self.constant or self.trained == 2 or not among:
                warn(
                    f"column {field.name!r} kept to a few values in each training task, so its "
                    "samples only repeat those and the values in these rows"
                )
        return replace(self, values=(*self.values, *new))
