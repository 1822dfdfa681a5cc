"""The rows of many tasks at once: as codes with their owners, and as one long table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets import Schema, as_frame
from metagen.datasets.codes import Array, Index, Mask, Rows
from metagen.datasets.reading import cells
from metagen.errors import InputError


def stacked(tasks: Sequence[Array]) -> Rows:
    """The rows of `tasks`, each (rows, columns), as one batch."""
    owners = np.repeat(np.arange(len(tasks)), [len(rows) for rows in tasks])
    return Rows(np.concatenate(tasks), owners)


def picked(rows: Rows, which: Mask | Index) -> Rows:
    """Some of `rows`, with the same owners."""
    return Rows(rows.codes[which], rows.owners[which])


def joined(first: Rows, second: Rows) -> Rows:
    """The rows of two batches of the same tasks."""
    return Rows(np.vstack([first.codes, second.codes]), np.append(first.owners, second.owners))


def positions_by_task(owners: Index, count: int) -> list[Index]:
    """The positions of the rows of each of `count` tasks, in their order."""
    sizes = np.bincount(owners, minlength=count)
    return np.split(owners.argsort(kind="stable"), sizes.cumsum()[:-1])


def task_sums(values: Array, owners: Index, count: int) -> Array:
    """The sum of `values` (n, ...) within each of `count` tasks, (count, ...)."""
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, owners, values)
    return sums


def time_position(schema: Schema) -> int | None:
    """The position of the column that holds the time, or None if the rows have no order."""
    time = getattr(schema, "time", None)
    return None if time is None else schema.columns.index(time)


def covariates(schema: Schema) -> Mask:
    """A mask (columns,) of the columns that are constant within each task."""
    return np.array([getattr(field, "covariate", False) for field in schema.fields])


def measured(schema: Schema) -> Mask:
    """A mask (columns,) of the columns that are neither covariates nor the time."""
    return ~covariates(schema) & (np.arange(len(schema.fields)) != time_position(schema))


def task_names(rows: Any, task: str | None) -> np.ndarray:
    """The name of each row's task, (n,). Without a column `task`, the rows are of one task."""
    frame = as_frame(rows)
    if task is None:
        return np.full(len(frame), "", object)
    if task not in frame.columns and task in frame.index.names:
        frame = frame.reset_index(task)
    if task not in frame.columns:
        raise InputError(f"the rows have no column {task!r} to name their tasks")
    which, distinct = pd.factorize(frame[task], use_na_sentinel=False)
    return np.array([cells.name(cell) for cell in distinct], object)[which]


def long_table(schema: Schema, rows: Rows, task: str, names: Sequence[str]) -> pd.DataFrame:
    """The typed table of `rows`, led by a column `task` that holds their owners' `names`."""
    table = schema.decode(rows.codes)
    table.insert(0, task, np.array(names, object)[rows.owners])
    return table
