"""Simpler few-shot density models: `BASELINES[name](seed=0).fit(family).adapt(rows).log_prob(x)`.

They code columns as the model does, and choose every setting on the training tasks alone.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import cycle, islice, repeat
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from metagen.datasets import as_family, as_rows
from metagen.errors import InputError, check_count
from metagen.evaluation.densities import Kernels, PooledFlow, Predictive, WarpedPredictive
from metagen.evaluation.tuning import Episode, Episodes, loss, training
from metagen.generative.transforms.encoder import Array, Bounds, TableEncoder
from metagen.stochastic.seeding import generator

__all__ = ["BASELINES"]

START_ROWS = 500  # of each task, for the starting weights
CHUNK_CELLS = 2**20
SHOTS = (5, 20, 50)

Rates = tuple[float, float]  # of a flow's couplings, and of its shift and scale


@dataclass(frozen=True)
class Adapted:
    """A baseline's density for one task."""

    encoder: TableEncoder
    density: nn.Module
    support: Tensor

    @torch.no_grad()
    def log_prob(self, x: Any) -> Array:
        """The log density of each row, in the data's own units: NaN and −inf as for a model."""
        rows = as_rows(x, self.encoder.names, self.encoder.dim, keep_incomplete=True)
        incomplete = np.isnan(rows).any(1)
        possible = ~incomplete & ~self.encoder.impossible(rows).any(1)
        z, log_det = self.encoder.encode(rows[possible])
        chunks = torch.from_numpy(z).split(max(CHUNK_CELLS // max(*self.support.shape, 64), 1))
        parts = [self.density(self.support, chunk).numpy() for chunk in chunks if len(chunk)]
        result = np.where(incomplete, np.nan, -np.inf)
        result[possible] = np.concatenate([[], *parts]) + log_det
        return result


class Baseline(ABC):
    """A density learned across tasks in at most `steps` steps, and tuned for `shots` rows seen."""

    rate = 0.05
    steps = 400
    encoder: TableEncoder
    density: nn.Module

    def __init__(
        self,
        seed: int = 0,
        steps: int | None = None,
        bounds: Bounds | None = None,
        shots: int | Iterable[int] = SHOTS,
    ) -> None:
        self.seed = check_count("seed", seed, low=0)
        self.steps = self.steps if steps is None else check_count("steps", steps, low=0)
        self.bounds = bounds
        self.shots = shot_counts(shots)

    def fit(self, data: Any, task: str | None = None) -> Self:
        """Choose the settings on a fifth of the tasks, held out; then train afresh on all."""
        family = as_family(data, task)
        tasks = [rows for rows in family.values() if len(rows) > 1]
        if not tasks:
            raise InputError("a baseline needs a training task with at least 2 rows")
        self.encoder = TableEncoder.fit(family, self.bounds)
        episodes = Episodes(tasks, self.encoder, np.random.default_rng(self.seed))
        most, held_out = episodes.split()
        checks = [held_out.draw(n, queries=128) for n in self.shots]
        lengths = {self.steps >> halvings for halvings in range(5)}
        trials = {
            step: copy.deepcopy(density)
            for step, density in enumerate(islice(self._training(most), self.steps + 1))
            if step in lengths
        }
        self.steps_taken = min(trials, key=lambda step: self._judge(trials[step], checks))
        self._tune_adapting(trials[self.steps_taken], checks)
        self.density = next(islice(self._training(episodes), self.steps_taken, None))
        return self

    def adapt(self, rows: Any) -> Adapted:
        """Return the density of the task that `rows` come from."""
        if not hasattr(self, "density"):
            raise InputError("this baseline is not fitted: call fit(family) first")
        rows = as_rows(rows, self.encoder.names, self.encoder.dim)
        encoder = self.encoder.for_task(rows)
        z, _ = encoder.encode(encoder.dequantise(rows, np.random.default_rng(self.seed)))
        return Adapted(encoder, self.density, torch.from_numpy(z))

    def _training(self, source: Episodes) -> Iterator[nn.Module]:
        shuffled = [source.rng.permutation(rows)[:START_ROWS] for rows in source.tasks]
        start = self._build([source.encode(rows) for rows in shuffled])
        return training(start, map(source.draw, cycle(self.shots)), self.rate)

    @abstractmethod
    def _build(self, tasks: list[Tensor]) -> nn.Module:
        """The untrained density, given each task's coordinates."""

    def _judge(self, density: nn.Module, checks: list[Episode]) -> float:
        """How well `density` does once adapted; lower is better."""
        return loss(density, checks)

    def _tune_adapting(self, density: nn.Module, checks: list[Episode]) -> None:  # noqa: B027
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

    `schedule` maps a number of shots to the best learning rates and step count found for it.
    """

    rate = 3e-3
    steps = 800
    tuning_rates = ((3e-3, 3e-2), (5e-4, 5e-3))
    tuning_tasks = 6
    schedule: dict[int, tuple[Rates, int]]

    def adapt(self, rows: Any, steps: int | None = None) -> Adapted:
        """Fine-tune a copy of the flow, as tuned for the nearest shot count or for `steps`."""
        start = super().adapt(rows)
        nearest = min(self.schedule, key=lambda n: abs(math.log(n / len(start.support))))
        rates, tuned = self.schedule[nearest]
        steps = tuned if steps is None else check_count("steps", steps, low=0)
        density = next(islice(_fine_tuning(self.density, start.support, rates), steps, None))
        return Adapted(start.encoder, density, start.support)

    def _build(self, tasks: list[Tensor]) -> nn.Module:
        return PooledFlow(tasks[0].shape[1], generator(self.seed))

    def _judge(self, density: nn.Module, checks: list[Episode]) -> float:
        # The flow that scores best as it stands is not the one that fine-tunes best.
        return self._best_stop(density, checks[len(checks) // 2], self.tuning_rates[0])[0]

    def _tune_adapting(self, density: nn.Module, checks: list[Episode]) -> None:
        self.schedule = {}
        for check in checks:
            stops = {rates: self._best_stop(density, check, rates) for rates in self.tuning_rates}
            rates = min(stops, key=stops.__getitem__)
            self.schedule[check[0].shape[1]] = rates, stops[rates][1]

    def _best_stop(self, density: nn.Module, check: Episode, rates: Rates) -> tuple[float, int]:
        """The lowest loss on the queries while fine-tuning on the supports, and its step."""
        trials = list(zip(*check, strict=True))[: self.tuning_tasks]
        runs = zip(*(_fine_tuning(density, support, rates) for support, _ in trials), strict=True)
        best = math.inf, 0
        for step, flows in enumerate(islice(runs, self.steps // 4 + 1)):
            if step % (1 + step // 8) == 0:
                losses = [loss(flow, [trial]) for flow, trial in zip(flows, trials, strict=True)]
                best = min(best, (float(np.mean(losses)), step))
            if step > 1.3 * best[1] + 3:
                break
        return best


def _fine_tuning(density: nn.Module, support: Tensor, rates: Rates) -> Iterator[nn.Module]:
    return training(density, repeat((support, support)), rates[0], affine=rates[1])


def shot_counts(shots: int | Iterable[int]) -> tuple[int, ...]:
    """The distinct counts in `shots`, from the least."""
    counts = {check_count("shots", n) for n in (shots if isinstance(shots, Iterable) else [shots])}
    if not counts:
        raise InputError(f"shots is empty: give one or more counts, such as {SHOTS}")
    return tuple(sorted(counts))


BASELINES: dict[str, type[Baseline]] = {
    "KDE": KDE,
    "hierarchical Student-t": StudentT,
    "warped Student-t": WarpedStudentT,
    "fine-tuned flow": FineTunedFlow,
}
