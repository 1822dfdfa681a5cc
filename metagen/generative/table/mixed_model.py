"""The linear expert: a multivariate mixed model, with a mean and a covariance for each task.

A task's mean is N(mean, between), and its rows scatter round that by `within`. A covariate is a
coordinate with no scatter, so knowing it moves the task's mean by regression. A task's own
covariance has an inverse-Wishart prior, which gives it its own spread and correlations.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from metagen.generative.law import Array, Index, Mask
from metagen.generative.table import pseudo_counts
from metagen.generative.table.gaussian import apply, pattern_inverses, shrunk
from metagen.generative.table.slopes import Residuals, TaskSlopes, fit_slopes, task_slopes

PSEUDO_COUNTS = np.array([3.0, 12.0, 48.0, 192.0, 3000.0])  # rows that `within` may count for
EM_STEPS = (15, 100)  # A small table affords more, which a small spread between tasks needs.
EM_WORK = 15_000_000  # steps times rows times squared coordinates
SURPRISE = 3.0  # standard deviations, beyond which a task's mean is no longer shrunk to the family
WILD_ROWS = 8.0  # With fewer rows the limit is much wider, since one wild row could reach it.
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
        slopes: Each coordinate's random slope.
    """

    mean: Array
    doubt: Array
    covariance: Array
    strength: Array
    completed: Array
    log_evidence: Array
    slopes: TaskSlopes


