"""Baselines for rows with categories and empty cells.

Like the model, they give a chance to a level, an integer or a date and a density to a number, they
use every known cell, and they keep the share of values that heap, such as exact zeros.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from metagen.datasets import Schema, as_family, as_frame
from metagen.datasets.codes import Array, Index, Rows
from metagen.errors import check_count, check_seed
from metagen.evaluation.baselines import copula
from metagen.evaluation.baselines.base import CHUNK_CELLS, Baseline, Episode
from metagen.evaluation.baselines.marginals import NormalScores, pseudo_observations
from metagen.evaluation.tasks import positions_by_task, stacked
from metagen.stochastic.seeding import generator, uniform


@dataclass(frozen=True)
class CellEncoder:
    """From a schema's codes to the tensors that `copula.ConditionalCells` takes, and back."""

    schema: Schema
    columns: list[NormalScores]

    @classmethod
    def fit(cls, schema: Schema, tasks: list[Array]) -> Self:
        """Learn each column's normal scores from the codes (n, d) of each task."""
        steps = [1.0 if field.categorical else field.step for field in schema.fields]
        owners = np.repeat(np.arange(len(tasks)), [len(rows) for rows in tasks])
        columns = zip(np.concatenate(tasks).T, steps, strict=True)
        return cls(schema, [NormalScores(x, owners, step) for x, step in columns])

    def encode(self, codes: Array) -> Array:
        """From (n, d) to (n, 5, d). Levels that the schema lacks share one last code."""
        codes = codes.copy()
        empty = np.isnan(codes)
        for field, column in zip(self.schema.fields, codes.T, strict=True):
            if field.categorical:
                column[column < 0] = len(field.levels)
        ends = np.stack([c.interval(x) for c, x in zip(self.columns, codes.T, strict=True)], -1)
        low = np.where(empty, 0.0, ends[0])
        high = np.where(empty, 1.0, ends[1])
        readings, noise = pseudo_observations(low, high)
        return np.stack(
            [low, high, readings, np.where(empty, copula.UNSEEN_NOISE, noise), codes], 1
        )

    def decode(self, scores: Array, codes: Array) -> Array:
        """Fill the NaNs of `codes` (..., d) with the values that have those normal `scores`."""
        for j, (field, column) in enumerate(zip(self.schema.fields, self.columns, strict=True)):
            low = -np.inf if field.low is None else field.low
            values = np.clip(column.inverse(scores[..., j]), low, field.high)
            codes[..., j] = np.where(np.isnan(codes[..., j]), values, codes[..., j])
        return codes

    def log_volumes(self, codes: Array) -> Array:
        """What turns the log chance of each row's cells (n, d) into the model's measure, (n,)."""
        numbers = [j for j, field in enumerate(self.schema.fields) if field.kind == "number"]
        return sum((self.columns[j].log_width(codes[:, j]) for j in numbers), np.zeros(len(codes)))


