"""Fokker-Planck equations by forward paths, for drifts that confine.

Feynman-Kac paths run against the drift. Where it confines they fly apart, and ever fewer of them
find the initial density. So paths can instead start from that density and follow the drift, and a
bridge leads each to the point at the end (Durham and Gallant, 2002). Its weight is the density.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import islice

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.equations.conservation import conserves_mass
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.timeline import RESOLUTION
from metagen.pde.montecarlo.importance import GaussianMixture, fit_mixture
from metagen.pde.montecarlo.integration import integrate
from metagen.pde.montecarlo.sampler import Sampler
from metagen.pde.montecarlo.simulation import Outcome
from metagen.stochastic.seeding import generator, normal

MAX_DIM = 32
PILOT_PATHS = 2048
GOOD_ENOUGH = 0.03  # The relative error of a pilot, at which backward paths are kept.
BRIDGES = (0.125, 0.5, 2.0)  # The lengths to try, in units of the drift's time scale.
PROPOSAL, PILOT = 6, 7  # Random streams.


@dataclass(frozen=True)
class BackwardSampler(Sampler):
    """Feynman-Kac paths. One that explodes ends where the density is zero, and pays that."""

    def outcome(
        self, draws: Iterator[Tensor], count: int, steps: int, grids: int, rng: torch.Generator
    ) -> Outcome:
        outcome = super().outcome(draws, count, steps, grids, rng)
        return replace(outcome, lost=torch.zeros_like(outcome.lost))


@dataclass(frozen=True)
class ForwardSampler(Sampler):
    """Euler paths from draws of `proposal`, with a bridge of length `span` to each point.

    The bridge is exact for a linear drift that reverts at the rate `reversion`.
    """

    proposal: GaussianMixture = field(kw_only=True)
    span: float = field(kw_only=True)
    reversion: float = field(kw_only=True)

    def outcome(
        self, draws: Iterator[Tensor], count: int, steps: int, grids: int, rng: torch.Generator
    ) -> Outcome:
        dynamics = self.dynamics
        x, grid = dynamics.x, dynamics.grid(steps)
        cut = 2 ** (grids - 1) * int((grid[:: 2 ** (grids - 1)] - self.span).abs().argmin())
        start, mass = self.proposal.weighted_sample(lambda y: dynamics.payoff(y.to(x)), count, rng)
        start = start.where(mass.abs()[:, None] > 1e-12 * mass.abs().max(), x[0].detach()).to(x)
        # The bridge takes the first draws, which are the best of Sobol's.
        early = [draw.repeat(len(x), 1) for draw in islice(draws, cut)]
        paths = [_Forward(dynamics, start) for _ in range(grids)]
        integrate([path.advance for path in paths], -grid[cut:].flip(0), draws)
        bridges = [_Bridge(dynamics, path.y, grid[cut], self.reversion) for path in paths]
        integrate([bridge.advance for bridge in bridges], grid[: cut + 1], early)
        value = torch.stack([bridge.log_weight for bridge in bridges]).exp() * mass.to(x).repeat(
            len(x)
        )
        lost, never = ~value.isfinite(), torch.zeros_like(value, dtype=torch.bool)
        fine, coarse = paths[0].y, paths[min(1, grids - 1)].y
        diverged = (fine - coarse).norm(dim=-1) > (fine - start).norm(dim=-1) / 2
        return Outcome(
            value.masked_fill(lost, 0), lost, never, value.detach(), diverged.repeat(len(x))
        )


class _Forward:
    """Paths of the drift itself. Their time is minus the elapsed time of the equation's paths."""

    def __init__(self, dynamics: Dynamics, y: Tensor) -> None:
        self.dynamics, self.y = dynamics, y

    def advance(self, time: Tensor, h: Tensor, dw: Tensor) -> None:
        s, y = self.dynamics.just_before(-time), self.y
        pull, noise = h * self.dynamics.drift(s, y), self.dynamics.factor(s, y).times(dw)
        # Far out, a steep drift would throw a path ever farther. This limit vanishes as h does.
        usual = (pull[:64].abs() + noise[:64].abs()).detach().nanmedian(0).values
        limit = torch.add(8 * usual, y.abs(), alpha=0.5)
        self.y = y + noise - pull.minimum(limit).maximum(-limit)


