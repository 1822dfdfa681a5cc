"""Least squares on simulated states, for the solvers that work backwards in time."""

import math

import torch
from torch import Tensor


def ridge(design: Tensor, targets: Tensor, strengths: list[float]) -> Tensor:
    """Ridge regression, at the one of `strengths` that Schwarz's criterion prefers.

    Args:
        design: (rows, columns), in float64.
        targets: (rows,), likewise.
        strengths: Penalties for each row.

    Returns:
        The coefficients, (columns,).
    """
    rows = len(design)
    powers, axes = torch.linalg.eigh(design.T @ design)
    powers, loads = powers.clamp_min(0), targets @ design @ axes
    ridges = rows * design.new_tensor(strengths)[:, None] + 1e-14 * powers[-1]
    steps = loads / (powers + ridges)
    squares = targets.square().sum() - (steps * (2 * loads - powers * steps)).sum(-1)
    dof = (powers / (powers + ridges)).sum(-1)
    criteria = rows * squares.clamp_min(1e-300).log() + math.log(rows) * dof
    return axes @ steps[criteria.argmin()]


def location(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's centre and spread, unmoved by its most extreme percent."""
    ends = columns.new_tensor([0.005, 0.995])
    trimmed = columns.clamp(*columns[:4096].quantile(ends, dim=0))
    spread = trimmed.std(0)
    return trimmed.mean(0), spread.where(spread > 1e-6 * trimmed.abs().mean(0), 1)