@dataclass(frozen=True)
class AdaptedCells:
    """A mixed baseline's distribution for each task of `support`, (tasks, n, 5, d)."""

    cells: CellEncoder
    density: Any
    support: Tensor

    @property
    def schema(self) -> Schema:
        """The schema of the family."""
        return self.cells.schema

    def log_prob(self, rows: Any) -> Array:
        """The log probability of each row's known cells, measured as a model's is.

        Args:
            rows: A table of n rows.

        Returns:
            Shape (n,).
        """
        return self.log_density(self._of_first_task(rows))

    def impute(self, rows: Any, draws: int, seed: int | None = 0) -> list[pd.DataFrame]:
        """Draw each empty cell given its row's known cells, independently of the other draws.

        Args:
            rows: A table of n rows.
            draws: The number of completed tables.
            seed: Seeds the draws. None gives fresh ones.

        Returns:
            Tables of the schema's columns, with the index of `rows`.
        """
        asked = self._of_first_task(rows)
        table = self.schema.decode(self.draw(asked, check_count("draws", draws), check_seed(seed)))
        index = as_frame(rows).index
        return [table[k * len(asked) : (k + 1) * len(asked)].set_axis(index) for k in range(draws)]

    @torch.no_grad()
    def log_density(self, asked: Rows) -> Array:
        """As `log_prob`, for the codes of any of the tasks. Those of as many rows go together."""
        queries = torch.from_numpy(self.cells.encode(asked.codes))
        by_length = defaultdict(list)
        for rows in self._chunks(asked):
            by_length[len(rows)].append(rows)
        result = np.zeros(len(asked))
        for length, chunks in by_length.items():
            count = max(self._chunk_rows // length, 1)
            for start in range(0, len(chunks), count):
                rows = np.array(chunks[start : start + count])
                support = self.support[asked.owners[rows[:, 0]]]
                result[rows] = self.density.chain(support, queries[torch.tensor(rows)]).numpy()
        return result - self.cells.log_volumes(asked.codes)

    @torch.no_grad()
    def draw(self, asked: Rows, draws: int, seed: int) -> Array:
        """As `impute`, from the codes of any of the tasks to codes (draws, n, d)."""
        rng = generator(seed)
        queries = torch.from_numpy(self.cells.encode(asked.codes))
        scores, codes = np.zeros((2, draws, *asked.codes.shape))
        for rows in self._chunks(asked):
            support = self.support[asked.owners[rows[0]]]
            drawn = self.density.draw(support, queries[rows], draws, rng)
            scores[:, rows], codes[:, rows] = (part.numpy() for part in drawn)
        return np.where(np.isnan(asked.codes), self.cells.decode(scores, codes), asked.codes)

    def _of_first_task(self, rows: Any) -> Rows:
        return stacked([self.schema.encode(rows)])

    @property
    def _chunk_rows(self) -> int:
        _, shots, _, dim = self.support.shape
        return max(CHUNK_CELLS // (dim * max(dim, shots, 64)), 1)

    def _chunks(self, asked: Rows) -> Iterator[Index]:
        """The positions of a few rows of one task at a time."""
        for rows in positions_by_task(asked.owners, len(self.support)):
            for start in range(0, len(rows), self._chunk_rows):
                yield rows[start : start + self._chunk_rows]


class MixedBaseline(Baseline):
    """A `Baseline` for tables with a schema. It is trained to predict cells hidden at random."""

    widths: ClassVar[tuple[int, ...]]
    rate = 0.02
    head_rate = 3e-3
    weight_decay = 0.1
    batch_columns = 48
    cells: CellEncoder

    def fit(self, data: Any, task: str | None = None, schema: Any = "auto") -> Self:
        """Learn from a family of tasks.

        Args:
            data: A `TaskFamily`, a mapping of names to rows, or a long table.
            task: The column of a long table that names each row's task.
            schema: As for `MetaPrior.fit`. A family that has a schema keeps it.

        Returns:
            This baseline.

        Raises:
            InputError: If the schema does not fit the data, or no task has two rows.
        """
        family = as_family(data, task, schema or "auto")
        assert family.schema is not None
        tasks = [family.codes(name) for name in family]
        self.cells = CellEncoder.fit(family.schema, tasks)
        self.dim = len(family.schema.fields)
        self._learn(map(self.cells.encode, tasks))
        return self

    def adapt(self, rows: Any) -> AdaptedCells:
        """Return the distribution of the task that `rows`, a table, come from.

        Raises:
            InputError: If the baseline is not fitted, or the rows do not have its columns.
        """
        self._check_fitted()
        return self.adapt_codes(stacked([self.cells.schema.encode(rows)]))

    def adapt_codes(self, seen: Rows) -> AdaptedCells:
        """As `adapt`, for the codes of several tasks, which must have equally many rows."""
        rows = np.array(positions_by_task(seen.owners, seen.owners.max() + 1))
        support = self.cells.encode(seen.codes)[rows]
        return AdaptedCells(self.cells, self.density, torch.from_numpy(support))

    def _build(self, tasks: list[Tensor]) -> nn.Module:
        fields = self.cells.schema.fields
        levels = [len(field.levels) + 1 if field.categorical else 0 for field in fields]
        stepped = [column.stepped for column in self.cells.columns]
        return copula.ConditionalCells(tasks, levels, stepped, self.widths, generator(self.seed))

    def _optimiser(self, density: nn.Module) -> torch.optim.Optimizer:
        named = list(density.named_parameters())
        head, rest = ([w for n, w in named if n.startswith("head") == is_] for is_ in (True, False))
        groups: list[dict[str, Any]] = [
            {"params": rest, "weight_decay": 0.0},
            {"params": head, "lr": self.head_rate, "weight_decay": self.weight_decay},
        ]
        return torch.optim.AdamW(groups, self.rate, fused=True)

    def _episode(self, rows: Tensor, n: int, rng: torch.Generator) -> Episode:
        known = ~rows[:, n:, copula.CODE].isnan()
        shown = uniform((*known.shape[:2], 1), rows, rng)
        return rows[:, :n], rows[:, n:], known & (uniform(known.shape, rows, rng) < shown)


class IndependentColumns(MixedBaseline):
    """Each column alone: the task's own values, shrunk towards those of the family."""

    widths = ()
    least_share = 1 / 32


class MixedEffectsCopula(MixedBaseline):
    """A Gaussian copula with a random mean for each task, and linear terms for categories."""

    widths = (32,)


class MaskedNetwork(MixedBaseline):
    """The copula's conditionals, corrected by a perceptron (Uria, Murray and Larochelle, 2014)."""

    widths = (128, 128)
