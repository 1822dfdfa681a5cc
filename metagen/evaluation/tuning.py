"""How the baselines learn: on episodes, for as long as held-out tasks show a gain."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from metagen.generative.columns import Array, Columns

MAX_SUPPORT = 100
QUERIES = 32
CHECK_EVERY = 50
PATIENCE = 3  # checks with no gain
MIN_GAIN = 1e-3  # nats a row
AVERAGED = 20  # about this many of the latest steps' weights

Episode = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Episodes:
    """Draws support and query rows from `tasks`, each of two rows or more, as coordinates."""

    tasks: list[Array]
    coding: Columns
    rng: np.random.Generator

    def encode(self, rows: Array) -> Tensor:
        """Rows (..., dim) as coordinates (..., d), with fresh noise on the integers."""
        z, _ = self.coding.encode(
            self.coding.dequantise(rows.reshape(-1, rows.shape[-1]), self.rng)
        )
        return torch.from_numpy(z).view(*rows.shape[:-1], -1)

    def draw(self, shots: int | None = None, count: int = 0, queries: int = QUERIES) -> Episode:
        """Disjoint support (count, shots, d) and queries (count, queries, d).

        By default `shots` is log-uniform, and `count` falls as the width grows.
        """
        sizes = np.array([len(rows) for rows in self.tasks])
        if shots is None:
            shots = int(min(self.rng.choice(sizes), MAX_SUPPORT) ** self.rng.random())
        shots = min(shots, sizes.max() - 1)
        count = count or min(max(128 // len(self.coding.varying), 2), 16)
        batch = []
        for index in np.resize(self.rng.permutation(np.flatnonzero(sizes > shots)), count):
            order = self.rng.choice(sizes[index], min(sizes[index], shots + queries), replace=False)
            batch.append(self.tasks[index][[*order[:shots], *np.resize(order[shots:], queries)]])
        z = self.encode(np.stack(batch))
        return z[:, :shots], z[:, shots:]

    def split(self) -> tuple["Episodes", "Episodes"]:
        """Hold out a fifth of the tasks, or half the rows of a lone task."""
        tasks = [self.tasks[index] for index in self.rng.permutation(len(self.tasks))]
        if len(tasks) == 1:
            rows = self.rng.permutation(tasks[0])
            tasks = np.array_split(rows, 2) if len(rows) >= 4 else [rows, rows]
        held = math.ceil(len(tasks) / 5)
        return Episodes(tasks[held:], self.coding, self.rng), Episodes(
            tasks[:held], self.coding, self.rng
        )


def descend(density: nn.Module, episodes: Iterator[Episode], rate: float) -> Iterator[int]:
    """Take one Adam step on each episode's query likelihood, and yield the count so far."""
    weights = list(density.parameters())
    optimiser = torch.optim.Adam(weights, rate, fused=True)
    for step, episode in enumerate(episodes, 1):
        optimiser.zero_grad()
        with torch.enable_grad():
            (-density(*episode).mean()).backward()
        if nn.utils.clip_grad_norm_(weights, 10.0, foreach=True).isfinite():
            optimiser.step()
        yield step


@torch.no_grad()
def loss(density: nn.Module, episodes: list[Episode]) -> float:
    """Nats a row. Each row's loss is capped, so that one wild row cannot settle a choice."""
    nats = torch.cat([-density(*episode).flatten() for episode in episodes])
    cap = 100.0 + 10 * episodes[0][1].shape[-1]
    return float(nats.nan_to_num(cap).clamp(max=cap).mean())


def train(
    density: nn.Module, source: Episodes, rate: float, steps: int, checks: Episodes | None = None
) -> tuple[nn.Module, int]:
    """Return the running average of the weights, and its step: the last, or the best on `checks`."""
    average = copy.deepcopy(density).requires_grad_(False)
    pairs = list(zip(average.parameters(), density.parameters(), strict=True))
    fixed = [checks.draw(n, queries=128) for n in (2, 5, 10, 20, 50)] if checks else []
    best, best_step, lowest = average, 0, math.inf
    for step in descend(density, (source.draw() for _ in range(steps)), rate):
        for mean, weight in pairs:
            mean.lerp_(weight.detach(), 1 / min(step, AVERAGED))
        if not checks:
            best_step = step
        elif step % CHECK_EVERY == 0 or step in (10, steps):
            if (score := loss(average, fixed)) < lowest - MIN_GAIN:
                best, best_step, lowest = copy.deepcopy(average), step, score
            elif step - best_step >= PATIENCE * CHECK_EVERY:
                break
    return best, best_step
