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
from metagen.datasets.schema import calendar, cycles, steps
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
HABITS = ("covariate", "monotone")  # What a column does within a task.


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
        declared: Which of "low", "high", "step", "covariate" and "monotone" the user declared.
            The others are guesses.
        dtype: The pandas type to give back, or "" for whichever fits.
        empty: Markers that stand for an empty cell in this column, such as "NA" or -999.
        percent: Whether cells may end in %. 12% has the code 12.
        resolution: A date's unit, such as "month", "day" or "second".
        zone: A date's time zone, or None.
        day_first: Whether 01/02/2024 is 1 February, where a table's own cells do not show it.
        covariate: Whether the column is constant within each task.
        monotone: 1 if it never falls within a task over time, -1 if it never rises, and else 0.
        period: The length of a turn, in codes, if the column goes round. Its codes then lie in
            [low, low + period), a turn that is cut open where the training rows were fewest.
        origin: Where the user's own turn begins, such as 0 or -180. Values come back in that one.
        first_year: The first of the hundred years that two-digit years stand for.
        phase: The minutes by which a count of hours begins before UTC's hour: 30 in India.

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
    empty: tuple[Level, ...] = ()
    percent: bool = False
    resolution: str = "day"
    zone: str | None = None
    day_first: bool | None = None
    covariate: bool = False
    monotone: int = 0
    period: float | None = None
    origin: float = 0.0
    first_year: int = dates.POSIX_FIRST_YEAR
    phase: int = 0

    @property
    def categorical(self) -> bool:
        """Whether the column is a category, an ordered category or a boolean."""
        return self.kind in CATEGORICAL

    @property
    def form(self) -> str:
        """What a date column holds: "datetime", "time" (of day) or "duration". Else ""."""
        if self.kind != "date":
            return ""
        if self.dtype.startswith(("timedelta", "duration")):
            return "duration"
        return "time" if self.dtype == "time" else "datetime"

    @property
    def weekly(self) -> bool:
        """Whether the column holds dates finer than a week, which `split` takes."""
        return self.form == "datetime" and calendar.RESOLUTIONS[self.resolution] > 0

    @property
    def per_day(self) -> float:
        """How many codes make a day, for a date finer than a week."""
        return calendar.per_day(self.resolution)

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
        values = self.values(np.array(codes, float))
        return pd.Series(values, name=self.name, dtype=object if values.dtype == object else None)

    def values(self, codes: NDArray[np.float64]) -> Any:
        """As `decode` of `codes`, but as a bare NumPy or pandas array."""
        if self.categorical:
            return self._decode_levels(np.where(np.isnan(codes), -1, codes.round()).astype(int))
        codes = self._turned(codes, self.origin)
        if self.kind == "date":
            moments = calendar.typed(self._moments(codes), self.dtype)
            return pd.array(moments).astype(self.dtype) if "pyarrow" in self.dtype else moments
        return self._decode_numbers(steps.snapped(codes, self.step))

    def read(self, table: Table, label: object) -> NDArray[np.float64]:
        """As `encode`, for the column `label` of a `table` that the reader has wrapped."""
        if self.categorical:
            index, distinct = table.distinct(label)
            return np.array([self._lookup(cell) for cell in distinct], float)[index]
        if self.kind == "date":
            return self.wrapped(self._counts(self._dates(table, label)))
        remedy = ', list it under "empty", or make the column a "category" in the schema'
        values = table.finite(label, self.percent, remedy, self.empty)
        if self.kind == "integer" and (row := table.inexact_row(label, values)) is not None:
            raise InputError(
                f"{table.cite(row, label)} is above 2^53, where a model cannot tell integers "
                'apart; subtract an offset, or make the column a "category", a "number" or '
                '"ignore" in the schema'
            )
        return self.wrapped(steps.snapped(values, self.step))

    def wrapped(self, codes: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return `codes`, of any shape, moved into [low, low + period) if the column goes round."""
        return self._turned(codes, self.origin if self.low is None else self.low)

    def ranges(self, low: Any, high: Any) -> list[tuple[float, float]]:
        """Return the codes that a range of numbers or dates covers.

        Args:
            low: Its first value, as a user writes it, or None for an open end.
            high: Its last value. If the column goes round, so may the range: 350 to 10, say.

        Returns:
            Pairs of a least and a greatest code: one, or two if the range crosses a turn's cut.
        """
        first, last = replace(self, period=None, empty=()).encode([low, high]).tolist()
        if self.period is None:
            return [(-np.inf if np.isnan(first) else first, np.inf if np.isnan(last) else last)]
        start = self.origin if self.low is None else self.low
        width = float(np.nextafter(self.period, 0)) - (self.step or 0) / 2
        first = self.origin if np.isnan(first) else first
        last = self.origin + width if np.isnan(last) else last
        if last - first >= width:
            return [(start, start + width)]
        first, last = self.wrapped(np.array([first, last])).tolist()
        return [(first, last)] if first <= last else [(start, last), (first, start + width)]

    def split(self, codes: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return where the dates of a `weekly` column lie in their week, on the local clock.

        Args:
            codes: Shape (n,), with NaN for an empty cell.

        Returns:
            The count of weeks since 1970, the weekday from 0 for Monday, and the time of day in
            the column's `resolution`, each of shape (n,). The last is None for daily dates.
        """
        moments = self._moments(np.asarray(codes, float))
        weeks, weekdays, clock = calendar.to_weeks(moments, self.resolution)
        return weeks, weekdays, None if self.resolution == "day" else clock

    def join(
        self, weeks: ArrayLike, weekdays: ArrayLike, clock: ArrayLike | None = None
    ) -> NDArray[np.float64]:
        """Undo `split`. An hour that the clocks skip or repeat gives the first such moment.

        Args:
            weeks: The count of weeks since 1970, of shape (n,).
            weekdays: From 0 for Monday, of shape (n,).
            clock: The time of day in the column's `resolution`, of shape (n,). None is midnight.

        Returns:
            Codes of shape (n,), with NaN where a part is NaN.
        """
        moments = calendar.from_weeks(
            np.asarray(weeks, float),
            np.asarray(weekdays, float),
            np.asarray(0.0 if clock is None else clock, float),
            self.resolution,
            self.zone,
        )
        return self._counts(moments)

    def extended(self, table: Table, label: object) -> "Field":
        """This field, with the new levels of the column `label` of `table` appended."""
        if not self.categorical:
            return self
        index, distinct = table.distinct(label)
        unknown = [k for k, cell in enumerate(distinct) if self._lookup(cell) == UNKNOWN]
        if not unknown:
            return self
        counts = np.bincount(index).tolist()
        new = [(self._like_levels(distinct[k]), counts[k]) for k in unknown]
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
            masks["step"] = np.abs(codes - steps.nearest(codes, self.step)) > steps.noise(self.step)
        return {limit: mask for limit, mask in masks.items() if mask.any()}

    def limit(self, name: str) -> str | float | None:
        """Return a limit as a user writes it.

        Args:
            name: "low", "high" or "step", or a number's "period" or "origin".

        Returns:
            A number, the text of a date for a date's bound, or None if there is no such limit.
        """
        code = getattr(self, name)
        if code is not None and self.kind == "date" and name in ("low", "high"):
            return str(self.decode([code]).iloc[0]).replace(" 00:00:00", "")
        return int(code) if code is not None and code % 1 == 0 and abs(code) <= 2**53 else code

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.levels, self.empty, self.kind == "boolean")

    @cached_property
    def _index(self) -> pd.Index:
        return as_index(self.levels, self.dtype.removeprefix("category:"))

    @cached_property
    def _number_type(self) -> Any:
        usual = "int64" if self.kind == "integer" else "float64"
        return pd.api.types.pandas_dtype(self.dtype or usual)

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

    def _turned(self, codes: np.ndarray, start: float) -> np.ndarray:
        if self.period is None:
            return codes
        return steps.snapped(cycles.wrapped(codes, start, self.period), self.step)

    def _counts(self, moments: pd.DatetimeIndex) -> np.ndarray:
        return calendar.to_counts(calendar.shifted(moments, self.phase), self.resolution)

    def _moments(self, codes: np.ndarray) -> pd.DatetimeIndex:
        return calendar.shifted(
            calendar.from_counts(codes, self.resolution, self.zone), -self.phase
        )

    def _dates(self, table: Table, label: object) -> pd.DatetimeIndex:
        frequency = self.dtype[len("period[") : -1] if self.dtype.startswith("period") else ""
        convention = dates.Convention(
            self.day_first, self.first_year, self.form, frequency, self.empty
        )
        values, form, _ = dates.read(table, label, convention)
        if form != self.form or (values.tz is not None and self.zone is None):
            for row in np.flatnonzero(values.notna())[:1]:
                fault = "has a time zone" if form == self.form else f"is not a {self.form}"
                raise InputError(f"{table.cite(row, label)} {fault}, unlike the family's cells")
        if self.zone is None:
            return values
        return values.tz_convert(self.zone) if values.tz else calendar.localised(values, self.zone)

    def _decode_levels(self, codes: np.ndarray) -> Any:
        if self.dtype.startswith("category:"):
            return pd.Categorical.from_codes(codes, self._index, ordered=self.kind == "ordered")
        levels: Any = self._index
        if (codes < 0).any() and levels.dtype.kind in "biu":
            levels = pd.Index(pd.array(levels))
        values = levels.array.take(codes, allow_fill=True)
        return np.asarray(values) if isinstance(levels.dtype, np.dtype) else values

    def _decode_numbers(self, values: np.ndarray) -> Any:
        dtype = self._number_type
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
