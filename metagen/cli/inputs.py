"""From a command's arguments to its family, its model and its rows."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

import metagen
from metagen.cli.output import note, shared
from metagen.datasets import TaskFamily, registry
from metagen.datasets.reader import Reader
from metagen.datasets.reading.table import listing
from metagen.datasets.tasks import task_columns
from metagen.errors import InputError, warn


def family_of(arguments: Namespace) -> TaskFamily:
    """Read DATA, which is a path if there is one, and else a name in the registry."""
    data = arguments.data
    known = registry.names()
    _check_input(data)
    if data == "-" or Path(data).exists():
        family = _reader(arguments).family(data, arguments.task)
    elif data in known:
        flags = ("decimal", "delimiter", "encoding", "header", "sheet")
        if given := [flag for flag in flags if getattr(arguments, flag) is not None]:
            raise InputError(f"--{given[0]} is for files, and {data} is a built-in family")
        family = _reader(arguments).registered(data)
        if arguments.task not in (None, "task", family.task):
            warn(f"--task is not used: the built-in family {data} names its own tasks")
    else:
        raise InputError(f"{data} is neither a file, a folder nor one of {', '.join(known)}")
    rows = sum(len(family.codes(name)) for name in family)
    columns = listing(family.columns) if family.columns else family.dim
    note(arguments, f"tasks: {len(family):,}; rows: {rows:,}; columns: {columns}")
    return family


def model_of(arguments: Namespace, path: str | None = None) -> Any:
    """Open a prior, one task's model or the models of many: MODEL, unless `path` names another."""
    path = path or arguments.model
    model = metagen.load(path, arguments.device)
    if not isinstance(model, metagen.MetaPrior | metagen.TaskModel | metagen.TaskModels):
        raise InputError(f"{path} holds a PDE operator: use it with `metagen pde`")
    if getattr(arguments, "task", None) is not None and not isinstance(model, metagen.MetaPrior):
        if isinstance(model, metagen.TaskModel):
            raise InputError(f"{path} is one task's model: give --task the file from `metagen fit`")
        own = task_columns(model.task_column)
        if list(map(str.casefold, task_columns(arguments.task))) != list(map(str.casefold, own)):
            raise InputError(f"{path} names its tasks by {listing(own)}: leave --task out")
    return model


def adapted(arguments: Namespace, model: Any, rows: pd.DataFrame) -> Any:
    """`model`, adapted to `rows`. A prior is adapted to each of their tasks, if --task is given."""
    options = {"steps": getattr(arguments, "steps", None), "seed": getattr(arguments, "seed", 0)}
    if isinstance(model, metagen.MetaPrior):
        options["task"] = arguments.task
    return model.adapt(rows, **options)


@contextmanager
def joined() -> Iterator[None]:
    """Share the block's work with the other processes, if torchrun started several."""
    from metagen import distributed

    with distributed.launched():
        yield


def rows_of(
    arguments: Namespace, model: Any, blank: Literal["skip", "warn", "keep"] = "skip"
) -> pd.DataFrame:
    """Read ROWS, with all their columns, as the cells are written.

    `blank` says what becomes of rows that lie among the others and have no cell filled in. Those
    of a double-spaced file are never kept.
    """
    _check_input(arguments.rows)
    reader = _reader(arguments)
    task = getattr(arguments, "task", None)
    if task is None and isinstance(model, metagen.TaskModels):
        task = model.task_column
    keys = [] if task is None else task_columns(task)
    if reader.columns is not None:
        reader = replace(reader, columns=list(dict.fromkeys([*keys, *reader.columns])))
    rows = reader.table(arguments.rows, [*keys, *(model.columns or ())], model.dim)
    if blank == "keep" and model.schema is not None and model.schema.time is not None:
        blank = "warn"  # A row without a time has no answer.
    if blank == "skip" or not len(rows) or rows.index.dtype.kind != "i":
        return rows
    lines = pd.RangeIndex(rows.index[0], rows.index[-1] + 1)
    if (count := len(lines) - len(rows)) > 0:
        if blank == "keep" and (count < len(rows) - 1 or len(rows) == 2):
            warn(f"{arguments.rows}: {count:,} blank rows are kept, as rows with no known cell")
            return rows.reindex(lines, fill_value="")
        warn(f"{arguments.rows}: blank rows get no result, and {count:,} lie among the others")
    return rows


def _check_input(path: str) -> None:
    if path == "-" and shared():
        raise InputError("several processes cannot share standard input: give the table as a file")


def _reader(arguments: Namespace) -> Reader:
    return Reader(
        columns=arguments.columns,
        ignore=arguments.ignore or (),
        decimal=arguments.decimal,
        delimiter=arguments.delimiter,
        encoding=arguments.encoding,
        header=arguments.header,
        sheet=arguments.sheet,
        schema=getattr(arguments, "schema", None),
        time=getattr(arguments, "time", None),
    )
