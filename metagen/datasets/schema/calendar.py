"""Dates as whole counts of a resolution since 1970, and back."""

import os
from typing import Any

import numpy as np
import pandas as pd

_SECOND = 1_000_000
_DAY = 86_400 * _SECOND
_WEEKDAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")
_EPOCH_WEEKDAY = 3  # 1970 began on a Thursday.
# Resolutions that follow the calendar: NumPy's unit, and the days from that unit's start.
_CALENDAR = {
    "year": ("Y", 0),
    "quarter": ("3M", 0),
    "month": ("M", 0),
    "month end": ("M", -1),
    **{f"week from {name}": ("W", days) for days, name in enumerate(_WEEKDAYS)},
}
# Lengths in microseconds, from the coarsest. The calendar's are no multiples of the others.
RESOLUTIONS = {
    **dict.fromkeys(_CALENDAR, 0),
    "day": _DAY,
    "hour": 3600 * _SECOND,
    **{f"{count} minutes": count * 60 * _SECOND for count in (30, 15, 10, 5)},
    "minute": 60 * _SECOND,
    "second": _SECOND,
    "millisecond": 1000,
    "microsecond": 1,
}
_LOCAL = (*_CALENDAR, "day")  # These follow the local clock, and finer ones follow UTC.
_NAT = np.datetime64("NaT", "us")
_RANGE = np.array(["0001-01-01", "9999-12-31T23:59:59.999999"], "datetime64[us]")
_ZONED_RANGE = np.array(["0001-01-02", "9999-12-30"], "datetime64[us]")  # An offset needs room.
_NANOSECOND_RANGE = np.array(["1677-09-23", "2262-04-10"], "datetime64[us]")


def detect_resolution(dates: pd.DatetimeIndex, form: str) -> str:
    """The coarsest resolution at which all `dates` are whole counts."""
    dates = dates.dropna().unique()
    for resolution in RESOLUTIONS:
        # A few dates may share a weekday by chance.
        needed = 6 if resolution.startswith(("week", "quarter")) else 3
        if resolution in _CALENDAR and (form != "datetime" or len(dates) < needed):
            continue
        if (resolution, form) != ("day", "time") and not _split(dates, resolution)[1].any():
            break
    return resolution


