"""A diffusion model with its base process: the bound, the exact density and two samplers.

Time `s` runs from the data, at 0, to the start density, at the horizon.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from metagen.generative.mixture import Mixture
from metagen.stochastic import girsanov
from metagen.stochastic.divergence import Divergence, exact, hutchinson
from metagen.stochastic.modes import ordinary, outside_inference
from metagen.stochastic.processes import Field, GaussianProcess, HeunProcess, Process, Schedule
from metagen.stochastic.seeding import normal, uniform


class Distribution(Protocol):
    """What a diffusion can start from."""

    def log_prob(self, x: Tensor) -> Tensor: ...

    def sample(self, n: int, rng: torch.Generator) -> Tensor: ...


@dataclass(frozen=True)
class Diffusion:
    """dX = μ dt + σ dW from `start`, beside a base process dY = b ds + σ dW.

    The bound is that of Xu, Hasan, Ding and Tarokh, Base Models for Parabolic Partial
    Differential Equations, UAI 2024, with the signs of docs/method.md.

    Args:
        start: The density p₀, with `log_prob(x)` and `sample(n, rng)`.
        drift: μ(s, y), from times (...) and points (..., d) to (..., d).
        base: Gives b, σ and the horizon.
        power: Times are horizon · wᵖᵒʷᵉʳ for even w, so above 1 they crowd near the data.
        path_steps: The steps of a simulated base path.
        ode_steps: The Runge-Kutta steps of the probability-flow ODE.
        sde_steps: The Heun steps of the SDE sampler.

    Example:
        >>> from metagen.stochastic.processes import brownian
        >>> start = Mixture(torch.zeros(1), torch.zeros(1, 1), torch.ones(1, 1, 1))
        >>> base = brownian(Schedule.constant(torch.tensor(0.7)))
        >>> model = Diffusion(start, lambda s, y: -0.8 * y, base)
        >>> round(model.log_prob(torch.tensor([[0.5]])).item(), 2)
        -0.8
    """

    start: Distribution
    drift: Field
    base: Process
    power: float = 1.0
    path_steps: int = 40
    ode_steps: int = 12
    sde_steps: int = 50

    @outside_inference()
    def log_weight(
        self,
        x: Tensor,
        rng: torch.Generator,
        divergence: Divergence = hutchinson,
        martingale: bool = True,
    ) -> Tensor:
        """log w = log p₀(Y_T) − ∫∇·μ ds − ∫a·dW − ½∫|a|² ds along one base path from each `x`.

        With a = σ⁻¹(μ + b), the density is E[w] and the ELBO is E[log w].

        Args:
            x: The data points, (..., d).
            rng: Draws the paths.
            divergence: `hutchinson` or `exact`.
            martingale: Whether to include the dW term, whose mean is zero.

        Returns:
            One draw for each point, (...).
        """
        x = ordinary(x)
        total = x.new_zeros(x.shape[:-1])
        for step in self.base.walk(x, self._times(self._grid(self.path_steps, x)), rng):
            a, rate = self._integrand(step.s, step.y, rng, divergence)
            total = total + step.h * rate + girsanov.log_weight(-a, martingale * step.dw, step.h)
        return total + self._ends(x, step.y_next)

    @outside_inference()
    def elbo(
        self, x: Tensor, paths: int, rng: torch.Generator, divergence: Divergence = hutchinson
    ) -> Tensor:
        """Draw the ELBO without bias, from one random time a path and with no dW term.

        Args:
            x: The rows, (rows, d).
            paths: The draws for each row. Their times are stratified.
            rng: Draws the times and the paths.
            divergence: `hutchinson` or `exact`.

        Returns:
            The draws, (paths, rows).
        """
        x = ordinary(x)
        w = _stratified(paths, x, rng)
        starts = x.expand(paths, *x.shape)
        if isinstance(self.base, GaussianProcess):
            s = self._times(w)
            length = self._pace(w)
            y = self.base.marginal(s, x, normal(starts.shape, x, rng))
            end = self.base.marginal(self._times(w * 0 + 1), x, normal(starts.shape, x, rng))
        else:
            times = self._times(self._grid(self.path_steps, x))
            path = torch.stack([starts, *(t.y_next for t in self.base.walk(starts, times, rng))])
            index = (w * self.path_steps).long().clamp_max(self.path_steps - 1)
            s = times[index]
            length = times.diff()[index] * self.path_steps
            y = path[index[:, 0], torch.arange(paths)]
            end = path[-1]
        a, rate = self._integrand(s, y, rng, divergence)
        return self._ends(x, end) + length * (rate - a.square().sum(-1) / 2)

    @outside_inference()
    def log_prob(self, x: Tensor) -> Tensor:
        """The log density (rows) of `x` (rows, d) under the ODE dy/ds = (b − μ)/2."""

        def field(s: Tensor, state: Tensor) -> Tensor:
            velocity, change = self._flow(s, state[..., :-1])
            return torch.cat([velocity, change[..., None]], -1)

        end = self._integrate(field, torch.nn.functional.pad(x, (0, 1)), backwards=False)
        return self._ends(x, end[..., :-1]) + end[..., -1]

    def sample(self, n: int, rng: torch.Generator, method: str = "ode") -> Tensor:
        """Carry draws of the start density to the data.

        Args:
            n: How many.
            rng: Draws the start and the noise.
            method: "ode" for the probability flow, or "sde".

        Returns:
            The points, (n, d).
        """
        x = self._draw(n, rng)
        if method == "ode":
            return self._integrate(self.velocity, x, backwards=True)
        horizon = self.base.schedule.horizon
        model = HeunProcess(
            lambda t, y: self.full_drift((horizon - t).clamp_min(0), y),
            Schedule(self.base.schedule.rates.flip(0), horizon),
        )
        for step in model.walk(
            x, horizon - self._times(self._grid(self.sde_steps, x)).flip(0), rng
        ):
            x = step.y_next
        return x

    def full_drift(self, s: Tensor, y: Tensor) -> Tensor:
        """Return μ at the times `s` and the points `y` (..., d)."""
        return self.drift(s, y)

    def velocity(self, s: Tensor, y: Tensor) -> Tensor:
        """Return dy/ds of the probability-flow ODE at the times `s` and the points `y`."""
        return (self.base.drift(s, y) - self.full_drift(s, y)) / 2

    def _integrand(
        self, s: Tensor, y: Tensor, rng: torch.Generator, divergence: Divergence
    ) -> tuple[Tensor, Tensor]:
        """Return a, and the ds term of log w other than −½|a|²."""
        drift, spread = divergence(lambda y: self.drift(s, y), y, rng)
        return (drift + self.base.drift(s, y)) / self.base.schedule.rate(s).sqrt(), -spread

    def _flow(self, s: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ODE's velocity, and the rate at which it adds to the log density."""
        return exact(lambda y: self.velocity(s, y), y)

    def _ends(self, x: Tensor, end: Tensor) -> Tensor:
        return self.start.log_prob(end)

    def _draw(self, n: int, rng: torch.Generator) -> Tensor:
        return self.start.sample(n, rng)

    def _integrate(self, field: Field, state: Tensor, backwards: bool) -> Tensor:
        """Fixed steps, so that a row's result does not depend on the rest of its batch."""
        from torchdiffeq import odeint  # It imports scipy.integrate, and most models have no ODE.

        grid = self._grid(self.ode_steps, state)
        return odeint(
            lambda w, y: self._pace(w) * field(self._times(w), y),
            state,
            grid.flip(0) if backwards else grid,
            method="rk4",
        )[-1]

    def _times(self, w: Tensor) -> Tensor:
        return self.base.schedule.horizon * w**self.power

    def _pace(self, w: Tensor) -> Tensor:
        return self.base.schedule.horizon * self.power * w ** (self.power - 1)

    @staticmethod
    def _grid(steps: int, like: Tensor) -> Tensor:
        return torch.linspace(0, 1, steps + 1, dtype=like.dtype, device=like.device)


