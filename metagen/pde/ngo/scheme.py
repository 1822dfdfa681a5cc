"""The operator's time step, which calls the drift once and lets a network correct a long step.

Girsanov's weight tilts a Gaussian step, and a tilted Gaussian is a shifted one. So the base is
restarted at each node, and the weight is spent on moving the path. No weights pile up over time.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.linalg import vecdot

from metagen.nn.layers import mlp
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.integration import integrate
from metagen.pde.montecarlo.schemes import OVERFLOW

WIDTH = 24
MAX_STIFFNESS = 0.8  # Of a step, in training.
STIFFNESS_PATHS = 32  # From each point, on which the stiffness is measured.
THINNING = 4  # The gap needs less precision than the value, so one pair in this many measures it,
MIN_COARSE_PAIRS = 32  # and at least this many.
MIN_LENGTH = 0.05  # Added to a move's squared length: a short move gives a noisy secant slope.
MAX_SLOPE = 0.5  # Keeps the Newton step well away from its pole, at a slope of 2.
MIN_SQUARED_SIZE = 1e-12  # The square root has no derivative at zero.
INPUT_GAIN = 3  # Brings the network's inputs to a size of about one.


class StepNetwork(nn.Module):
    """Maps nine numbers that describe a path's step to four gates on its correction.

    The numbers have no units and no rotation changes them, so one network serves every dimension
    and time scale.
    """

    def __init__(self, rng: torch.Generator) -> None:
        super().__init__()
        self.layers = mlp([9, WIDTH, WIDTH, 4], rng)

    def forward(self, features: Tensor) -> Tensor:
        """The gates (rows, 4), between −1 and 1, for the features (rows, 9)."""
        return self.layers(features.float()).tanh().to(features)


class Paths(NamedTuple):
    """The states and drifts at the nodes, (steps + 1, rows, dim), and the steps' increments."""

    times: Tensor
    y: Tensor
    drift: Tensor
    dw: Tensor

    @classmethod
    def through(cls, times: Tensor, states: Sequence["State"], dw: Tensor) -> "Paths":
        """The paths that were in these `states` at the `times`."""
        y = torch.stack([state.y for state in states])
        drift = torch.stack([state.drift for state in states])
        return cls(times, y, drift, dw)

    @torch.no_grad()
    def stiffness(self, dynamics: Dynamics) -> Tensor:
        """For each point, h|∂drift/∂y| as a root mean square over the steps of a few paths."""
        by_point = (len(dynamics.x), -1)
        y = self.y.unflatten(1, by_point)[:, :, :STIFFNESS_PATHS]
        drift = self.drift.unflatten(1, by_point)[:, :, :STIFFNESS_PATHS]
        unit = noise_unit(dynamics)
        h = self.times.diff()[:, None, None, None]
        changes = (h * drift.diff(dim=0) / unit).square()
        moves = (y.diff(dim=0) / unit).square()
        return (changes.sum((0, 3)) / moves.sum((0, 3))).nan_to_num(0, 0).median(1).values.sqrt()


def noise_unit(dynamics: Dynamics) -> Tensor:
    """The unit of each coordinate: its volatility, or 1 if it has none."""
    variances = dynamics.factor(dynamics.duration / 2, dynamics.start[:1]).variances().detach()
    return variances.sqrt().where(variances > 0, 1)


class State(NamedTuple):
    """Where the paths are, with one row each, and what the network recalls of their last step."""

    y: Tensor
    drift: Tensor
    slope: Tensor
    size: Tensor
    half: Tensor


