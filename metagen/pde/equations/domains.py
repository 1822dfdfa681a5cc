"""Regions, and the geometry of the walls that absorb a path."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from metagen.errors import InputError, check_choice
from metagen.pde.equations.inputs import as_tensor, call
from metagen.pde.equations.volatility import Factor, Lamperti, derivative
from metagen.pde.equations.walls import BoxWalls, SphereWalls, Walls

WALLS = ("absorbing", "reflecting", "periodic")
FAR = 12.0  # A wall is out of a step's reach if the chance of hitting it is under exp(−FAR).


class Domain:
    """A region of any shape, whose wall absorbs.

    Args:
        distance: A function of `x` (..., dim) with shape (...), negative inside: a signed distance
            or any other level set that autograd can differentiate.

    Raises:
        InputError: If `distance` is not a function.

    Example:
        >>> ring = Domain(lambda x: (x.norm(dim=-1) - 0.75).abs() - 0.25)
    """

    flat = False  # Whether the wall is one plane.

    def __init__(self, distance: Callable[[Tensor], Tensor]) -> None:
        if not callable(distance):
            raise InputError(f"Domain needs a function that is negative inside, not {distance!r}")
        self.distance = distance

    def placed(self, like: Tensor, change: Lamperti | None) -> tuple["Domain | None", Walls | None]:
        """Put the region in the coordinates of the paths.

        Args:
            like: The points, whose width, type and device the walls take.
            change: The change of variable, if there is one.

        Returns:
            The walls that absorb, and those that reflect or wrap. Either may be None.
        """
        return self if change is None else Domain(lambda y: self.distance(change.inverse(y))), None

    def gaps(self, y: Tensor) -> Tensor:
        """How far each state lies inside each face, (rows, faces).

        Args:
            y: States, (rows, dim).
        """
        return -call("the domain's distance", self.distance, y.shape[:-1], y)[..., None]

    def variances(self, y: Tensor, factor: Factor) -> Tensor:
        """|σᵀ∇gap|², the variance that each gap gains in unit time.

        Args:
            y: States, (rows, dim).
            factor: The volatility there.
        """
        return factor.transposed_times(self._normal(y)).square().sum(-1, keepdim=True)

    def inward(self, y: Tensor, amounts: Tensor) -> Tensor:
        """The sum over the faces of `amounts` times the gradient of the gap, (rows, dim).

        Args:
            y: States, (rows, dim).
            amounts: One for each state and face, (rows, faces).
        """
        return -amounts * self._normal(y)

    def across(self, y: Tensor, v: Tensor) -> Tensor:
        """How fast each gap grows at the velocities `v`, (rows, faces).

        Args:
            y: States, (rows, dim).
            v: One velocity for each, (rows, dim).
        """
        return -(v * self._normal(y)).sum(-1, keepdim=True)

    def roughness(
        self, y: Tensor, factor: Factor, h: Tensor, gaps: Tensor, v: Tensor
    ) -> tuple[Tensor, Tensor]:
        """How far the wall is from one plane on a step's scale: (spread × curvature)², or 0 if far.

        Args:
            y: The middle of each step, (rows, dim).
            factor: The volatility.
            h: The steps' lengths, (rows, 1).
            gaps: The products of the gaps at the steps' two ends, (rows, faces).
            v: The variances that the gaps gain in the steps, (rows, faces).

        Returns:
            The roughness (rows,), and `v` with what the curvature of the level sets adds to it.
        """
        dim = y.shape[-1]
        gap = self.gaps(y)
        signs = [y.new_ones(dim), 1 - 2 * (torch.arange(dim).to(y) % 2)][:dim]
        probes = [(h / dim).sqrt() * factor.times(each) for each in signs]
        bends = [self.gaps(y + probe) + self.gaps(y - probe) - 2 * gap for probe in probes]
        bend = sum(map(torch.abs, bends))
        convex = sum(map(torch.relu, bends))
        # Seen from afar, the level sets of a small obstacle are far flatter than its wall.
        flattening = (1 - gap * convex / v).clamp(0.1, 1)
        reach = v + bend**2
        return ((bend / flattening) ** 2 / (2 * v) * (2 * gaps < FAR * reach))[:, 0], reach

    def project(self, y: Tensor, face: Tensor, reach: Tensor) -> Tensor:
        """Move each row onto its `face`, by Newton steps no longer than `reach`.

        Where a level set is nearly flat, a full step would land far beyond the surface.

        Args:
            y: States, (rows, dim).
            face: Positions among the faces, (rows, 1).
            reach: Lengths, (rows, 1).
        """
        gaps = self.gaps(y)
        for _ in range(3):
            normal = self._normal(y)
            slope = normal.norm(dim=-1, keepdim=True).clamp_min(1e-15)
            y = y + (gaps / slope).clamp(-reach, reach) * normal / slope
            gaps = self.gaps(y)
            if (gaps.abs() < 1e-3 * slope * reach).all():
                break
        return y

    def _normal(self, y: Tensor) -> Tensor:
        with torch.enable_grad():
            at = y if y.requires_grad else y.detach().requires_grad_()
            gaps = self.gaps(at)
            if not gaps.requires_grad:
                raise InputError("the domain's distance must be differentiable by torch.autograd")
            return -derivative(gaps, at, differentiable=y.requires_grad)


class Ball(Domain):
    """The points within a radius of a centre.

    Args:
        radius: A positive number.
        centre: A number or a vector.
        walls: "absorbing", where u is the equation's `boundary`, or "reflecting", where no flux
            passes: n·σσᵀ∇u = 0. If the noise is the same in all directions, that is ∂u/∂n = 0.

    Raises:
        InputError: If the radius is not positive, or the walls are of another kind.
    """

    def __init__(self, radius: Any = 1.0, centre: Any = 0.0, walls: str = "absorbing") -> None:
        self.radius = as_tensor("radius", radius)
        self.centre = as_tensor("centre", centre)
        if self.radius.ndim or self.radius <= 0:
            raise InputError(f"radius must be a positive number, not {radius!r}")
        check_choice("walls for a Ball", walls, ("absorbing", "reflecting"))
        self.walls = walls
        super().__init__(lambda x: (x - self.centre.to(x)).norm(dim=-1) - self.radius.to(x))

    def placed(self, like: Tensor, change: Lamperti | None) -> tuple[Domain | None, Walls | None]:
        _check_width("centre", self.centre, like)
        if self.walls == "absorbing":
            return super().placed(like, change)
        if change is not None:
            raise InputError(
                "a reflecting Ball is not served with a Geometric or Lamperti volatility: give the "
                "volatility as a function of (t, x)"
            )
        return None, SphereWalls(self.centre.to(like), self.radius.to(like), self)

    def roughness(
        self, y: Tensor, factor: Factor, h: Tensor, gaps: Tensor, v: Tensor
    ) -> tuple[Tensor, Tensor]:
        spread = h * factor.variances().amax(-1, keepdim=True) * math.sqrt(y.shape[-1]) / 2
        return (spread / self.radius.to(y).square() * (2 * gaps < FAR * v))[:, 0], v

    def _normal(self, y: Tensor) -> Tensor:
        return torch.nn.functional.normalize(y - self.centre.to(y), dim=-1)


class Box(Domain):
    """The points between two corners.

    Args:
        low: A number or a vector. A side may be infinite.
        high: The same.
        walls: One word, or a list with one entry for each coordinate: a word, or a pair of words
            for its low and its high end. At an "absorbing" wall u is the equation's `boundary`. No
            flux passes a "reflecting" one: n·σσᵀ∇u = 0, which is ∂u/∂n = 0 if σ is diagonal. For
            `fokker_planck`, no probability passes it. A "periodic" coordinate has its two sides
            glued together.

    Raises:
        InputError: Unless low < high and the walls are of those kinds.

    Example:
        >>> channel = Box([0, -1], [5, 1], walls=["absorbing", "reflecting"])
        >>> rod = Box(0, 1, walls=[("reflecting", "absorbing")])
    """

    def __init__(
        self,
        low: Any = -math.inf,
        high: Any = math.inf,
        walls: str | Sequence[str | Sequence[str]] = "absorbing",
    ) -> None:
        self.low = as_tensor("low", low, False)
        self.high = as_tensor("high", high, False)
        sizes = {self.low.numel(), self.high.numel()} - {1}
        if len(sizes) > 1 or not (self.low < self.high).all():
            raise InputError("a Box needs low < high, with one entry or one for each coordinate")
        self.walls = walls
        entries = walls if isinstance(walls, list | tuple) else [walls]
        self._ends = [_two_ends(entry) for entry in entries]
        super().__init__(lambda x: torch.maximum(self.low.to(x) - x, x - self.high.to(x)).amax(-1))

    def placed(self, like: Tensor, change: Lamperti | None) -> tuple[Domain | None, Walls | None]:
        # A change of variable keeps a box a box, so each face stays flat.
        dim = like.shape[-1]
        _check_width("low", self.low, like)
        _check_width("high", self.high, like)
        if len(self._ends) not in (1, dim):
            raise InputError(
                f"walls has shape ({len(self._ends)},), but dim is {dim}; the two ends of one "
                "coordinate are a pair within the list, as in [('reflecting', 'absorbing')]"
            )
        absorbing, reflecting, periodic = (self._sides(kind, like) for kind in WALLS)
        sides = torch.stack([side.to(like).expand(dim) for side in (self.low, self.high)])
        levels = sides if change is None else change.forward(sides)
        reached = levels.isfinite() & sides.isfinite()
        if not reached.any():
            raise InputError("no path can reach a side of the Box: give a finite low or high")
        if not reached[periodic].all():
            raise InputError("a periodic coordinate needs two finite sides that paths can reach")
        walls = None
        if (reached & ~absorbing).any():
            low = levels[0].where(reached[0], -math.inf)
            high = levels[1].where(reached[1], math.inf)
            mirrors = _faces(levels, reached & reflecting)
            walls = BoxWalls(low, high, reflecting, periodic[0], mirrors)
        return _faces(levels, reached & absorbing), walls

    def _sides(self, kind: str, like: Tensor) -> Tensor:
        """Which of the low and of the high sides are of this `kind`, (2, dim)."""
        chosen = [[end == kind for end in ends] for ends in self._ends]
        return torch.tensor(chosen, device=like.device).T.expand(2, like.shape[-1])


def _two_ends(entry: Any) -> tuple[str, str]:
    """The kinds of a coordinate's low and high wall, from a word or a pair of words."""
    ends = tuple(entry) if isinstance(entry, list | tuple) else (entry, entry)
    if len(ends) != 2:
        raise InputError(f"a coordinate has two ends, but its walls are {entry!r}")
    for kind in ends:
        check_choice("walls", kind, WALLS)
    if ends.count("periodic") == 1:
        raise InputError(f"both ends of a periodic coordinate are periodic, unlike {entry!r}")
    return ends


