"""Gaussian mixtures fitted by expectation-maximisation."""

from collections.abc import Callable

import torch
from torch import Tensor

from metagen.generative.mixture import Mixture, pairs, soft_weights, statistics

RIDGE = 1e-4  # added to each variance, so that repeated rows keep a density
START_PRECISION = 4  # of the round Gaussians that first share out the rows
EMPTY_COUNT = 1e-3  # rows that every component is taken to have, for its mean
PRIOR_COUNT = 0.3  # the same for its weight
MAX_ROUNDS = 50

MStep = Callable[[Tensor, Tensor, Tensor], Mixture]


def expectation_maximisation(
    u: Tensor, weights: Tensor, size: int, rng: torch.Generator, rounds: int | None = None
) -> Mixture:
    """Fit a batch of mixtures, each covariance shrunk towards the mean of its mixture's.

    Args:
        u: Rows of about unit scale, (n, d).
        weights: Each row's weight in each fit, (fits, n).
        size: The number of components.
        rng: Picks the rows on which the components start.
        rounds: The iterations. With None there are from 12 to 50, more for more rows.

    Returns:
        The mixtures in float64, with a first axis over the fits.
    """
    starts = u[torch.multinomial(weights.cpu(), size, generator=rng)]
    squares = starts.square().sum(-1, keepdim=True)
    log_joint = START_PRECISION * starts @ u.T - START_PRECISION / 2 * squares
    rounds = rounds or min(12 + len(u) // 20, MAX_ROUNDS)
    return iterated(u, weights, log_joint, _maximised, rounds if size > 1 else 1)


def iterated(
    u: Tensor, weights: Tensor, log_joint: Tensor, maximise: MStep, rounds: int
) -> Mixture:
    """Alternate the E step with an M step, for rows `u` (n, d) with `weights` (fits, n).

    Args:
        log_joint: Shares out the rows at first, (fits, size, n).
        maximise: Makes the mixtures from each component's weighted count (fits, size, 1), sum of
            rows (fits, size, d) and sum of their outer products (fits, size, d, d), in float64.
        rounds: The iterations.
    """
    dim = u.shape[1]
    features = statistics(u)
    first, second = pairs(dim, u.device)
    for _ in range(rounds):
        shares = soft_weights(log_joint, 1) * weights[:, None]
        counts, totals, upper = (shares @ features.T).double().split([1, dim, len(first)], -1)
        products = upper.new_empty(*totals.shape, dim)
        products[..., first, second] = upper
        products[..., second, first] = upper
        mixture = maximise(counts, totals, products)
        log_joint = mixture.natural_parameters().to(u) @ features
    return mixture


def _maximised(counts: Tensor, totals: Tensor, products: Tensor) -> Mixture:
    """The M step that shrinks each covariance towards the mean of its mixture's."""
    dim = totals.shape[-1]
    means = totals / (counts + EMPTY_COUNT)
    scatters = products - totals[..., None] * means[..., None, :]

    dof = (counts[..., None] - 1).clamp_min(0)
    pooled = scatters.sum(1, keepdim=True) / dof.sum(1, keepdim=True)
    pseudo_count = 1 + dim**2 / 16  # It grows with the number of entries to estimate.
    ridge = RIDGE * torch.eye(dim, dtype=totals.dtype, device=totals.device)
    covariances = (scatters + pseudo_count * pooled) / (dof + pseudo_count) + ridge
    return Mixture((counts[..., 0] + PRIOR_COUNT).log(), means, covariances)
