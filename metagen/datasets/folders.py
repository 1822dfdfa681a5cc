"""A folder's tables: a file for each task, or the parts of one table, as Spark and Dask write."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

from metagen.datasets.reading import cells
from metagen.datasets.reading.frames import NoRowsError, check_size
from metagen.datasets.reading.names import listing
from metagen.datasets.reading.stacking import stacked
from metagen.datasets.reading.table import Table
from metagen.datasets.schema.levels import in_order
from metagen.errors import InputError, warn

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".npy", ".npz", ".csv.gz", ".tsv.gz")
# The names that Spark, Dask, Arrow and DuckDB give. part-1.csv may well be a machine's part.
_PART = re.compile(r"part-\d{5}.*|(part[-.]|data_|[0-9a-f]{32}-)\d+(\.\w+)?\.parquet")
_HIVE_EMPTY = "__HIVE_DEFAULT_PARTITION__"


def task_files(folder: Path) -> dict[str, Path]:
    """The tables in `folder`, by their names less the suffix. A warning names any other file."""
    files: dict[str, Path] = {}
    skipped = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "~$")):  # Hidden files, and Excel's locks.
            continue
        if not _is_table(path):
            skipped.append(path.name)
            continue
        name = cells.name(Path(path.name.removesuffix(".gz")).stem)
        if files.setdefault(name, path) != path:
            raise InputError(f"{files[name]} and {path} would both be the task {name!r}")
    if not files:
        raise InputError(f"the folder {folder} holds no table ({', '.join(_SUFFIXES)})")
    if skipped:
        warn(f"left out {listing(skipped)} in {folder}: only tables are read")
    return dict(sorted(files.items()))


def holds_parts(folder: Path) -> bool:
    """Whether the names in `folder` show that its files are the parts of one table."""
    parts = _parts(folder)
    return bool(parts) and all(
        path.parent != folder or _PART.fullmatch(path.name) for path in parts
    )


def joined(folder: Path, read: Callable[[Path], Table]) -> Table:
    """The one table of the parts in `folder`. A subfolder such as `site=north` adds its column."""
    if not holds_parts(folder):
        raise InputError(f"cannot read {folder}: it is a folder, and not of the parts of one table")
    tables = []
    for path in _parts(folder):
        try:
            table = read(path)
        except NoRowsError:
            continue
        for subfolder in path.relative_to(folder).parts[:-1]:
            column, value = map(unquote, subfolder.split("=", 1))
            if not table.has(column):
                cell = None if value == _HIVE_EMPTY else value
                table = replace(table, frame=table.frame.assign(**{column: cell}))
        tables.append(table)
    check_size(len(tables), 1, str(folder))
    return concatenated(tables, str(folder))


def concatenated(tables: list[Table], source: str) -> Table:
    """The parts of one table, with their rows numbered from 1 through them all."""
    if len({(table.untyped, table.delimiter) for table in tables}) > 1:
        raise InputError(
            f"the files in {source} are parts of one table, but differ in their format or their "
            "delimiter: save them alike"
        )
    frame = stacked(tables, None).frame
    return replace(tables[0], frame=frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), source=source)


def _is_table(path: Path) -> bool:
    return path.name.lower().endswith(_SUFFIXES) and path.stem.lower() != "readme"


def _parts(folder: Path) -> list[Path]:
    """The tables in `folder` and in its `column=value` subfolders, with part 2 before part 10."""
    found = []
    for name in in_order(path.name for path in folder.iterdir()):
        path = folder / str(name)
        if path.name.startswith((".", "_", "~$")):
            continue
        if not path.is_dir():
            found += [path] * _is_table(path)
        elif "=" in path.name and not path.is_symlink():
            found += _parts(path)
    return found
