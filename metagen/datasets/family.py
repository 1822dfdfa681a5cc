"""A family of tasks: related data sets with the same columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from metagen.datasets.reading import cells
from metagen.datasets.reading.frames import as_frame, check_size, is_frame
from metagen.datasets.reading.stacking import column_names, stacked, stacked_numbers
from metagen.datasets.reading.table import Table, all_labels, complete, listing
from metagen.datasets.schema import Schema, SchemaLike
from metagen.datasets.schema.fitting import fit_schema
from metagen.errors import InputError, check_seed, warn


class TaskFamily(Mapping[str, Any]):
    """A mapping from each task's name to its rows.

    Without a schema, a task's rows are a finite float64 array of shape (rows, dim): text, dates,
    ids and rows with empty cells are left out, with a warning. With one, they are a typed
    DataFrame, and every row is kept.

    Without a schema, a column is text if it has more words (`12%`, `12 kg`, `True`) than numbers.
    Whole numbers are dates if all are like 20240131, or like Excel's day counts under a name such
    as `day` or `startDate`. They are ids under a name such as `id`, `userId`, `index` or `row`, or
    if 20 or more of them count the rows, even with gaps. Empty and nameless columns go too.

    Args:
        tasks: Maps names to rows, in any form that `as_frame` takes.
        columns: Names the columns of arrays, or picks those of frames.
        schema: "auto" to detect what each column holds; a dict of overrides, such as
            `{"zip": "category", "stars": {"step": 0.5}, "rules": ["low <= high"]}`, with the rest
            detected; a `Schema`; or a schema's JSON, as text or as the path of a file.

    Attributes:
        columns: The columns' names, or None for arrays without a schema.
        dim: The number of columns.
        schema: The `Schema`, or None.
        task: The name of the column that named the tasks, or None if there was none.

    Raises:
        InputError: If a task is empty, the tasks' columns differ, a cell cannot be read, or the
            rows break what the schema declares.

    Example:
        >>> TaskFamily({"a": [[1, 2], [3, 4]], "b": [[5, 6]]}, columns=["x", "y"])
        TaskFamily(2 tasks, 3 rows, columns=('x', 'y'))
    """

    columns: tuple[str, ...] | None
    dim: int
    schema: Schema | None
    task: str | None

    def __init__(
        self,
        tasks: Mapping[Any, Any],
        columns: Sequence[str] | None = None,
        schema: SchemaLike = None,
    ) -> None:
        if not isinstance(tasks, Mapping) or not tasks:
            raise InputError("a family needs a mapping of one or more task names to their rows")
        names = [str(name) for name in tasks]
        if len(set(names)) < len(names):
            raise InputError(f"two tasks have the same name among {listing(list(tasks))}")
        tables = [Table.of(rows, f"task {str(name)!r}") for name, rows in tasks.items()]
        for table in tables:
            check_size(len(table.frame), min(len(table.labels), 1), table.source)
        owners = np.repeat(np.arange(len(tables)), [len(table.frame) for table in tables])
        if schema is not None:
            if columns is None and isinstance(schema, Schema) and not any(t.named for t in tables):
                columns = schema.columns
            picked, known = columns is not None, all_labels(tables)
            fitted, codes = fit_schema(stacked(tables, columns), owners, schema, picked, known)
            self._hold(_grouped(codes, owners, names), fitted.columns, fitted)
            return
        labels, rows = stacked_numbers(tables, columns)
        kept = complete(rows, labels, "the family")
        sizes = np.bincount(owners[kept], minlength=len(tables))
        if not sizes.all():
            raise InputError(f"every row of {tables[sizes.argmin()].source} has an empty cell")
        self._hold(_grouped(rows[kept], owners[kept], names), column_names(labels, tables))

    def __getitem__(self, name: str) -> Any:
        if self.schema is None:
            return self._tasks[name]
        frame, starts = self._decoded
        return frame[starts[name] :][: len(self._tasks[name])].reset_index(drop=True)

    def __contains__(self, name: object) -> bool:
        return name in self._tasks

    def __iter__(self) -> Iterator[str]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, TaskFamily)
            and (self.columns, self.schema, set(self)) == (other.columns, other.schema, set(other))
            and all(np.array_equal(self.codes(k), other.codes(k), equal_nan=True) for k in self)
        )

    def __repr__(self) -> str:
        rows = sum(map(len, self._tasks.values()))
        return f"TaskFamily({len(self):,} tasks, {rows:,} rows, columns={self.columns or self.dim})"

    def codes(self, name: str) -> NDArray[np.float64]:
        """Return a task's rows as a model sees them.

        Args:
            name: The task's name.

        Returns:
            Shape (rows, dim): the schema's codes, with NaN for an empty cell. Without a schema,
            the rows themselves.
        """
        return self._tasks[name]

    def subset(self, names: Sequence[str]) -> "TaskFamily":
        """Return the family of some of the tasks.

        Args:
            names: The tasks to keep, in order.

        Returns:
            A family with the same columns and schema.

        Raises:
            InputError: If there are no names, or one is unknown.
        """
        if not names or (unknown := [name for name in names if name not in self]):
            raise InputError(
                f"the family has no task {listing(unknown)}" if names else "name a task"
            )
        return _family(
            {k: self._tasks[k].copy() for k in names}, self.columns, self.schema, self.task
        )

    def split(self, test: float = 0.25, seed: int | None = 0) -> tuple["TaskFamily", "TaskFamily"]:
        """Hold out whole tasks at random.

        Args:
            test: The share of tasks to hold out. Each side gets at least one.
            seed: Picks the tasks, whatever their order. None picks afresh.

        Returns:
            The training family and the test family. Both keep the schema.

        Raises:
            InputError: If there is only one task, or `test` is not between 0 and 1.
        """
        if not isinstance(test, float) or not 0 < test < 1:
            raise InputError(f"test must be a share between 0 and 1, not {test!r}")
        if len(self) < 2:
            raise InputError("a family of one task cannot be split: it takes at least two")
        count = min(max(round(test * len(self)), 1), len(self) - 1)
        order = np.random.default_rng(check_seed(seed)).permutation(len(self))
        names = sorted(self)
        held_out = {names[index] for index in order[:count]}
        return (
            self.subset([name for name in self if name not in held_out]),
            self.subset([name for name in self if name in held_out]),
        )

    def _hold(
        self,
        tasks: dict[str, np.ndarray],
        columns: tuple[str, ...] | None,
        schema: Schema | None = None,
        task: str | None = None,
    ) -> None:
        self._tasks, self.columns, self.schema, self.task = tasks, columns, schema, task
        self.dim = next(iter(tasks.values())).shape[1]

    @cached_property
    def _decoded(self) -> tuple[pd.DataFrame, dict[str, int]]:
        """All rows in one frame, so that the tasks have the same types, and where each starts."""
        assert self.schema is not None
        starts = np.cumsum([0, *map(len, self._tasks.values())]).tolist()
        frame = self.schema.decode(np.concatenate(list(self._tasks.values())))
        return frame, dict(zip(self, starts, strict=False))


def as_family(data: Any, task: str | None = None, schema: SchemaLike = None) -> TaskFamily:
    """Return data as a family.

    Args:
        data: A `TaskFamily`, a mapping of task names to rows, or a long pandas, polars or pyarrow
            table.
        task: The long table's column or index level that names the task. By default, "task".
        schema: As in `TaskFamily`. A family that has a schema keeps it under None and "auto".

    Returns:
        The family. A long table's tasks come in order of name.

    Raises:
        InputError: If `data` has another form, or for what `TaskFamily` refuses.

    Example:
        >>> long = pd.DataFrame({"site": ["a", "a", "b"], "wet": [True, False, True]})
        >>> as_family(long, task="site", schema="auto")["b"]
            wet
        0  True
    """
    if is_frame(data) and not isinstance(data, Mapping):
        frame = as_frame(data)
        if task is not None and task in frame.index.names and task not in frame.columns:
            if list(frame.index.names).count(task) > 1:
                raise InputError(f"the table has two index levels called {task!r}: rename one")
            frame = frame.reset_index(task)
        return from_long_table(Table.of(frame, "the table"), task, schema=schema)
    if not isinstance(data, Mapping):
        raise InputError(
            f"cannot make a family of a {type(data).__name__}: pass a mapping of task names to "
            "rows, a DataFrame with task=, or metagen.read_family(path)"
        )
    if not isinstance(data, TaskFamily):
        if task is not None:
            raise InputError(f"task={task!r} names a column of a long table, but this is a mapping")
        return TaskFamily(data, schema=schema)
    if task is not None and task != data.task:
        raise InputError(f"task={task!r} names a column of a long table, but this is a family")
    keeps = isinstance(schema, str | Schema) and schema in ("auto", data.schema)
    if schema is None or (data.schema is not None and keeps):
        return data
    frames = {name: pd.DataFrame(rows, columns=data.columns) for name, rows in data.items()}
    family = TaskFamily(frames, schema=schema)
    family.task = data.task
    return family


def from_long_table(
    table: Table, task: str | None, columns: Sequence[str] | None = None, schema: SchemaLike = None
) -> TaskFamily:
    """Group the rows of `table` by the column `task`. Tasks come in order of name."""
    if task is None and not table.has("task"):
        raise InputError(
            f"say which column of {table.source} names the task, with --task (task= in Python): "
            f"it has {listing(table.labels)}"
        )
    task = "task" if task is None else task
    check_size(len(table.frame), 1, table.source)
    names, owners = _task_names(table, task)
    nameless = owners == (0 if names[0] == "" else -1)
    label, table = str(table.labels[table.find(task)]), table.select(None, ignore=[task])
    if schema is not None:
        if nameless.all():
            raise InputError(f"column {task!r} of {table.source} is empty, so it names no task")
        if nameless.any():
            warn(f"left out {nameless.sum():,} of {len(owners):,} rows whose {task!r} is empty")
            table, owners = replace(table, frame=table.frame[~nameless]), owners[~nameless]
        picked, known = columns is not None, [label, *table.labels]
        fitted, codes = fit_schema(stacked([table], columns), owners, schema, picked, known)
        return _family(_grouped(codes, owners, names), fitted.columns, fitted, label)
    labels, rows = stacked_numbers([table], columns)
    unnamed = np.where(nameless, np.nan, 0.0)
    kept = complete(np.column_stack([rows, unnamed]), [*labels, task], table.source)
    tasks = _grouped(rows[kept], owners[kept], names)
    if lost := [name for name in names if name and name not in tasks]:
        warn(f"left out the tasks {listing(lost)}, which have no complete row")
    return _family(tasks, column_names(labels, [table]), task=label)


def warn_if_pooled(rows: Any, task: str | None) -> None:
    """Warn if `rows`, meant to be of one task, name several.

    Args:
        rows: The rows that a model is adapted to, in any form.
        task: The family's `task`. For None, a column called "task" is looked at.
    """
    task = "task" if task is None else task
    if not (is_frame(rows) or isinstance(rows, Table | Mapping)):
        return
    table = Table.of(rows, "the input")
    if not table.has(task) and list(table.frame.index.names).count(task) == 1:
        table = Table(table.frame.index.get_level_values(task).to_frame(), table.source)
    if table.named and table.has(task):
        names = set(map(cells.name, table.distinct(task)[1])) - {""}
        if len(names) > 1:
            warn(
                f"column {task!r} of {table.source} names {len(names):,} tasks "
                f"({listing(sorted(names), 3)}), whose rows are pooled as one; adapt to each "
                "task's rows in turn, or drop the column to pool them"
            )


def _family(
    tasks: dict[str, np.ndarray],
    columns: tuple[str, ...] | None,
    schema: Schema | None = None,
    task: str | None = None,
) -> TaskFamily:
    """A family of rows that are already read and checked."""
    family = TaskFamily.__new__(TaskFamily)
    family._hold(tasks, columns, schema, task)
    return family


def _task_names(table: Table, task: str) -> tuple[list[str], np.ndarray]:
    """The tasks' names in order, with "" for an empty cell, and each row's index among them."""
    column = table.series(task)
    if column.dtype.kind == "O" and not all(map(pd.api.types.is_hashable, column.tolist())):
        raise InputError(f"column {task!r} of {table.source} holds lists: give each row one name")
    if column.dtype.kind == "f" and (column.abs() > 2.0**53).any():
        warn(
            f"column {task!r} of {table.source} holds floats above 2^53, so tasks may have merged: "
            "keep such ids as text or as Int64"
        )
    index, distinct = table.distinct(task)
    spelled = list(map(cells.name, distinct))
    names = sorted(set(spelled))
    folded: dict[str, str] = {}
    alike = [(folded[n.casefold()], n) for n in names if folded.setdefault(n.casefold(), n) != n]
    if alike := [pair for pair in alike if len(pair[0]) > 2]:  # "a" and "A" may well be two.
        warn(
            f"{alike[0][0]!r} and {alike[0][1]!r} are two tasks; if they are one, spell them alike"
        )
    positions = {name: position for position, name in enumerate(names)}
    return names, np.array([positions[name] for name in spelled])[index]


def _grouped(rows: np.ndarray, owners: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
    sizes = np.bincount(owners, minlength=len(names))
    blocks = np.split(rows[owners.argsort(kind="stable")], sizes.cumsum()[:-1])
    return {name: block for name, block in zip(names, blocks, strict=True) if len(block)}
