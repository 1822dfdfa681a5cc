"""How many rows the family's law counts for in a task. The task's own rows choose from a grid.

A family of like tasks puts its prior on large counts. No count is ruled out, so that a task
unlike the family can still have its own law.
"""

import numpy as np

from metagen.generative.law import Array

MIN_CHANCE = 1e-3  # of each count on the grid
EM_STEPS = 100  # Short tasks tell the counts apart only slowly.


def softmax(logits: Array, axis: int) -> Array:
    """Weights that sum to one along `axis`."""
    weights = np.exp(logits - logits.max(axis, keepdims=True))
    return weights / weights.sum(axis, keepdims=True)


def fit_log_prior(log_evidence: Array) -> Array:
    """The grid's log prior (grid, ...) that best explains `log_evidence` (tasks, grid, ...)."""
    log_prior = np.zeros(log_evidence.shape[1:])
    for _ in range(EM_STEPS):
        log_prior = np.log(softmax(log_prior + log_evidence, 1).mean(0) + MIN_CHANCE)
    return log_prior


def posterior_count(grid: Array, log_posterior: Array, rows: Array) -> Array:
    """The one count that shrinks a task's estimate as far as its posterior over the grid does.

    Args:
        grid: The counts, which broadcast against `log_posterior`.
        log_posterior: Up to a constant, (tasks, grid, ...).
        rows: How many rows each task has, (tasks, ...).
    """
    weights = softmax(log_posterior, 1) / (grid + rows[:, None])
    return (weights * grid).sum(1) / weights.sum(1)
