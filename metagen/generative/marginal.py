"""The monotone map from one numeric column to its coordinate, on which every value is a cell."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.special import ndtr, ndtri

from metagen.datasets.codes import Array
from metagen.datasets.values import Cells, find_heaps, robust_spread

ON_STEP = 1e-3  # of a step: a value this near to one is on it
ROUNDING = 1e-9  # the same for the end of a range
MIN_SCORED = 800  # values, from which a quantile at 2.5 standard deviations errs by about 0.15
MAX_MISFIT = 0.4  # standard deviations between such a quantile and the normal one
NARROW = 0.15  # in within-task standard deviations: the density is flat across a narrower cell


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

    def normalising(self, x: Array, tasks: np.ndarray) -> "Marginal":
        """This map, or the normal scores of `x` (n,) if it leaves them far from normal.

        Normal scores follow a column's ceiling and its tails. They are kept from a column that
        differs mostly between `tasks` (n,), where they would follow those tasks instead.
        """
        z = np.interp(x, *self._knots)
        if len(x) < MIN_SCORED or _within_task_variance(z, tasks) < z.var() / 2:
            return self
        scores = np.arange(-2.5, 2.6, 0.5)
        found = np.quantile((z - z.mean()) / z.std(), ndtr(scores))
        if np.abs(found - scores).max() < MAX_MISFIT:
            return self
        knots, scores = _normal_scores(x, x[:0], self.step)
        return replace(self, x=tuple(knots.tolist()), z=tuple(scores.tolist()))

    def cells(self, low: Array, high: Array) -> Cells:
        """The cells of the values from `low` to `high`, each (n,). Equal ends are one value."""
        value = low == high
        step = self.step
        if step is not None:
            # A value between two steps gets a cell as wide as theirs, with itself in the middle.
            steps = low / step
            own = np.where(np.isclose(steps, steps.round(), 0, ON_STEP), steps.round(), steps)
            first = np.where(value, own, np.ceil(steps - ROUNDING))
            last = np.where(value, own, np.floor(high / step + ROUNDING))
            low = (first - 0.5) * step
            high = (last + 0.5) * step
        start, slope = self._map(low, "left")
        end, _ = self._map(high, "right")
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


def _normal_scores(x: Array, heaps: Array, step: float | None) -> tuple[Array, Array]:
    """Knots that make the pooled column standard normal, with both edges of every heap."""
    x = np.sort(x)
    if step is not None:
        x = np.round(x / step)
        heaps = np.round(heaps / step)
    levels = ndtr(np.arange(-3, 3.1, 0.5))
    tops = np.union1d(heaps, x[(levels * len(x)).astype(int)])
    half = 0.0 if step is None else 0.5
    edges = np.concatenate([heaps - half, tops + half]) * (step or 1)
    below = np.concatenate([np.searchsorted(x, heaps), np.searchsorted(x, tops, "right")])
    edges, below = np.unique(np.column_stack([edges, below]), axis=0).T
    below = below + np.arange(1, len(below) + 1) / 2  # An empty stretch keeps a small chance.
    z = ndtri(below / (len(x) + (len(below) + 1) / 2))
    ends = edges[[0, -1]]
    inner = np.interp(z[[0, -1]] + np.array([1, -1]), z, edges)
    reach = np.maximum(np.abs(ends - inner), np.ptp(edges) / 20 or step or 1.0)
    return np.r_[ends[0] - reach[0], edges, ends[1] + reach[1]], np.r_[z[0] - 1, z, z[-1] + 1]


def _unskewed(x: Array, tasks: np.ndarray, low: float | None) -> tuple[Array, Array]:
    """Knots on the curve asinh((x − origin)/width) that makes the tasks most nearly normal."""
    spread = robust_spread(x)
    least, middle, most = np.quantile(x, [0.002, 0.5, 0.998])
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
