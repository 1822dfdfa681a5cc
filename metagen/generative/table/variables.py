"""The variables that a table's columns are modelled by: numbers first, and then levels.

Most columns are one variable. A date whose calendar matters is a week, a weekday and perhaps a
time of day. A column with gaps gains a flag that says whether its cell is empty.

A variable's *value* is a code. Its *point* is what the experts and the network read: a number's
coordinate, or a level's position. Both are NaN if unknown.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from metagen.datasets import Field, Schema
from metagen.generative.constraints import Constraints
from metagen.generative.discrete import Discrete
from metagen.generative.law import Array, Index, Mask, Rows
from metagen.generative.marginal import Cells, Marginal
from metagen.generative.repeats import repeating
from metagen.generative.table.coordinates import (
    FARTHEST,
    continued,
    coordinates,
    evenly_spaced,
    straightened,
)

WHOLE, WEEK, WEEKDAY, TIME_OF_DAY, FLAG = "whole", "week", "weekday", "time of day", "flag"
CALENDAR = (WEEK, WEEKDAY, TIME_OF_DAY)  # in the order of `Field.split`
MIN_EMPTY = 5  # cells, from which a column's gaps are modelled
UNEVEN_WEEKDAYS = 28.0  # a chi-square that even weekdays exceed once in 10,000 tables
MIN_CALENDAR_DAYS = 14  # A shorter span repeats no weekday.
MIN_CHANGES = (
    0.25  # the share of pairs of a task's rows that differ, in a column of a task's own few
)
GAPPY = 0.02  # Columns are drawn in order of their share of gaps, rounded to this.
WIDE = 0.5  # a cell of this many standard deviations is read at its median, not its middle
SPAN = 15.0  # standard deviations, beyond which an answer is an extrapolation


class Source(NamedTuple):
    """Where a variable comes from, whether that is a covariate, and a calendar part's limits."""

    column: int
    part: str
    covariate: bool
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Variables:
    """N numbers and L levels, V in all.

    Args:
        schema: The table's.
        sources: Of each variable.
        numbers: The coordinate on which each number's law lives. A heap is a wide cell of it.
        smooth: The coordinate that is read of each number. It leaves out small heaps and
            kinks, which would hide a formula.
        levels: The values of each level variable.
        order: The variables in the order of drawing. Covariates come first, and columns with
            more gaps later, so that no draw depends on a cell that is usually empty beside it.
    """

    schema: Schema
    sources: tuple[Source, ...]
    numbers: tuple[Marginal, ...]
    smooth: tuple[Marginal, ...]
    levels: tuple[Discrete, ...]
    order: tuple[int, ...]

    @classmethod
    def fit(cls, schema: Schema, rows: Rows) -> "Variables":
        """Decide on each column from `rows`, which are in order of their owners."""
        ruled = {name for rule in schema.rules for name, _ in rule.terms}
        sources = [
            source
            for j, field in enumerate(schema.fields)
            for source in _sources(j, field, rows.codes[:, j], field.name in ruled)
        ]
        values = _values(schema, sources, rows.codes)
        models: list[Marginal | Discrete] = []
        evidence = {}
        for v, source in enumerate(sources):
            field = schema.fields[source.column]
            used = np.flatnonzero(~np.isnan(values[:, v]))
            if field.covariate:  # It counts once for each task, as if all were one group.
                used = used[np.unique(rows.owners[used], return_index=True)[1]]
            owners = rows.owners[used] * (not field.covariate)
            models.append(_model(v, source, field, values[used, v], owners, field.name in ruled))
            evidence[v] = values[used, v], owners, field.low

        # The coordinates of each number, in place of its first one.
        first = [model for model in models if isinstance(model, Marginal)]
        read = []
        for number in straightened(first, values, rows.owners):
            models[number.index], points = coordinates(number, *evidence[number.index])
            read.append(points)
        smooth = {sources[m.index]: m for m in evenly_spaced(read, values, rows.owners)}

        for v in _own_few(schema, sources, models, values, rows.owners, ruled):
            models[v] = Discrete.fit(v, values[:, v])

        models.sort(key=lambda model: isinstance(model, Discrete))
        sources = [sources[model.index] for model in models]
        models = [replace(model, index=v) for v, model in enumerate(models)]
        numbers = tuple(model for model in models if isinstance(model, Marginal))
        gaps = np.isnan(rows.codes).mean(0)
        return cls(
            schema,
            tuple(sources),
            numbers,
            tuple(replace(smooth[sources[m.index]], index=m.index) for m in numbers),
            tuple(model for model in models if isinstance(model, Discrete)),
            _drawing_order(sources, models, gaps),
        )

    @classmethod
    def from_dict(cls, schema: Schema, saved: Mapping[str, Any]) -> "Variables":
        """Invert `to_dict`."""

        def frozen(entry: Mapping[str, Any]) -> dict[str, Any]:
            return {name: tuple(v) if isinstance(v, list) else v for name, v in entry.items()}

        return cls(
            schema,
            tuple(Source(*source) for source in saved["sources"]),
            tuple(Marginal(**frozen(entry)) for entry in saved["numbers"]),
            tuple(Marginal(**frozen(entry)) for entry in saved["smooth"]),
            tuple(Discrete(**frozen(entry)) for entry in saved["levels"]),
            tuple(saved["order"]),
        )

    def to_dict(self) -> dict[str, Any]:
        """Everything but the schema, as JSON values."""
        return {
            "sources": self.sources,
            "numbers": [asdict(number) for number in self.numbers],
            "smooth": [asdict(number) for number in self.smooth],
            "levels": [asdict(level) for level in self.levels],
            "order": self.order,
        }

    def for_tasks(self, schema: Schema, values: Array, quietly: bool) -> "Variables":
        """These variables under a batch's `schema`, with the new levels in its `values` (n, V).

        A warning says if a new level cannot be used well, unless `quietly`.
        """
        sources = tuple(map(_widened, self.sources, values.T))
        numbers = tuple(
            _with_step(number, _step(source, schema.fields[source.column]))
            for number, source in zip(self.numbers, sources, strict=False)
        )
        levels = list(self.levels)
        for k, level in enumerate(levels):
            source = sources[level.index]
            field = schema.fields[source.column]
            if source.part != FLAG:
                silent = quietly or source.part != WHOLE
                field = Field(field.name, "category") if silent else field
                levels[k] = level.extended(field, values[:, level.index])
        extended = Variables(schema, sources, numbers, self.smooth, tuple(levels), self.order)
        return self if extended == self else extended  # The family's has its tables ready.

    def __len__(self) -> int:
        return len(self.sources)

    @cached_property
    def columns(self) -> Index:
        """The column of each variable, (V,)."""
        return np.array([source.column for source in self.sources])

    @cached_property
    def is_flag(self) -> Mask:
        """Marks the flags, (V,)."""
        return np.array([source.part == FLAG for source in self.sources])

    @cached_property
    def is_whole(self) -> Mask:
        """Marks the variables that are a whole column, (V,)."""
        return np.array([source.part == WHOLE for source in self.sources])

    @cached_property
    def is_covariate(self) -> Mask:
        """Marks the variables that are constant within a task, (V,)."""
        return np.array([source.covariate for source in self.sources])

    @cached_property
    def is_total(self) -> Mask:
        """Marks the variables that are the total of a sum, (V,)."""
        return np.isin(self.columns, self.constraints.derived) & ~self.is_flag

    @cached_property
    def sizes(self) -> Index:
        """How many levels the family showed of each level variable, (L,)."""
        return np.array([level.trained for level in self.levels], np.int64)

    @cached_property
    def constraints(self) -> Constraints:
        """The schema's bounds and rules, on columns."""
        return Constraints(self.schema)

    @cached_property
    def spans(self) -> Array:
        """The values of each number whose points are −`SPAN` and `SPAN`, (2, N)."""
        spans = [np.interp([-SPAN, SPAN], z, x) for x, z in self._knots]
        return np.array(spans).reshape(-1, 2).T

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest value of each variable, (2, V)."""
        own = np.array([(source.low, source.high) for source in self.sources], float).T
        own = np.where(np.isnan(own), [[-np.inf], [np.inf]], own)
        of_columns = np.stack([self.constraints.low, self.constraints.high])[:, self.columns]
        return np.where(self.is_whole, of_columns, own)

    def of_column(self, column: int) -> Index:
        """The variables that make up a column. Its flag is not one of them."""
        return np.flatnonzero((self.columns == column) & ~self.is_flag)

    def values(self, codes: Array) -> Array:
        """The values (n, V) of rows of `codes` (n, columns)."""
        return _values(self.schema, self.sources, codes)

    def with_flags(self, values: Array) -> Array:
        """`values` (..., V), with each flag saying whether its column is unknown."""
        values = values.copy()
        for v in np.flatnonzero(self.is_flag):
            values[..., v] = np.isnan(values[..., self.of_column(self.columns[v])[0]])
        return values

    def codes(self, values: Array) -> Array:
        """The codes (..., columns) of `values` (..., V). Flags are not read."""
        codes = np.empty((*values.shape[:-1], len(self.schema.fields)))
        codes[..., self.columns[self.is_whole]] = values[..., self.is_whole]
        for j in np.unique(self.columns[~self.is_whole & ~self.is_flag]).tolist():
            parts = {self.sources[v].part: values[..., v].ravel() for v in self.of_column(j)}
            joined = self.schema.fields[j].join(*(parts.get(part) for part in CALENDAR))
            codes[..., j] = joined.reshape(codes.shape[:-1])
        return codes

    def points(self, values: Array) -> Array:
        """The points of `values` (..., V)."""
        points = values.copy()  # A flag is its own point.
        for v in np.flatnonzero(~self.is_flag).tolist():
            points[..., v] = self.point(v, values[..., v])
        return points

    def point(self, v: int, values: Array) -> Array:
        """The points of the variable `v` at `values`. A level that is not listed is `UNSEEN`."""
        if v >= len(self.numbers):
            positions = self.levels[v - len(self.numbers)].positions(values)
            return np.where(np.isnan(values), np.nan, positions)
        # A value between two steps is read where it is, so its cell is centred on it.
        half = (self.smooth[v].step or 0) / 2
        start = np.interp(np.nextafter(values - half, -np.inf), *self._knots[v])
        end = np.interp(np.nextafter(values + half, np.inf), *self._knots[v])
        middle = (start + end) / 2
        is_wide = (end - start > WIDE) & (np.abs(middle) < 4)
        if is_wide.any():
            middle[is_wide] = ndtri((ndtr(start[is_wide]) + ndtr(end[is_wide])) / 2)
        return middle

    def cells(self, v: int, low: Array, high: Array) -> Cells:
        """The interval of coordinates that holds the number `v`'s values from `low` to `high`."""
        start, end, log_size = self.numbers[v].cells(low, high)
        return Cells(
            start.clip(-FARTHEST, FARTHEST - 1), end.clip(1 - FARTHEST, FARTHEST), log_size
        )

    def on_coordinate(self, first: int, mean: Array, scale: Array) -> tuple[Array, Array]:
        """Carry the `mean` and `scale` (..., N) of points over to the laws' coordinates.

        They are those of the numbers from `first` on.
        """
        mean = mean.copy()
        scale = scale.copy()
        for k, v in enumerate(range(first, first + mean.shape[-1])):
            if v in self._carriers:
                points, z = self._carriers[v]
                low = np.interp(mean[..., k] - scale[..., k], points, z)
                high = np.interp(mean[..., k] + scale[..., k], points, z)
                mean[..., k] = (low + high) / 2
                scale[..., k] = ((high - low) / 2).clip(1e-9)
        return mean, scale

    @cached_property
    def _carriers(self) -> dict[int, tuple[Array, Array]]:
        """For each number with two coordinates, the knots of the map from its points."""
        carriers = {}
        for v, (number, smooth) in enumerate(zip(self.numbers, self.smooth, strict=True)):
            if number.x != smooth.x:
                x, z = continued(number)
                between = np.setdiff1d(smooth.x, x)
                z = np.sort(np.r_[z, np.interp(between, x, z)])
                carriers[v] = np.interp(np.sort(np.r_[x, between]), *self._knots[v]), z
        return carriers

    @cached_property
    def _knots(self) -> list[tuple[Array, Array]]:
        return [continued(number) for number in self.smooth]


