"""What the experts say about each cell of some rows, in the form that the network reads.

Rows come as points (n, r, V): n rows with r draws each, which share a pattern of known cells.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from metagen.generative.law import Array, Index
from metagen.generative.table.experts import Contexts, Experts
from metagen.generative.table.gaussian import Conditional, masked_inverse, patterns
from metagen.generative.table.kernel import HEADS, LocalLaw, Neighbours
from metagen.generative.table.mixed_model import MixedModel, TaskPosterior
from metagen.generative.table.shares import tally
from metagen.generative.table.slopes import MAX_SHARE
from metagen.generative.table.trees import MAX_LEVELS
from metagen.generative.table.variables import Variables

SUMMARY = 4 + 2 * HEADS  # features of a whole row
SHIFTS = 3 + HEADS  # rival means of a number
NUMBER_FEATURES = SHIFTS + 5 + 2 * HEADS
RATIOS = 4 + HEADS  # rival chances of a level
LEVEL_FEATURES = 3
LIMIT = 6.0  # Features are squashed to within this, so that a wild cell has a bounded say.
MIN_SHARE = 0.05  # A Gaussian mean of an indicator is no use nearer to 0 or 1.
OWN_SLOPE_ROWS = 15  # at which a number's first guess lies halfway to the task's own regression
REFUTING = 3.0  # standard errors between a level's share and the mixed model's, from which it wins
SMOOTHING = 0.1  # the weight of the task's shares in a kernel's, so that none is zero


class Features(NamedTuple):
    """Arrays whose first axes are (n, r). N, L and F count only the wanted variables.

    Attributes:
        points: The rows, (V,).
        centre: The task's mean of all the numbers, wanted or not.
        hints: The mixed model's mean of each linear coordinate, then the task's, and then the
            kernel's for the numbers that it compares.
        summary: Of the row and its context, (`SUMMARY`,).
        mean: Of each number under the mixed model, (N,).
        scale: The standard deviation that goes with it, (N,).
        numbers: First the other experts' means, in `scale` from `mean`, (N, `NUMBER_FEATURES`).
        ratios: Each expert's log ratio of a level's chance to the family's, and last a
            correction for a task whose own counts refute the family, (F, `RATIOS` + 1).
        levels: (L, `LEVEL_FEATURES`).
    """

    points: Any
    centre: Any
    hints: Any
    summary: Any
    mean: Any
    scale: Any
    numbers: Any
    ratios: Any
    levels: Any


class Reading(NamedTuple):
    """The `features`, and what a draw needs besides.

    Attributes:
        features: For the network.
        slope_doubt: The standard deviation that its uncertain random slope adds to each linear
            coordinate, with that slope's sign, as a share of the coordinate's, (n, r, N + I).
        conditionals: Each block's mixed model with the family's covariance, given the row.
        weights: Of the context's neighbours under each head, (n, r, heads, m).
    """

    features: Features
    slope_doubt: Array
    conditionals: list[Conditional]
    weights: Array


class _Linear(NamedTuple):
    """The mixed models on all linear coordinates. The last three are (n, ·), the rest (n, r, ·)."""

    family_mean: Array
    own_mean: Array
    family_variance: Array
    own_variance: Array
    slope_doubt: Array
    task_mean: Array
    task_variance: Array
    doubt: Array


def read(
    variables: Variables,
    experts: Experts,
    contexts: Contexts,
    which: Index,
    points: Array,
    gaps: Array,
    wanted: slice,
) -> Reading:
    """Ask the experts about rows.

    Args:
        variables: Of the table.
        experts: The family's.
        contexts: Of the rows' tasks.
        which: Each row's context, (n,).
        points: (n, r, V).
        gaps: The share of each row's cells that were given empty, or 0 if its gaps are no
            evidence, (n,).
        wanted: The variables to describe.
    """
    count = experts.numbers
    first, last, _ = wanted.indices(points.shape[-1])
    numbers = np.arange(first, min(last, count))
    levels = np.arange(max(first, count), last) - count
    linear, conditionals, misfit = _mixed_models(experts, contexts, which, experts.linear(points))
    is_shared = len(contexts.rows) == 1
    neighbours = Neighbours(*(part if is_shared else part[which] for part in contexts.neighbours))
    compared = experts.kernel.numbers
    centre = linear.task_mean[:, None, compared]
    local = experts.kernel.read(neighbours, points[..., compared] - centre, points[..., count:])

    rows = contexts.rows[which, None]
    nearest = centre + local.weights[:, :, 0] @ neighbours.numbers
    hints = np.broadcast_arrays(linear.own_mean, linear.task_mean[:, None])
    crowding = np.log(1 / (np.square(local.weights).sum(-1) + (rows == 0)[..., None]))
    summary = _stacked(
        np.log1p(rows) / 2 - 1,
        2 / (1 + rows),
        4 * gaps[:, None],
        np.log(misfit + 0.1),
        *np.moveaxis(np.log(local.distance + 0.1) * (rows > 0)[..., None], -1, 0),
        *np.moveaxis(crowding / 2, -1, 0),
    )
    mean, scale, described = _of_numbers(
        experts, contexts, which, linear, local, neighbours, numbers
    )
    features = Features(
        points,
        hints[1][..., :count],
        _squashed(np.concatenate([*hints, nearest], -1)),
        summary,
        *variables.on_coordinate(first, mean, scale),
        described,
        *_of_levels(experts, contexts, which, points, linear, local, neighbours, levels),
    )
    return Reading(features, linear.slope_doubt, conditionals, local.weights)


def _mixed_models(
    experts: Experts, contexts: Contexts, which: Index, x: Array
) -> tuple[_Linear, list[Conditional], Array]:
    """Condition each block on `x` (n, r, ·). Also return the mean squared innovation, (n, r)."""
    known = ~np.isnan(x[:, 0])
    result = _Linear(*np.zeros((5, *x.shape)), *np.empty((3, *known.shape)))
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
        for j in np.flatnonzero(block.slope_variances):
            _add_slope(result, block, posterior, contexts.rows, which, offsets, seen, j)
        result.task_mean[:, places] = mean
        result.task_variance[:, places] = doubt + np.diagonal(block.within)
        result.doubt[:, places] = doubt
        misfit += np.einsum("nrd,nrd->nr", offsets @ own.precision, offsets)
        conditionals.append(family)
    return result, conditionals, (misfit + 1) / (known.sum(1, keepdims=True) + 1)


def _add_slope(
    linear: _Linear,
    block: MixedModel,
    posterior: TaskPosterior,
    sizes: Index,
    which: Index,
    offsets: Array,
    known: Array,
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


def _conditional(covariances: Array, known: Array, case: Index) -> Conditional:
    """The conditional of each row's `case`. A single case broadcasts."""
    cases = Conditional.of(covariances, masked_inverse(covariances, known))
    if len(known) == 1:
        return Conditional(*(np.broadcast_to(a, (len(case), *a.shape[1:])) for a in cases))
    return Conditional(*(part[case] for part in cases))


