"""Trial states around every point, and the time scales that the coefficients show there."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from metagen.stochastic.seeding import generator, normal

if TYPE_CHECKING:
    from metagen.pde.equations.dynamics import Dynamics

OFFSETS = 32
NEAR_OFFSETS = 8  # The first offsets, which are small enough to measure a slope.
MAX_PROBED = 2**13  # Points × dim. A block of `solve` is no larger, so all its points are probed.
TIME_SHARES = (0.0137, 0.3819, 0.7071, 0.9871)  # Of the duration. No simple period divides them.
MAX_PROBED_CELLS = 16


def offsets(like: Tensor) -> Tensor:
    """Fixed offsets (OFFSETS, dim) in random directions, of lengths from tiny to about ten."""
    return like.new_tensor(_offsets(like.shape[-1]))


@lru_cache(16)
def _offsets(dim: int) -> np.ndarray:
    sizes = torch.logspace(-2, 0.7, OFFSETS, dtype=torch.float32, device="cpu")[:, None]
    return (sizes * normal((OFFSETS, dim), sizes, generator(0))).numpy()


def probed(points: Tensor) -> Tensor:
    """The `points` (n, dim) with no graph, evenly thinned if they are too many to probe."""
    return points.detach()[:: math.ceil(points.numel() / MAX_PROBED)]


def first_instant(dynamics: "Dynamics") -> Tensor:
    """An elapsed time soon after the start."""
    return dynamics.duration.detach() * TIME_SHARES[0]


def instants(dynamics: "Dynamics") -> Tensor:
    """Elapsed times spread over the duration, and the middles of some cells of the timeline."""
    spread = dynamics.duration.detach() * dynamics.x.new_tensor(TIME_SHARES)
    if dynamics.cells == 1:
        return spread
    middles = dynamics.grid(2 * dynamics.cells).detach()[1::2]
    return torch.cat([spread, middles[:: math.ceil(dynamics.cells / MAX_PROBED_CELLS)]])


def trial_states(dynamics: "Dynamics") -> Tensor:
    """States (points · OFFSETS, dim) around each point, out to several times its paths' reach."""
    starts = probed(dynamics.start)
    y = starts.repeat_interleave(OFFSETS, 0)
    noise = dynamics.duration.sqrt() * offsets(y).repeat(len(starts), 1)
    return y + dynamics.factor(first_instant(dynamics), y).times(noise)


def stiffness(dynamics: "Dynamics") -> float:
    """How fast the drift changes with the state, close to the point where it does so fastest."""
    (growth,) = _power_method(dynamics, dynamics.start, 1)
    return _largest_median(growth)


def spectral_radius(dynamics: "Dynamics") -> float:
    """Of the drift's Jacobian, at the point where it is largest.

    Unlike `stiffness`, it does not grow when the coordinates have very different units.
    """
    first, second = _power_method(dynamics, dynamics.start, 2)
    return math.sqrt(_largest_median(first * second))


def typical_spectral_radius(dynamics: "Dynamics", states: Tensor) -> float:
    """The median of that radius over the `states` (rows, dim)."""
    first, second = _power_method(dynamics, states, 2)
    return (first * second).nan_to_num(0, 0).median().sqrt().item()


def crossing_time(dynamics: "Dynamics") -> float:
    """How long the noise takes from a reflecting or periodic wall to the opposite one.

    Longer steps spread paths evenly whatever the drift is, and two such grids would agree. It is
    infinite where steps of any length are exact.
    """
    walls = dynamics.walls
    if walls is None:
        return math.inf
    y = probed(dynamics.start)
    factor = dynamics.factor(first_instant(dynamics), y)
    plain_noise = dynamics.constant_factor and not dynamics.change and factor.matrix is None
    if walls.self_contained and plain_noise and dynamics.equation.drift is None:
        return math.inf
    return walls.crossing_time(factor.variances().expand_as(y).amax(0))


@torch.no_grad()
def _power_method(dynamics: "Dynamics", states: Tensor, iterations: int) -> list[Tensor]:
    """By how much each product with the Jacobian stretches an offset, (points, NEAR_OFFSETS)."""
    s = first_instant(dynamics)
    starts = probed(states)
    y = starts.repeat_interleave(NEAR_OFFSETS, 0)
    level = dynamics.drift(s, starts).repeat_interleave(NEAR_OFFSETS, 0)
    shifts = offsets(y)[:NEAR_OFFSETS].repeat(len(starts), 1)
    lengths = shifts.norm(dim=-1, keepdim=True)
    growths = []
    for _ in range(iterations):
        changes = dynamics.drift(s, y + shifts) - level
        growth = changes.norm(dim=-1, keepdim=True) / lengths
        growths.append(growth.view(-1, NEAR_OFFSETS))
        shifts = (changes / growth).nan_to_num(0, 0, 0)
    return growths


def _largest_median(values: Tensor) -> float:
    return values.nan_to_num(0, 0).median(1).values.max().item()
