"""A task's own drift and diffusion networks, which correct the meta drift."""

import torch
from torch import Tensor, nn

from metagen.generative.density import Networks
from metagen.generative.diffusion import MixtureDiffusion
from metagen.generative.mixture import Mixture
from metagen.generative.volatility import Volatility
from metagen.nn.layers import mlp, seeded_layer
from metagen.stochastic.processes import ornstein_uhlenbeck

HORIZON = 3.0
POWER = 3.0
WIDTH = 64
ODE_STEPS = 8


class DriftNetwork(nn.Module):
    """ρ(s, y): two hidden layers, shifted and gated by time. It starts at zero.

    At this depth the Jacobian's trace has a closed form, which costs one more matrix product.
    """

    def __init__(self, dim: int, rng: torch.Generator) -> None:
        super().__init__()
        self.first = seeded_layer(nn.Linear, dim, WIDTH, rng=rng)
        self.second = seeded_layer(nn.Linear, WIDTH, WIDTH, rng=rng)
        self.last = mlp([WIDTH, dim], rng)[0]
        self.clock = mlp([2, 32, 3 * WIDTH], rng)

    def forward(self, s: Tensor, y: Tensor, rates: Tensor, trace: bool) -> tuple[Tensor, Tensor]:
        """Return rates · ρ and, if `trace`, its divergence. The rows of `y` share a time."""
        w = (s / HORIZON) ** (1 / POWER)
        gate, shift, second_gate = self.clock(torch.stack([4 * w - 2, 4 * w**2], -1)).chunk(3, -1)
        noise = (0.05 + s[..., None]).rsqrt()
        sharp = 1.5 * noise.sqrt()
        gate = 1 + gate
        second_gate = (1 + second_gate) * noise * (-s[..., None] / 2).exp()
        angle = sharp * (y @ self.first.weight.T) + 4 * self.first.bias
        hidden = self.second(gate * angle.sin()) + shift
        squashed = hidden.sigmoid()
        value = rates * self.last(second_gate * hidden * squashed)
        if not trace:
            return value, y[..., 0] * 0
        loop = self.second.weight * ((self.first.weight * rates) @ self.last.weight).mT
        slope = second_gate * squashed * (1 + hidden * (1 - squashed))
        return value, (slope @ loop * (gate * sharp * angle.cos())).sum(-1)


class TaskNetworks(Networks):
    """A task's free drift δ = σ²ρ and its diffusion network σ.

    Args:
        dim: The number of coordinates.
        rng: Draws the first weights.
        ode_steps: The Runge-Kutta steps of `log_prob` and of the ODE sampler.
    """

    def __init__(self, dim: int, rng: torch.Generator, ode_steps: int = ODE_STEPS) -> None:
        super().__init__()
        self.ode_steps = ode_steps
        self.drift = DriftNetwork(dim, rng)
        self.volatility = Volatility(mlp([1, 16, dim], rng), HORIZON, knots=2)

    def forward(self, mixture: Mixture) -> MixtureDiffusion:
        """Return the diffusion that the two networks make of `mixture`."""
        schedule = self.volatility()
        return MixtureDiffusion(
            start=mixture,
            drift=lambda s, y: self.drift(s, y, schedule.rate(s), False)[0],
            traced=lambda s, y: self.drift(s, y, schedule.rate(s), True),
            base=ornstein_uhlenbeck(schedule),
            power=POWER,
            ode_steps=self.ode_steps,
        )
