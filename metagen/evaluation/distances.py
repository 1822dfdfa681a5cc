"""How far apart two samples are."""

import math
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from metagen.datasets.reading.table import Table, as_rows
from metagen.errors import InputError, check_choice, check_count
from metagen.generative.transforms.encoder import Array

EXACT_PAIRS = 2_000**2  # about a second
MAX_EXACT_PAIRS = 10_000**2  # about 4 GB
DIRECTIONS = 128
MAX_PIVOTS = 10**9


def wasserstein2(a: Any, b: Any, method: str = "auto", seed: int = 0) -> float:
    """The 2-Wasserstein distance between the rows of `a` and of `b`, in their own units.

    "exact" solves the transport problem. "sliced" is √(d · E_θ W2²(θ·a, θ·b)) over random
    directions θ: at most the exact distance, and equal to it for a shift or at d = 1.
    "auto" is exact up to 2,000 by 2,000 rows, and sliced beyond.
    """
    check_choice("method", method, ("auto", "exact", "sliced"))
    rng = np.random.default_rng(check_count("seed", seed, low=0))
    first = Table.of(a, "the first sample")
    names = [str(label) for label in first.labels] if first.named else None
    a, b = (as_rows(rows, names, len(first.labels)) for rows in (first, b))
    pairs = len(a) * len(b)
    if method == "sliced" or (method == "auto" and pairs > EXACT_PAIRS):
        return math.sqrt(_sliced_cost(a - a[0], b - a[0], rng))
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
    unit = float(cost.max()) or 1.0  # The solver's tolerances are absolute.
    value, log = ot.emd2([], [], cost / unit, numItermax=MAX_PIVOTS, log=True)
    if log["warning"]:
        raise InputError(f'the exact distance failed ({log["warning"]}): use method="sliced"')
    return unit * float(value)


def _sliced_cost(a: Array, b: Array, rng: np.random.Generator) -> float:
    import ot

    # Whole orthonormal bases, not separate directions: a shift then has no Monte Carlo error.
    dim, costs = a.shape[1], []
    for _ in range(math.ceil(DIRECTIONS / dim) if dim > 1 else 1):
        basis, _ = np.linalg.qr(rng.standard_normal((dim, dim)))
        costs.append(ot.wasserstein_1d(a @ basis, b @ basis, p=2).sum())
    return float(np.mean(costs))


def nearest(rows: Array, others: Array) -> Array:
    """The Euclidean distance from each of `rows` to the nearest of `others`."""
    chunks = np.array_split(others, math.ceil(len(others) / 1_000))
    return np.min([cdist(rows, chunk).min(1) for chunk in chunks], axis=0)


def coverage(samples: Array, rows: Array, level: float = 0.9) -> Array:
    """For each column, the share of `rows` within the central `level` range of `samples`.

    A value x holds the ranks from F(x−) to F(x) among the samples, and counts by the part of them
    that is central. So samples of the right distribution score `level` however many values tie.
    """
    tail, shares = (1 - level) / 2, []
    for drawn, x in zip(np.sort(samples, axis=0).T, rows.T, strict=True):
        below = np.searchsorted(drawn, x, "left") / (len(drawn) + 1)
        above = (np.searchsorted(drawn, x, "right") + 1) / (len(drawn) + 1)
        central = np.clip(above, tail, 1 - tail) - np.clip(below, tail, 1 - tail)
        shares.append(np.mean(central / (above - below)))
    return np.array(shares)
