"""What every solver returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import torch
from torch import Tensor

from metagen.errors import InputError


@dataclass(frozen=True, eq=False)
class Solution:
    """The estimate of u and its errors, one entry a point.

    Attributes:
        value: The estimate. Autograd reaches the points and the coefficients through it. It is NaN
            at a point that could not be solved, of which a warning tells.
        stderr: Its Monte Carlo standard error.
        bias: The estimated size of its other errors, such as that of the time step. None where
            that was not measured, as when the direct solver was given `steps`.
        ess: The effective sample size of the Girsanov weights. The direct solver has None, except
            under "girsanov".
        method: The method's name.
        paths: From each point; the most, if that differed between points.
        steps: On each path; likewise.
    """

    value: Tensor
    stderr: Tensor
    bias: Tensor | None = None
    ess: Tensor | None = None
    method: str = ""
    paths: int = 0
    steps: int = 0

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of a normal confidence interval, widened by the bias.

        Args:
            level: The chance that it holds the truth.

        Returns:
            The lower and the upper ends, each with the shape of `value`.

        Raises:
            InputError: If `level` is not between 0 and 1.
        """
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level!r}")
        radius = NormalDist().inv_cdf((1 + level) / 2) * self.stderr
        radius = radius if self.bias is None else radius + self.bias
        return self.value.detach() - radius, self.value.detach() + radius


def mapped(solution: Solution, function: Callable[[Tensor], Tensor]) -> Solution:
    """The solution with `function` applied to each of its tensors, as to pick or reshape them."""
    value, stderr, bias, ess = solution.value, solution.stderr, solution.bias, solution.ess
    bias, ess = (None if each is None else function(each) for each in (bias, ess))
    return replace(solution, value=function(value), stderr=function(stderr), bias=bias, ess=ess)


def joined(parts: Sequence[tuple[Tensor, Solution]]) -> Solution:
    """One solution from (positions, solution) pairs. With no weights, the ESS is infinite."""
    order, solutions = torch.cat([rows for rows, _ in parts]).argsort(), [each for _, each in parts]

    def join(name: str) -> Tensor:
        columns = [(getattr(each, name), each.stderr) for each in solutions]
        filled = [torch.full_like(like, math.inf) if c is None else c for c, like in columns]
        return torch.cat(filled)[order]

    return Solution(
        value=join("value"),
        stderr=join("stderr"),
        bias=join("bias") if all(each.bias is not None for each in solutions) else None,
        ess=join("ess") if any(each.ess is not None for each in solutions) else None,
        method=max(each.method for each in solutions),
        paths=max(each.paths for each in solutions),
        steps=max(each.steps for each in solutions),
    )
