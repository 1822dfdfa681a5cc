"""Ask all the experts about some rows.

Rows come as points (n, r, V): n rows with r draws each, which share a pattern of known cells.
"""

from typing import Any, NamedTuple

import numpy as np

from metagen.generative.law import Array, Index
from metagen.generative.table.experts import Contexts, Experts
from metagen.generative.table.features.levels import of_levels
from metagen.generative.table.features.linear import read_linear
from metagen.generative.table.features.numbers import of_numbers
from metagen.generative.table.features.stacking import squashed, stacked
from metagen.generative.table.gaussian import Conditional
from metagen.generative.table.kernel import HEADS, Neighbours
from metagen.generative.table.variables import Variables

OWN_GAPS = -0.4  # in place of a share of gaps: each flag is true, and so tells all that it can
SUMMARY = 4 + 2 * HEADS  # features of a whole row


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
        gaps: The share of each row's cells that were given empty, for any reason; `OWN_GAPS` if
            it lacks only the wanted cell and those that it never had; or 0 in a chain, (n,).
        wanted: The variables to describe.
    """
    count = experts.numbers
    first, last, _ = wanted.indices(points.shape[-1])
    numbers = np.arange(first, min(last, count))
    levels = np.arange(max(first, count), last) - count
    linear, conditionals, misfit = read_linear(experts, contexts, which, experts.linear(points))
    is_shared = len(contexts.rows) == 1
    neighbours = Neighbours(*(part if is_shared else part[which] for part in contexts.neighbours))
    compared = experts.kernel.numbers
    centre = linear.task_mean[:, None, compared]
    local = experts.kernel.read(neighbours, points[..., compared] - centre, points[..., count:])

    rows = contexts.rows[which, None]
    nearest = centre + local.weights[:, :, 0] @ neighbours.numbers
    task_mean = np.broadcast_to(linear.task_mean[:, None], linear.own_mean.shape)
    crowding = np.log(1 / (np.square(local.weights).sum(-1) + (rows == 0)[..., None]))
    summary = stacked(
        np.log1p(rows) / 2 - 1,
        2 / (1 + rows),
        4 * gaps[:, None],
        np.log(misfit + 0.1),
        *np.moveaxis(np.log(local.distance + 0.1) * (rows > 0)[..., None], -1, 0),
        *np.moveaxis(crowding / 2, -1, 0),
    )
    mean, scale, described = of_numbers(
        experts, contexts, which, linear, local, neighbours, numbers
    )
    features = Features(
        points,
        task_mean[..., :count],
        squashed(np.concatenate([linear.own_mean, task_mean, nearest], -1)),
        summary,
        *variables.on_coordinate(first, mean, scale),
        described,
        *of_levels(experts, contexts, which, points, linear, local, neighbours, levels),
    )
    return Reading(features, linear.slope_doubt, conditionals, local.weights)
