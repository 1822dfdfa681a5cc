"""The Fokker-Planck equation p_t = −∇·(μp) + ½ tr(σσᵀ∇²p), written with a drift and a rate."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from metagen.pde.equations.equation import Equation
from metagen.pde.equations.inputs import call
from metagen.pde.equations.volatility import Lamperti, MatrixVolatility
from metagen.stochastic import divergence
from metagen.stochastic.processes import Field


@dataclass(frozen=True)
class Transport:
    """Mass that moves with the velocity `velocity(t, x)`, which is μ."""

    velocity: Field

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        """−μ, the drift of the Feynman-Kac paths."""
        return -call("drift", self.velocity, x.shape, t, x)

    def rate(self, t: Tensor, x: Tensor) -> Tensor:
        """∇·μ, exactly: Hutchinson's noise would bias exp(−∫ rate)."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.drift(t, x).requires_grad):
            return -divergence.exact(partial(self.drift, t), x)[1]


def conserves_mass(equation: Equation) -> bool:
    """Whether `equation` is still the Fokker-Planck equation of a `Transport` and a constant σ."""
    transport, volatility = getattr(equation.rate, "__self__", None), equation.volatility
    if not (
        isinstance(transport, Transport) and getattr(equation.drift, "__self__", None) is transport
    ):
        return False
    extras = (equation.terminal, equation.source, equation.domain, equation.obstacle)
    varying = callable(volatility) or isinstance(volatility, Lamperti | MatrixVolatility)
    return not varying and all(extra is None for extra in extras)