@dataclass(frozen=True)
class BasePoints:
    """Points `y` (paths, rows, d) of the base at the times `s` (paths, 1), and ∇log qₛ there.

    `pace` is the inverse of the times' density.
    """

    s: Tensor
    pace: Tensor
    y: Tensor
    score: Tensor

    def split(self, rows: int) -> list["BasePoints"]:
        """Return batches of that many rows."""
        parts = zip(self.y.split(rows, 1), self.score.split(rows, 1), strict=True)
        return [BasePoints(self.s, self.pace, y, score) for y, score in parts]


@dataclass(frozen=True, kw_only=True)
class MixtureDiffusion(Diffusion):
    """The diffusion that ends exactly at a mixture q, plus a correction δ, given as `drift`.

    With qₛ the mixture after time s of the base, μ = −b + σ²∇log qₛ + δ and p₀ = q_T. The
    mixture's own part of each integral is log q(x), so only terms in δ are left to estimate.
    `traced` returns δ with its divergence.
    """

    start: Mixture
    base: GaussianProcess
    traced: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

    def full_drift(self, s: Tensor, y: Tensor) -> Tensor:
        """Return μ = −b + σ²∇log qₛ + δ."""
        pull = self.base.schedule.rate(s) * self.marginal(s).score(y)
        return pull - self.base.drift(s, y) + self.drift(s, y)

    def marginal(self, s: Tensor) -> Mixture:
        """Return qₛ, the mixture after the time `s` of the base."""
        return self.start.diffused(*self.base.since_start(s))

    def base_points(self, x: Tensor, paths: int, rng: torch.Generator) -> BasePoints:
        """Run the base from the rows `x` (rows, d) to `paths` random times. δ plays no part."""
        w = _stratified(paths, x, rng)
        s = self._times(w)
        y = self.base.marginal(s, x, normal((paths, *x.shape), x, rng))
        return BasePoints(s, self._pace(w), y, self.marginal(s).score(y))

    def gain(self, points: BasePoints) -> Tensor:
        """Unbiased draws (paths, rows) of ELBO − log q = −∫E[∇·δ + δ·∇log qₛ + ½|δ/σ|²] ds."""
        delta, divergence = self.traced(points.s, points.y)
        pull = points.score + delta / (2 * self.base.schedule.rate(points.s))
        return -points.pace * (divergence + (delta * pull).sum(-1))

    def _integrand(
        self, s: Tensor, y: Tensor, rng: torch.Generator, divergence: Divergence
    ) -> tuple[Tensor, Tensor]:
        delta, spread = divergence(lambda y: self.drift(s, y), y, rng)
        against = (delta * self.marginal(s).score(y)).sum(-1)
        return delta / self.base.schedule.rate(s).sqrt(), -spread - against

    def _flow(self, s: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        delta, spread = self.traced(s, y)
        score = self.marginal(s).score(y)
        velocity = self.base.drift(s, y) - (self.base.schedule.rate(s) * score + delta) / 2
        return velocity, -(spread + (delta * score).sum(-1)) / 2

    def _ends(self, x: Tensor, end: Tensor) -> Tensor:
        return self.start.log_prob(x)

    def _draw(self, n: int, rng: torch.Generator) -> Tensor:
        return self.marginal(self.start.means.new_tensor(self.base.schedule.horizon)).sample(n, rng)


def _stratified(count: int, like: Tensor, rng: torch.Generator) -> Tensor:
    """One uniform draw from each of `count` equal parts of [0, 1), of shape (count, 1)."""
    strata = torch.arange(count, dtype=like.dtype, device=like.device)[:, None]
    return (strata + uniform((count, 1), like, rng)) / count
