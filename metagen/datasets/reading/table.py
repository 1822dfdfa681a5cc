"""From a table of cells to columns of numbers. Files and DataFrames both pass through here."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from itertools import dropwhile
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells
from metagen.datasets.reading.decimals import Marks
from metagen.datasets.reading.frames import as_frame, check_size, column_arrays
from metagen.datasets.reading.kinds import INDEX, MEASUREMENT, Numbers, kind_of
from metagen.datasets.reading.names import Names, listing
from metagen.errors import InputError, warn

ORIGIN = "metagen"  # The key in `DataFrame.attrs` under which `read_table` notes a file's dialect.
_DIALECT = ("source", "decimal", "delimiter", "quotes_text")
_SHORT = 200  # For so few cells of text, a dict is quicker than a call to pandas.
SWITCH = 'schema="auto" (--schema auto)'


@dataclass(frozen=True, eq=False)
class Table:
    """Cells, and where they came from. Messages call a row by its label in `frame.index`.

    Attributes:
        frame: The cells.
        source: What messages call the table.
        decimal: The decimal mark, or None to infer it.
        delimiter: The file's delimiter, which hints at the decimal mark.
        untyped: Whether the cells come from a text file or a sheet, whose columns have no types.
        numbered: Whether the labels are the positions that the columns had in a wider table.
        quotes_text: Whether the file quotes its text but not its NA, as R does.
    """

    frame: pd.DataFrame
    source: str
    decimal: str | None = None
    delimiter: str | None = None
    untyped: bool = False
    numbered: bool = False
    quotes_text: bool = False
    _cache: dict[tuple[str, int], Any] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def of(rows: Any, source: str, dim: int = 1) -> "Table":
        """Wrap whatever `as_frame` takes. A vector is a row, unless `dim` is 1."""
        if isinstance(rows, Table):
            return rows
        frame = as_frame(rows, dim, source)
        if origin := frame.attrs.get(ORIGIN):
            dialect = {name: origin.get(name) for name in _DIALECT}
            return Table(frame, untyped=True, **dialect)
        return Table(frame, source)

    def portable(self) -> pd.DataFrame:
        """The cells, with what `of` needs to read them as this table does."""
        frame = self.frame if self.named else self.frame.set_axis(range(len(self.labels)), axis=1)
        if not self.untyped:
            return frame
        for position, doubtful in enumerate(self._marks.doubtful):
            if doubtful is not None:
                tagged = self._marks.tagged(position)[self._distinct(position)[0]]
                frame.isetitem(position, pd.Series(tagged, frame.index, object))  # type: ignore[arg-type]
        frame.attrs[ORIGIN] = {name: getattr(self, name) for name in _DIALECT}
        frame.attrs[ORIGIN]["decimal_comma"] = self._marks.is_comma
        return frame

    @cached_property
    def labels(self) -> list[Hashable]:
        """The columns' names or numbers."""
        return list(self.frame.columns.tolist())

    @cached_property
    def named(self) -> bool:
        """Columns that count from 0, as an array's do, have no names. 2019 and 2020 are names."""
        return not self.numbered and set(self.labels) != set(range(len(self.labels)))

    def has(self, name: object) -> bool:
        """Whether there is a column `name`, in any letter case."""
        return name in self._names

    def find(self, name: object) -> int:
        """The position of the column `name`, in any letter case unless the case tells two apart."""
        return self._names.find(name)

    def select(self, columns: Iterable[object] | None, ignore: Iterable[object] = ()) -> "Table":
        """Keep `columns`, in that order, or all of them, less those to `ignore`."""
        kept = range(len(self.labels)) if columns is None else map(self.find, columns)
        ignored = {self.find(name) for name in ignore}
        frame = self.frame.iloc[:, [j for j in kept if j not in ignored]]
        return replace(self, frame=frame, numbered=not self.named)

    def matches_by_name(self, names: Sequence[str]) -> bool:
        """Whether to find the columns `names` by name. Numbers that match none are positions."""
        if all(isinstance(label, int | np.integer) for label in self.labels):
            return all(map(self.has, names)) or (self.named and any(map(self.has, names)))
        return True

    def series(self, name: object) -> pd.Series:
        """The column `name` as it is."""
        return self.frame.iloc[:, self.find(name)]

    def array(self, name: object) -> Any:
        """The column `name` as a NumPy or a pandas array, not to be written to."""
        return self._arrays[self.find(name)]

    def distinct(self, name: object) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's index among a column's distinct cells, and those. The last is None."""
        index, distinct = self._distinct(self.find(name))
        if self.untyped and (uncomputed := distinct == cells.UNCOMPUTED).any():
            raise InputError(
                f"{self.place(int(uncomputed[index].argmax()))}, column {name!r} is a formula "
                "whose value was never stored; open the workbook in a spreadsheet and save it, or "
                "leave the column out with --ignore"
            )
        return index, distinct

    def column(self, name: object, percent: bool = False) -> Numbers:
        """The column `name`, parsed as numbers. With `percent`, 12% is 12 rather than a word."""
        position = self.find(name)
        if (typed := self._typed[position]) is not None:
            return Numbers(typed, np.zeros(len(typed), bool))
        key = ("percent" if percent else "numbers", position)
        if key not in self._cache:
            index, distinct = self.distinct(name)
            plain = cells.without_currency(cells.without_percent(distinct) if percent else distinct)
            values, words = cells.numbers(plain[:-1], self.mark(name))
            self._cache[key] = Numbers(np.r_[values, np.nan][index], np.r_[words, False][index])
        return self._cache[key]

    def unmarked(self, name: object, percent: bool, empty: Sequence[object]) -> Numbers:
        """As `column`, where the markers `empty`, such as -999 or "n.d.", are empty cells too."""
        values, words = self.column(name, percent)
        if not len(empty):
            return Numbers(values, words)
        numbers = [number for marker in empty if (number := cells.number(marker, ".")) is not None]
        # A float32 column holds -999.9 only to its own precision.
        marked = np.isin(values, [*numbers, *np.array(numbers).clip(-1e38, 1e38).astype("f")])
        if words.any():
            index, distinct = self.distinct(name)
            spellings = set(map(cells.key, empty))
            marked |= np.array([cells.key(cell) in spellings for cell in distinct])[index]
        return Numbers(np.where(marked, np.nan, values), words & ~marked)

    @cached_property
    def empty_markers(self) -> set[str]:
        """How the columns of numbers spell their empty cells, such as "NA". A blank is ""."""
        markers: set[str] = set()
        for plain in map(cells.bare, self._marks.columns):
            if not any(map(cells.is_word, plain)) and any(map(cells.is_number, plain)):
                markers |= {c.strip() for c in plain if isinstance(c, str) and cells.is_empty(c)}
        return markers

    def finite(
        self, name: object, percent: bool = False, remedy: str = "", empty: Sequence[object] = ()
    ) -> np.ndarray:
        """The column `name` as float64, with NaN for empty cells. Other cells are refused."""
        values, words = self.unmarked(name, percent, empty)
        if (faulty := words | np.isinf(values)).any():
            row = int(faulty.argmax())
            fault = "not a number" if words[row] else "infinite"
            raise InputError(
                f"{self.cite(row, name)} is {fault}; correct or empty the cell{remedy}"
            )
        return values

    def numbers(self, names: Sequence[object]) -> np.ndarray:
        """The columns `names` as float64 (rows, len(names)), with NaN for empty cells."""
        columns = [self.finite(name) for name in names]
        for name, values in zip(names, columns, strict=True):
            if (row := self.inexact_row(name, values)) is not None:
                warn(
                    f"{self.cite(row, name)} is above 2^53, and loses its last digits; subtract "
                    "an offset from the column, or leave it out"
                )
        return np.stack(columns, axis=1)

    def inexact_row(self, name: object, values: np.ndarray) -> int | None:
        """A row whose cell is an integer too large for float64, given the column's `values`."""
        (rows,) = (np.abs(values) >= 2.0**53).nonzero()
        if len(rows) and self.series(name).dtype.kind != "f":
            for row, cell in zip(rows, self.series(name).iloc[rows].tolist(), strict=True):
                digits = str(cell).strip().lstrip("+-")
                if digits.isdecimal() and Decimal(digits) > 2**53:
                    return int(row)
        return None

    def mark(self, name: object) -> str:
        """A column's decimal mark: the one that its cells need, or else that the others need."""
        position = self.find(name)
        return self.decimal or self._marks.of(position, self.labels[position], self.source)

    def place(self, row: int) -> str:
        """The row at position `row`, for a message."""
        return f"{self.source}, row {self.frame.index[row]}"

    def cite(self, row: int, name: object) -> str:
        """A cell and its place, for a message."""
        cell = str(self.series(name).iloc[row]).strip()
        return f"{self.place(row)}, column {name!r}: {cell[:40]!r}"

    @cached_property
    def _names(self) -> Names:
        return Names(self.labels, self.source)

    @cached_property
    def _arrays(self) -> list[Any]:
        return column_arrays(self.frame)

    @cached_property
    def _typed(self) -> list[Any]:
        """Each column as floats if its type is numeric, and else None."""
        return [_floats(array) if array.dtype.kind in "fiu" else None for array in self._arrays]

    def _distinct(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        if ("distinct", position) not in self._cache:
            index, found = _factorized(self._arrays[position])
            if found and isinstance(found[0], bytes):
                found = list(map(cells.as_text, found))
            held = np.fromiter([*found, None], object)
            self._cache["distinct", position] = (index % len(held), held)
        return self._cache["distinct", position]

    @cached_property
    def _marks(self) -> Marks:
        columns = [
            self._distinct(j)[1] if typed is None else np.empty(0, object)
            for j, typed in enumerate(self._typed)
        ]
        return Marks(columns, self.decimal, self.delimiter)


def _factorized(array: Any) -> tuple[np.ndarray, list[Any]]:
    """Each cell's index among the distinct ones, or -1 if it is missing, and those."""
    if len(array) <= _SHORT and isinstance(array.dtype, pd.StringDtype):
        seen: dict[str, int] = {}
        texts = np.asarray(array, object).tolist()
        index = [seen.setdefault(t, len(seen)) if isinstance(t, str) else -1 for t in texts]
        return np.array(index, np.intp), list(seen)
    try:
        positions, distinct = pd.factorize(array)
    except (NotImplementedError, TypeError):  # Lists and dicts have no hash.
        positions, distinct = pd.factorize(pd.Series(array, dtype=object).map(str, "ignore"))
    return positions, distinct.tolist()


def _floats(array: Any) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return array.astype(float)
    return pd.Series(array, copy=False).to_numpy(float, na_value=np.nan)


def all_labels(tables: Sequence[Table]) -> list[Hashable]:
    """The columns of all `tables`, each as the first to have it spells it."""
    labels: list[Hashable] = []
    seen: set[str] = set()
    for table in tables:
        labels += [label for label in table.labels if cells.key(label) not in seen]
        seen.update(table._names.positions)
    check_size(len(tables[0].frame), len(labels), tables[0].source)
    return labels


def measurements(tables: Sequence[Table]) -> list[Hashable]:
    """The columns of `tables` that hold measurements. One warning names those that do not."""
    labels = all_labels(tables)
    kinds = {
        label: kind_of(label, [table.column(label) for table in tables if table.has(label)])
        for label in labels
    }
    kept = [label for label, kind in kinds.items() if kind == MEASUREMENT]
    # A saved index stands first, and is no loss.
    others = dropwhile(lambda label: kinds[label] == INDEX, kinds)
    left_out = ", ".join(f"{label!r} ({kinds[label]})" for label in others if label not in kept)
    if not kept:
        found = f": {left_out}; {SWITCH} models categories and dates" if left_out else ""
        raise InputError(f"{tables[0].source} has no column of numbers{found}")
    if left_out:
        warn(
            f"left out the columns {left_out}; choose with --columns or --ignore, or fit with "
            f"{SWITCH} to model categories and dates"
        )
    return kept


def complete(rows: np.ndarray, labels: Sequence[object], source: str) -> np.ndarray:
    """A mask of the rows with no empty cell. One warning counts the others."""
    empty = np.isnan(rows)
    kept = ~empty.any(1)
    if not kept.all():
        counts = Counter(dict(zip(labels, empty.sum(0).tolist(), strict=True)))
        where = ", ".join(f"{n:,} in column {label!r}" for label, n in counts.most_common(5) if n)
        remedy = f"fit with {SWITCH} to use such rows"
        if not kept.any():
            raise InputError(f"every row of {source} has an empty cell ({where}); {remedy}")
        warn(
            f"left out {(~kept).sum():,} of {len(rows):,} rows that have empty cells ({where}); "
            f"{remedy}"
        )
    return kept


def as_rows(
    rows: Any, columns: Sequence[str] | None, dim: int, keep_incomplete: bool = False
) -> np.ndarray:
    """Return rows as an array of numbers, in the order of a model's columns.

    Args:
        rows: Anything that `as_frame` takes.
        columns: The columns' names, or None. Where both sides have names, they are matched in any
            order and letter case, and other columns are ignored. Otherwise positions are matched.
        dim: The number of columns.
        keep_incomplete: Keep empty cells as NaN, rather than leave their rows out with a warning.

    Returns:
        A new float64 array of shape (n, dim).

    Raises:
        InputError: If a column is absent, a cell is not a finite number, or no row is left.

    Example:
        >>> as_rows({"y": [2], "x": [1], "note": ["ok"]}, ("x", "y"), 2)
        array([[1., 2.]])
    """
    if type(rows) is np.ndarray and rows.dtype == float and rows.shape[1:] == (dim,):
        check_size(len(rows), dim, "the input")
        if np.isfinite(rows).all():  # There is nothing to parse, match or report.
            return rows.copy()
    table = Table.of(rows, "the input", dim)
    check_size(len(table.frame), dim, table.source)
    labels: Sequence[object] = table.labels
    if columns is not None and table.matches_by_name(columns):
        labels = columns
    elif set(labels) == set(range(dim)) and not table.numbered:
        labels = range(dim)
    elif len(labels) > dim or table.has("Unnamed: 0"):
        labels = measurements([table])
    if len(labels) != dim:
        names = f" ({listing(columns)})" if columns else ""
        raise InputError(f"{table.source} has {len(labels)} columns, but {dim} are expected{names}")
    values = table.numbers(labels)
    return values if keep_incomplete else values[complete(values, labels, table.source)]
