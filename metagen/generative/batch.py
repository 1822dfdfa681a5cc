"""What priors and models hold: a family's law, and the tasks that it was adapted to."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from metagen.datasets import Schema
from metagen.datasets.reading.table import Table
from metagen.errors import InputError, warn
from metagen.generative import laws
from metagen.generative.codec import Codec
from metagen.generative.law import NO_TWIN, Array, Asked, Index, Law, Mask, Rows, Saved, Tasks
from metagen.generative.presets.base import Preset
from metagen.generative.presets.registry import PRESETS
from metagen.generative.twins import Twins, index_labels
from metagen.storage import prefixed, under

TaskColumn = str | tuple[str, ...] | None


@dataclass(frozen=True)
class FittedFamily:
    """What was learned of a family. Every prior and model that comes from one fit shares it.

    Args:
        law: The law of a row.
        preset: The preset that it was fitted with.
        device: Where the law lives.
        task_column: The column or columns that name a long table's tasks, or None.
        task_types: Their pandas types.
        time_span: The codes of the first and the last time, or None if there is no time.
        progress: Whether long work shows progress.
    """

    law: Law
    preset: Preset
    device: torch.device
    task_column: TaskColumn = None
    task_types: tuple[str, ...] = ()
    time_span: tuple[float, float] | None = None
    progress: bool = True

    @classmethod
    def restore(cls, saved: Saved, device: torch.device) -> "FittedFamily":
        """Invert `saved`."""
        settings, tensors = saved
        schema = settings["schema"] and Schema.from_dict(settings["schema"])
        parts = settings["law_settings"], under("law.", tensors)
        return cls(
            laws.restore_law(settings["law"], schema, parts, device),
            PRESETS[settings["preset"]](**settings["options"]),
            device,
            _frozen(settings["task_column"]),
            _frozen(settings["task_types"]),
            _frozen(settings["time_span"]),
            settings["progress"],
        )

    def saved(self) -> Saved:
        """The part of a file that priors and models have in common."""
        law_settings, tensors = self.law.saved()
        settings = {
            "law": self.law.name,
            "law_settings": law_settings,
            "schema": self.law.schema.to_dict(),
            "preset": self.preset.name,
            "options": asdict(self.preset),
            "task_column": self.task_column,
            "task_types": self.task_types,
            "time_span": self.time_span,
            "progress": bool(self.progress),
        }
        return settings, prefixed("law.", tensors)

    @cached_property
    def unadapted(self) -> "TaskBatch":
        """The batch of no tasks, which answers for the prior."""
        codec = laws.codec_of(self.law, self.task_column)
        none = np.empty(0, np.int64)
        rows = Rows(np.empty((0, len(codec.schema.fields))), none)
        return TaskBatch(
            self, codec, self.law.adapt(codec.schema, rows, 0, 0, 0, False), rows, none
        )

    def warn_if_far(self, codes: Array) -> None:
        """Warn of times among `codes` (n, columns) that lie over a span beyond the family's."""
        schema = self.law.schema
        if self.time_span is None:
            return
        first, last = self.time_span
        times = codes[:, schema.find(schema.time)]
        far = np.maximum(first - times, times - last) > last - first
        if far.any():
            ends = schema.fields[schema.find(schema.time)].decode([first, last])
            warn(
                f"{far.sum():,} of {len(far):,} times lie far beyond the family's, which run from "
                f"{ends[0]} to {ends[1]}: the answers there are extrapolations"
            )