def _sources(j: int, field: Field, codes: Array, is_ruled: bool) -> list[Source]:
    """The variables of one column. A rule on a date needs it whole."""
    known = codes[~np.isnan(codes)]
    sources = [Source(j, WHOLE, field.covariate)]
    if field.weekly and not is_ruled and _follows_calendar(field, known):
        _, _, time_of_day = field.split(known)
        ends = np.array([field.low, field.high], float)
        first, last = (None if np.isnan(week) else float(week) for week in field.split(ends)[0])
        sources = [
            Source(j, WEEK, field.covariate, first, last),
            Source(j, WEEKDAY, field.covariate),
        ]
        if time_of_day is not None:
            hours = float(time_of_day.min()), float(time_of_day.max())
            sources.append(Source(j, TIME_OF_DAY, field.covariate, *hours))
    if len(codes) - len(known) >= MIN_EMPTY:
        sources.append(Source(j, FLAG, field.covariate))
    return sources


def _follows_calendar(field: Field, codes: Array) -> bool:
    """Whether a date has times of day, or weekdays that are not equally common."""
    if np.ptp(codes) < MIN_CALENDAR_DAYS * field.per_day:
        return False
    _, weekday, time_of_day = field.split(np.unique(codes))
    counts = np.bincount(weekday.astype(int), minlength=7)
    return time_of_day is not None or 7 * counts.var() / counts.mean() > UNEVEN_WEEKDAYS


