"""A density in a table's own units: what the prior and an adapted model both offer."""

from dataclasses import asdict
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from metagen import storage
from metagen.datasets import as_rows
from metagen.errors import InputError, check_choice, check_count, warn
from metagen.files import PathLike
from metagen.generative.density import Density
from metagen.generative.migration import upgraded
from metagen.generative.presets.base import Preset
from metagen.generative.presets.default.preset import Default
from metagen.generative.presets.paper import Paper
from metagen.generative.transforms.encoder import Array, TableEncoder
from metagen.stochastic.seeding import generator

MAX_SAMPLES = 10_000_000
MAX_CELLS = 500_000_000
PRESETS: dict[str, Any] = {preset.name: preset for preset in (Default, Paper)}


class Bound(NamedTuple):
    """The ELBO of each row and its Monte Carlo standard error, in nats."""

    value: Array
    stderr: Array


class TableDensity:
    """Samples and scores rows. `encoder` maps them to the coordinates on which `density` lives."""

    kind: ClassVar[str]
    encoder: TableEncoder
    density: Density
    preset: Preset
    device: torch.device
    rows: Array

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The column names, if the family had any."""
        return self.encoder.names

    @property
    def dim(self) -> int:
        """The number of columns."""
        return self.encoder.dim

    def sample(self, n: int, seed: int = 0, method: str = "ode") -> Any:
        """Draw `n` rows: a DataFrame if the columns have names, else an array."""
        check_count("n", n, low=0, high=min(MAX_SAMPLES, MAX_CELLS // self.dim))
        check_choice("method", method, ("ode", "sde"))
        rng, picker = generator(seed), np.random.default_rng(seed)
        rows = np.empty((n, self.dim))
        for part in _chunks(rows):
            z = self.density.sample(len(part), rng, method)
            if not z.isfinite().all():
                raise InputError("the model's paths overflowed: adapt it with fewer steps")
            part[:] = self.encoder.decode(z.cpu().numpy(), picker)
        integers = self.encoder.integers
        if self.columns is None:
            return rows.astype(np.int64) if len(integers) == self.dim else rows
        return pd.DataFrame(
            {
                name: rows[:, j].astype(np.int64) if j in integers else rows[:, j]
                for j, name in enumerate(self.columns)
            }
        )

    def log_prob(self, rows: Any) -> Array:
        """The log density of each row, in the data's own units.

        A row with an empty cell gets NaN, and one that the model rules out gets −inf.
        """
        return self._score(rows, lambda x: (self.density.log_prob(x),), 1)[0]

    def elbo(self, rows: Any, paths: int = 256, seed: int = 0) -> Bound:
        """A lower bound on the SDE's log density of each row, with its standard error."""
        paths, rng = check_count("paths", paths, low=32, high=10**6), generator(seed)
        return Bound(*self._score(rows, lambda x: self.density.elbo(x, paths, rng), 2))

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, whole or not at all."""
        module, settings, tensors = self._contents()
        settings |= {
            "preset": self.preset.name,
            "options": asdict(self.preset),
            "layout": self.preset.layout(module),
            "columns": self.encoder.to_dict(),
        }
        tensors |= {f"weights.{name}": value for name, value in module.state_dict().items()}
        storage.write(path, storage.Record(self.kind, settings, tensors))

    def describe(self) -> dict[str, Any]:
        """What this is, as JSON values."""
        module, settings, _ = self._contents()
        names = self.columns or range(self.dim)
        return {
            "kind": self.kind,
            "preset": self.preset.name,
            "columns": list(names),
            "integers": [names[j] for j in self.encoder.integers],
            "constants": [names[j] for j in self.encoder.constant],
            "bounds": {
                str(names[column.index]): [column.low, column.high]
                for column in self.encoder.varying
                if column.bounded
            },
            **settings,
            **self.preset.layout(module),
        }

    def _contents(self) -> tuple[nn.Module, dict[str, Any], dict[str, Tensor]]:
        """The module to save, and the settings and tensors that go with it."""
        raise NotImplementedError

    def _score(self, rows: Any, score: Any, outputs: int) -> Array:
        """Apply `score` to the rows that have a density. Its first output is a log density."""
        values = as_rows(rows, self.columns, self.dim, keep_incomplete=True)
        incomplete, outside = np.isnan(values).any(1), self.encoder.impossible(values)
        ruled_out = outside.any(1) & ~incomplete
        result = np.zeros((outputs, len(values)))
        result[:, incomplete], result[0, ruled_out] = np.nan, -np.inf
        for part in _chunks(np.flatnonzero(~incomplete & ~ruled_out)):
            x, log_det = self.encoder.encode(values[part])
            points = torch.as_tensor(x.clip(-1e100, 1e100), device=self.device)
            result[:, part] = torch.stack(score(points)).cpu().numpy()
            result[0, part] += log_det
        if incomplete.any():
            warn(f"{incomplete.sum():,} of {len(values):,} rows have an empty cell, and score NaN")
        if ruled_out.any():
            broken = np.flatnonzero(outside[ruled_out].any(0)).tolist()
            labels = ", ".join(map(self.encoder.label, broken))
            warn(
                f"{ruled_out.sum():,} of {len(values):,} rows score -inf: they break the bounds "
                f"or the constant value of {labels}"
            )
        if failed := (np.isnan(result[0]) & ~incomplete).sum():
            warn(f"{failed:,} of {len(values):,} rows lie too far out to be scored, and score NaN")
        return result


class TaskModel(TableDensity):
    """One task's distribution, from `MetaPrior.adapt`. Its file holds the task's `rows`."""

    kind = "model"

    def __init__(
        self,
        encoder: TableEncoder,
        density: Density,
        rows: Array,
        preset: Preset,
        device: torch.device,
    ) -> None:
        self.encoder, self.density, self.rows = encoder, density, rows
        self.preset, self.device = preset, device

    def __repr__(self) -> str:
        return f"TaskModel({len(self.rows):,} rows, columns={self.columns or self.dim})"

    @classmethod
    def from_record(cls, record: storage.Record, device: torch.device) -> "TaskModel":
        preset, encoder = saved_parts(record)
        dim, layout = len(encoder.varying), record.settings["layout"]
        density = upgraded(record).restore(lambda: preset.blank_density(dim, layout), "weights.")
        rows = record.tensors["rows"].view(-1, encoder.dim).numpy()
        return cls(encoder, density.to(device).requires_grad_(False), rows, preset, device)

    def _contents(self) -> tuple[nn.Module, dict[str, Any], dict[str, Tensor]]:
        return self.density, {"rows": len(self.rows)}, {"rows": torch.tensor(self.rows)}


def saved_parts(record: storage.Record) -> tuple[Preset, TableEncoder]:
    """The preset and the columns that a file names."""
    settings = record.settings
    preset = PRESETS[settings["preset"]](**settings["options"])
    return preset, TableEncoder.from_dict(settings["columns"])


def _chunks(values: np.ndarray) -> list[np.ndarray]:
    size = 16_384
    return [values[start : start + size] for start in range(0, len(values), size)]
