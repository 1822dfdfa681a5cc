"""The part that each column plays in a record, and the coordinates that the model reads."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from metagen.datasets import Field, Schema
from metagen.generative.law import Array, Index, Mask, Rows
from metagen.generative.marginal import Marginal, find_heaps
from metagen.generative.records.timeline import at, before, places_in_runs, starts

MAX_INDICATORS = 12  # a category is read through its commonest levels alone
MAX_COORDINATE = 4.0  # a covariate beyond this many standard deviations moves a task no further
MIN_CLOCK_STEPS = 10  # pairs of rows that must agree before a column is taken to follow time
CLOCK_STEPS = 1.1  # A rounded clock stays within one step, and its rate's error adds a little.
CLOCK_PRECISION = 1e-6  # of the largest reading, for a clock that is not rounded
READING_STEPS = 0.99  # A reading that is a whole step from its task's clock is wrong,
READING_PRECISION = 1e-5  # and so is one without steps that is off by this share.
STRAY = 2.0  # times as far from its task's median, a reading does not set the task's clock
MIN_MASS = 1e-12  # the normal mass under which a cell's mean cannot be computed


class Readings(NamedTuple):
    """Numbers as coordinates, (..., numbers), with NaN for an empty cell.

    Attributes:
        values: The middle of each value's cell.
        blur: The variance of a coordinate within that cell, which is 0 for a continuous value.
    """

    values: Array
    blur: Array


@dataclass(frozen=True)
class Columns:
    """Which columns stay, which diffuse, and which jump between levels.

    Attributes:
        time: The position of the time column.
        origin: The family's first time.
        fixed: The columns that one value settles for a whole task: covariates, and clocks such as
            an age, which follow time exactly.
        rates: How fast each of those grows with time. A covariate's rate is 0.
        scales: The coordinate of each fixed column that is a number and differs between tasks.
        numbers: The coordinate of each number that changes within tasks.
        categories: The categories that change within tasks.
        indicated: Each category's position, and the levels that networks read it by.
    """

    time: int
    origin: float
    fixed: tuple[int, ...]
    rates: tuple[float, ...]
    scales: tuple[Marginal, ...]
    numbers: tuple[Marginal, ...]
    categories: tuple[int, ...]
    indicated: tuple[tuple[int, tuple[int, ...]], ...]

    @classmethod
    def fit(cls, schema: Schema, rows: Rows) -> "Columns":
        """Sort the columns of `rows`, which are in the order of their owners and then of time."""
        time = schema.columns.index(schema.time or "")
        times = rows.codes[:, time]
        origin = float(times.min())
        rates: dict[int, float] = {}
        scales, numbers, categories, indicated = [], [], [], []
        for j, field in enumerate(schema.fields):
            if j == time:
                continue
            known = ~np.isnan(rows.codes[:, j])
            x = rows.codes[known, j]
            owners = rows.owners[known]
            if field.categorical:
                counts = np.bincount(x.astype(int))
                common = np.argsort(-counts, kind="stable")[:MAX_INDICATORS]
                if len(common) <= 2:  # Of two levels, the rarer tells both.
                    common = common[1:]
                indicated.append((j, tuple(common.tolist())))
            is_constant = not field.categorical and len(np.unique(x)) <= 1
            if field.covariate or is_constant:
                rates[j] = 0.0
            elif field.categorical:
                categories.append(j)
            elif rate := _clock_rate(x, times[known], owners, field.step):
                rates[j] = rate
            else:
                numbers.append(_stepwise_marginal(j, field, x, owners))
            if j in rates and not field.categorical:
                offsets = (x - rates[j] * (times[known] - origin))[starts(owners)]
                noise = CLOCK_PRECISION * np.abs(x).max() if rates[j] else 0.0
                if len(offsets) and np.ptp(offsets) > noise:
                    scales.append(Marginal.fit(j, offsets, np.zeros(len(offsets), int), None, None))
        parts = (rates, rates.values(), scales, numbers, categories, indicated)
        return cls(time, origin, *map(tuple, parts))  # type: ignore[arg-type]

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Columns":
        """The columns that `to_dict` gave as `saved`."""
        parts = {key: tuple(saved[key]) for key in ("fixed", "rates", "categories")}
        for key in ("scales", "numbers"):
            maps = (m | {"x": tuple(m["x"]), "z": tuple(m["z"])} for m in saved[key])
            parts[key] = tuple(Marginal(**m) for m in maps)
        indicated = tuple((j, tuple(levels)) for j, levels in saved["indicated"])
        return cls(saved["time"], saved["origin"], indicated=indicated, **parts)

    def to_dict(self) -> dict[str, Any]:
        """Everything as JSON values."""
        return asdict(self)

    @property
    def diffusing(self) -> list[int]:
        """The positions of the `numbers`."""
        return [marginal.index for marginal in self.numbers]

    @property
    def changing(self) -> list[int]:
        """The positions of the `numbers`, and then of the `categories`."""
        return [*self.diffusing, *self.categories]

    def blank(self, codes: Array) -> Mask:
        """Mark the rows (n, columns) that tell nothing of how their records move."""
        return np.asarray(np.isnan(codes[:, self.changing]).all(1))

    def elapsed(self, codes: Array) -> Array:
        """How far each fixed column has grown from the origin to the times of rows, (n, fixed)."""
        return (codes[..., [self.time]] - self.origin) * np.array(self.rates)

    def offsets(self, schema: Schema, rows: Rows, count: int, asked: Mask | None = None) -> Array:
        """Each task's fixed columns at the origin, (count, fixed), with NaN where no row tells.

        Where a task's rows disagree, their median decides, so that one slip does not. The rows
        marked `asked` (n,) have a say in it only where no other row tells.
        """
        readings = rows.codes[:, self.fixed]
        own = readings - self.elapsed(rows.codes)
        medians = _medians(own, rows.owners, count)
        if asked is not None:
            adapted = _medians(own[~asked], rows.owners[~asked], count)
            medians = np.where(np.isnan(adapted), medians, adapted)
        sizes = _of_each(np.fmax, np.abs(readings), rows.owners, count)
        reach = STRAY * self._slack(schema, sizes)[rows.owners]
        own[np.abs(own - medians[rows.owners]) > reach] = np.nan
        # A rounded clock lags and leads by turns. The middle of its range rounds to every reading.
        least, most = (_of_each(end, own, rows.owners, count) for end in (np.fmin, np.fmax))
        return (least + most) / 2

    def contradictions(self, schema: Schema, codes: Array, offsets: Array, span: float) -> Mask:
        """Mark the cells of rows (n, columns) that their tasks' `offsets` (n, fixed) rule out.

        A clock near zero is no more exact than elsewhere in the `span` of the family's times.
        """
        readings = codes[:, self.fixed]
        sizes = np.maximum(np.abs(readings), span * np.abs(self.rates))
        errors = np.abs(readings - offsets - self.elapsed(codes))
        wrong = np.zeros(codes.shape, bool)
        wrong[:, self.fixed] = errors > self._slack(schema, sizes)
        return wrong

    def with_fixed(self, schema: Schema, codes: Array, offsets: Array) -> Array:
        """Rows (..., columns), with their empty fixed cells as `offsets` (..., fixed) make them."""
        values = offsets + self.elapsed(codes)
        codes = np.broadcast_to(codes, (*values.shape[:-1], codes.shape[-1])).copy()
        for j, rate, x in zip(self.fixed, self.rates, np.moveaxis(values, -1, 0), strict=True):
            if rate and (step := schema.fields[j].step):
                x = np.round(x / step) * step
            codes[..., j] = np.where(np.isnan(codes[..., j]), x, codes[..., j])
        return codes

    def covariates(self, offsets: Array) -> Array:
        """What networks read of `offsets` (tasks, fixed). An empty one reads as NaN."""
        parts = [np.empty((len(offsets), 0))]
        for marginal in self.scales:
            z = middles(marginal, offsets[:, self.fixed.index(marginal.index)])[0]
            parts.append(z.clip(-MAX_COORDINATE, MAX_COORDINATE)[:, None])
        for j, levels in self.indicated:
            if j in self.fixed:
                codes = offsets[:, [self.fixed.index(j)]]
                parts.append(np.where(np.isnan(codes), np.nan, codes == np.array(levels)))
        return np.concatenate(parts, 1)

    def indicators(self, levels: Array, without: int | None = None) -> Array:
        """What networks read of `levels` (..., categories): ±1, or 0 for an empty cell."""
        parts = [np.empty((*levels.shape[:-1], 0))]
        for k, j in enumerate(self.categories):
            if k != without:
                codes = levels[..., [k]]
                signs = 2.0 * (codes == np.array(dict(self.indicated)[j])) - 1
                parts.append(np.where(np.isnan(codes), 0.0, signs))
        return np.concatenate(parts, -1)

    def readings(self, schema: Schema, codes: Array) -> Readings:
        """The numbers of a grid's `codes` (records, length, columns)."""
        values = np.empty((*codes.shape[:-1], len(self.numbers)))
        blur = np.empty_like(values)
        for k, marginal in enumerate(self.numbers):
            x = codes[..., marginal.index]
            if period := schema.fields[marginal.index].period:
                x = unwrapped(x, period)
            values[..., k], blur[..., k] = middles(marginal, x)
        return Readings(values, blur)

    def _slack(self, schema: Schema, sizes: Array) -> Array:
        """How far readings of these `sizes` (n, fixed) may be off. A covariate must be exact."""
        steps = np.array([schema.fields[j].step or 0 for j in self.fixed])
        is_clock = np.array(self.rates) != 0
        return is_clock * np.maximum(READING_STEPS * steps, READING_PRECISION * sizes)


