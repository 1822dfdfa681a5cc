"""A task's exceptions to the family's rules: an airline that flies other planes on one route.

Training never shows the network a task that breaks a rule, so it would keep to the rule against
any number of the task's rows. The trees know the same rules, and can tell when rows break one.
"""

import math

import numpy as np
from scipy.special import gammainc

from metagen.generative.law import Array, Index
from metagen.generative.table.experts import Experts
from metagen.generative.table.shares import tally

RULED_OUT = math.log(0.1)  # A level this much rarer in a node than in the family is against a rule.
BY_CHANCE = 1e-3  # Rows against a rule make an exception if it gives so many less often than this.


def with_exceptions(
    experts: Experts, k: int, chances: Array, points: Array, contexts: Array, which: Index
) -> Array:
    """Raise each exception's chance to its share of the task's rows under the same rule.

    Args:
        experts: The family's.
        k: The level variable.
        chances: Of its listed levels, (n, r, levels).
        points: The rows that are asked about, (n, r, V).
        contexts: The points of the tasks' rows, (C, m, V).
        which: Each asked row's context, (n,).
    """
    trees = experts.trees
    if not trees.has_rules(k):
        return chances
    size = chances.shape[-1]
    used, which = np.unique(which, return_inverse=True)
    leaves = trees.nodes(contexts[used], np.array([k]))[..., 0]
    positions = contexts[used, :, experts.numbers + k]
    is_listed = (positions >= 0) & (positions < size)
    levels = np.where(is_listed, positions, 0).astype(np.int64)
    breaks_rule = is_listed & (trees.log_ratios[leaves, levels] < RULED_OUT)
    rows = np.flatnonzero(breaks_rule.any(1)[which])
    if not len(rows):
        return chances

    which = which[rows]
    nodes = trees.nodes(points[rows], np.array([k]))
    is_alike = trees.lies_under(leaves[which, None], nodes) & is_listed[which, None]
    counts = tally(levels[which, None, :, None], size, is_alike.astype(float))
    alike = counts.sum(-1, keepdims=True)
    log_ratios = trees.log_ratios[nodes[..., 0], :size]
    family = experts.shares.family[experts.shares.variable == k]
    at_least_as_many = gammainc(counts.clip(1), alike * family * np.exp(log_ratios))  # Poisson's
    shares = counts / (alike + 1)  # One more row stands for the family.
    is_raised = (log_ratios < RULED_OUT) & (at_least_as_many < BY_CHANCE) & (shares > chances[rows])

    raised = shares * is_raised
    others = chances[rows] * ~is_raised
    result = chances.copy()
    result[rows] = raised + others * (1 - raised.sum(-1, keepdims=True)) / others.sum(-1)[..., None]
    return result
