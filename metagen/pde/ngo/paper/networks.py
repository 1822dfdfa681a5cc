"""The paper's two networks: one gives a base path its weight, and the other guesses z."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from metagen.nn.layers import mlp
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.volatility import derivative
from metagen.pde.ngo.paper.paths import BasePaths, LinearView

DEPTH = 7  # The paper's layers,
SEMILINEAR_DEPTH = 3  # and those of its weight network for a semi-linear equation.
SOFTPLUS_GAIN = 3  # At the usual scale, six Softplus layers pass almost no signal.
MARGIN = 0.25  # Of a feature's range in training, which is also served on either side.
MIN_MARGIN = 0.01  # These two give some room to a feature that was constant in training.
MIN_SPREAD = 0.02
TINY = 1e-30


class RangedNetwork(nn.Module):
    """A network on features (channels, ..., rows, dim), which knows the values it has seen."""

    low: Tensor
    high: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self, layers: nn.Sequential, channels: int) -> None:
        super().__init__()
        self.layers = layers
        for name in ("low", "high", "centre", "spread"):
            self.register_buffer(name, torch.ones(channels, dtype=torch.float32))

    def learn_range(self, features: Tensor) -> None:
        values = features.flatten(1).to(self.low)
        self.low, self.high = values.aminmax(dim=1)
        self.centre = values.mean(1)
        self.spread = values.std(1) + MIN_SPREAD

    def outside(self, features: Tensor) -> Tensor:
        """Where any channel is beyond its range, with shape (..., rows, dim)."""
        values = features.movedim(0, -1).to(self.low)
        margin = MARGIN * (self.high - self.low) + MIN_MARGIN
        return ((values < self.low - margin) | (values > self.high + margin)).any(-1)


class WeightNetwork(RangedNetwork):
    """`depth` convolutions of kernel size 1 over the drift, the increment and the step."""

    def __init__(self, dim: int, depth: int, rng: torch.Generator) -> None:
        super().__init__(_layers(2 * dim + 1, dim, depth, rng), channels=3)

    @staticmethod
    def features(paths: BasePaths) -> Tensor:
        dw = paths.w.diff(dim=0)
        return torch.stack([paths.drift[:-1], dw, paths.h.expand_as(dw)])

    def forward(self, features: Tensor) -> Tensor:
        """The logarithm of each path's weight."""
        drift, dw, h = features.to(self.low)
        # Inputs and outputs of order one let the network train in minutes.
        unit = self.high[2].sqrt()
        steps = self.layers(torch.cat([drift, dw / unit, h[..., :1] / unit**2], -1))
        return (steps.mean(-1).sum(0) * unit).to(features)


class GradientNetwork(RangedNetwork):
    """Guesses z from the state and a guess of u, which is an Euler step back from the payoff."""

    def __init__(self, dim: int, rng: torch.Generator) -> None:
        super().__init__(_layers(dim + 1, dim, DEPTH, rng), channels=2)

    @staticmethod
    def features(view: LinearView, s: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The network's input, (2, rows, dim), and the guess of u, (rows,)."""
        terms = at_payoff(view, s, y)
        u = terms.u + (view.dynamics.duration - s) * terms.f
        return torch.stack([u[:, None].expand_as(y), y]), u

    def forward(self, features: Tensor) -> Tensor:
        u, y = features.to(self.low)
        size = torch.maximum(-self.low[0], self.high[0]) + TINY
        return self.layers(torch.cat([u[..., :1] / size, y], -1)).to(features)


class GuessedSource(LinearView):
    """Algorithm 2: a semi-linear equation is linear once its source is read at a guess."""

    def __init__(self, dynamics: Dynamics, network: GradientNetwork) -> None:
        super().__init__(dynamics)
        self.network = network

    def coefficients(self, s: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with torch.no_grad():
            features, u = self.network.features(self, s, y.detach())
            z = self.network(features)
        return self.drift(s, y), self.dynamics.rate(s, y), self.dynamics.source(s, y, u, z)

    def unfamiliar(self, s: Tensor, y: Tensor) -> Tensor:
        return self.network.outside(self.network.features(self, s, y)[0])


class PayoffTerms(NamedTuple):
    """The equation's terms if u were the payoff. `f` is the source less r·u, and W = σ⁻¹Y."""

    u: Tensor
    z: Tensor
    f: Tensor
    df_du: Tensor
    df_dz: Tensor
    df_dw: Tensor


def at_payoff(view: LinearView, s: Tensor, y: Tensor) -> PayoffTerms:
    """Read the source at u = g and z = σᵀ∇g. No result carries a graph."""
    dynamics = view.dynamics
    with torch.enable_grad():
        y = y.detach().requires_grad_()
        payoff = dynamics.payoff(y)
        u = payoff.detach().requires_grad_()
        z = view.factor.transposed_times(derivative(payoff, y)).detach().requires_grad_()
        f = dynamics.source(s, y, u, z) - dynamics.rate(s, y) * u
        df_du, df_dz, df_dy = torch.autograd.grad(f.sum(), (u, z, y), materialize_grads=True)
    df_dw = view.factor.transposed_times(df_dy).detach()
    return PayoffTerms(u.detach(), z.detach(), f.detach(), df_du, df_dz, df_dw)


def _layers(inputs: int, dim: int, depth: int, rng: torch.Generator) -> nn.Sequential:
    """The layers of the paper's tables. A convolution of kernel size 1 is a linear map a step."""
    width = 5 * dim + 50
    layers = mlp([inputs, *[width] * (depth - 1), dim], rng, nn.Softplus)
    with torch.no_grad():
        for layer in layers[:-1:2].children():
            weight = layer.get_parameter("weight")
            weight.mul_(SOFTPLUS_GAIN).sub_(weight.mean(1, keepdim=True))
    return layers