def unwrapped(x: Array, period: float) -> Array:
    """Angles (records, length) moved by whole turns, so that each step is the shorter way round."""
    turns = np.nan_to_num(np.round((x - at(x, before(~np.isnan(x)))) / period))
    return x - period * turns.cumsum(1)


def middles(marginal: Marginal, x: Array) -> tuple[Array, Array]:
    """The middle of each value's cell, and the variance of a uniform point in it."""
    known = ~np.isnan(x)
    start, end, _ = marginal.cells(x[known], x[known])
    middle = (start + end) / 2
    width = end - start
    if width.max(initial=0) > 1:
        # So wide a cell comes from normal scores, whose mass lies towards zero.
        mass = np.maximum(ndtr(end) - ndtr(start), MIN_MASS)
        mean = (np.exp(-(start**2) / 2) - np.exp(-(end**2) / 2)) / np.sqrt(2 * np.pi) / mass
        middle = np.where((width > 1) & (mass > MIN_MASS), mean, middle)
    values = np.full(x.shape, np.nan)
    blur = np.zeros(x.shape)
    values[known] = middle
    blur[known] = np.minimum(width, 2) ** 2 / 12
    return values, blur


def _medians(values: Array, owners: Index, count: int) -> Array:
    """Each owner's lower median of its known `values` (n, k), as (count, k), or NaN."""
    medians = np.full((count, values.shape[1]), np.nan)
    for k, x in enumerate(values.T):
        known = ~np.isnan(x)
        ranked = x[known][np.lexsort((x[known], owners[known]))]
        sizes = np.bincount(owners[known], minlength=count)
        places = sizes.cumsum() - sizes + (sizes - 1) // 2
        medians[sizes > 0, k] = ranked[places[sizes > 0]]
    return medians


