"""Euler paths that follow a density forwards in time, and the exact law of their last step."""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from metagen.pde.equations.domains import Domain
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.volatility import Factor
from metagen.pde.equations.walls import BoxWalls, Walls
from metagen.pde.montecarlo.chunks import CHUNK
from metagen.pde.montecarlo.schemes import EulerScheme
from metagen.pde.montecarlo.stretch import Stretch
from metagen.stochastic.seeding import uniform

TYPICAL_ROWS = 64  # Enough paths to show the size of a usual step.
MAX_PULL = 8  # Usual steps: with half the state's size, the most that a drift moves it in one.
OUT_OF_REACH = 25.0  # A squared distance in standard deviations: a step's density is down to 4e-6.
MAX_TURNS = 2  # A periodic copy that is shifted along more axes than this is out of reach.
NOISELESS = 1e-3  # The share of a step's variance across a wall, under which it is all smoothing.
TINY = 1e-30  # Keeps a root and a quotient finite where the noise vanishes.


def tamed(pull: Tensor, noise: Tensor, y: Tensor) -> Tensor:
    """The drift's `pull` in one step, within a limit that ever fewer paths meet as steps shrink.

    Far out, a steep drift would otherwise throw a path ever farther.
    """
    sizes = pull[:TYPICAL_ROWS].abs() + noise[:TYPICAL_ROWS].abs()
    usual = sizes.detach().nanmedian(0).values
    least, most = pull.detach().aminmax()
    if max(-least.item(), most.item()) <= MAX_PULL * usual.min().item():
        return pull
    limit = torch.add(MAX_PULL * usual, y.abs(), alpha=0.5)
    return pull.minimum(limit).maximum(-limit)


