"""Put values into a table's empty cells, in the types and spellings of its other cells."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from metagen.datasets.reading import cells
from metagen.datasets.reading.table import Table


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
    by_name = table.matches_by_name(list(map(str, completed.columns)))
    frame = table.frame.copy()
    for k, (name, values) in enumerate(completed.items()):
        if empty[:, k].any():
            j = table.find(name) if by_name else k
            merged = _merged(table, table.labels[j], values.set_axis(frame.index), empty[:, k])
            frame.isetitem(j, merged)
    return frame


def _merged(table: Table, label: object, values: pd.Series, empty: np.ndarray) -> Any:
    column = table.series(label)
    if column.dtype == values.dtype and column.dtype != object:
        merged = column.array.copy()
        merged[empty] = values.array[empty]
        return merged
    old, new = column.to_numpy(object, copy=True), values.to_numpy(object)
    known = old[~empty]
    # Empty cells turn integers into floats and booleans into objects. Now they can turn back.
    is_widened = column.dtype in (float, object) or not len(known)
    if is_widened and not table.untyped and (known == new[~empty]).all():
        return values
    is_text = table.untyped or all(isinstance(cell, str) for cell in known)
    old[empty] = _spelled(table, label, new, empty) if is_text else new[empty]
    merged = pd.Series(old, column.index, dtype=object)
    if isinstance(column.dtype, pd.CategoricalDtype):
        added = [
            level for level in dict.fromkeys(old[empty]) if level not in column.dtype.categories
        ]
        return merged.astype(column.cat.add_categories(added).dtype)
    try:
        typed = merged.astype(column.dtype)
        return typed if typed.dtype.kind == "f" or (typed == merged).all() else merged
    except (OverflowError, TypeError, ValueError):
        return merged.infer_objects()


def _spelled(table: Table, label: object, new: np.ndarray, empty: np.ndarray) -> list[str]:
    """The `new` values of the empty cells, as the column's known cells would spell them."""
    known = table.series(label).to_numpy(object)[~empty]
    seen = dict(zip(new[~empty], known, strict=True))
    texts = {value: cell for value, cell in seen.items() if isinstance(cell, str)}
    percent = "%" * any(cell.rstrip().endswith("%") for cell in texts.values())
    layout = _date_layout(texts)

    def spell(value: Any) -> str:
        if value in seen:
            return seen[value]
        if isinstance(value, pd.Timestamp):
            if layout and pd.to_datetime(value.strftime(layout), format=layout) == value:
                return value.strftime(layout)
            return str(value).removesuffix(" 00:00:00")
        if isinstance(value, str) or not cells.is_number(value):
            return str(value)
        return cells.name(value).replace(".", table.mark(label)) + percent

    return list(map(spell, new[empty]))


def _date_layout(texts: dict[Any, str]) -> str | None:
    """The strftime format that gives the first few known dates as they are written, if any."""
    dated = [(v, text.strip()) for v, text in texts.items() if isinstance(v, pd.Timestamp)][:20]
    with warnings.catch_warnings(action="ignore"):
        layouts = [guess_datetime_format(t, first) for _, t in dated[:1] for first in (False, True)]
        for layout in filter(None, layouts):
            if all(pd.to_datetime(t, format=layout, errors="coerce") == v for v, t in dated):
                return layout
    return None
