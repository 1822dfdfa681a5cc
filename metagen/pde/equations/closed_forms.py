"""Solutions by formula or quadrature, for float64 points `x` a time `s` from the condition."""

import math
from typing import Any

import torch
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from metagen.pde.equations.inputs import as_tensor


def normal_density(x: Tensor, variance: Any) -> Tensor:
    """N(x; 0, diag(variance))."""
    variance = torch.as_tensor(variance).to(x)
    return torch.exp(-0.5 * (x.square() / variance + torch.log(2 * math.pi * variance)).sum(-1))


def spreading(volatility: Any, s: Tensor, x: Tensor) -> Tensor:
    """The density of dX = X dt + σ dW from a standard normal start."""
    half = as_tensor("volatility", volatility).to(x).square() / 2
    return normal_density(x, (1 + half) * torch.exp(2 * s[..., None]) - half)


def hjb(s: Tensor, x: Tensor) -> Tensor:
    """Cole and Hopf's −ln E[2/(1 + |x + √2 W_s|²)], as one integral.

    1/(1 + q) = ∫₀^∞ exp(−v(1 + q)) dv, and the mean of exp(−vq) is known for a noncentral χ².
    """
    logs = torch.linspace(-45, 5, 501, dtype=x.dtype, device=x.device)
    v = logs.exp()
    widening = 1 + 4 * v * s[..., None]
    exponent = -v - v * x.square().sum(-1, keepdim=True) / widening
    integrand = logs + exponent - x.shape[-1] / 2 * widening.log()
    return -torch.logsumexp(integrand, -1) - math.log(2 * 0.1)


def geometric_call(strike: Any, growth: Tensor, sigma: Tensor, s: Tensor, x: Tensor) -> Tensor:
    """E (G − strike)⁺ by Black's formula: the geometric mean G of the prices is log-normal."""
    strike = as_tensor("strike", strike).to(x)
    centre = x.log().mean(-1) + (growth - sigma.square().sum(-1) / 2).mean() * s
    deviation = (sigma.mean(0).square().sum() * s).clamp_min(1e-24).sqrt()
    score = (centre - strike.clamp_min(1e-300).log()) / deviation
    forward = torch.exp(centre + deviation.square() / 2)
    return forward * torch.special.ndtr(score + deviation) - strike * torch.special.ndtr(score)


def cir_bond(reversion: Tensor, level: Tensor, volatility: Tensor, s: Tensor, x: Tensor) -> Tensor:
    """Cox, Ingersoll and Ross's (1985) price of a zero-coupon bond, for the short rate `x`."""
    root = (reversion**2 + 2 * volatility**2).sqrt()
    grown = -torch.expm1(-root * s)
    below = 2 * root + (reversion - root) * grown
    log_level = (
        2
        * reversion
        * level
        / volatility**2
        * ((2 * root / below).log() + (reversion - root) * s / 2)
    )
    return torch.exp(log_level - 2 * grown / below * x[..., 0])


def heston_call(
    strike: Tensor,
    growth: Tensor,
    reversion: Tensor,
    level: Tensor,
    volatility: Tensor,
    correlation: Tensor,
    s: Tensor,
    x: Tensor,
) -> Tensor:
    """E (S − strike)⁺ for x = (S, v), by Lewis's integral of the characteristic function.

    The function is in the form of Albrecher and others (2007), whose logarithm has no jump.
    """
    nodes, weights = (torch.from_numpy(part).to(x) for part in leggauss(32))
    forward, variance, s = x[..., :1] * torch.exp(growth * s[..., None]), x[..., 1:], s[..., None]
    edges = torch.linspace(0, 1, 129).to(x) ** 3 * 400 / ((variance + level) * s + 1e-12).sqrt()
    widths = edges.diff()[..., None] / 2
    u, weights = (
        (edges[..., :-1, None] + widths * (nodes + 1)).flatten(-2),
        (widths * weights).flatten(-2),
    )
    pull = reversion - correlation * volatility * (1j * u + 0.5)
    root = (pull**2 + volatility**2 * (u**2 + 0.25)).sqrt()
    ratio, decay = (pull - root) / (pull + root), torch.exp(-root * s)
    exponent = (
        reversion * level * ((pull - root) * s - 2 * ((1 - ratio * decay) / (1 - ratio)).log())
    )
    exponent = (
        exponent + variance * (pull - root) * (1 - decay) / (1 - ratio * decay)
    ) / volatility**2
    integrand = torch.exp(exponent + 1j * u * (forward / strike).log()).real / (u**2 + 0.25)
    price = forward - (forward * strike).sqrt() / math.pi * (integrand * weights).sum(
        -1, keepdim=True
    )
    return price.where(s > 0, (forward - strike).relu())[..., 0]


def best_of_call(
    strike: Any, rate: Any, volatility: Any, correlation: Any, s: Tensor, x: Tensor
) -> Tensor:
    """e⁻ʳˢ ∫ P(max S > k) dk from the strike up. Prices are independent given one factor."""
    given = (strike, rate, volatility, correlation)
    strike, rate, volatility, correlation = (as_tensor("a parameter", v).to(x) for v in given)
    nodes, weights = (torch.from_numpy(part).to(x) for part in leggauss(200))
    factors, masses = (torch.from_numpy(part).to(x) for part in hermegauss(120))
    prices = []
    for time, spots in zip(s.flatten(), x.flatten(0, -2), strict=True):
        deviation = volatility * time.clamp_min(1e-24).sqrt()
        centre = spots.log() + rate * time - deviation.square() / 2
        low = torch.maximum(strike.log(), (centre - 8 * deviation).max())
        high = torch.maximum(low, (centre + (8 + deviation) * deviation).max())
        logs = low + (high - low) * (nodes + 1) / 2
        scores = ((logs[:, None] - centre) / deviation)[:, None]
        scores = (scores - correlation.sqrt() * factors[:, None]) / (1 - correlation).sqrt()
        above = -torch.expm1(torch.special.log_ndtr(scores).sum(-1)) @ (masses / masses.sum())
        integral = (high - low) / 2 * (above * logs.exp()) @ weights
        prices.append(torch.exp(-rate * time) * (low.exp() - strike + integral))
    return torch.stack(prices).reshape(s.shape)