class ForwardScheme(EulerScheme):
    """Paths that stop one step short of the end. `weight` is the chance that each is still inside.

    Args:
        dynamics: The process whose density is wanted.
        y: The first states, (rows, dim).
        steps: Of the grid, with the last.
        rng: Draws how far a path reaches between two nodes.
    """

    def __init__(self, dynamics: Dynamics, y: Tensor, steps: int, rng: torch.Generator) -> None:
        super().__init__(dynamics, y)
        self.steps_left = steps
        self.rng = rng

    def advance(self, s: Tensor, h: Tensor, dw: Tensor) -> None:
        self.steps_left -= 1
        self.latest = s, h
        if self.steps_left:
            super().advance(s, h, dw)

    def move(self, s: Tensor, h: Tensor, dw: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        self.factor = self.dynamics.factor(s, self.y)
        noise = self.factor.times(dw)
        pull = tamed(h * self.dynamics.drift(s, self.y), noise, self.y)
        self.stretch = Stretch.of(self.dynamics, s, h, self.y, self.factor)
        if self.stretch is not None:
            pull = pull + self.stretch.pull(h, self.factor)
        return self.y + noise + pull, h.new_zeros(()), None

    def reflected(self, walls: Walls, s: Tensor, h: Tensor, y_next: Tensor) -> Tensor:
        """Push each path in by the depth that its bridge reached past the wall (Lépingle, 1995).

        A mirror image would leave the density flat at the wall, and off there by the root of h.
        """
        mirrors = walls.mirrors
        if mirrors is None:
            return y_next
        before = mirrors.gaps(self.y)
        after = mirrors.gaps(y_next)
        if self.stretch is not None:
            shifts = self.stretch.wall_shifts(mirrors)
            before = before + shifts
            after = after + shifts
        rates = mirrors.variances(y_next, self.factor)
        chances = 1 - uniform(after.T.shape, after, self.rng).T
        excursion = chances.log() * (-2 * h * rates)
        depth = ((before - after).square() + excursion + TINY).sqrt() - before - after
        normal = mirrors.inward(y_next, depth.relu() / (2 * rates.where(rates > 0, torch.inf)))
        y_next = y_next + self.factor.times(self.factor.transposed_times(normal))
        if self.stretch is not None:
            y_next = self.stretch.undo(y_next)
        if mirrors.gaps(y_next).amin() < 0:  # In a corner, one wall can push a path past another.
            return walls.fold(y_next)[0]
        return y_next


class Smoothing(NamedTuple):
    """An Ornstein-Uhlenbeck process that acts during the last step alone.

    Its error is in proportion to the step, like Euler's own, so the two are extrapolated and
    measured together. Its pull undoes the widening, which leaves a Gaussian density as it is.

    Attributes:
        covariance: What it adds in unit time, (dim, dim).
        reversion: The matrix by which it pulls states to the centre.
        centre: The mean of the density, (dim,).
    """

    covariance: Tensor
    reversion: Tensor
    centre: Tensor


class LastStep:
    """The law of each path's last step: a Gaussian, times one factor for each wall.

    Args:
        scheme: Paths that have taken all their other steps.
        smoothing: What widens the step where the noise does not.
    """

    def __init__(self, scheme: ForwardScheme, smoothing: Smoothing) -> None:
        s, h = scheme.latest
        self.dynamics = scheme.dynamics
        self.y = scheme.y
        self.h = h
        self.factor = self.dynamics.factor(s, self.y)
        spread = (h * self.factor.variances()).sqrt().expand_as(self.y)
        self.mean = self.y + tamed(h * self.dynamics.drift(s, self.y), spread, self.y)
        self.mean = self.mean - h * (self.mean - smoothing.centre) @ smoothing.reversion.T
        self.stretch = Stretch.of(self.dynamics, s, h, self.y, self.factor)
        if self.stretch is not None:
            self.mean = self.mean + self.stretch.pull(h, self.factor)
        self.root = _cholesky(h * (self.factor.covariance(self.y) + smoothing.covariance))
        volume = (math.sqrt(2 * math.pi) * self.root.diagonal(0, -2, -1)).prod(-1)
        self.heights = scheme.weight / volume

    def density(self, targets: Tensor) -> Tensor:
        """Each path's density at each of the `targets` (points, dim), as (points, rows)."""
        blocks = targets.split(max(1, 4 * CHUNK // self.y.numel()))
        return torch.cat([self._density(block) for block in blocks])

    def _density(self, targets: Tensor) -> Tensor:
        total = targets.new_zeros(len(targets), len(self.y))
        ends = targets[:, None] if self.stretch is None else self.stretch.apply(targets[:, None])
        for offsets in self._images(ends - self.mean):
            distances = _squared_distances(self.root, offsets)
            points, rows = (distances < OUT_OF_REACH).nonzero(as_tuple=True)
            near = self.heights[rows] * torch.exp(-distances[points, rows] / 2)
            if len(rows) and self.dynamics.equation.domain is not None:
                near = near * self._wall_factors(rows, targets[points])
            total = total.index_put((points, rows), near, accumulate=True)
        return total

    def _images(self, offsets: Tensor) -> list[Tensor]:
        """The offsets to a target's nearest periodic copy, and to the next if steps reach them."""
        walls = self.dynamics.walls
        if not (isinstance(walls, BoxWalls) and walls.periodic.any()):
            return [offsets]
        periods = (walls.high - walls.low).where(walls.periodic, 0)
        nearest = offsets - periods * (offsets / periods.where(walls.periodic, 1)).round()
        variances = self.root.square().sum(-1).reshape(-1, len(periods)).amax(0)
        reached = walls.periodic & (OUT_OF_REACH * variances > (periods / 2).square())
        every = product(*((0, -1, 1) if wide else (0,) for wide in reached.tolist()))
        turns = (turn for turn in every if sum(map(abs, turn)) <= MAX_TURNS)
        return [nearest + periods * periods.new_tensor(turn) for turn in turns]

    def _wall_factors(self, rows: Tensor, targets: Tensor) -> Tensor:
        """By what the walls multiply the free density from each of `rows` to its target."""
        dynamics = self.dynamics
        y = self.y[rows]
        middle = y.lerp(targets, 0.5)
        step = Factor(y.new_ones(()), self.root)[rows]
        factors = y.new_ones(len(y))
        if (faces := dynamics.domain) is not None:
            variances = faces.variances(middle, step).clamp_min(TINY)
            image = _image(faces.gaps(y), faces.gaps(targets), variances)
            # With no noise across it, the density does not vanish at a wall: it flows out.
            noisy = self.h * faces.variances(middle, self.factor[rows]) > NOISELESS * variances
            factors = factors * torch.where(noisy, 1 - image, 1 + image).prod(-1)
        if dynamics.walls is not None and (faces := dynamics.walls.mirrors) is not None:
            before = faces.gaps(y)
            after = faces.gaps(targets)
            if self.stretch is not None:
                stretch = self.stretch[rows]
                shifts = stretch.wall_shifts(faces)
                before = before + shifts
                after = faces.gaps(stretch.apply(targets)) + shifts
                factors = factors * stretch.jacobian(targets)
            variances = faces.variances(middle, step).clamp_min(TINY)
            drift = self._normal_drift(faces, rows, step) / variances.sqrt()
            score = (before + after) / variances.sqrt() + drift
            mills = math.sqrt(math.pi / 2) * torch.special.erfcx(score / math.sqrt(2))
            image = _image(before, after, variances) * (1 - 2 * drift * mills)
            factors = factors * (1 + image).prod(-1)
        return factors

    def _normal_drift(self, faces: Domain, rows: Tensor, step: Factor) -> Tensor:
        """The mean change of each gap in the step, with Itô's term if the wall is curved."""
        y = self.y[rows]
        gaps = faces.gaps(y)
        change = faces.gaps(self.mean[rows]) - gaps
        if isinstance(self.dynamics.walls, BoxWalls):
            return change
        for unit in torch.eye(y.shape[-1]).to(y):
            probe = step.times(unit.expand_as(y))
            change = change + (faces.gaps(y + probe) + faces.gaps(y - probe)) / 2 - gaps
        return change


def _image(before: Tensor, after: Tensor, variances: Tensor) -> Tensor:
    """The density of a start's mirror image over the start's own, given the two ends' gaps."""
    return torch.exp((-2 * before.relu() * after.relu() / variances).clamp_min(-OUT_OF_REACH))


def _cholesky(covariance: Tensor) -> Tensor:
    if covariance.shape[-1] == 1:  # LAPACK is slow on many tiny matrices.
        return covariance.sqrt()
    return torch.linalg.cholesky_ex(covariance).L


def _squared_distances(root: Tensor, offsets: Tensor) -> Tensor:
    """|root⁻¹ offset|² for offsets (points, rows, dim), by forward substitution."""
    scores: list[Tensor] = []
    for axis, offset in enumerate(offsets.unbind(-1)):
        for earlier, score in enumerate(scores):
            offset = offset - root[..., axis, earlier] * score
        scores.append(offset / root[..., axis, axis])
    return sum((score.square() for score in scores[1:]), scores[0].square())
