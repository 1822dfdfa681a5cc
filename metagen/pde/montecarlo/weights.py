"""Means over reweighted paths, and whether they can be trusted."""

import torch
from torch import Tensor

from metagen.pde.montecarlo.moments import Moments
from metagen.stochastic.girsanov import effective_sample_size

MIN_ESS = 100


def weighted(weights: Tensor, payouts: Tensor) -> Tensor:
    """The four quantities, on a new first axis, whose moments `normalised` reads."""
    weights = weights.double()
    paid = weights * payouts
    return torch.stack([paid, weights, paid + weights, weights.square()])


def normalised(moments: Moments, paths: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return Σw·payout / Σw, its standard error by the delta method, the mean w and the ESS."""
    paid, mass, _, square = moments.mean
    value, mass = paid / mass, mass.detach()
    paid_variance, mass_variance, joint, _ = moments.stderr.square()
    level, covariance = value.detach(), (joint - paid_variance - mass_variance) / 2
    variance = paid_variance - 2 * level * covariance + level**2 * mass_variance
    ess = effective_sample_size(paths * mass, paths * square)
    return value, variance.clamp_min(0).sqrt() / mass, mass, ess


def reliable(mass: Tensor, ess: Tensor, paths: int, slack: float = 0.005) -> Tensor:
    """Whether enough paths carry weight, and the mean weight `mass` is 1 within noise and `slack`.

    The ESS alone can look well when part of the target's law lies where no path went.
    """
    noise = (1 / ess - 1 / paths).clamp_min(0).sqrt()
    return (ess >= min(MIN_ESS, paths / 4)) & (mass.log().abs() <= 5 * noise + slack)
