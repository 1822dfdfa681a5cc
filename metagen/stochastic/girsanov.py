"""Girsanov's change of drift."""

from torch import Tensor


def log_weight(a: Tensor, dw: Tensor, h: Tensor | float) -> Tensor:
    """One step of log dP/dQ = ∫ a·dW − ½∫|a|² ds, for a = σ⁻¹(drift under P − drift under Q).

    `dw` drives the path under Q. The last axis is summed, and `h` broadcasts against the result.
    """
    return (a * dw).sum(-1) - 0.5 * h * a.square().sum(-1)
