"""The prior over a family of tasks."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from metagen import distributed, storage
from metagen.datasets import as_family, as_rows, warn_if_pooled
from metagen.errors import InputError, check_choice, check_count, check_seed, warn
from metagen.files import PathLike
from metagen.generative.migration import upgraded
from metagen.generative.mixed.encoder import SchemaEncoder
from metagen.generative.mixed.parts import MixedParts, classifier_rows
from metagen.generative.mixed.training import fit_categories
from metagen.generative.model import PRESETS, TableDensity, TaskModel, saved_parts
from metagen.generative.presets.base import Preset
from metagen.generative.transforms.encoder import Array, Bounds, TableEncoder
from metagen.nn.checkpoint import Checkpoint
from metagen.nn.trainer import Trainer
from metagen.stochastic.seeding import check_device

MAX_STEPS = 10_000_000
FARTHEST = 1e6  # standard deviations; beyond this a cell would overflow float32 in training
FITTED = ("columns", "density", "dim", "encoder", "joint", "network", "rows", "schema")


class MetaPrior(TableDensity):
    """Learns what a family's tasks share. It is also the distribution of a row of an unseen task.

    Args:
        seed: Equal seeds give equal fits. None draws a fresh one.
        steps: The most training steps of the density, over all its stages. It also limits each
            stage of a category's classifier. None chooses them from the table's width.
        device: A torch device. Only the CPU has been tried.
        preset: "default", "paper", or a `generative.Default` or `generative.Paper` with options.
        bounds: Maps a column's name or position to (low, high), with None for an open end.
        progress: Whether fitting and long adapting show progress on stderr.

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
    task_column: str | None
    span: Array

    def __init__(
        self,
        seed: int | None = 0,
        steps: int | None = None,
        device: str | torch.device = "cpu",
        preset: str | Preset = "default",
        bounds: Bounds | None = None,
        progress: bool = True,
    ) -> None:
        if not isinstance(preset, tuple(PRESETS.values())):
            check_choice("preset", preset, PRESETS)
        self.preset = PRESETS[preset]() if isinstance(preset, str) else preset
        self.seed, self.steps = check_seed(seed), _check_steps(steps)
        self.device, self.bounds, self.progress = check_device(device), bounds, progress

    def __getattr__(self, name: str) -> Any:
        if name in FITTED:
            raise NotFittedError("this prior is not fitted: call fit first")
        raise AttributeError(f"'MetaPrior' object has no attribute {name!r}")

    def __repr__(self) -> str:
        if not hasattr(self, "network"):
            return f"MetaPrior({self.preset.name!r}, not fitted)"
        columns = self.columns or self.dim
        return f"MetaPrior({self.preset.name!r}, {self.tasks:,} tasks, columns={columns})"

    def fit(
        self,
        data: Any,
        task: str | None = None,
        bounds: Bounds | None = None,
        checkpoint: PathLike | None = None,
        resume: bool = False,
        schema: Any = None,
    ) -> "MetaPrior":
        """Learn from a family of tasks. A torch.distributed group shares the work.

        Args:
            data: A `TaskFamily`, a mapping of task names to rows, or one long DataFrame.
            task: The column of a long DataFrame that names each row's task.
            bounds: Takes the place of the prior's `bounds`.
            checkpoint: A file that keeps the state of the fit, every 50 steps.
            resume: Whether to go on from `checkpoint`, to the result of an unbroken fit.
            schema: "auto" to model the whole table: categories, dates, empty cells, bounds, steps
                and rules. A dict such as `{"zip": "category"}` settles some columns, and the rest
                are detected. A `Schema`, its JSON or its file settles all. With None, only the
                complete rows of the numeric columns are used, unless `data` has its own schema.

        Returns:
            This prior.

        Raises:
            InputError: If the data, the bounds or the schema cannot be used.
        """
        family = as_family(data, task, schema)
        bounds = self.bounds if bounds is None else bounds
        rng, names = np.random.default_rng(self.seed), sorted(family)
        tasks = [rng.permutation(family.codes(names[i])) for i in rng.permutation(len(names))]
        codes, sizes = np.concatenate(tasks), [len(rows) for rows in tasks]
        encoder: TableEncoder | SchemaEncoder
        if family.schema is None:
            encoder, mixed = TableEncoder.fit(family, bounds), None
            z, seen = encoder.encode(encoder.dequantise(codes, rng))[0], b""
        else:
            mixed = MixedParts(encoder := SchemaEncoder.fit(family.schema, tasks, bounds))
            z, seen = mixed.effects.fill(encoder, codes, rng, sizes), codes.tobytes()
        z = z.clip(-FARTHEST, FARTHEST)
        identity = {
            "data": hashlib.sha256(z.tobytes() + seen + str(sizes).encode()).hexdigest(),
            "seed": self.seed,
            "steps": self.steps,
            "preset": json.dumps([self.preset.name, asdict(self.preset)]),
            "processes": distributed.size(),
        }
        saved = Checkpoint(checkpoint, identity, resume, upgraded)
        trainer = Trainer(self.seed, self.progress, saved, shared=True)
        tensor = torch.as_tensor(z, dtype=torch.float32, device=self.device)
        network = self.preset.fit(
            tensor.split(sizes), self.steps if encoder.varying else 0, trainer
        )
        if mixed is not None and isinstance(encoder, SchemaEncoder):
            rows = classifier_rows(encoder, self.preset.unadapted(network), codes, z, self.device)
            mixed.categories = fit_categories(encoder, rows, sizes, self.steps, trainer)
        self.tasks, self.task_column = len(tasks), family.task
        self.span = np.quantile(z, [0.001, 0.999], axis=0)
        return self._hold(encoder, network, mixed)

    def adapt(self, rows: Any, steps: int | None = None, seed: int | None = 0) -> TaskModel:
        """Return the model of the task that `rows` come from. The prior is unchanged.

        Args:
            rows: One or more rows of one task: an array, a tensor or a DataFrame. With a schema
                they may have empty cells, and levels that the family never showed.
            steps: With None, the task's own networks train as far as held-out rows show a gain.
                With 0, nothing trains. Any other number also trains a free drift for that many
                steps on all rows and keeps it, which overfits few rows.
            seed: Equal seeds give equal models. None gives fresh noise.

        Returns:
            The task's model. A warning says if the rows lie far outside the family, or break a
            bound or a rule that was detected in it.

        Raises:
            InputError: If there is no usable row, or one breaks a declared bound or rule.

        Example:
            >>> len(prior.adapt(visits[:5]).rows)
            5
        """
        steps, seed = _check_steps(steps), check_seed(seed)
        rng = np.random.default_rng(seed)
        encoder: TableEncoder | SchemaEncoder
        if isinstance(self.encoder, TableEncoder):
            codes = as_rows(rows, self.columns, self.dim)
            encoder = self.encoder.for_task(codes)
            z = encoder.encode(encoder.dequantise(codes, rng))[0]
        else:
            assert self.mixed is not None
            encoder, codes = self.encoder.for_task(rows)
            z = self.mixed.effects.fill(encoder, codes, rng)
        z = z.clip(-FARTHEST, FARTHEST)
        warn_if_pooled(rows, self.task_column)
        self._warn_if_foreign(z)
        density = self.preset.adapt(
            self.network, torch.as_tensor(z, device=self.device), steps, seed, self.progress
        )
        if not all(buffer.isfinite().all() for buffer in density.start.buffers(recurse=False)):
            raise InputError("these rows lie too far from the family to give a finite model")
        kept = None if self.mixed is None else z
        return TaskModel(encoder, density, codes, self.preset, self.device, self.mixed, kept)

    @classmethod
    def from_record(cls, record: storage.Record, device: torch.device) -> "MetaPrior":
        """Rebuild the prior that `record` holds, on `device`."""
        (preset, encoder, mixed), settings = saved_parts(record), record.settings
        dim, layout = encoder.coordinates, settings["layout"]
        network = upgraded(record).restore(lambda: preset.blank_network(dim, layout), "weights.")
        prior = cls(settings["seed"], settings["steps"], device, preset)
        if isinstance(encoder, TableEncoder):
            prior.bounds = {column.index: (column.low, column.high) for column in encoder.varying}
        prior.tasks, prior.task_column = settings["tasks"], settings.get("task_column")
        prior.span = record.tensors["span"].view(2, dim).numpy()
        return prior._hold(encoder, network.to(device).requires_grad_(False), mixed)

    def _hold(
        self, encoder: TableEncoder | SchemaEncoder, network: nn.Module, mixed: MixedParts | None
    ) -> "MetaPrior":
        self.encoder, self.network, self.mixed = encoder, network, mixed
        self.density = self.preset.unadapted(network)
        self.codes, self.coordinates = (
            np.empty((0, encoder.dim)),
            np.empty((0, encoder.coordinates)),
        )
        self.__dict__.pop("joint", None)  # That of an earlier fit.
        return self

    def _contents(self) -> tuple[nn.Module, dict[str, Any], dict[str, Tensor]]:
        network = self.network
        settings = {"seed": self.seed, "steps": self.steps, "tasks": self.tasks}
        return (
            network,
            settings | {"task_column": self.task_column},
            {"span": torch.tensor(self.span)},
        )

    def _warn_if_foreign(self, z: Array) -> None:
        low, high = self.span
        beyond = np.maximum(low - z, z - high) > (high - low) / 2
        if len(foreign := np.flatnonzero(beyond.mean(0) > 0.5)):
            labels = [self.encoder.label(self.encoder.varying[j].index) for j in foreign[:5]]
            warn(
                f"this task lies far outside the family in {', '.join(labels)}: check the units, "
                "and trust the model only as far as held-out rows bear it out"
            )


class NotFittedError(InputError, AttributeError):
    """A prior was used before `fit`."""


def _check_steps(steps: int | None) -> int | None:
    return None if steps is None else check_count("steps", steps, low=0, high=MAX_STEPS)
