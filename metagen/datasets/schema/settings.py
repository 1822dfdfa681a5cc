"""Put the user's settings for a column in place of what was detected."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from metagen.datasets.schema import cycles, steps
from metagen.datasets.schema.field import HABITS, LIMITS, Field
from metagen.datasets.schema.overrides import check_settings
from metagen.datasets.schema.profile import Profile
from metagen.errors import InputError


def with_settings(field: Field, column: Profile) -> Field:
    """`field`, with the settings of `column`. A cycle's turn begins where the user's does."""
    entry = column.entry
    check_settings(field.name, entry, field.kind)
    if column.is_time:
        field = _as_time(field, entry)
    detected_low = field.low
    settings: dict[str, Any] = {k: _code(field, k, entry[k]) for k in LIMITS if k in entry}
    if field.kind == "integer" and (settings.get("step", 1) or 0.5) % 1:
        raise InputError(
            f'column {field.name!r} is an integer: give it a whole "step", or make it a "number"'
        )
    settings |= {habit: entry[habit] for habit in HABITS if habit in entry}
    guesses = entry.get("detected", {})
    declared = {
        k for k, code in settings.items() if code is not None and entry[k] != guesses.get(k)
    }
    field = replace(field, **settings, declared=frozenset(declared))
    if declared >= {"low", "high"} and settings["low"] > settings["high"]:
        raise InputError(f'the schema of column {field.name!r} has its "low" above its "high"')
    if field.kind == "date":
        return _as_clock(field, column)
    if entry.get("period") is None:
        return field
    return _as_cycle(field, column, detected_low)


def cut_open(field: Field, start: float) -> Field:
    """A periodic `field`, whose codes begin at `start`."""
    assert field.period is not None
    ends = np.array([start, start + field.period - (field.step or 0)])
    low, high = steps.snapped(ends, field.step).tolist()
    return replace(field, low=low, high=high, declared=field.declared - {"low", "high"})


def _as_time(field: Field, entry: Mapping[str, Any]) -> Field:
    """Later times lie beyond the training rows, and between them."""
    if clash := [setting for setting in ("period", *HABITS) if entry.get(setting)]:
        raise InputError(f"column {field.name!r} is the time, so it takes no {clash[0]!r}")
    return replace(field, low=None, high=None, step=None if field.kind == "number" else 1.0)


def _as_clock(field: Field, column: Profile) -> Field:
    """A time of day goes round, unless the user bounds it or gives it a direction."""
    is_clock = field.form == "time"
    if column.entry.get("period") is not None and not is_clock:
        raise InputError(f'column {field.name!r} is no time of day, so it takes no "period"')
    is_line = column.is_time or field.monotone or field.declared & {"low", "high"}
    if not is_clock or is_line or column.entry.get("period", "day") is None:
        return field
    return cut_open(replace(field, period=field.per_day), 0.0)


def _as_cycle(field: Field, column: Profile, detected_low: float | None) -> Field:
    period = column.entry["period"]
    refusal = f"the schema of column {field.name!r} has the period {period!r}"
    if isinstance(period, str) or field.monotone:
        raise InputError(f'{refusal}: it needs a number, such as 360, and no "monotone"')
    if field.step and abs(period / field.step - round(period / field.step)) > 1e-9:
        if "step" in field.declared or (field.kind == "integer" and period % 1):
            raise InputError(f'{refusal}, which is not a multiple of its "step" of {field.step:g}')
        field = replace(field, step=1.0 if field.kind == "integer" else None)
    origin = cycles.detect_origin(column.numbers, period, field.step, detected_low)
    if "low" in field.declared and field.low is not None:
        origin = field.low
    if "high" in field.declared and (field.high or 0) < origin + period - (field.step or 0):
        raise InputError(f'{refusal}, so it goes all the way round: remove its "high"')
    return cut_open(replace(field, period=float(period), origin=float(origin)), origin)


def _code(field: Field, limit: str, value: Any) -> float | None:
    if value is None or (isinstance(value, float) and np.isinf(value)):
        return None
    try:
        plain = (
            replace(field, empty=())
            if field.kind == "date"
            else Field(field.name, "number", percent=True)
        )
        (code,) = plain.encode([value])
    except InputError:
        code = np.nan
    if np.isnan(code):
        wanted = "a date such as 2024-01-31" if field.kind == "date" else "a number"
        raise InputError(
            f"the schema of column {field.name!r} needs {wanted} as its {limit!r}, not {value!r}"
        )
    return float(code)
