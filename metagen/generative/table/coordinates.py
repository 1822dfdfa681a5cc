"""Choose a number's two coordinates: the one that its law lives on, and the one that is read."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from metagen.datasets.values import FEW_VALUES, find_heaps, robust_spread
from metagen.generative.law import Array, Index
from metagen.generative.marginal import Marginal

LARGE_HEAP = 0.25  # the share of rows at one value from which no smooth coordinate is near normal
FARTHEST = 1e6  # standard deviations, at which a coordinate is cut off
MAX_ROWS = 4000  # that compare a curved coordinate with a straight one
PREDICTORS = 8  # The most correlated numbers explain a column in that comparison.


def straightened(numbers: list[Marginal], values: Array, owners: Index) -> list[Marginal]:
    """`numbers`, with a line for each curve under which a regression on the others fits worse.

    A column is skewed too if it follows a skewed one, or if its gaps depend on another. A curve
    would then bend a straight relation. This is the criterion of Box and Cox (1964).

    Args:
        numbers: Their coordinates, as each column alone suggests.
        values: (n, V).
        owners: The rows' tasks, (n,).
    """
    rows = slice(MAX_ROWS)
    owners = owners[rows]
    columns = [values[rows, number.index] for number in numbers]
    z = [
        _centred(np.interp(x, *continued(n)), owners) for x, n in zip(columns, numbers, strict=True)
    ]
    result = []
    for k, (number, x) in enumerate(zip(numbers, columns, strict=True)):
        known = ~np.isnan(x)
        is_curve = (
            len(number.x) > 2
            and _is_rising(number)
            and known.sum() > 10 * PREDICTORS
            and z[k].var() > 1e-9
        )
        if is_curve and not len(find_heaps(x[known], owners[known], number.step)):
            others = np.delete(z, k, 0)[:, known]
            closeness = np.abs(others @ z[k][known]) / (np.linalg.norm(others, axis=1) + 1e-12)
            design = others[np.argsort(-closeness)[:PREDICTORS]].T
            spread = robust_spread(x[known])
            targets = np.column_stack([z[k], _centred(x / spread, owners)])[known]
            misfits = (targets - design @ np.linalg.lstsq(design, targets)[0]).std(0) + 1e-12
            slopes = np.interp(x[known], number.x, np.gradient(number.z, number.x)) * spread
            if np.log(misfits[1]) < np.log(misfits[0]) - np.log(slopes).mean():
                middle = float(np.median(x[known]))
                number = replace(number, x=(middle - spread, middle + spread), z=(-1.0, 1.0))
        result.append(number)
    return result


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
