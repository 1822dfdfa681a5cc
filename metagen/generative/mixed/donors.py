"""Redraw filled cells from rows like theirs, so that curved relations survive the filling.

A cell keeps its Gaussian mean, and takes its residual from a row in the same leaf of a regression
tree, as in Burgette and Reiter, Multiple Imputation via Sequential Regression Trees.
"""

import numpy as np

from metagen.generative.law import Array, Mask

MIN_DONORS = 100  # Fewer known cells grow no tree worth having.
MIN_GAPS = 10  # Fewer empty cells hardly bend the density.
MAX_CELLS = 100_000  # that one tree reads
MIN_LEAF = 15  # donors
MIN_SPLIT_GAIN = 12.0  # in variances: noise alone seldom gains as much
ROUNDS = 3  # over the columns, as each one's gaps inform the others'
REACH = 12.0  # standard deviations beyond which a wild cell has no further influence


def match_donors(
    z: Array, empty: Mask, means: Array, precision: Array, rng: np.random.Generator
) -> None:
    """Redraw the `empty` cells of `z` (d, n) in place.

    Args:
        z: The coordinates, with columns first.
        empty: Marks of those that were filled.
        means: The mean of each row's task, (d, n).
        precision: The inverse covariance within tasks, (d, d).
        rng: Picks the donors.
    """
    columns = [
        j for j, gaps in enumerate(empty) if gaps.sum() >= MIN_GAPS and (~gaps).sum() >= MIN_DONORS
    ]
    for j in columns * ROUNDS:
        gaps = empty[j]
        x = z.clip(-REACH, REACH)
        residuals = precision[j] @ (x - means) / precision[j, j]
        x[j] -= residuals  # What the rest of the row predicts.
        donors = rng.permutation(np.flatnonzero(~gaps))[: MAX_CELLS // len(z)]
        z[j, gaps] = x[j, gaps] + _donated(x.T[donors], residuals[donors], x.T[gaps], rng)


def _donated(donors: Array, residuals: Array, takers: Array, rng: np.random.Generator) -> Array:
    """For each of `takers` (m, d), the residual of one of the `donors` (n, d) in its leaf."""
    from sklearn.tree import DecisionTreeRegressor  # Slow to import, and seldom needed.

    # Leaves differ in the residuals' mean or in their size.
    targets = np.column_stack([residuals, np.abs(residuals)])
    # A split that noise could explain would teach the density a relation that is not there.
    tree = DecisionTreeRegressor(
        min_samples_leaf=MIN_LEAF,
        min_impurity_decrease=MIN_SPLIT_GAIN / len(donors),
        random_state=0,
    )
    tree.fit(donors, targets / (targets.std(0) + 1e-12))
    leaves = tree.apply(donors)
    order = leaves.argsort()
    wanted = tree.apply(takers)
    first = np.searchsorted(leaves[order], wanted)
    last = np.searchsorted(leaves[order], wanted, "right")
    return residuals[order[rng.integers(first, last)]]
