"""The text of `--given`, as the `given=` of `sample`."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from metagen.datasets import Field, Schema
from metagen.errors import InputError

FORMS = "COLUMN=VALUE, COLUMN=LOW:HIGH or COLUMN=LEVEL,LEVEL"


def conditions(texts: Sequence[str], schema: Schema) -> dict[str, Any]:
    """Read each of `texts` by the kind of its column. A column's levels may come in several flags.

    Raises:
        InputError: If a text names no column, or its value is not of that column's kind.
    """
    given: dict[str, Any] = {}
    for text in texts:
        field, value = _column(text, schema)
        condition = _levels(field, value) if field.categorical else _range(field, value)
        if field.name in given:
            if not isinstance(condition, list) or not isinstance(given[field.name], list):
                raise InputError(f"--given names {field.name!r} twice: give one value or LOW:HIGH")
            condition = given[field.name] + condition
        given[field.name] = condition
    return given


def _column(text: str, schema: Schema) -> tuple[Field, str]:
    """Names and levels may hold an equals sign themselves."""
    for name, value in _splits(text, "="):
        with suppress(InputError):
            field = schema.fields[schema.find(name.strip())]
            if value.strip():
                return field, value
    raise InputError(
        f"--given {text!r} is not {FORMS}; the columns are {', '.join(schema.columns)}"
    )


def _levels(field: Field, text: str) -> list[str] | tuple[str | None, str | None]:
    if field.encode([text])[0] >= 0:
        return [text]
    if field.kind == "ordered" and text.count(":") == 1:
        low, high = text.split(":")
        return low or None, high or None
    return text.split(",")


def _range(field: Field, text: str) -> Any:
    def value(end: str) -> Any:
        return field.decode(field.encode([end])).iloc[0] if end.strip() else None

    # A time of day holds colons, so each colon is tried as the one between the two ends.
    is_date = field.kind == "date"
    if is_date or "," not in text:
        if ":" not in text or (is_date and text == text.strip(":")):
            with suppress(InputError):
                return value(text)
        for ends in _splits(text, ":"):
            with suppress(InputError):
                return tuple(map(value, ends))
    kind = "a date such as 2024-01-31" if is_date else "a number such as 2.5"
    raise InputError(f"--given {field.name}={text}: write {kind}, or a range of them as LOW:HIGH")


def _splits(text: str, mark: str) -> list[tuple[str, str]]:
    return [(text[:k], text[k + 1 :]) for k, character in enumerate(text) if character == mark]
