"""Dates and times, as pandas holds them and as people write them."""

import datetime as dt
import re
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells
from metagen.datasets.reading.table import Table
from metagen.errors import InputError

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_CLOCK = re.compile(
    r"(?:^|,? |(?<=\d)t)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?([ap])?(?:\.?m\.?)?"
    r" ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.年]) ?(\d\d?)(?:\2|月) ?(\d\d?)[.日]?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)|((?:19|20)\d\d)-(\d\d)()")
_DAY, _WORD = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<month>[a-z]{3,9})\.?"
_WORDED = [
    re.compile(rf"{_DAY}[- /]?{_WORD},?[- /]?(?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"{_WORD}[- /]{_DAY},?[- /](?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"(?P<year>\d{{4}})[- /]{_WORD}[- /]{_DAY}"),
    re.compile(rf"{_WORD}[- /](?P<day>)(?P<year>\d{{4}})"),
]
_QUARTER = re.compile(r"(?P<year>\d{4})[- ]?q(?P<last>[1-4])|q(?P<first>[1-4])[- /]?(?P<of>\d{4})")
_HOURS = re.compile(r"(-?)(\d{1,5}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_ONE_DAY = dt.timedelta(days=1)
POSIX_FIRST_YEAR = 1969  # POSIX reads two-digit years as 1969 to 2068.
EXCEL_EPOCH = dt.datetime(1899, 12, 30)
EPOCH = dt.datetime(1970, 1, 1)

Moment = dt.datetime | dt.time | dt.timedelta


class Dates(NamedTuple):
    """A column of dates, times of day or durations.

    Attributes:
        values: A DatetimeIndex, with NaT for empty cells. Times of day and durations count from
            the start of 1970.
        form: "datetime", "time" or "duration".
        day_first: Whether 01/02/2024 was 1 February. None if no cell is spelled so.
    """

    values: pd.DatetimeIndex
    form: str
    day_first: bool | None = None


class Convention(NamedTuple):
    """What is known of a column's dates, where their own cells do not show it.

    Attributes:
        day_first: Whether 01/02/2024 is 1 February, or None if that is unknown.
        first_year: The first of the hundred years that two digits stand for.
        form: As in `Dates`, or "" if it is unknown. It says what 24:00 is.
        frequency: That of the pandas periods which the cells spell, or "".
        empty: The markers that stand for an empty cell.
    """

    day_first: bool | None = None
    first_year: int = POSIX_FIRST_YEAR
    form: str = ""
    frequency: str = ""
    empty: Sequence[object] = ()


def is_quarter(cell: object) -> bool:
    """Whether `cell` is text such as 2005Q1."""
    return isinstance(cell, str) and bool(_QUARTER.fullmatch(_tidy(cell)))


def has_short_year(cell: object) -> bool:
    """Whether `cell`, which is a date, is text that gives its year in two digits."""
    return isinstance(cell, str) and not re.search(r"\d{4}", _CLOCK.sub("", _tidy(cell)))


def is_date(cell: object) -> bool:
    """Whether `cell` is a date, a time or a duration. A bare number is none of them."""
    return not cells.is_number(cell) and any(
        _moment(cell, Convention(first)) is not None for first in (True, False)
    )


def read(table: Table, name: object, convention: Convention) -> Dates:
    """Parse a column. Its cells show whether the day comes first, and else `convention` says."""
    column = table.array(name)
    if isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) and column.dtype.kind == "M":
        values = pd.DatetimeIndex(column).as_unit("us")
        return Dates(_unmarked(values, convention), "datetime")
    index, distinct = table.distinct(name)
    if markers := set(map(cells.key, convention.empty)):
        distinct = np.where([cells.key(cell) in markers for cell in distinct], None, distinct)  # type: ignore[call-overload]
    day_first = _day_first(table, name, index, distinct, convention.day_first)
    convention = convention._replace(day_first=day_first is not False)
    moments = _alike([_moment(cell, convention) for cell in distinct], convention.form)
    known = [moment for moment in moments if moment is not None]
    for position, (cell, moment) in enumerate(zip(distinct, moments, strict=True)):
        if moment is None and not cells.is_empty(cell):
            fault = "is not a date; write it as 2024-01-31, or empty the cell"
        elif moment is not None and _form(moment) != _form(known[0]):
            fault = f"is a {_form(moment)}, unlike the first cell; write all cells alike"
        else:
            continue
        raise InputError(f"{table.cite(int(np.argmax(index == position)), name)} {fault}")
    zones = {getattr(moment, "tzinfo", None) for moment in known} - {None}
    values = pd.DatetimeIndex(np.array(list(map(_utc, moments)), "datetime64[us]"))
    form = _form(known[0]).split()[0] if known else "datetime"
    if zones and form == "datetime":
        values = values.tz_localize("UTC").tz_convert(zones.pop() if len(zones) == 1 else "UTC")
    return Dates(_unmarked(values, convention)[index], form, day_first)


def _unmarked(values: pd.DatetimeIndex, convention: Convention) -> pd.DatetimeIndex:
    """`values`, with NaT for the dates that are markers, however the cells spell them."""
    for marker in convention.empty:
        moment = _moment(marker, convention._replace(day_first=convention.day_first is not False))
        if isinstance(moment, dt.datetime):
            clock = values.tz_localize(None)
            days = clock.normalize() if moment.time() == dt.time() else clock
            is_value = days.to_numpy() != _utc(moment.replace(tzinfo=None))
            values = pd.DatetimeIndex(values.where(is_value))
    return values


def _alike(moments: list[Moment | None], form: str) -> list[Moment | None]:
    """Beside 26:25, 09:30 is a duration. Among times of day alone, 24:00 is midnight."""
    spans = {moment for moment in moments if isinstance(moment, dt.timedelta)}
    has_times = any(isinstance(moment, dt.time) for moment in moments)
    if spans == {_ONE_DAY} and (form == "time" or (has_times and not form)):
        return [dt.time() if moment in spans else moment for moment in moments]
    if form == "duration" or (spans and not form):
        return [
            dt.datetime.combine(EPOCH, moment, None) - EPOCH
            if isinstance(moment, dt.time)
            else moment
            for moment in moments
        ]
    return moments


def _day_first(
    table: Table, name: object, index: np.ndarray, distinct: np.ndarray, default: bool | None
) -> bool | None:
    needs: dict[bool | None, int] = {}  # A cell that needs the day first, last, or takes either.
    dotted = True
    for position, cell in enumerate(distinct):
        if isinstance(cell, str) and (found := _YEAR_LAST.match(_tidy(cell))):
            first, second = int(found[1]), int(found[3])
            dotted &= found[2] == "."
            if first != second and min(first, second) <= 12:
                needs.setdefault(first > 12 if max(first, second) > 12 else None, position)
    cited = {need: table.cite(int(np.argmax(index == at)), name) for need, at in needs.items()}
    if True in needs and False in needs:
        raise InputError(
            f"{cited[True]} has the day first, but {distinct[needs[False]]!r} has the month "
            "first; write all dates as 2024-01-31"
        )
    if True in needs or False in needs:
        return True in needs
    if needs and default is None and not dotted:  # No country writes 01.31.2024.
        raise InputError(
            f"{cited[None]} is ambiguous: it reads two ways, with the day or the month first; "
            f'write dates as 2024-01-31, or put {{"{name}": {{"day_first": true}}}} (or false) in '
            "the schema"
        )
    return True if needs and default is None else default


def _moment(cell: object, convention: Convention) -> Moment | None:
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = pd.Series([cell]).iloc[0]
    if cell is pd.NaT:
        return None
    if isinstance(cell, pd.Period):
        return cell.start_time
    if isinstance(cell, dt.datetime | dt.time | dt.timedelta):
        return cell
    if isinstance(cell, dt.date):
        return dt.datetime(cell.year, cell.month, cell.day)
    if not isinstance(cell, str | Real) or len(text := _tidy(cells.name(cell))) > 60:
        return None
    try:
        return _period_start(text, convention.frequency) or _parse(text, convention)
    except (OverflowError, ValueError):  # The 30th of February, say.
        return None


def _tidy(text: str) -> str:
    return _WEEKDAY.sub("", " ".join(text.lower().split()))


def _period_start(text: str, frequency: str) -> dt.datetime | None:
    """The start of a quarter, or of a period of this `frequency` that is spelled as pandas does."""
    if found := _QUARTER.fullmatch(text):
        quarter = f"{found['year'] or found['of']}Q{found['last'] or found['first']}"
        return pd.Period(quarter, frequency if frequency[:1] == "Q" else "Q").start_time
    if frequency[:1] == "Y" and re.fullmatch(r"\d{4}", text):
        return pd.Period(text, frequency).start_time
    if frequency[:1] == "W" and (week := re.fullmatch(r"(\d{4}-\d\d-\d\d)/[-\d]{10}", text)):
        return dt.datetime.fromisoformat(week[1])
    return None


def _parse(text: str, convention: Convention) -> Moment | None:
    if re.fullmatch(r"[2-5]\d{4}(\.\d+)?", text):  # A spreadsheet's count of days.
        return EXCEL_EPOCH + dt.timedelta(seconds=round(float(text) * 86_400))
    if span := re.fullmatch(r"-?\d+ days?( \+?\d\d:\d\d:[\d.]+)?", text):  # As pandas writes it.
        return pd.Timedelta(span[0])
    if (long := _HOURS.fullmatch(text)) and (long[1] or int(long[2]) >= 24):
        length = dt.timedelta(hours=int(long[2]), minutes=int(long[3]), seconds=float(long[4] or 0))
        return -length if long[1] else length
    if not (clock := _CLOCK.search(text)):
        day = _day(text, convention)
        return dt.datetime.combine(day, dt.time()) if day else None
    hour, minute, second, fraction, half, zone = clock.groups("")
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    offset = zone and dt.time.fromisoformat("00:00" + ("Z" if zone.isalpha() else zone)).tzinfo
    micros = int(fraction[:6].ljust(6, "0"))
    ends_day = clock.start() > 0 and (hours, int(minute), int(second or 0)) == (24, 0, 0)
    time = dt.time(0 if ends_day else hours, int(minute), int(second or 0), micros, offset or None)
    if not clock.start():
        return time
    day = _day(text[: clock.start()], convention)
    return dt.datetime.combine(day, time) + ends_day * _ONE_DAY if day else None


def _day(text: str, convention: Convention) -> dt.date | None:
    month: str | int
    if found := _YEAR_FIRST.fullmatch(text):
        year, _, month, day = found.groups()
    elif found := _COMPACT.fullmatch(text):
        year, month, day = (part for part in found.groups() if part is not None)
    elif found := _YEAR_LAST.fullmatch(text):
        if found[2] == "." and len(text) < 8:  # 1.2.10 is a version.
            return None
        day, month, year = found.group(1, 3, 4) if convention.day_first else found.group(3, 1, 4)
    elif found := next(filter(None, (pattern.fullmatch(text) for pattern in _WORDED)), None):
        year, month, day = found["year"], _MONTHS.get(found["month"], 0), found["day"]
    else:
        return None
    first = convention.first_year
    full_year = int(year) if len(year) == 4 else first + (int(year) - first) % 100
    return dt.date(full_year, int(month), int(day or 1))


def _form(moment: Moment) -> str:
    if isinstance(moment, dt.datetime):
        return "datetime with a time zone" if moment.tzinfo else "datetime without a time zone"
    return "time of day" if isinstance(moment, dt.time) else "duration"


def _utc(moment: Moment | None) -> np.datetime64:
    if moment is None:
        return np.datetime64("NaT", "us")
    if isinstance(moment, dt.timedelta):
        return np.datetime64(moment // dt.timedelta(microseconds=1), "us")
    if isinstance(moment, dt.time):
        moment = dt.datetime.combine(EPOCH, moment, None)
    return np.datetime64(moment.replace(tzinfo=None), "us") - np.timedelta64(
        moment.utcoffset() or 0, "us"
    )
