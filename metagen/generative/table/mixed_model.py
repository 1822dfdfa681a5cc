"""The linear expert: a multivariate mixed model, with a mean and a covariance for each task.

A task's mean is N(mean, between), and its rows scatter round that by `within`. A covariate is a
coordinate with no scatter, so knowing it moves the task's mean by regression. A task's own
covariance has an inverse-Wishart prior, which gives it random slopes and its own spread.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from metagen.generative.law import Array, Index
from metagen.generative.table import pseudo_counts
from metagen.generative.table.gaussian import apply, pattern_inverses, shrunk

PSEUDO_COUNTS = np.array([3.0, 12.0, 48.0, 192.0, 3000.0])  # rows that `within` may count for
EM_STEPS = 15  # Each leaves about half of the error when half of the cells are empty.
SURPRISE = 3.0  # standard deviations, beyond which a task's mean is no longer shrunk to the family
NO_SCATTER = 1e-6  # a covariate's variance within a task: small, but it keeps matrices invertible
MIN_TASKS = 4  # from which the spread between tasks can be estimated


class TaskPosterior(NamedTuple):
    """What the rows of C tasks tell the mixed model.

    Attributes:
        mean: The posterior mean of each task's mean, (C, d).
        doubt: Its posterior covariance, (C, d, d).
        covariance: The task's own covariance of rows, (C, d, d).
        strength: How many rows that rests on, the family's pseudo-rows included, (C,).
        completed: The rows, with each empty cell at its posterior mean, (C, m, d).
        log_evidence: Of each of `PSEUDO_COUNTS`, (C, grid).
    """

    mean: Array
    doubt: Array
    covariance: Array
    strength: Array
    completed: Array
    log_evidence: Array


@dataclass(frozen=True)
class MixedModel:
    """The model of one block of coordinates, of which the first `covariates` are covariates.

    Args:
        places: The block's positions among all the linear coordinates, (d,).
        covariates: How many of them are constant within a task.
        mean: Of a task's mean, (d,).
        between: The covariance of a task's mean, (d, d).
        within: The family's covariance of a task's rows, (d, d).
        log_prior: Of `PSEUDO_COUNTS`.
    """

    places: Index
    covariates: int
    mean: Array
    between: Array
    within: Array
    log_prior: Array

    @classmethod
    def fit(cls, places: Index, covariates: int, x: Array, owners: Index) -> "MixedModel":
        """Estimate by EM from rows `x` (n, d), with NaN for empty cells, in order of `owners`."""
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        owners = np.cumsum(np.diff(owners, prepend=owners[0]) > 0)
        tasks = len(starts)
        x = x.copy()
        x[np.diff(owners, prepend=-1) == 0, :covariates] = np.nan  # A covariate is one datum.
        mean, between, within = _moment_estimates(x, owners, starts)
        for _ in range(EM_STEPS):
            within = _without_scatter(within, covariates)
            mean, between, within = _em_step(x, owners, starts, mean, between, within)
        within = _without_scatter(shrunk(within, max(len(x) - tasks, 1)), covariates)
        # A mean that was not seen to differ may still differ by about its standard error.
        between = shrunk(between, max(tasks - 1, 1)) * (1 + 1 / tasks) + within / len(x)
        if tasks < MIN_TASKS:
            between = between + np.diag(np.diagonal(within))
        return cls(places, covariates, mean, between, within, np.zeros(len(PSEUDO_COUNTS)))

    def with_prior(self, rows: Array) -> "MixedModel":
        """This model, with the prior on pseudo-counts that suits the tasks' `rows` (C, m, d)."""
        log_prior = pseudo_counts.fit_log_prior(self.posterior(rows).log_evidence)
        return replace(self, log_prior=log_prior)

    def posterior(self, rows: Array) -> TaskPosterior:
        """Condition on each task's `rows` (C, m, d). NaN marks an empty cell, and pads a task.

        The rows' covariates must be NaN: a question supplies them.
        """
        known = ~np.isnan(rows)
        counts = known.any(-1).sum(-1)
        offsets = np.where(known, rows - self.mean, 0)
        inverses, pattern = pattern_inverses(self.within, known)
        precisions = inverses[pattern]
        information = precisions.sum(1)
        between = self._widened(offsets.sum(1), known.sum(1))
        doubt = np.linalg.solve(np.eye(len(self.mean)) + between @ information, between)
        doubt = (doubt + doubt.swapaxes(1, 2)) / 2
        shift = apply(doubt, apply(precisions, offsets).sum(1))
        residuals = apply(precisions, offsets - shift[:, None]) @ self.within

        # The expected scatter round the true mean. An empty cell adds what the family expects.
        pull = self.within @ information
        sizes = counts[:, None, None]
        scatter = residuals.swapaxes(1, 2) @ residuals + sizes * self.within - pull @ self.within
        scatter += pull @ doubt @ pull.swapaxes(1, 2) / sizes.clip(1)
        log_evidence = self._log_evidence(scatter, counts)
        prior_rows = pseudo_counts.posterior_count(
            PSEUDO_COUNTS, self.log_prior + log_evidence, counts
        )
        strength = prior_rows + counts
        covariance = (prior_rows[:, None, None] * self.within + scatter) / strength[:, None, None]
        mean = self.mean + shift
        completed = mean[:, None] + residuals
        return TaskPosterior(mean, doubt, covariance, strength, completed, log_evidence)

    def _widened(self, totals: Array, counts: Array) -> Array:
        """`between` for each task, (C, d, d), wider where its rows lie far from the family."""
        counts = counts.clip(1)
        expected = np.diagonal(self.between) + np.diagonal(self.within) / counts
        excess = ((totals / counts) ** 2 - SURPRISE**2 * expected).clip(0)
        return self.between + excess[:, None] * np.eye(len(self.mean))

    def _log_evidence(self, scatter: Array, counts: Array) -> Array:
        """The inverse-Wishart marginal likelihood (C, grid) of `scatter`, but for a constant."""
        varying = slice(self.covariates, None)
        within = self.within[varying, varying]
        dim = len(within)
        scales = PSEUDO_COUNTS[:, None, None] * within
        prior_dof = PSEUDO_COUNTS + dim + 1
        dof = prior_dof + counts[:, None]
        gammas = gammaln((dof[..., None] - np.arange(dim)) / 2).sum(-1)
        gammas -= gammaln((prior_dof[:, None] - np.arange(dim)) / 2).sum(-1)
        before = np.linalg.slogdet(scales)[1]
        after = np.linalg.slogdet(scales + scatter[:, None, varying, varying])[1]
        return gammas + (prior_dof * before - dof * after) / 2


