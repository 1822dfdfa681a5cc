"""Baselines for complete, numeric rows.

They share the model's `TableEncoder`, and so its treatment of integers, bounds and repeated values.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from metagen.datasets import as_family, as_rows
from metagen.datasets.codes import Array, Rows
from metagen.datasets.encoder import TableEncoder
from metagen.errors import InputError, check_count
from metagen.evaluation.baselines import densities
from metagen.evaluation.baselines.base import CHUNK_CELLS, Baseline, Episode, capped_loss
from metagen.evaluation.tasks import positions_by_task
from metagen.stochastic.seeding import generator

Rates = tuple[float, float]  # of a flow's couplings, and of its shift and scale


@dataclass(frozen=True)
class Adapted:
    """A numeric baseline's density for one task."""

    encoder: TableEncoder
    density: nn.Module
    support: Tensor

    @torch.no_grad()
    def log_prob(self, x: Any) -> Array:
        """The log density of each row, in the data's own units.

        Args:
            x: Rows of shape (n, d).

        Returns:
            Shape (n,). A row with an empty cell gets NaN, and one outside the bounds −inf.
        """
        rows = as_rows(x, self.encoder.names, self.encoder.dim, keep_incomplete=True)
        incomplete = np.isnan(rows).any(1)
        possible = ~incomplete & ~self.encoder.impossible(rows).any(1)
        z, log_det = self.encoder.encode(rows[possible])
        chunks = torch.from_numpy(z).split(max(CHUNK_CELLS // max(*self.support.shape, 64), 1))
        parts = [self.density(self.support, chunk).numpy() for chunk in chunks if len(chunk)]
        result = np.where(incomplete, np.nan, -np.inf)
        result[possible] = np.concatenate([[], *parts]) + log_det
        return result


@dataclass(frozen=True)
class AdaptedToEach:
    """A numeric baseline's densities for several tasks."""

    tasks: list[Adapted]

    def log_density(self, asked: Rows) -> Array:
        """The log density of each row under its own task's density, (n,)."""
        result = np.zeros(len(asked))
        groups = positions_by_task(asked.owners, len(self.tasks))
        for task, rows in zip(self.tasks, groups, strict=True):
            result[rows] = task.log_prob(asked.codes[rows])
        return result


class NumericBaseline(Baseline):
    """A `Baseline` for complete, numeric rows."""

    kind: ClassVar[type[nn.Module]]
    encoder: TableEncoder

    def fit(self, data: Any, task: str | None = None) -> Self:
        """Learn from a family of tasks.

        Args:
            data: A `TaskFamily`, a mapping of names to rows, or a long table.
            task: The column of a long table that names each row's task.

        Returns:
            This baseline.

        Raises:
            InputError: If the family has a schema, or no task of two rows.
        """
        family = as_family(data, task)
        if family.schema is not None:
            raise InputError("this baseline takes no schema: use one of MIXED_BASELINES")
        self.encoder = TableEncoder.fit(family, self.bounds)
        self.dim = len(self.encoder.varying)
        self._learn(family.values())
        return self

    def adapt(self, rows: Any) -> Adapted:
        """Return the density of the task that `rows`, of shape (n, d), come from.

        Raises:
            InputError: If the baseline is not fitted, or the rows do not have its columns.
        """
        self._check_fitted()
        rows = as_rows(rows, self.encoder.names, self.encoder.dim)
        support = self._encode(torch.from_numpy(rows), self.seed)
        return Adapted(self.encoder.for_task(rows), self.density, support)

    def adapt_codes(self, seen: Rows) -> AdaptedToEach:
        """As `adapt`, for the rows of several tasks."""
        groups = positions_by_task(seen.owners, seen.owners.max() + 1)
        return AdaptedToEach([self.adapt(seen.codes[rows]) for rows in groups])

    def _encode(self, rows: Tensor, seed: int) -> Tensor:
        """Rows (..., dim) as coordinates (..., d), with noise on the integers."""
        flat = self.encoder.dequantise(rows.flatten(0, -2).numpy(), np.random.default_rng(seed))
        return torch.from_numpy(self.encoder.encode(flat)[0]).unflatten(0, rows.shape[:-1])

    def _build(self, tasks: list[Tensor]) -> nn.Module:
        return self._density([self._encode(rows, self.seed + k) for k, rows in enumerate(tasks)])

    def _density(self, tasks: list[Tensor]) -> nn.Module:
        return self.kind(tasks)

    def _episode(self, rows: Tensor, n: int, rng: torch.Generator) -> Episode:
        z = self._encode(rows, int(torch.randint(2**62, (), generator=rng)))
        return z[:, :n], z[:, n:]


class KDE(NumericBaseline):
    """A kernel on each of the task's rows, with a learned shape, tail and bandwidth rule."""

    kind = densities.KernelDensity


class StudentT(NumericBaseline):
    """A Gaussian for each task, under a learned normal-inverse-Wishart prior."""

    kind = densities.PosteriorPredictive


class WarpedStudentT(NumericBaseline):
    """The hierarchical Student-t, after a learned monotone warp of each column."""

    kind = densities.WarpedPredictive


class FineTunedFlow(NumericBaseline):
    """A real-NVP trained on the pooled, centred tasks, then for a few steps on a new task's rows.

    Attributes:
        schedule: For each number of shots, the best learning rates and step count found.
    """

    rate = 3e-3
    least_share = 1 / 4
    tuning_rates = ((1e-3, 2e-2), (2e-4, 5e-3))
    tuning_tasks = 8
    tuning_steps = 200
    schedule: dict[int, tuple[Rates, int]]

    def adapt(self, rows: Any, steps: int | None = None) -> Adapted:
        """Fine-tune a copy of the flow on `rows`, of shape (n, d).

        Args:
            rows: The task's rows.
            steps: The length of fine-tuning. By default it is as tuned for the nearest shot count.

        Returns:
            The task's density.
        """
        start = super().adapt(rows)
        nearest = min(self.schedule, key=lambda n: abs(math.log(n / len(start.support))))
        rates, tuned = self.schedule[nearest]
        steps = tuned if steps is None else check_count("steps", steps, low=0)
        run = self._fine_tuning(self.density, start.support, rates, steps)
        return Adapted(start.encoder, next(islice(run, steps, None)), start.support)

    def _density(self, tasks: list[Tensor]) -> nn.Module:
        return densities.PooledFlow(tasks, generator(self.seed))

    def _fine_tuning(
        self, density: nn.Module, support: Tensor, rates: Rates, steps: int
    ) -> Iterator[nn.Module]:
        def optimiser(live: Any) -> torch.optim.Optimizer:
            groups = [{"params": live.flow.parameters()}, {"params": [live.affine], "lr": rates[1]}]
            return torch.optim.Adam(groups, rates[0], fused=True)

        return self._descend(density, lambda step, rng: (support, support), steps, optimiser)

    def _tune_adapting(self, density: nn.Module, checks: list[Episode]) -> None:
        self.schedule = {}
        for check in checks:
            stops = {rates: self._best_stop(density, check, rates) for rates in self.tuning_rates}
            rates = min(stops, key=stops.__getitem__)
            self.schedule[check[0].shape[1]] = rates, stops[rates][1]

    def _best_stop(self, density: nn.Module, check: Episode, rates: Rates) -> tuple[float, int]:
        """The lowest loss on the queries while fine-tuning on the supports, and its step."""
        trials = list(zip(*check, strict=True))[: self.tuning_tasks]
        steps = min(self.steps // 4, self.tuning_steps)
        runs = [self._fine_tuning(density, support, rates, steps) for support, _ in trials]
        best = math.inf, 0
        for step, flows in enumerate(zip(*runs, strict=True)):
            if step % (1 + step // 8) == 0:
                losses = [capped_loss(f, [trial]) for f, trial in zip(flows, trials, strict=True)]
                best = min(best, (float(np.mean(losses)), step))
            if step > 1.3 * best[1] + 3:
                break
        return best
