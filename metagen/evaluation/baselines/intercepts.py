"""The multivariate random-intercept model, by EM (Schafer and Yucel, 2002).

    y = Aᵀc + b + e,    b ~ N(0, B) for each task,    e ~ N(0, W) for each row

`y` is a row's measured columns, with NaN for empty cells, and `c` is its task's covariates. Given
the rest of its row, each column then follows a linear mixed model with a random intercept.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from metagen.datasets.codes import Array, Index, Mask, Rows
from metagen.evaluation.tasks import picked, positions_by_task, task_sums

ROUNDS = 40  # of EM
PENALTIES = np.logspace(-2, 5, 15)  # of the ridge on the covariates' effects
FLOOR = 1e-5  # of a variance; it keeps columns that follow from each other invertible
MAX_NUMBERS = 2**22  # in the matrices of all tasks or all rows that are handled at once
MIN_BATCH = 64  # tasks or rows at once, however wide the table


@dataclass(frozen=True)
class RandomIntercepts:
    """The fitted model.

    Args:
        effects: A, (covariates, d). The first covariate is the constant 1.
        between: B, (d, d).
        within: W, (d, d).
    """

    effects: Array
    between: Array
    within: Array

    @classmethod
    def fit(cls, y: Rows, covariates: Array, rng: np.random.Generator) -> Self:
        """Learn from rows `y`, and each task's `covariates` (tasks, k), led by a column of ones."""
        count = len(covariates)
        dim = y.codes.shape[1]
        known = ~np.isnan(y.codes)
        counts = task_sums(known * 1.0, y.owners, count)
        means = task_sums(np.nan_to_num(y.codes), y.owners, count) / counts.clip(1)
        fits = [_ridge(covariates, means[:, j], counts[:, j] > 0) for j in range(dim)]
        effects = np.column_stack([weights for weights, _ in fits])
        # Each task's residual is from a fit that left it out, so B includes the error of A.
        expected = np.column_stack([left_out for _, left_out in fits])
        residuals = _affordable(Rows(y.codes - expected[y.owners], y.owners), rng)
        between = within = np.eye(dim) / 2
        for _ in range(ROUNDS):
            between, within = _em_step(residuals, between, within)
        return cls(effects, between, within)

    def predict(self, seen: Rows, asked: Rows, covariates: Array) -> tuple[Array, Array]:
        """The mean and variance, each (n, d), of the empty cells of `asked`.

        Each is given its task's rows in `seen`, and the known cells of its own row.
        """
        expected = covariates @ self.effects
        mean = np.zeros(asked.codes.shape)
        variance = np.zeros(asked.codes.shape)
        groups = (positions_by_task(rows.owners, len(covariates)) for rows in (seen, asked))
        for task, (own, wanted) in enumerate(zip(*groups, strict=True)):
            if not len(wanted):
                continue
            level, uncertainty = self._intercept(seen.codes[own] - expected[task])
            centre = expected[task] + level
            cov = self.within + uncertainty
            for part in _batches(wanted, len(cov)):
                y = asked.codes[part]
                gains = _precisions(cov, ~np.isnan(y)) @ cov
                mean[part] = centre + np.einsum("ni,nij->nj", np.nan_to_num(y - centre), gains)
                variance[part] = cov.diagonal() - np.einsum("ij,nij->nj", cov, gains)
        return mean, variance.clip(0)

    def _intercept(self, residuals: Array) -> tuple[Array, Array]:
        """The posterior mean (d,) and covariance (d, d) of b, given one task's rows (n, d)."""
        total = np.linalg.inv(self.between)
        pull = np.zeros(len(total))
        for part in _batches(residuals, len(total)):
            precisions = _precisions(self.within, ~np.isnan(part))
            total += precisions.sum(0)
            pull += np.einsum("nij,nj->i", precisions, np.nan_to_num(part))
        cov = np.linalg.inv(total)
        return cov @ pull, cov


