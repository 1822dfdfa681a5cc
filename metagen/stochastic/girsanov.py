"""Girsanov's change of drift, and how many weighted draws count."""

from torch import Tensor


def log_weight(a: Tensor, dw: Tensor, h: Tensor | float) -> Tensor:
    """One step of log dP/dQ = ∫ a·dW − ½∫|a|² ds.

    Args:
        a: σ⁻¹(drift under P − drift under Q), of shape (..., d).
        dw: The Brownian increment that drives the path under Q, of shape (..., d).
        h: The step's length. It broadcasts against the result.

    Returns:
        The step's term, of shape (...).
    """
    return (a * dw).sum(-1) - 0.5 * h * a.square().sum(-1)


def effective_sample_size(total: Tensor, total_square: Tensor) -> Tensor:
    """Kish's (Σw)² / Σw², which is 0 if no draw has weight.

    Args:
        total: The sum of the weights w, of any shape.
        total_square: The sum of w², of the same shape.
    """
    return (total.square() / total_square).nan_to_num(0)
