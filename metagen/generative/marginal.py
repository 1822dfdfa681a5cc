"""The monotone map from one numeric column to its coordinate, on which every value is a cell."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from metagen.generative.law import Array, Mask

FEW_VALUES = 24  # a column with no more gives each value the cell that its share asks for
MIN_HEAPED = 0.02  # the share of rows, beyond what their neighbours explain, that makes heaps
MAX_HEAPS = 300
NORMAL_DECILE_RANGE = 2.563  # from the first decile to the last, in standard deviations
NARROW = 0.15  # in within-task standard deviations: the density is flat across a narrower cell


class Cells(NamedTuple):
    """Intervals of a coordinate, from `start` to `end`.

    Where a cell stands for one value, its chance over exp(`log_size`) is that value's density.
    """

    start: Array
    end: Array
    log_size: Array

    @classmethod
    def of(
        cls, start: Array, end: Array, value: Mask, log_slope: Array, step: float | None
    ) -> "Cells":
        """Give a tiny width to each single `value` that has none, where the map has `log_slope`."""
        width = 1e-7 * (1 + np.abs(np.where(value, start, 0)))
        tiny = value & (end < start + width)
        log_size = np.where(tiny, np.log(width) - log_slope, value * math.log(step or 1))
        return cls(start, np.where(tiny, start + width, end), log_size)


@dataclass(frozen=True)
class Marginal:
    """A piecewise-linear map through the knots (`x`, `z`), continued straight at both ends.

    A recorded value stands for all that rounds to it. A value that recurs far more often than its
    neighbours, such as zero rainfall or a round price, is a heap: the map is steep there, or
    vertical if the column has no step, so that the value owns a wide cell of the coordinate.

    Args:
        index: The column's position in the table.
        step: The spacing of its values, or None if it is continuous.
        narrow: The width of coordinate under which a cell counts as a point.
    """

    index: int
    step: float | None
    x: tuple[float, ...]
    z: tuple[float, ...]
    narrow: float = 0.0

    @classmethod
    def fit(
        cls, index: int, x: Array, tasks: np.ndarray, step: float | None, low: float | None
    ) -> "Marginal":
        """Fit on a column's known values `x` (n,), whose tasks are numbered in `tasks` (n,)."""
        heaps = find_heaps(x, tasks, step)
        noisy = x + (step or 0) * np.random.default_rng(0).uniform(-0.5, 0.5, len(x))
        knots = _normal_scores(x, heaps, step) if len(heaps) else _unskewed(noisy, tasks, low)
        z = np.interp(noisy, *knots)
        narrow = NARROW * min(_within_task_variance(z, tasks) ** 0.5, 1.0)
        return cls(index, step, tuple(knots[0].tolist()), tuple(knots[1].tolist()), narrow)

    def cells(self, low: Array, high: Array) -> Cells:
        """The cells of the values from `low` to `high`, each (n,). Equal ends are one value."""
        value, step = low == high, self.step
        if step is not None:
            first = np.where(value, np.round(low / step), np.ceil(low / step - 1e-9))
            last = np.where(value, first, np.floor(high / step + 1e-9))
            low, high = (first - 0.5) * step, (last + 0.5) * step
        (start, slope), (end, _) = self._map(low, "left"), self._map(high, "right")
        return Cells.of(start, end, value, np.log(slope), step)

    def decode(self, z: Array) -> Array:
        """The value whose cell holds each coordinate in `z`."""
        xs, zs = self._knots
        k = np.searchsorted(zs[1:-1], z)
        x = xs[k] + (z - zs[k]) * (np.diff(xs) / np.diff(zs))[k]
        return x if self.step is None else np.round(x / self.step) * self.step

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        return np.array(self.x), np.array(self.z)

    def _map(self, x: Array, side: Literal["left", "right"]) -> tuple[Array, Array]:
        """The map's limit from one side, and its slope there."""
        xs, zs = self._knots
        k = np.searchsorted(xs[1:-1], x, side)
        slope = (zs[k + 1] - zs[k]) / (xs[k + 1] - xs[k])
        return zs[k] + (x - xs[k]) * slope, slope


def robust_spread(x: Array) -> float:
    """A standard deviation that one wild value cannot inflate, and that is never zero."""
    low, high = np.quantile(x, [0.1, 0.9])
    return float((high - low) / NORMAL_DECILE_RANGE or np.abs(x - low).mean())


