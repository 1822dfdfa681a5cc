"""The mixed models' answers for rows (n, r), given their known cells."""

from typing import NamedTuple

import numpy as np

from metagen.generative.law import Array, Index, Mask
from metagen.generative.table.experts import Contexts, Experts
from metagen.generative.table.gaussian import Conditional, masked_inverse, patterns
from metagen.generative.table.mixed_model import MixedModel, TaskPosterior
from metagen.generative.table.slopes import MAX_SHARE


class Linear(NamedTuple):
    """The mixed models on all linear coordinates. The last three are (n, ·), the rest (n, r, ·)."""

    family_mean: Array
    own_mean: Array
    family_variance: Array
    own_variance: Array
    slope_doubt: Array
    task_mean: Array
    task_variance: Array
    doubt: Array


def read_linear(
    experts: Experts, contexts: Contexts, which: Index, x: Array
) -> tuple[Linear, list[Conditional], Array]:
    """Condition each block on `x` (n, r, ·). Also return the mean squared innovation, (n, r)."""
    known = ~np.isnan(x[:, 0])
    result = Linear(*np.zeros((5, *x.shape)), *np.empty((3, *known.shape)))
    conditionals = []
    misfit = np.zeros(x.shape[:2])
    for block, posterior in zip(experts.blocks, contexts.posteriors, strict=True):
        places = block.places
        mean = posterior.mean[which]
        doubt = np.diagonal(posterior.doubt, 0, 1, 2)[which]
        seen = known[:, places]
        offsets = np.where(seen[:, None], x[..., places] - mean[:, None], 0)
        # Rows of one context and one pattern share the algebra.
        _, examples, case = np.unique(patterns(seen)[1] * len(contexts.rows) + which, True, True)
        family, own = (
            _conditional(posterior.doubt[which[examples]] + covariance, seen[examples], case)
            for covariance in (block.within, posterior.covariance[which[examples]])
        )
        result.family_mean[..., places] = mean[:, None] + offsets @ family.gain
        result.own_mean[..., places] = mean[:, None] + offsets @ own.gain
        result.family_variance[..., places] = family.variance[:, None]
        result.own_variance[..., places] = own.variance[:, None]
        for j in np.flatnonzero(block.slope_variances).tolist():
            _add_slope(result, block, posterior, contexts.rows, which, offsets, seen, j)
        result.task_mean[:, places] = mean
        result.task_variance[:, places] = doubt + np.diagonal(block.within)
        result.doubt[:, places] = doubt
        misfit += np.einsum("nrd,nrd->nr", offsets @ own.precision, offsets)
        conditionals.append(family)
    return result, conditionals, (misfit + 1) / (known.sum(1, keepdims=True) + 1)


def _add_slope(
    linear: Linear,
    block: MixedModel,
    posterior: TaskPosterior,
    sizes: Index,
    which: Index,
    offsets: Array,
    known: Mask,
    j: int,
) -> None:
    """Add the random slope of the block's coordinate `j`, in the rows that know its predictor."""
    rows = np.flatnonzero(known[:, block.predictors[j]] & ~known[:, j])
    tasks = which[rows]
    mean, variance, pivot = (part[tasks, j, None] for part in posterior.slopes)
    lever = offsets[rows, :, block.predictors[j]] - pivot
    cells = rows, slice(None), block.places[j]
    before = linear.family_variance[cells]
    rest = np.maximum(before - block.slope_scatter[j], (1 - MAX_SHARE) * before)
    after = rest + variance * lever**2
    linear.family_mean[cells] += mean * lever
    linear.family_variance[cells] = after
    linear.slope_doubt[cells] = lever * np.sqrt(variance / after)
    # The task's own covariance has already followed a part of the slope.
    left = 1 - (sizes / posterior.strength)[tasks, None]
    linear.own_mean[cells] += left * mean * lever
    linear.own_variance[cells] *= (after / before) ** left


def _conditional(covariances: Array, known: Mask, case: Index) -> Conditional:
    """The conditional of each row's `case`. A single case broadcasts."""
    cases = Conditional.of(covariances, masked_inverse(covariances, known))
    if len(known) == 1:
        return Conditional(*(np.broadcast_to(a, (len(case), *a.shape[1:])) for a in cases))
    return Conditional(*(part[case] for part in cases))
