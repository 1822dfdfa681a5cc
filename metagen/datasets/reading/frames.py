"""Rows in any container, as a pandas frame."""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from metagen.errors import InputError

MAX_COLUMNS = 500
MAX_ROWS = 10_000_000


class NoRowsError(InputError):
    """A table has no rows, which is no fault in one part of many."""


def as_frame(rows: Any, dim: int = 1, source: str = "the input") -> pd.DataFrame:
    """Return rows as a pandas frame, with their index and their cells as they are.

    Args:
        rows: A pandas, polars or pyarrow table, an array, a tensor, a list of rows or of records,
            a dict of columns or of one row's cells, or a Series.
        dim: The number of columns expected. A vector is a column if it is 1, and else a row.
        source: What an error calls the rows.

    Returns:
        A frame, which may be `rows` itself. Columns without names count from 0.

    Raises:
        InputError: If `rows` is not a table.

    Example:
        >>> as_frame({"wind": ["N", "SW"], "temp": [21.5, None]}).shape
        (2, 2)
    """
    if isinstance(rows, pd.Series):
        rows = rows.to_frame().T.infer_objects() if dim > 1 else rows.to_frame()
    if isinstance(rows, pd.DataFrame):
        return _workable(rows)
    try:
        if isinstance(rows, Mapping):
            is_row = all(map(pd.api.types.is_scalar, rows.values()))
            return _workable(pd.DataFrame([dict(rows)] if is_row else dict(rows)))
        if isinstance(rows, list | tuple) and rows and isinstance(rows[0], Mapping):
            return pd.DataFrame(list(map(dict, rows)))
        if (frame := _from_other_library(rows)) is not None:
            return frame
        array = _as_array(rows)
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{source} must be a table with rows of equal length") from error
    if array.dtype.names and array.ndim == 1:
        return as_frame({name: array[name] for name in array.dtype.names}, dim, source)
    if array.ndim not in (1, 2):
        found = f"shape {array.shape}" if array.ndim else type(rows).__name__
        raise InputError(f"{source} must be a table of rows by columns, not of {found}")
    if array.ndim == 1:
        array = array.reshape(-1, 1) if dim == 1 or not array.size else array.reshape(1, -1)
    check_size(array.shape[0], array.shape[1], source)
    frame = pd.DataFrame(array.astype(float) if array.dtype.kind in "bf" else array)
    return _workable(frame)


def check_size(rows: int, columns: int, source: str) -> None:
    """Refuse an empty table, or one past the limits."""
    if not rows or not columns:
        error = InputError if rows else NoRowsError
        raise error(f"{source} is empty: it has no {'columns' if rows else 'rows'}")
    for count, limit, what in ((columns, MAX_COLUMNS, "columns"), (rows, MAX_ROWS, "rows")):
        if count > limit:
            raise InputError(f"{source} has {count:,} {what}, but the limit is {limit:,}")


def is_frame(data: object) -> bool:
    """Whether `data` is a table with named columns, of any library."""
    return any(hasattr(type(data), name) for name in ("columns", "column_names"))


def column_arrays(frame: pd.DataFrame) -> list[Any]:
    """Each column as a NumPy or a pandas array, not to be written to."""
    # A Series for each column costs more than reading a short table, and pandas can skip it.
    if hasattr(pd.DataFrame, "_iter_column_arrays"):
        return list(frame._iter_column_arrays())  # type: ignore[operator]
    return [c.to_numpy() if c.dtype == object else c.array for _, c in frame.items()]


def frame_of(arrays: Sequence[Any], labels: Any) -> pd.DataFrame:
    """Undo `column_arrays`, without a copy. Objects stay objects, even if all are text."""
    index = pd.RangeIndex(len(arrays[0]))
    columns = (pd.Series(a, index, object, copy=False) if a.dtype == object else a for a in arrays)
    frame = pd.DataFrame(dict(enumerate(columns)), index, copy=False)
    frame.columns = labels
    return frame


def _from_other_library(rows: Any) -> pd.DataFrame | None:
    if not is_frame(rows):
        return None
    import narwhals  # Slow to import, and pandas users never need it.

    table = narwhals.from_native(
        rows.read_all() if hasattr(rows, "read_all") else rows, pass_through=True
    )
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if not isinstance(table, narwhals.DataFrame):  # A pyarrow RecordBatch, say.
        return pd.DataFrame(rows.to_pydict()) if hasattr(rows, "to_pydict") else None
    convertible = find_spec("pyarrow") is not None
    frame = table.to_pandas() if convertible else pd.DataFrame(table.to_dict(as_series=False))
    for name, dtype in table.schema.items():
        # pandas would make floats of these, which cannot tell large ids apart.
        if dtype.is_integer() and name in frame and table[name].null_count():
            frame[name] = pd.array(table[name].to_list())
    return frame


def _as_array(rows: Any) -> np.ndarray:
    if hasattr(rows, "detach"):
        rows = rows.detach().cpu().double()
    if np.ma.isMA(rows):
        return np.ma.filled(rows.astype(float), np.nan)
    array = np.asarray(rows)
    # Beside a word, NumPy makes text of every number.
    return np.array(rows, object) if array.dtype.kind == "U" else array


def _workable(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame`, with other types for the columns that pandas cannot work on."""
    mended = {}
    for j, array in enumerate(column_arrays(frame)):
        if isinstance(array.dtype, np.dtype) and not array.dtype.isnative:  # As in FITS files.
            mended[j] = array.astype(array.dtype.newbyteorder("="))
        elif isinstance(array.dtype, pd.ArrowDtype) and array.dtype.name == "null[pyarrow]":
            mended[j] = np.full(len(array), None)
    if mended:
        frame = frame.copy()
    for j, array in mended.items():
        frame.isetitem(j, array)
    return frame
