"""One estimate of u from a given number of paths and steps, with what is needed to judge it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.chunks import CHUNK, average
from metagen.pde.montecarlo.moments import Moments
from metagen.pde.montecarlo.noise import Independent
from metagen.pde.montecarlo.schemes import EulerScheme
from metagen.pde.montecarlo.simulation import simulate, time_grids
from metagen.stochastic.girsanov import effective_sample_size
from metagen.stochastic.seeding import generator


@dataclass(frozen=True)
class Run:
    """An estimate and its diagnostics, one entry a point."""

    paths: int
    steps: int
    value: Tensor
    stderr: Tensor
    gap: Tensor  # The estimate less the one from half the steps; zero if they were not compared.
    gap_stderr: Tensor
    scale: Tensor  # The mean size of one path's value.
    lost: Tensor  # The share of paths that overflowed,
    stuck: Tensor  # that never left the domain,
    diverged: Tensor  # and that end far from their twin of half the steps.
    ess: Tensor


@dataclass(frozen=True)
class Sampler:
    """A scheme of weak `order`, its noise, and the points that it starts from.

    An `extrapolated` scheme takes 2·fine − coarse on each path, which cancels the first-order
    error whatever the volatility is (Talay and Tubaro).
    """

    dynamics: Dynamics
    scheme: Callable[[Dynamics, Tensor], EulerScheme]
    order: int
    extrapolated: bool
    sampling: type[Independent]
    seed: int
    width: int = 4  # The numbers that a step works on for each path, if that is more than dim.

    def run(self, paths: int, steps: int, compare: bool = False, stream: int = 0) -> Run:
        """Simulate about `paths` paths. Runs that differ in `stream` or `steps` are independent."""
        x = self.dynamics.x
        groups, size = self.sampling.layout(paths)
        room = max(2, CHUNK // (len(x) * max(x.shape[-1], self.width)))
        piece = min(size, 1 << (room.bit_length() - 1))

        def job(index: int, count: int) -> Tensor:
            noise = self.sampling(count, x, generator(self.seed, stream, steps, index))
            pieces = size // piece
            parts = (self._samples(noise, piece, steps, compare) / pieces for _ in range(pieces))
            return sum(parts, next(parts))

        moments = average(job, groups, room // piece, (8, len(x)), x)
        scale, lost, stuck, diverged, weight, square = moments.mean[2:].detach()
        ess = groups * size * effective_sample_size(weight, square)
        estimates = (*_with_stderr(moments[0]), *_with_stderr(moments[1]))
        return Run(groups * size, steps, *estimates, scale, lost, stuck, diverged, ess)

    def _samples(self, noise: Independent, size: int, steps: int, compare: bool) -> Tensor:
        """Each group's mean of the quantities in a `Run`: (8, points, groups)."""
        dynamics, points = self.dynamics, len(self.dynamics.x)
        origin = dynamics.start.repeat_interleave(size * noise.groups, 0)
        schemes = [self.scheme(dynamics, origin) for _ in range(1 + self.extrapolated + compare)]
        # The points share their noise, so differences between them are smooth.
        draws = (
            draw.repeat(points, 1) if points > 1 else draw for draw in noise.draws(size, steps)
        )
        outcome = simulate(schemes, time_grids(dynamics, steps), draws, noise.rng)
        values = outcome.value.double()
        values = 2 * values[:-1] - values[1:] if self.extrapolated else values
        diverged = torch.zeros_like(outcome.lost[0])
        if compare and dynamics.domain is None:
            fine, coarse = schemes[0].y, schemes[1].y
            close = (fine - coarse).norm(dim=-1) <= (fine - origin).norm(dim=-1) / 2
            diverged = ~close & ~outcome.lost[0]
        ratio = outcome.log_ratio[0].double().exp().nan_to_num(0, 0)
        rows = [values[0], values[0] - values[-1], values[0].detach().abs()]
        rows += [outcome.lost[0], outcome.stuck[0], diverged, ratio, ratio.square()]
        return torch.stack(rows).unflatten(1, (points, size, noise.groups)).mean(2)


def _with_stderr(moments: Moments) -> tuple[Tensor, Tensor]:
    return moments.mean, moments.stderr
