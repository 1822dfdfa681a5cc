"""Episodes that come with the moments of the family's tasks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from metagen.generative.presets.default.moments import TaskMoments
from metagen.generative.transforms.composed import ComposedTransform
from metagen.nn.episodes import Batch, Episodes
from metagen.stochastic.seeding import normal

# The prior keeps the moments of this many tasks. A wide table gets fewer, to bound their size.
MIN_STORED = 8
MAX_STORED = 256
MAX_ENTRIES = 2**21
CHUNK = 2048  # rows that pass through the transform at once
# A distorted task's typical changes, in its standard deviations.
SHIFT = 1.5
STRETCH = 0.3
SHEAR = 0.5


class FamilyEpisodes(Episodes):
    """Episodes of `tasks`, each (n, d), of which the first `stored` have their moments kept."""

    def __init__(self, tasks: Sequence[Tensor]) -> None:
        super().__init__(tasks)
        dim = tasks[0].shape[1]
        self.stored = min(len(tasks), MAX_STORED, max(MAX_ENTRIES // dim**2, MIN_STORED))

    @torch.no_grad()
    def moments(self, transform: ComposedTransform, budget: int) -> TaskMoments:
        """The moments of the first tasks, from about `budget` rows in all."""
        tasks = [rows[: budget // self.stored] for rows in self.tasks[: self.stored]]
        z = torch.cat([transform(part)[0] for part in torch.cat(tasks).split(CHUNK)])
        return TaskMoments.of(z.split([len(rows) for rows in tasks]))

    def visible(self, owners: Tensor) -> Tensor:
        """Hide each task's own moments from it, as they will be for a new task."""
        others = owners[:, None] != torch.arange(self.stored, device="cpu")
        return (others | (self.stored == 1)).to(self.tasks[0].device, torch.float64)


class DistortedEpisodes(FamilyEpisodes):
    """Stands in for a family of many tasks, by shifting, stretching and shearing a few."""

    def __init__(self, tasks: Sequence[Tensor]) -> None:
        super().__init__(tasks)
        moments = TaskMoments.of(tasks)
        self.centre, within, _ = moments.pooled(torch.ones_like(moments.counts))
        self.factor = torch.linalg.cholesky(within)

    def draw(self, count: int, queries: int, rng: torch.Generator, n: int | None = None) -> Batch:
        """Draw `count` tasks, each under an affine map of its own, mild or strong."""
        rows, n, owners = super().draw(count, queries, rng, n)
        factor = self.factor
        dim = len(factor)
        strength = (0.5 * normal((count, 1, 1), factor, rng)).exp()
        shear = strength * normal((count, dim, dim), factor, rng)
        shift = strength * normal((count, 1, dim), factor, rng)
        stretch = strength * normal((count, 1, dim), factor, rng)
        offsets = rows - self.centre
        white = torch.linalg.solve_triangular(factor.T, offsets, upper=True, left=False)
        offsets = offsets + (white @ shear * SHEAR / dim**0.5 + SHIFT * shift) @ factor.T
        return Batch((self.centre + offsets * (STRETCH * stretch).exp()).to(rows), n, owners)

    def visible(self, owners: Tensor) -> Tensor:
        """A distorted task is new, so it sees them all."""
        return self.factor.new_ones(len(owners), self.stored)
