"""Gaussian mixtures fitted by expectation-maximisation."""

import torch
from torch import Tensor

from metagen.generative.mixture import Mixture, pairs, soft_weights, statistics

RIDGE = 1e-4  # added to each variance, so that repeated rows keep a density
START_PRECISION = 4  # of the round Gaussians that first share out the rows
EMPTY_COUNT = 1e-3  # rows that every component is taken to have, for its mean
PRIOR_COUNT = 0.3  # the same for its weight
MAX_ROUNDS = 50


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
    features = statistics(u)
    starts = u[torch.multinomial(weights.cpu(), size, generator=rng)]
    squares = starts.square().sum(-1, keepdim=True)
    log_joint = START_PRECISION * starts @ u.T - START_PRECISION / 2 * squares
    rounds = rounds or min(12 + len(u) // 20, MAX_ROUNDS)
    for _ in range(rounds if size > 1 else 1):
        shares = soft_weights(log_joint, 1) * weights[:, None]
        mixture = _maximised((shares @ features.T).double(), u.shape[1])
        log_joint = mixture.natural_parameters().to(u) @ features
    return mixture


def _maximised(sums: Tensor, dim: int) -> Mixture:
    """The M step, from each component's sums of `statistics`, (fits, size, statistics)."""
    first, second = pairs(dim, sums.device)
    counts, totals, products = sums.split([1, dim, len(first)], -1)
    means = totals / (counts + EMPTY_COUNT)
    scatters = sums.new_empty(*means.shape, dim)
    scatters[..., first, second] = products
    scatters[..., second, first] = products
    scatters = scatters - totals[..., None] * means[..., None, :]

    dof = (counts[..., None] - 1).clamp_min(0)
    pooled = scatters.sum(1, keepdim=True) / dof.sum(1, keepdim=True)
    pseudo_count = 1 + dim**2 / 16  # It grows with the number of entries to estimate.
    ridge = RIDGE * torch.eye(dim, dtype=sums.dtype, device=sums.device)
    covariances = (scatters + pseudo_count * pooled) / (dof + pseudo_count) + ridge
    return Mixture((counts[..., 0] + PRIOR_COUNT).log(), means, covariances)
