"""Each expert's log ratio of a level's chance to the family's."""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from metagen.generative.law import Array, Index
from metagen.generative.table.experts import Contexts, Experts
from metagen.generative.table.features.linear import Linear
from metagen.generative.table.features.stacking import squashed, stacked
from metagen.generative.table.kernel import HEADS, LocalLaw, Neighbours
from metagen.generative.table.shares import tally
from metagen.generative.table.trees import MAX_LEVELS

RATIOS = 4 + HEADS  # rival chances of a level
LEVEL_FEATURES = 3
MIN_SHARE = 0.05  # A Gaussian mean of an indicator is no use nearer to 0 or 1.
REFUTING = 3.0  # standard errors between a level's share and the mixed model's, from which it wins
SMOOTHING = 0.1  # the weight of the task's shares in a kernel's, so that none is zero


def of_levels(
    experts: Experts,
    contexts: Contexts,
    which: Index,
    points: Array,
    linear: Linear,
    local: LocalLaw,
    neighbours: Neighbours,
    levels: Index,
) -> tuple[Array, Array]:
    """The `ratios` and `levels` of `Features`, for a stretch of `levels` among the L variables."""
    if not len(levels):
        nothing = np.empty((*points.shape[:2], 0), np.float32)
        return stacked(*[nothing] * (RATIOS + 1)), stacked(*[nothing] * LEVEL_FEATURES)
    family = experts.shares
    axis = _Axis(levels, family.sizes[levels], family.starts[levels] - family.starts[levels[0]])
    listed = slice(family.starts[levels[0]], family.starts[levels[-1] + 1])
    shares = contexts.shares.shares[which, None, listed]
    counts = contexts.shares.counts[which][:, None, levels]
    strength = contexts.shares.strength[which][:, None, levels]
    of_task = np.log(shares / family.family[listed])
    odds, of_model, refuted = _of_mixed_model(experts, linear, axis, shares, counts)

    # Only a tree that is nearly certain has a say at first, and then the mixed model has none.
    nodes = experts.trees.nodes(points, levels)
    certainty = experts.trees.certainty[nodes]
    positions = np.arange(axis.sizes.sum()) - axis.spread(axis.starts)
    of_tree = experts.trees.log_ratios[axis.spread(nodes), positions.clip(max=MAX_LEVELS - 1)]
    say = axis.spread(certainty) ** 4
    refuted = refuted * (1 - say)

    ratios = stacked(
        of_task * (1 - refuted),
        of_tree * say,
        squashed(odds) * (1 - say),
        of_model * (1 - refuted),
        *np.moveaxis(_of_kernel(local, neighbours, axis, shares), 2, 0),
        of_task * refuted,
        squash=False,
    )
    return ratios, stacked(np.log1p(counts) / 2 - 1, 2 * counts / strength - 1, 2 * certainty)


class _Axis(NamedTuple):
    """The levels of some `variables` side by side: how many each has, and where they start."""

    variables: Index
    sizes: Index
    starts: Index

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each variable's entry of `values` (..., L) at all of its levels, (..., F)."""
        return np.repeat(values, self.sizes, -1)


def _of_kernel(local: LocalLaw, neighbours: Neighbours, axis: _Axis, shares: Array) -> Array:
    """The log ratio of each head's chances to the task's `shares`, (n, r, heads, F)."""
    width = shares.shape[-1]
    positions = neighbours.levels[..., axis.variables]
    is_listed = (positions >= 0) & (positions < axis.sizes)
    places = np.where(is_listed, positions + axis.starts, width).astype(np.int64)
    votes = tally(places[:, None, None], width, local.weights)
    totals = axis.spread(np.add.reduceat(votes, axis.starts, -1))
    return np.log((votes / shares[:, None] + SMOOTHING) / (totals + SMOOTHING))


def _of_mixed_model(
    experts: Experts, linear: Linear, axis: _Axis, shares: Array, counts: Array
) -> tuple[Array, Array, Array]:
    """Three arrays (n, r or 1, F), which are 0 for the levels that have no indicator.

    Returns:
        The log odds that the row's known cells add, as in linear discriminant analysis; those of
        the model's share in the task over the counted `shares`; and how far, from 0 to 1, the
        task's `counts` (n, 1, L) of rows refute the model.
    """
    variable, position = experts.indicators.T
    used = np.flatnonzero((variable >= axis.variables[0]) & (variable <= axis.variables[-1]))
    variable = variable[used] - axis.variables[0]
    indicated = axis.starts[variable] + position[used]
    columns = experts.numbers + used
    informed = (linear.family_mean[..., columns] - 0.5) / linear.family_variance[..., columns]
    blind = (linear.task_mean[:, columns] - 0.5) / linear.task_variance[:, columns]
    odds = np.zeros((*informed.shape[:2], shares.shape[-1]))
    odds[..., indicated] = informed - blind[:, None]

    expected = linear.task_mean[:, None, columns].clip(MIN_SHARE, 1 - MIN_SHARE)
    counted = shares[..., indicated].clip(MIN_SHARE, 1 - MIN_SHARE)
    of_model = np.zeros(shares.shape)
    of_model[..., indicated] = logit(expected) - logit(counted)

    misfit = np.abs(counted - expected) * np.sqrt(counts[..., variable] / expected / (1 - expected))
    refuted = np.zeros(shares.shape)
    refuted[..., indicated] = (misfit - REFUTING).clip(0, 1)
    return odds, of_model, axis.spread(np.maximum.reduceat(refuted, axis.starts, -1))
