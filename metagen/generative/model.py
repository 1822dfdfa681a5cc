"""What priors and models have in common, and the model of one task."""

from typing import Any, Self

import numpy as np
import torch

from metagen import storage
from metagen.datasets import has_task, task_owners, warn_if_pooled
from metagen.datasets.reading.table import Table, listing
from metagen.datasets.tasks import task_columns
from metagen.errors import check_count, check_seed, warn
from metagen.generative import laws
from metagen.generative.batch import FittedFamily, TaskBatch, TaskColumn
from metagen.generative.density import Density
from metagen.generative.law import Array, Index, Saved
from metagen.generative.presets.base import Preset
from metagen.generative.questions import MAX_ROWS
from metagen.generative.simulation import Simulation
from metagen.stochastic.modes import one_thread, outside_inference

MAX_SAMPLES = MAX_ROWS
MAX_STEPS = 10_000_000
NAMED_TASKS = 3  # in a message


class Model(Simulation, storage.Saveable):
    """The distribution of a table's rows: for an unseen task, for one task or for many."""

    @property
    def codes(self) -> Array:
        """The rows that it was adapted to, as numbers (n, columns). A prior has none."""
        return self._batch.rows.codes

    @property
    def rows(self) -> Any:
        """The rows that it was adapted to: a DataFrame if it has a schema, else an array.

        `TaskModels` gives one long table, which starts with the task column.
        """
        batch = self._batch
        return self._with_tasks(batch.codec.adapted_rows(batch.rows.codes), batch.rows.owners)

    @property
    def task_column(self) -> TaskColumn:
        """The column that names a long table's tasks, a tuple of several, or None."""
        return self._batch.family.task_column

    @property
    def preset(self) -> Preset:
        """The preset that the prior was fitted with."""
        return self._batch.family.preset

    @property
    def device(self) -> torch.device:
        """Where its tensors live."""
        return self._batch.family.device

    def _summary(self) -> dict[str, Any]:
        batch = self._batch
        fields = batch.codec.schema.fields
        names = self.columns or range(self.dim)
        of_law = laws.summary(batch.tasks)
        summary: dict[str, Any] = {
            "preset": batch.family.preset.name,
            "law": batch.family.law.name,
            "columns": list(names),
            "integers": [names[j] for j, field in enumerate(fields) if field.kind == "integer"],
            "constants": [names[j] for j in of_law.pop("constants")],
            "bounds": {f.name: [f.low, f.high] for f in fields if (f.low, f.high) != (None, None)},
        }
        if self.schema is not None:
            summary["schema"] = self.schema.to_dict()
        task = self.task_column
        summary["task_column"] = list(task) if isinstance(task, tuple) else task
        return summary | self._own_summary() | of_law

    def _own_summary(self) -> dict[str, Any]:
        """What `describe` says of this kind of object alone."""
        raise NotImplementedError


class OneTask(Model):
    """A model that does not tell tasks apart.

    With a density law, it shows that law's parts. With a schema the default has none, and shows
    those of a density that is fitted to stand in for it.

    Attributes:
        encoder: Maps rows to the coordinates on which `density` lives.
        density: The `torch.nn.Module` that models those coordinates.
        mixed: With a schema, the modules for levels and empty cells. Else None.
        coordinates: With a schema, the adapted rows' coordinates (n, d), with empty cells filled.
        joint: The law of a whole row, in the form that the questions are put to.
    """

    encoder: Any
    density: Density
    mixed: Any
    coordinates: Array
    joint: Any

    def __getattr__(self, name: str) -> Any:
        if name in laws.PARTS:
            return laws.part(self._batch.family.law, self._batch.tasks, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _warn_of_tasks(self, table: Table, outcome: str) -> None:
        """Warn if the rows of a question name several tasks, and say which call serves those."""
        if not has_task(table, self.task_column):
            return
        names, _ = task_owners(table, self.task_column)
        if len(names) > 1:
            columns = task_columns(self.task_column)
            task = columns[0] if len(columns) == 1 else columns
            warn(
                f"column {listing(columns)} of {table.source} names {len(names):,} tasks "
                f"({listing(names, NAMED_TASKS)}), but {outcome}; to answer each from its own "
                f"rows, ask prior.adapt(table, task={task!r}), or give the command a prior and "
                "--task"
            )


class TaskModel(OneTask):
    """One task's distribution, from `MetaPrior.adapt`, `TaskModels` or `metagen.load`.

    Its file holds the task's rows, and is as private as they are. The constructor builds one from
    the parts of a density law.

    Args:
        encoder: The prior's, with the task's own constants and levels.
        density: The density of the rows' coordinates.
        rows: The task's rows as numbers, (n, columns).
        preset: The preset that made the density.
        device: Where the density lives.
        mixed: With a schema, the prior's modules for levels and empty cells.
        coordinates: With a schema, the rows' coordinates, (n, d).
    """

    kind = "model"

    def __init__(
        self,
        encoder: Any,
        density: Density,
        rows: Array,
        preset: Preset,
        device: torch.device,
        mixed: Any = None,
        coordinates: Array | None = None,
    ) -> None:
        law, tasks = laws.assembled(encoder, density, rows, preset, device, mixed, coordinates)
        family = FittedFamily(law, preset, device)
        self._batch = TaskBatch(family, laws.codec_of(law), tasks, tasks.rows, np.arange(len(rows)))

    def __repr__(self) -> str:
        return f"TaskModel({len(self.codes):,} rows, columns={self.columns or self.dim})"

    def adapt(self, rows: Any, steps: int | None = None, seed: int | None = 0) -> "TaskModel":
        """Return the model of this task's rows and some more together. This one is unchanged.

        Args:
            rows: More rows of the task. With a time, one that has the time of an old row, and
                contradicts none of its cells, fills that row's gaps.
            steps: As in `MetaPrior.adapt`.
            seed: As in `MetaPrior.adapt`.

        Raises:
            InputError: As `MetaPrior.adapt` does, or if the model's file is from before 0.3.

        Example:
            >>> len(model.adapt(visits[20:23]).rows)
            23
        """
        return self._grown(self._batch, rows, steps, seed)

    @classmethod
    def from_record(cls, record: storage.Record, device: torch.device) -> Self:
        """Rebuild the model that `record` holds, on `device`."""
        return cls._of(TaskBatch.restore((record.settings, record.tensors), 1, device))

    @classmethod
    def _of(cls, batch: TaskBatch) -> Self:
        model = cls.__new__(cls)
        model._batch = batch
        return model

    @classmethod
    @one_thread()
    @outside_inference()
    def _grown(cls, batch: TaskBatch, rows: Any, steps: int | None, seed: int | None) -> Self:
        """The model of the rows of `batch`, which has one task or none, and of `rows`."""
        steps = check_steps(steps)
        seed = check_seed(seed)
        table = batch.codec.table(rows)
        grown = batch.grown(table, np.zeros(len(table.frame), np.int64), 1, steps, seed)
        warn_if_pooled(table, batch.family.task_column)
        return cls._of(grown)

    def _owners(self, table: Table) -> Index:
        self._warn_of_tasks(table, "this model takes them all for its one task")
        return np.zeros(len(table.frame), np.int64)

    def _saved(self) -> Saved:
        return self._batch.saved()

    def _own_summary(self) -> dict[str, Any]:
        return {"rows": len(self.codes)}


def check_steps(steps: int | None) -> int | None:
    """Return a number of training steps, or None, if it is within the limit."""
    return None if steps is None else check_count("steps", steps, low=0, high=MAX_STEPS)
