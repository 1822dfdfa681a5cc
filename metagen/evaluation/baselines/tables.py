"""Baselines that need no gradient descent across episodes, and answer for a whole table at once."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from metagen.datasets import Schema, as_family, as_frame, filled
from metagen.datasets.codes import Array, Rows
from metagen.datasets.tasks import TaskColumns
from metagen.errors import InputError, check_count, check_seed
from metagen.evaluation import tasks


class TableBaseline(ABC):
    """Draws the empty cells of many tasks' rows. Each cell is drawn from its own law, alone.

    Args:
        seed: Picks the training rows, if there are many. None draws a fresh seed.
    """

    schema: Schema

    def __init__(self, seed: int | None = 0) -> None:
        self.seed = check_seed(seed)

    def fit(
        self,
        data: Any,
        task: TaskColumns | None = None,
        schema: Any = "auto",
        time: str | None = None,
    ) -> Self:
        """Learn from a family of tasks.

        Args:
            data: A `TaskFamily`, a mapping of names to rows, or a long table.
            task: The column of a long table that names each row's task.
            schema: As for `MetaPrior.fit`. A family that has a schema keeps it.
            time: The column that holds each row's time, if the tasks are records.

        Returns:
            This baseline.

        Raises:
            InputError: If the schema does not fit the data.
        """
        family = as_family(data, task, schema or "auto", time)
        assert family.schema is not None
        return self.fit_codes(family.schema, tasks.stacked([family.codes(k) for k in family]))

    def fit_codes(self, schema: Schema, rows: Rows) -> Self:
        """As `fit`, for `rows` that are already codes of `schema`."""
        self.schema = schema
        self._learn(rows)
        return self

    def adapt(self, rows: Any, task: TaskColumns | None = None) -> "AdaptedTasks":
        """Return the answers for the tasks that `rows` come from.

        Args:
            rows: A table.
            task: Its column that names each row's task. With None, the rows are of one task.

        Raises:
            InputError: If the baseline is not fitted, or the rows do not have its columns.
        """
        if not hasattr(self, "schema"):
            raise InputError("this baseline is not fitted: call fit(family) first")
        owners, names = pd.factorize(tasks.task_names(rows, task))
        return AdaptedTasks(self, Rows(self.schema.encode(rows), owners), task, list(names))

    def adapt_codes(self, seen: Rows) -> "AdaptedTasks":
        """As `adapt`, for rows that are already codes."""
        return AdaptedTasks(self, seen, None, [""])

    @abstractmethod
    def draw(self, seen: Rows, asked: Rows, draws: int, rng: np.random.Generator) -> Array:
        """Values (draws, n, columns) for the empty cells of `asked`, given the rows `seen`."""

    @abstractmethod
    def _learn(self, rows: Rows) -> None:
        """Learn from the training tasks' `rows`."""


@dataclass(frozen=True)
class AdaptedTasks:
    """A `TableBaseline` with the rows that it has seen of some tasks."""

    baseline: TableBaseline
    seen: Rows
    task: TaskColumns | None
    names: list[str]

    def impute(self, rows: Any, draws: int, seed: int | None = 0) -> list[pd.DataFrame]:
        """Draw the empty cells of `rows`. Covariates and times are left as they are.

        Args:
            rows: A table of n rows, with the task column if `adapt` was given one.
            draws: The number of completed tables.
            seed: Seeds the draws. None gives fresh ones.

        Returns:
            Copies of `rows`.
        """
        schema = self.baseline.schema
        names = np.append(self.names, tasks.task_names(rows, self.task))
        owners = pd.factorize(names)[0][len(self.names) :]
        asked = Rows(schema.encode(rows), owners)
        drawn = self.draw(asked, check_count("draws", draws), check_seed(seed))
        empty = np.isnan(asked.codes) & tasks.measured(schema)
        return [filled(as_frame(rows), schema.decode(codes), empty) for codes in drawn]

    def draw(self, asked: Rows, draws: int, seed: int) -> Array:
        """As `impute`, from codes to codes (draws, n, columns)."""
        drawn = self.baseline.draw(self.seen, asked, draws, np.random.default_rng(seed))
        empty = np.isnan(asked.codes) & tasks.measured(self.baseline.schema)
        return np.where(empty, drawn, asked.codes)


class LastValue(TableBaseline):
    """Carries a task's last known value forward in time, or else its first one backward.

    A task that has no value of a column gets draws from the pooled training column.
    """

    def draw(self, seen: Rows, asked: Rows, draws: int, rng: np.random.Generator) -> Array:
        both = tasks.joined(seen, asked)
        order = both.codes[:, self.time].argsort(kind="stable")
        by_task = pd.DataFrame(both.codes[order]).groupby(both.owners[order])
        carried = by_task.ffill().fillna(by_task.bfill()).to_numpy()[order.argsort()][len(seen) :]
        pooled = [rng.choice(values, (draws, len(asked))) for values in self.columns]
        return np.where(np.isnan(carried), np.stack(pooled, -1), carried)

    def _learn(self, rows: Rows) -> None:
        self.time = tasks.time_position(self.schema)
        if self.time is None:
            raise InputError("the last value needs rows in time: give time=")
        self.columns = [x[~np.isnan(x)] if not np.isnan(x).all() else x for x in rows.codes.T]
