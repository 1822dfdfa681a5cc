"""The base paths that an operator reads, and an equation's coefficients along them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.integration import integrate
from metagen.stochastic.seeding import uniform

PROBE = 0.02  # The length of a finite difference, as a share of a step's noise.
MAX_PROBES = 16


class LinearView:
    """A linear equation whose paths have a constant volatility σ, with drifts in units of σ."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, y = dynamics, dynamics.start[:1]
        self.factor = dynamics.factor(0 * dynamics.duration, y)
        later = (dynamics.factor(s, y).entries(y) for s in dynamics.grid(4 * dynamics.cells + 3))
        steady = all(torch.allclose(each, self.factor.entries(y)) for each in later)
        if dynamics.timeline.nudge or not steady:
            raise InputError(
                "the paper's NGO, and one from a file of format 1, take even steps and need a "
                "constant volatility and coefficients with no jump in time: use method='ngo'"
            )

    def drift(self, s: Tensor, y: Tensor) -> Tensor:
        """The equation's own σ⁻¹μ."""
        return self.factor.solve(self.dynamics.drift(s, y))

    def coefficients(self, s: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The drift, the rate and the source that the operator is to integrate."""
        source = self.dynamics.source(s, y, torch.zeros_like(y[:, 0]), torch.zeros_like(y))
        return self.drift(s, y), self.dynamics.rate(s, y), source

    @torch.no_grad()
    def guide(self, duration: Tensor) -> "GaussianProposal":
        """The drift and its slope halfway along each point's path, if there were no noise."""
        y, dim = self.dynamics.start, self.dynamics.equation.dim
        halfway = y + self.factor.times(self.coefficients(0 * duration, y)[0]) * duration / 2
        # Coordinates that share a probe blur each other's slopes, which costs only variance.
        count, length = min(dim, MAX_PROBES), duration.sqrt() / 2
        probes = torch.eye(count).to(y)[:, None, torch.arange(dim) % count]
        probed = halfway + self.factor.times(length * torch.cat([0 * probes[:1], probes, -probes]))
        drifts = self.coefficients(duration / 2, probed.flatten(0, 1))[0].view_as(probed)
        up, down = drifts[1:].chunk(2)
        slope = ((up - down) * probes).sum(0) / (2 * length)
        return GaussianProposal(
            drifts[0], slope.nan_to_num(0, 0, 0).clamp(-8 / duration, 2 / duration)
        )


@dataclass(frozen=True)
class GaussianProposal:
    """The base for each point: a line at `velocity`, and around it dW = `slope`·W ds + dB.

    Its paths are Gaussian in closed form. With both parts zero, they are Brownian.
    """

    velocity: Tensor
    slope: Tensor

    @classmethod
    def of(cls, view: LinearView, duration: Tensor, guided: bool) -> "GaussianProposal":
        zeros = torch.zeros_like(view.dynamics.x)
        return view.guide(duration) if guided else cls(zeros, zeros)

    def transition(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """The growth of W over a step and the spread of its noise, each (points, 1, dim)."""
        exponent = (self.slope * h)[:, None]
        stretch = torch.where(exponent == 0, 1, (2 * exponent).expm1() / (2 * exponent))
        return exponent.exp(), (h * stretch).sqrt()


@dataclass(frozen=True)
class BasePaths:
    """Y = start + σ(velocity·s + W) at evenly spaced `times`, drawn without calling the drift.

    `w` holds W as (nodes, rows, dim), where the rows run through each point's paths in turn.
    """

    view: LinearView
    guide: GaussianProposal
    times: Tensor
    w: Tensor
    signs: Tensor

    @classmethod
    def draw(
        cls,
        view: LinearView,
        guide: GaussianProposal,
        duration: Tensor,
        draws: Iterable[Tensor],
        rng: torch.Generator,
    ) -> "BasePaths":
        """Paths from every point on the same standard normal `draws`, one a step."""
        noise, points = list(draws), len(guide.velocity)
        times = duration * torch.linspace(0, 1, len(noise) + 1).to(duration)
        growth, spread = guide.transition(times[1].detach())
        w = [duration.new_zeros(points, *noise[0].shape)]

        def step(s: Tensor, h: Tensor, dw: Tensor) -> None:
            w.append(torch.addcmul(spread / h.sqrt() * dw, growth, w[-1]))

        integrate([step], times.detach(), noise)
        signs = duration.new_ones(()).copysign(uniform(noise[0].shape, duration, rng) - 0.5)
        return cls(
            view, guide, times, torch.stack(w).flatten(1, 2), signs.detach().repeat(points, 1)
        )

    @property
    def h(self) -> Tensor:
        return self.times[1]

    @cached_property
    def velocity(self) -> Tensor:
        return self._rows(self.guide.velocity)

    @cached_property
    def y(self) -> Tensor:
        moved = torch.addcmul(self.w, self.times[:, None, None], self.velocity)
        return self._rows(self.view.dynamics.start) + self.view.factor.times(moved)

    def log_ratio(self) -> Tensor:
        """Each step's log density if W were Brownian, less that under the base: (steps, rows)."""
        growth, spread = self.guide.transition(self.h.detach())
        w, root = self.w.unflatten(1, (len(growth), -1)), self.h.sqrt()
        own, brownian = (
            torch.addcmul(w[1:], growth, w[:-1], value=-1) / spread,
            w.diff(dim=0) / root,
        )
        squares = torch.linalg.vecdot(own - brownian, own + brownian)
        return (squares / 2 + (spread / root).log().sum(-1)).flatten(1)

    @cached_property
    def coefficients(self) -> list[Tensor]:
        """The drift, the rate and the source at every node."""
        return self.along(self.view.coefficients, self.y)

    @property
    def gap(self) -> Tensor:
        """a: the drift less the line's, at every node."""
        return self.coefficients[0] - self.velocity

    def slopes(self) -> Tensor:
        """∂a_j/∂W_j by one probe with random signs; cross terms add noise of mean zero."""
        probe = PROBE * self.h.detach().sqrt() * self.signs
        probed = self.along(self.view.coefficients, self.y + self.view.factor.times(probe))[0]
        return (probed - self.coefficients[0]) / probe

    def payouts(self) -> Tensor:
        """The discounted payoff and source of each path, by the trapezoid rule."""
        _, rates, sources = self.coefficients
        rates = torch.cumulative_trapezoid(rates.reshape(len(rates), -1), dim=0) * self.h
        discounts = torch.cat([0 * rates[:1], -rates]).exp()
        payoffs = discounts[-1] * self.view.dynamics.payoff(self.y[-1])
        return payoffs + torch.trapezoid(discounts * sources, dim=0) * self.h

    def along(self, function: Callable[..., Iterable[Tensor]], *nodes: Tensor) -> list[Tensor]:
        """Each result of `function(s, ...)`, stacked over the nodes."""
        results = [function(*arguments) for arguments in zip(self.times, *nodes, strict=True)]
        return [torch.stack(column) for column in zip(*results, strict=True)]

    def _rows(self, points: Tensor) -> Tensor:
        return points.repeat_interleave(len(self.signs) // len(points), 0)
