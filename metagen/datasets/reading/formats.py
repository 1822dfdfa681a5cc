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
from metagen.datasets.reading.frames import as_frame, check_size
from metagen.datasets.reading.table import Table
from metagen.errors import InputError
from metagen.files import PathLike

MAX_BYTES = 200_000_000
_WIDTHS = {
    "BOOLEAN": 1,
    "INT32": 4,
    "FLOAT": 4,
    "BYTE_ARRAY": 4,
}  # Of Parquet's types; others take 8.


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
        check_size(loaded.shape[0] * loaded.shape[1], loaded.shape[2], source)
        named = {str(index): rows for index, rows in enumerate(loaded)}
    else:
        return Table.of(loaded, source, dim)
    return {name: Table.of(rows, f"{source}, array {name!r}", dim) for name, rows in named.items()}


def parquet(content: bytes, source: str) -> pd.DataFrame:
    """The table, with any named index as a column, and its rows numbered from 1."""
    require("pyarrow", "Parquet")
    from pyarrow import BufferReader, types
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(BufferReader(content))
    indexes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    columns = [name for name in file.schema_arrow.names if name not in indexes]
    check_size(file.metadata.num_rows, len(columns), source)
    # A few packed bytes can stand for any number of equal cells, so those are counted first.
    groups = [file.metadata.row_group(g) for g in range(file.num_row_groups)]
    leaves = [file.schema.column(j) for j in range(file.metadata.num_columns)]
    size = 0
    for j, leaf in enumerate(leaves):
        width = max(leaf.length, _WIDTHS.get(leaf.physical_type, 8))
        chunks = [group.column(j) for group in groups]
        size += sum(max(c.total_uncompressed_size, c.num_values * width) for c in chunks)
    _check_bytes(size, source)
    repeated = [
        leaf.path
        for j, leaf in enumerate(leaves)
        if leaf.physical_type == "BYTE_ARRAY"
        and any(g.column(j).has_dictionary_page for g in groups)
    ]
    texts = ParquetFile(BufferReader(content), read_dictionary=repeated).read(
        repeated, use_threads=False
    )
    chunks = [chunk for column in texts.columns for chunk in column.chunks]
    _check_bytes(size + sum(map(_text_bytes, chunks)), source)
    frame = as_frame(file.read(use_threads=False), source=source)
    for field in file.schema_arrow:
        # Impala and old Spark do not mark their strings as text.
        is_binary = types.is_binary(field.type) or types.is_large_binary(field.type)
        if is_binary and field.name in frame.columns:
            frame[field.name] = frame[field.name].map(cells.as_text)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named).set_axis(range(1, len(frame) + 1))


def _text_bytes(array: Any) -> int:
    """How long the strings of a dictionary-encoded Arrow array are once each is written out."""
    from pyarrow import compute, types

    if types.is_dictionary(array.type):
        lengths = compute.binary_length(array.dictionary).take(array.indices)
        return compute.sum(lengths).as_py() or 0
    if types.is_struct(array.type):
        return sum(map(_text_bytes, array.flatten()))
    return _text_bytes(array.values) if types.is_nested(array.type) else 0


def _bounded(file: IO[bytes] | gzip.GzipFile, source: str) -> bytes:
    content = io.BytesIO()
    while chunk := file.read(1 << 20):
        content.write(chunk)
        _check_bytes(content.tell(), source)
    return content.getvalue()


def _check_bytes(size: int, source: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{source} is over the limit of {MAX_BYTES:,} bytes: use fewer rows")


def require(package: str, kind: str) -> None:
    """Refuse a `kind` of file if the package that reads it is not installed."""
    if find_spec(package) is None:
        raise InputError(f"reading {kind} files needs {package}: run `pip install {package}`")