def _of_each(extreme: np.ufunc, values: Array, owners: Index, count: int) -> Array:
    """Each owner's `np.fmin` or `np.fmax` of `values` (n, k), as (count, k), or NaN."""
    result = np.full((count, values.shape[1]), np.nan)
    extreme.at(result, owners, values)
    return result


def _stepwise_marginal(index: int, field: Field, x: Array, owners: Index) -> Marginal:
    """The coordinate in which a column's steps are most nearly normal.

    `Marginal` looks at the spread within groups, so the groups are pairs of neighbouring rows.
    Heaps are still values that several tasks share.
    """
    if field.period:
        return Marginal(index, field.step, (0.0, field.period), (-2.0, 2.0))
    pairs = np.cumsum(places_in_runs(starts(owners)) % 2 == 0) - 1
    heaped = any(len(find_heaps(x, groups, field.step)) for groups in (owners, pairs))
    return Marginal.fit(index, x, owners if heaped else pairs, field.step, field.low)


def _clock_rate(x: Array, times: Array, owners: Index, step: float | None) -> float:
    """The rate at which a column follows time in every task, up to its rounding, or else 0."""
    first = starts(owners)
    last = np.roll(first, -1)
    spans = times[last] - times[first]
    if (~first).sum() < MIN_CLOCK_STEPS or not spans.any():
        return 0.0
    rises = x[last] - x[first]
    rate = float(rises @ spans / (spans @ spans))
    offsets = x - rate * (times - times.min())
    firsts = np.flatnonzero(first)
    ranges = np.maximum.reduceat(offsets, firsts) - np.minimum.reduceat(offsets, firsts)
    slack = CLOCK_STEPS * step if step else CLOCK_PRECISION * np.abs(x).max()
    return rate if ranges.max() <= slack and np.abs(rises).max() > 2 * slack else 0.0
