"""How far apart two samples are."""

import math
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from metagen.datasets import Schema
from metagen.datasets.codes import Array, Mask
from metagen.datasets.reading.table import Table, as_rows
from metagen.errors import InputError, check_choice, check_seed
from metagen.evaluation.rows import level_shares

EXACT_PAIRS = 2_000**2  # about a second
MAX_EXACT_PAIRS = 10_000**2  # about 4 GB
DIRECTIONS = 128
MAX_PIVOTS = 10**9
LARGEST = 1e140  # whose square, summed over columns, is still finite
MAX_LEVELS = 30  # of a column, told apart in a distance; the rarer ones count as one


def wasserstein2(a: Any, b: Any, method: str = "auto", seed: int | None = 0) -> float:
    """The 2-Wasserstein distance between two sets of numeric rows, in their own units.

    Between finite samples it is biased upwards, so read it beside the distance between two sets
    of real rows, as `evaluate` does.

    Args:
        a: Rows of shape (n, d).
        b: Rows of shape (m, d). Named columns are matched to those of `a` by name.
        method: "exact" solves the transport problem. "sliced" is √(d · E_θ W2²(θ·a, θ·b)) over
            random directions θ (Rabin et al., 2011): at most the exact distance, and equal to it
            for a shift or at d = 1. "auto" is exact up to 2,000 by 2,000 rows, and sliced beyond.
        seed: Chooses the directions. None gives fresh ones.

    Returns:
        The distance.

    Raises:
        InputError: If the columns differ or are not numbers, or the rows are too many for "exact".

    Example:
        >>> wasserstein2([[0, 0], [1, 0]], [[4, 4], [3, 4]])
        5.0
    """
    check_choice("method", method, ("auto", "exact", "sliced"))
    rng = np.random.default_rng(check_seed(seed))
    first = Table.of(a, "the first sample")
    names = [str(label) for label in first.labels] if first.named else None
    a, b = (as_rows(rows, names, len(first.labels)) for rows in (first, b))
    if max(np.abs(a).max(), np.abs(b).max()) > LARGEST:
        raise InputError(f"a cell beyond ±{LARGEST:g} cannot be squared: rescale or remove it")
    pairs = len(a) * len(b)
    if method == "sliced" or (method == "auto" and pairs > EXACT_PAIRS):
        centre = np.median(a, axis=0)
        return math.sqrt(_sliced_cost(a - centre, b - centre, rng))
    if pairs > MAX_EXACT_PAIRS:
        raise InputError(
            f"the exact distance takes at most {MAX_EXACT_PAIRS:,} pairs of rows, not {pairs:,}: "
            'use method="sliced"'
        )
    return math.sqrt(_exact_cost(a, b))


def _exact_cost(a: Array, b: Array) -> float:
    import ot  # Slow to import.

    # Unlike ot.dist, cdist subtracts before it squares, so a large offset costs no precision.
    cost = cdist(a, b, "sqeuclidean")
    # Whole masses leave no rounding crumbs of flow for a huge cost to magnify.
    total = math.lcm(len(a), len(b))
    masses = [np.full(len(rows), total / len(rows)) for rows in (a, b)]
    while unit := float(cost.max()):
        value, log = ot.emd2(*masses, cost / unit, numItermax=MAX_PIVOTS, log=True)
        if log["warning"]:
            raise InputError(f'the exact distance failed ({log["warning"]}): use method="sliced"')
        # The solver's tolerance is a share of the largest cost, which an outlier makes too coarse.
        # No best plan moves a unit of mass at more than this plan's whole cost, so higher costs
        # can be capped without changing the answer.
        spent = unit * float(value)
        if 2 * spent > unit / 10:
            return spent / total
        np.minimum(cost, 2 * spent, out=cost)
    return 0.0


def _sliced_cost(a: Array, b: Array, rng: np.random.Generator) -> float:
    # Both quantile functions are constant between these levels, in units of 1 / (n m).
    n = len(a)
    m = len(b)
    # NumPy 1 on Windows counts in 32 bits by default, which n m overflows from 46,341 rows each.
    levels = np.union1d(np.arange(n + 1, dtype=np.int64) * m, np.arange(m + 1, dtype=np.int64) * n)
    starts = levels[:-1]
    widths = np.diff(levels) / (n * m)
    # Whole orthonormal bases, not separate directions: a shift then has no Monte Carlo error.
    dim = a.shape[1]
    costs = []
    for _ in range(math.ceil(DIRECTIONS / dim) if dim > 1 else 1):
        basis, _ = np.linalg.qr(rng.standard_normal((dim, dim)))
        gaps = np.sort(a @ basis, axis=0)[starts // m] - np.sort(b @ basis, axis=0)[starts // n]
        costs.append(widths @ np.square(gaps).sum(1))
    return float(np.mean(costs))


def embedded(schema: Schema, kept: Mask, real: Array, *others: Array) -> list[Array]:
    """Points for each set of codes, in which the `kept` columns count alike.

    A number counts in standard deviations of `real`, and two different levels are 1 apart. An empty
    cell lies at its column's mean.
    """
    stacked = np.concatenate([real, *others])
    n = len(real)
    parts = []
    for j in np.flatnonzero(kept):
        x = stacked[:, j, None]
        field = schema.fields[j]
        if field.categorical:
            common = np.argsort(-level_shares(x[:n, 0], len(field.levels)))[:MAX_LEVELS]
            marks = np.column_stack([x == common, ~np.isin(x, common)])
            x = np.where(np.isnan(x), np.nan, marks)
            spread = math.sqrt(2)
        else:
            x = x - np.nanmedian(x[:n])
            spread = float(np.nanstd(x[:n]) or np.nanstd(x) or 1.0)
        parts.append(np.nan_to_num(x - np.nanmean(x[:n], 0)) / spread)
    return np.split(np.hstack(parts), np.cumsum([n, *map(len, others[:-1])]))


def nearest(rows: Array, others: Array) -> Array:
    """The Euclidean distance from each of `rows` to the nearest of `others`.

    Args:
        rows: Shape (n, d).
        others: Shape (m, d), with m at least 1.

    Returns:
        Shape (n,).
    """
    chunks = np.array_split(others, math.ceil(len(others) / 1_000))
    return np.min([cdist(rows, chunk).min(1) for chunk in chunks], axis=0)


def coverage(samples: Array, rows: Array, level: float = 0.9) -> Array:
    """For each column, the share of `rows` within the central `level` range of `samples`.

    A value x holds the ranks from F(x−) to F(x) among the samples, and counts by the part of them
    that is central. So samples of the right distribution score `level` however many values tie.

    Args:
        samples: Shape (n, d), where NaN marks an empty cell. Each column has a known one.
        rows: Shape (m, d), likewise.
        level: The share of the samples that the range holds.

    Returns:
        Shape (d,).
    """
    shares = []
    for drawn, x in zip(np.sort(samples, axis=0).T, rows.T, strict=True):
        x = x[~np.isnan(x)]
        drawn = drawn[~np.isnan(drawn)]
        ranks = np.searchsorted(drawn, x, "left"), np.searchsorted(drawn, x, "right")
        shares.append(central_share(*ranks, len(drawn), level).mean())
    return np.array(shares)


def central_share(under: np.ndarray, up_to: np.ndarray, count: int, level: float) -> Array:
    """The central part of each value's ranks, where so many of `count` lie under or up to it."""
    tail = (1 - level) / 2
    low = under / (count + 1)
    high = (up_to + 1) / (count + 1)
    return (np.clip(high, tail, 1 - tail) - np.clip(low, tail, 1 - tail)) / (high - low)
