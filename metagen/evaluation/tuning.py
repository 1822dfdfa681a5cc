"""How the baselines learn: on episodes, of the sizes at which they will be scored."""

import copy
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from metagen.generative.transforms.encoder import Array, TableEncoder

MAX_SUPPORT = 500
QUERIES = 32
AVERAGED = 0.2  # the latest share of the steps, roughly, whose weights are averaged

Episode = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Episodes:
    """Draws support and query rows from `tasks`, each of two rows or more, as coordinates."""

    tasks: list[Array]
    encoder: TableEncoder
    rng: np.random.Generator

    def encode(self, rows: Array) -> Tensor:
        """Rows (..., dim) as coordinates (..., d), with fresh noise on the integers."""
        z, _ = self.encoder.encode(
            self.encoder.dequantise(rows.reshape(-1, rows.shape[-1]), self.rng)
        )
        return torch.from_numpy(z).view(*rows.shape[:-1], -1)

    def draw(self, shots: int, count: int = 0, queries: int = QUERIES) -> Episode:
        """Disjoint support (count, shots, d) and queries (count, queries, d).

        `shots` is cut to what the largest task can spare. By default `count` falls with the width.
        """
        sizes = np.array([len(rows) for rows in self.tasks])
        shots = min(shots, MAX_SUPPORT, sizes.max() - 1)
        count = count or min(max(128 // len(self.encoder.varying), 2), 16)
        batch = []
        for index in np.resize(self.rng.permutation(np.flatnonzero(sizes > shots)), count):
            order = self.rng.choice(sizes[index], min(sizes[index], shots + queries), replace=False)
            batch.append(self.tasks[index][[*order[:shots], *np.resize(order[shots:], queries)]])
        z = self.encode(np.stack(batch))
        return z[:, :shots], z[:, shots:]

    def split(self) -> tuple[Self, Self]:
        """Hold out a fifth of the tasks, or half the rows of a lone task."""
        tasks = [self.tasks[index] for index in self.rng.permutation(len(self.tasks))]
        if len(tasks) == 1:
            rows = self.rng.permutation(tasks[0])
            tasks = np.array_split(rows, 2) if len(rows) >= 4 else [rows, rows]
        held = math.ceil(len(tasks) / 5)
        return replace(self, tasks=tasks[held:]), replace(self, tasks=tasks[:held])


@torch.no_grad()
def loss(density: nn.Module, episodes: list[Episode]) -> float:
    """Nats a row. Each row's loss is capped, so that one wild row cannot settle a choice."""
    nats = torch.cat([-density(*episode).flatten() for episode in episodes])
    cap = 100.0 + 10 * episodes[0][1].shape[-1]
    return float(nats.nan_to_num(cap).clamp(max=cap).mean())


def training(
    density: nn.Module, episodes: Iterable[Episode], rate: float, **rates: float
) -> Iterator[nn.Module]:
    """Train a copy of `density` by Adam on the queries, with `rates` for the weights so named.

    Yields one module, the running average of the weights, after 0, 1, 2, ... steps.
    """
    average = copy.deepcopy(density).requires_grad_(False)
    yield average
    density = copy.deepcopy(density).requires_grad_()
    named = dict(density.named_parameters())
    pairs = list(zip(average.parameters(), named.values(), strict=True))
    groups = [{"params": [named.pop(name)], "lr": own} for name, own in rates.items()]
    groups.append({"params": list(named.values())})
    optimiser = torch.optim.Adam(groups, rate, fused=True)
    for step, episode in enumerate(episodes):
        optimiser.zero_grad()
        with torch.enable_grad():
            (-density(*episode).mean()).backward()
        if nn.utils.clip_grad_norm_([w for _, w in pairs], 10.0, foreach=True).isfinite():
            optimiser.step()
        for mean, weight in pairs:
            mean.lerp_(weight.detach(), 1 / (1 + AVERAGED * step))
        yield average
