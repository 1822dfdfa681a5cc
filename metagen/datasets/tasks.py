"""The tasks of a long table: their names, each row's task, and the way back to cells."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from metagen.datasets.reading import cells
from metagen.datasets.reading.frames import is_frame
from metagen.datasets.reading.names import listing
from metagen.datasets.reading.table import Table
from metagen.datasets.schema.levels import are_codes
from metagen.errors import InputError, warn

TaskColumns = str | Sequence[str]
NO_TASK = -1  # The owner of a row whose task cell is empty.
_PART = re.compile(r"((?:[^/\\]|\\.)*)/", re.DOTALL)
_SHORT_CODE = 2  # "a" and "A" may well be two tasks, where "Paris" and "paris" are hardly two.


def task_columns(task: TaskColumns | None) -> list[Any]:
    """The columns that name the task, as a list. For None, the one called "task"."""
    if not isinstance(task, list | tuple | pd.Index | np.ndarray):
        return ["task" if task is None else task]
    columns = list(task)
    if not columns or len(set(columns)) < len(columns):
        raise InputError(f"task= needs one or more different columns, not {columns!r}")
    return columns


def task_name(key: object) -> str:
    """Return the name that families and models give a task.

    Args:
        key: Its cell in the task column, or a tuple of its cells in several.

    Returns:
        The cell as text. Several are joined by slashes, with a backslash before any of their own.

    Example:
        >>> task_name(7.0), task_name(("north", 3))
        ('7', 'north/3')
    """
    parts = list(map(cells.name, key)) if isinstance(key, tuple) else [cells.name(key)]
    return _joined(parts)


def has_task(rows: Any, task: TaskColumns | None) -> bool:
    """Whether `rows` have every column of `task`, as columns or as levels of their index."""
    if not (is_frame(rows) or isinstance(rows, Table | dict | list | pd.Series)):
        return False
    table = _table(rows)
    levels = table.frame.index.names
    return all((table.named and table.has(name)) or name in levels for name in task_columns(task))


def task_owners(rows: Any, task: TaskColumns | None) -> tuple[list[str], NDArray[np.int64]]:
    """Return the tasks that the rows of a long table belong to.

    Args:
        rows: n rows, in any form that `as_frame` takes.
        task: The column or index level that names the task, or a list of them.

    Returns:
        The tasks' names in order, and each row's position among them, of shape (n,). A row with an
        empty task cell gets -1.

    Raises:
        InputError: If a column is absent, or holds lists.

    Example:
        >>> task_owners({"site": ["b", "a", "b", None]}, "site")
        (['a', 'b'], array([ 1,  0,  1, -1]))
    """
    columns = task_columns(task)
    table = with_levels(_table(rows), columns)
    index, first = _spellings(table, columns[0])
    cells = [np.array(first, object)]  # For each column, every task's cell.
    for column in columns[1:]:
        further, spelled = _spellings(table, column)
        index, pairs = pd.factorize(index * len(spelled) + further)
        earlier, last = np.divmod(pairs, len(spelled))
        cells = [*(each[earlier] for each in cells), np.array(spelled, object)[last]]
    joined = [_joined(parts) if all(parts) else "" for parts in zip(*cells, strict=True)]
    names = sorted(set(joined) - {""})
    _warn_if_alike(names)
    positions = {name: position for position, name in enumerate(names)}
    return names, np.array([positions.get(name, NO_TASK) for name in joined], np.int64)[index]


def task_types(rows: Any, task: TaskColumns | None) -> tuple[str, ...]:
    """Return the names of the pandas types of the columns `task` of `rows`, for `task_cells`."""
    columns = task_columns(task)
    table = with_levels(_table(rows), columns)
    dtypes = (table.array(column).dtype for column in columns)
    return tuple(
        str(dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype)
        for dtype in dtypes
    )


def task_cells(
    names: Sequence[str], task: TaskColumns | None, types: Sequence[str] = ()
) -> pd.DataFrame:
    """Return the cells that name tasks in a long table. This undoes `task_owners`.

    Args:
        names: n names of tasks.
        task: The column that names the task, or a list of them.
        types: The columns' types, from `task_types`. A column stays text without one, or if one of
            the names does not fit it.

    Returns:
        A frame of n rows, with a column for each of `task`.

    Example:
        >>> task_cells(["north/3"], ["region", "site"], ["str", "int64"]).to_dict("list")
        {'region': ['north'], 'site': [3]}
    """
    columns = task_columns(task)
    keys = [_parts(name, len(columns)) for name in names]
    frame = {}
    for j, column in enumerate(columns):
        texts = [parts[j] for parts in keys]
        frame[column] = _typed(texts, types[j]) if types else pd.Series(texts)
    return pd.DataFrame(frame)


def with_levels(table: Table, names: Sequence[object]) -> Table:
    """`table`, where those of `names` that are only levels of its index are columns too."""
    index = table.frame.index
    levels = [n for n in names if n is not None and n in index.names and n not in table.labels]
    if not levels:
        return table
    frame = table.frame.copy(deep=False)
    for position, name in enumerate(levels):
        if list(index.names).count(name) > 1:
            raise InputError(f"{table.source} has two index levels called {name!r}: rename one")
        frame.insert(position, name, index.get_level_values(str(name)))
    return replace(table, frame=frame)


def warn_if_pooled(rows: Any, task: TaskColumns | None) -> None:
    """Warn if `rows`, meant to be of one task, name several.

    Args:
        rows: The rows that a model is adapted to, in any form.
        task: The family's `task`. For None, a column called "task" is looked at.
    """
    if not has_task(rows, task):
        return
    table = _table(rows)
    names, _ = task_owners(table, task)
    if len(names) > 1:
        columns = task_columns(task)
        argument = columns[0] if len(columns) == 1 else columns
        warn(
            f"column {listing(columns)} of {table.source} names {len(names):,} tasks "
            f"({listing(names, 3)}), whose rows are pooled as one; for a model of each, call "
            f"prior.adapt(table, task={argument!r}), or drop the column to pool them"
        )


def _table(rows: Any) -> Table:
    """A Series is one row here, as it holds a task's name and at least one other cell."""
    return Table.of(rows, "the input", dim=2)


