"""A family of tasks: related data sets with the same columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from metagen.datasets.reading.frames import check_size, is_frame
from metagen.datasets.reading.names import Names, listing
from metagen.datasets.reading.stacking import column_names, stacked, stacked_numbers
from metagen.datasets.reading.table import Table, all_labels, complete
from metagen.datasets.schema import Schema, SchemaLike
from metagen.datasets.schema.fitting import fit_schema
from metagen.datasets.tasks import (
    NO_TASK,
    TaskColumns,
    task_columns,
    task_name,
    task_owners,
    task_types,
    with_levels,
)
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
        time: The column of numbers or dates that says when each row was seen. It implies
            `schema="auto"`, unless a schema is given.

    Attributes:
        columns: The columns' names, or None for arrays without a schema.
        dim: The number of columns.
        schema: The `Schema`, or None.
        task: The name of the column that named the tasks, a tuple of several, or None.
        task_types: The pandas types of those columns, for `task_cells`.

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
    task: str | tuple[str, ...] | None = None
    task_types: tuple[str, ...] = ()

    def __init__(
        self,
        tasks: Mapping[Any, Any],
        columns: Sequence[str] | None = None,
        schema: SchemaLike = None,
        time: str | None = None,
    ) -> None:
        if not isinstance(tasks, Mapping) or not tasks:
            raise InputError("a family needs a mapping of one or more task names to their rows")
        names = [task_name(key) if isinstance(key, tuple) else str(key) for key in tasks]
        if len(set(names)) < len(names):
            raise InputError(f"two tasks have the same name among {listing(list(tasks))}")
        tables = [
            with_levels(Table.of(rows, f"task {name!r}"), [time])
            for name, rows in zip(names, tasks.values(), strict=True)
        ]
        schema = _implied(schema, time)
        for table in tables:
            check_size(len(table.frame), min(len(table.labels), 1), table.source)
        owners = np.repeat(np.arange(len(tables)), [len(table.frame) for table in tables])
        if schema is not None:
            if columns is None and isinstance(schema, Schema) and not any(t.named for t in tables):
                columns = schema.columns
            picked = columns is not None
            stack = stacked(tables, _with_time(columns, time, tables))
            fitted, codes = fit_schema(stack, owners, schema, picked, all_labels(tables), time)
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

    @property
    def time(self) -> str | None:
        """The name of the column of times, or None."""
        return None if self.schema is None else self.schema.time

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
        tasks = {name: self._tasks[name].copy() for name in names}
        return _family(tasks, self.columns, self.schema, self.task, self.task_types)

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
    ) -> None:
        self._tasks = tasks
        self.columns = columns
        self.schema = schema
        self.dim = next(iter(tasks.values())).shape[1]

    @cached_property
    def _decoded(self) -> tuple[pd.DataFrame, dict[str, int]]:
        """All rows in one frame, so that the tasks have the same types, and where each starts."""
        assert self.schema is not None
        starts = np.cumsum([0, *map(len, self._tasks.values())]).tolist()
        frame = self.schema.decode(np.concatenate(list(self._tasks.values())))
        return frame, dict(zip(self, starts, strict=False))


def as_family(
    data: Any, task: TaskColumns | None = None, schema: SchemaLike = None, time: str | None = None
) -> TaskFamily:
    """Return data as a family.

    Args:
        data: A `TaskFamily`, a mapping of task names to rows, or a long pandas, polars or pyarrow
            table.
        task: The long table's column or index level that names the task, or a list of them, whose
            cells are joined as in "north/3". By default, "task".
        schema: As in `TaskFamily`. A family that has a schema keeps it under None and "auto".
        time: As in `TaskFamily`. It may be an index level too.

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
        return from_long_table(Table.of(data, "the table"), task, schema=schema, time=time)
    if not isinstance(data, Mapping):
        raise InputError(
            f"cannot make a family of a {type(data).__name__}: pass a mapping of task names to "
            "rows, a DataFrame with task=, or metagen.read_family(path)"
        )
    if not isinstance(data, TaskFamily):
        if task is not None:
            raise InputError(f"task={task!r} names a column of a long table, but this is a mapping")
        return TaskFamily(data, schema=schema, time=time)
    if task is not None and (data.task is None or task_columns(task) != task_columns(data.task)):
        raise InputError(f"task={task!r} names a column of a long table, but this is a family")
    keeps = schema is None or (isinstance(schema, str | Schema) and schema in ("auto", data.schema))
    if keeps and time in (None, data.time) and (schema is None or data.schema is not None):
        return data
    if keeps and data.schema is not None:
        schema = data.schema
    frames = {name: pd.DataFrame(rows, columns=data.columns) for name, rows in data.items()}
    family = TaskFamily(frames, schema=schema, time=data.time if time is None else time)
    family.task = data.task
    family.task_types = data.task_types
    return family


