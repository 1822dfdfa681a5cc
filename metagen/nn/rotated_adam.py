"""AdamW in the eigenbasis of each layer's inputs: one side of SOAP (Vyas and others, 2024).

Correlated inputs make plain Adam creep towards a sharp relation. In this basis they are
uncorrelated, for four small matrix products a layer.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.9
MEMORY = 0.98  # of the squared gradients, and of their Gram matrix
REFRESH = 25  # steps between two eigendecompositions
MAX_INPUTS = 512  # A wider layer's eigenbasis would cost more than it gains.
MIN_EIGENVALUE = 1e-6  # of the largest; smaller ones are rounding errors in float32
EPSILON = 1e-8


class RotatedAdam(torch.optim.Optimizer):
    """The optimiser.

    Args:
        groups: Each has "params", "lr", "weight_decay", and whether its weights are "rotated".
            The last axis of a rotated weight runs over its layer's inputs.
    """

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        super().__init__(groups, {})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Move each weight that has a gradient."""
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None and weight.numel():
                    is_rotated = group["rotated"] and weight.shape[-1] <= MAX_INPUTS
                    direction = _direction(self.state[weight], weight.grad, is_rotated)
                    weight.mul_(1 - group["lr"] * group["weight_decay"])
                    weight.sub_(direction.view_as(weight), alpha=group["lr"])


def _direction(state: dict[str, Tensor], gradient: Tensor, is_rotated: bool) -> Tensor:
    """Adam's step for one weight. Both moments are kept in the rotated basis."""
    gradient = gradient.flatten(0, -2) if is_rotated else gradient
    if not state:
        state["step"] = torch.zeros(())
        state["mean"] = torch.zeros_like(gradient)
        state["square"] = torch.zeros_like(gradient)
        if is_rotated:
            state["gram"] = gradient.new_zeros(gradient.shape[1], gradient.shape[1])
            state["basis"] = torch.eye(gradient.shape[1]).to(gradient)
    step = int(state["step"].add_(1))
    if is_rotated:
        state["gram"].addmm_(gradient.T, gradient, beta=MEMORY, alpha=1 - MEMORY)
        if step % REFRESH == REFRESH // 2:
            _refresh(state)
        gradient = gradient @ state["basis"]
    state["mean"].lerp_(gradient, 1 - MOMENTUM)
    state["square"].mul_(MEMORY).addcmul_(gradient, gradient, value=1 - MEMORY)
    scale = (1 - MEMORY**step) ** 0.5 / (1 - MOMENTUM**step)
    direction = (state["mean"] / state["square"].sqrt().add_(EPSILON)).mul_(scale)
    return direction @ state["basis"].T if is_rotated else direction


def _refresh(state: dict[str, Tensor]) -> None:
    """Take the present eigenbasis, and carry both moments over to it."""
    gram = state["gram"]
    spectrum, basis = (part.to(gram) for part in torch.linalg.eigh(gram.double()))
    change = state["basis"].T @ basis
    square = state["square"] @ change.square()
    # Along each new axis, the squared gradients add up to its eigenvalue.
    spectrum = spectrum.clamp_min(MIN_EIGENVALUE * spectrum[-1])
    state["square"] = square * spectrum / square.sum(0).clamp_min(1e-30)
    state["mean"] = state["mean"] @ change
    state["basis"] = basis.contiguous()
