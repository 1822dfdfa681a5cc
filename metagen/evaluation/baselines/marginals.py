"""Normal scores: each cell as an interval of one standard normal coordinate."""

import numpy as np
from scipy import stats
from scipy.special import ndtri

from metagen.datasets.codes import Array
from metagen.datasets.encoder import SPIKE_WIDTH
from metagen.datasets.values import find_heaps

MIN_HEAP = 8  # equal values that earn a cell of their own
CLOSED_END = 6.0  # the score of a range's end on which values heap, as dry days do on zero


class NormalScores:
    """A monotone map that makes a column, pooled over tasks, standard normal.

    A value stands for a cell one `step` wide, or for a very narrow one if the column is continuous.
    Heaped values keep their share of the column.

    Args:
        values: The column's codes, of shape (n,), with NaN for empty cells.
        tasks: The number of each value's task, of shape (n,).
        step: The distance between possible values, or None if the column is continuous.
    """

    def __init__(self, values: Array, tasks: np.ndarray, step: float | None) -> None:
        held = ~np.isnan(values)
        known, tasks = (values[held], tasks[held]) if held.any() else (np.zeros(1), tasks[:1])
        low, high = np.quantile(np.unique(known), [0.1, 0.9])
        spread = (high - low) / 2.563 or 1.0
        self.stepped = step is not None
        self.width = step or SPIKE_WIDTH * spread
        self.tail = max(spread / self.width, 1.0)

        x = np.sort(self._in_cells(known))
        distinct, counts = np.unique(x, return_counts=True)
        self.heaps = distinct[counts >= max(MIN_HEAP, len(x) / 1000)]
        if step is None:  # These have a chance, not a density, so they must be the model's own.
            self.heaps = self._in_cells(find_heaps(known, tasks, None))
        levels = (1 - np.cos(np.linspace(0, np.pi, 2 + round(2 * len(x) ** (1 / 3))))) / 2
        uppers = np.union1d(np.quantile(x, levels, method="nearest"), self.heaps)
        self.knots = np.union1d(uppers + 0.5, np.append(self.heaps, x[0]) - 0.5)
        below = np.searchsorted(x, self.knots) + 0.25 * np.arange(len(self.knots)) + 0.5
        self.scores = ndtri(below / (below[-1] + 0.5))
        for end, sign in ((0, -1), (-1, 1)):
            if x[end] in self.heaps:
                self.scores[end] = sign * CLOSED_END

    def interval(self, values: Array) -> tuple[Array, Array]:
        """The scores of both ends of each value's cell. Each has the shape of `values`."""
        low, high = (self._score(self._in_cells(values) + half) for half in (-0.5, 0.5))
        return low, np.maximum(high, low + 1e-12)

    def log_width(self, values: Array) -> Array:
        """What a number's log chance loses to become a log density: nothing for an atom."""
        atoms = np.isin(self._in_cells(values), [] if self.stepped else self.heaps)
        return np.where(atoms | np.isnan(values), 0.0, np.log(self.width))

    def inverse(self, z: Array) -> Array:
        """The value whose cell holds each score in `z`."""
        beyond = z - z.clip(self.scores[0], self.scores[-1])
        x = np.interp(z, self.scores, self.knots)
        x += np.sign(beyond) * np.expm1(np.abs(beyond).clip(max=10)) * self.tail
        return (x.round() if self.stepped else x) * self.width

    def _in_cells(self, values: Array) -> Array:
        x = values / self.width
        return np.where(self.stepped & (np.abs(x - x.round()) < 1e-4), x.round(), x)

    def _score(self, x: Array) -> Array:
        beyond = x - x.clip(self.knots[0], self.knots[-1])
        tails = np.sign(beyond) * np.log1p(np.abs(beyond) / self.tail)
        return np.interp(x, self.knots, self.scores) + tails


def pseudo_observations(low: Array, high: Array) -> tuple[Array, Array]:
    """A reading and its noise variance that tell as much about N(0, 1) as each interval does.

    They match the truncated normal's mean and variance: one pass of expectation propagation.
    """
    mean = (low + high) / 2
    variance = np.square(high - low) / 12
    wide = (high - low > 0.1) & (np.abs(mean) < CLOSED_END)
    a = low[wide]
    b = high[wide]
    mass = stats.norm.cdf(b) - stats.norm.cdf(a)
    (at_a, at_b) = stats.norm.pdf([a, b])
    mean[wide] = (at_a - at_b) / mass
    variance[wide] = 1 + (a * at_a - b * at_b) / mass - mean[wide] ** 2
    variance = variance.clip(1e-4, 0.999)
    return mean / (1 - variance), variance / (1 - variance)