@dataclass(frozen=True)
class MixedModel:
    """The model of one block of coordinates, of which the first `covariates` are covariates.

    Args:
        places: The block's positions among all the linear coordinates, (d,).
        covariates: How many of them are constant within a task.
        numbers: How many of the next ones are numbers. The last ones are indicators of levels.
        mean: Of a task's mean, (d,).
        between: The covariance of a task's mean, (d, d).
        within: The family's covariance of a task's rows, (d, d).
        log_prior: Of `PSEUDO_COUNTS`.
        predictors: On which coordinate each has a random slope, (d,).
        slope_variances: Of those slopes, and 0 where there is none, (d,).
    """

    places: Index
    covariates: int
    numbers: int
    mean: Array
    between: Array
    within: Array
    log_prior: Array
    predictors: Index
    slope_variances: Array

    @classmethod
    def fit(
        cls, places: Index, covariates: int, numbers: int, x: Array, owners: Index
    ) -> "MixedModel":
        """Estimate by EM from rows `x` (n, d), with NaN for empty cells, in order of `owners`."""
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        owners = np.cumsum(np.diff(owners, prepend=owners[0]) > 0)
        tasks = len(starts)
        x = x.copy()
        x[np.diff(owners, prepend=-1) == 0, :covariates] = np.nan  # A covariate is one datum.
        mean, between, within = _moment_estimates(x, owners, starts)
        for _ in range(int(np.clip(EM_WORK // max(x.size * x.shape[1], 1), *EM_STEPS))):
            within = _without_scatter(within, covariates)
            mean, between, within = _em_step(x, owners, starts, mean, between, within)
        within = _without_scatter(shrunk(within, max(len(x) - tasks, 1)), covariates)
        between = _shrunk_between(between, within, tasks, len(x))
        if tasks < MIN_TASKS:
            between = between + np.diag(np.diagonal(within))
        no_slopes = np.zeros(len(mean), np.int64), np.zeros(len(mean))
        log_prior = np.zeros(len(PSEUDO_COUNTS))
        return cls(places, covariates, numbers, mean, between, within, log_prior, *no_slopes)

    def tuned(self, rows: Array) -> "MixedModel":
        """This model, with the pseudo-counts and random slopes of the tasks' `rows` (C, m, d)."""
        posterior = self.posterior(rows)
        inverses, pattern = pattern_inverses(self.within, ~np.isnan(rows))
        residuals = _residuals(rows - posterior.mean[:, None], inverses[pattern])
        predictors, variances = fit_slopes(residuals, self.within)
        log_prior = pseudo_counts.fit_log_prior(posterior.log_evidence)
        return replace(self, log_prior=log_prior, predictors=predictors, slope_variances=variances)

    @cached_property
    def slope_scatter(self) -> Array:
        """The part of each coordinate's variance in `within` that its random slope makes, (d,)."""
        return self.slope_variances * np.diagonal(self.within)[self.predictors]

    @property
    def _telling(self) -> slice:
        """The coordinates that tell how far a task's covariance is its own: the numbers.

        An indicator's variance follows from its mean, and so differs between any tasks.
        """
        return slice(self.covariates, self.covariates + self.numbers)

    @cached_property
    def _noise_shares(self) -> Array:
        return 1 - self.slope_scatter * np.diagonal(np.linalg.inv(self.within))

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
        mean = self.mean + shift
        given_rest = _residuals(rows - mean[:, None], precisions)
        residuals = given_rest.pulls @ self.within

        # The expected scatter round the true mean. An empty cell adds what the family expects.
        pull = self.within @ information
        sizes = counts[:, None, None]
        scatter = residuals.swapaxes(1, 2) @ residuals + sizes * self.within - pull @ self.within
        scatter += pull @ doubt @ pull.swapaxes(1, 2) / sizes.clip(1)
        log_evidence = self._log_evidence(scatter, counts)
        # What was filled in fits the family too well, and would count against an own covariance.
        filled = 1 - self._measured_share(known, doubt @ information)
        log_evidence -= filled[:, None] * self._log_evidence_of_family(counts)
        prior_rows = pseudo_counts.posterior_count(
            PSEUDO_COUNTS, self.log_prior + log_evidence, counts
        )
        strength = prior_rows + counts
        covariance = (prior_rows[:, None, None] * self.within + scatter) / strength[:, None, None]
        completed = mean[:, None] + residuals
        slopes = TaskSlopes(*np.zeros((3, *mean.shape)))
        if self.slope_variances.any():
            slopes = task_slopes(
                given_rest, self.predictors, self.slope_variances, self._noise_shares
            )
        return TaskPosterior(mean, doubt, covariance, strength, completed, log_evidence, slopes)

    def _widened(self, totals: Array, counts: Array) -> Array:
        """`between` for each task, (C, d, d), wider where its rows lie far from the family."""
        counts = counts.clip(1)
        expected = np.diagonal(self.between) + np.diagonal(self.within) / counts
        limit = SURPRISE**2 * (1 + WILD_ROWS / counts) * expected
        excess = ((totals / counts) ** 2 - limit).clip(0)
        return self.between + excess[:, None] * np.eye(len(self.mean))

    def _measured_share(self, known: Mask, shrinkage: Array) -> Array:
        """The scatter's variance by chance (C,), over that of full rows round a known mean.

        Args:
            known: Marks the cells, (C, m, d).
            shrinkage: How far each task's posterior mean follows its rows, (C, d, d).
        """
        dim = max(self.numbers, 1)
        cells = known[..., self._telling].sum(-1)
        rows = known.any(-1).sum(1).clip(1)
        of_cells = (cells * (cells + 1)).sum(1) / (rows * dim * (dim + 1))
        followed = np.trace(shrinkage[:, self._telling, self._telling], 0, 1, 2) / dim
        return of_cells * (rows - 1 + (1 - followed) ** 2) / rows

    def _log_evidence(self, scatter: Array, counts: Array) -> Array:
        """The inverse-Wishart marginal likelihood (C, grid) of `scatter`, but for a constant."""
        within = self.within[self._telling, self._telling]
        dim = len(within)
        scales = PSEUDO_COUNTS[:, None, None] * within
        prior_dof = PSEUDO_COUNTS + dim + 1
        dof = prior_dof + counts[:, None]
        gammas = gammaln((dof[..., None] - np.arange(dim)) / 2).sum(-1)
        gammas -= gammaln((prior_dof[:, None] - np.arange(dim)) / 2).sum(-1)
        before = np.linalg.slogdet(scales)[1]
        after = np.linalg.slogdet(scales + scatter[:, None, self._telling, self._telling])[1]
        return gammas + (prior_dof * before - dof * after) / 2

    def _log_evidence_of_family(self, counts: Array) -> Array:
        """`_log_evidence` of `counts` (C,) rows whose scatter is exactly the family's."""
        sizes, which = np.unique(counts, return_inverse=True)
        return self._log_evidence(sizes[:, None, None] * self.within, sizes)[which]


def _residuals(offsets: Array, precisions: Array) -> Residuals:
    """From `offsets` (C, m, d), NaN if empty, and each row's masked precision (C, m, d, d)."""
    offsets = np.where(np.isnan(offsets), 0, offsets)
    return Residuals(offsets, np.diagonal(precisions, 0, -2, -1), apply(precisions, offsets))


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


def _shrunk_between(between: Array, within: Array, tasks: int, rows: int) -> Array:
    """The covariance to expect of a new task's mean.

    A relation between tasks' means must stand out from the noise with which those were measured.
    """
    noise = np.diag(tasks / rows / np.diagonal(np.linalg.inv(within)))
    estimate = shrunk(between + noise, max(tasks - 1, 1)) - noise
    units = np.sqrt(np.outer(*[np.diagonal(between + within)] * 2))
    spectrum, axes = np.linalg.eigh(estimate / units)
    estimate = (axes * spectrum.clip(0)) @ axes.T * units
    # A mean that was not seen to differ may still differ by about its standard error.
    return _steadied(estimate * (1 + 1 / tasks) + within / rows)


def _steadied(covariance: Array) -> Array:
    """Symmetric and positive definite despite rounding, and despite columns that repeat others."""
    ridge = NO_SCATTER * np.diag(np.diagonal(covariance) + NO_SCATTER)
    return (covariance + covariance.T) / 2 + ridge


def _without_scatter(within: Array, covariates: int) -> Array:
    varies = np.arange(len(within)) >= covariates
    return within * np.outer(varies, varies) + np.diag(NO_SCATTER * ~varies)
