"""The Fokker-Planck equation p_t = −∇·(μp) + ½ Σ ∂ᵢ∂ⱼ(aᵢⱼ p) for a = σσᵀ, as an `Equation`.

With the row-wise divergence ∇·a, that is the equation of drift ∇·a − μ and rate ∇·(μ − ½ ∇·a).
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from metagen.pde.equations.coefficients import Coefficients
from metagen.pde.equations.equation import Equation
from metagen.pde.equations.inputs import call
from metagen.pde.equations.volatility import Lamperti, MatrixVolatility, derivative
from metagen.stochastic import divergence
from metagen.stochastic.processes import Field


@dataclass(frozen=True, eq=False)
class Transport:
    """Probability that a velocity carries and a noise spreads.

    Attributes:
        velocity: μ(t, x).
        noise: An equation whose volatility and correlation are those of the process. None if they
            are constant, so that they add nothing to the drift or the rate.
        expansion: ∇·μ, if it is known to be this constant.
    """

    velocity: Field
    noise: Equation | None = None
    expansion: float | None = None

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        """∇·a − μ, the drift of the Feynman-Kac paths."""
        velocity = call("drift", self.velocity, x.shape, t, x)
        return -velocity if self.noise is None else self._noise_divergence(t, x) - velocity

    def advection(self, t: Tensor, x: Tensor) -> Tensor:
        """μ − ½ ∇·a, so that the flux of probability is advection · p − ½ a∇p."""
        velocity = call("drift", self.velocity, x.shape, t, x)
        return velocity if self.noise is None else velocity - self._noise_divergence(t, x) / 2

    def rate(self, t: Tensor, x: Tensor) -> Tensor:
        """∇·advection, exactly: Hutchinson's noise would bias exp(−∫ rate)."""
        wanted = torch.is_grad_enabled() and self.advection(t, x).requires_grad
        with torch.set_grad_enabled(wanted):
            return divergence.exact(partial(self.advection, t), x)[1]

    def _noise_divergence(self, t: Tensor, x: Tensor) -> Tensor:
        """Σⱼ ∂aᵢⱼ/∂xⱼ, with the shape of `x`."""
        assert self.noise is not None
        volatility = partial(Coefficients(self.noise, x).volatility, t)
        wanted = torch.is_grad_enabled() and volatility(x).variances().requires_grad
        with torch.enable_grad():
            at = x if x.requires_grad else x.detach().requires_grad_()
            factor = volatility(at)
            columns = []
            for axis, unit in enumerate(torch.eye(x.shape[-1]).to(x)):
                if factor.matrix is None:
                    variance = factor.variances()[..., axis]
                    columns.append(derivative(variance, at, wanted)[..., axis])
                    continue
                row = factor.times(factor.transposed_times(unit.expand_as(at)))
                slopes = [derivative(entry, at, wanted) for entry in row.unbind(-1)]
                columns.append(torch.stack(slopes, -1).diagonal(0, -2, -1).sum(-1))
            return torch.stack(columns, -1)


def density_equation(equation: Equation, velocity: Field, expansion: float | None) -> Equation:
    """`equation`, with the drift and the rate that make it the density's under `velocity`."""
    if varies(equation.volatility):
        transport = Transport(velocity, equation)
    else:
        transport = Transport(velocity, None, expansion)
    rate = transport.rate if transport.expansion is None else transport.expansion
    return replace(equation, drift=transport.drift, rate=rate)


def transport_of(equation: Equation) -> Transport | None:
    """The transport whose drift and rate `equation` still has, if it is of that kind."""
    transport = getattr(equation.drift, "__self__", None)
    if not isinstance(transport, Transport) or equation.initial is None:
        return None
    if transport.expansion is None:
        same_rate = getattr(equation.rate, "__self__", None) is transport
    else:
        same_rate = isinstance(equation.rate, int | float) and equation.rate == transport.expansion
    return transport if same_rate else None


def with_own_noise(equation: Equation) -> Equation:
    """Bring a density's drift and rate up to date, in case its volatility was replaced."""
    transport = transport_of(equation)
    if transport is None or (transport.noise is None and not varies(equation.volatility)):
        return equation
    return density_equation(equation, transport.velocity, transport.expansion)


def conserves_mass(equation: Equation) -> bool:
    """Whether u is the density of paths that start from `initial`, with none added on the way."""
    extras = (equation.source, equation.obstacle)
    empty_wall = equation.boundary is None or (
        isinstance(equation.boundary, int | float) and equation.boundary == 0
    )
    return transport_of(equation) is not None and empty_wall and extras == (None, None)


def varies(volatility: object) -> bool:
    """Whether a volatility is given as a function of time or state."""
    return callable(volatility) or isinstance(volatility, Lamperti | MatrixVolatility)
