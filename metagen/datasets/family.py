"""A family of tasks: related data sets with the same columns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells
from metagen.datasets.reading.table import Table, check_size, complete, listing, measurements
from metagen.errors import InputError, check_count, warn


class TaskFamily(Mapping[str, np.ndarray]):
    """A mapping from a task's name to its rows, finite float64 of shape (rows, dim).

    `tasks` maps names to arrays, tensors or DataFrames. `columns` names the columns of arrays, or
    picks those of DataFrames. Without it, text, date and id columns are left out with a warning.
    """

    columns: tuple[str, ...] | None
    dim: int

    def __init__(self, tasks: Mapping[Any, Any], columns: Sequence[str] | None = None) -> None:
        if not isinstance(tasks, Mapping) or not tasks:
            raise InputError("a family needs a mapping of one or more task names to their rows")
        names = [str(name) for name in tasks]
        if len(set(names)) < len(names):
            raise InputError(f"two tasks have the same name among {listing(list(tasks))}")
        tables = [Table.of(rows, f"task {str(name)!r}") for name, rows in tasks.items()]
        labels, blocks = _aligned(tables, columns)
        owners = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        rows = np.concatenate(blocks)
        kept = complete(rows, labels, "the family")
        sizes = np.bincount(owners[kept], minlength=len(blocks))
        if not sizes.all():
            raise InputError(f"every row of {tables[sizes.argmin()].source} has an empty cell")
        self._tasks = dict(zip(names, np.split(rows[kept], sizes.cumsum()[:-1]), strict=True))
        self.columns = _names(labels)
        self.dim = len(labels)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._tasks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, TaskFamily)
            and (self.columns, self.keys()) == (other.columns, other.keys())
            and all(np.array_equal(rows, other[name]) for name, rows in self.items())
        )

    def __repr__(self) -> str:
        rows = sum(map(len, self.values()))
        return f"TaskFamily({len(self):,} tasks, {rows:,} rows, columns={self.columns or self.dim})"

    def split(self, test: float = 0.25, seed: int = 0) -> tuple["TaskFamily", "TaskFamily"]:
        """Return (train, test), with the share `test` of whole tasks held out, at least one."""
        if not isinstance(test, float) or not 0 < test < 1:
            raise InputError(f"test must be a share between 0 and 1, not {test!r}")
        if len(self) < 2:
            raise InputError("a family of one task cannot be split: it takes at least two")
        count = min(max(round(test * len(self)), 1), len(self) - 1)
        order = np.random.default_rng(check_count("seed", seed, low=0)).permutation(len(self))
        names = sorted(self)
        held_out = {names[index] for index in order[:count]}
        return (
            TaskFamily({k: v for k, v in self.items() if k not in held_out}, self.columns),
            TaskFamily({k: v for k, v in self.items() if k in held_out}, self.columns),
        )


def as_family(data: Any, task: str | None = None) -> TaskFamily:
    """Return a family from a `TaskFamily`, a mapping, or a long DataFrame with a `task` column."""
    if isinstance(data, pd.DataFrame):
        if task is not None and task in data.index.names and task not in data.columns:
            data = data.reset_index(task)
        return from_long_table(Table(data, "the table"), task)
    if not isinstance(data, Mapping):
        raise InputError(
            f"cannot make a family of a {type(data).__name__}: pass a mapping of task names to "
            "rows, a DataFrame with task=, or metagen.read_family(path)"
        )
    if task is not None:
        raise InputError(f"task={task!r} names a column of a long table, but this is a mapping")
    return data if isinstance(data, TaskFamily) else TaskFamily(data)


def from_long_table(
    table: Table, task: str | None, columns: Sequence[str] | None = None
) -> TaskFamily:
    """Group the rows of `table` by the column `task`. Tasks come in order of name."""
    if task is None and not table.has("task"):
        raise InputError(
            f"say which column of {table.source} names the task, with --task (task= in Python): "
            f"it has {listing(table.labels)}"
        )
    task = "task" if task is None else task
    codes, spellings = pd.factorize(table.frame.iloc[:, table.find(task)], use_na_sentinel=False)
    names, owners = np.unique([cells.name(cell) for cell in spellings], return_inverse=True)
    labels, (rows,) = _aligned([table.select(None, ignore=[task])], columns)
    owners = owners[codes]
    nameless = np.where(names[owners] == "", np.nan, 0.0)
    kept = complete(np.column_stack([rows, nameless]), [*labels, task], table.source)
    rows, owners = rows[kept], owners[kept]
    sizes = np.bincount(owners, minlength=len(names))
    blocks = np.split(rows[owners.argsort(kind="stable")], sizes.cumsum()[:-1])
    if lost := [name for name in names[sizes == 0].tolist() if name]:
        warn(f"left out the tasks {listing(lost)}, which have no complete row")
    tasks = {name: block for name, block in zip(names.tolist(), blocks, strict=True) if len(block)}
    return TaskFamily(tasks, _names(labels))


def _aligned(
    tables: list[Table], columns: Sequence[str] | None
) -> tuple[Sequence[object], list[np.ndarray]]:
    """Return the labels of the columns in use, and each table's numbers in that order."""
    for table in tables:
        check_size(len(table.frame), min(len(table.labels), 1), table.source)
    named = [table for table in tables if table.named]
    if columns is not None:
        labels: Sequence[object] = [columns] if isinstance(columns, str) else list(columns)
        if named:  # Columns that are picked keep the table's own spelling.
            labels = [named[0].labels[named[0].find(name)] for name in labels]
    else:
        labels = measurements(named or tables[:1])
    if len(set(labels)) < len(labels):
        raise InputError(f"the columns {listing(labels)} name one column twice")
    check_size(sum(len(table.frame) for table in tables), len(labels), "the family")
    # A table without names takes those of the others, in order.
    renamed = _names(labels) is not None
    width = len(labels if renamed else tables[0].labels)
    blocks = []
    for table in tables:
        if not table.named and len(table.labels) != width:
            raise InputError(f"{table.source} has {len(table.labels)} columns, not {width}")
        blocks.append(table.numbers(table.labels if renamed and not table.named else labels))
    return labels, blocks


def _names(labels: Sequence[object]) -> tuple[str, ...] | None:
    numbered = all(isinstance(label, int | np.integer) for label in labels)
    return None if numbered else tuple(map(str, labels))
