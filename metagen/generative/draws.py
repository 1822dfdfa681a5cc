"""Summaries of weighted draws, as `predict` and `impute` give them."""

import numpy as np

from metagen.generative.law import Array


def summary(values: Array, weights: Array, level: float) -> Array:
    """Each row's mean, median, low and high, (n, 4).

    Args:
        values: The draws of one cell in each row, (n, draws).
        weights: Their weights, (n, draws), which sum to one in each row.
        level: The chance that the interval holds the value.
    """
    median, low, high = quantiles(values, weights, level)
    # Summed about the median, the mean of a constant is that constant exactly.
    mean = median + ((values - median[:, None]) * weights).sum(1)
    return np.column_stack([mean, median, low, high])


def quantiles(values: Array, weights: Array, level: float) -> tuple[Array, Array, Array]:
    """Each row's median, and the ends of the central interval whose mass is nearest to `level`.

    On a column with steps or heaps, the plain quantiles would cover far more than `level`.
    """
    rows = np.arange(len(values))
    order = values.argsort(1)
    values = np.take_along_axis(values, order, 1)
    weights = np.take_along_axis(weights, order, 1)
    upto = weights.cumsum(1)
    median = values[rows, (upto < 0.5).sum(1)]

    # An interval takes all the draws of a value or none, and always holds the median.
    rises = np.diff(values, axis=1, prepend=-np.inf, append=np.inf) > 0
    can_start = rises[:, :-1] & (values <= median[:, None])
    can_end = rises[:, 1:] & (values >= median[:, None])
    below = np.where(can_start, upto - weights, np.nan)

    # It may start at the last value under the lower tail's edge, or at the first over it.
    tail = (1 - level) / 2
    under = np.where(below <= tail, below, -np.inf).argmax(1)
    over = np.where(below > tail, below, np.inf).argmin(1)
    usable = (below[rows, over] > tail) & (below[rows, over] < 2 * tail)
    starts = np.stack([under, np.where(usable, over, under)])

    misses = np.where(can_end, np.abs(upto - below[rows, starts][..., None] - level), np.inf)
    best = misses.min(-1).argmin(0)
    return median, values[rows, starts[best, rows]], values[rows, misses[best, rows].argmin(1)]


def unwrapped(period: float | None, values: Array, weights: Array | float) -> Array:
    """Draws (n, draws) of a cycle, moved by whole periods to lie round their circular mean."""
    if period is None:
        return values
    turns = np.angle((weights * np.exp(2j * np.pi * values / period)).sum(1)) / (2 * np.pi)
    return values - period * np.round(values / period - turns[:, None])
