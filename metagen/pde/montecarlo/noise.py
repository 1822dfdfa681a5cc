"""The standard normal draws that drive paths: independent, antithetic or scrambled Sobol.

Paths come in independent groups, and an error bar is the spread of the groups' means.
"""

from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from metagen.stochastic.seeding import normal

SCRAMBLINGS = 32
SOBOL_WIDTH = 64  # Later Sobol coordinates are no better than random ones, and cost more.


class Independent:
    """Groups of one path."""

    cost_exponent = 2.0  # Paths needed grow as this power of the accuracy asked for.

    def __init__(self, groups: int, like: Tensor, rng: torch.Generator) -> None:
        self.groups, self.dim, self.like, self.rng = groups, like.shape[-1], like, rng

    @staticmethod
    def layout(paths: int) -> tuple[int, int]:
        """Split about `paths` into (groups, paths in a group)."""
        return paths, 1

    def draws(self, size: int, steps: int) -> Iterator[Tensor]:
        """Yield a (size · groups, dim) tensor a step, for the next `size` paths of each group."""
        for _ in range(steps):
            yield normal((size * self.groups, self.dim), self.like, self.rng)


class Antithetic(Independent):
    """Groups of a path and its mirror image, which cancel whatever is odd in the noise."""

    @staticmethod
    def layout(paths: int) -> tuple[int, int]:
        return max(2, -(-paths // 2)), 2

    def draws(self, size: int, steps: int) -> Iterator[Tensor]:
        return (torch.cat([half, -half]) for half in super().draws(size // 2, steps))


class Sobol(Independent):
    """Each group is one scrambling of a Sobol sequence.

    Sobol points give the principal components of the path at a few knots, which hold most of its
    variance. Random Brownian bridges fill in the steps between knots.
    """

    cost_exponent = 1.3
    engines: list[SobolEngine] | None = None

    @staticmethod
    def layout(paths: int) -> tuple[int, int]:
        """Sobol points are balanced in runs of a power of two, so round up to one."""
        return SCRAMBLINGS, 1 << ((paths - 1) // SCRAMBLINGS).bit_length()

    def draws(self, size: int, steps: int) -> Iterator[Tensor]:
        count = min(steps, max(1, SOBOL_WIDTH // self.dim))
        knots = [steps * k // count for k in range(count + 1)]
        times = torch.tensor(knots[1:], dtype=torch.float64)
        variances, modes = torch.linalg.eigh(torch.minimum(times, times[:, None]))
        path = (modes * variances.sqrt()).flip(1) @ self._normals(size, count)
        legs = path.diff(dim=1, prepend=torch.zeros_like(path[:, :1])).to(self.like)
        for left, (start, end) in zip(legs.unbind(1), pairwise(knots), strict=True):
            for remaining in range(end - start, 1, -1):
                fresh = normal(left.shape, left, self.rng)
                draw = left / remaining + (1 - 1 / remaining) ** 0.5 * fresh
                left = left - draw
                yield draw
            yield left

    def _normals(self, size: int, count: int) -> Tensor:
        if self.engines is None:
            seeds = torch.randint(2**31, (self.groups,), generator=self.rng).tolist()
            self.engines = [SobolEngine(count * self.dim, True, seed) for seed in seeds]
        points = torch.stack([each.draw(size, dtype=torch.float64) for each in self.engines], 1)
        return torch.special.ndtri(points.clamp(2**-31, 1 - 2**-31)).reshape(-1, count, self.dim)


SAMPLINGS = {"random": Independent, "antithetic": Antithetic, "sobol": Sobol}
