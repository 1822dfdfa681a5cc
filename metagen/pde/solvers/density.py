"""Choose the paths for a Fokker-Planck equation: backward from each point, or forward to it.

Feynman-Kac paths run against the drift. Where it confines they fly apart, and ever fewer of them
find the initial density. They also need derivatives of the coefficients. So paths can instead
start from that density and follow the drift, to end with a bridge or with a Gaussian last step.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from metagen.errors import warn
from metagen.pde.equations.conservation import conserves_mass
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.roughness import ROUGH, smoothness
from metagen.pde.montecarlo.sampler import Sampler
from metagen.pde.montecarlo.simulation import Outcome
from metagen.pde.solvers.bridged import bridged_samplers, has_bridges
from metagen.pde.solvers.last_step import last_step_sampler
from metagen.stochastic.seeding import generator

MAX_DIM = 32  # Above it, forward paths are too noisy to be worth a pilot.
LOW_DIM = 2  # Up to here a last step is quiet enough, and one set of paths serves all the points.
PILOT_PATHS = 2048
BACKWARD_STEPS = 8  # The fewest steps of a pilot.
FORWARD_STEPS = 32
MAX_PILOT_STEPS = 1024
GOOD_ENOUGH = 0.03  # The relative error of a pilot, at which backward paths are kept.
# The pilot of a heavy tail flatters it, so backward paths must be this good, and win by this much.
USELESS = 0.3
HANDICAP = 1.5
TAIL = 0.06  # The relative error of a forward pilot, past which backward paths may be better.
REFLECTED_STEPS = 32  # On fewer, long excursions past a wall give a coarse grid wild weights.
START, PILOT = 6, 7  # Random streams.


@dataclass(frozen=True)
class BackwardSampler(Sampler):
    """Feynman-Kac paths. One that explodes ends where the density is zero, and pays that."""

    def outcome(
        self, draws: Iterator[Tensor], count: int, steps: int, grids: int, rng: torch.Generator
    ) -> Outcome:
        outcome = super().outcome(draws, count, steps, grids, rng)
        return replace(outcome, lost=torch.zeros_like(outcome.lost))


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
    transport = dynamics.transport
    if transport is None:
        return [(everything, backward)]
    if _reflects(dynamics):
        backward = replace(backward, least_steps=REFLECTED_STEPS)
    spreads_freely = transport.expansion is not None and dynamics.equation.domain is None
    forward_serves = conserves_mass(dynamics.equation) and dynamics.equation.dim <= MAX_DIM
    if spreads_freely or backward.weighted or not forward_serves:
        check_differentiable(dynamics)
        return [(everything, backward)]
    candidates, errors = _candidates(backward, extrapolated)
    choices = torch.stack(errors).argmin(0)
    if backward.stencil is not None:
        return [(everything, candidates[choices[0]])]
    groups = [(everything[choices == k], candidates[k]) for k in choices.unique().tolist()]
    return [(rows, replace(each, dynamics=each.dynamics.at(rows))) for rows, each in groups]


def check_differentiable(dynamics: Dynamics) -> None:
    """Warn if backward paths are to solve for a density whose coefficients they cannot follow."""
    if not _differentiable(dynamics):
        warn(
            "the density's drift or volatility jumps or has a kink, whose derivative these paths "
            "miss, so the result may be wrong beyond its error bar: smooth it, or use the default "
            "method, with no source and in few dimensions"
        )


def _reflects(dynamics: Dynamics) -> bool:
    return dynamics.walls is not None and dynamics.walls.mirrors is not None


def _differentiable(dynamics: Dynamics) -> bool:
    """Whether the rate is all of the divergence: a jump in μ or ∇·a, or in σ, hides a spike."""
    transport = dynamics.transport
    if transport is None or transport.expansion is not None:
        return True

    def coefficients(s: Tensor, y: Tensor) -> Tensor:
        t = dynamics.clock(s)
        x = dynamics.position(y)
        advection = transport.advection(t, x)
        return torch.cat([advection, dynamics.factor(s, y).entries(y)], -1)

    return smoothness(dynamics, coefficients) >= ROUGH


def _candidates(backward: Sampler, extrapolated: bool) -> tuple[list[Sampler], list[Tensor]]:
    """The samplers worth choosing from, and the relative error of each at each point."""
    dynamics = backward.dynamics
    bridged = has_bridges(dynamics)
    differentiable = _differentiable(dynamics)
    forward_first = not differentiable or (not bridged and dynamics.equation.dim <= LOW_DIM)
    if not forward_first and (errors := _pilot(backward, BACKWARD_STEPS)).max() <= GOOD_ENOUGH:
        return [backward], [errors]
    rng = generator(backward.seed, START)
    if bridged:
        forward = bridged_samplers(backward, extrapolated, rng)
    else:
        forward = [each] if (each := last_step_sampler(backward, extrapolated, rng)) else []
    if not forward:
        check_differentiable(dynamics)
        return [backward], [torch.zeros_like(dynamics.x[:, 0])]
    forward_errors = [_pilot(each, FORWARD_STEPS) for each in forward]
    if not differentiable:
        return forward, forward_errors
    backward = BackwardSampler(**vars(backward))
    errors = _pilot(backward, BACKWARD_STEPS)
    errors = HANDICAP * errors.where(errors < USELESS, math.inf)
    if forward_first:  # Only the points in the tails are worth paths of their own.
        # Weights from a reflecting wall have tails too heavy for a pilot to judge.
        tail = USELESS if _reflects(dynamics) else TAIL
        errors = errors.where(forward_errors[0] > tail, math.inf)
        return [*forward, backward], [*forward_errors, errors]
    return [backward, *forward], [errors, *forward_errors]


@torch.no_grad()
def _pilot(sampler: Sampler, least: int) -> Tensor:
    """The relative error at each point. It is infinite where paths are lost or all pay nothing."""
    dynamics = sampler.dynamics
    duration = dynamics.duration.item()
    rate = getattr(sampler, "reversion", dynamics.stiffness)
    time_scales = 2 * duration * max(rate, 1 / dynamics.crossing_time)
    steps = max(least, 4 * dynamics.cells, min(4 * math.ceil(time_scales), MAX_PILOT_STEPS))
    run = replace(sampler, stencil=None, extrapolated=False).run(PILOT_PATHS, steps, stream=PILOT)
    errors = (run.stderr / run.value.abs()).nan_to_num(math.inf, math.inf)
    return errors.where(run.lost == 0, math.inf)
