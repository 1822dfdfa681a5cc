"""A file's bytes, which format they are in, and the formats that are not text."""

import gzip
import io
import sys
import zipfile
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells
from metagen.datasets.reading.frames import check_size
from metagen.datasets.reading.header import Grid
from metagen.datasets.reading.table import Table, listing
from metagen.errors import InputError, check_choice, warn
from metagen.files import PathLike

MAX_BYTES = 200_000_000


def load(path: PathLike, source: str) -> bytes:
    """The content of a file, or of standard input for "-", with any gzip undone."""
    if path == "-":
        content = _bounded(sys.stdin.buffer, source)
    else:
        _check_bytes(Path(path).stat().st_size, source)
        with Path(path).open("rb") as file:
            content = _bounded(file, source)
    if content.startswith(b"\x1f\x8b"):
        return _bounded(gzip.GzipFile(fileobj=io.BytesIO(content)), source)
    return content


def identify(content: bytes, source: str) -> Literal["numpy", "parquet", "xlsx", "text"]:
    """Go by content, not by suffix, so that standard input takes any format."""
    if content.startswith(b"PK\x03\x04"):
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        _check_bytes(sum(member.file_size for member in members), source)
        if all(member.filename.endswith(".npy") for member in members):
            return "numpy"
        if any(member.filename.startswith("xl/workbook") for member in members):
            return "xlsx"
        raise InputError(f"{source} is a zip file, but not xlsx or .npz: unpack it or save as CSV")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an old or locked workbook: save it as xlsx or CSV")
    if content.startswith(b"\x93NUMPY"):
        return "numpy"
    return "parquet" if content.startswith(b"PAR1\x15") else "text"


def arrays(content: bytes, source: str, dim: int) -> Table | dict[str, Table]:
    """One table, or several by name: those of an .npz file or along a 3-d array's first axis."""
    loaded = np.load(io.BytesIO(content), allow_pickle=False)
    if not isinstance(loaded, np.ndarray):
        named = {name: loaded[name] for name in sorted(loaded)}
    elif loaded.ndim == 3:
        named = {str(index): rows for index, rows in enumerate(loaded)}
    else:
        return Table.of(loaded, source, dim)
    return {name: Table.of(rows, f"{source}, array {name!r}", dim) for name, rows in named.items()}


def parquet(content: bytes, source: str) -> pd.DataFrame:
    """The table, with any named index as a column, and its rows numbered from 1."""
    _require("pyarrow", "Parquet")
    from pyarrow.parquet import read_metadata

    check_size(read_metadata(io.BytesIO(content)).num_rows, 1, source)
    frame = pd.read_parquet(io.BytesIO(content))
    frame = frame.reset_index([name for name in frame.index.names if name is not None])
    return frame.set_axis(range(1, len(frame) + 1))


def sheet(content: bytes, source: str, title: str | None) -> Grid:
    """The sheet called `title`, or else the longest one that is visible."""
    _require("openpyxl", "xlsx")
    from openpyxl import load_workbook  # Through pandas, #DIV/0! would pass for an empty cell.

    pages = load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
    if title is None:
        grids = {page.title: _grid(page) for page in pages if page.sheet_state == "visible"}
    else:
        check_choice("sheet", title, (page.title for page in pages))
        grids = {page.title: _grid(page) for page in pages if page.title == title}
    longest = max(grids, key=lambda title: len(grids[title]))
    if sum(map(bool, grids.values())) > 1:
        warn(
            f"{source} has the sheets {listing(list(grids))}, and {longest!r} was read; choose "
            "with --sheet"
        )
    return grids[longest]


def _grid(page: Any) -> Grid:
    page.reset_dimensions()  # Some programs declare too small a range.
    rows = {n: list(row) for n, row in enumerate(page.values, 1) if any(map(cells.name, row))}
    for row in rows.values():  # A formatted cell is stored even when it is empty.
        while row[-1] is None:
            row.pop()
    width = max(map(len, rows.values()), default=0)
    return {n: row + [None] * (width - len(row)) for n, row in rows.items()}


def _bounded(file: IO[bytes] | gzip.GzipFile, source: str) -> bytes:
    content = io.BytesIO()
    while chunk := file.read(1 << 20):
        content.write(chunk)
        _check_bytes(content.tell(), source)
    return content.getvalue()


def _check_bytes(size: int, source: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{source} is over the limit of {MAX_BYTES:,} bytes: use fewer rows")


def _require(package: str, kind: str) -> None:
    if find_spec(package) is None:
        raise InputError(f"reading {kind} files needs {package}: run `pip install {package}`")
