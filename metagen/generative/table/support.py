"""Which rows a context holds. A *support* lists them by position, padded to (contexts, m)."""

from collections.abc import Iterator

import numpy as np

from metagen.generative.law import Array, Index

PADDING = -1


def padded(points: Array, support: Index) -> Array:
    """The rows of `points` (n, V) in each context, (contexts, m, V), with NaN for padding."""
    rows = np.full((*support.shape, points.shape[1]), np.nan)
    present = support != PADDING
    rows[present] = points[support[present]]
    return rows


def runs(order: Index, starts: Index, lengths: Index) -> Index:
    """The support whose contexts are stretches of `order`. It is at least one row wide."""
    places = np.arange(max(lengths.max(initial=0), 1))
    present = places < lengths[:, None]
    support = np.full(present.shape, PADDING)
    support[present] = order[(starts[:, None] + places)[present]]
    return support


def alike(lengths: Index, costs: Index, budget: int) -> Iterator[Index]:
    """Split items into groups that pad to little more than their `lengths`.

    A group's `costs` add up to about `budget` at most, unless one item exceeds it.
    """
    classes = np.ceil(np.log2(lengths + 1))
    for size in np.unique(classes):
        members = np.flatnonzero(classes == size)
        groups = np.cumsum(costs[members]) // budget
        yield from np.split(members, np.flatnonzero(np.diff(groups)) + 1)
