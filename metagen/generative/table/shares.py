"""The expert on how common each level is in a task: a Dirichlet prior round the family's shares.

The levels of all variables lie side by side on one axis, whose length is called F.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from metagen.generative.law import Array, Index
from metagen.generative.table import pseudo_counts

PSEUDO_COUNTS = np.exp([-3.0, -1, 0.5, 2, 3.5, 5, 7])[:, None]  # the Dirichlet's concentrations


class TaskShares(NamedTuple):
    """What the rows of C tasks tell of L variables' levels.

    Attributes:
        shares: The posterior mean of each level's share, (C, F).
        counts: The rows in which each variable is known, (C, L).
        strength: Those, and the family's pseudo-rows, (C, L).
        log_evidence: Of each of `PSEUDO_COUNTS`, (C, grid, L).
    """

    shares: Array
    counts: Array
    strength: Array
    log_evidence: Array


@dataclass(frozen=True)
class Shares:
    """The family's shares of each level.

    Args:
        sizes: How many levels each variable has, (L,).
        family: Their shares, (F,).
        holders: How many training tasks hold each level, (F,).
        log_prior: Of `PSEUDO_COUNTS`, (grid, L).
    """

    sizes: Index
    family: Array
    holders: Index
    log_prior: Array

    @classmethod
    def fit(cls, sizes: Index, levels: Array, owners: Index) -> "Shares":
        """Estimate from the positions `levels` (n, L), with NaN for an empty cell."""
        blank = cls(sizes, np.ones(sizes.sum()), sizes, np.zeros((len(PSEUDO_COUNTS), len(sizes))))
        places = blank.places(levels)
        width = len(blank.family) + 1
        counts = np.bincount(places.ravel(), minlength=width)[:-1].astype(float) + 0.5
        held = np.unique(owners[:, None] * width + places) % width
        family = counts / blank.totals(counts)[blank.variable]
        return replace(blank, family=family, holders=np.bincount(held, minlength=width)[:-1])

    def with_prior(self, levels: Array) -> "Shares":
        """These shares, with the prior on pseudo-counts that suits tasks' `levels` (C, m, L)."""
        log_prior = pseudo_counts.fit_log_prior(self.posterior(levels).log_evidence)
        return replace(self, log_prior=log_prior)

    @cached_property
    def starts(self) -> Index:
        """Where each variable's levels begin, and last F, (L + 1,)."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @cached_property
    def variable(self) -> Index:
        """The variable that each level belongs to, (F,)."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def places(self, levels: Array) -> Index:
        """The place on the axis of each of `levels` (..., L). F stands for empty, or not listed."""
        listed = (levels >= 0) & (levels < self.sizes)
        return np.where(listed, levels + self.starts[:-1], self.starts[-1]).astype(np.int64)

    def totals(self, values: Array) -> Array:
        """Sum `values` (..., F) over each variable's levels, (..., L)."""
        return np.add.reduceat(values, self.starts[:-1], -1) if len(self.sizes) else values

    def posterior(self, levels: Array) -> TaskShares:
        """Condition on each task's `levels` (C, m, L). NaN marks an empty cell, and pads a task."""
        counts = tally(self.places(levels), len(self.family))
        known = self.totals(counts)
        prior = PSEUDO_COUNTS * self.family
        log_evidence = self.totals(gammaln(prior + counts[:, None]) - gammaln(prior))
        log_evidence += gammaln(PSEUDO_COUNTS) - gammaln(PSEUDO_COUNTS + known[:, None])
        prior_rows = pseudo_counts.posterior_count(
            PSEUDO_COUNTS, self.log_prior + log_evidence, known
        )
        strength = prior_rows + known
        shares = (counts + prior_rows[:, self.variable] * self.family) / strength[:, self.variable]
        return TaskShares(shares, known, strength, log_evidence)


def tally(places: Index, width: int, weights: Array | None = None) -> Array:
    """Count `places` (..., m, L) into (..., width), by `weights` (..., m). `width` is no place."""
    if weights is not None:
        places, weights = np.broadcast_arrays(places, weights[..., None])
    batch = places.shape[:-2]
    cases = int(np.prod(batch))
    offsets = (width + 1) * np.arange(cases).reshape(*batch, 1, 1)
    flat_weights = None if weights is None else weights.ravel()
    totals = np.bincount((places + offsets).ravel(), flat_weights, cases * (width + 1))
    return totals.reshape(*batch, width + 1)[..., :width].astype(float)
