"""A density in a table's own units: what the prior and an adapted model both offer."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from metagen import storage
from metagen.datasets import Schema
from metagen.errors import check_choice, check_count, check_seed
from metagen.generative import numeric
from metagen.generative.conditioning import likelihood, sampling
from metagen.generative.conditions import boxes
from metagen.generative.density import Density
from metagen.generative.migration import upgraded
from metagen.generative.mixed.encoder import SchemaEncoder
from metagen.generative.mixed.joint import Joint
from metagen.generative.mixed.parts import MixedParts
from metagen.generative.presets.base import Preset
from metagen.generative.presets.registry import PRESETS
from metagen.generative.questions import MAX_CELLS, MAX_ROWS, Questions
from metagen.generative.transforms.encoder import Array, TableEncoder
from metagen.stochastic.seeding import generator

MAX_SAMPLES = MAX_ROWS
Encoder = TableEncoder | SchemaEncoder


class Bound(NamedTuple):
    """What `elbo` returns, in nats.

    Attributes:
        value: The bound for each row, (n,).
        stderr: Its Monte Carlo standard error, (n,).
    """

    value: Array
    stderr: Array


class TableDensity(Questions, storage.Saveable):
    """The distribution of a table's rows.

    Attributes:
        encoder: Maps rows to the coordinates on which `density` lives.
        density: The `torch.nn.Module` that models those coordinates.
        mixed: With a schema, the modules for levels and empty cells. Else None.
        codes: The rows that it was adapted to, as numbers (n, columns). A prior has none.
        coordinates: Those rows' coordinates (n, d), with empty cells filled.
    """

    encoder: Encoder
    density: Density
    mixed: MixedParts | None
    codes: Array
    coordinates: Array
    preset: Preset
    device: torch.device

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The column names, if the family had any."""
        return self.encoder.names

    @property
    def dim(self) -> int:
        """The number of columns."""
        return self.encoder.dim

    @property
    def schema(self) -> Schema | None:
        """The columns' kinds, bounds, steps and rules, or None if it has no schema."""
        return self.encoder.schema if isinstance(self.encoder, SchemaEncoder) else None

    @property
    def rows(self) -> Any:
        """The rows that it was adapted to: a DataFrame if it has a schema, else an array."""
        return self.codes if self.schema is None else self.schema.decode(self.codes)

    @cached_property
    def joint(self) -> Joint:
        """The law of a whole row, in the form that the questions are put to."""
        if isinstance(self.encoder, SchemaEncoder):
            assert self.mixed is not None
            return self.mixed.joint(
                self.encoder, self.density, self.codes, self.coordinates, self.device
            )
        return numeric.joint(self.encoder, self.density, self.device)

    def sample(
        self,
        n: int,
        seed: int | None = 0,
        method: str = "ode",
        given: Mapping[Any, Any] | None = None,
    ) -> Any:
        """Draw complete rows.

        Args:
            n: How many.
            seed: Equal seeds give equal noise, for different tasks too. To simulate several tasks,
                give each its own seed, or None for fresh noise.
            method: "ode" or "sde": how a task's own diffusion is run. `given` always uses the ODE.
            given: Conditions by column: a value, a tuple (low, high) with None for an open end, or
                a list of levels or values. Both ends of a range are included.

        Returns:
            A DataFrame (n, columns) with the input's types, or an array if they have no names.

        Raises:
            InputError: If `n` is past the limit, or a condition cannot be met.

        Example:
            >>> drawn = model.sample(100, seed=1, given={"pulse": (80, None)})
            >>> drawn.shape, bool(drawn.pulse.min() >= 80)
            ((100, 3), True)
        """
        check_count("n", n, low=0, high=min(MAX_SAMPLES, MAX_CELLS // self.dim))
        check_choice("method", method, ("ode", "sde"))
        encoder, seed = self.encoder, check_seed(seed)
        if given is not None and (not isinstance(given, Mapping) or given):
            conditions = boxes(self.joint.encoder.schema, given)
            codes = sampling.sample_given(self.joint, n, conditions, generator(seed))
        elif isinstance(encoder, SchemaEncoder):
            codes = sampling.sample(self.joint, n, generator(seed), method)
        else:
            codes = numeric.sample(encoder, self.density, n, seed, method)
        if isinstance(encoder, SchemaEncoder):
            return encoder.schema.decode(codes)
        self._warn_if_negative(codes)
        return numeric.typed(encoder, codes)

    def log_prob(self, rows: Any) -> Array:
        """The log density of each row, in nats and in the data's own units. It is repeatable.

        With a schema it is that of the row's known cells. It sums to one over levels, integers and
        dates, and integrates to one over numbers. Empty and coarsely rounded cells are integrated
        out on fixed points, which costs a small error. Without a schema, a row with an empty cell
        gets NaN and a warning.

        Args:
            rows: An array, a tensor or a DataFrame of n rows. Named columns are matched by name.

        Returns:
            An array (n,). A row that breaks a declared bound or rule gets −inf, with a warning.

        Raises:
            InputError: If a column is absent, or a cell cannot be read as its column's kind.

        Example:
            >>> model.log_prob(visits[:5]).shape
            (5,)
        """
        if isinstance(self.encoder, SchemaEncoder):
            return likelihood.log_prob(self.joint, self._read(rows)[1])[0]
        return numeric.score(
            self.encoder, rows, self.device, lambda x: (self.density.log_prob(x),)
        )[0]

    def elbo(self, rows: Any, paths: int = 256, seed: int | None = 0) -> Bound:
        """The importance-sampled lower bound on the SDE's log density (Xu et al., 2024).

        Args:
            rows: As for `log_prob`.
            paths: How many paths each row gets, from 32 to 1,000,000.
            seed: Equal seeds give equal results. None gives fresh noise.

        Returns:
            The bound and its standard error, each (n,). Without a task's own networks the bound is
            tight: it is `log_prob`, with an error of 0.
        """
        paths, rng = check_count("paths", paths, low=32, high=10**6), generator(seed)
        if isinstance(self.encoder, SchemaEncoder):
            return Bound(*likelihood.log_prob(self.joint, self._read(rows)[1], paths, rng))
        return Bound(
            *numeric.score(
                self.encoder, rows, self.device, lambda x: self.density.elbo(x, paths, rng)
            )
        )

    def _saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        module, settings, tensors = self._contents()
        settings |= {
            "preset": self.preset.name,
            "options": asdict(self.preset),
            "layout": self.preset.layout(module),
            "columns": self.encoder.to_dict(),
        }
        tensors |= module.state_dict(prefix="weights.")
        tensors |= {} if self.mixed is None else self.mixed.state_dict(prefix="mixed.")
        return settings, tensors

    def _summary(self) -> dict[str, Any]:
        module, settings, _ = self._contents()
        encoder, names = self.joint.encoder, self.columns or range(self.dim)
        fields = encoder.schema.fields
        return {
            "preset": self.preset.name,
            "columns": list(names),
            "integers": [names[j] for j, field in enumerate(fields) if field.kind == "integer"],
            "constants": [names[column.index] for column in encoder.discrete if column.constant],
            "bounds": {f.name: [f.low, f.high] for f in fields if (f.low, f.high) != (None, None)},
            **({} if self.schema is None else {"schema": self.schema.to_dict()}),
            **settings,
            **self.preset.layout(module),
        }

    def _warn_if_negative(self, codes: Array) -> None:
        if isinstance(self.encoder, TableEncoder):
            numeric.warn_if_negative(self.encoder, codes)

    def _contents(self) -> tuple[nn.Module, dict[str, Any], dict[str, Tensor]]:
        """The module to save, and the settings and tensors that go with it."""
        raise NotImplementedError


class TaskModel(TableDensity):
    """One task's distribution, from `MetaPrior.adapt` or `metagen.load`.

    Its file holds the task's rows, and is as private as they are.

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
        encoder: Encoder,
        density: Density,
        rows: Array,
        preset: Preset,
        device: torch.device,
        mixed: MixedParts | None = None,
        coordinates: Array | None = None,
    ) -> None:
        self.encoder, self.density, self.codes = encoder, density, rows
        self.preset, self.device, self.mixed = preset, device, mixed
        self.coordinates = (
            np.empty((0, encoder.coordinates)) if coordinates is None else coordinates
        )

    def __repr__(self) -> str:
        return f"TaskModel({len(self.codes):,} rows, columns={self.columns or self.dim})"

    @classmethod
    def from_record(cls, record: storage.Record, device: torch.device) -> "TaskModel":
        """Rebuild the model that `record` holds, on `device`."""
        preset, encoder, mixed = saved_parts(record)
        dim, layout = encoder.coordinates, record.settings["layout"]
        density = upgraded(record).restore(lambda: preset.blank_density(dim, layout), "weights.")
        density = density.to(device).requires_grad_(False)
        rows = record.tensors["rows"].view(-1, encoder.dim).numpy()
        z = None if mixed is None else record.tensors["coordinates"].view(len(rows), dim).numpy()
        return cls(encoder, density, rows, preset, device, mixed, z)

    def _contents(self) -> tuple[nn.Module, dict[str, Any], dict[str, Tensor]]:
        tensors = {"rows": torch.tensor(self.codes), "coordinates": torch.tensor(self.coordinates)}
        return self.density, {"rows": len(self.codes)}, tensors


def saved_parts(record: storage.Record) -> tuple[Preset, Encoder, MixedParts | None]:
    """The preset, the columns and the modules of a schema that a file holds."""
    settings = record.settings
    preset = PRESETS[settings["preset"]](**settings["options"])
    if "schema" not in settings["columns"]:
        return preset, TableEncoder.from_dict(settings["columns"]), None
    encoder = SchemaEncoder.from_dict(settings["columns"])
    return (
        preset,
        encoder,
        record.restore(lambda: MixedParts(encoder), "mixed.").requires_grad_(False),
    )
