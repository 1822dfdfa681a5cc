"""One column of a schema, and the codes that a model sees in its place."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from metagen.datasets.reading import cells, dates
from metagen.datasets.reading.table import Table
from metagen.datasets.schema import calendar, steps
from metagen.datasets.schema.levels import (
    UNKNOWN,
    Level,
    Lookup,
    as_index,
    as_level,
    in_order,
    merged,
)
from metagen.errors import InputError

CATEGORICAL = ("category", "ordered", "boolean")
KINDS = ("number", "integer", *CATEGORICAL, "date", "ignore")
LIMITS = ("low", "high", "step")


@dataclass(frozen=True)
class Field:
    """What one column holds.

    A model works on codes. A number's code is itself, a level's is its position in `levels`, and
    a date's is a whole count of its `resolution` since 1970.

    Attributes:
        name: The column's name.
        kind: "number", "integer", "category", "ordered", "boolean" or "date".
        low: The least code, or None.
        high: The greatest code, or None.
        step: What codes are whole multiples of, or None if they are continuous or categorical.
        levels: A categorical column's values. A boolean's are its false and its true.
        declared: Which of "low", "high" and "step" the user declared. The others are guesses.
        dtype: The pandas type to give back, or "" for whichever fits.
        empty: Markers such as "NA" that stand for an empty cell in this categorical column.
        percent: Whether cells may end in %. 12% has the code 12.
        resolution: A date's unit, such as "month", "day" or "second".
        zone: A date's time zone, or None.
        day_first: Whether 01/02/2024 is 1 February, where a table's own cells do not show it.

    Example:
        >>> wind = Field("wind", "category", levels=("N", "S"))
        >>> wind.encode(["s ", None, "E"])
        array([ 1., nan, -1.])
        >>> wind.decode([0, 1]).tolist()
        ['N', 'S']
    """

    name: str
    kind: str
    low: float | None = None
    high: float | None = None
    step: float | None = None
    levels: tuple[Level, ...] = ()
    declared: frozenset[str] = frozenset()
    dtype: str = ""
    empty: tuple[str, ...] = ()
    percent: bool = False
    resolution: str = "day"
    zone: str | None = None
    day_first: bool | None = None

    @property
    def categorical(self) -> bool:
        """Whether the column is a category, an ordered category or a boolean."""
        return self.kind in CATEGORICAL

    def encode(self, values: Iterable[Any]) -> NDArray[np.float64]:
        """Return the codes of values.

        Args:
            values: A list, array or Series of n cells, typed or as text.

        Returns:
            Codes of shape (n,), with NaN for an empty cell and -1 for a level not in `levels`.

        Raises:
            InputError: If a cell is not of this column's kind.
        """
        if not isinstance(values, pd.Series):
            values = pd.Series(np.fromiter(values, object), dtype=object)
        return self.read(Table.of(values.to_frame(self.name), "the input"), self.name)

    def decode(self, codes: ArrayLike) -> pd.Series:
        """Return the values that codes stand for. Nothing is rounded to the step or the bounds.

        Args:
            codes: Shape (n,), with NaN for an empty cell.

        Returns:
            A Series of the input's dtype, or of a wider one if that cannot hold the values.
        """
        return pd.Series(self._values(np.asarray(codes, float)), name=self.name, dtype=self._object)

    def read(self, table: Table, label: object) -> NDArray[np.float64]:
        """As `encode`, for the column `label` of a `table` that the reader has wrapped."""
        if self.categorical:
            index, distinct = table.distinct(label)
            return np.array([self._lookup(cell) for cell in distinct], float)[index]
        if self.kind == "date":
            return calendar.to_counts(self._dates(table, label), self.resolution)
        remedy = ', or make the column a "category" in the schema'
        values = table.finite(label, self.percent, remedy)
        if self.kind == "integer" and (row := table.inexact_row(label, values)) is not None:
            raise InputError(
                f"{table.cite(row, label)} is above 2^53, where a model cannot tell integers "
                'apart; subtract an offset, or make the column a "category", a "number" or '
                '"ignore" in the schema'
            )
        return steps.snapped(values, self.step)

    def extended(self, table: Table, label: object) -> "Field":
        """This field, with the new levels of the column `label` of `table` appended."""
        if not self.categorical:
            return self
        index, distinct = table.distinct(label)
        counts = zip(distinct, np.bincount(index).tolist(), strict=False)
        new = [(self._like_levels(c), n) for c, n in counts if self._lookup(c) == UNKNOWN]
        if not new:
            return self
        kind = "category" if self.kind == "boolean" else self.kind
        return replace(self, kind=kind, levels=self.levels + in_order(merged(new).values()))

    def breaks(self, codes: NDArray[np.float64]) -> dict[str, NDArray[np.bool_]]:
        """Find the codes that break a limit.

        Args:
            codes: Shape (n,). NaN breaks nothing.

        Returns:
            A mask of shape (n,) for each of "low", "high" and "step" that some code breaks.
        """
        slack = steps.float32_error(codes) if self.step is None else 0.0
        masks = {
            "low": codes + slack < (-np.inf if self.low is None else self.low),
            "high": codes - slack > (np.inf if self.high is None else self.high),
        }
        if self.step is not None:
            masks["step"] = np.abs(codes - steps.nearest(codes, self.step)) > 1e-3 * self.step
        return {limit: mask for limit, mask in masks.items() if mask.any()}

    def limit(self, name: str) -> str | float | None:
        """Return a limit as a user writes it.

        Args:
            name: "low", "high" or "step".

        Returns:
            A number, the text of a date for a date's bound, or None if there is no such limit.
        """
        code = getattr(self, name)
        if code is not None and self.kind == "date" and name != "step":
            return str(self.decode([code]).iloc[0]).replace(" 00:00:00", "")
        return int(code) if code is not None and code % 1 == 0 and abs(code) <= 2**53 else code

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.levels, self.empty, self.kind == "boolean")

    @cached_property
    def _index(self) -> pd.Index:
        return as_index(self.levels, self.dtype.removeprefix("category:"))

    @property
    def _object(self) -> Any:
        """Without this, pandas 3 would turn a column of objects into one of strings."""
        return object if self.categorical and self.dtype == "object" else None

    def _like_levels(self, cell: Any) -> Level:
        """A new level, as a number if the others are numbers and as text if they are text."""
        level = as_level(cell)
        if all(isinstance(other, str) for other in self.levels):
            return level if isinstance(level, str) else cells.name(level)
        if isinstance(level, str) and level.strip().isdecimal() and len(level) < 100:
            return int(level)
        value = cells.number(level, ".")
        if isinstance(level, int) or value is None or not np.isfinite(value):
            return level
        return int(value) if value % 1 == 0 and isinstance(self.levels[0], int) else value

    def _dates(self, table: Table, label: object) -> pd.DatetimeIndex:
        values, form, _ = dates.read(table, label, self.day_first)
        expected = "datetime"
        if self.dtype.startswith(("timedelta", "duration")) or self.dtype == "time":
            expected = "time" if self.dtype == "time" else "duration"
        if form != expected or (values.tz is not None and self.zone is None):
            for row in np.flatnonzero(values.notna())[:1]:
                fault = "has a time zone" if form == expected else f"is not a {expected}"
                raise InputError(f"{table.cite(row, label)} {fault}, unlike the family's cells")
        if self.zone is None:
            return values
        return values.tz_convert(self.zone) if values.tz else calendar.localised(values, self.zone)

    def _values(self, codes: NDArray[np.float64]) -> Any:
        if self.categorical:
            return self._decode_levels(np.where(np.isnan(codes), -1, codes.round()).astype(int))
        if self.kind == "date":
            moments = calendar.typed(
                calendar.from_counts(codes, self.resolution, self.zone), self.dtype
            )
            return pd.array(moments).astype(self.dtype) if "pyarrow" in self.dtype else moments
        return self._decode_numbers(steps.snapped(codes, self.step))

    def _decode_levels(self, codes: np.ndarray) -> Any:
        if self.dtype.startswith("category:"):
            return pd.Categorical.from_codes(codes, self._index, ordered=self.kind == "ordered")
        levels: Any = self._index
        if (codes < 0).any() and levels.dtype.kind in "biu":
            levels = pd.Index(pd.array(levels))
        return levels.array.take(codes, allow_fill=True)

    def _decode_numbers(self, values: np.ndarray) -> Any:
        whole = "int64" if self.kind == "integer" else "float64"
        dtype: Any = pd.api.types.pandas_dtype(self.dtype or whole)
        if dtype.kind in "iu":
            known = values[~np.isnan(values)]
            if (known % 1).any() or (np.abs(known) >= 2.0**63).any():
                return values
            limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
            if ((known < limits.min) | (known > limits.max)).any():
                dtype = np.dtype(np.int64)
            if len(known) < len(values) and isinstance(dtype, np.dtype):
                dtype = pd.array(np.empty(0, dtype)).dtype
        return values.astype(dtype) if isinstance(dtype, np.dtype) else pd.array(values, dtype)
