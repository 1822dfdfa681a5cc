"""The rows of many tasks at once: as codes with their owners, and as one long table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets import Schema, as_frame, task_cells, task_owners
from metagen.datasets.codes import Array, Index, Mask, Rows
from metagen.datasets.tasks import TaskColumns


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
    return None if schema.time is None else schema.find(schema.time)


def covariates(schema: Schema) -> Mask:
    """A mask (columns,) of the columns that are constant within each task."""
    return np.array([field.covariate for field in schema.fields])


def measured(schema: Schema) -> Mask:
    """A mask (columns,) of the columns that are neither covariates nor the time."""
    return ~covariates(schema) & (np.arange(len(schema.fields)) != time_position(schema))


def task_names(rows: Any, task: TaskColumns | None) -> np.ndarray:
    """The name of each row's task, (n,). With no `task`, the rows are of one task."""
    if task is None:
        return np.full(len(as_frame(rows)), "", object)
    names, owners = task_owners(rows, task)
    return np.array([*names, ""], object)[owners]


def long_table(schema: Schema, rows: Rows, task: TaskColumns, names: Sequence[str]) -> pd.DataFrame:
    """The typed table of `rows`, led by the `task` columns that hold their owners' `names`."""
    keys = task_cells(list(names), task).iloc[rows.owners].reset_index(drop=True)
    return pd.concat([keys, schema.decode(rows.codes)], axis=1)
