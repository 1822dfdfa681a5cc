"""The operator's time step, which calls the drift once and lets a network correct a long step.

Girsanov's weight tilts a Gaussian step, and a tilted Gaussian is a shifted one. So the base is
restarted at each node, and the weight is spent on moving the path. No weights pile up over time.
"""

from collections.abc import Iterable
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

    @torch.no_grad()
    def stiffness(self, dynamics: Dynamics) -> Tensor:
        """For each point, h|∂drift/∂y| as a root mean square over the steps of a few paths."""
        y, drift = (each.unflatten(1, (len(dynamics.x), -1))[:, :, :32] for each in self[1:3])
        unit, h = noise_unit(dynamics), self.times.diff()[:, None, None, None]
        changes, moves = (h * drift.diff(dim=0) / unit).square(), (y.diff(dim=0) / unit).square()
        return (changes.sum((0, 3)) / moves.sum((0, 3))).nan_to_num(0, 0).median(1).values.sqrt()


def noise_unit(dynamics: Dynamics) -> Tensor:
    """The unit of each coordinate: its volatility, or 1 if it has none."""
    variances = dynamics.factor(dynamics.duration / 2, dynamics.start[:1]).variances().detach()
    return variances.sqrt().where(variances > 0, 1)


class LearnedScheme:
    """The trapezoid rule for additive noise, of weak order 2, from the points of `dynamics`.

    With the Euler move m = ha + σ dW, the change Δ = h(a(y + m) − a) and the secant slope
    k = Δ·m/|m|², one Newton step on the implicit rule gives

        y′ = y + m + Δ/(2 − k),    a′ = a + 2Δ/(h(2 − k)).

    The network adds terms of higher order, which vanish for a constant drift. Without a `network`
    this is the analytic rule alone.
    """

    def __init__(self, dynamics: Dynamics, count: int, network: StepNetwork | None) -> None:
        self.dynamics, self.network, start = dynamics, network, dynamics.start
        self.y = [start.repeat_interleave(count, 0)]
        self.drift = [dynamics.drift(0 * dynamics.duration, start).repeat_interleave(count, 0)]
        self.dw: list[Tensor] = []
        zeros = self.y[0].new_zeros(len(self.y[0]))
        self._last = zeros, zeros, torch.zeros_like(self.y[0])

    def advance(self, s: Tensor, h: Tensor, dw: Tensor) -> None:
        """Take one step with the Brownian increments `dw`, (rows, dim)."""
        dynamics, y, drift = self.dynamics, self.y[-1], self.drift[-1]
        if self.dw and dynamics.timeline.nudge:  # The drift may have jumped at this node.
            drift = dynamics.drift(s, y)
        factor, pull = dynamics.factor(s + h / 2, y), h * drift
        move = pull + factor.times(dw)
        change = h * (dynamics.drift(dynamics.just_before(s + h), y + move) - drift)
        # Lengths are measured in units of each coordinate's noise.
        metric = (h * factor.variances()).reciprocal().nan_to_num(0, 0).detach()
        moved = metric * move
        length = vecdot(moved, move) + 0.05
        slope = (vecdot(moved, change) / length).clamp_max(0.5)
        half = change / (2 - slope[:, None])
        y = y + move + half
        if self.network is not None:
            size = (vecdot(metric * change, change) / length + 1e-12).sqrt()
            y = y + self._correction(slope, size, pull, move, half, metric, length)
            self._last = slope, size, half
        self.y.append(y.clamp(-OVERFLOW, OVERFLOW))
        self.drift.append(drift + 2 / h * half)
        self.dw.append(dw)

    def paths(self, times: Tensor) -> Paths:
        """What the steps along `times` have left."""
        return Paths(times, torch.stack(self.y), torch.stack(self.drift), torch.stack(self.dw))

    def _correction(self, slope: Tensor, size: Tensor, *terms: Tensor) -> Tensor:
        """Each gate is scaled by powers of `size`, which is O(h), to keep the order of the rule."""
        assert self.network is not None
        (pull, move, half, metric, length), (last_slope, last_size, last_half) = terms, self._last
        pulled, dim = metric * pull, move.shape[-1]
        ratios = [vecdot(pulled, move) / length, vecdot(pulled, pull) / dim]
        ratios += [slope / size, 2 * (slope - last_slope) / (size + last_size)]
        features = torch.stack([size, last_size, slope, last_slope, *ratios], -1)
        features = nn.functional.pad(nn.functional.softsign(features), (0, 1), value=dim**-0.5)
        gates, size = self.network(3 * features), features[:, :1]
        now, before, along, ahead = (size * gates).split(1, -1)
        return now * half + before * last_half + size * (along * move + ahead * pull)


def simulate(
    dynamics: Dynamics, network: StepNetwork | None, times: Tensor, draws: Iterable[Tensor]
) -> Paths:
    """Paths from every point on the same standard normal `draws`, one (count, dim) a step."""
    noise = list(draws)
    scheme = LearnedScheme(dynamics, len(noise[0]), network)
    integrate([scheme.advance], times, (draw.repeat(len(dynamics.x), 1) for draw in noise))
    return scheme.paths(times)


def coarsened(times: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
    """Every other node, and the draws (steps / 2, ...) that give the same Brownian path there."""
    h = times.detach().diff().reshape(-1, 2, 1, 1)
    return times[::2], ((h / h.sum(1, keepdim=True)).sqrt() * draws.unflatten(0, (-1, 2))).sum(1)
