"""A numeric column's values: their spread, their heaps, and the cells that they stand for."""

import math
from typing import NamedTuple

import numpy as np

from metagen.datasets.codes import Array, Mask

FEW_VALUES = 24  # a column with no more gives each value the cell that its share asks for
MIN_HEAPED = 0.02  # the share of rows, beyond what their neighbours explain, that makes heaps
MAX_HEAPS = 300
NORMAL_DECILE_RANGE = 2.563  # from the first decile to the last, in standard deviations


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
