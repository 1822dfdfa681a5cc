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


def effective_sample_size(mean: Tensor, mean_square: Tensor, count: int) -> Tensor:
    """Kish's (Σw)² / Σw², which is 0 if no draw has weight.

    Args:
        mean: The mean of the weights w, of any shape.
        mean_square: The mean of w², of the same shape.
        count: The number of draws behind each mean.
    """
    return (count * mean.square() / mean_square).nan_to_num(0)
