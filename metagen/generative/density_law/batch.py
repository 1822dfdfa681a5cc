"""A batch of tasks under a density law. Each is built when it is first needed."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from metagen import storage
from metagen.datasets import Schema
from metagen.errors import silenced_warnings
from metagen.generative.conditioning.outliers import outliers
from metagen.generative.density_law.task import Task
from metagen.generative.law import NO_TWIN, Array, Asked, Boxes, Index, Mask, Rows, Saved
from metagen.progress import progress_bar
from metagen.stochastic.seeding import generator

if TYPE_CHECKING:
    from metagen.generative.density_law.base import DensityLaw

FOLDS = 5  # A task's own rows are answered in so many groups, each by a model of the others.
QUIET_SECONDS = 3  # Work that ends sooner shows no progress.


class DensityTasks:
    """The `Tasks` of a `DensityLaw`. The arguments are those of its `adapt`."""

    def __init__(
        self,
        law: "DensityLaw",
        schema: Schema,
        rows: Rows,
        count: int,
        steps: int | None = None,
        seed: int = 0,
        progress: bool = False,
    ) -> None:
        self.law = law
        self.schema = schema
        self.rows = rows
        self.count = count
        self.steps = steps
        self.seed = seed
        self.progress = progress
        self.built: dict[int, Task] = {}
        self._stored: dict[int, Saved] = {}

    @classmethod
    def restore(
        cls, law: "DensityLaw", schema: Schema, rows: Rows, count: int, saved: Saved
    ) -> "DensityTasks":
        """The batch whose `saved` gave `saved`."""
        settings, tensors = saved
        batch = cls(law, schema, rows, count, settings["steps"], settings["seed"])
        batch._stored = {k: (settings["tasks"][k], {}) for k in range(count)}
        for key, tensor in tensors.items():
            position, _, name = key.partition(".")
            batch._stored[int(position)][1][name] = tensor
        batch.task(0)  # A file that makes no sense is refused as it is opened.
        return batch

    def task(self, position: int) -> Task:
        """The task at `position`. All those beyond the batch are one, which has no rows."""
        position = min(position, self.count)
        if position not in self.built:
            codes = self.codes_of(position)
            if position in self._stored:
                self.built[position] = self._restored(codes, self._stored[position])
            else:
                self.built[position] = self._adapted(codes)
        return self.built[position]

    def codes_of(self, position: int) -> Array:
        """The rows (n, columns) of the task at `position`."""
        return self.rows.codes[self._members[position]]

    def select(self, task: int) -> "DensityTasks":
        codes = self.codes_of(task)
        rows = Rows(codes, np.zeros(len(codes), np.int64))
        one = DensityTasks(self.law, self.schema, rows, 1, self.steps, self.seed, self.progress)
        one.built[0] = self.task(task)
        return one

    def impute(self, asked: Asked, draws: int | None, seed: int) -> Array:
        completed = np.repeat(asked.codes[None], draws or 1, 0)
        has_gaps = np.isnan(asked.codes).sum(1) > 0
        for k, (task, rows) in enumerate(self._answering(asked.owners, asked.twins, has_gaps)):
            completed[:, rows] = task.impute(asked.codes[rows], draws, part_seed(seed, k))
        return completed

    def predict(self, asked: Asked, columns: Sequence[int], level: float) -> list[Array]:
        widths = [len(self.schema.fields[j].levels) or 4 for j in columns]
        tables = [np.empty((len(asked), width)) for width in widths]
        for task, rows in self._answering(asked.owners, asked.twins):
            for table, j in zip(tables, columns, strict=True):
                table[rows] = task.predict(asked.codes[rows], j, level)
        return tables

    def outliers(self, asked: Asked, seed: int) -> tuple[Array, Index]:
        p_values = np.empty(len(asked))
        oddest = np.empty(len(asked), np.int64)
        for k, (task, rows) in enumerate(self._answering(asked.owners, asked.twins)):
            rng = generator(part_seed(seed, k))
            p_values[rows], oddest[rows] = outliers(task.joint, asked.codes[rows], rng)
        return p_values, oddest

    def log_prob(self, asked: Asked) -> Array:
        return self.elbo(asked, paths=0, seed=0)[0]

    def elbo(self, asked: Asked, paths: int, seed: int) -> tuple[Array, Array]:
        value = np.empty(len(asked))
        stderr = np.empty(len(asked))
        for k, (task, rows) in enumerate(self._answering(asked.owners)):
            value[rows], stderr[rows] = task.score(asked.codes[rows], paths, part_seed(seed, k))
        return value, stderr

    def sample(self, owners: Index, given: Boxes | None, method: str, seed: int) -> Array:
        codes = np.empty((len(owners), len(self.schema.fields)))
        for k, (task, rows) in enumerate(self._answering(owners)):
            codes[rows] = task.sample(len(rows), given, method, part_seed(seed, k))
        return codes

    def saved(self) -> Saved:
        """Each task's density and columns, but for the parts that it shares with the family."""
        columns = self.law.encoder_for(self.schema).to_dict()
        shared = self._shared_weights()
        tasks = []
        tensors = {}
        for position in range(self.count):
            task = self.task(position)
            own = {k: v for k, v in task.encoder.to_dict().items() if v != columns[k]}
            tasks.append({"layout": self.law.preset.layout(task.density), "columns": own})
            tensors[f"{position}.coordinates"] = torch.tensor(task.coordinates)
            for name, weight in task.density.state_dict().items():
                if name not in shared or weight.data_ptr() != shared[name].data_ptr():
                    tensors[f"{position}.weights.{name}"] = weight
        return {"steps": self.steps, "seed": self.seed, "tasks": tasks}, tensors

    @cached_property
    def _members(self) -> list[Index]:
        """The positions of each task's rows, and last of none."""
        sizes = np.bincount(self.rows.owners, minlength=self.count)
        return np.split(self.rows.owners.argsort(kind="stable"), sizes.cumsum())

    def _adapted(self, codes: Array) -> Task:
        return self.law.adapted(self.schema, codes, self.steps, self.seed, self.progress)

    def _answering(
        self, owners: Index, twins: Index | None = None, needed: Mask | None = None
    ) -> Iterator[tuple[Task, Index]]:
        """Yield each task with the positions of the rows that it answers for.

        The `twins` among the `needed` rows get a task that is adapted without them.
        """
        if not len(owners):
            return
        owners = np.minimum(owners, self.count)
        order = owners.argsort(kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
        if twins is None or self.law.fitted is None:
            twins = np.full(len(owners), NO_TWIN)
        elif needed is not None:
            twins = np.where(needed, twins, NO_TWIN)
        with progress_bar("tasks", len(groups), len(groups) > 1, QUIET_SECONDS) as advance:
            for rows in groups:
                position = int(owners[rows[0]])
                is_twin = twins[rows] != NO_TWIN
                if not is_twin.all():
                    yield self.task(position), rows[~is_twin]
                    if len(groups) > 1:
                        self.task(position).release()
                yield from self._leaving_out(position, rows[is_twin], twins[rows[is_twin]])
                advance(1)

    def _leaving_out(
        self, position: int, rows: Index, twins: Index
    ) -> Iterator[tuple[Task, Index]]:
        members = self._members[position]
        folds = np.searchsorted(members, twins) % FOLDS
        for fold in np.unique(folds):
            kept = members[~np.isin(members, twins[folds == fold])]
            with silenced_warnings():  # Adapting to all the rows has given them.
                task = self._adapted(self.rows.codes[kept])
            yield task, rows[folds == fold]

    def _shared_weights(self) -> dict[str, Tensor]:
        return {} if self.law.fitted is None else self.law.unadapted.state_dict()

    def _restored(self, codes: Array, saved: Saved) -> Task:
        settings, tensors = saved
        law = self.law
        shared: Any = law.encoder_for(self.schema)
        encoder = shared.from_dict(shared.to_dict() | settings["columns"])
        dim = encoder.coordinates
        weights = storage.under("weights.", tensors)
        density = storage.restored(
            lambda: law.preset.blank_density(dim, settings["layout"]),
            weights,
            self._shared_weights(),
        )
        density = density.to(law.device).requires_grad_(False)
        return law.assembled(encoder, density, codes, tensors["coordinates"].view(-1, dim).numpy())


def part_seed(seed: int, part: int) -> int:
    """The seed of one part of some work. The first part has that of the whole."""
    if part == 0:
        return seed
    return int(np.random.SeedSequence([seed, part]).generate_state(1)[0])
