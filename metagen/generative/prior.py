"""The prior over a family of tasks."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from metagen import distributed, storage
from metagen.datasets import as_family, as_rows
from metagen.errors import InputError, check_choice, check_count, warn
from metagen.files import PathLike
from metagen.generative.migration import upgraded
from metagen.generative.model import PRESETS, TableDensity, TaskModel, saved_parts
from metagen.generative.presets.base import Preset
from metagen.generative.transforms.encoder import Array, Bounds, TableEncoder
from metagen.nn.checkpoint import Checkpoint
from metagen.nn.trainer import Trainer
from metagen.stochastic.seeding import check_device

MAX_STEPS = 10_000_000
FARTHEST = 1e6  # standard deviations; beyond this a cell would overflow float32 in training


class MetaPrior(TableDensity):
    """Learns what a family's tasks share. It is also the distribution of a row of an unseen task.

    `steps` caps the training steps of all stages together. `preset` is "default", "paper", or a
    `Default` or `Paper` with options. `bounds` maps a column to (low, high), with None for no end.
    """

    kind = "prior"
    network: nn.Module
    tasks: int
    span: Array

    def __init__(
        self,
        seed: int = 0,
        steps: int | None = None,
        device: str | torch.device = "cpu",
        preset: str | Preset = "default",
        bounds: Bounds | None = None,
        progress: bool = True,
    ) -> None:
        if not isinstance(preset, tuple(PRESETS.values())):
            check_choice("preset", preset, PRESETS)
        self.preset = PRESETS[preset]() if isinstance(preset, str) else preset
        self.seed, self.steps = check_count("seed", seed, low=0), _check_steps(steps)
        self.device, self.bounds, self.progress = check_device(device), bounds, progress

    def __getattr__(self, name: str) -> Any:
        if name in ("encoder", "columns", "density", "dim", "network", "rows"):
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
    ) -> "MetaPrior":
        """Fit on a `TaskFamily`, a mapping of names to rows, or a DataFrame with a `task` column.

        Progress is saved in `checkpoint`, and `resume` continues from there to the same result.
        Inside a torch.distributed group, the processes share the work.
        """
        family = as_family(data, task)
        encoder = TableEncoder.fit(family, self.bounds if bounds is None else bounds)
        rng, names = np.random.default_rng(self.seed), sorted(family)
        parts = [rng.permutation(family[names[i]]) for i in rng.permutation(len(names))]
        x = _encode(encoder, np.concatenate(parts), rng)
        identity = {
            "data": hashlib.sha256(x.tobytes() + str(list(map(len, parts))).encode()).hexdigest(),
            "seed": self.seed,
            "steps": self.steps,
            "preset": json.dumps([self.preset.name, asdict(self.preset)]),
            "processes": distributed.size(),
        }
        saved = Checkpoint(checkpoint, identity, resume, upgraded)
        trainer = Trainer(self.seed, self.progress, saved, shared=True)
        tasks = torch.as_tensor(x, dtype=torch.float32, device=self.device)
        network = self.preset.fit(tasks.split(list(map(len, parts))), self.steps, trainer)
        return self._hold(encoder, network, len(parts), np.quantile(x, [0.001, 0.999], axis=0))

    def adapt(self, rows: Any, steps: int | None = None, seed: int = 0) -> TaskModel:
        """Return the model of the task that `rows` come from. The prior is unchanged.

        `steps` trains the task's own networks for that long, and 0 leaves them out. By default
        they are trained when there are rows to validate on, and kept if those show a gain.
        """
        steps, seed = _check_steps(steps), check_count("seed", seed, low=0)
        values = as_rows(rows, self.columns, self.dim)
        if not len(values):
            raise InputError("adapting needs at least one complete row")
        encoder = self.encoder.for_task(values)
        x = _encode(encoder, values, np.random.default_rng(seed))
        self._warn_if_foreign(x)
        self._warn_if_fractional(values)
        tensor = torch.as_tensor(x, device=self.device)
        density = self.preset.adapt(self.network, tensor, steps, seed)
        if not all(buffer.isfinite().all() for buffer in density.start.buffers(recurse=False)):
            raise InputError("these rows lie too far from the family to give a finite model")
        return TaskModel(encoder, density, values, self.preset, self.device)

    @classmethod
    def from_record(cls, record: storage.Record, device: torch.device) -> "MetaPrior":
        (preset, encoder), settings = saved_parts(record), record.settings
        dim = len(encoder.varying)
        network = upgraded(record).restore(
            lambda: preset.blank_network(dim, settings["layout"]), "weights."
        )
        bounds = {column.index: (column.low, column.high) for column in encoder.varying}
        prior = cls(settings["seed"], settings["steps"], device, preset, bounds)
        span = record.tensors["span"].view(2, dim).numpy()
        return prior._hold(
            encoder, network.to(device).requires_grad_(False), settings["tasks"], span
        )

    def _hold(
        self, encoder: TableEncoder, network: nn.Module, tasks: int, span: Array
    ) -> "MetaPrior":
        self.encoder, self.network, self.tasks, self.span = encoder, network, tasks, span
        self.density, self.rows = self.preset.unadapted(network), np.empty((0, encoder.dim))
        return self

    def _contents(self) -> tuple[nn.Module, dict[str, Any], dict[str, Tensor]]:
        network = self.network
        settings = {"seed": self.seed, "steps": self.steps, "tasks": self.tasks}
        return network, settings, {"span": torch.tensor(self.span)}

    def _warn_if_foreign(self, x: Array) -> None:
        low, high = self.span
        beyond = np.maximum(low - x, x - high) > (high - low) / 2
        if len(foreign := np.flatnonzero(beyond.mean(0) > 0.5)):
            labels = [self.encoder.label(self.encoder.varying[j].index) for j in foreign[:5]]
            warn(
                f"this task lies far outside the family in {', '.join(labels)}: check the units, "
                "and trust the model only as far as held-out rows bear it out"
            )

    def _warn_if_fractional(self, rows: Array) -> None:
        fractional = (rows != rows.round()).any(0)
        if split := [c.index for c in self.encoder.varying if c.integer and fractional[c.index]]:
            labels = ", ".join(map(self.encoder.label, split[:5]))
            warn(f"{labels} held whole numbers at fitting, so its samples are rounded")


class NotFittedError(InputError, AttributeError):
    """A prior was used before `fit`."""


def _check_steps(steps: int | None) -> int | None:
    return None if steps is None else check_count("steps", steps, low=0, high=MAX_STEPS)


def _encode(encoder: TableEncoder, rows: Array, rng: np.random.Generator) -> Array:
    return encoder.encode(encoder.dequantise(rows, rng))[0].clip(-FARTHEST, FARTHEST)
