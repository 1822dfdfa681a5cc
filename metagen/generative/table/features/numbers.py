"""A first guess at each number, and how the experts differ from it."""

import numpy as np

from metagen.generative.law import Array, Index
from metagen.generative.table.experts import Contexts, Experts
from metagen.generative.table.features.linear import Linear
from metagen.generative.table.features.stacking import stacked
from metagen.generative.table.kernel import HEADS, LocalLaw, Neighbours

SHIFTS = 3 + HEADS  # rival means of a number
NUMBER_FEATURES = SHIFTS + 5 + 2 * HEADS
OWN_SLOPE_ROWS = 15  # at which a number's first guess lies halfway to the task's own regression
OWN_VARIANCE_ROWS = 6  # the same for a variance below the family's, on a log scale


def of_numbers(
    experts: Experts,
    contexts: Contexts,
    which: Index,
    linear: Linear,
    local: LocalLaw,
    neighbours: Neighbours,
    numbers: Index,
) -> tuple[Array, Array, Array]:
    """The `mean`, `scale` and `numbers` of `Features`."""
    # Few rows give poor slopes, whatever they say of the task's spread.
    rows = contexts.known[which][:, None, numbers]
    own_shift = (linear.own_mean - linear.family_mean)[..., numbers]
    mean = linear.family_mean[..., numbers] + own_shift * rows**2 / (rows**2 + OWN_SLOPE_ROWS**2)
    task_mean = linear.task_mean[:, None, numbers]
    family_variance = linear.family_variance[..., numbers]
    own_ratio = linear.own_variance[..., numbers] / family_variance
    # Such slopes explain too much, so a variance below the family's is believed more slowly.
    own_ratio = np.maximum(own_ratio, own_ratio ** (rows / (rows + OWN_VARIANCE_ROWS)))
    scale = np.sqrt(family_variance * own_ratio)
    spread = np.sqrt(linear.task_variance[:, None, numbers])

    # A neighbour speaks only of the numbers that it knows.
    shifts, widths, says = np.zeros((3, HEADS, *mean.shape), np.float32)
    _, here, there = np.intersect1d(numbers, experts.kernel.numbers, True, return_indices=True)
    known = neighbours.known[..., there]
    moved = local.moved[..., there]
    n, draws, _, count = local.weights.shape
    weights = local.weights.reshape(n, draws * HEADS, count)
    say, total, squares = (
        np.moveaxis((weights @ part).reshape(n, draws, HEADS, len(there)), 2, 0)
        for part in (known, known * moved, known * moved**2)
    )
    average = total / (say + 1e-6)
    predicted = task_mean[..., here] + local.explained[..., there] + average
    shifts[..., here] = (predicted - mean[..., here]) / scale[..., here] * say
    scatter = (squares / (say + 1e-6) - average**2).clip(0) + local.variance[:, None, there] / 4
    widths[..., here] = np.log(scatter / scale[..., here] ** 2) / 2 * say
    says[..., here] = say

    features = stacked(
        own_shift / scale,
        (task_mean - mean) / spread,
        -mean,
        *shifts,
        -np.log(own_ratio),
        np.log(scale / spread),
        np.log(spread) / 2,
        2 * linear.doubt[:, None, numbers] / spread**2,
        np.log1p(rows) / 2 - 1,
        *widths,
        *says,
    )
    return mean, scale, features
