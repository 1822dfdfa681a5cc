"""A density by forward paths that end with a bridge to the point (Durham and Gallant, 2002).

The bridge's weight is the density, so the noise does not grow as the step shrinks. It needs a
constant volatility that is not singular, and no walls.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field
from itertools import islice

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.timeline import RESOLUTION
from metagen.pde.montecarlo.forward import tamed
from metagen.pde.montecarlo.importance import GaussianMixture, fit_mixture
from metagen.pde.montecarlo.integration import integrate
from metagen.pde.montecarlo.sampler import Sampler
from metagen.pde.montecarlo.simulation import Outcome
from metagen.stochastic.seeding import normal

BRIDGES = (0.125, 0.5, 2.0)  # The lengths to try, in units of the drift's time scale.
LAST_PART = 0.25  # Of the bridge. It gets a cell of its own, as the weight varies most there.
NO_MASS = 1e-12  # Of the largest mass: a start with less is moved to where the drift is finite.
SLOPE_PROBES = 256
SLOPE_QUANTILE = 0.25  # A bridge that reverts too fast costs more than one that is too slow.
STEPS_PER_REVERSION = 16
MIN_STEPS = 64  # So that the coarsest grid still has several on the bridge.
MAX_FIRST_STEPS = 1024


@dataclass(frozen=True)
class BridgedSampler(Sampler):
    """Euler paths from draws of `start`, with a bridge of length `span` to each point.

    The bridge is exact for a linear drift that reverts at the rate `reversion`.
    """

    start: GaussianMixture = field(kw_only=True)
    span: float = field(kw_only=True)
    reversion: float = field(kw_only=True)

    def outcome(
        self, draws: Iterator[Tensor], count: int, steps: int, grids: int, rng: torch.Generator
    ) -> Outcome:
        dynamics = self.dynamics
        x = dynamics.x
        grid = dynamics.grid(steps)
        cut = 2 ** (grids - 1) * int((grid[:: 2 ** (grids - 1)] - self.span).abs().argmin())
        start, mass = self.start.weighted_sample(lambda y: dynamics.payoff(y.to(x)), count, rng)
        start = start.where(mass.abs()[:, None] > NO_MASS * mass.abs().max(), x[0].detach()).to(x)
        # The bridge takes the first draws, which are the best of Sobol's.
        early = [draw.repeat(len(x), 1) for draw in islice(draws, cut)]
        paths = [_Forward(dynamics, start) for _ in range(grids)]
        integrate([path.advance for path in paths], -grid[cut:].flip(0), draws)
        bridges = [_Bridge(dynamics, path.y, grid[cut], self.reversion) for path in paths]
        integrate([bridge.advance for bridge in bridges], grid[: cut + 1], early)
        value = torch.stack([bridge.log_weight for bridge in bridges]).exp() * mass.to(x).repeat(
            len(x)
        )
        lost = ~value.isfinite()
        never = torch.zeros_like(value, dtype=torch.bool)
        fine = paths[0].y
        coarse = paths[min(1, grids - 1)].y
        diverged = (fine - coarse).norm(dim=-1) > (fine - start).norm(dim=-1) / 2
        return Outcome(
            value.masked_fill(lost, 0), lost, never, value.detach(), diverged.repeat(len(x))
        )


class _Forward:
    """Paths of the drift itself. Their time is minus the elapsed time of the equation's paths."""

    def __init__(self, dynamics: Dynamics, y: Tensor) -> None:
        self.dynamics = dynamics
        self.y = y

    def advance(self, time: Tensor, h: Tensor, dw: Tensor) -> None:
        s = self.dynamics.just_before(-time)
        noise = self.dynamics.factor(s, self.y).times(dw)
        self.y = self.y + noise - tamed(h * self.dynamics.drift(s, self.y), noise, self.y)


class _Bridge:
    """Paths from each point back to the `ends`, weighted by the Euler density of their reverse."""

    def __init__(self, dynamics: Dynamics, ends: Tensor, span: Tensor, reversion: float) -> None:
        self.dynamics = dynamics
        self.span = span
        self.reversion = reversion
        self.ends = ends.repeat(len(dynamics.x), 1)
        self.y = dynamics.x.repeat_interleave(len(ends), 0)
        self.factor = dynamics.factor(span, self.y)
        self.whitening = self.factor.solve(torch.eye(ends.shape[-1]).to(ends))
        self.pull = dynamics.drift(0 * span, self.y)
        self.log_weight = self.whitening.slogdet()[1]

    def advance(self, s: Tensor, h: Tensor, dw: Tensor) -> None:
        rate = self.reversion
        left = self.span - s
        y = self.y
        dim = self.y.shape[-1]
        if left - h <= RESOLUTION * self.span:
            self.y = self.ends
            log_ratio = -dim / 2 * torch.log(2 * math.pi * h)
        else:
            mean = y.lerp(self.ends, (rate * h).sinh() / (rate * left).sinh())
            mean = mean - self.pull * (h * (rate * (left - h) / 2).tanh())
            shrink = 1 - h / left
            self.y = mean + shrink.sqrt() * self.factor.times(dw)
            log_ratio = dw.square() @ (0.5 / h).expand(dim) + dim / 2 * shrink.log()
        self.pull = self.dynamics.drift(self.dynamics.just_before(s + h), self.y)
        residual = (y - self.y + h * self.pull) @ self.whitening
        self.log_weight = self.log_weight + log_ratio - residual.square() @ (0.5 / h).expand(dim)


def has_bridges(dynamics: Dynamics) -> bool:
    """Whether bridges serve the equation."""
    factor = dynamics.constant_factor
    if factor is None or dynamics.change is not None or dynamics.equation.domain is not None:
        return False
    try:
        factor.solve(dynamics.x.detach())
    except InputError:
        return False
    return True


@torch.no_grad()
def bridged_samplers(backward: Sampler, extrapolated: bool, rng: torch.Generator) -> list[Sampler]:
    """A sampler for each length of bridge. None of them if the mass is not found."""
    dynamics = backward.dynamics
    x = dynamics.x
    duration = dynamics.duration.item()
    s = dynamics.duration / 2
    start = fit_mixture(lambda y: dynamics.payoff(y.to(x)), x, rng)
    if start is None:
        return []
    y = x[torch.arange(SLOPE_PROBES) % len(x)]
    offsets = dynamics.factor(s, y).times(normal(y.shape, y, rng)) * min(duration, 1) ** 0.5
    slopes = (dynamics.drift(s, y + offsets / 2) - dynamics.drift(s, y - offsets / 2)).norm(dim=-1)
    reversion = max(
        (slopes / offsets.norm(dim=-1)).nan_to_num(0, 0).quantile(SLOPE_QUANTILE).item(),
        1 / duration,
    )
    settings: dict = dict(vars(backward), order=1 + extrapolated, extrapolated=extrapolated)
    settings["least_steps"] = int(
        min(max(MIN_STEPS, STEPS_PER_REVERSION * reversion * duration), MAX_FIRST_STEPS)
    )
    samplers: list[Sampler] = []
    for span in sorted({min(length / reversion, duration) for length in BRIDGES}):
        cut = copy(dynamics)
        cut.timeline = dynamics.timeline.cut(
            [duration - span * share for share in (LAST_PART, 1)], 0, duration
        )
        settings |= {"dynamics": cut, "start": start, "span": span, "reversion": reversion}
        samplers.append(BridgedSampler(**settings))
    return samplers