def find_heaps(x: Array, tasks: np.ndarray, step: float | None) -> Array:
    """The values that several tasks hold far more often than the values beside them."""
    values, which, counts = np.unique(x, return_inverse=True, return_counts=True)
    holders = np.bincount(np.unique(tasks * len(values) + which) % len(values))
    shared = holders >= min(3, len(np.unique(tasks)))
    if step is not None and len(values) <= min(FEW_VALUES, len(x) / 10) and shared.mean() > 0.5:
        return values
    usual = np.zeros(len(values))
    if step is not None:
        places = np.round(values / step)
        beside = places[:, None] + [-1, 1]
        found = np.searchsorted(places, beside).clip(max=len(places) - 1)
        inside = (beside >= places[0]) & (beside <= places[-1])
        usual = (counts[found] * (places[found] == beside)).sum(1) / inside.sum(1).clip(1)
    heaped = shared & (counts > np.maximum(1.5 * usual + 4 * np.sqrt(usual + 1), len(x) / 500))
    if ((counts - usual) * heaped).sum() < MIN_HEAPED * len(x):
        return values[:0]
    common = shared & (counts >= 5)
    if step is not None and counts[common].sum() > 0.9 * len(x):
        heaped = common  # The column is on a grid of its own, as converted units are.
    return values[np.argsort(-counts * heaped)[: min(heaped.sum(), MAX_HEAPS)]]


def _normal_scores(x: Array, heaps: Array, step: float | None) -> tuple[Array, Array]:
    """Knots that make the pooled column standard normal, with both edges of every heap."""
    x = np.sort(x)
    if step is not None:
        x, heaps = np.round(x / step), np.round(heaps / step)
    levels = ndtr(np.arange(-3, 3.1, 0.5))
    tops = np.union1d(heaps, x[(levels * len(x)).astype(int)])
    half = 0.0 if step is None else 0.5
    edges = np.concatenate([heaps - half, tops + half]) * (step or 1)
    below = np.concatenate([np.searchsorted(x, heaps), np.searchsorted(x, tops, "right")])
    edges, below = np.unique(np.column_stack([edges, below]), axis=0).T
    below = below + np.arange(1, len(below) + 1) / 2  # An empty stretch keeps a small chance.
    z = ndtri(below / (len(x) + (len(below) + 1) / 2))
    ends, inner = edges[[0, -1]], np.interp(z[[0, -1]] + np.array([1, -1]), z, edges)
    reach = np.maximum(np.abs(ends - inner), np.ptp(edges) / 20 or step or 1.0)
    return np.r_[ends[0] - reach[0], edges, ends[1] + reach[1]], np.r_[z[0] - 1, z, z[-1] + 1]


def _unskewed(x: Array, tasks: np.ndarray, low: float | None) -> tuple[Array, Array]:
    """Knots on the curve asinh((x − origin)/width) that makes the tasks most nearly normal."""
    spread, (least, middle, most) = robust_spread(x), np.quantile(x, [0.002, 0.5, 0.998])
    shapes = [(o, w) for o in (least, middle, most) for w in (0.5, 1, 2, 4)]
    if low is not None:
        shapes += [(low, w) for w in (0.03, 0.1, 0.3, 1, 3)]
    kept = slice(None, None, max(len(x) // 5000, 1))
    sample = x[kept].clip(least - spread, most + spread)

    def log_likelihood(origin: float, width: float) -> float:
        t = (sample - origin) / (width * spread)
        variance = _within_task_variance(width * np.arcsinh(t), tasks[kept])
        return -(len(t) * np.log(variance) + np.log1p(t**2).sum()) / 2

    origin, width = max(shapes, key=lambda shape: log_likelihood(*shape))
    gain = log_likelihood(origin, width) - log_likelihood(middle, 1e3)
    if not gain > 4 + 0.01 * len(sample):
        return middle + spread * np.array([-1.0, 1.0]), np.array([-1.0, 1.0])
    t = np.arcsinh((sample - origin) / (width * spread))
    grid = np.linspace(t.min() - 0.2, t.max() + 0.2, 64)
    return origin + width * spread * np.sinh(grid), (grid - np.median(t)) / robust_spread(t)


def _within_task_variance(x: Array, tasks: np.ndarray) -> float:
    means = np.bincount(tasks, x) / np.bincount(tasks).clip(1)
    return float(np.mean((x - means[tasks]) ** 2) + 1e-6 * x.var() + 1e-300)
