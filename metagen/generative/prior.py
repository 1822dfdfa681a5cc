"""The prior over a family of tasks."""

from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import Any, Self, overload

import numpy as np
import pandas as pd
import torch
from torch import nn

from metagen import distributed, storage
from metagen.datasets import TaskFamily, as_family, task_cells
from metagen.datasets.encoder import Bounds, checked_bounds
from metagen.datasets.reading.table import Table, listing
from metagen.datasets.tasks import TaskColumns, task_columns
from metagen.errors import InputError, check_count, check_seed
from metagen.files import PathLike
from metagen.generative import laws
from metagen.generative.batch import FittedFamily, TaskBatch
from metagen.generative.law import Array, Index, Rows, Saved
from metagen.generative.model import OneTask, TaskModel, check_steps
from metagen.generative.presets.base import Preset
from metagen.generative.presets.registry import as_preset
from metagen.generative.questions import question
from metagen.generative.simulation import preceded
from metagen.generative.task_models import TaskModels
from metagen.generative.training import Training
from metagen.progress import silenced
from metagen.stochastic.modes import one_thread, outside_inference
from metagen.stochastic.seeding import check_device

MAX_TASKS = 1_000_000  # that one call of `sample_tasks` draws


class MetaPrior(OneTask):
    """Learns what a family's tasks share. It is also the distribution of a row of an unseen task.

    Args:
        seed: Equal seeds give equal fits. None draws a fresh one.
        steps: The most training steps, over all the stages of a network. With None, it trains
            until held-out tasks stop gaining.
        device: A torch device. Only the CPU has been tried.
        preset: "default", "flow", "diffusion", "paper", or an object such as `generative.Default`
            with options. With a schema, any but the plain default gives each task one density.
        bounds: Maps a column's name or position to (low, high), with None for an open end.
        progress: Whether fitting, and any long work of it or of its models, shows on stderr.

    Attributes:
        tasks: The number of tasks that it was fitted on.
        network: With a density law, the preset's network.

    Raises:
        InputError: If a setting is out of range, or the device cannot be used.

    Example:
        >>> import metagen
        >>> family = metagen.datasets.load("gaussians")
        >>> prior = metagen.MetaPrior(steps=20, progress=False).fit(family)
        >>> prior.adapt([[4.2, 3.9], [3.1, 4.4]]).sample(3).shape
        (3, 2)
    """

    kind = "prior"
    network: nn.Module
    tasks: int
    span: Array
    _family: FittedFamily

    def __init__(
        self,
        seed: int | None = 0,
        steps: int | None = None,
        device: str | torch.device = "cpu",
        preset: str | Preset = "default",
        bounds: Bounds | None = None,
        progress: bool = True,
    ) -> None:
        self.preset = preset
        self.seed = check_seed(seed)
        self.steps = check_steps(steps)
        self.device = device
        self.bounds = bounds
        self.progress = progress
        self._drew_seed = seed is None
        self._named_bounds: list[list[Any]] = []

    def __getattr__(self, name: str) -> Any:
        # Python also comes here when a property fails for want of what `fit` sets.
        needs_fit = name in ("_family", "tasks", *laws.PARTS) or hasattr(type(self), name)
        if needs_fit and "_family" not in vars(self):
            raise NotFittedError("this prior is not fitted: call fit first")
        return super().__getattr__(name)

    def __repr__(self) -> str:
        if "_family" not in vars(self):
            return f"MetaPrior({self.preset.name!r}, not fitted)"
        columns = self.columns or self.dim
        return f"MetaPrior({self.preset.name!r}, {self.tasks:,} tasks, columns={columns})"

    @property
    def preset(self) -> Preset:
        """How it fits and adapts. Setting it on a fitted prior changes how that adapts."""
        return self._preset

    @preset.setter
    def preset(self, preset: str | Preset) -> None:
        self._preset = as_preset(preset)
        if "_family" in vars(self):
            law = laws.with_preset(self._family.law, self._preset)
            self._family = replace(self._family, law=law, preset=self._preset)

    @property
    def device(self) -> torch.device:
        """Where it fits."""
        return self._device

    @device.setter
    def device(self, device: str | torch.device) -> None:
        self._device = check_device(device)

    @one_thread()
    @outside_inference()
    def fit(
        self,
        data: Any,
        task: TaskColumns | None = None,
        bounds: Bounds | None = None,
        checkpoint: PathLike | None = None,
        resume: bool = False,
        schema: Any = None,
        time: str | None = None,
    ) -> Self:
        """Learn from a family of tasks. A torch.distributed group shares the work.

        Args:
            data: A `TaskFamily`, a mapping of task names to rows, or one long DataFrame.
            task: The column of a long DataFrame that names each row's task, or a list of them.
            bounds: Takes the place of the prior's `bounds`.
            checkpoint: A file that keeps the state of the fit, every 50 steps.
            resume: Whether to go on from `checkpoint`, to the result of an unbroken fit.
            schema: "auto" to model the whole table: categories, dates, empty cells, bounds, steps
                and rules. A dict such as `{"zip": "category"}` settles some columns, and the rest
                are detected. A `Schema`, its JSON or its file settles all. With None, only the
                complete rows of the numeric columns are used, unless `data` has its own schema.
            time: The column of numbers or dates that says when each row was seen. Each task is
                then a record, which can be forecast. It implies `schema="auto"`.

        Returns:
            This prior.

        Raises:
            InputError: If the data, the bounds or the schema cannot be used, or the processes of
                a group differ in their data or their seeds.
        """
        _refuse_targets(data, task)
        family = as_family(data, task, schema, time)
        rows = _rows_of(family)
        if self._drew_seed:
            self.seed = distributed.gathered(self.seed)[0]
        distributed.check_same("seed", str(self.seed).encode())
        distributed.check_same("data", rows.codes.tobytes() + rows.owners.tobytes())
        bounds = self.bounds if bounds is None else bounds
        training = Training(
            preset=self.preset,
            seed=self.seed,
            steps=self.steps,
            bounds=bounds,
            device=self.device,
            progress=self.progress,
            checkpoint=checkpoint,
            resume=resume,
        )
        with silenced(not self.progress):
            law = laws.fit_law(family, rows, training)
        self._family = FittedFamily(
            law=law,
            preset=self.preset,
            device=self.device,
            task_column=family.task,
            task_types=family.task_types or _text_types(family),
            time_span=_time_span(family, rows),
            progress=self.progress,
        )
        self.tasks = len(family)
        limits = checked_bounds(bounds or {}, family.columns, rows.codes)
        names = family.columns or range(family.dim)
        self._named_bounds = [[names[j], low, high] for j, (low, high) in limits.items()]
        return self

    @overload
    def adapt(
        self, rows: Any, steps: int | None = ..., seed: int | None = ..., task: None = ...
    ) -> TaskModel: ...

    @overload
    def adapt(
        self, rows: Any, steps: int | None = ..., seed: int | None = ..., *, task: TaskColumns
    ) -> TaskModels: ...

    def adapt(
        self,
        rows: Any,
        steps: int | None = None,
        seed: int | None = 0,
        task: TaskColumns | None = None,
    ) -> TaskModel | TaskModels:
        """Return the model of the task that `rows` come from, or of each. The prior is unchanged.

        Args:
            rows: One or more rows: an array, a tensor or a DataFrame. With a schema they may have
                empty cells and levels that the family never showed, or hold covariates alone.
            steps: With None, a task's own networks train as far as held-out rows show a gain.
                With 0, nothing trains. Under a density law, any other number also trains a free
                drift for that many steps on all rows and keeps it, which overfits few rows.
            seed: Equal seeds give equal models. None gives fresh noise.
            task: The column that names each row's task, or a list of them. With None, all the rows
                are of one task.

        Returns:
            The `TaskModel`, or with `task` the `TaskModels`. A warning says if the rows lie far
            outside the family, or break a bound or a rule that was detected in it.

        Raises:
            InputError: If there is no usable row, or one breaks a declared bound or rule.

        Example:
            >>> len(prior.adapt(visits[:5]).rows)
            5
        """
        if isinstance(steps, str | list):
            raise InputError(f"the second argument of adapt is steps: write task={steps!r}")
        if isinstance(rows, TaskFamily):
            raise InputError("adapt takes one long table with task=, or one task's family[name]")
        if task is None:
            return TaskModel._grown(self._batch, rows, steps, seed)
        return TaskModels._of_table(self._batch, rows, task, steps, seed)

    @question
    def sample_tasks(
        self, n: int, seed: int | None = 0, given: Mapping[Any, Any] | None = None
    ) -> pd.DataFrame:
        """Draw new tasks, each with its own covariates, number of rows, times and empty cells.

        Args:
            n: How many.
            seed: Equal seeds give equal results. None gives fresh noise.
            given: Conditions on covariates, in the forms that `sample` takes.

        Returns:
            One long table like the input. Its task column, which is called "task" if the family
            had none, numbers the tasks from 0.

        Raises:
            InputError: If `given` names a column that is no covariate, or cannot be met.

        Example:
            >>> prior.sample_tasks(3).patient.unique().tolist()
            [0, 1, 2]
        """
        codec = self._batch.codec
        n = check_count("n", n, low=0, high=MAX_TASKS)
        seed = check_seed(seed)
        conditions = self._boxes(given)
        fields = codec.schema.fields
        named = [fields[codec.schema.find(name)] for name in given or ()]
        if varying := [field.name for field in named if not field.covariate]:
            covariates = listing([field.name for field in fields if field.covariate]) or "none"
            raise InputError(
                f"given sets covariates, and {listing(varying)} varies within a task; the "
                f"covariates are {covariates}"
            )
        drawn = self._family.law.sample_tasks(n, conditions, seed) if n else self._batch.rows
        order = drawn.owners.argsort(kind="stable")
        names = task_cells(list(map(str, range(n))), self.task_column, self._new_task_types())
        return preceded(codec.drawn_rows(drawn.codes[order]), names.iloc[drawn.owners[order]])

    @classmethod
    def from_record(cls, record: storage.Record, device: torch.device) -> Self:
        """Rebuild the prior that `record` holds, on `device`."""
        settings = record.settings
        family = FittedFamily.restore((settings, record.tensors), device)
        bounds = {name: (low, high) for name, low, high in settings["bounds"]} or None
        seed = settings["seed"]
        prior = cls(seed, settings["steps"], device, family.preset, bounds, family.progress)
        prior._family = family
        prior._named_bounds = settings["bounds"]
        prior.tasks = settings["tasks"]
        return prior

    @property
    def _batch(self) -> TaskBatch:  # type: ignore[override]
        if self._family.progress != self.progress:
            self._family = replace(self._family, progress=self.progress)
        return self._family.unadapted

    def _new_task_types(self) -> list[str]:
        """New tasks are numbered, as text where the family's names were text."""
        types = self._family.task_types or ("int64",)
        return [name if name in ("str", "string", "object") else "int64" for name in types]

    def _owners(self, table: Table) -> Index:
        self._warn_of_tasks(table, "the prior takes each row for a task of its own")
        return np.arange(len(table.frame))

    def _saved(self) -> Saved:
        settings, tensors = self._batch.family.saved()
        return settings | self._own_summary() | {"bounds": self._named_bounds}, tensors

    def _own_summary(self) -> dict[str, Any]:
        return {"seed": self.seed, "steps": self.steps, "tasks": self.tasks}