def _spellings(table: Table, column: object) -> tuple[np.ndarray, list[str]]:
    """Each row's index among a column's distinct cells, and their names. An empty one is ""."""
    array = table.array(column)
    where = f"column {column!r} of {table.source}"
    if array.dtype == object and not all(map(pd.api.types.is_hashable, array.tolist())):
        raise InputError(f"{where} holds lists: give each row one name")
    if array.dtype.kind == "f" and (np.abs(table.column(column).values) > 2.0**53).any():
        warn(
            f"{where} holds floats above 2^53, so tasks may have merged: keep such ids as text or "
            "as Int64"
        )
    index, distinct = table.distinct(column)
    names = list(map(cells.name, distinct))
    if table.untyped and "NA" in names and _is_na_empty(table, set(names) - {"NA", ""}):
        names = ["" if name == "NA" else name for name in names]
    return index, names


def _is_na_empty(table: Table, others: set[str]) -> bool:
    """Whether NA is R's empty cell among the `others` names, rather than Namibia or a person."""
    if table.quotes_text or (others and all(map(cells.is_number, others))):
        return True
    return not are_codes(others) and "NA" in table.empty_markers


def _warn_if_alike(names: list[str]) -> None:
    folded: dict[str, str] = {}
    for name in names:
        first = folded.setdefault(cells.narrowed(name).casefold().removesuffix("."), name)
        if first != name and len(name) > _SHORT_CODE:
            warn(f"{first!r} and {name!r} are two tasks; if they are one, spell them alike")
            return


def _joined(parts: Sequence[str]) -> str:
    if len(parts) == 1:
        return parts[0]
    return "/".join(part.replace("\\", "\\\\").replace("/", "\\/") for part in parts)


def _parts(name: str, count: int) -> list[str]:
    """Undo `_joined`. A name that is not of `count` parts, as a new task's, stands for each."""
    parts = [re.sub(r"\\(.)", r"\1", part) for part in _PART.findall(f"{name}/")]
    return parts if len(parts) == count > 1 else [name] * count


def _typed(texts: list[str], dtype: Any) -> pd.Series:
    plain = pd.Series(texts)
    try:
        typed = (plain == "True" if dtype.startswith("bool") else plain).astype(dtype)
    except (ImportError, NotImplementedError, OverflowError, TypeError, ValueError):
        return plain
    return typed if list(map(cells.name, typed.tolist())) == texts else plain