class LearnedScheme:
    """The trapezoid rule for additive noise, of weak order 2.

    With the Euler move m = ha + σ dW, the change Δ = h(a(y + m) − a) and the secant slope
    k = Δ·m/|m|², one Newton step on the implicit rule gives

        y′ = y + m + Δ/(2 − k),    a′ = a + 2Δ/(h(2 − k)).

    The network adds terms of higher order, which vanish for a constant drift. Without a `network`
    this is the analytic rule alone.
    """

    def __init__(self, dynamics: Dynamics, network: StepNetwork | None) -> None:
        self.dynamics = dynamics
        self.network = network

    def start(self, count: int) -> State:
        """`count` paths at each point in turn."""
        points = self.dynamics.start
        y = points.repeat_interleave(count, 0)
        drift = self.dynamics.drift(0 * self.dynamics.duration, points).repeat_interleave(count, 0)
        zeros = y.new_zeros(len(y))
        return State(y, drift, zeros, zeros, torch.zeros_like(y))

    def step(self, state: State, s: Tensor, h: Tensor, dw: Tensor) -> State:
        """The state after one step with the Brownian increments `dw`, (rows, dim)."""
        dynamics = self.dynamics
        y = state.y
        may_jump = dynamics.timeline.nudge
        drift = dynamics.drift(s, y) if may_jump else state.drift
        factor = dynamics.factor(s + h / 2, y)
        pull = h * drift
        move = pull + factor.times(dw)
        change = h * (dynamics.drift(dynamics.just_before(s + h), y + move) - drift)

        # Lengths are measured in units of each coordinate's noise.
        metric = (h * factor.variances()).reciprocal().nan_to_num(0, 0).detach()
        moved = metric * move
        length = vecdot(moved, move) + MIN_LENGTH
        slope = (vecdot(moved, change) / length).clamp_max(MAX_SLOPE)
        half = change / (2 - slope[:, None])
        after = State(y + move + half, drift + 2 / h * half, slope, state.size, half)
        if self.network is not None:
            size = (vecdot(metric * change, change) / length + MIN_SQUARED_SIZE).sqrt()
            after = after._replace(size=size)
            pulled = metric * pull
            shares = [vecdot(pulled, move) / length, vecdot(pulled, pull) / y.shape[-1]]
            correction = _correction(self.network, state, after, shares, move, pull)
            after = after._replace(y=after.y + correction)
        return after._replace(y=after.y.clamp(-OVERFLOW, OVERFLOW))


def _correction(
    network: StepNetwork, last: State, new: State, shares: list[Tensor], move: Tensor, pull: Tensor
) -> Tensor:
    """Each gate is scaled by powers of the step's size, which is O(h), to keep the rule's order."""
    turn = 2 * (new.slope - last.slope) / (new.size + last.size)
    numbers = [new.size, last.size, new.slope, last.slope, *shares, new.slope / new.size, turn]
    features = nn.functional.softsign(torch.stack(numbers, -1))
    features = nn.functional.pad(features, (0, 1), value=move.shape[-1] ** -0.5)
    size = features[:, :1]
    now, before, along, ahead = (size * network(INPUT_GAIN * features)).split(1, -1)
    return now * new.half + before * last.half + size * (along * move + ahead * pull)


def simulate(
    dynamics: Dynamics, network: StepNetwork | None, times: Tensor, draws: Iterable[Tensor]
) -> Paths:
    """Paths from every point on the same standard normal `draws`, one (count, dim) a step."""
    noise = list(draws)
    scheme = LearnedScheme(dynamics, network)
    states = [scheme.start(len(noise[0]))]
    increments = []

    def advance(s: Tensor, h: Tensor, dw: Tensor) -> None:
        states.append(scheme.step(states[-1], s, h, dw))
        increments.append(dw)

    integrate([advance], times, (draw.repeat(len(dynamics.x), 1) for draw in noise))
    return Paths.through(times, states, torch.stack(increments))


def coarse_pairs(pairs: int) -> int:
    """How many of the `pairs` of paths also run on the grid of half the steps."""
    return min(max(pairs // THINNING, MIN_COARSE_PAIRS), pairs)


def coarsened(times: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
    """Every other node, and the draws (steps / 2, ...) that give the same Brownian path there."""
    h = times.detach().diff().reshape(-1, 2, 1, 1)
    return times[::2], ((h / h.sum(1, keepdim=True)).sqrt() * draws.unflatten(0, (-1, 2))).sum(1)
