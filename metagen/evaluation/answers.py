"""What every method that is scored must answer, and metagen's models in that form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from metagen.datasets import Schema
from metagen.datasets.codes import Array, Rows
from metagen.evaluation import tasks


class Answers(Protocol):
    """A method that has seen some rows of each task. It is asked about codes."""

    def draw(self, asked: Rows, draws: int, seed: int) -> Array:
        """The rows with their empty cells drawn, (draws, n, columns)."""

    def log_density(self, asked: Rows) -> Array:
        """The log density of each row's known cells, (n,)."""


@dataclass(frozen=True)
class ModelAnswers:
    """A prior, a task's model or many tasks' models, asked by one public call for all rows.

    Args:
        model: What is asked.
        schema: Its columns.
        table: Turns rows into the table that `model` takes.
    """

    model: Any
    schema: Schema
    table: Callable[[Rows], pd.DataFrame]

    @classmethod
    def adapted(cls, prior: Any, schema: Schema, seen: Rows, seed: int) -> "ModelAnswers":
        """Adapt `prior` to every task of `seen` at once. The tasks are named by their numbers."""
        task = "task"
        while task in map(str.casefold, schema.columns):
            task += "_"

        def table(rows: Rows) -> pd.DataFrame:
            return schema.decode(rows.codes).set_axis(pd.Index(rows.owners, name=task))

        return cls(prior.adapt(table(seen), seed=seed, task=task), schema, table)

    def draw(self, asked: Rows, draws: int, seed: int) -> Array:
        tables = self.model.impute(self.table(asked), draws, seed)
        codes = self.schema.encode(pd.concat(tables, ignore_index=True))
        return codes.reshape(draws, *asked.codes.shape)

    def log_density(self, asked: Rows) -> Array:
        return self.model.log_prob(self.table(asked))


def blanked(schema: Schema, rows: Rows) -> Rows:
    """The rows with nothing but their covariates and their times."""
    return Rows(np.where(tasks.measured(schema), np.nan, rows.codes), rows.owners)
