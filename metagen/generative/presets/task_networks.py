"""A task's own drift and diffusion networks, which correct the meta drift."""

from typing import Any

import torch
from torch import Tensor, nn

from metagen.generative.density import Networks
from metagen.generative.diffusion import BasePoints, MixtureDiffusion
from metagen.generative.mixture import Mixture
from metagen.generative.volatility import Volatility
from metagen.nn.layers import mlp, seeded_layer
from metagen.stochastic.processes import ornstein_uhlenbeck
from metagen.stochastic.seeding import positions

HORIZON = 3.0
POWER = 3.0
WIDTH = 64
ODE_STEPS = 8
DRIFT_RATE = 1e-2  # in 2-d; wider tables learn more slowly
VOLATILITY_RATE = 3e-3
TIMES = 8  # of the base process, for each row in a step
BATCH = 64
SHARED_ROWS = 256  # in a draw of the base that several steps share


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
        horizon: How long the base runs.
    """

    def __init__(
        self, dim: int, rng: torch.Generator, ode_steps: int = ODE_STEPS, horizon: float = HORIZON
    ) -> None:
        super().__init__()
        self.ode_steps = ode_steps
        self.drift = DriftNetwork(dim, rng)
        self.volatility = Volatility(mlp([1, 16, dim], rng), horizon, knots=2)

    def optimiser(self, volatility: bool) -> torch.optim.Optimizer:
        """AdamW for the drift network, and for the diffusion network if `volatility`."""
        groups = self._groups(volatility)
        return torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=0.03, fused=True)

    def _groups(self, volatility: bool) -> list[dict[str, Any]]:
        dim = self.drift.first.in_features
        groups = [{"params": self.drift.parameters(), "lr": DRIFT_RATE / max(dim / 2, 1) ** 0.5}]
        if volatility:
            groups.append({"params": self.volatility.parameters(), "lr": VOLATILITY_RATE})
        return groups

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


class ElboSteps:
    """The losses of a round of training steps, which share one draw of the base process.

    The first step takes the whole bound, with Hutchinson's divergence, and moves both networks.
    The others reuse the base's points and the mixture's score there, which is most of the cost.

    Args:
        paths: For each row in the first step.
    """

    def __init__(self, paths: int) -> None:
        self.paths = paths
        self.batches: list[BasePoints] = []

    def first(self, diffusion: MixtureDiffusion, rows: Tensor, rng: torch.Generator) -> Tensor:
        """Return −ELBO on a batch of `rows` (n, d), and draw the points of the later steps."""
        with torch.no_grad():
            picks = positions(len(rows), SHARED_ROWS, rng)
            self.batches = diffusion.base_points(rows[picks], TIMES, rng).split(BATCH)
        return -diffusion.elbo(rows[positions(len(rows), BATCH, rng)], self.paths, rng).mean()

    def later(self, diffusion: MixtureDiffusion, turn: int) -> Tensor:
        """Return the perceptron's part of −ELBO, for the step `turn` of the round."""
        return -diffusion.gain(self.batches[turn % len(self.batches)]).mean()
