"""From a table of cells to columns of numbers. Files and DataFrames both pass through here."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import dropwhile
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells
from metagen.datasets.reading.kinds import INDEX, MEASUREMENT, Column, kind_of
from metagen.errors import InputError, warn

MAX_COLUMNS = 500
MAX_ROWS = 10_000_000


@dataclass(frozen=True, eq=False)
class Table:
    """Cells, and where they came from. Messages call a row by its label in `frame.index`."""

    frame: pd.DataFrame
    source: str
    decimal: str | None = None
    delimiter: str | None = None
    _parsed: dict[int, Column] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def of(rows: Any, source: str, dim: int = 1) -> "Table":
        """Wrap an array, list, tensor or DataFrame. A vector is a row, unless `dim` is 1."""
        if isinstance(rows, Table):
            return rows
        if isinstance(rows, pd.Series):
            rows = rows.to_frame().T if dim > 1 else rows.to_frame()
        if isinstance(rows, pd.DataFrame):
            return Table(rows, source)
        if hasattr(rows, "detach"):
            rows = rows.detach().cpu().double()
        try:
            array = (
                np.ma.filled(rows.astype(float), np.nan) if np.ma.isMA(rows) else np.asarray(rows)
            )
        except (RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"{source} must be a table with rows of equal length") from error
        if array.dtype.names and array.ndim == 1:
            return Table(pd.DataFrame(array), source)
        if array.ndim not in (1, 2):
            found = f"shape {array.shape}" if array.ndim else type(rows).__name__
            raise InputError(f"{source} must be a table of rows by columns, not of {found}")
        if array.ndim == 1:
            array = array.reshape(-1, 1) if dim == 1 or not array.size else array.reshape(1, -1)
        check_size(array.shape[0], array.shape[1], source)
        return Table(
            pd.DataFrame(array.astype(float) if array.dtype.kind in "bf" else array), source
        )

    @cached_property
    def labels(self) -> list[Hashable]:
        return list(self.frame.columns)

    @property
    def named(self) -> bool:
        """Columns that are only numbered, as an array's are, have no names."""
        return not all(isinstance(label, int | np.integer) for label in self.labels)

    def has(self, name: object) -> bool:
        return cells.key(name) in self._positions

    def find(self, name: object) -> int:
        """The position of the column `name`, in any letter case unless the case tells two apart."""
        found = self._positions.get(cells.key(name), [])
        if len(found) > 1:
            found = [j for j in found if cells.name(self.labels[j]) == cells.name(name)] or found
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns called {name!r}: rename them")
        if not found:
            raise InputError(f"{self.source} has no column {name!r}: it has {listing(self.labels)}")
        return found[0]

    def select(self, columns: Iterable[object] | None, ignore: Iterable[object] = ()) -> "Table":
        """Keep `columns`, in that order, or all of them, less those to `ignore`."""
        kept = range(len(self.labels)) if columns is None else map(self.find, columns)
        ignored = {self.find(name) for name in ignore}
        return replace(self, frame=self.frame.iloc[:, [j for j in kept if j not in ignored]])

    def column(self, name: object) -> Column:
        """The column `name`, parsed."""
        position = self.find(name)
        column = self._cells[position]
        if column.dtype != object:
            return Column(column, np.zeros(len(column), bool))
        if position not in self._parsed:
            mark = self.decimal or self._mark(position)
            self._parsed[position] = Column(*cells.numbers(column, mark))
        return self._parsed[position]

    def numbers(self, names: Sequence[object]) -> np.ndarray:
        """The columns `names` as float64 (rows, len(names)), with NaN for empty cells."""
        columns = [self.column(name) for name in names]
        for name, (values, words) in zip(names, columns, strict=True):
            for row in np.flatnonzero(words | np.isinf(values))[:1]:
                cell = str(self.frame.iloc[row, self.find(name)]).strip()
                raise InputError(
                    f"{self.source}, row {self.frame.index[row]}, column {name!r}: {cell[:40]!r} "
                    f"is {'not a number' if words[row] else 'infinite'}; correct or empty the cell"
                )
        return np.stack([column.values for column in columns], axis=1)

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, label in enumerate(self.labels):
            positions.setdefault(cells.key(label), []).append(position)
        return positions

    @cached_property
    def _cells(self) -> list[np.ndarray]:
        """Each column as floats if it is typed so, or else as objects."""
        typed = [dtype.kind in "fiu" for dtype in self.frame.dtypes]
        if all(typed):
            return list(self.frame.to_numpy(float, na_value=np.nan).T)
        return [
            column.to_numpy(float, na_value=np.nan)
            if numeric
            else cells.without_currency(column.to_numpy(object))
            for numeric, (_, column) in zip(typed, self.frame.items(), strict=True)
        ]

    @cached_property
    def _evidence(self) -> list[tuple[int, str | None]]:
        return [cells.mark_evidence(c if c.dtype == object else ()) for c in self._cells]

    def _mark(self, position: int) -> str:
        """A column's decimal mark: the one that its cells need, or else that the others need."""
        lead, cell = self._evidence[position]
        lead = lead or sum(lead for lead, _ in self._evidence)
        if lead or cell is None or ("," not in cell and self.delimiter != ";"):
            return "," if lead < 0 else "."
        doubt = (
            f"{self.source}, column {self.labels[position]!r}: {cell.strip()!r} may be "
            f"{cells.number(cell, '.'):g} or {cells.number(cell, ','):g}"
        )
        remedy = "settle it with --decimal . or --decimal , (decimal= in read_family)"
        if "," not in cell or self.delimiter not in (",", ";"):
            raise InputError(f"{doubt}; {remedy}")
        mark = "," if self.delimiter == ";" else "."
        warn(f"{doubt}, and was read as {cells.number(cell, mark):g}; {remedy}")
        return mark


