"""Episodes: a few tasks, each with a support set of random size and disjoint query rows."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from metagen.stochastic.seeding import permutation, positions

MAX_SUPPORT = 128
SUPPORT_SHARE = 7 / 8  # of a task's rows at most, so that some are left as queries
SIZE_POWER = 0.8  # below 1, large supports are a little likelier than on a log-uniform scale
MAX_SHUFFLED = 64  # rows for each one drawn; a larger task is not shuffled whole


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

    Attributes:
        spare: The most support rows that each task can give, (tasks,).
        largest: The greatest of those.
    """

    def __init__(self, tasks: Sequence[Tensor], max_support: int = MAX_SUPPORT) -> None:
        self.tasks = tasks
        spare = [min(int(len(rows) * SUPPORT_SHARE), max_support) for rows in tasks]
        self.spare = torch.tensor(spare, device="cpu")
        self.largest = int(self.spare.max())

    def draw(self, count: int, queries: int, rng: torch.Generator, n: int | None = None) -> Batch:
        """Draw `count` tasks. Unless given, the support's size `n` is about log-uniform."""
        if n is None:
            anchor = torch.multinomial(self.spare.clamp_max(1).double(), 1, generator=rng)
            fraction = torch.rand(1, generator=rng, dtype=torch.float64, device="cpu")
            n = int((self.spare[anchor] + 1) ** fraction**SIZE_POWER)
        able = (self.spare >= n).nonzero()[:, 0]
        owners = able[_distinct(len(able), count, rng)].repeat(count)[:count]
        parts = []
        for rows in (self.tasks[owner] for owner in owners.tolist()):
            picks = _distinct(len(rows), n + queries, rng)
            asked = picks[n:].repeat(queries)[:queries]
            parts.append(rows[torch.cat([picks[:n], asked])])
        return Batch(torch.stack(parts), n, owners)


def _distinct(size: int, count: int, rng: torch.Generator) -> Tensor:
    """Up to `count` different positions below `size`, in random order."""
    if size <= MAX_SHUFFLED * count:
        return permutation(size, rng)[:count]
    stride = size // count  # One from each stretch, so that a huge task costs no more.
    return permutation(count, rng) * stride + positions(stride, count, rng)