class _Bridge:
    """Paths from each point back to the `ends`, weighted by the Euler density of their reverse."""

    def __init__(self, dynamics: Dynamics, ends: Tensor, span: Tensor, reversion: float) -> None:
        self.dynamics, self.span, self.reversion = dynamics, span, reversion
        self.ends, self.y = (
            ends.repeat(len(dynamics.x), 1),
            dynamics.x.repeat_interleave(len(ends), 0),
        )
        self.factor = dynamics.factor(span, self.y)
        self.whitening = self.factor.solve(torch.eye(ends.shape[-1]).to(ends))
        self.pull, self.log_weight = dynamics.drift(0 * span, self.y), self.whitening.slogdet()[1]

    def advance(self, s: Tensor, h: Tensor, dw: Tensor) -> None:
        rate, left, y, dim = self.reversion, self.span - s, self.y, self.y.shape[-1]
        if left - h <= RESOLUTION * self.span:
            self.y, log_ratio = self.ends, -dim / 2 * torch.log(2 * math.pi * h)
        else:
            mean = y.lerp(self.ends, (rate * h).sinh() / (rate * left).sinh())
            mean = mean - self.pull * (h * (rate * (left - h) / 2).tanh())
            shrink = 1 - h / left
            self.y = mean + shrink.sqrt() * self.factor.times(dw)
            log_ratio = dw.square() @ (0.5 / h).expand(dim) + dim / 2 * shrink.log()
        self.pull = self.dynamics.drift(self.dynamics.just_before(s + h), self.y)
        residual = (y - self.y + h * self.pull) @ self.whitening
        self.log_weight = self.log_weight + log_ratio - residual.square() @ (0.5 / h).expand(dim)


def routes(backward: Sampler, extrapolated: bool) -> list[tuple[Tensor, Sampler]]:
    """Choose each point's paths by the relative errors of small pilots.

    Args:
        backward: The sampler of Feynman-Kac paths, which serves any equation.
        extrapolated: Whether forward paths are to be of second order.

    Returns:
        Pairs of the positions of some points and a sampler for them.
    """
    dynamics = backward.dynamics
    everything = torch.arange(len(dynamics.x), device=dynamics.x.device)
    if (
        backward.weighted
        or not conserves_mass(dynamics.equation)
        or dynamics.equation.dim > MAX_DIM
    ):
        return [(everything, backward)]
    candidates, errors = [backward], [_pilot(backward, 8)]
    if errors[0].max() > GOOD_ENOUGH and (forward := _forward(backward, extrapolated)):
        candidates = [BackwardSampler(**vars(backward)), *forward]
        errors = [_pilot(candidates[0], 8), *(_pilot(each, 32) for each in forward)]
        # The pilot of a heavy tail flatters it, so backward paths must win clearly.
        errors[0] = errors[0].where(errors[0] < 10 * GOOD_ENOUGH, math.inf) * 1.5
    choices = torch.stack(errors).argmin(0)
    if backward.stencil is not None:
        return [(everything, candidates[choices[0]])]
    groups = [(everything[choices == k], candidates[k]) for k in choices.unique().tolist()]
    return [(rows, replace(each, dynamics=each.dynamics.at(rows))) for rows, each in groups]


@torch.no_grad()
def _pilot(sampler: Sampler, least: int) -> Tensor:
    """The relative error at each point. It is infinite where paths are lost or all pay nothing."""
    dynamics = sampler.dynamics
    rate = getattr(sampler, "reversion", dynamics.stiffness)
    steps = max(
        least, 4 * dynamics.cells, 4 * math.ceil(min(2 * rate * dynamics.duration.item(), 256))
    )
    run = replace(sampler, stencil=None, extrapolated=False).run(PILOT_PATHS, steps, stream=PILOT)
    return (run.stderr / run.value.abs()).nan_to_num(math.inf).where(run.lost == 0, math.inf)


@torch.no_grad()
def _forward(backward: Sampler, extrapolated: bool) -> list[Sampler]:
    """A sampler for each length of bridge; none if σ is singular or the mass is not finite."""
    dynamics, rng = backward.dynamics, generator(backward.seed, PROPOSAL)
    x, duration, s = dynamics.x, dynamics.duration.item(), dynamics.duration / 2
    try:
        dynamics.factor(s, x).solve(x)
    except InputError:
        return []
    proposal = fit_mixture(lambda y: dynamics.payoff(y.to(x)), x, rng)
    if proposal is None:
        return []
    y = x[torch.arange(256) % len(x)]
    offsets = dynamics.factor(s, y).times(normal(y.shape, y, rng)) * min(duration, 1) ** 0.5
    slopes = (dynamics.drift(s, y + offsets / 2) - dynamics.drift(s, y - offsets / 2)).norm(dim=-1)
    reversion = max(
        (slopes / offsets.norm(dim=-1)).nan_to_num(0, 0).quantile(0.25).item(), 1 / duration
    )
    settings: dict = dict(vars(backward), order=1 + extrapolated, extrapolated=extrapolated)
    settings["least_steps"] = int(min(max(64, 16 * reversion * duration), 1024))
    samplers: list[Sampler] = []
    for span in sorted({min(length / reversion, duration) for length in BRIDGES}):
        cut = copy(dynamics)
        cut.timeline = dynamics.timeline.cut(
            [duration - span * share for share in (0.25, 1)], 0, duration
        )
        settings |= {"dynamics": cut, "proposal": proposal, "span": span, "reversion": reversion}
        samplers.append(ForwardSampler(**settings))
    return samplers
