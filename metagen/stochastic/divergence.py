"""The divergence of a vector field that acts on each row alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from metagen.stochastic.modes import ordinary, outside_inference
from metagen.stochastic.seeding import uniform

VectorField = Callable[[Tensor], Tensor]
Divergence = Callable[[VectorField, Tensor, torch.Generator], tuple[Tensor, Tensor]]


def hutchinson(field: VectorField, y: Tensor, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """Estimate the divergence by εᵀJε for random signs ε: unbiased, in one backward pass.

    See Hutchinson, A Stochastic Estimator of the Trace of the Influence Matrix, 1989.

    Args:
        field: Maps points (..., d) to vectors (..., d), each row alone.
        y: The points, (..., d).
        rng: Draws the signs.

    Returns:
        The field at `y`, (..., d), and the estimate, (...).
    """
    signs = 2 * (uniform(y.shape, y, rng) < 0.5).to(y) - 1
    return _probe(field, y, signs[None])


def exact(
    field: VectorField, y: Tensor, rng: torch.Generator | None = None
) -> tuple[Tensor, Tensor]:
    """Take the trace of the Jacobian, in one backward pass a coordinate.

    Args:
        field: Maps points (..., d) to vectors (..., d), each row alone.
        y: The points, (..., d).
        rng: Unused; it lets this stand in for `hutchinson`.

    Returns:
        The field at `y`, (..., d), and its divergence, (...).

    Example:
        >>> exact(lambda y: 3 * y, torch.ones(1, 2))[1]
        tensor([6.])
    """
    return _probe(field, y, torch.eye(y.shape[-1], dtype=y.dtype, device=y.device))


@outside_inference()  # There autograd records nothing, and every divergence would be 0.
def _probe(field: VectorField, y: Tensor, probes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the field and Σ vᵀJv over the probes v. Both are differentiable in grad mode."""
    training = torch.is_grad_enabled()
    total = y.new_zeros(y.shape[:-1])
    with torch.enable_grad():
        y = y if y.requires_grad else ordinary(y).detach().requires_grad_()
        value = field(y)
        for probe in ordinary(probes) if value.requires_grad else ():
            (row,) = torch.autograd.grad(
                (value * probe).sum(),
                y,
                create_graph=training,
                retain_graph=True,
                materialize_grads=True,
            )
            total = total + (row * probe).sum(-1)
    return (value, total) if training else (value.detach(), total.detach())
