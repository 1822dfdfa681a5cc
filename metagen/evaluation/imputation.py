"""How well a method draws cells that were hidden from it."""

from typing import NamedTuple

import numpy as np

from metagen.datasets import Schema
from metagen.datasets.codes import Array
from metagen.evaluation.distances import central_share
from metagen.evaluation.rows import categorical, level_shares

HIDDEN = 0.25  # the share of the known cells that are hidden
DRAWS = 19  # so that the least and the greatest bound a 90% interval
LEVEL = 0.9


class CellScores(NamedTuple):
    """Each cell's scores, (n, d), with 0 where it was not hidden.

    Attributes:
        losses: The energy score E d(X, y) − ½ E d(X, X′) (Gneiting and Raftery, 2007). For a number
            it is the CRPS, and for a level half the Brier score. The estimate is unbiased, so its
            mean does not depend on the number of draws, and is least for draws from the true law.
        covered: Whether a number lies within the draws' 90% interval. Ties count in part.
    """

    losses: Array
    covered: Array


def cell_scores(schema: Schema, draws: Array, truth: Array, pooled: Array) -> CellScores:
    """Score draws of hidden cells.

    Args:
        schema: The columns.
        draws: The codes (m, n, d) of two or more completed tables.
        truth: The codes (n, d) of the hidden cells, with NaN for all others.
        pooled: Other rows' codes, (rows, d), which stand in where a method gives no value at all.
    """
    draws = _complete(draws, pooled)
    m = len(draws)
    levels = categorical(schema)

    def distance(a: Array, b: Array) -> Array:
        return np.where(levels, a != b, np.abs(a - b))

    spread = sum(distance(draws[:k], draws[k]).sum(0) for k in range(1, m)) / (m * (m - 1))
    losses = distance(draws, truth).mean(0) - spread
    covered = central_share((draws < truth).sum(0), (draws <= truth).sum(0), m, LEVEL)
    hidden = ~np.isnan(truth)
    return CellScores(np.where(hidden, losses, 0), np.where(hidden & ~levels, covered, 0))


def pooled_losses(schema: Schema, pooled: Array, truth: Array) -> Array:
    """The losses that draws from each column of the training tasks have on average.

    Args:
        schema: The columns.
        pooled: The training tasks' codes, (rows, d).
        truth: The codes (n, d) of the hidden cells, with NaN for all others.

    Returns:
        Shape (n, d), with 0 for a column that is empty in training.
    """
    losses = np.zeros(truth.shape)
    for j, field in enumerate(schema.fields):
        x = np.sort(pooled[~np.isnan(pooled[:, j]), j])
        hidden = ~np.isnan(truth[:, j])
        y = truth[hidden, j]
        if len(x) and field.categorical:
            shares = level_shares(x, len(field.levels))
            losses[hidden, j] = (1 + shares @ shares) / 2 - shares[y.astype(int)]
        elif len(x):
            middle = x[len(x) // 2]  # Taken out, so that a large offset costs no precision.
            losses[hidden, j] = _crps(x - middle, y - middle)
    return losses


def relative_errors(losses: Array, reference: Array) -> Array:
    """Each task's error, on a scale where the reference averages 1.

    Args:
        losses: The summed losses of one or more models of each task, (tasks, models, d).
        reference: The reference's summed losses on the same cells, (tasks, d).

    Returns:
        Shape (tasks, models). Its mean over tasks is the mean over columns of the ratio of the
        two total losses. It is NaN if no cell was hidden.
    """
    scored = reference.sum(0) > 0
    if not scored.any():
        return np.full(losses.shape[:2], np.nan)
    return (losses[..., scored] / reference.mean(0)[scored]).mean(-1)


def _crps(x: Array, y: Array) -> Array:
    """The CRPS of the distribution of the sorted values `x`, for each of `y`."""
    n = len(x)
    below = np.searchsorted(x, y)
    sums = np.append(0, x.cumsum())
    miss = (y * (2 * below - n) + sums[-1] - 2 * sums[below]) / n
    return miss - x @ (2 * np.arange(n) + 1 - n) / n**2


def _complete(draws: Array, pooled: Array) -> Array:
    """Draws in which the cell does not apply are replaced by the others, since it does."""
    given = (~np.isnan(draws)).sum(0)
    if (given == len(draws)).all():
        return draws
    places = np.arange(len(draws))[:, None, None]
    draws = np.take_along_axis(np.sort(draws, 0), places % given.clip(1), 0)
    known = (~np.isnan(pooled)).sum(0)
    spaced = ((places[:, 0] + 0.5) / len(draws) * known).astype(int)
    quantiles = np.take_along_axis(np.sort(pooled, 0), spaced, 0)
    return np.where(given > 0, draws, quantiles[:, None])
