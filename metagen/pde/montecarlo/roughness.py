"""How smooth a coefficient is where the paths go, and the weak order that this leaves a scheme."""

import math
from collections.abc import Callable
from itertools import islice

import torch
from torch import Tensor

from metagen.pde.equations import probes
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.integration import integrate
from metagen.pde.montecarlo.noise import Independent
from metagen.pde.montecarlo.simulation import time_grids
from metagen.stochastic.seeding import generator

SMOOTH = 2.0  # The largest exponent that second differences can show.
PILOT_NUMBERS = 1024  # Paths × dim of the pilot,
MIN_PILOT_PATHS = 8  # unless that leaves fewer paths than this.
PILOT_STEPS = 16
ELLIPTIC_GRIDS = 3  # By then most paths of an elliptic equation have left.
KEPT_SEGMENTS = 128  # Those that bend most are followed further.
MAX_LENGTH = 8  # Of the median step. An exploding path would make any function look abrupt.
SETTLING = 4  # Halvings before the rate of decay is measured,
MEASURING = 6  # and over which it is.
NOISE_FLOOR = 64  # Roundings of a coefficient's size, under which a second difference is noise.
ROUGH = 0.42  # Under ½, where the order begins to fall, by the error of a measured exponent.


@torch.no_grad()
def rough_order(dynamics: Dynamics, starts: Tensor | None = None) -> float:
    """The weak order that a rough volatility leaves any scheme. Infinite if it is not rough.

    Where σ changes as |x|^α, a step of length h errs over a distance of h^(1/(2 − 2α)). So a jump
    leaves the order ½, and a square root is just smooth enough for Euler's order 1.

    Args:
        dynamics: The equation.
        starts: Where paths start, (rows, dim), if not at its points.
    """
    if dynamics.constant_factor is not None:
        return math.inf
    exponent = smoothness(dynamics, lambda s, y: dynamics.factor(s, y).entries(y), starts)
    return 1 / (2 - 2 * max(exponent, 0)) if exponent < ROUGH else math.inf


@torch.no_grad()
def smoothness(
    dynamics: Dynamics, field: Callable[[Tensor, Tensor], Tensor], starts: Tensor | None = None
) -> float:
    """The least Hölder exponent of `field(s, y)`, (rows, k), on the steps of a few paths.

    It is 0 at a jump, α at a cusp like |y|^α, 1 at a kink, and `SMOOTH` if there is none of these.
    """
    states = _pilot(dynamics, probes.probed(dynamics.start) if starts is None else starts)
    first = states[:-1].flatten(0, 1)
    second = states[1:].flatten(0, 1)
    lengths = (second - first).norm(dim=-1)
    kept = lengths <= MAX_LENGTH * lengths[lengths > 0].nanmedian()
    if not kept.any():
        return SMOOTH
    instants = probes.instants(dynamics)[: 1 if dynamics.autonomous else None]
    return min(_exponent(field, s, first[kept], second[kept]) for s in instants)


def _pilot(dynamics: Dynamics, starts: Tensor) -> Tensor:
    """The states of some Euler paths, (nodes, paths, dim)."""
    count = max(PILOT_NUMBERS // starts.shape[-1], MIN_PILOT_PATHS, len(starts))
    noise = Independent(count, starts, generator(0))
    states = [starts[torch.arange(count) % len(starts)]]

    def step(s: Tensor, h: Tensor, dw: Tensor) -> None:
        y = dynamics.step(s, h, states[-1], dw)
        if dynamics.walls is not None:
            y = dynamics.walls.confine(y)
        if dynamics.domain is not None:
            y = y.where(dynamics.domain.gaps(y).amin(-1, keepdim=True) > 0, states[-1])
        states.append(y)

    for times in islice(time_grids(dynamics, PILOT_STEPS), ELLIPTIC_GRIDS):
        integrate([step], times, noise.draws(1, len(times) - 1))
    return torch.stack(states)


def _exponent(
    field: Callable[[Tensor, Tensor], Tensor], s: Tensor, first: Tensor, second: Tensor
) -> float:
    """Halve each segment towards its sharpest bend, and see how fast the bend shrinks."""
    shares = torch.linspace(0, 1, 5).to(first)[:, None, None]
    largest = []
    for halving in range(SETTLING + MEASURING + 1):
        nodes = first.lerp(second, shares)
        values = field(s, nodes.flatten(0, 1)).unflatten(0, nodes.shape[:2])
        if halving == 0:
            sizes = values.abs().amax(0)
            sizes = sizes + sizes.nanmedian(0).values
        relative = values.diff(n=2, dim=0).abs() / sizes
        bends, places = relative.nan_to_num(0, 0).amax(-1).max(0)
        bends, kept = bends.topk(min(KEPT_SEGMENTS, len(bends)))
        largest.append(bends[0].item())
        if largest[-1] <= NOISE_FLOOR * torch.finfo(first.dtype).eps:
            return SMOOTH
        sizes = sizes[kept]
        first = nodes[places[kept], kept]
        second = nodes[places[kept] + 2, kept]
    return min(math.log2(largest[SETTLING] / largest[-1]) / MEASURING, SMOOTH)