def from_long_table(
    table: Table,
    task: TaskColumns | None,
    columns: Sequence[str] | None = None,
    schema: SchemaLike = None,
    time: str | None = None,
) -> TaskFamily:
    """Group the rows of `table` by the columns `task`. Tasks come in order of name."""
    keys = task_columns(task)
    table = with_levels(table, [*keys, time])
    if task is None and not table.has("task"):
        raise InputError(
            f"say which column of {table.source} names the task, with --task (task= in Python): "
            f"it has {listing(table.labels)}"
        )
    check_size(len(table.frame), 1, table.source)
    if time is not None and table.find(time) in map(table.find, keys):
        raise InputError(f"column {time!r} cannot be both the task and the time")
    names, owners = task_owners(table, keys)
    nameless = owners == NO_TASK
    labels = tuple(str(table.labels[table.find(key)]) for key in keys)
    label = labels[0] if len(labels) == 1 else labels
    types = task_types(table, keys)
    table = table.select(None, ignore=keys)
    schema = _implied(schema, time)
    if schema is not None:
        if nameless.all():
            raise InputError(f"column {label!r} of {table.source} is empty, so it names no task")
        if nameless.any():
            warn(f"left out {nameless.sum():,} of {len(owners):,} rows whose {label!r} is empty")
            table = replace(table, frame=table.frame[~nameless])
            owners = owners[~nameless]
        stack = stacked([table], _with_time(columns, time, [table]))
        known = [*labels, *table.labels]
        fitted, codes = fit_schema(stack, owners, schema, columns is not None, known, time)
        return _family(_grouped(codes, owners, names), fitted.columns, fitted, label, types)
    used, rows = stacked_numbers([table], columns)
    unnamed = np.where(nameless, np.nan, 0.0)
    kept = complete(np.column_stack([rows, unnamed]), [*used, label], table.source)
    tasks = _grouped(rows[kept], owners[kept], names)
    if lost := [name for name in names if name not in tasks]:
        warn(f"left out the tasks {listing(lost)}, which have no complete row")
    return _family(tasks, column_names(used, [table]), None, label, types)


def _implied(schema: SchemaLike, time: str | None) -> SchemaLike:
    return "auto" if schema is None and time is not None else schema


def _with_time(
    columns: Sequence[str] | None, time: str | None, tables: list[Table]
) -> Sequence[str] | None:
    """The columns that were picked from named tables, and the time, which goes without saying."""
    if columns is None or time is None or not any(table.named for table in tables):
        return columns
    picked = [columns] if isinstance(columns, str) else list(columns)
    return picked if time in Names(picked, "") else [time, *picked]


def _family(
    tasks: dict[str, np.ndarray],
    columns: tuple[str, ...] | None,
    schema: Schema | None,
    task: str | tuple[str, ...] | None,
    types: tuple[str, ...],
) -> TaskFamily:
    """A family of rows that are already read and checked."""
    family = TaskFamily.__new__(TaskFamily)
    family._hold(tasks, columns, schema)
    family.task = task
    family.task_types = types
    return family


def _grouped(rows: np.ndarray, owners: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
    sizes = np.bincount(owners, minlength=len(names))
    blocks = np.split(rows[owners.argsort(kind="stable")], sizes.cumsum()[:-1])
    return {name: block for name, block in zip(names, blocks, strict=True) if len(block)}