def _values(schema: Schema, sources: Sequence[Source], codes: Array) -> Array:
    values = codes[:, [source.column for source in sources]]
    for v, (j, part, *_) in enumerate(sources):
        if part == FLAG:
            values[:, v] = np.isnan(codes[:, j])
        elif part != WHOLE:
            values[:, v] = schema.fields[j].split(codes[:, j])[CALENDAR.index(part)]
    return values


def _model(
    v: int, source: Source, field: Field, values: Array, owners: Index, is_ruled: bool
) -> Marginal | Discrete:
    """A list for a category or a number of two values, and else a coordinate."""
    if source.part == FLAG:
        return Discrete(v, (0.0, 1.0), 2, field.covariate)
    distinct = len(np.unique(values))
    is_listed = field.categorical or source.part == WEEKDAY or distinct == 1
    if is_listed or (distinct == 2 and not is_ruled and not field.covariate):
        return Discrete.fit(v, values, len(field.levels), field.covariate or distinct == 1)
    low = field.low if source.part == WHOLE else None
    return Marginal.fit(v, values, owners, _step(source, field), low)


def _own_few(
    schema: Schema,
    sources: list[Source],
    models: list[Marginal | Discrete],
    values: Array,
    owners: Index,
    ruled: set[str],
) -> set[int]:
    """The integers of which each task uses its own few, and which do better as levels.

    One that is nearly constant within tasks is nearly a covariate, and its size matters.
    """
    numbers = [m for m in models if isinstance(m, Marginal) and not sources[m.index].covariate]
    eligible = set()
    for v in (number.index for number in numbers):
        field = schema.fields[sources[v].column]
        if field.kind == "integer" and field.period is None and field.name not in ruled:
            is_same_task = np.diff(owners) == 0
            changes = np.diff(values[:, v])[is_same_task]
            if (np.abs(changes) > 0).sum() > MIN_CHANGES * (~np.isnan(changes)).sum():
                eligible.add(v)
    tasks = np.split(values, np.flatnonzero(np.diff(owners)) + 1)
    return repeating(tasks, numbers, eligible) if eligible else set()


def _step(source: Source, field: Field) -> float | None:
    return 1.0 if source.part == WEEK else field.step


def _with_step(number: Marginal, step: float | None) -> Marginal:
    return number if number.step == step else replace(number, step=step)


def _widened(source: Source, values: Array) -> Source:
    """The limits of a calendar's part give way to a task's own rows."""
    if source.part not in CALENDAR or np.isnan(values).all():
        return source
    low = None if source.low is None else min(source.low, float(np.nanmin(values)))
    high = None if source.high is None else max(source.high, float(np.nanmax(values)))
    return source._replace(low=low, high=high)


def _drawing_order(
    sources: list[Source], models: list[Marginal | Discrete], gaps: Array
) -> tuple[int, ...]:
    """Constants, covariates and the rest. In each: full columns, flags, and columns with gaps.

    Numbers come before levels, since a threshold is easier to learn than a cut-off density.
    """

    def rank(v: int) -> tuple[bool, bool, float]:
        source = sources[v]
        model = models[v]
        varies = isinstance(model, Marginal) or model.trained > 1
        gappiness = 0.5 if source.part == FLAG else round(gaps[source.column] / GAPPY)
        return varies, not source.covariate, gappiness

    return tuple(sorted(range(len(sources)), key=rank))