def _of_numbers(
    experts: Experts,
    contexts: Contexts,
    which: Index,
    linear: _Linear,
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
    scale = np.sqrt(linear.own_variance[..., numbers])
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

    features = _stacked(
        own_shift / scale,
        (task_mean - mean) / spread,
        -mean,
        *shifts,
        np.log(linear.family_variance[..., numbers] / scale**2),
        np.log(scale / spread),
        np.log(spread) / 2,
        2 * linear.doubt[:, None, numbers] / spread**2,
        np.log1p(rows) / 2 - 1,
        *widths,
        *says,
    )
    return mean, scale, features


def _of_levels(
    experts: Experts,
    contexts: Contexts,
    which: Index,
    points: Array,
    linear: _Linear,
    local: LocalLaw,
    neighbours: Neighbours,
    levels: Index,
) -> tuple[Array, Array]:
    """The `ratios` and `levels` of `Features`."""
    n, draws = local.weights.shape[:2]
    if not len(levels):
        nothing = np.empty((n, draws, 0), np.float32)
        return _stacked(*[nothing] * (RATIOS + 1)), _stacked(*[nothing] * LEVEL_FEATURES)
    family = experts.shares
    start = family.starts[levels[0]]
    end = family.starts[levels[-1] + 1]
    shares = contexts.shares.shares[which, None, start:end]

    # The kernel's chances, as ratios to the task's shares.
    positions = neighbours.levels[..., levels]
    is_listed = (positions >= 0) & (positions < family.sizes[levels])
    places = np.where(is_listed, positions + family.starts[levels], end).astype(np.int64) - start
    votes = tally(places[:, None, None], end - start, local.weights)
    totals = np.add.reduceat(votes, family.starts[levels] - start, -1)
    totals = np.repeat(totals, family.sizes[levels], -1)
    near = np.log((votes / shares[:, None] + SMOOTHING) / (totals + SMOOTHING))

    # The mixed model's odds, as in linear discriminant analysis, over those from no known cell.
    variable, position = experts.indicators.T
    used = np.flatnonzero((variable >= levels[0]) & (variable <= levels[-1]))
    columns = experts.numbers + used
    informed = (linear.family_mean[..., columns] - 0.5) / linear.family_variance[..., columns]
    blind = (linear.task_mean[:, columns] - 0.5) / linear.task_variance[:, columns]
    odds = np.zeros((n, draws, end - start))
    indicated = family.starts[variable[used]] + position[used] - start
    odds[..., indicated] = informed - blind[:, None]

    of_model = np.zeros(shares.shape)
    held = linear.task_mean[:, None, columns].clip(MIN_SHARE, 1 - MIN_SHARE)
    counted = shares[..., indicated].clip(MIN_SHARE, 1 - MIN_SHARE)
    of_model[..., indicated] = logit(held) - logit(counted)
    rows = contexts.shares.counts[which][:, None, variable[used]]
    misfit = np.abs(counted - held) * np.sqrt(rows / (held * (1 - held)))
    refuted = np.zeros(shares.shape)
    refuted[..., indicated] = (misfit - REFUTING).clip(0, 1)
    refuted = np.maximum.reduceat(refuted, family.starts[levels] - start, -1)
    refuted = np.repeat(refuted, family.sizes[levels], -1)
    of_task = np.log(shares / family.family[start:end])

    # Only a tree that is nearly certain has a say at first, and then the mixed model has none.
    nodes = experts.trees.nodes(points, levels)
    certainty = experts.trees.certainty[nodes]
    owner = family.variable[start:end]
    place = (np.arange(start, end) - family.starts[owner]).clip(max=MAX_LEVELS - 1)
    of_tree = experts.trees.log_ratios[nodes[..., owner - levels[0]], place]
    say = certainty[..., owner - levels[0]] ** 4

    refuted = refuted * (1 - say)
    ratios = _stacked(
        of_task * (1 - refuted),
        of_tree * say,
        _squashed(odds) * (1 - say),
        of_model * (1 - refuted),
        *np.moveaxis(near, 2, 0),
        of_task * refuted,
        squash=False,
    )
    counts = contexts.shares.counts[which][:, None, levels]
    strength = contexts.shares.strength[which][:, None, levels]
    return ratios, _stacked(np.log1p(counts) / 2 - 1, 2 * counts / strength - 1, 2 * certainty)


def _stacked(*features: Array, squash: bool = True) -> Array:
    """Broadcast, and stack on a last axis in float32."""
    result = np.empty((*np.broadcast_shapes(*map(np.shape, features)), len(features)), np.float32)
    for k, feature in enumerate(features):
        result[..., k] = feature
    return _squashed(result) if squash else result


def _squashed(x: Array) -> Array:
    """`x` in float32, nearly unchanged where it is small, and within `LIMIT`."""
    return LIMIT * np.tanh(x.astype(np.float32, copy=False) / LIMIT)
