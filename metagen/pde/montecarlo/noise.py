"""The standard normal draws that drive paths: independent, antithetic or scrambled Sobol.

Paths come in independent groups, and an error bar is the spread of the groups' means.
"""

import math
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from metagen.stochastic.seeding import normal

SCRAMBLINGS = 32
SOBOL_WIDTH = 64  # Later Sobol coordinates are no better than random ones, and cost more.


class Independent:
    """Groups of one path.

    Args:
        groups: How many.
        like: A tensor whose last axis, type and device the draws take.
        rng: The source of randomness.
    """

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
    """Each group is one scrambling of a Sobol sequence, by Matoušek's random matrix and shift.

    Sobol points give the principal components of the path at a few knots, which hold most of its
    variance. Random Brownian bridges fill in the steps between knots.
    """

    cost_exponent = 1.3
    _drawn = 0

    @staticmethod
    def layout(paths: int) -> tuple[int, int]:
        """Sobol points are balanced in runs of a power of two, so round up to one."""
        return SCRAMBLINGS, 1 << ((paths - 1) // SCRAMBLINGS).bit_length()

    def draws(self, size: int, steps: int) -> Iterator[Tensor]:
        count = min(steps, max(1, SOBOL_WIDTH // self.dim))
        knots, components = _principal_components(steps, count)
        signed = torch.from_numpy(self._points(size, count).view(np.int32)).to(self.like)
        edge = 1 - max(2**-31, torch.finfo(signed.dtype).eps / 2)
        normals = signed.mul_(2**-31).clamp_(-edge, edge).erfinv_().view(count, -1)
        legs = (
            normals.new_tensor(components) @ normals
            if count > 1
            else normals.mul_(components.item())
        )
        for left, (start, end) in zip(legs.view(count, -1, self.dim), pairwise(knots), strict=True):
            for remaining in range(end - start, 1, -1):
                fresh = normal(left.shape, left, self.rng)
                draw = left / remaining + (1 - 1 / remaining) ** 0.5 * fresh
                left = left - draw
                yield draw
            yield left

    def _points(self, size: int, count: int) -> np.ndarray:
        """The next `size` points as 32-bit fractions, (count, size · groups · dim)."""
        if not self._drawn:
            shape = (33, count, self.groups, self.dim)
            self._bits = torch.randint(2**32, shape, generator=self.rng).numpy().astype(np.uint32)
        first, self._drawn = self._drawn, self._drawn + size
        digits = (self._drawn - 1).bit_length()
        # The matrix is triangular: each binary digit keeps its place, and flips random later ones.
        places = (np.uint32(2**31) >> np.arange(digits, dtype=np.uint32))[:, None, None, None]
        columns = places | (self._bits[:digits] & (places - 1))
        plain = _directions(count * self.dim)[:digits].reshape(digits, 1, count, 1, self.dim)
        scrambled = np.bitwise_xor.reduce(columns * (plain & places > 0), axis=1)
        directions, width = (
            scrambled.reshape(digits, count, 1, -1 if digits else 0),
            self.groups * self.dim,
        )
        points = np.empty((count, size, width), np.uint32)
        points[:, 0] = self._bits[32].reshape(count, width)
        for digit, direction in enumerate(directions):
            done = 1 << digit
            if first & done:
                points[:, : min(done, size)] ^= direction
            elif done < size:
                run = (
                    1 if width >= 16 else min(done, 64)
                )  # NumPy is slow on short rows, so rows are joined.
                old, new = (
                    points[:, k : k + done].reshape(count, -1, run * width) for k in (0, done)
                )
                np.bitwise_xor(old, np.tile(direction, run) if run > 1 else direction, out=new)
        return points.reshape(count, -1)


@cache
def _directions(width: int) -> np.ndarray:
    """Sobol's direction numbers as 32-bit fractions, (digits, width)."""
    return SobolEngine(width).sobolstate.T.numpy().astype(np.uint32) << (32 - SobolEngine.MAXBIT)


@cache
def _principal_components(steps: int, count: int) -> tuple[list[int], np.ndarray]:
    """The knots, and the map from erfinv of the points to the increments between knots."""
    knots = [steps * k // count for k in range(count + 1)]
    variances, modes = np.linalg.eigh(np.minimum.outer(knots[1:], knots[1:]))
    return knots, math.sqrt(2) * np.diff((modes * np.sqrt(variances))[:, ::-1], axis=0, prepend=0)


SAMPLINGS = {"random": Independent, "antithetic": Antithetic, "sobol": Sobol}