def _moment_estimates(x: Array, owners: Index, starts: Index) -> tuple[Array, Array, Array]:
    """A start for EM: the mean and covariance of the tasks' plain means, and the rows' scatter."""
    known = ~np.isnan(x)
    counts = np.add.reduceat(known.astype(float), starts)
    means = np.add.reduceat(np.nan_to_num(x), starts) / counts.clip(1)
    seen = counts > 0
    mean = means.sum(0) / seen.sum(0).clip(1)
    between = _pairwise_covariance(np.where(seen, means - mean, 0), seen.sum(0))
    within = _pairwise_covariance(np.where(known, x - means[owners], 0), (counts - seen).sum(0))
    # EM cannot leave a zero, which tasks of one row, or a single task, would give.
    floor = 0.01 * np.diag(np.diagonal(between + within) + NO_SCATTER)
    unmeasured = np.diag(np.diagonal(between) * ((counts - seen).sum(0) == 0))
    return mean, between + floor, within + floor + unmeasured


def _pairwise_covariance(offsets: Array, counts: Array) -> Array:
    scaled = offsets / np.sqrt(counts.clip(1))
    return scaled.T @ scaled


def _em_step(
    x: Array, owners: Index, starts: Index, mean: Array, between: Array, within: Array
) -> tuple[Array, Array, Array]:
    """One exact EM step, in which empty cells and the tasks' means are integrated out."""
    tasks = len(starts)
    offsets = np.nan_to_num(x - mean)
    inverses, pattern = pattern_inverses(within, ~np.isnan(x))
    precisions = inverses[pattern]
    information = np.add.reduceat(precisions, starts)
    doubt = np.linalg.solve(np.eye(len(mean)) + between @ information, between[None])
    shifts = apply(doubt, np.add.reduceat(apply(precisions, offsets), starts))

    pulls = apply(precisions, offsets - shifts[owners])
    pairs, repeats = np.unique(owners * len(inverses) + pattern, return_counts=True)
    paired = inverses[pairs % len(inverses)]
    spread = np.tensordot(repeats, paired @ doubt[pairs // len(inverses)] @ paired, 1)
    change = (pulls.T @ pulls + spread - information.sum(0)) / len(x)
    within = within + within @ change @ within

    centred = shifts - shifts.mean(0)
    between = centred.T @ centred / max(tasks - 1, 1) + doubt.mean(0)
    return mean + shifts.mean(0), _steadied(between), _steadied(within)


def _steadied(covariance: Array) -> Array:
    """Symmetric and positive definite despite rounding, and despite columns that repeat others."""
    ridge = NO_SCATTER * np.diag(np.diagonal(covariance) + NO_SCATTER)
    return (covariance + covariance.T) / 2 + ridge


def _without_scatter(within: Array, covariates: int) -> Array:
    varies = np.arange(len(within)) >= covariates
    return within * np.outer(varies, varies) + np.diag(NO_SCATTER * ~varies)