def _faces(levels: Tensor, chosen: Tensor) -> Domain | None:
    """The `chosen` ones (2, dim) among the low and the high sides at `levels`, if any."""
    ends, axes = chosen.nonzero(as_tuple=True)
    return _Faces(axes, levels[ends, axes], (1 - 2 * ends).to(levels)) if len(axes) else None


@dataclass(eq=False)
class _Faces(Domain):
    """The half-spaces sign · (y[axis] − level) > 0."""

    axes: Tensor
    levels: Tensor
    signs: Tensor

    def __post_init__(self) -> None:
        self.flat = len(self.axes) == 1

    def gaps(self, y: Tensor) -> Tensor:
        # With the faces outermost in memory, all that follows runs along the rows, far faster.
        return (self.signs[:, None] * (self._columns(y).T - self.levels[:, None])).T

    def variances(self, y: Tensor, factor: Factor) -> Tensor:
        variances = factor.variances()
        return variances if variances.numel() == 1 else self._columns(variances.expand_as(y))

    def inward(self, y: Tensor, amounts: Tensor) -> Tensor:
        normals = self.signs[:, None] * torch.nn.functional.one_hot(self.axes, y.shape[-1])
        return amounts @ normals

    def across(self, y: Tensor, v: Tensor) -> Tensor:
        return (self.signs[:, None] * self._columns(v).T).T

    def roughness(
        self, y: Tensor, factor: Factor, h: Tensor, gaps: Tensor, v: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Faces are flat, so only the chance of meeting two in one step counts."""
        chances = (-2 * gaps / v).clamp(-FAR, 0).exp()
        nearest = chances.amax(-1)
        return 8 * nearest * (chances.sum(-1) - nearest), v

    def project(self, y: Tensor, face: Tensor, reach: Tensor) -> Tensor:
        return y.scatter(1, self.axes[face], self.levels[face])

    def _columns(self, y: Tensor) -> Tensor:
        if y.shape[-1] == 1:
            return y
        return y[:, int(self.axes), None] if self.flat else y.T.index_select(0, self.axes).T


def _check_width(name: str, value: Tensor, like: Tensor) -> None:
    if value.shape not in ((), (1,), like.shape[-1:]):
        raise InputError(f"{name} has shape {tuple(value.shape)}, but dim is {like.shape[-1]}")
