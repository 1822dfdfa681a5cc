"""Give new values the spelling, or the type, of a column's known cells."""

import datetime as dt
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells, dates

_DAYS = [
    *(f"%Y{mark}%m{mark}%d" for mark in ("-", "/", ".", "")),
    *(
        mark.join((*order, year))
        for year in ("%Y", "%y")
        for mark in "./-"
        for order in (("%d", "%m"), ("%m", "%d"))
    ),
    *("%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%d%b%Y", "%b %d, %Y", "%B %d, %Y"),
    *("%Y-%m", "%b %Y", "%B %Y"),
]
_CLOCKS = ["%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p"]
_ENDINGS = ["", *(f"{gap}{c}{zone}" for gap in " T" for c in _CLOCKS for zone in ("", "Z", "%z"))]
_EXAMPLES = 20  # A layout must give this many of the known dates as they are written.
_LEAST_COMPACT = 10**7  # 20240131 is above this, and a spreadsheet's count of days is below it.


def spelled(
    values: np.ndarray, known: np.ndarray, meanings: np.ndarray, mark: Callable[[], str]
) -> list[Any]:
    """Return `values` as a column of text would spell them. An empty one is None.

    Args:
        values: The typed values to spell.
        known: The column's known cells.
        meanings: The typed value of each known cell.
        mark: Gives the column's decimal mark. It is called only if a number is to be spelled.
    """
    seen = dict(zip(meanings, known, strict=True))
    texts = {value: cell.strip() for value, cell in seen.items() if isinstance(cell, str)}
    percent = "%" * any(text.endswith("%") for text in texts.values())
    layout = _date_layout(texts)
    counts_hours = not any("day" in text for text in texts.values())

    def spell(value: Any) -> Any:
        if pd.isna(value):
            return None
        if value in seen:
            return seen[value]
        if isinstance(value, pd.Timestamp):
            return _date(value, layout)
        if isinstance(value, pd.Timedelta) and texts and counts_hours and value.days >= 0:
            clock = (dates.EPOCH + value.to_pytimedelta()).time().isoformat()
            return f"{value // pd.Timedelta(hours=1):02}{clock[2:]}"
        if isinstance(value, str) or not cells.is_number(value):
            return str(value)
        digits = cells.name(value)
        return (digits.replace(".", mark()) if "." in digits else digits) + percent

    return list(map(spell, values))


def typed_like(values: np.ndarray, known: np.ndarray, meanings: np.ndarray) -> np.ndarray:
    """Return `values` in the type of the `known` cells, which stand for the typed `meanings`."""
    seen = dict(zip(meanings, known, strict=True))
    example = known[0]

    def typed(value: Any) -> Any:
        if pd.isna(value):
            return None
        if value in seen:
            return seen[value]
        if isinstance(value, pd.Timestamp) and cells.is_number(example):
            value = _day_number(value, compact=example > _LEAST_COMPACT)
        if isinstance(example, Decimal) and cells.is_number(value):
            return Decimal(cells.name(value))
        if isinstance(example, cells.Percentage):
            return cells.Percentage(Decimal(cells.name(value)) / 100)
        if isinstance(example, bytes):
            return cells.name(value).encode()
        if type(example) is dt.date and isinstance(value, pd.Timestamp):
            return value.date()
        return value

    return np.fromiter(map(typed, values), object, len(values))


def _day_number(moment: pd.Timestamp, compact: bool) -> float:
    if compact:
        return int(moment.strftime("%Y%m%d"))
    days = (moment.to_pydatetime().replace(tzinfo=None) - dates.EXCEL_EPOCH) / dt.timedelta(days=1)
    return days if days % 1 else int(days)


def _date(moment: pd.Timestamp, layout: str | None) -> str:
    """A date in `layout`, unless that would lose a part of it, such as its century or its hour."""
    if layout is not None:
        text = moment.strftime(layout)
        if dt.datetime.strptime(text, layout).replace(tzinfo=moment.tzinfo) == moment:
            return text
    return str(moment).removesuffix(" 00:00:00")


def _date_layout(texts: dict[Any, str]) -> str | None:
    """The strftime format that gives the first few known dates as they are written, if any."""
    dated = [(v, _unpadded(t)) for v, t in texts.items() if isinstance(v, pd.Timestamp)][:_EXAMPLES]
    for day in _DAYS if dated else ():
        if all(text.startswith(_unpadded(value.strftime(day))) for value, text in dated):
            for layout in (day + ending for ending in _ENDINGS):
                if all(text == _unpadded(value.strftime(layout)) for value, text in dated):
                    return layout
    return None


def _unpadded(text: str) -> str:
    return re.sub(r"(?<!\d)0(?=\d)", "", text.casefold())
