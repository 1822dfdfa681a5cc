"""The Gaussian base of format 1's operator, which follows the drift and its slope."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vecdot

from metagen.pde.ngo.paper.paths import BasePaths, LinearView, even_times
from metagen.stochastic.seeding import uniform

PROBE = 0.02  # The length of a finite difference, as a share of a step's noise.
MAX_PROBES = 16  # Coordinates that share a probe blur each other's slopes, which costs variance.
# Bounds on the base's slope times the duration, past which its paths collapse or fly apart.
MIN_SLOPE = -8
MAX_SLOPE = 2


@dataclass(frozen=True)
class Guide:
    """The base for each point: a line at `velocity`, and around it dW = `slope`·W ds + dB."""

    velocity: Tensor
    slope: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, view: LinearView) -> "Guide":
        """The drift and its slope halfway along each point's path, if there were no noise."""
        y = view.dynamics.start
        duration = view.dynamics.duration
        dim = y.shape[-1]
        halfway = y + view.factor.times(view.coefficients(0 * duration, y)[0]) * duration / 2
        count = min(dim, MAX_PROBES)
        length = duration.sqrt() / 2
        probes = torch.eye(count).to(y)[:, None, torch.arange(dim) % count]
        probed = halfway + view.factor.times(length * torch.cat([0 * probes[:1], probes, -probes]))
        drifts = view.coefficients(duration / 2, probed.flatten(0, 1))[0].view_as(probed)
        up, down = drifts[1:].chunk(2)
        slope = (((up - down) * probes).sum(0) / (2 * length)).nan_to_num(0, 0, 0)
        return cls(drifts[0], slope.clamp(MIN_SLOPE / duration, MAX_SLOPE / duration))

    def transition(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """The growth of W over a step and the spread of its noise, each (points, 1, dim)."""
        exponent = (self.slope * h)[:, None]
        stretch = torch.where(exponent == 0, 1, (2 * exponent).expm1() / (2 * exponent))
        return exponent.exp(), (h * stretch).sqrt()


@dataclass(frozen=True)
class GuidedPaths(BasePaths):
    """Y = start + σ(velocity·s + W). The random `signs`, (rows, dim), probe the drift's slope."""

    guide: Guide
    signs: Tensor

    @cached_property
    def velocity(self) -> Tensor:
        return self.for_rows(self.guide.velocity)

    @cached_property
    def y(self) -> Tensor:
        moved = torch.addcmul(self.w, self.times[:, None, None], self.velocity)
        return self.for_rows(self.view.dynamics.start) + self.view.factor.times(moved)

    @property
    def drift(self) -> Tensor:
        return self.coefficients[0] - self.velocity

    def log_ratio(self) -> Tensor:
        growth, spread = self.guide.transition(self.h.detach())
        w = self.w.unflatten(1, (len(growth), -1))
        root = self.h.sqrt()
        own = torch.addcmul(w[1:], growth, w[:-1], value=-1) / spread
        brownian = w.diff(dim=0) / root
        squares = vecdot(own - brownian, own + brownian)
        return (squares / 2 + (spread / root).log().sum(-1)).flatten(1).sum(0)

    def slopes(self) -> Tensor:
        """∂a_j/∂W_j by one probe with random signs; cross terms add noise of mean zero."""
        probe = PROBE * self.h.detach().sqrt() * self.signs
        probed = self.along(self.view.coefficients, self.y + self.view.factor.times(probe))[0]
        return (probed - self.coefficients[0]) / probe


def guided_paths(
    view: LinearView, guide: Guide, draws: Iterable[Tensor], rng: torch.Generator
) -> GuidedPaths:
    """Paths from every point on the same standard normal `draws`, one (count, dim) a step."""
    noise = list(draws)
    points = len(guide.velocity)
    times = even_times(view.dynamics.duration, len(noise))
    h = times[1].detach()
    growth, spread = guide.transition(h)
    w = [h.new_zeros(points, *noise[0].shape)]
    for draw in noise:
        w.append(torch.addcmul(spread * draw, growth, w[-1]))
    signs = h.new_ones(()).copysign(uniform(noise[0].shape, h, rng) - 0.5)
    return GuidedPaths(view, times, torch.stack(w).flatten(1, 2), guide, signs.repeat(points, 1))
