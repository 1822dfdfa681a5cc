"""The one place that knows the kinds of law: it picks one to fit, and finds a file's by name."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from metagen.datasets import Schema, TaskFamily
from metagen.datasets.encoder import Bounds, checked_bounds
from metagen.datasets.tasks import TaskColumns, task_columns
from metagen.errors import InputError, warn
from metagen.generative.codec import Codec, NumericCodec
from metagen.generative.density import Density
from metagen.generative.density_law.base import DensityLaw
from metagen.generative.density_law.batch import DensityTasks
from metagen.generative.density_law.mixed import MixedLaw, MixedParts
from metagen.generative.density_law.numeric import NumericLaw
from metagen.generative.law import Array, Law, Rows, Saved, Tasks
from metagen.generative.presets.base import Preset
from metagen.generative.presets.default.preset import Default
from metagen.generative.records.law import RecordLaw
from metagen.generative.stand_in import density_tasks
from metagen.generative.table.law import TableLaw
from metagen.generative.table.tasks import TableTasks
from metagen.generative.training import Training

LAWS: dict[str, Any] = {law.name: law for law in (NumericLaw, MixedLaw, TableLaw, RecordLaw)}

# What only a density law has. Priors and models show them as attributes.
TASK_PARTS = ("coordinates", "density", "encoder", "joint")
FAMILY_PARTS = ("network", "span")
PARTS = (*TASK_PARTS, *FAMILY_PARTS, "mixed")


def fit_law(family: TaskFamily, rows: Rows, training: Training) -> Law:
    """Fit the law that suits `family`, whose tasks in order of name have these `rows`."""
    if family.schema is None:
        return NumericLaw.fit(family, training)
    schema = _checked(family.schema, rows.codes, training.bounds or {})
    kind = _batched_law(schema, training.preset)
    if kind is None or (kind is TableLaw and training.resumes_density()):
        return MixedLaw.fit(schema, family, training)
    data = rows.codes.tobytes() + rows.owners.tobytes() + json.dumps(schema.to_dict()).encode()
    trainer = training.trainer(data, kind.name)
    return kind.fit(schema, rows, len(family), training.steps, trainer, training.device)


def restore_law(name: str, schema: Schema | None, saved: Saved, device: torch.device) -> Law:
    """Rebuild the law that a file calls `name`."""
    return LAWS[name].restore(schema, saved, device)


def codec_of(law: Law, task: TaskColumns | None = None) -> Codec:
    """What reads and writes the rows of `law`, in tables that may have the columns `task` too."""
    if isinstance(law, NumericLaw):
        return NumericCodec(law.schema, law.encoder.names is not None, tuple(task_columns(task)))
    return Codec(law.schema)


def with_preset(law: Law, preset: Preset) -> Law:
    """`law`, adapting from now on with the options of `preset`, if it takes any."""
    return replace(law, preset=preset) if isinstance(law, DensityLaw) else law


def assembled(
    encoder: Any,
    density: Density,
    codes: Array,
    preset: Preset,
    device: torch.device,
    mixed: MixedParts | None,
    coordinates: Array | None,
) -> tuple[Law, Tasks]:
    """The law and the batch of one task that is given by its parts, as `TaskModel` takes them."""
    law: DensityLaw
    if mixed is None:
        law = NumericLaw(encoder, preset, None, device)
    else:
        law = MixedLaw(encoder, preset, None, device, mixed)
    if coordinates is None:
        coordinates = np.empty((0, encoder.coordinates))
    tasks = DensityTasks(law, law.schema, Rows(codes, np.zeros(len(codes), np.int64)), 1)
    tasks.built[0] = law.assembled(encoder, density, codes, coordinates)
    return law, tasks


def part(law: Law, tasks: Tasks, name: str) -> Any:
    """One of `PARTS`, for a batch of one task or of none."""
    if isinstance(law, TableLaw) and isinstance(tasks, TableTasks):
        tasks = density_tasks(law, tasks)
    if not isinstance(tasks, DensityTasks):
        raise AttributeError(f"a model of rows in time is not one density, so it has no {name!r}")
    if name in TASK_PARTS:
        return getattr(tasks.task(0), name)
    if name in FAMILY_PARTS:
        return getattr(tasks.law.fitted, name)
    return getattr(tasks.law, name, None)


def summary(tasks: Tasks) -> dict[str, Any]:
    """What `describe` says of the law: its constant columns, and a density's sizes."""
    if not isinstance(tasks, DensityTasks):
        return {"constants": tasks.schema.covariates}
    law = tasks.law
    columns = law.encoder
    if isinstance(law, NumericLaw):
        constants = list(columns.constant)
    else:
        constants = [column.index for column in columns.discrete if column.constant]
    module = tasks.task(0).density if tasks.count == 1 else law.learned.network
    return {"constants": constants, **law.preset.layout(module)}


def _batched_law(schema: Schema, preset: Preset) -> Any:
    """The law for records or for tables, or None where `preset` asks for a density."""
    if schema.time is not None:
        if preset != Default():
            warn(f"the preset {preset.name!r} is not used: rows in time have a model of their own")
        return RecordLaw
    return TableLaw if preset == Default() else None


def _checked(schema: Schema, codes: Array, bounds: Bounds) -> Schema:
    """`schema` with the caller's `bounds` declared, if every column of `codes` has a value."""
    fields = list(schema.fields)
    for j, (low, high) in checked_bounds(bounds, schema.columns, codes).items():
        field = fields[j]
        if field.categorical:
            raise InputError(f"column {field.name!r} holds levels, so it takes no bounds")
        if field.period is not None:
            raise InputError(f"column {field.name!r} has a period, so it takes no bounds")
        given: Any = {end: x for end, x in (("low", low), ("high", high)) if x is not None}
        fields[j] = replace(field, **given, declared=field.declared | set(given))
    for j in np.flatnonzero(np.isnan(codes).all(0)).tolist():
        raise InputError(f"column {fields[j].name!r} is empty: set it to 'ignore' in the schema")
    return replace(schema, fields=tuple(fields))
