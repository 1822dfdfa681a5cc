"""The forms that a volatility can take, and the change of variable that makes one constant."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.stochastic.processes import Field


@dataclass(frozen=True)
class MatrixVolatility:
    """A volatility that is a full matrix and varies.

    Args:
        function: `function(t, x)`, which returns σ with shape (..., dim, dim).
    """

    function: Field


@dataclass(frozen=True)
class Lamperti:
    """The volatility σ(x) = diag(1/ψ′(x)) · scale, given by the map ψ that makes it constant.

    With x = φ(y), Itô's lemma gives dY = (μ − ½ φ″ diag(scale scaleᵀ))/φ′ dt + scale dW.

    Args:
        forward: ψ(x) = ∫ dx/σ. It increases, and acts on each coordinate alone.
        inverse: φ, which undoes it.
        scale: A number, a vector or a matrix.

    Example:
        >>> square_root = Lamperti(lambda x: 2 * x.sqrt(), lambda y: y.square() / 4, scale=0.1)
    """

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    scale: Any = 1.0

    def derivatives(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Differentiate the inverse map.

        Args:
            y: States, (..., dim).

        Returns:
            x = φ(y), φ′(y) and φ″(y), each with the shape of `y`.
        """
        if self.inverse is torch.exp:
            x = y.exp()
            return x, x, x
        with torch.enable_grad():
            at = y if y.requires_grad else y.detach().requires_grad_()
            x = self.inverse(at)
            slope = derivative(x, at, differentiable=True)
            curvature = derivative(slope, at, differentiable=True)
        if self.inverse(y).requires_grad:
            return x, slope, curvature
        return x.detach(), slope.detach(), curvature.detach()


class Geometric(Lamperti):
    """The volatility σ(x) = diag(x) · scale of geometric Brownian motion, solved in log x.

    Args:
        scale: A number, a vector or a matrix. The points must be positive.
    """

    def __init__(self, scale: Any) -> None:
        super().__init__(torch.log, torch.exp, scale)


def derivative(output: Tensor, at: Tensor, differentiable: bool = False) -> Tensor:
    """∂(Σ output)/∂at: each row's own gradient, when rows do not interact. Zero if unrelated."""
    if not output.requires_grad:
        return torch.zeros_like(at)
    with torch.enable_grad():
        total = output.sum()
    (gradient,) = torch.autograd.grad(
        total, at, retain_graph=True, create_graph=differentiable, materialize_grads=True
    )
    return gradient if differentiable else gradient.detach()  # In torch 2.4, zeros ask for a graph.


@dataclass(frozen=True)
class Factor:
    """A value of σ = diag(scale) · matrix, where no matrix means the identity."""

    scale: Tensor
    matrix: Tensor | None = None

    def __getitem__(self, rows: Tensor) -> "Factor":
        """The value at some of the states, if it has one for each."""
        scale = self.scale[rows] if self.scale.ndim == 2 else self.scale
        shared = self.matrix is None or self.matrix.ndim == 2
        return Factor(scale, self.matrix if self.matrix is None or shared else self.matrix[rows])

    def times(self, v: Tensor) -> Tensor:
        """σv."""
        return self.scale * (v if self.matrix is None else _product(self.matrix, v))

    def transposed_times(self, v: Tensor) -> Tensor:
        """σᵀv."""
        return self.scale * v if self.matrix is None else _product(self.matrix.mT, self.scale * v)

    def variances(self) -> Tensor:
        """The diagonal of σσᵀ."""
        squares = self.scale.square()
        return squares if self.matrix is None else squares * self.matrix.square().sum(-1)

    def covariance(self, y: Tensor) -> Tensor:
        """σσᵀ, with shape (dim, dim), or (rows, dim, dim) if it differs between the states `y`."""
        scale = self.scale if self.scale.ndim == 2 else self.scale.expand(y.shape[-1])
        root = scale.diag_embed() if self.matrix is None else scale[..., None] * self.matrix
        return root @ root.mT

    def precision_times(self, v: Tensor) -> Tensor:
        """(σσᵀ)⁺v, with the pseudo-inverse in case σ is singular."""
        if self.matrix is None:
            variances = self.variances()
            return v / variances.where(variances > 0, torch.inf)
        return _product(torch.linalg.pinv(self.covariance(v), hermitian=True), v)

    def entries(self, y: Tensor) -> Tensor:
        """The entries of σ that can vary, one row for each state in `y`."""
        scale = self.scale.expand_as(y)
        if self.matrix is None or self.matrix.ndim == 2:
            return scale
        return (scale[..., None] * self.matrix).flatten(1)

    def solve(self, v: Tensor) -> Tensor:
        """σ⁻¹v, which Girsanov's weight needs."""
        singular = bool((self.scale == 0).any())
        v = v / self.scale
        if self.matrix is not None:
            lengths = self.matrix.norm(dim=-1)
            inverse, failed = torch.linalg.inv_ex(self.matrix / lengths[..., None])
            limit = 0.01 / torch.finfo(v.dtype).eps
            singular |= bool(failed.any() | (lengths == 0).any() | (inverse.abs() > limit).any())
            v = _product(inverse, v / lengths)
        if singular:
            raise InputError(
                "the volatility is singular, so Girsanov weights cannot change the drift: give "
                "every coordinate noise of its own, or use pde.solve with its default method"
            )
        return v


def _product(matrix: Tensor, v: Tensor) -> Tensor:
    return v @ matrix.mT if matrix.ndim == 2 else (matrix * v[..., None, :]).sum(-1)
