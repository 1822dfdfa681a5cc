"""Work out the field of a column of dates, times of day or durations."""

import datetime as dt
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from metagen.datasets.reading import dates
from metagen.datasets.schema import calendar, markers
from metagen.datasets.schema.field import Field
from metagen.datasets.schema.profile import Profile
from metagen.errors import InputError, warn

_CENTURY = 100
_BIRTH = re.compile(r"birth|born|(^|[\W_])dob($|[\W_])", re.IGNORECASE)
_LATEST_MIDDLE = 2045  # Years round 45 are likelier to be the past than a plan so far ahead.
_DOUBTFUL_YEARS = range(30, 69)  # Programs disagree on the century of these.


def date_field(column: Profile) -> Field:
    """The field of a column of the kind "date"."""
    declared = column.entry.get("day_first")
    convention = dates.Convention(declared, empty=column.empty)
    if "first_year" in column.entry:
        convention = convention._replace(first_year=column.entry["first_year"])
    values, form, day_first = dates.read(column.table, column.label, convention)
    if declared is not None and day_first != declared:
        raise InputError(
            f"the dates in column {column.name!r} have the {'day' if day_first else 'month'} "
            'first: correct "day_first" in the schema'
        )
    if values.isna().all():
        raise InputError(
            f'column {column.name!r} holds only markers: correct "empty" in the schema'
        )
    if form == "datetime" and "first_year" not in column.entry:
        is_short = _short_years(column) & values.notna()
        convention = convention._replace(first_year=_first_year(column.name, values, is_short))
        if is_short.any():
            values = dates.read(column.table, column.label, convention).values
    if form == "datetime" and "empty" not in column.entry:
        markers.warn_of_date(column.name, values)
    zone = calendar.zone_name(values)
    dtype = _dtype(column, form)
    resolution, phase = _resolution(
        column, values.tz_convert(zone) if zone else values, form, dtype
    )
    field = Field(
        column.name,
        "date",
        step=1.0,
        dtype=dtype,
        empty=column.empty,
        resolution=resolution,
        zone=zone,
        day_first=day_first,
        first_year=convention.first_year,
        phase=phase,
    )
    if form == "datetime" or values.min() < dates.EPOCH:
        return field
    day = calendar.RESOLUTIONS["day"] // max(calendar.RESOLUTIONS[resolution], 1)
    return replace(field, low=0.0, high=day - 1.0 if form == "time" else None)


def _dtype(column: Profile, form: str) -> str:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return str(column.dtype)
    if all(type(cell) is dt.date for cell in column.cells):
        return "date"
    if all(map(dates.is_quarter, column.cells)):
        return "period[Q-DEC]"
    return {"datetime": "", "time": "time", "duration": "timedelta64[us]"}[form]


def _resolution(
    column: Profile, values: pd.DatetimeIndex, form: str, dtype: str
) -> tuple[str, int]:
    """The dates' unit, and the phase of their local clock if they are whole on that alone."""
    phase = calendar.detect_phase(values)
    resolution = column.entry.get("resolution")
    if resolution is None and dtype == "period[Q-DEC]":
        resolution = "quarter"
    if resolution is None:
        finer_first = list(calendar.RESOLUTIONS)[::-1]
        found = (calendar.detect_resolution(calendar.shifted(values, m), form) for m in {0, phase})
        resolution = max(found, key=finer_first.index)
    is_whole = not (calendar.to_counts(values.dropna(), resolution) % 1).any()
    return resolution, 0 if is_whole else phase


def _short_years(column: Profile) -> np.ndarray:
    """Mark the rows (n,) whose year is written in two digits."""
    if column.dtype.kind == "M":
        return np.zeros(len(column.tasks), bool)
    index, distinct = column.table.distinct(column.label)
    return np.array(list(map(dates.has_short_year, distinct)))[index]


def _first_year(name: str, values: pd.DatetimeIndex, is_short: np.ndarray) -> int:
    """The start of the hundred years round a column's dates, which its two-digit years name."""
    if not is_short.any():
        years = np.unique(values.dropna().year)
        return int(np.clip((years[0] + years[-1]) // 2, 1900, _LATEST_MIDDLE)) - _CENTURY // 2 + 1
    # The years lie on a circle, and begin after its widest gap.
    digits = np.unique(values[is_short].year % _CENTURY).astype(int)
    gaps = np.diff(digits, prepend=digits[-1] - _CENTURY)
    span = _CENTURY - int(gaps.max())
    first = int(digits[gaps.argmax()]) + 2000
    is_birth = bool(_BIRTH.search(name))
    while (
        (first + span > dt.date.today().year) if is_birth else (first + span // 2 > _LATEST_MIDDLE)
    ):
        first -= _CENTURY
    first_year = first + span // 2 - _CENTURY // 2 + 1
    if np.isin(digits, _DOUBTFUL_YEARS).any() and not is_birth:
        warn(
            f"column {name!r}: its two-digit years were read as {first} to {first + span}; if that "
            f'is wrong, give the earliest as "first_year" in the schema'
        )
    return min(max(first_year, first + span - _CENTURY + 1), first)
