"""Regions whose boundary absorbs a path, and the chance of crossing it between two steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.equations.inputs import as_tensor, call
from metagen.pde.equations.volatility import Factor, Lamperti, derivative


class Domain:
    """The region where `distance(x)` is negative: a signed distance, or any smooth level set."""

    _newton_steps = 3

    def __init__(self, distance: Callable[[Tensor], Tensor]) -> None:
        if not callable(distance):
            raise InputError(f"Domain needs a function that is negative inside, not {distance!r}")
        self.distance = distance

    def placed(self, like: Tensor, change: Lamperti | None) -> "Domain":
        """This region in path coordinates, for tensors like `like`."""
        return self if change is None else Domain(lambda y: self.distance(change.inverse(y)))

    def gaps(self, y: Tensor) -> Tensor:
        """How far each row lies inside each face: (rows, faces)."""
        return -call("the domain's distance", self.distance, y.shape[:-1], y)[..., None]

    def variances(self, y: Tensor, factor: Factor) -> Tensor:
        """|σᵀ∇gap|², the variance that each gap gains in unit time."""
        return factor.transposed_times(self._normal(y)).square().sum(-1, keepdim=True)

    def project(self, y: Tensor, face: Tensor, reach: Tensor) -> Tensor:
        """Move each row onto its `face`, by Newton steps no longer than `reach`.

        Where a level set is nearly flat, a full step would land far beyond the surface.
        """
        for _ in range(self._newton_steps):
            normal = self._normal(y)
            slope = normal.norm(dim=-1, keepdim=True).clamp_min(1e-15)
            y = y + (self.gaps(y) / slope).clamp(-reach, reach) * normal / slope
        return y

    def _normal(self, y: Tensor) -> Tensor:
        with torch.enable_grad():
            at = y if y.requires_grad else y.detach().requires_grad_()
            gaps = self.gaps(at)
            if not gaps.requires_grad:
                raise InputError("the domain's distance must be differentiable by torch.autograd")
            return -derivative(gaps, at, differentiable=y.requires_grad)


class Ball(Domain):
    """The points within `radius` of `centre`."""

    _newton_steps = 1

    def __init__(self, radius: Any = 1.0, centre: Any = 0.0) -> None:
        self.radius, self.centre = as_tensor("radius", radius), as_tensor("centre", centre)
        if self.radius.ndim or self.radius <= 0:
            raise InputError(f"radius must be a positive number, not {radius!r}")
        super().__init__(lambda x: (x - self.centre.to(x)).norm(dim=-1) - self.radius.to(x))

    def placed(self, like: Tensor, change: Lamperti | None) -> Domain:
        _check_width("centre", self.centre, like)
        return super().placed(like, change)

    def _normal(self, y: Tensor) -> Tensor:
        return torch.nn.functional.normalize(y - self.centre.to(y), dim=-1)


class Box(Domain):
    """The points between `low` and `high`, each a number or a vector. A side may be infinite."""

    def __init__(self, low: Any = -math.inf, high: Any = math.inf) -> None:
        self.low, self.high = as_tensor("low", low, False), as_tensor("high", high, False)
        sizes = {self.low.numel(), self.high.numel()} - {1}
        if len(sizes) > 1 or not (self.low < self.high).all():
            raise InputError("a Box needs low < high, with one entry or one for each coordinate")
        super().__init__(lambda x: torch.maximum(self.low.to(x) - x, x - self.high.to(x)).amax(-1))

    def placed(self, like: Tensor, change: Lamperti | None) -> Domain:
        """A change of variable keeps a box a box, so each face stays flat."""
        for name, side in (("low", self.low), ("high", self.high)):
            _check_width(name, side, like)
        dim = like.shape[-1]
        sides = torch.stack([side.to(like).expand(dim) for side in (self.low, self.high)])
        levels = (sides if change is None else change.forward(sides)).flatten()
        (faces,) = (levels.isfinite() & sides.flatten().isfinite()).nonzero(as_tuple=True)
        if not len(faces):
            raise InputError("no path can reach a side of the Box: give a finite low or high")
        return _Faces(faces % dim, levels[faces], torch.where(faces < dim, 1, -1).to(like))


@dataclass(eq=False)
class _Faces(Domain):
    """The half-spaces sign · (y[axis] − level) > 0."""

    axes: Tensor
    levels: Tensor
    signs: Tensor

    def gaps(self, y: Tensor) -> Tensor:
        return self.signs * (y[:, self.axes] - self.levels)

    def variances(self, y: Tensor, factor: Factor) -> Tensor:
        return factor.variances().expand_as(y)[:, self.axes]

    def project(self, y: Tensor, face: Tensor, reach: Tensor) -> Tensor:
        return y.scatter(1, self.axes[face], self.levels[face])


def crossing(
    domain: Domain, y: Tensor, y_next: Tensor, factor: Factor, h: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the chance that the step stays inside; and, should it leave, when and by which face.

    A Brownian bridge between gaps a and b, of variance v, hits the face with chance exp(−2ab/v).
    "When" is a fraction of the step.
    """
    before, after = domain.gaps(y).clamp_min(0), domain.gaps(y_next)
    variance = (h * domain.variances((y + y_next) / 2, factor)).clamp_min(1e-18)
    exponent = 2 * before * after / variance
    stay = -torch.expm1(-exponent.clamp(0, 40))
    face = exponent.argmin(-1, keepdim=True)
    before, after = before.gather(1, face), after.gather(1, face).abs()
    return stay.prod(-1), (before / (before + after).clamp_min(1e-18))[:, 0], face


def _check_width(name: str, value: Tensor, like: Tensor) -> None:
    if value.shape not in ((), (1,), like.shape[-1:]):
        raise InputError(f"{name} has shape {tuple(value.shape)}, but dim is {like.shape[-1]}")
