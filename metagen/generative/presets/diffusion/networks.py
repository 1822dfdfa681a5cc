"""Drift and diffusion networks that carry the meta prior all the way to a task.

They live in the real-NVP's coordinates, where the meta prior is N(0, I): the steady law of the
Ornstein-Uhlenbeck base. The drift is a linear layer plus the perceptron of `TaskNetworks`.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from metagen.generative.diffusion import Distribution, MixtureDiffusion
from metagen.generative.mixture import Mixture
from metagen.generative.mixture_fitting import expectation_maximisation
from metagen.generative.presets.task_networks import TaskNetworks
from metagen.stochastic.processes import ornstein_uhlenbeck
from metagen.stochastic.seeding import generator, normal

HORIZON = 8.0  # The base keeps e⁻⁴ of a row, so the drift can reach tasks far from the prior.
POWER = 4.0  # crowds the times near the data, where a narrow task has its detail
ODE_STEPS = 12
LINEAR_RATE = 3e-2
# The first layer's sines start at this frequency over d. Rows can show fine detail in a few
# columns, and in many such features would only learn the rows by heart.
FREQUENCY = 5.0
MIN_FREQUENCY = 0.5
RIDGE = 1e-6  # of the prior's variance: columns that repeat each other keep a density
# How far a task's spread is expected to lie from its family's, as a logarithm.
SIZE_SPREAD = 0.5
COLUMN_SPREAD = 0.2
# The mixture that stands in for the diffusion when a question needs proposals.
DRAWS = 4096
MAX_COMPONENTS = 32
DRAWS_AN_ENTRY = 10  # of the components' covariances
LINEAR_SHARE = 0.05  # of the linear layer's own Gaussian, which guards the tails


@dataclass(frozen=True, kw_only=True)
class PriorDiffusion(MixtureDiffusion):
    """The drift of a `MixtureDiffusion`, run from p₀ = `prior` and not from q_T.

    Only the end of a path changes, so q's part of every integral stays in closed form.
    """

    prior: Distribution

    def traced_elbo(self, x: Tensor, paths: int, rng: torch.Generator) -> Tensor:
        """The ELBO of each row of `x` (rows, d), with the divergence in closed form."""
        gain = self.gain(self.base_points(x, paths, rng))
        horizon = x.new_tensor(self.base.schedule.horizon)
        end = self.base.marginal(horizon, x, normal((paths, *x.shape), x, rng))
        return (self._ends(x, end) + gain).mean(0)

    def _ends(self, x: Tensor, end: Tensor) -> Tensor:
        last = self.marginal(x.new_tensor(self.base.schedule.horizon))
        return self.start.log_prob(x) + self.prior.log_prob(end) - last.log_prob(end)

    def _draw(self, n: int, rng: torch.Generator) -> Tensor:
        return self.prior.sample(n, rng)


class LinearDrift(nn.Module):
    """The drift network's linear layer, written as the Gaussian at which it alone would end.

    That Gaussian has the mean `centre` + `root` @ `shift`, and the Cholesky factor
    `root` @ diag(exp(`log_size` + `log_scales`)) @ (I + `shear`). It starts as N(0, I).
    """

    centre: Tensor
    root: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        zeros = torch.zeros(dim, dtype=torch.float32)
        self.register_buffer("centre", zeros)
        self.register_buffer("root", zeros.new_zeros(dim, dim).fill_diagonal_(1))
        self.shift = nn.Parameter(zeros.clone())
        self.log_size = nn.Parameter(zeros.new_zeros(1))
        self.log_scales = nn.Parameter(zeros.clone())
        self.shear = nn.Parameter(zeros.new_zeros(dim, dim))

    def forward(self) -> Mixture:
        """Return the Gaussian. It is in float64, as its columns may be nearly dependent."""
        factor = self.factor().double()
        covariance = factor @ factor.T + RIDGE * torch.eye(len(factor)).to(factor)
        mean = (self.centre + self.root @ self.shift).double()
        return Mixture(mean.new_zeros(1), mean[None], covariance[None])

    def factor(self) -> Tensor:
        """Return the Gaussian's Cholesky factor, (d, d)."""
        scaled = self.root * (self.log_size + self.log_scales).exp()
        return scaled + scaled @ self.shear.tril(-1)

    @torch.no_grad()
    def restart(self, centre: Tensor, root: Tensor) -> None:
        """Start afresh from the Gaussian with this mean (d) and Cholesky factor (d, d)."""
        self.centre.copy_(centre)
        self.root.copy_(root)
        for weight in self.parameters():
            weight.zero_()

    def penalty(self) -> Tensor:
        """Minus the log prior of the weights, which keeps few rows from fixing d² of them."""
        pseudo_count = 2 * (len(self.root) + 4)  # The start's correlations count as so many rows.
        size = (self.log_size / SIZE_SPREAD).square().sum()
        columns = (self.log_scales / COLUMN_SPREAD).square().sum()
        return (size + columns + pseudo_count * self.shear.square().sum()) / 2


