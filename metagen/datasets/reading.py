"""The one reader of table files, behind `read_family` and every command."""

import gzip
import io
import sys
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from metagen.datasets import cells, registry, text
from metagen.datasets.family import TaskFamily, from_long_table
from metagen.datasets.header import framed
from metagen.datasets.table import Table, as_rows, check_size, listing
from metagen.errors import InputError, check_choice, warn
from metagen.files import PathLike

MAX_BYTES = 200_000_000
_ZIP = b"PK\x03\x04"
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
        """Read a file by its content, not its suffix, so that standard input takes any format."""
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, ".,")
        source = "standard input" if path == "-" else str(path)
        delimiter = None
        try:
            content = _content(path, source)
            if content.startswith(_ZIP):
                members = zipfile.ZipFile(io.BytesIO(content)).infolist()
                _check_bytes(sum(member.file_size for member in members), source)
            if content.startswith((b"\x93NUMPY", _ZIP)) and b"xl/workbook" not in content:
                return _arrays(content, source, dim)
            if content.startswith(b"PAR1\x15"):
                return Table(_parquet(content, source), source, self.decimal)
            if content.startswith(b"\xd0\xcf\x11\xe0"):
                raise InputError(f"{source} is an old or locked workbook: save it as xlsx or CSV")
            if content.startswith(_ZIP):
                grid = _sheet(content, source, self.sheet)
            else:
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


def _content(path: PathLike, source: str) -> bytes:
    def bounded(file: IO[bytes] | gzip.GzipFile) -> bytes:
        content = io.BytesIO()
        while chunk := file.read(1 << 20):
            content.write(chunk)
            _check_bytes(content.tell(), source)
        return content.getvalue()

    if path == "-":
        content = bounded(sys.stdin.buffer)
    else:
        _check_bytes(Path(path).stat().st_size, source)
        with Path(path).open("rb") as file:
            content = bounded(file)
    zipped = content.startswith(b"\x1f\x8b")
    return bounded(gzip.GzipFile(fileobj=io.BytesIO(content))) if zipped else content


def _check_bytes(size: int, source: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{source} is over the limit of {MAX_BYTES:,} bytes: use fewer rows")


def _arrays(content: bytes, source: str, dim: int) -> Table | dict[str, Table]:
    loaded = np.load(io.BytesIO(content), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        if loaded.ndim != 3:
            return Table.of(loaded, source, dim)
        arrays = {str(index): rows for index, rows in enumerate(loaded)}
    elif all(member.filename.endswith(".npy") for member in loaded.zip.infolist()):
        arrays = {name: loaded[name] for name in sorted(loaded)}
    else:
        raise InputError(f"{source} is a zip file, but not xlsx or .npz: unpack it or save as CSV")
    return {name: Table.of(rows, f"{source}, array {name!r}", dim) for name, rows in arrays.items()}


def _parquet(content: bytes, source: str) -> pd.DataFrame:
    _require("pyarrow", "Parquet")
    from pyarrow.parquet import read_metadata

    check_size(read_metadata(io.BytesIO(content)).num_rows, 1, source)
    frame = pd.read_parquet(io.BytesIO(content))
    frame = frame.reset_index([name for name in frame.index.names if name is not None])
    return frame.set_axis(range(1, len(frame) + 1))


def _sheet(content: bytes, source: str, sheet: str | None) -> dict[int, list[Any]]:
    _require("openpyxl", "xlsx")
    with pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book:
        names = [page.title for page in book.book.worksheets if page.sheet_state == "visible"]
        if sheet is not None:
            check_choice("sheet", sheet, map(str, book.sheet_names))
        pages = pd.read_excel(
            book, [sheet] if sheet else names, header=None, dtype=object, na_filter=False
        )
    name = max(pages, key=lambda name: len(pages[name]))
    if sum(not page.empty for page in pages.values()) > 1:
        warn(
            f"{source} has the sheets {listing(names)}, and {name!r} was read; choose with --sheet"
        )
    rows = enumerate(pages[name].to_numpy().tolist(), 1)
    return {number: row for number, row in rows if any(map(cells.name, row))}


def _require(package: str, kind: str) -> None:
    if find_spec(package) is None:
        raise InputError(f"reading {kind} files needs {package}: run `pip install {package}`")