def detect_phase(dates: pd.DatetimeIndex) -> int:
    """The minutes by which the local clock's hours begin before UTC's: 30 in India."""
    offsets = (dates.tz_localize(None) - pd.DatetimeIndex(_instants(dates))).dropna()
    phases = np.unique(offsets // pd.Timedelta(minutes=1) % 60)
    return int(phases[0]) if len(phases) == 1 else 0


def shifted(dates: pd.DatetimeIndex, minutes: int) -> pd.DatetimeIndex:
    """`dates`, that many minutes later."""
    return dates + np.timedelta64(minutes, "m") if minutes else dates


def to_counts(dates: pd.DatetimeIndex, resolution: str) -> np.ndarray:
    """Counts since 1970, with NaN for NaT. A date between two counts gets a fraction."""
    whole, fraction = _split(dates, resolution)
    return np.where(dates.isna(), np.nan, whole + fraction)


def from_counts(counts: np.ndarray, resolution: str, zone: str | None) -> pd.DatetimeIndex:
    """Undo `to_counts`. Counts beyond the years 1 to 9999 stop there."""
    ends = _RANGE if zone in (None, "UTC") else _ZONED_RANGE
    known = np.nan_to_num(counts).clip(*to_counts(pd.DatetimeIndex(ends), resolution))
    whole = np.floor(known).astype(np.int64)
    start, end = _start(whole, resolution), _start(whole + 1, resolution)
    grain = 1000 if RESOLUTIONS[resolution] not in (1, 1000) else 1
    micros = start + ((known - whole) * (end - start) / grain).round().astype(np.int64) * grain
    first, last = ends.astype(np.int64)
    micros = micros.clip(first, last - (last - start) % (end - start))
    dates = pd.DatetimeIndex(np.where(np.isnan(counts), _NAT, micros.astype("datetime64[us]")))
    if zone is None:
        return dates
    return (
        localised(dates, zone) if resolution in _LOCAL else localised(dates, "UTC").tz_convert(zone)
    )


def per_day(resolution: str) -> float:
    """How many counts of a day, or of a finer `resolution`, make a day."""
    return _DAY / RESOLUTIONS[resolution]


def to_weeks(dates: pd.DatetimeIndex, resolution: str) -> tuple[np.ndarray, ...]:
    """The week, the weekday from Monday, and the counts since midnight, on the local clock."""
    days, micros = np.divmod(_instants(dates.tz_localize(None)).astype(np.int64), _DAY)
    weeks, weekdays = np.divmod(days + _EPOCH_WEEKDAY, len(_WEEKDAYS))
    parts = (weeks, weekdays, micros / RESOLUTIONS[resolution])
    return tuple(np.where(dates.isna(), np.nan, part) for part in parts)


def from_weeks(
    weeks: np.ndarray, weekdays: np.ndarray, clock: np.ndarray, resolution: str, zone: str | None
) -> pd.DatetimeIndex:
    """Undo `to_weeks`."""
    days = weeks * len(_WEEKDAYS) + weekdays - _EPOCH_WEEKDAY
    dates = from_counts(days * per_day(resolution) + clock, resolution, None)
    return dates if zone is None else localised(dates, zone)


def localised(dates: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Read `dates` on the clock of `zone`, even where it skips or repeats an hour."""
    first = np.ones(len(dates), bool)
    return dates.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


def zone_name(dates: pd.DatetimeIndex) -> str | None:
    """A name for the time zone that pandas reads back."""
    if dates.tz is None:
        return None
    if name := getattr(dates.tz, "key", None) or getattr(dates.tz, "zone", None):
        return name
    if path := getattr(dates.tz, "_filename", None):  # dateutil keeps only its file's path.
        return path.rpartition("zoneinfo/")[2]
    known = dates.dropna()
    offset = known[0].strftime("%z")
    names = ["UTC" if offset == "+0000" else f"UTC{offset[:3]}:{offset[3:5]}"]
    if type(dates.tz).__name__ == "tzlocal":  # It has no name, but the system's zone may have one.
        system = os.environ.get("TZ") or os.path.realpath("/etc/localtime")
        names = [system.rpartition("zoneinfo/")[2].lstrip(":"), "tzlocal()"]
    return next((name for name in names if _shows_same_clock(known, name)), "UTC")


def _shows_same_clock(dates: pd.DatetimeIndex, zone: str) -> bool:
    try:
        return dates.tz_convert(zone).tz_localize(None).equals(dates.tz_localize(None))
    except (KeyError, OSError, TypeError, ValueError):
        return False


def typed(dates: pd.DatetimeIndex, dtype: str) -> Any:
    """`dates` in the type that `dtype` names: a pandas dtype, "date" or "time"."""
    if dtype.startswith(("date", "time")) and "[" not in dtype:
        return np.where(dates.isna(), np.array(None), getattr(dates, dtype))
    if dtype.startswith("period"):
        return dates.to_period(dtype[7:-1])
    unit: Any = next((unit for unit in ("s", "ms", "ns") if f"[{unit}" in dtype), "us")
    instants = _instants(dates)
    beyond = ((instants < _NANOSECOND_RANGE[0]) | (instants > _NANOSECOND_RANGE[1])).any()
    if not (beyond if unit == "ns" else (dates.as_unit(unit) != dates)[dates.notna()].any()):
        dates = dates.as_unit(unit)
    if dtype.startswith(("timedelta", "duration")):
        return dates.values - np.datetime64(0, "s")
    return dates


def _split(dates: pd.DatetimeIndex, resolution: str) -> tuple[np.ndarray, np.ndarray]:
    """Whole counts, and the fractions left over."""
    clock = dates.tz_localize(None) if resolution in _LOCAL else dates
    instants = np.where(dates.isna(), np.datetime64(0, "us"), _instants(clock))
    micros = instants.astype(np.int64)
    if resolution in _CALENDAR:
        unit, days = _CALENDAR[resolution]
        whole = (
            (instants - np.timedelta64(days, "D")).astype(f"datetime64[{unit}]").astype(np.int64)
        )
    else:
        whole = micros // RESOLUTIONS[resolution]
    start = _start(whole, resolution)
    return whole, (micros - start) / (_start(whole + 1, resolution) - start)


def _instants(dates: pd.DatetimeIndex) -> np.ndarray:
    return (dates.tz_convert(None) if dates.tz else dates).to_numpy("datetime64[us]")


def _start(counts: np.ndarray, resolution: str) -> np.ndarray:
    if resolution in _CALENDAR:
        unit, days = _CALENDAR[resolution]
        starts = counts.astype(f"datetime64[{unit}]").astype("datetime64[us]")
        return starts.astype(np.int64) + days * _DAY
    return counts * RESOLUTIONS[resolution]