def measurements(tables: Sequence[Table]) -> list[Hashable]:
    """The columns of `tables` that hold measurements. One warning names those that do not."""
    labels: list[Hashable] = []
    seen: set[str] = set()
    for table in tables:
        labels += [label for label in table.labels if cells.key(label) not in seen]
        seen.update(map(cells.key, table.labels))
    check_size(len(tables[0].frame), len(labels), tables[0].source)
    kinds = {
        label: kind_of(label, [table.column(label) for table in tables if table.has(label)])
        for label in labels
    }
    kept = [label for label, kind in kinds.items() if kind == MEASUREMENT]
    # A saved index stands first, and is no loss.
    others = dropwhile(lambda label: kinds[label] == INDEX, kinds)
    left_out = ", ".join(f"{label!r} ({kinds[label]})" for label in others if label not in kept)
    if not kept:
        raise InputError(f"{tables[0].source} has no column of numbers. {left_out}".rstrip(". "))
    if left_out:
        warn(f"left out the columns {left_out}; choose with --columns or --ignore")
    return kept


def complete(rows: np.ndarray, labels: Sequence[object], source: str) -> np.ndarray:
    """A mask of the rows with no empty cell. One warning counts the others."""
    empty = np.isnan(rows)
    kept = ~empty.any(1)
    if not kept.all():
        counts = Counter(dict(zip(labels, empty.sum(0).tolist(), strict=True)))
        where = ", ".join(f"{n:,} in column {label!r}" for label, n in counts.most_common(5) if n)
        if not kept.any():
            raise InputError(f"every row of {source} has an empty cell ({where})")
        warn(f"left out {(~kept).sum():,} of {len(rows):,} rows that have empty cells ({where})")
    return kept


def check_size(rows: int, columns: int, source: str) -> None:
    """Refuse an empty table, or one past the limits."""
    if not rows or not columns:
        raise InputError(f"{source} is empty: it has no {'columns' if rows else 'rows'}")
    for count, limit, what in ((columns, MAX_COLUMNS, "columns"), (rows, MAX_ROWS, "rows")):
        if count > limit:
            raise InputError(f"{source} has {count:,} {what}, but the limit is {limit:,}")


def listing(names: Sequence[object], most: int = 20) -> str:
    """Names for a message, cut short if there are many."""
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def as_rows(
    rows: Any, columns: Sequence[str] | None, dim: int, keep_incomplete: bool = False
) -> np.ndarray:
    """Return `rows`, an array, list, tensor or DataFrame, as float64 of shape (n, dim).

    Where both sides name their columns, they are matched by name and the rest are ignored. Rows
    with empty cells are left out with a warning, or kept as NaN with `keep_incomplete`.
    """
    if type(rows) is np.ndarray and rows.dtype == float and rows.shape[1:] == (dim,):
        check_size(len(rows), dim, "the input")
        if np.isfinite(rows).all():  # There is nothing to parse, match or report.
            return rows.copy()
    table = Table.of(rows, "the input", dim)
    check_size(len(table.frame), dim, table.source)
    labels: Sequence[object] = table.labels
    if columns is not None and table.named:
        labels = columns
    elif len(labels) > dim or table.has("Unnamed: 0"):
        labels = measurements([table])
    if len(labels) != dim:
        names = f" ({listing(columns)})" if columns else ""
        raise InputError(f"{table.source} has {len(labels)} columns, but {dim} are expected{names}")
    values = table.numbers(labels)
    return values if keep_incomplete else values[complete(values, labels, table.source)]
