"""Episodes: a few tasks, each with a support set of random size and disjoint query rows."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from metagen.generative.presets.default.moments import TaskMoments
from metagen.generative.transforms.composed import ComposedTransform
from metagen.stochastic.seeding import normal, permutation, positions

MAX_SUPPORT = 128
SHIFT, STRETCH, SHEAR = 1.5, 0.3, 0.5  # of a distorted task, in its standard deviations


class Batch(NamedTuple):
    """`rows` is (tasks, n + queries, d), support first. `owners` are the tasks' positions."""

    rows: Tensor
    n: int
    owners: Tensor


class Episodes:
    """Draws batches from `tasks`, at a cost that does not grow with their number or size.

    Args:
        tasks: Each task's rows, (n, d).
        max_support: The most support rows of an episode.
    """

    def __init__(self, tasks: Sequence[Tensor], max_support: int = MAX_SUPPORT) -> None:
        self.tasks = tasks
        spare = [min(len(rows) * 7 // 8, max_support) for rows in tasks]
        self.spare = torch.tensor(spare, device="cpu")
        self.largest = int(self.spare.max())
        dim = tasks[0].shape[1]
        self.stored = min(len(tasks), 256, max(2**21 // dim**2, 8))

    def draw(self, count: int, queries: int, rng: torch.Generator, n: int | None = None) -> Batch:
        """Draw `count` tasks. Unless given, the support's size is log-uniform."""
        if n is None:
            anchor = torch.multinomial(self.spare.clamp_max(1).double(), 1, generator=rng)
            fraction = torch.rand(1, generator=rng, dtype=torch.float64, device="cpu") ** 0.8
            n = int((self.spare[anchor] + 1) ** fraction)
        able = (self.spare >= n).nonzero()[:, 0]
        owners = able[_distinct(len(able), count, rng)].repeat(count)[:count]
        parts = []
        for rows in (self.tasks[owner] for owner in owners.tolist()):
            picks = _distinct(len(rows), n + queries, rng)
            parts.append(rows[torch.cat([picks[:n], picks[n:].repeat(queries)[:queries]])])
        return Batch(torch.stack(parts), n, owners)

    @torch.no_grad()
    def moments(self, transform: ComposedTransform, budget: int) -> TaskMoments:
        """The moments of the first tasks, from about `budget` rows in all."""
        tasks = [rows[: budget // self.stored] for rows in self.tasks[: self.stored]]
        z = torch.cat([transform(part)[0] for part in torch.cat(tasks).split(2048)])
        return TaskMoments.of(z.split([len(rows) for rows in tasks]))

    def visible(self, owners: Tensor) -> Tensor:
        """Hide each task's own moments from it, as they will be for a new task."""
        others = owners[:, None] != torch.arange(self.stored, device="cpu")
        return (others | (self.stored == 1)).to(self.tasks[0].device, torch.float64)


class DistortedEpisodes(Episodes):
    """Stands in for a family of many tasks, by shifting, stretching and shearing a few."""

    def __init__(self, tasks: Sequence[Tensor]) -> None:
        super().__init__(tasks)
        moments = TaskMoments.of(tasks)
        self.centre, within, _ = moments.pooled(torch.ones_like(moments.counts))
        self.factor = torch.linalg.cholesky(within)

    def draw(self, count: int, queries: int, rng: torch.Generator, n: int | None = None) -> Batch:
        """Draw `count` tasks, each under an affine map of its own, mild or strong."""
        rows, n, owners = super().draw(count, queries, rng, n)
        factor, dim = self.factor, len(self.factor)
        strength = (0.5 * normal((count, 1, 1), factor, rng)).exp()
        shear, shift, stretch = (
            strength * normal((count, k, dim), factor, rng) for k in (dim, 1, 1)
        )
        offsets = rows - self.centre
        white = torch.linalg.solve_triangular(factor.T, offsets, upper=True, left=False)
        offsets = offsets + (white @ shear * SHEAR / dim**0.5 + SHIFT * shift) @ factor.T
        return Batch((self.centre + offsets * (STRETCH * stretch).exp()).to(rows), n, owners)

    def visible(self, owners: Tensor) -> Tensor:
        """A distorted task is new, so it sees them all."""
        return self.factor.new_ones(len(owners), self.stored)


def _distinct(size: int, count: int, rng: torch.Generator) -> Tensor:
    """Up to `count` different positions below `size`, in random order."""
    if size <= 64 * count:
        return permutation(size, rng)[:count]
    stride = size // count  # One from each stretch, so that a huge task costs no more.
    return permutation(count, rng) * stride + positions(stride, count, rng)
