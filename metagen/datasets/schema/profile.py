"""One column of a training table, as detection looks at it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from metagen.datasets.reading import cells
from metagen.datasets.reading.kinds import Numbers
from metagen.datasets.reading.table import Table


@dataclass(frozen=True)
class Profile:
    """A column's distinct cells and its numbers, each worked out once.

    Attributes:
        table: The rows of all tasks.
        label: The column's label in `table`.
        tasks: Each row's task, as a whole number.
        entry: The user's settings for the column, which may be none.
        is_time: Whether the user named it as the time.
    """

    table: Table
    label: Hashable
    tasks: np.ndarray
    entry: Mapping[str, Any]
    is_time: bool = False

    @property
    def name(self) -> str:
        """The column's name in the schema."""
        return str(self.label)

    @property
    def dtype(self) -> Any:
        """The column's pandas type."""
        return self.table.array(self.label).dtype

    @cached_property
    def cells(self) -> np.ndarray:
        """The distinct cells that hold a value."""
        return self.table.distinct(self.label)[1][self._holds_value]

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each of `cells` comes up."""
        return self._counts[self._holds_value]

    @cached_property
    def markers(self) -> set[str]:
        """How the other cells are spelled, such as "NA". A blank cell is ""."""
        others = self.table.distinct(self.label)[1][~self._holds_value & (self._counts > 0)]
        return {(cell or "").strip() for cell in others}

    @cached_property
    def percent(self) -> bool:
        """Whether a cell ends in %."""
        is_text = self.dtype.kind not in "biuf"
        return is_text and any(map(cells.is_percentage, self.cells))

    @property
    def empty(self) -> tuple[Any, ...]:
        """The markers that the user declared to stand for an empty cell."""
        return tuple(self.entry.get("empty", ()))

    @property
    def is_blank(self) -> bool:
        """Whether no cell holds a value."""
        return not len(self.numbers if self.dtype.kind in "iuf" else self.cells)

    @cached_property
    def parsed(self) -> Numbers:
        """The cells as numbers, less the declared markers."""
        return self.table.unmarked(self.label, self.percent, self.empty)

    @cached_property
    def numbers(self) -> np.ndarray:
        """The values of the cells that are numbers, in the table's order."""
        values = self.parsed.values
        return values[~np.isnan(values)]

    @cached_property
    def _counts(self) -> np.ndarray:
        index, distinct = self.table.distinct(self.label)
        return np.bincount(index, minlength=len(distinct))

    @cached_property
    def _holds_value(self) -> np.ndarray:
        distinct = self.table.distinct(self.label)[1][:-1]
        empty = [isinstance(c, str) and c.strip().lower() in cells.MISSING for c in distinct]
        return ~np.array([*empty, True])
