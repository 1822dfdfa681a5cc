"""One estimate of u from a given number of paths and steps, with what is needed to judge it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.chunks import CHUNK, average
from metagen.pde.montecarlo.noise import Independent
from metagen.pde.montecarlo.run import Run
from metagen.pde.montecarlo.schemes import Scheme
from metagen.pde.montecarlo.simulation import Outcome, simulate, time_grids
from metagen.stochastic.seeding import generator

MIN_THREE_GRIDS = 16  # With fewer steps, a grid of a quarter of them says nothing of the order.
SIGNED = ("value", "gap", "change", "previous")  # The quantities that are linear in u.


@dataclass(frozen=True)
class Stencil:
    """Linear combinations of u at nearby points, to be estimated in place of u itself.

    Attributes:
        weights: (outputs, points). The first output is u at the first point.
        units: (outputs,), the natural size of each output if that of u is 1.
    """

    weights: Tensor
    units: Tensor


@dataclass(frozen=True)
class Sampler:
    """A scheme, its noise, and the points that it starts from.

    Attributes:
        dynamics: The equation and the points.
        scheme: Makes the scheme from the dynamics, the first states and the number of steps.
        order: The weak order of the estimate.
        extrapolated: Whether to take 2·fine − coarse on each path, which cancels the first-order
            error whatever the volatility is (Talay and Tubaro, 1990).
        sampling: The kind of noise.
        seed: Of the noise.
        width: The numbers that a step works on for each path, if that is more than dim.
        weighted: Whether paths carry Girsanov weights.
        stencil: What to estimate, if not u at each point.
        least_steps: Where a search for the number of steps should start, at the earliest.
        rough_order: The weak order that a rough volatility leaves, if it is lower than 1.
        bias_share: The bias that is small enough, as a share of the standard error.
        progress: What to call a long run on stderr. With no name, nothing shows.
    """

    dynamics: Dynamics
    scheme: Callable[[Dynamics, Tensor, int], Scheme]
    order: int
    extrapolated: bool
    sampling: type[Independent]
    seed: int
    width: int = 2
    weighted: bool = False
    stencil: Stencil | None = None
    least_steps: int = 0
    rough_order: float = math.inf
    bias_share: float = 0.5
    progress: str = ""

    def run(self, paths: int, steps: int, compare: bool = False, stream: int = 0) -> Run:
        """Simulate about `paths` paths. Runs that differ in `stream` or `steps` are independent."""
        x = self.dynamics.x
        groups, size = self.sampling.layout(paths)
        room = self.room()
        piece = min(size, 1 << (room.bit_length() - 1))
        names = self._names(steps, compare)

        def job(index: int, count: int) -> Tensor:
            noise = self.sampling(count, x, generator(self.seed, stream, steps, index))
            pieces = size // piece
            parts = (self._samples(names, noise, piece, steps) for _ in range(pieces))
            return next(parts) if pieces == 1 else sum(parts, next(parts).double()) / pieces

        outputs = len(x if self.stencil is None else self.stencil.units)
        moments = average(job, groups, room // piece, (len(names), outputs), x, self.progress)
        self.dynamics.guesses.confirm()
        return Run.of(moments, names, groups * size, steps)

    def unseen_error(self, run: Run) -> Tensor:
        """The size of any error of the step that comparing grids would not show."""
        return torch.zeros_like(run.scale)

    def room(self) -> int:
        """The paths from each point that one chunk holds."""
        x = self.dynamics.x
        return max(2, CHUNK // (len(x) * max(x.shape[-1], self.width)))

    def outcome(
        self, draws: Iterator[Tensor], count: int, steps: int, grids: int, rng: torch.Generator
    ) -> Outcome:
        """Drive `count` paths from each point by `draws`, on `grids` grids of ever fewer steps."""
        dynamics, points = self.dynamics, len(self.dynamics.x)
        origin = dynamics.start[:, None].expand(-1, count, -1).flatten(0, 1).contiguous()
        schemes = [self.scheme(dynamics, origin, steps >> level) for level in range(grids)]
        if points > 1:  # The points share their noise, so differences between them are smooth.
            draws = (draw.repeat(points, 1) for draw in draws)
        return simulate(schemes, time_grids(dynamics, steps), draws, rng)

    def _names(self, steps: int, compare: bool) -> list[str]:
        """The quantities that a run averages."""
        equation = self.dynamics.equation
        names = ["value", "scale", "lost"]
        if compare:
            names += ["gap", "change", "diverged"]
            fits = steps % 4 == 0 and steps >= max(MIN_THREE_GRIDS, 4 * self.dynamics.cells)
            # An obstacle's rule is fitted anew for each grid, which would pass for a slow order.
            if (self.extrapolated or fits) and equation.obstacle is None:
                names.append("previous")
        if equation.elliptic:
            names.append("stuck")
        if self.weighted:
            names += ["weight", "square"]
        return names

    def _samples(self, names: list[str], noise: Independent, size: int, steps: int) -> Tensor:
        """Each group's mean of the quantities in `names`: (names, outputs, groups)."""
        grids = 3 if "previous" in names else 1 + self.extrapolated + ("gap" in names)
        count = size * noise.groups
        outcome = self.outcome(noise.draws(size, steps), count, steps, grids, noise.rng)
        plain = outcome.value
        values = plain[1:].lerp(plain[:-1], 2) if self.extrapolated else plain
        quantities: dict[str, Callable[[], Tensor]] = {
            "value": lambda: values[0],
            "gap": lambda: values[0] - values[1],
            "change": lambda: (plain[0] - plain[1]).detach(),
            "previous": lambda: (plain[1] - plain[2]).detach(),
            "scale": lambda: values[0].detach().abs(),
            "lost": lambda: outcome.lost[0],
            "stuck": lambda: outcome.stuck[0],
            "diverged": lambda: outcome.diverged,
            "weight": lambda: outcome.log_ratio[0].double().exp().nan_to_num(0, 0),
            "square": lambda: (2 * outcome.log_ratio[0]).double().exp().nan_to_num(0, 0),
        }
        rows = [_group_means(quantities[name](), size, noise.groups, values) for name in names]
        if (stencil := self.stencil) is not None:
            for k, name in enumerate(names):
                if name in SIGNED:
                    rows[k] = stencil.weights.to(rows[k]) @ rows[k]
                else:
                    units = stencil.units if name == "scale" else torch.ones_like(stencil.units)
                    rows[k] = units[:, None].to(rows[k]) * rows[k].mean(0)
        return torch.stack(rows)


def _group_means(samples: Tensor, size: int, groups: int, like: Tensor) -> Tensor:
    """(points · size · groups,) to (points, groups)."""
    if samples.dtype == torch.bool:
        if not samples.view(torch.uint8).max().item():
            return like.new_zeros(len(samples) // (size * groups), groups)
        samples = samples.to(like)
    # Summing short rows is slow, so long ones are summed first.
    run = 64 if size > 64 and groups < 16 else 1
    sums = samples.view(-1, size // run, run * groups).sum(1)
    return (sums.view(-1, run, groups).sum(1) if run > 1 else sums) / size
