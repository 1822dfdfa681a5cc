"""What the density laws with and without a schema share: a preset's network, and its files."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from metagen import storage
from metagen.datasets import Schema, TaskFamily
from metagen.errors import InputError, warn
from metagen.generative.density import Density
from metagen.generative.density_law.batch import DensityTasks
from metagen.generative.density_law.synthesis import sample_tasks
from metagen.generative.density_law.task import Task
from metagen.generative.law import Array, Boxes, Index, Rows, Saved
from metagen.generative.presets.base import Preset
from metagen.generative.presets.registry import PRESETS
from metagen.generative.presets.validation import thinned
from metagen.generative.training import Training
from metagen.nn.trainer import Trainer

FARTHEST = 1e6  # standard deviations; beyond this a cell would overflow float32 in training
SPAN = (0.001, 0.999)  # the quantiles between which a coordinate counts as within the family
NAMED_COLUMNS = 5  # in a warning


@dataclass(frozen=True)
class FittedNetwork:
    """What a preset learned of a family.

    Args:
        network: The preset's network.
        span: Each coordinate's range in the family, (2, d).
        sizes: The number of rows of each training task. Files of formats 1 and 2 have none.
    """

    network: nn.Module
    span: Array
    sizes: Index

    @classmethod
    def of(
        cls, z: Array, tasks: list[Array], steps: int | None, training: Training, trainer: Trainer
    ) -> "FittedNetwork":
        """Train on the coordinates `z` (n, d) of the rows of `tasks`, which are codes, in order."""
        sizes = [len(codes) for codes in tasks]
        parts = torch.as_tensor(z, dtype=torch.float32, device=training.device).split(sizes)
        distinct = [
            thinned(x, torch.tensor(codes, device=x.device))[0]
            for x, codes in zip(parts, tasks, strict=True)
        ]
        network = training.preset.fit(distinct, steps, trainer)
        return cls(network, np.quantile(z, SPAN, axis=0), np.sort(sizes).astype(np.int64))


@dataclass(frozen=True)
class DensityLaw:
    """A family's columns and network, from which a preset makes each task's density.

    Args:
        encoder: Maps rows to the coordinates on which the densities live.
        preset: Makes the densities.
        fitted: The network. A model that was saved in format 1 or 2 has none, and cannot adapt.
        device: Where the network lives.
    """

    name: ClassVar[str]
    encoder: Any
    preset: Preset
    fitted: FittedNetwork | None
    device: torch.device

    @property
    def schema(self) -> Schema:
        """The family's columns."""
        raise NotImplementedError

    @property
    def learned(self) -> FittedNetwork:
        """`fitted`, for what cannot do without it."""
        if self.fitted is None:
            raise InputError(
                "this model was saved without its prior, so it cannot learn from more rows: adapt "
                "the prior to the old rows and the new together"
            )
        return self.fitted

    @cached_property
    def unadapted(self) -> Density:
        """The density of a row of an unseen task."""
        return self.preset.unadapted(self.learned.network)

    def adapt(
        self, schema: Schema, rows: Rows, count: int, steps: int | None, seed: int, progress: bool
    ) -> DensityTasks:
        """The batch of `count` tasks. One of several is adapted when it is first asked about."""
        batch = DensityTasks(self, schema, rows, count, steps, seed, progress)
        if count == 1:
            batch.task(0)
        else:
            self.check_tasks(batch)
        return batch

    def restore_tasks(self, schema: Schema, rows: Rows, count: int, saved: Saved) -> DensityTasks:
        """The batch whose `saved` gave `saved`."""
        return DensityTasks.restore(self, schema, rows, count, saved)

    def sample_tasks(self, count: int, given: Boxes | None, seed: int) -> Rows:
        """New tasks, each drawn from the model that its own first rows give."""
        return sample_tasks(self, count, given, seed)

    def saved(self) -> Saved:
        """What a file needs to rebuild the law."""
        settings = {
            "preset": self.preset.name,
            "options": asdict(self.preset),
            "columns": self.encoder.to_dict(),
            "layout": None,
        }
        if self.fitted is None:
            return settings, {}
        settings["layout"] = self.preset.layout(self.fitted.network)
        tensors = self.fitted.network.state_dict(prefix="weights.")
        tensors["span"] = torch.tensor(self.fitted.span)
        tensors["sizes"] = torch.tensor(self.fitted.sizes)
        return settings, tensors

    def adapted(
        self, schema: Schema, codes: Array, steps: int | None, seed: int, progress: bool = False
    ) -> Task:
        """The task whose rows are `codes` (n, columns) of `schema`. It may have none."""
        if not len(codes):
            z = np.empty((0, self.encoder.coordinates))
            return self.assembled(self.encoder_for(schema), self.unadapted, codes, z)
        network = self.learned.network
        encoder, z = self._encoded(schema, codes, np.random.default_rng(seed))
        z = z.clip(-FARTHEST, FARTHEST)
        self._warn_if_foreign(z)
        x = torch.as_tensor(z, device=self.device)
        cells = torch.tensor(codes, device=self.device)
        density = self.preset.adapt(network, x, steps, seed, progress, cells)
        if not all(buffer.isfinite().all() for buffer in density.start.buffers(recurse=False)):
            raise InputError("these rows lie too far from the family to give a finite model")
        return self.assembled(encoder, density, codes, z)

    def check_tasks(self, batch: DensityTasks) -> None:
        """Refuse at once the rows that a task of `batch` could not be adapted to later."""

    def encoder_for(self, schema: Schema) -> Any:
        """The encoder of a task of `schema` that has no rows."""
        raise NotImplementedError

    def assembled(self, encoder: Any, density: Density, codes: Array, z: Array) -> Task:
        """The task that has these parts."""
        raise NotImplementedError

    def _encoded(self, schema: Schema, codes: Array, rng: np.random.Generator) -> tuple[Any, Array]:
        """A task's own encoder, and the coordinates (n, d) of its rows."""
        raise NotImplementedError

    def _warn_if_foreign(self, z: Array) -> None:
        """Warn of columns in which most rows lie half the family's range beyond that range."""
        low, high = self.learned.span
        beyond = np.maximum(low - z, z - high) > (high - low) / 2
        foreign = np.flatnonzero(beyond.mean(0) > 0.5)[:NAMED_COLUMNS]
        if len(foreign):
            labels = [self.encoder.label(self.encoder.varying[j].index) for j in foreign]
            warn(
                f"this task lies far outside the family in {', '.join(labels)}: check the units, "
                "and trust the model only as far as held-out rows bear it out"
            )


def shuffled_tasks(family: TaskFamily, rng: np.random.Generator) -> list[Array]:
    """The codes of each task, with the tasks and their rows in random order."""
    names = sorted(family)
    return [rng.permutation(family.codes(names[i])) for i in rng.permutation(len(names))]


def restored_parts(
    saved: Saved, dim: int, device: torch.device
) -> tuple[Preset, FittedNetwork | None]:
    """The preset and the network, of `dim` coordinates, that `DensityLaw.saved` gave."""
    settings, tensors = saved
    preset = PRESETS[settings["preset"]](**settings["options"])
    if (layout := settings["layout"]) is None:
        return preset, None
    weights: dict[str, Tensor] = storage.under("weights.", tensors)
    network = storage.restored(lambda: preset.blank_network(dim, layout), weights)
    span = tensors["span"].view(2, dim).numpy()
    sizes = tensors["sizes"].numpy() if "sizes" in tensors else np.empty(0, np.int64)
    return preset, FittedNetwork(network.to(device).requires_grad_(False), span, sizes)
