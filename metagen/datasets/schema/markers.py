"""Warn of a number or a date that likely stands for an empty cell, such as -999 or 9999-12-31."""

import json
import re

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells
from metagen.errors import warn

_NINES = re.compile(r"-9+(\.9+)?|9{2,}(\.9+)?|-32768|32767|65535")
_DATES = np.array(
    [
        "0001-01-01",
        "1753-01-01",
        "1899-12-30",
        "1900-01-01",
        "2099-12-31",
        "2999-12-31",
        "9999-12-31",
    ],
    "datetime64[D]",
)
_MIN_OTHERS = 5  # Fewer values show no range that a marker could lie outside.


def warn_of_number(name: str, values: np.ndarray) -> None:
    """Warn if the least or the greatest of the known `values` (n,) is all nines, and far out."""
    for end in (values.min(), values.max()):
        if _NINES.fullmatch(f"{end:.7g}") and _stands_apart(end, values):
            _warn(name, json.loads(cells.name(float(f"{end:.7g}"))), int((values == end).sum()))


def warn_of_date(name: str, values: pd.DatetimeIndex) -> None:
    """Warn if the first or the last of `values` is a database's usual limit, and far out."""
    days = values.dropna().tz_localize(None).to_numpy("datetime64[D]")
    for end in (days.min(), days.max()):
        if end in _DATES and _stands_apart(end.astype(int), days.astype(int)):
            _warn(name, str(end), int((days == end).sum()))


def _stands_apart(end: float, values: np.ndarray) -> bool:
    """Whether `end` is farther from the other values than those are from each other."""
    others = values[values != end]
    if len(others) < _MIN_OTHERS:
        return False
    return bool(0 < np.ptp(others) < np.abs(others - end).min())


def _warn(name: str, marker: object, count: int) -> None:
    setting = json.dumps({name: {"empty": [marker]}}, ensure_ascii=False)
    warn(
        f"column {name!r}: {marker} lies far from the other values, in {count:,} rows; if it marks "
        f'an empty cell, put {setting} in the schema, and else "empty": []'
    )