def _batch_size(dim: int) -> int:
    return max(MAX_NUMBERS // dim**2, MIN_BATCH)


def _batches(items: np.ndarray, dim: int) -> list[np.ndarray]:
    size = _batch_size(dim)
    return [items[start : start + size] for start in range(0, len(items), size)]


def _precisions(cov: Array, known: Mask) -> Array:
    """For each row of `known` (n, d), the inverse of its block of `cov`, padded with zeros."""
    pairs = known[:, :, None] & known[:, None]
    return np.linalg.inv(np.where(pairs, cov, np.eye(len(cov)))) * pairs


def _ridge(x: Array, y: Array, known: Mask) -> tuple[Array, Array]:
    """Ridge weights (k,) at the best penalty, and each task's prediction without it, (tasks,)."""
    weights = np.zeros(x.shape[1])
    count = known.sum()
    if count < 2:
        return weights, np.zeros(len(x))
    x_mean = x[known].mean(0)
    centred = y[known] - y[known].mean()
    u, lengths, vt = np.linalg.svd(x[known] - x_mean, full_matrices=False)
    kept = lengths**2 / (lengths**2 + PENALTIES[:, None])
    leverage = (kept @ np.square(u).T + 1 / count).clip(max=1 - FLOOR)
    misses = (centred - (kept * (centred @ u)) @ u.T) / (1 - leverage)
    best = np.square(misses).sum(1).argmin()
    weights = (lengths / (lengths**2 + PENALTIES[best]) * (centred @ u)) @ vt
    weights[0] = y[known].mean() - x_mean @ weights
    left_out = x @ weights
    left_out[known] = y[known] - misses[best]
    return weights, left_out


def _affordable(rows: Rows, rng: np.random.Generator) -> Rows:
    """As many tasks, and rows with as many patterns of empty cells, as EM can hold at once."""
    most = _batch_size(rows.codes.shape[1])
    rows = picked(rows, np.isin(rows.owners, rng.permutation(np.unique(rows.owners))[:most]))
    _, pattern_of_row, counts = np.unique(
        np.isnan(rows.codes), axis=0, return_inverse=True, return_counts=True
    )
    rows = picked(rows, np.isin(pattern_of_row.ravel(), np.argsort(-counts)[:most]))
    return Rows(rows.codes, np.unique(rows.owners, return_inverse=True)[1])


def _em_step(y: Rows, between: Array, within: Array) -> tuple[Array, Array]:
    """The next B and W, for rows whose fixed effects have been taken out."""
    count = y.owners.max() + 1
    dim = len(within)
    known = ~np.isnan(y.codes)
    _, first, pattern_of_row = np.unique(_keys(known), return_index=True, return_inverse=True)
    precisions = _precisions(within, known[first])
    members = positions_by_task(pattern_of_row, len(first))
    counts = np.zeros((count, len(first)))
    np.add.at(counts, (y.owners, pattern_of_row), 1)

    def weighted(values: Array) -> Array:
        result = np.nan_to_num(values)
        for rows, precision in zip(members, precisions, strict=True):
            result[rows] = result[rows] @ precision
        return result

    covs = np.linalg.inv(np.linalg.inv(between) + np.tensordot(counts, precisions, 1))
    levels = np.einsum("tij,tj->ti", covs, task_sums(weighted(y.codes), y.owners, count))
    errors = weighted(y.codes - levels[y.owners])
    uncertain = (precisions @ np.tensordot(counts.T, covs, 1) @ precisions).sum(0)
    excess = errors.T @ errors + uncertain - np.tensordot(counts.sum(0), precisions, 1)
    within = within + within @ excess @ within / len(y)
    between = levels.T @ levels / count + covs.mean(0)
    return _shrunk(between, count), _shrunk(within, len(y)) + FLOOR * np.eye(dim)


def _keys(known: Mask) -> Index:
    """One sortable value for each row's pattern."""
    packed = np.ascontiguousarray(np.packbits(known, axis=1))
    return packed.view(f"V{packed.shape[1]}").ravel()


def _shrunk(cov: Array, count: int) -> Array:
    """A covariance from `count` cases, with one more case in which the columns are unrelated."""
    return (count * (cov + cov.T) / 2 + np.diag(cov.diagonal())) / (count + 1)
