"""A field as the user sees it: in a printed schema, and in the JSON to edit."""

from typing import Any

from metagen.datasets.schema.field import HABITS, LIMITS, Field

_SHOWN_LEVELS = 6  # So many fit on a printed line.


def entry_of(field: Field) -> dict[str, Any]:
    """A field's settings, as the JSON of a schema has them."""
    entry: dict[str, Any] = {"kind": field.kind}
    if field.categorical:
        entry |= {"levels": list(field.levels), "empty": list(field.empty)}
    elif field.kind == "date":
        if field.period is None:
            entry |= {"low": field.limit("low"), "high": field.limit("high")}
        if field.form == "time":
            entry["period"] = None if field.period is None else "day"
        entry |= {"resolution": field.resolution, "day_first": field.day_first}
        if field.form == "datetime":
            entry["first_year"] = field.first_year
    elif field.period is None:
        entry |= {limit: field.limit(limit) for limit in LIMITS}
    else:
        entry |= {name: field.limit(name) for name in ("period", "step")}
        entry["low"] = field.limit("origin")
    if field.empty:
        entry["empty"] = list(field.empty)
    for habit in HABITS:
        if getattr(field, habit) or habit in field.declared:
            entry[habit] = getattr(field, habit)
    guessed = [key for key in (*LIMITS, *HABITS) if key not in field.declared]
    if field.period is not None:
        guessed.remove("low")
    guesses = {key: entry[key] for key in guessed if entry.get(key) is not None}
    return entry | {"detected": {"kind": field.kind} | guesses}


def summary_of(field: Field, time: str | None) -> str:
    """What a printed schema says of a field's values."""
    roles = {
        "the time": field.name == time,
        "covariate": field.covariate,
        "never falls": field.monotone > 0,
        "never rises": field.monotone < 0,
    }
    values = _levels(field) if field.categorical else _numbers(field)
    return "; ".join(filter(None, [*(role for role, has in roles.items() if has), values]))


def _levels(field: Field) -> str:
    joint = " < " if field.kind == "ordered" else ", "
    shown = joint.join(map(str, field.levels[:_SHOWN_LEVELS]))
    is_whole = len(field.levels) <= _SHOWN_LEVELS
    return shown if is_whole else f"{shown}, … ({len(field.levels):,} levels)"


def _numbers(field: Field) -> str:
    low, high, step = map(field.limit, LIMITS)
    ends = [f"from {low}"] * (low is not None) + [f"to {high}"] * (high is not None)
    parts = [" ".join(ends) if low is not None or high is None else f"up to {high}"]
    if field.period is not None:
        turn = f"from {field.limit('origin')}, with a period of {field.limit('period')}"
        parts = ["round the clock" if field.kind == "date" else turn]
    if field.kind == "date":
        parts += [f"by the {field.resolution}", field.zone or ""]
    elif step is not None and (step != 1 or field.kind == "number"):
        parts.append(f"in steps of {step}")
    if field.empty:
        parts.append(f"empty at {' or '.join(map(str, field.empty))}")
    return ", ".join(filter(None, [*parts, "in %" * field.percent]))
