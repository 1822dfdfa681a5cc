"""From a command's arguments to its family, its model and its rows."""

from argparse import Namespace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

import metagen
from metagen.cli.output import note
from metagen.datasets import TaskFamily, registry
from metagen.datasets.reader import Reader
from metagen.datasets.reading.table import listing
from metagen.errors import InputError, warn


def family_of(arguments: Namespace) -> TaskFamily:
    """Read DATA, which is a path if there is one, and else a name in the registry."""
    data, known = arguments.data, registry.names()
    if data == "-" or Path(data).exists():
        family = _reader(arguments).family(data, arguments.task)
    elif data in known:
        flags = ("decimal", "delimiter", "encoding", "header", "sheet")
        if given := [flag for flag in flags if getattr(arguments, flag) is not None]:
            raise InputError(f"--{given[0]} is for files, and {data} is a built-in family")
        if arguments.task not in (None, "task"):
            warn(f"--task is not used: the built-in family {data} names its own tasks")
        family = _reader(arguments).registered(data)
    else:
        raise InputError(f"{data} is neither a file, a folder nor one of {', '.join(known)}")
    rows = sum(len(family.codes(name)) for name in family)
    columns = listing(family.columns) if family.columns else family.dim
    note(arguments, f"tasks: {len(family):,}; rows: {rows:,}; columns: {columns}")
    return family


def model_of(arguments: Namespace) -> Any:
    """Open MODEL, a task's model or a prior."""
    model = metagen.load(arguments.model, arguments.device)
    if not isinstance(model, metagen.MetaPrior | metagen.TaskModel):
        raise InputError(f"{arguments.model} holds a PDE operator: use it with `metagen pde`")
    return model


def rows_of(
    arguments: Namespace, model: Any, blank: Literal["skip", "warn", "keep"] = "skip"
) -> pd.DataFrame:
    """Read ROWS, with all their columns, as the cells are written.

    `blank` says what becomes of rows that lie among the others and have no cell filled in. Those
    of a double-spaced file are never kept.
    """
    rows = _reader(arguments).table(arguments.rows, model.columns, model.dim)
    if blank == "skip" or not len(rows) or rows.index.dtype.kind != "i":
        return rows
    lines = pd.RangeIndex(rows.index[0], rows.index[-1] + 1)
    if (count := len(lines) - len(rows)) > 0:
        if blank == "keep" and (count < len(rows) - 1 or len(rows) == 2):
            warn(f"{arguments.rows}: {count:,} blank rows are kept, as rows with no known cell")
            return rows.reindex(lines, fill_value="")
        warn(f"{arguments.rows}: blank rows get no result, and {count:,} lie among the others")
    return rows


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
    )
