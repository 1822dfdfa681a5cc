"""The one reader of table files, behind `read_family` and every command."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets import registry
from metagen.datasets.family import TaskFamily, from_long_table
from metagen.datasets.reading import cells, formats, text
from metagen.datasets.reading.header import framed
from metagen.datasets.reading.table import Table, as_rows, listing
from metagen.errors import InputError, check_choice, warn
from metagen.files import PathLike

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".npy", ".npz", ".csv.gz", ".tsv.gz")


@dataclass(frozen=True)
class Reader:
    """How to read files. A setting left at None is detected; `read_family` describes each."""

    columns: Sequence[str] | None = None
    ignore: Sequence[str] = ()
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None

    def family(self, path: PathLike, task: str | None) -> TaskFamily:
        """The tasks in a long table, a folder, or a file of several arrays."""
        found: Table | dict[str, Table]
        if Path(path).is_dir():
            found = {
                name: self._one(file, [task]) for name, file in _task_files(Path(path)).items()
            }
        else:
            found = self._open(path, [task or "task"])
        if isinstance(found, Table):
            if task is not None or found.named:
                return from_long_table(found.select(None, self.ignore), task, self._chosen([found]))
            found = {Path(path).stem: found}
        return self._joined(found, task)

    def registered(self, name: str) -> TaskFamily:
        """A family of the registry, with this reader's choice of columns."""
        family = registry.load(name)
        if self.columns is None and not self.ignore:
            return family
        frames = {task: pd.DataFrame(rows, columns=family.columns) for task, rows in family.items()}
        return self._joined({task: Table(frame, name) for task, frame in frames.items()}, None)

    def _joined(self, found: dict[str, Table], task: str | None) -> TaskFamily:
        for name in self.ignore:
            if not any(table.has(name) for table in found.values()):
                raise InputError(f"there is no column {name!r} to ignore")
        # A file of one task may still carry the task column, or lack a column that is ignored.
        spare = [*self.ignore, *([task] if task else [])]
        tables = {k: v.select(None, filter(v.has, spare)) for k, v in found.items()}
        return TaskFamily(tables, self._chosen(tables.values()))

    def _chosen(self, tables: Iterable[Table]) -> Sequence[Any] | None:
        """Where no table has a header, "0" and "2" pick columns, and other words name them."""
        if self.columns is None or any(table.named for table in tables):
            return self.columns
        return [int(name) if str(name).isdecimal() else name for name in self.columns]

    def rows(
        self, path: PathLike, columns: Sequence[str] | None, dim: int, keep_incomplete: bool = False
    ) -> np.ndarray:
        """The rows of one task, as `as_rows` gives them."""
        table = self._one(path, columns or [], dim).select(self.columns, self.ignore)
        rows = as_rows(table, columns, dim, keep_incomplete)
        first, last = table.frame.index[[0, -1]]
        if keep_incomplete and (blank := last - first + 1 - len(rows)):
            warn(f"{table.source}: blank rows get no result, and {blank:,} lie among the others")
        return rows

    def _one(self, path: PathLike, expected: Sequence[str | None], dim: int = 1) -> Table:
        found = self._open(path, expected, dim)
        tables = [found] if isinstance(found, Table) else list(found.values())
        if len(tables) != 1:
            raise InputError(f"{path} holds {len(tables)} arrays, where one table is expected")
        return tables[0]

    def _open(
        self, path: PathLike, expected: Sequence[str | None], dim: int = 1
    ) -> Table | dict[str, Table]:
        """The table in a file, or its tables by name. The `expected` names help find a header."""
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, ".,")
        source = "standard input" if path == "-" else str(path)
        delimiter = None
        try:
            content = formats.load(path, source)
            match formats.identify(content, source):
                case "numpy":
                    return formats.arrays(content, source, dim)
                case "parquet":
                    return Table(formats.parquet(content, source), source, self.decimal)
                case "xlsx":
                    grid = formats.sheet(content, source, self.sheet)
                case "text":
                    decoded = text.decode(content, source, self.encoding)
                    grid, delimiter = text.split(decoded, source, self.delimiter)
        except (InputError, Warning):
            raise
        except Exception as error:  # Each format's library has its own errors for a damaged file.
            cause = " ".join(str(getattr(error, "strerror", None) or error).split())
            raise InputError(f"cannot read {source}: {cause}") from error
        names = [name for name in (*expected, *(self.columns or ()), *self.ignore) if name]
        return Table(framed(grid, source, self.header, names), source, self.decimal, delimiter)


def read_family(
    path: PathLike,
    task: str | None = None,
    *,
    columns: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
) -> TaskFamily:
    """Read a long table whose column `task` names the task, or a folder with a file per task.

    Files are CSV, TSV, xlsx, Parquet, .npy or .npz, and "-" is standard input. `columns` and
    `ignore` choose the columns. The other settings are detected unless given: the `decimal` mark,
    the `delimiter`, the `encoding`, the `header`'s row (0 for none) and a workbook's `sheet`.
    """
    columns = [columns] if isinstance(columns, str) else columns
    ignore = [ignore] if isinstance(ignore, str) else ignore
    return Reader(columns, ignore, decimal, delimiter, encoding, header, sheet).family(path, task)


def _task_files(folder: Path) -> dict[str, Path]:
    files: dict[str, Path] = {}
    skipped = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "~$")):  # Hidden files, and Excel's locks.
            continue
        if not path.name.lower().endswith(_SUFFIXES) or path.stem.lower() == "readme":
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
