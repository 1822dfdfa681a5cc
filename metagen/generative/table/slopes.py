"""Random slopes: a number may follow one other coordinate more steeply in some tasks than others.

The inverse-Wishart prior lets all of a task's slopes differ a little. This adds the one slope of
each number that clearly differs much, such as a patient's response to a dose.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from metagen.generative.law import Array, Index

FALSE_SLOPES = 0.02  # the chance that a number with no random slope is given one
MAX_SHARE = 0.95  # of a number's residual variance that its random slope may explain


class Residuals(NamedTuple):
    """Each cell of C tasks' rows given the rest of its row. All are (C, m, d), and 0 if empty.

    Attributes:
        offsets: From the task's mean.
        precisions: The inverse of the cell's conditional variance.
        pulls: Its residual, times that.
    """

    offsets: Array
    precisions: Array
    pulls: Array


class TaskSlopes(NamedTuple):
    """Each coordinate's own slope in C tasks. All are (C, d).

    Attributes:
        mean: Of its posterior.
        variance: Of its posterior.
        pivot: The predictor's offset round which the line turns.
    """

    mean: Array
    variance: Array
    pivot: Array


class _Regression(NamedTuple):
    """Of residuals on a predictor, within each task, in units of the residuals' precision."""

    score: Array
    information: Array
    noise: Array
    rows: Array
    pivot: Array


def fit_slopes(residuals: Residuals, within: Array) -> tuple[Index, Array]:
    """Each coordinate's predictor (d,), and the variance of its slope, which is 0 if unproven.

    Args:
        residuals: Of some training tasks.
        within: The family's covariance of a task's rows, (d, d).
    """
    found = _regression(residuals, lambda x: x, lambda a, b: a.swapaxes(1, 2) @ b)
    # A task's own noise is subtracted, so that a noisy task does not pass for a steep one.
    is_usable = found.rows > 2
    excess = (found.score**2 - found.information * found.noise) * is_usable
    expected = found.information**2 * (found.rows - 2) / (found.rows - 1).clip(1) * is_usable
    weights = 1 / (found.information + found.information.mean(0) + 1e-12) ** 2
    total = (weights * excess).sum(0)
    by_chance = 2 * np.square(weights * found.information * found.noise * is_usable)
    significance = total / np.sqrt(by_chance.sum(0) + 1e-300)
    np.fill_diagonal(significance, 0)
    predictors = significance.argmax(1) if len(within) else np.empty(0, np.int64)
    chosen = np.arange(len(within)), predictors
    variances = total[chosen] / ((weights * expected).sum(0)[chosen] + 1e-300)
    most = MAX_SHARE / np.diagonal(np.linalg.inv(within)) / np.diagonal(within)[predictors]
    candidates = max(int((found.information > 0).any((0, 1)).sum()) - 1, 1)
    required = -ndtri(FALSE_SLOPES / candidates)  # standard errors, by Bonferroni's correction
    return predictors, np.where(significance[chosen] > required, variances.clip(0, most), 0)


def task_slopes(
    residuals: Residuals, predictors: Index, variances: Array, noise: Array
) -> TaskSlopes:
    """Condition on tasks' rows. `noise` (d,) is the share of a residual that no slope explains."""
    found = _regression(residuals, lambda x: x[..., predictors], lambda a, b: (a * b).sum(1))
    gain = variances / (variances * found.information + noise)
    return TaskSlopes(gain * found.score, gain * noise, found.pivot)


def _regression(
    residuals: Residuals, pick: Callable[[Array], Array], total: Callable[[Array, Array], Array]
) -> _Regression:
    """`pick` selects the predictors, and `total` sums a product with them over each task's rows."""
    offsets, precisions, pulls = residuals
    known = (precisions > 0).astype(float)
    x = pick(offsets)
    has_x = pick(known)
    weight = total(precisions, has_x).clip(1e-300)
    pivot = total(precisions, x) / weight
    pull = total(pulls, has_x)
    rows = total(known, has_x)
    squares = total(pulls**2 / precisions.clip(1e-300), has_x) - pull**2 / weight
    information = (total(precisions, x**2) - weight * pivot**2).clip(0)
    score = total(pulls, x) - pull * pivot
    return _Regression(score, information, squares / (rows - 1).clip(1), rows, pivot)
