"""Simpler few-shot density models: `BASELINES[name](seed=0).fit(family).adapt(rows).log_prob(x)`.

They code columns as the model does, and choose every setting on the training tasks alone.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, repeat
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from metagen.datasets import as_family, as_rows
from metagen.errors import InputError, check_count
from metagen.evaluation.densities import Kernels, PooledFlow, Predictive, WarpedPredictive
from metagen.evaluation.tuning import Episodes, descend, loss, train
from metagen.generative.columns import Array, Bounds, Columns
from metagen.stochastic.seeding import generator

__all__ = ["BASELINES"]

START_ROWS = 500  # of each task, for the starting weights
CHUNK_CELLS = 2**20


@dataclass(frozen=True)
class Adapted:
    """A baseline's density for one task."""

    coding: Columns
    density: nn.Module
    support: Tensor

    @torch.no_grad()
    def log_prob(self, x: Any) -> Array:
        """The log density of each row, in the data's own units; −inf for an impossible one."""
        rows = as_rows(x, self.coding.names, self.coding.dim)
        possible = ~self.coding.impossible(rows).any(1)
        z, log_det = self.coding.encode(rows[possible])
        chunks = torch.from_numpy(z).split(max(CHUNK_CELLS // max(*self.support.shape, 64), 1))
        parts = [self.density(self.support, chunk).numpy() for chunk in chunks if len(chunk)]
        result = np.full(len(rows), -np.inf)
        result[possible] = np.concatenate([[], *parts]) + log_det
        return result


class Baseline(ABC):
    """A density whose weights are learned across tasks, in at most `steps` steps."""

    rate = 0.03
    steps = 600
    coding: Columns
    density: nn.Module

    def __init__(self, seed: int = 0, steps: int | None = None, bounds: Bounds | None = None):
        self.seed = check_count("seed", seed, low=0)
        self.steps = self.steps if steps is None else check_count("steps", steps, low=0)
        self.bounds = bounds

    def fit(self, data: Any, task: str | None = None) -> Self:
        """Choose the settings on a fifth of the tasks, held out; then train afresh on all."""
        family = as_family(data, task)
        tasks = [rows for rows in family.values() if len(rows) > 1]
        if not tasks:
            raise InputError("a baseline needs a training task with at least 2 rows")
        self.coding = Columns.fit(family, self.bounds)
        episodes = Episodes(tasks, self.coding, np.random.default_rng(self.seed))
        most, checks = episodes.split()
        trial, self.steps_taken = train(self._start(most), most, self.rate, self.steps, checks)
        self._tune_adapting(trial, checks)
        self.density, _ = train(self._start(episodes), episodes, self.rate, self.steps_taken)
        return self

    def adapt(self, rows: Any) -> Adapted:
        """Return the density of the task that `rows` come from."""
        if not hasattr(self, "density"):
            raise InputError("this baseline is not fitted: call fit(family) first")
        rows = as_rows(rows, self.coding.names, self.coding.dim)
        coding = self.coding.for_task(rows)
        z, _ = coding.encode(coding.dequantise(rows, np.random.default_rng(self.seed)))
        return Adapted(coding, self.density, torch.from_numpy(z))

    def _start(self, source: Episodes) -> nn.Module:
        shuffled = [source.rng.permutation(rows)[:START_ROWS] for rows in source.tasks]
        return self._build([source.encode(rows) for rows in shuffled])

    @abstractmethod
    def _build(self, tasks: list[Tensor]) -> nn.Module:
        """The untrained density, given each task's coordinates."""

    def _tune_adapting(self, density: nn.Module, checks: Episodes) -> None:  # noqa: B027
        """Choose what `adapt` needs, on tasks that `density` has not seen."""


class KDE(Baseline):
    """A kernel on each of the task's rows, with a learned shape, tail and bandwidth rule."""

    def _build(self, tasks: list[Tensor]) -> nn.Module:
        return Kernels(tasks)


class StudentT(Baseline):
    """A Gaussian for each task, under a learned normal-inverse-Wishart prior."""

    def _build(self, tasks: list[Tensor]) -> nn.Module:
        return Predictive(tasks)


class WarpedStudentT(Baseline):
    """The hierarchical Student-t, after a learned monotone warp of each column."""

    def _build(self, tasks: list[Tensor]) -> nn.Module:
        return WarpedPredictive(tasks)


class FineTunedFlow(Baseline):
    """A real-NVP trained on the pooled tasks, then for a few steps on the new task's rows.

    `schedule` maps a number of shots to the best learning rate and step count found for it.
    """

    rate = 3e-3
    steps = 2_000
    tuning_rates = (3e-4, 1e-3, 3e-3)
    tuning_steps = (0, 1, 2, 3, 5, 8, 12, 20, 30, 45)
    schedule: dict[int, tuple[float, int]]

    def adapt(self, rows: Any, steps: int | None = None) -> Adapted:
        """Fine-tune a copy of the flow, by the schedule of the nearest shot count or for `steps`."""
        start = super().adapt(rows)
        nearest = min(self.schedule, key=lambda n: abs(math.log(n / len(start.support))))
        rate, tuned = self.schedule[nearest]
        steps = tuned if steps is None else check_count("steps", steps, low=0)
        density = next(islice(_fine_tune(self.density, start.support, rate), steps, None))
        return Adapted(start.coding, density, start.support)

    def _build(self, tasks: list[Tensor]) -> nn.Module:
        return PooledFlow(tasks[0].shape[1], generator(self.seed))

    def _tune_adapting(self, density: nn.Module, checks: Episodes) -> None:
        counts = [count for count in self.tuning_steps if count <= self.steps // 10]
        self.schedule = {}
        for shots in (5, 20, 50):
            trials = list(zip(*checks.draw(shots, count=4, queries=200), strict=True))
            losses = {}
            for rate in self.tuning_rates:
                runs = [_fine_tune(density, support, rate) for support, _ in trials]
                lowest = math.inf
                for step, flows in enumerate(islice(zip(*runs, strict=True), counts[-1] + 1)):
                    if step in counts:
                        score = sum(loss(f, [t]) for f, t in zip(flows, trials, strict=True))
                        losses[rate, step], lowest = score, min(lowest, score)
                        if step >= 5 and score > lowest + len(trials):  # A nat a row past its best.
                            break
            self.schedule[len(trials[0][0])] = min(losses, key=losses.__getitem__)


def _fine_tune(density: nn.Module, support: Tensor, rate: float) -> Iterator[nn.Module]:
    """Yield one copy of `density` after 0, 1, 2, ... steps on the likelihood of `support`."""
    density = copy.deepcopy(density).requires_grad_()
    yield density
    for _ in descend(density, repeat((support, support)), rate):
        yield density


BASELINES: dict[str, type[Baseline]] = {
    "KDE": KDE,
    "hierarchical Student-t": StudentT,
    "warped Student-t": WarpedStudentT,
    "fine-tuned flow": FineTunedFlow,
}