class NotFittedError(InputError, AttributeError):
    """A prior was used before `fit`."""


def _refuse_targets(data: Any, task: Any) -> None:
    """Catch `fit(X, y)`, which is how scikit-learn's estimators are called."""
    if not (pd.api.types.is_list_like(task) and isinstance(data, Sized)) or len(task) != len(data):
        return
    # A short table may have as many task columns as rows.
    labels = [*getattr(data, "columns", ()), *getattr(getattr(data, "index", None), "names", ())]
    if np.ndim(task) == 1 and len({name for name in task if name in labels}) == len(task):
        return
    raise InputError(
        "the second argument of fit names the task column, and is no target: a prior models all "
        "columns together. For fit(X, y), use MetaRegressor or MetaClassifier from metagen.sklearn"
    )


def _rows_of(family: TaskFamily) -> Rows:
    """The rows of all tasks, which are numbered in order of name."""
    tasks = [family.codes(name) for name in sorted(family)]
    owners = np.repeat(np.arange(len(tasks), dtype=np.int64), [len(rows) for rows in tasks])
    return Rows(np.concatenate(tasks), owners)


def _text_types(family: TaskFamily) -> tuple[str, ...]:
    """The types of the task columns where files or keys named the tasks, which is as text."""
    return () if family.task is None else ("object",) * len(task_columns(family.task))


def _time_span(family: TaskFamily, rows: Rows) -> tuple[float, float] | None:
    if family.schema is None or family.time is None:
        return None
    times = rows.codes[:, family.schema.find(family.time)]
    return float(times.min()), float(times.max())
