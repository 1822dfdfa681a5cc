"""What every solver returns."""

from dataclasses import dataclass
from statistics import NormalDist

from torch import Tensor

from metagen.errors import InputError


@dataclass(frozen=True, eq=False)
class Solution:
    """The estimate of u and its errors, one entry a point.

    - `value`: the estimate; autograd reaches the points and the coefficients through it.
    - `stderr`: its Monte Carlo standard error.
    - `bias`: the estimated size of its systematic error, or None where that was not measured.
    - `ess`: the effective sample size, or None where paths carry no Girsanov weight.
    - `method`, `paths`, `steps`: what was used; the most, if that differed between points.
    """

    value: Tensor
    stderr: Tensor
    bias: Tensor | None = None
    ess: Tensor | None = None
    method: str = ""
    paths: int = 0
    steps: int = 0

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends of a confidence interval, widened by the bias."""
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level!r}")
        radius = NormalDist().inv_cdf((1 + level) / 2) * self.stderr
        radius = radius if self.bias is None else radius + self.bias
        return self.value.detach() - radius, self.value.detach() + radius