class PriorNetworks(TaskNetworks):
    """A task's drift and diffusion networks. Untrained, they leave the meta prior as it is.

    Args:
        dim: The number of coordinates.
        rng: Draws the first weights.
    """

    def __init__(self, dim: int, rng: torch.Generator) -> None:
        super().__init__(dim, rng, ODE_STEPS, HORIZON)
        self.linear = LinearDrift(dim)
        bound = min(max(FREQUENCY / dim, MIN_FREQUENCY), FREQUENCY / 2) / dim**0.5
        self.drift.first.weight.data.uniform_(-bound, bound, generator=rng)

    def _groups(self, volatility: bool) -> list[dict[str, Any]]:
        linear = self.linear
        scales = {"params": [linear.log_size, linear.log_scales], "lr": LINEAR_RATE}
        others = {
            "params": [linear.shift, linear.shear],
            "lr": LINEAR_RATE / len(linear.root) ** 0.5,
        }
        return [scales, others, *super()._groups(volatility)]

    def forward(self, prior: Mixture) -> PriorDiffusion:
        """Return the diffusion from `prior` to the task."""
        gaussian = self.linear()
        base = ornstein_uhlenbeck(self.volatility())
        mean = gaussian.means[0]
        variances = gaussian.covariances[0].diagonal()

        def perceptron(s: Tensor, y: Tensor, trace: bool) -> tuple[Tensor, Tensor]:
            """It sees standardised points and times, so a task's place and size do not matter."""
            decay, noise = base.since_start(s)
            signal = decay.square() * variances.to(y)
            spread = (signal + noise).sqrt()
            z = (y - decay * mean.to(y)) / spread
            time = (noise / signal).log1p().mean(-1).detach().clamp_min(0)
            value, divergence = self.drift(time, z, base.schedule.rate(s) / spread**2, trace)
            return value * spread, divergence

        return PriorDiffusion(
            start=gaussian,
            prior=prior,
            drift=lambda s, y: perceptron(s, y, False)[0],
            traced=lambda s, y: perceptron(s, y, True),
            base=base,
            power=POWER,
            ode_steps=self.ode_steps,
        )

    def stand_in(self, start: Distribution) -> Mixture:
        """A mixture fitted to draws of the diffusion, or the linear layer's Gaussian if wide."""
        gaussian = self.linear()
        mean = gaussian.means[0]
        size = min(DRAWS // (DRAWS_AN_ENTRY * len(mean) ** 2), MAX_COMPONENTS)
        if size < 2:
            return gaussian
        rng = generator(0)
        root = torch.linalg.cholesky(gaussian.covariances[0])
        offsets = self(start).sample(DRAWS, rng) - mean
        white = torch.linalg.solve_triangular(root, offsets.T, upper=False).T.float()
        fit = expectation_maximisation(white, white.new_ones(1, DRAWS), size, rng).at(0)
        fit = Mixture(fit.logits, mean + fit.means @ root.T, root @ fit.covariances @ root.T)
        return Mixture.union([fit, gaussian], [1 - LINEAR_SHARE, LINEAR_SHARE])
