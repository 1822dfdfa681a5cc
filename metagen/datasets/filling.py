"""Put values into a table's empty cells, in the types and spellings of its other cells."""

from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells
from metagen.datasets.reading.frames import column_arrays, frame_of
from metagen.datasets.reading.table import Table
from metagen.datasets.spelling import spelled, typed_like


def filled(rows: Any, completed: pd.DataFrame, empty: np.ndarray) -> pd.DataFrame:
    """Return a copy of rows whose empty cells are filled. No other cell changes.

    Args:
        rows: n rows, in any form that `as_frame` takes.
        completed: The same rows with typed values in every cell, of shape (n, k). Its columns are
            found in `rows` by name, or by position if `rows` have no names.
        empty: Which cells of `completed` to copy, as a mask of shape (n, k).

    Returns:
        A frame with the index and all the columns of `rows`. Among cells that are text, as a
        file's are, a value is spelled like them: 70,8 or 12% or 31/01/2024.

    Example:
        >>> completed = pd.DataFrame({"share": [12.5, 7.0]})
        >>> filled({"share": ["12,5%", ""]}, completed, np.array([[False], [True]]))
           share
        0  12,5%
        1     7%
    """
    table = Table.of(rows, "the input", completed.shape[1])
    names = completed.columns.tolist()
    by_name = table.matches_by_name(list(map(str, names)))
    arrays = [array.copy() for array in column_arrays(table.frame)]
    for k, values in enumerate(column_arrays(completed)):
        if not empty[:, k].any() and not (table.untyped and (not by_name or table.has(names[k]))):
            continue
        j = table.find(names[k]) if by_name else k
        if table.untyped:
            arrays[j] = _as_read(arrays[j], values)
        if empty[:, k].any():
            arrays[j] = _merged(table, table.labels[j], arrays[j], values, empty[:, k])
    frame = frame_of(arrays, table.frame.columns.copy())
    frame.index = table.frame.index.copy()
    frame.attrs = dict(table.frame.attrs)
    return frame


def _merged(table: Table, label: object, column: Any, values: Any, empty: np.ndarray) -> Any:
    """The array `column`, which may be written to, with `values` where it is `empty`."""
    if column.dtype == values.dtype and column.dtype != object:
        column[empty] = values[empty]
        return column
    old = _objects(column)
    new = _objects(values)
    known = old[~empty]
    if table.untyped:
        is_text = not len(known) or any(isinstance(cell, str) for cell in known)
    else:
        is_text = all(isinstance(cell, str) for cell in known)
        # Empty cells turn integers into floats and booleans into objects. Now they can turn back.
        is_widened = column.dtype == float or (column.dtype == object and _are_plain(known))
        if (is_widened or not len(known)) and known.tolist() == new[~empty].tolist():
            return values.copy()
    if is_text:
        old[empty] = spelled(new[empty], known, new[~empty], lambda: table.mark(label))
    else:
        old[empty] = typed_like(new[empty], known, new[~empty])
    return _in_type(old, column.dtype, old[empty])


def _as_read(column: Any, values: Any) -> Any:
    """A sheet's percentages as plain shares, for a model whose `values` are shares."""
    shown = [k for k, cell in enumerate(column) if isinstance(cell, cells.Percentage)]
    if (
        shown
        and values.dtype.kind == "f"
        and np.allclose(column[shown].astype(float), values[shown])
    ):
        column[shown] = list(map(float, column[shown]))
    return column


def _objects(array: Any) -> np.ndarray:
    return np.fromiter(array.tolist(), object, len(array))


def _are_plain(known: np.ndarray) -> bool:
    """Whether objects are of types that pandas has columns for, unlike a Decimal."""
    return all(isinstance(cell, int | float | str | np.generic | pd.Timestamp) for cell in known)


def _in_type(objects: np.ndarray, dtype: Any, added: np.ndarray) -> Any:
    """`objects` as an array of `dtype`, or of a wider type if the `added` ones do not fit it."""
    if dtype == np.dtype(object):
        return objects
    merged = pd.Series(objects, dtype=object)
    if isinstance(dtype, pd.CategoricalDtype):
        levels = [v for v in dict.fromkeys(added) if not pd.isna(v) and v not in dtype.categories]
        typed = merged.astype(pd.Categorical([], dtype=dtype).add_categories(levels).dtype)
    else:
        try:
            typed = merged.astype(dtype)
            if typed.dtype.kind != "f" and not (typed.dropna() == merged.dropna()).all():
                typed = merged
        except (OverflowError, TypeError, ValueError):
            typed = merged.infer_objects()
    return column_arrays(typed.to_frame())[0]
