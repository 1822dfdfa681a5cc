"""What the user passes as `schema=`: a dict of overrides, or its JSON as text or in a file."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells, text
from metagen.datasets.reading.names import listing
from metagen.datasets.schema.calendar import RESOLUTIONS
from metagen.datasets.schema.conditions import is_condition
from metagen.datasets.schema.field import CATEGORICAL, HABITS, KINDS, LIMITS
from metagen.datasets.schema.levels import as_level
from metagen.datasets.schema.schema import DECLARED_RULES, DETECTED_RULES
from metagen.errors import InputError

_SETTINGS = {
    **dict.fromkeys(("number", "integer"), (*LIMITS, "period", "empty", *HABITS)),
    **dict.fromkeys(("ordered", "boolean"), ("levels", "empty", *HABITS)),
    "category": ("levels", "empty", "covariate"),
    "date": ("low", "high", "resolution", "day_first", "first_year", "period", "empty", *HABITS),
}


@dataclass(frozen=True)
class Overrides:
    """The user's settings, checked for form but not yet against the table.

    Attributes:
        entries: Each named column's settings.
        declared_rules: The text of each rule that must hold.
        detected_rules: The text of each guessed rule, or None to look for them.
        time: The column that a written schema marks as the time, or None.
    """

    entries: dict[Any, dict[str, Any]]
    declared_rules: Sequence[str] = ()
    detected_rules: Sequence[str] | None = None
    time: Any = None

    @classmethod
    def of(cls, schema: object) -> "Overrides":
        """Read "auto", a dict, JSON text, or the path of a JSON file."""
        if isinstance(schema, str | PathLike):
            schema = {} if schema == "auto" else _from_json(schema)
        if not isinstance(schema, Mapping):
            raise InputError(
                'schema must be "auto", a dict such as {"zip": "category"}, a Schema or its JSON, '
                f"not a {type(schema).__name__}"
            )
        rules: dict[str, list[str]] = {}
        entries = {}
        for name, entry in schema.items():
            is_rule = isinstance(entry, str) and bool(
                set(entry) & set("=<>≤≥") or is_condition(entry)
            )
            if name in ("rules", DECLARED_RULES, DETECTED_RULES) and (is_rule or _is_list(entry)):
                texts = [entry] if is_rule else map(str, entry)
                rules.setdefault(name.replace(DECLARED_RULES, "rules"), []).extend(texts)
            else:
                entries[name] = _checked(name, entry)
        times = [name for name, entry in entries.items() if entry.pop("time", False)]
        if len(times) > 1:
            raise InputError(f"the schema marks {listing(times)} as the time: keep one")
        return cls(entries, rules.get("rules", ()), rules.get(DETECTED_RULES), *times)


def check_settings(name: object, entry: Mapping[str, Any], kind: str) -> None:
    """Refuse the settings in `entry` that a column of this `kind` does not have."""
    for setting in entry:
        if setting not in ("kind", "detected", *_SETTINGS[kind]):
            raise InputError(
                f"the schema gives column {name!r} the setting {setting!r}, but the kind {kind!r} "
                f'takes only {listing(_SETTINGS[kind])}: remove it, or change the "kind"'
            )


def _from_json(schema: str | PathLike[str]) -> Any:
    source, content = "the schema", str(schema)
    if isinstance(schema, PathLike) or not content.lstrip("\ufeff \t\r\n").startswith("{"):
        source = content
        try:
            content = (
                Path(schema)
                .read_bytes()
                .decode(text.encoding_of(Path(schema).read_bytes(), source))
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot read schema {source[:80]!r} ({getattr(error, 'strerror', error)}): "
                'give "auto", or a JSON file such as `metagen schema` writes'
            ) from error
    try:
        return json.loads(content.lstrip("\ufeff"))
    except (RecursionError, ValueError) as error:
        raise InputError(f"{source} is not valid JSON: {error}") from error


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range | np.ndarray | pd.Index)


def _is_whole(value: object) -> bool:
    return isinstance(value, int | float | np.integer) and value % 1 == 0


def _checked(name: object, entry: Any) -> dict[str, Any]:
    def refuse(fault: str) -> InputError:
        return InputError(f"the schema of column {name!r} {fault}")

    entry = {"kind": entry} if isinstance(entry, str) else entry
    if not isinstance(entry, Mapping):
        raise refuse(f'must be a kind or a dict, such as "category" or {{"low": 0}}, not {entry!r}')
    # By way of its text, a float32 0.1 stays 0.1.
    entry = {k: float(str(v)) if isinstance(v, np.floating) else v for k, v in entry.items()}
    if isinstance(entry.get("kind"), str):
        entry["kind"] = cells.key(entry["kind"])
    if entry.get("kind", "number") not in KINDS:
        raise refuse(f"has the unknown kind {entry['kind']!r}: choose from {', '.join(KINDS)}")
    known = sorted({"kind", "detected", "time"}.union(*_SETTINGS.values()))
    if unknown := [setting for setting in entry if setting not in known]:
        raise refuse(f"has the unknown setting {unknown[0]!r}: choose from {', '.join(known)}")
    if not isinstance(entry.get("detected", {}), Mapping):
        raise refuse('has a "detected" that is not a dict: remove it')
    if "detected" in entry:
        entry = _as_edited(entry)
    for setting in entry.keys() & {"levels", "empty"}:
        if not _is_list(entry[setting]):
            raise refuse(f"needs a list as its {setting!r}, not {entry[setting]!r}")
        entry[setting] = list(map(as_level, entry[setting]))
    levels = entry.get("levels", [False, True])
    if not levels or len(set(levels)) < len(levels):
        raise refuse('needs "levels" that are all different, and at least one')
    if entry.get("kind") == "boolean" and len(levels) != 2:
        raise refuse('needs two "levels", the false and then the true, or the kind "category"')
    for setting in ("step", "period"):
        size = entry.get(setting)
        is_number = isinstance(size, int | float | np.number) and not isinstance(size, bool)
        is_valid = (is_number and 1e-300 < size < 1e300) or (setting, size) == ("period", "day")
        if size is not None and not is_valid:
            raise refuse(f"needs a positive number as its {setting!r}, not {size!r}")
    if not isinstance(entry.get("covariate", False), bool | np.bool_):
        raise refuse('needs true or false as its "covariate"')
    if entry.get("monotone", 0) not in (1, 0, -1):
        raise refuse('needs 1 (never falls), -1 (never rises) or 0 as its "monotone"')
    if entry.get("resolution", "day") not in list(RESOLUTIONS):
        raise refuse(f'needs a "resolution" among {", ".join(RESOLUTIONS)}')
    year = entry.get("first_year", 1900)
    if not _is_whole(year) or not 1 <= year <= 9900:
        raise refuse(f'needs a year such as 1930 as its "first_year", not {year!r}')
    if entry.get("day_first") not in (True, False, None):
        raise refuse('needs true or false as its "day_first"')
    for setting, plain in (("covariate", bool), ("monotone", int), ("first_year", int)):
        if setting in entry:
            entry[setting] = plain(entry[setting])
    return entry


def _as_edited(entry: dict[str, Any]) -> dict[str, Any]:
    """An entry of a written schema, less the guesses that an edit has outdated."""
    guesses, kind = entry["detected"], entry.get("kind")
    if kind == guesses.get("kind") == "integer" and not _is_whole(entry.get("step", 1)):
        return entry | {"kind": "number"}
    if kind == guesses.get("kind") or kind not in _SETTINGS:
        return entry
    if guesses.get("kind") in CATEGORICAL and entry.get("empty") in ([], ["NA"]):
        entry = {
            setting: value
            for setting, value in entry.items()
            if setting != "empty" or kind in CATEGORICAL
        }
    return {
        setting: value
        for setting, value in entry.items()
        if (
            value != guesses.get(setting)
            if setting in (*LIMITS, *HABITS)
            else setting in ("kind", "time", *_SETTINGS[kind])
        )
    }
