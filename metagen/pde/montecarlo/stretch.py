"""Coordinates around each path in which the noise across a box's reflecting walls is constant.

A step with a frozen volatility has the wrong skewness. In free space that averages out, but at a
reflecting wall it leaves the density off by the root of the step. So each step is taken in the
Lamperti coordinates of a volatility that is linear along the wall's axis, as Milstein's is.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from metagen.pde.equations.domains import Domain
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.volatility import Factor
from metagen.pde.equations.walls import BoxWalls

PROBE = 0.05  # Of a step's spread: the distance over which the volatility's slope is taken.
MAX_CHANGE = 0.3  # The largest share by which it is taken to change over that spread.
MIN_SLOPE = 1e-15  # Stands in for zero, by which the formulas would divide.
EDGE = -1 + 1e-6  # Where the linear volatility vanishes, which no path passes.


@dataclass(frozen=True)
class Stretch:
    """The map from u to x = y + (exp(κu) − 1)/κ, for the states `y` and the slopes κ = σ′/σ."""

    y: Tensor
    slopes: Tensor

    @classmethod
    def of(
        cls, dynamics: Dynamics, s: Tensor, h: Tensor, y: Tensor, factor: Factor
    ) -> "Stretch | None":
        """The stretch for a step from `y` with the volatility `factor`, if it needs one."""
        walls = dynamics.walls
        if dynamics.constant_factor or not isinstance(walls, BoxWalls) or walls.mirrors is None:
            return None
        variances = factor.variances()
        spread = (h * variances).sqrt().detach()
        changes = torch.zeros_like(y)
        for axis in walls.reflecting.any(0).nonzero()[:, 0].tolist():
            moved = y.clone()
            moved[:, axis] += PROBE * spread[:, axis]
            ratio = dynamics.factor(s, moved).variances()[:, axis] / variances[:, axis]
            changes[:, axis] = (ratio - 1) / (2 * PROBE)
        slopes = (changes.clamp(-MAX_CHANGE, MAX_CHANGE) / spread).nan_to_num(0, 0, 0)
        return cls(y, slopes + MIN_SLOPE)

    def __getitem__(self, rows: Tensor) -> "Stretch":
        return Stretch(self.y[rows], self.slopes[rows])

    def pull(self, h: Tensor, factor: Factor) -> Tensor:
        """What Itô's lemma adds to a step's mean."""
        return -h / 2 * self.slopes * factor.variances()

    def undo(self, stretched: Tensor) -> Tensor:
        """The point x that y + u stands for."""
        return self.y + torch.expm1(self.slopes * (stretched - self.y)) / self.slopes

    def apply(self, x: Tensor) -> Tensor:
        """y + u for points x, (..., rows, dim)."""
        return self.y + _straightened(self.slopes, x - self.y)

    def jacobian(self, x: Tensor) -> Tensor:
        """det ∂u/∂x, (rows,). It is zero at points that no step reaches."""
        growth = self.slopes * (x - self.y)
        return ((growth > EDGE) / (1 + growth.clamp_min(EDGE))).prod(-1)

    def wall_shifts(self, mirrors: Domain) -> Tensor:
        """How much farther each of the flat `mirrors` lies in the new coordinates."""
        gaps = mirrors.gaps(self.y)
        inward_slopes = mirrors.across(self.y, self.slopes)
        return _straightened(-inward_slopes, gaps) - gaps


def _straightened(slopes: Tensor, distances: Tensor) -> Tensor:
    return torch.log1p((slopes * distances).clamp_min(EDGE)) / slopes