@dataclass(frozen=True)
class TaskBatch:
    """Some tasks of a family: none in a prior, one in a `TaskModel`, and many in `TaskModels`.

    Args:
        family: What the tasks share.
        codec: Reads their rows, by the family's schema as those rows have changed it.
        tasks: The law, adapted to them.
        rows: Their rows, in the order that they were given.
        labels: The rows' `index_labels`, by which they are known again.
    """

    family: FittedFamily
    codec: Codec
    tasks: Tasks
    rows: Rows
    labels: Index

    @classmethod
    def restore(cls, saved: Saved, count: int, device: torch.device) -> "TaskBatch":
        """Invert `saved`, for a batch of `count` tasks."""
        settings, tensors = saved
        family = FittedFamily.restore(saved, device)
        codec = laws.codec_of(family.law, family.task_column)
        if settings["adapted_schema"] is not None:
            codec = replace(codec, schema=Schema.from_dict(settings["adapted_schema"]))
        codes = tensors["rows.codes"].view(-1, len(codec.schema.fields)).numpy()
        owners = tensors["rows.owners"].view(len(codes)).numpy()
        labels = tensors["rows.labels"].view(len(codes)).numpy()
        if ((owners < 0) | (owners >= count)).any():
            raise ValueError("a row belongs to no task")
        rows = Rows(codes, owners)
        own = settings["batch"], under("batch.", tensors)
        tasks = family.law.restore_tasks(codec.schema, rows, count, own)
        return cls(family, codec, tasks, rows, labels)

    def saved(self) -> Saved:
        """The family, the rows and what the law made of them, for a file."""
        settings, tensors = self.family.saved()
        own_settings, own_tensors = self.tasks.saved()
        schema = self.codec.schema
        settings["adapted_schema"] = None if schema == self.family.law.schema else schema.to_dict()
        settings["batch"] = own_settings
        rows: Mapping[str, Tensor] = {
            "codes": torch.tensor(self.rows.codes),
            "owners": torch.tensor(self.rows.owners),
            "labels": torch.tensor(self.labels),
        }
        return settings, tensors | prefixed("batch.", own_tensors) | prefixed("rows.", rows)

    def grown(
        self, table: Table, owners: Index, count: int, steps: int | None, seed: int
    ) -> "TaskBatch":
        """The batch of `count` tasks that have these rows, and those of `table` by `owners`."""
        codec, codes, usable = self.codec.to_adapt(table)
        if np.isnan(codes).all():
            raise InputError("adapting needs at least one row with a known cell")
        self.family.warn_if_far(codes)
        new = Rows(codes[usable], owners[usable])
        old_codes, is_new = self._completed_by(new)
        rows = Rows(
            np.concatenate([old_codes, new.codes[is_new]]),
            np.concatenate([self.rows.owners, new.owners[is_new]]),
        )
        labels = np.concatenate([self.labels, index_labels(table.frame.index)[usable][is_new]])
        codec = codec.relaxed(rows)
        tasks = self.family.law.adapt(codec.schema, rows, count, steps, seed, self.family.progress)
        return TaskBatch(self.family, codec, tasks, rows, labels)

    def select(self, task: int) -> "TaskBatch":
        """The batch of the one task at this position."""
        own = np.flatnonzero(self.rows.owners == task)
        rows = Rows(self.rows.codes[own], np.zeros(len(own), np.int64))
        return TaskBatch(self.family, self.codec, self.tasks.select(task), rows, self.labels[own])

    def asked(self, rows: Rows, table: Table | None = None, target: int | None = None) -> Asked:
        """A question's `rows`, each with its twin.

        Args:
            rows: Their codes and tasks.
            table: Their cells. Without those, only a row's time makes it a twin.
            target: The column that is predicted.
        """
        self.family.warn_if_far(rows.codes)
        schema = self.codec.schema
        if len(self.rows) and schema.time is not None:
            twins = Twins(schema, self.rows, rows, target).by_time()
        elif len(self.rows) and table is not None:
            twins = self._twins_by_label(rows, table, target)
        else:
            twins = np.full(len(rows), NO_TWIN)
        return Asked(rows.codes, rows.owners, twins)

    def _twins_by_label(self, rows: Rows, table: Table, target: int | None) -> Index:
        schema = self.codec.schema

        @cache
        def targets() -> Array:
            with suppress(InputError):  # The predicted column may be absent, or hold anything.
                if target is not None and not schema.fields[target].covariate:
                    return schema.encode(self.codec.named(table))[:, target]
            return np.full(len(rows), np.nan)

        def same_target(asked: Index, candidates: Index) -> Mask:
            return targets()[asked] == self.rows.codes[candidates, target or 0]

        labels = index_labels(table.frame.index)
        return Twins(schema, self.rows, rows, target).by_label(self.labels, labels, same_target)

    def _completed_by(self, new: Rows) -> tuple[Array, Mask]:
        """The old codes, filled from `new` rows of their time, and marks of the other new rows."""
        schema = self.codec.schema
        if schema.time is None or not len(self.rows):
            return self.rows.codes, np.ones(len(new), bool)
        twins = Twins(schema, self.rows, new, None).completions()
        # An old row is completed once. A second new row of its time is a measurement of its own.
        old, first = np.unique(twins, return_index=True)
        first = first[old != NO_TWIN]
        old = old[old != NO_TWIN]
        codes = self.rows.codes.copy()
        codes[old] = np.where(np.isnan(codes[old]), new.codes[first], codes[old])
        return codes, ~np.isin(np.arange(len(new)), first)


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
