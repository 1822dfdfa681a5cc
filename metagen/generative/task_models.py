"""The models of all the tasks of one long table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from metagen import distributed, storage
from metagen.datasets import has_task, task_cells, task_name, task_owners, task_types
from metagen.datasets.reading.table import Table, listing
from metagen.datasets.tasks import NO_TASK, TaskColumns, task_columns
from metagen.errors import InputError, check_seed, warn
from metagen.generative import laws
from metagen.generative.batch import TaskBatch
from metagen.generative.law import Index, Saved, Tasks
from metagen.generative.model import Model, TaskModel, check_steps
from metagen.generative.sharing import SharedTasks
from metagen.generative.simulation import preceded
from metagen.stochastic.modes import one_thread, outside_inference


class TaskModels(Model, Mapping[Any, TaskModel]):
    """Maps each task's name to its `TaskModel`, and answers for all of them at once.

    It comes from `MetaPrior.adapt(table, task=)` or `metagen.load`. A question's rows go to their
    tasks by the task column. Those of a task that it does not know are answered from the prior and
    their covariates. In a torch.distributed group, every process must ask each question, and they
    share its tasks. Its file holds the rows, and is as private as they are.

    Args:
        batch: The adapted tasks.
        names: Their names, as `datasets.task_name` spells them.

    Example:
        >>> models = prior.adapt(table, task="patient")
        >>> len(models), len(models[3].rows)
        (8, 50)
        >>> models.predict(table, "weight").shape
        (400, 4)
    """

    kind = "models"
    __eq__ = object.__eq__  # A mapping's own would build every model, to find that they differ.
    __hash__ = object.__hash__

    def __init__(self, batch: TaskBatch, names: Sequence[str]) -> None:
        self._batch = batch
        self._positions = {name: position for position, name in enumerate(names)}

    def __getitem__(self, key: Any) -> TaskModel:
        if key not in self:
            raise KeyError(key)
        with outside_inference():
            return TaskModel._of(self._batch.select(self._positions[task_name(key)]))

    def __contains__(self, key: object) -> bool:
        return task_name(key) in self._positions

    def __iter__(self) -> Iterator[Any]:
        cells = self._task_cells
        if cells.shape[1] == 1:
            return iter(cells.iloc[:, 0].tolist())
        return cells.itertuples(index=False, name=None)

    def __len__(self) -> int:
        return len(self._positions)

    def __repr__(self) -> str:
        sizes = f"{len(self):,} tasks, {len(self.codes):,} rows"
        return f"TaskModels({sizes}, columns={self.columns or self.dim})"

    def adapt(self, rows: Any, steps: int | None = None, seed: int | None = 0) -> "TaskModels":
        """Return the models of the old rows and some more together. These are unchanged.

        Args:
            rows: A long table with the task column, of old tasks or new ones. With a time, a row
                that has the task and the time of an old row, and contradicts none of its cells,
                fills that row's gaps.
            steps: As in `MetaPrior.adapt`.
            seed: As in `MetaPrior.adapt`.

        Raises:
            InputError: As `MetaPrior.adapt` does.
        """
        return self._grown(self._batch, list(self._positions), rows, steps, seed)

    @classmethod
    def from_record(cls, record: storage.Record, device: torch.device) -> Self:
        """Rebuild the models that `record` holds, on `device`."""
        names = record.settings["names"]
        return cls(TaskBatch.restore((record.settings, record.tensors), len(names), device), names)

    @classmethod
    def _of_table(
        cls, prior: TaskBatch, rows: Any, task: TaskColumns, steps: int | None, seed: int | None
    ) -> Self:
        """The models of the tasks that the columns `task` of `rows` name."""
        table = prior.codec.table(rows)
        columns = [_as_spelled(table, column) for column in task_columns(task)]
        if modelled := [name for name in columns if name in (prior.codec.columns or ())]:
            raise InputError(
                f"{listing(modelled)} is one of the prior's columns, so it names no task"
            )
        family = replace(
            prior.family,
            task_column=columns[0] if len(columns) == 1 else tuple(columns),
            task_types=task_types(table, task),
        )
        codec = laws.codec_of(family.law, family.task_column)
        return cls._grown(replace(prior, family=family, codec=codec), [], table, steps, seed)

    @classmethod
    @one_thread()
    @outside_inference()
    def _grown(
        cls, batch: TaskBatch, names: list[str], rows: Any, steps: int | None, seed: int | None
    ) -> Self:
        """The models of `batch`, whose tasks have these `names`, and of `rows`."""
        steps = check_steps(steps)
        seed = check_seed(seed)
        task = batch.family.task_column
        table = batch.codec.table(rows)
        found, owners = task_owners(table, task)
        nameless = owners == NO_TASK
        if nameless.any():
            label = listing(task_columns(task))
            if nameless.all():
                raise InputError(f"column {label} of {table.source} is empty, so it names no task")
            warn(f"left out {nameless.sum():,} of {len(owners):,} rows whose {label} is empty")
            table = replace(table, frame=table.frame[~nameless])
        names = list(dict.fromkeys(names + found))
        owners = pd.Index(names).get_indexer(pd.Index(found))[owners[~nameless]].astype(np.int64)
        return cls(batch.grown(table, owners, len(names), steps, seed), names)

    @cached_property
    def _task_cells(self) -> pd.DataFrame:
        """The cells that name each task in a long table."""
        family = self._batch.family
        return task_cells(list(self._positions), family.task_column, family.task_types)

    @property
    def _tasks(self) -> Tasks:
        tasks = self._batch.tasks
        return tasks if distributed.size() == 1 else SharedTasks(tasks)

    def _owners(self, table: Table) -> Index:
        if not has_task(table, self.task_column):
            raise InputError(
                f"{table.source} has no column {listing(task_columns(self.task_column))} to say "
                "which task each row belongs to: add it, or ask one task's model, models[name]"
            )
        names, owners = task_owners(table, self.task_column)
        known = self._positions
        # A new task comes after the batch, and a row that names none is a task of its own.
        places = [known.get(name, len(known) + k) for k, name in enumerate(names)]
        nameless = owners == NO_TASK
        alone = len(known) + len(names) + nameless.cumsum()
        owners = np.where(nameless, alone, np.array([*places, NO_TASK])[owners])
        if (is_new := owners >= len(known)).any():
            owners[is_new] = len(known) + np.unique(owners[is_new], return_inverse=True)[1]
        return owners

    def _with_tasks(self, rows: Any, owners: Index) -> pd.DataFrame:
        if isinstance(rows, np.ndarray):
            rows = pd.DataFrame(rows, columns=self.columns)
        return preceded(rows, self._task_cells.iloc[owners])

    def _saved(self) -> Saved:
        settings, tensors = self._batch.saved()
        return settings | {"names": list(self._positions)}, tensors

    def _own_summary(self) -> dict[str, Any]:
        return {"tasks": len(self), "rows": len(self.codes)}


def _as_spelled(table: Table, column: Any) -> str:
    """The name of a column or of an index level, in the table's own letter case."""
    is_level = column in table.frame.index.names and not table.has(column)
    return column if is_level else str(table.labels[table.find(column)])
