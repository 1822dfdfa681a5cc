"""Walls that keep a path inside: mirrors, and sides that are glued together."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from metagen.pde.equations.volatility import Factor

if TYPE_CHECKING:
    from metagen.pde.equations.domains import Domain


class Walls:
    """The reflecting and periodic walls of a domain, in path coordinates."""

    separable = False  # Whether each coordinate meets its own walls, whatever the others do.
    mirrors: "Domain | None"  # The reflecting faces, for their gaps and normals.

    @property
    def self_contained(self) -> bool:
        """Whether each coordinate meets its own walls, and none of them faces an absorbing one."""
        return False

    def fold(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the mirror images inside, and −1 in each coordinate that an image reverses."""
        raise NotImplementedError

    def crossing_time(self, variances: Tensor) -> float:
        """How long noise with these `variances` (dim,) takes to go from wall to wall."""
        raise NotImplementedError

    def wrap(self, y: Tensor) -> Tensor:
        """Bring back, through the opposite side, what left through a periodic one."""
        return y

    def reflect(self, y: Tensor, factor: Factor) -> tuple[Tensor, Tensor | None]:
        """Mirror along the conormal σσᵀn, so that no heat flows through the wall.

        This is the symmetrised Euler scheme, of weak order 1 (Bossy, Gobet and Talay, 2004).

        Returns:
            The states, and the signs of `fold` if later noise may be mirrored with them.
        """
        if factor.matrix is None and self.separable:
            return self.fold(y)
        for _ in range(3):  # A slanted image can lie past another part of the wall.
            shift = self.fold(y)[0] - y
            if not shift.any():
                return y, None
            conormal = factor.times(factor.transposed_times(shift))
            along = (conormal * shift).sum(-1, keepdim=True)
            y = y + conormal * shift.square().sum(-1, keepdim=True) / along.where(along > 0, 1)
        return self.fold(y)[0], None

    def confine(self, y: Tensor) -> Tensor:
        """The point inside that each row stands for."""
        return self.wrap(self.fold(y)[0])


@dataclass(eq=False)
class BoxWalls(Walls):
    """The sides of a box, of which some reflect or are periodic.

    Attributes:
        low: The lower sides, (dim,).
        high: The upper sides.
        reflecting: Which of the lower and of the upper sides reflect, (2, dim).
        periodic: Which coordinates are periodic, (dim,).
        mirrors: The reflecting sides as faces.
    """

    low: Tensor
    high: Tensor
    reflecting: Tensor
    periodic: Tensor
    mirrors: "Domain | None"
    separable = True

    @property
    def self_contained(self) -> bool:
        ends_differ = self.reflecting[0] != self.reflecting[1]
        return not (ends_differ & (self.high - self.low).isfinite()).any()

    def fold(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.mirrors is None:
            return y, None
        y = self._modulo(y, self.reflecting.all(0), 2)
        floor = self.low.where(self.reflecting[0], -torch.inf)
        ceiling = self.high.where(self.reflecting[1], torch.inf)
        past = y - y.clamp(floor, ceiling)
        return y - 2 * past, 1 - 2 * past.detach().sign().abs()

    def wrap(self, y: Tensor) -> Tensor:
        return self._modulo(y, self.periodic, 1) if self.periodic.any() else y

    def crossing_time(self, variances: Tensor) -> float:
        times = (self.high - self.low).square() / variances
        return times[self.reflecting.any(0) | self.periodic].min().item()

    def _modulo(self, y: Tensor, chosen: Tensor, widths: int) -> Tensor:
        chosen = chosen & (self.high - self.low).isfinite()
        origin = self.low.where(chosen, 0)
        period = widths * (self.high - self.low).where(chosen, 1)
        return y - ((y - origin) / period).floor() * (period * chosen)


@dataclass(eq=False)
class SphereWalls(Walls):
    """A reflecting sphere."""

    centre: Tensor
    radius: Tensor
    mirrors: "Domain | None"

    def fold(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        offset = y - self.centre
        length = offset.norm(dim=-1, keepdim=True).maximum(self.radius)
        image = ((length - self.radius) % (4 * self.radius) - 2 * self.radius).abs() - self.radius
        return y + offset * (image / length - 1), None

    def crossing_time(self, variances: Tensor) -> float:
        return (self.radius.square() / variances.sum()).item()
