"""Choose a number's two coordinates: the one that its law lives on, and the one that is read."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from metagen.datasets.values import FEW_VALUES, find_heaps, robust_spread
from metagen.generative.law import Array, Index
from metagen.generative.marginal import Marginal

LARGE_HEAP = 0.25  # the share of rows at one value from which no smooth coordinate is near normal
FARTHEST = 1e6  # standard deviations, at which a coordinate is cut off
MAX_ROWS = 4000  # that compare a curved coordinate with a straight one
PREDICTORS = 8  # The most correlated numbers explain a column in that comparison.
MIN_ROWS = 10 * PREDICTORS  # With fewer, such a regression fits noise.
MIN_VARIANCE = 1e-9  # within tasks, under which a number is constant but for rounding
EVEN_MISFIT = 0.98  # of the normal scores' misfit. Those stay in a tie, as they suit the law too.
TINY = 1e-12


def straightened(numbers: list[Marginal], values: Array, owners: Index) -> list[Marginal]:
    """`numbers`, with a line for each curve under which a regression on the others fits worse.

    A column is skewed too if it follows a skewed one, or if its gaps depend on another. A curve
    would then bend a straight relation. This is the criterion of Box and Cox (1964).

    Args:
        numbers: Their coordinates, as each column alone suggests.
        values: (n, V).
        owners: The rows' tasks, (n,).
    """
    result = list(numbers)
    for k, regression in _regressions(numbers, values, owners):
        number = numbers[k]
        x = regression.values
        is_curve = len(number.x) > 2 and _is_rising(number)
        if is_curve and not len(find_heaps(x, regression.owners, number.step)):
            spread = robust_spread(x)
            slopes = np.interp(x, number.x, np.gradient(number.z, number.x)) * spread
            curved = np.log(regression.misfit(np.interp(x, *continued(number))))
            if np.log(regression.misfit(x / spread)) < curved - np.log(slopes).mean():
                result[k] = _line(number, float(np.median(x)), spread)
    return result


def evenly_spaced(smooth: list[Marginal], values: Array, owners: Index) -> list[Marginal]:
    """`smooth`, with a line for each number of few values that the others explain better so.

    Normal scores suit a grade that cuts up a hidden quantity. They would bend the relation of a
    dose or a day of measurement. The arguments are as for `straightened`.
    """
    result = list(smooth)
    for k, regression in _regressions(smooth, values, owners):
        x = regression.values
        if _is_graded(smooth[k], x):
            _, which, counts = np.unique(x, return_inverse=True, return_counts=True)
            scores = ndtri((counts.cumsum() - counts / 2) / len(x))[which]
            if regression.unexplained(x) < EVEN_MISFIT * regression.unexplained(scores):
                result[k] = _line(smooth[k], float(x.mean()), float(x.std()))
    return result


class _Regression(NamedTuple):
    """Of one number on those most correlated with it, within tasks, in the n rows that know it.

    Attributes:
        values: The number's, (n,).
        owners: Their tasks, (n,).
        design: The other numbers' coordinates, less their tasks' means, (n, `PREDICTORS`).
    """

    values: Array
    owners: Index
    design: Array

    def misfit(self, coordinates: Array) -> float:
        """The standard deviation that the regression leaves of the number's `coordinates` (n,)."""
        target = _centred(coordinates, self.owners)
        fitted = self.design @ np.linalg.lstsq(self.design, target)[0]
        return float((target - fitted).std() + TINY)

    def unexplained(self, coordinates: Array) -> float:
        """`misfit`, as a share of the standard deviation within tasks."""
        return self.misfit(coordinates) / float(_centred(coordinates, self.owners).std() + TINY)


def _regressions(
    numbers: list[Marginal], values: Array, owners: Index
) -> Iterator[tuple[int, _Regression]]:
    """The position and the regression of each of `numbers` that varies in enough rows.

    A predictor of few values enters both curved and straight, since either may suit it.
    """
    owners = owners[:MAX_ROWS]
    columns = [values[:MAX_ROWS, number.index] for number in numbers]
    z = [
        _centred(np.interp(x, *continued(n)), owners) for x, n in zip(columns, numbers, strict=True)
    ]
    few = [k for k, x in enumerate(columns) if _is_graded(numbers[k], x)]
    predictors = np.array(z + [_centred(columns[k] / np.nanstd(columns[k]), owners) for k in few])
    sources = np.array([*range(len(numbers)), *few])
    for k, x in enumerate(columns):
        known = ~np.isnan(x)
        if known.sum() > MIN_ROWS and z[k].var() > MIN_VARIANCE:
            others = predictors[sources != k][:, known]
            closeness = np.abs(others @ z[k][known]) / (np.linalg.norm(others, axis=1) + TINY)
            design = others[np.argsort(-closeness)[:PREDICTORS]].T
            yield k, _Regression(x[known], owners[known], design)


def _is_graded(number: Marginal, values: Array) -> bool:
    """Whether a number has few values, which its coordinate spaces unevenly."""
    return len(number.x) > 2 and 1 < len(np.unique(values[~np.isnan(values)])) <= FEW_VALUES


def _line(number: Marginal, middle: float, spread: float) -> Marginal:
    return replace(number, x=(middle - spread, middle + spread), z=(-1.0, 1.0))


def _is_rising(number: Marginal) -> bool:
    """Whether the map has no vertical piece, as a heap of a continuous column has."""
    return bool((np.diff(number.x) > 0).all())


def _centred(x: Array, owners: Index) -> Array:
    """`x` less its task's mean, and 0 where it is empty."""
    counts = np.bincount(owners, ~np.isnan(x)).clip(1)
    return np.nan_to_num(x - (np.bincount(owners, np.nan_to_num(x)) / counts)[owners])


@lru_cache(maxsize=1024)
def continued(number: Marginal) -> tuple[Array, Array]:
    """A coordinate's knots, continued straight to `FARTHEST`."""
    before, after = replace(number, step=None).decode(np.array([-FARTHEST, FARTHEST]))
    return np.array([before, *number.x, after]), np.array([-FARTHEST, *number.z, FARTHEST])


def coordinates(
    number: Marginal, values: Array, owners: Index, low: float | None
) -> tuple[Marginal, Marginal]:
    """The coordinate of a number's law, and the smooth one that is read."""
    if not len(find_heaps(values, owners, number.step)):
        return number.normalising(values, owners), number
    counts = np.unique(values, return_counts=True)[1]
    if len(counts) <= FEW_VALUES or counts.max() > LARGE_HEAP * len(values):
        return number, number
    jitter = 1e-6 * robust_spread(values) * np.random.default_rng(0).random(len(values))
    return number, Marginal.fit(number.index, values + jitter, owners, None, low)
