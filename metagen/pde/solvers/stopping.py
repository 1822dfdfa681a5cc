"""Obstacle problems as optimal stopping: a regression rule, priced on fresh paths, and its dual.

The rule is Longstaff and Schwartz's (2001). Its price is a lower bound, and the martingale of its
value function gives an upper one (Haugh and Kogan, 2004). Stopping at any time is the limit of
stopping at the nodes of a grid, which the extrapolation of two grids reaches.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.timeline import RESOLUTION
from metagen.pde.montecarlo.chunks import average
from metagen.pde.montecarlo.integration import integrate
from metagen.pde.montecarlo.moments import Moments
from metagen.pde.montecarlo.noise import Independent, Sobol
from metagen.pde.montecarlo.schemes import EulerScheme, Scheme
from metagen.pde.solvers.continuation import Continuation
from metagen.stochastic.seeding import generator

MAX_DIM = 100
STEPS = 32  # The least, if one may stop at any time.
MAX_STATES = 2**23  # Numbers in the states that a fit holds.
MEMORY = 0.7  # The λ of TD(λ): 1 regresses on cash flows, and 0 on the next date's estimate.
FIT, DUAL = 4, 5  # Random streams.


class Arrival(NamedTuple):
    """What paths find at the end of a period, (rows,) each."""

    earned: Tensor  # During the period.
    discount: Tensor  # Over the period.
    reward: Tensor  # For stopping now.
    value: Tensor  # The estimate of u.
    stop: Tensor  # 1 where the rule stops, and 0 elsewhere.

    @property
    def gain(self) -> Tensor:
        """The estimate as seen from the start of the period."""
        return self.earned.addcmul(self.discount, self.value)


class ExerciseRule:
    """When to stop. The dates cut a grid into periods, of which the last ends at the condition.

    Args:
        dynamics: The equation and the points.
        scheme: How paths move between dates.
        steps: Of the grid.
        paths: That will price the rule. The sample and the basis of the fit grow with it.
        seed: Of the fit.

    Raises:
        InputError: If the dimension is too high, or the fit's paths are not finite.
    """

    def __init__(
        self, dynamics: Dynamics, scheme: type[EulerScheme], steps: int, paths: int, seed: int
    ) -> None:
        self.dynamics, self.scheme, self.seed = dynamics, scheme, seed
        grid, dim = dynamics.grid(steps).detach(), dynamics.equation.dim
        if dim > MAX_DIM:
            raise InputError(f"dim is {dim:,}, but the limit with an obstacle is {MAX_DIM}")
        cuts: Iterable[int] = range(len(grid))
        if dynamics.equation.exercise is not None:
            dates = dynamics.elapsed(dynamics.equation.exercise_times)
            cuts = sorted({0, len(grid) - 1, *(grid - dates[:, None]).abs().argmin(1).tolist()})
        self.periods = [grid[start : end + 1] for start, end in pairwise(cuts)]
        self.continuations: dict[int, Continuation] = {}
        wanted = paths * len(dynamics.x) ** 0.5 * (0.25 if dim == 1 else 0.5)
        with torch.no_grad():
            self._fit(
                int(max(min(wanted, MAX_STATES / (2 * dim * len(self.periods)), 2**17), 2048))
            )

    def arrive(self, period: int, s: Tensor, paths: Scheme) -> Arrival:
        """Judge `paths` that have reached the end of `period`, at the time `s`."""
        if period == len(self.periods) - 1:
            reward = self.dynamics.payoff(paths.y)
            return Arrival(paths.earned, paths.weight, reward, reward, torch.ones_like(reward))
        reward = self.dynamics.obstacle(s, paths.y)
        waiting = self.continuations[period](paths.y, reward)
        stop = (reward - waiting).detach().sign().relu()
        return Arrival(paths.earned, paths.weight, reward, waiting.maximum(reward), stop)

    @torch.no_grad()
    def duality_gap(self, start: Tensor, paths: int) -> Moments:
        """How much more a rule could earn from `start`, at most: E max (reward − martingale).

        Each increment of the martingale is the estimate less its mean over paths that branch off
        for one period. The rule's own reward is taken off on each path, so the noise is small.
        """
        x, periods = start, len(self.periods)
        pairs = 2 ** round(math.log2(min(max(paths / 10 / periods**1.5, 8), 256)))

        def job(index: int, count: int) -> Tensor:
            rng = generator(self.seed, DUAL, index)
            y = start.repeat_interleave(count, 0)
            weight, going = y.new_ones(2, len(y))
            total, taken, best = *y.new_zeros(2, len(y)), y.new_full((len(y),), -math.inf)
            for period, times in enumerate(self.periods):
                draws = Sobol(count, x, rng).draws(pairs, len(times) - 1)
                shared = (d.view(pairs, 1, count, -1).expand(-1, len(x), -1, -1) for d in draws)
                branches = self._mirrored(
                    period, y.repeat(pairs, 1), (d.flatten(0, 2) for d in shared)
                )
                mean = self.arrive(period, times[-1], branches).gain.view(-1, len(y)).mean(0)
                outer = self._moved(period, y, Independent(len(y), x, rng).draws(1, len(times) - 1))
                now = self.arrive(period, times[-1], outer)
                total = total + weight * (now.earned - now.gain + mean)
                y, weight = outer.y, weight * now.discount
                stopped = total + weight * now.reward
                taken = taken + going * now.stop * stopped
                if period < periods - 1:  # No rule stops for less than going on is sure to pay.
                    stopped = stopped.where(now.reward > self.continuations[period].least, best)
                best = best.maximum(stopped)
                going = going * (1 - now.stop)
            return (best - taken).nan_to_num(0, 0, 0).view(len(x), count)

        groups = int(min(max(paths / 100 / len(x) ** 0.5, 128), 4096))
        per_chunk = max(1, 2**18 // (pairs * x.numel()))
        return average(job, groups, per_chunk, (len(x),), x)

    def _fit(self, rows: int) -> None:
        dynamics, rng = self.dynamics, generator(self.seed, FIT, len(self.periods))
        y, history = dynamics.start[torch.arange(rows) % len(dynamics.x)], []
        for period, times in enumerate(self.periods):
            history.append(
                self._mirrored(period, y, Independent(rows, y, rng).draws(1, len(times) - 1))
            )
            y = history[-1].y[:rows]
        width, surplus = min(int(0.6 * rows**0.5), 256), y.new_zeros(rows)
        for period in range(len(self.periods) - 1, 0, -1):
            times, y = self.periods[period], history[period - 1].y[:rows]
            now = self.arrive(period, times[-1], history.pop())
            gains, reward = now.gain.view(2, rows), dynamics.obstacle(times[0], y)
            # The mirror image cancels the noise that is odd in this period's draws.
            targets = gains.mean(0) + MEMORY * (now.discount * (1 - now.stop))[:rows] * surplus
            usable = (targets + reward + y.sum(-1)).isfinite()
            if not usable.any():
                raise InputError("every path exploded or met a NaN: keep the functions finite")
            kept = slice(None) if usable.all() else usable
            fitted = Continuation(
                y[kept], reward[kept], targets[kept], gains[:, kept].min(), width, rng
            )
            self.continuations[period - 1] = fitted
            surplus = (targets - fitted(y, reward)).nan_to_num(0, 0, 0)

    def _mirrored(self, period: int, y: Tensor, draws: Iterator[Tensor]) -> Scheme:
        return self._moved(period, y.repeat(2, 1), (torch.cat([each, -each]) for each in draws))

    def _moved(self, period: int, y: Tensor, draws: Iterator[Tensor]) -> Scheme:
        paths = self.scheme(self.dynamics, y)
        integrate([paths.advance], self.periods[period], draws)
        return paths


def fitting_steps(dynamics: Dynamics, scheme: type[EulerScheme]) -> int:
    """The grid on which a rule for given dates is fitted. A finer one would change it little."""
    stiff = math.ceil(min(4 * dynamics.stiffness * dynamics.duration.item(), 1024))
    steady = scheme is not EulerScheme and dynamics.autonomous
    return max(stiff, dynamics.cells if steady else max(2 * dynamics.cells, STEPS))


class StoppedScheme(Scheme):
    """Paths that follow a `rule`. Each has a mirror image for one period, as a control variate.

    The two estimates of u at the period's end have the same mean, so half their difference can be
    taken off the path's reward.
    """

    def __init__(self, dynamics: Dynamics, y: Tensor, rule: ExerciseRule) -> None:
        super().__init__(dynamics, y)
        self.rule, self.period, self.rows = rule, 0, torch.arange(len(y), device=y.device)
        self.pair = rule.scheme(dynamics, y.repeat(2, 1))

    def advance(self, s: Tensor, h: Tensor, dw: Tensor) -> None:
        rows, count = self.rows, len(self.rows)
        if not count:
            return
        dw = dw.index_select(0, rows)
        self.pair.advance(s, h, torch.cat([dw, -dw]))
        if s + h < (1 - RESOLUTION) * self.rule.periods[self.period][-1]:
            return
        now = self.rule.arrive(self.period, s + h, self.pair)
        own, image = now.gain.detach().view(2, count)
        earned, discount, reward, _, stop = (part[:count] for part in now)
        weight = self.weight.index_select(0, rows)
        paid = earned + discount * stop * reward - (own - image) / 2
        self.earned = self.earned.index_add(0, rows, weight * paid)
        self.weight = self.weight.index_copy(0, rows, weight * discount * (1 - stop))
        (going,) = (1 - stop).nonzero(as_tuple=True)
        self.rows, self.period = rows[going], self.period + 1
        self.pair = self.rule.scheme(self.dynamics, self.pair.y.index_select(0, going).repeat(2, 1))
