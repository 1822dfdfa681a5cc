"""A task's own drift and diffusion networks, which correct the meta drift."""

import torch
from torch import Tensor, nn

from metagen.generative.diffusion import MixtureDiffusion
from metagen.generative.mixture import Mixture
from metagen.generative.presets.default.kde import MIN_VARIANCE
from metagen.generative.volatility import Volatility
from metagen.nn.layers import mlp, seeded_layer
from metagen.stochastic.processes import ornstein_uhlenbeck

HORIZON = 3.0
POWER = 3.0
WIDTH = 64
MAX_COMPONENTS = 32


class LearnedComponents(nn.Module):
    """The drift's attention layer: a softmax of linear pulls, towards centres that it learns.

    That is the score of a Gaussian mixture, so the layer joins the meta drift's own components.
    It starts on the first of `rows`, with as many centres as leave five rows for each weight.
    """

    def __init__(self, rows: Tensor) -> None:
        super().__init__()
        n, dim = rows.shape
        means = rows[: min(n // (5 * (dim + 1) * (dim + 2) // 2), MAX_COMPONENTS)].float()
        self.means = nn.Parameter(means.clone())
        self.shears = nn.Parameter(means.new_zeros(len(means), dim, dim))
        self.logits = nn.Parameter(means.new_zeros(len(means)))
        self.share = nn.Parameter(means.new_zeros(()))

    def forward(self, mixture: Mixture) -> Mixture:
        dim = self.means.shape[1]
        widths = 0.5 * self.shears.diagonal(0, -2, -1).exp()
        roots = widths[..., None] * self.shears.tril(-1) / dim**0.5 + widths.diag_embed()
        covariances = roots @ roots.mT + (MIN_VARIANCE + 0 * widths).diag_embed()
        return Mixture(
            torch.cat([mixture.logits.log_softmax(0), self.logits.log_softmax(0) + self.share]),
            torch.cat([mixture.means, self.means]),
            torch.cat([mixture.covariances, covariances]),
        )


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
        """Return rates · ρ and, if `trace` and `s` is one time, its divergence."""
        w = (s / HORIZON) ** (1 / POWER)
        gate, shift, second_gate = self.clock(torch.stack([4 * w - 2, 4 * w**2], -1)).chunk(3, -1)
        noise = (0.05 + s[..., None]).rsqrt()
        sharp = 1.5 * noise.sqrt()
        gate, second_gate = 1 + gate, (1 + second_gate) * noise * (-s[..., None] / 2).exp()
        angle = sharp * (y @ self.first.weight.T) + 4 * self.first.bias
        hidden = self.second(gate * angle.sin()) + shift
        squashed = hidden.sigmoid()
        value = rates * self.last(second_gate * hidden * squashed)
        if not trace:
            return value, y[..., 0] * 0
        loop = self.second.weight * ((self.first.weight * rates) @ self.last.weight).T
        slope = second_gate * squashed * (1 + hidden * (1 - squashed))
        return value, (slope @ loop * (gate * sharp * angle.cos())).sum(-1)


class TaskNetworks(nn.Module):
    """Given a mixture, returns the diffusion that the two networks make of it."""

    def __init__(self, dim: int, rng: torch.Generator) -> None:
        super().__init__()
        self.drift = DriftNetwork(dim, rng)
        self.volatility = Volatility(mlp([1, 16, dim], rng), HORIZON, knots=2)

    def forward(self, mixture: Mixture) -> MixtureDiffusion:
        schedule = self.volatility()
        return MixtureDiffusion(
            start=mixture,
            drift=lambda s, y: self.drift(s, y, schedule.rate(s), False)[0],
            traced=lambda s, y: self.drift(s, y, schedule.rate(s), True),
            base=ornstein_uhlenbeck(schedule),
            power=POWER,
            ode_steps=24,
        )
