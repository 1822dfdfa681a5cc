"""Settle a training table's schema: detect, apply the overrides, and check the rows."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from metagen.datasets.reading import cells, kinds
from metagen.datasets.reading.table import Table, listing
from metagen.datasets.schema import rules
from metagen.datasets.schema.detection import detect_field, detect_kind, reason_to_ignore
from metagen.datasets.schema.field import LIMITS, Field
from metagen.datasets.schema.levels import UNKNOWN
from metagen.datasets.schema.overrides import Overrides, check_settings
from metagen.datasets.schema.profile import Profile
from metagen.datasets.schema.rule_search import detect_rules
from metagen.datasets.schema.rules import Rule
from metagen.datasets.schema.schema import Schema, SchemaLike
from metagen.errors import InputError, warn

_FAULTS = {"low": "is below the low", "high": "is above the high", "step": "is off the step"}


def fit_schema(
    table: Table, tasks: np.ndarray, given: SchemaLike, picked: bool, absent: Sequence[object] = ()
) -> tuple[Schema, np.ndarray]:
    """Return the schema of a training table, and the table's codes.

    Args:
        table: The rows of all tasks, without the task column.
        tasks: Each row's task, as a whole number.
        given: What the user passed as `schema=`.
        picked: Whether the user picked these columns, so that none is left out as an id.
        absent: Columns that were taken out of the table, which `given` may still name.

    Raises:
        InputError: If the rows break what the user declared.
    """
    if isinstance(given, Schema):
        schema = given.extended(table)
        known = [*schema.columns, *schema.ignored]
        used = {table.find(name) for name in known if table.has(name)}
        others = [label for j, label in enumerate(table.labels) if j not in used]
        if others and table.named:
            warn(f"left out the columns {listing(others)}, which the schema does not have")
        return _checked(schema, table)
    overrides = Overrides.of(given)
    found, ignored = _fields(table, tasks, overrides, picked, absent)
    schema, codes = _checked(Schema(tuple(found), tuple(ignored)), table)
    fields = dict(zip(schema.columns, schema.fields, strict=True))
    kept = _parsed(overrides.declared_rules, [], codes, fields, declared=True)
    if overrides.detected_rules is None:
        kept += detect_rules(codes[tasks.argsort(kind="stable")], fields, kept)
    else:
        kept += _parsed(overrides.detected_rules, kept, codes, fields, declared=False)
    return replace(schema, rules=_obeyed(kept, codes, schema.columns, table)), codes


def _fields(
    table: Table, tasks: np.ndarray, overrides: Overrides, picked: bool, absent: Sequence[object]
) -> tuple[list[Field], list[str]]:
    entries = _entries(table, overrides, absent)
    fields, ignored, reasons = [], [], {}
    for label in table.labels:
        entry = entries.get(label, {})
        column, is_wanted = Profile(table, label, tasks, entry), picked or bool(entry)
        if entry.get("kind") == "ignore":
            ignored.append(column.name)
            continue
        if is_wanted and not len(column.cells):
            raise InputError(
                f'column {label!r} of {table.source} is empty: "ignore" it in the schema'
            )
        if not is_wanted and (kinds.NAMELESS.match(column.name) or not len(column.cells)):
            reason: str | None = kinds.kind_of(label, [table.column(label)])
        else:
            kind = detect_kind(column)
            reason = None if is_wanted else reason_to_ignore(column, kind)
        if reason is None:
            fields.append(_declared(detect_field(column, kind), entry))
        else:
            ignored.append(column.name)
            reasons[label] = reason
    # A saved index is no loss.
    left_out = ", ".join(f"{k!r} ({why})" for k, why in reasons.items() if why != kinds.INDEX)
    if not fields:
        raise InputError(f"{table.source} has no column to model. {left_out}".rstrip(". "))
    if left_out:
        warn(f'left out the columns {left_out}; the schema can give each a kind, or "ignore" it')
    return fields, ignored


def _entries(
    table: Table, overrides: Overrides, absent: Sequence[object]
) -> dict[Hashable, dict[str, Any]]:
    """The user's settings, by the table's own labels."""
    entries = {}
    for name, entry in overrides.entries.items():
        # A written schema lists what its table had, such as a saved index, and this one may lack.
        is_spare = entry.get("kind") == "ignore" and overrides.detected_rules is not None
        if table.has(name):
            entries[table.labels[table.find(name)]] = entry
        elif not is_spare and cells.key(name) not in map(cells.key, absent):
            raise InputError(
                f"the schema names the column {name!r}, but {table.source} has only "
                f"{listing(table.labels)}: correct the name, or remove it from the schema"
            )
    return entries


def _declared(field: Field, entry: Mapping[str, Any]) -> Field:
    """`field`, with the limits in `entry` in place of the detected ones."""
    check_settings(field.name, entry, field.kind)
    limits: dict[str, Any] = {k: _code(field, k, entry[k]) for k in LIMITS if k in entry}
    guesses = entry.get("detected", {})
    declared = {k for k, code in limits.items() if code is not None and entry[k] != guesses.get(k)}
    if field.kind == "integer" and (limits.get("step", 1) or 0.5) % 1:
        raise InputError(
            f'column {field.name!r} is an integer: give it a whole "step", or make it a "number"'
        )
    field = replace(field, **limits, declared=frozenset(declared))
    if declared >= {"low", "high"} and limits["low"] > limits["high"]:
        raise InputError(f'the schema of column {field.name!r} has its "low" above its "high"')
    return field


def _code(field: Field, limit: str, value: Any) -> float | None:
    if value is None or (isinstance(value, float) and np.isinf(value)):
        return None
    try:
        plain = field if field.kind == "date" else Field(field.name, "number", percent=True)
        (code,) = plain.encode([value])
    except InputError:
        code = np.nan
    if np.isnan(code):
        wanted = "a date such as 2024-01-31" if field.kind == "date" else "a number"
        raise InputError(
            f"the schema of column {field.name!r} needs {wanted} as its {limit!r}, not {value!r}"
        )
    return float(code)


def _checked(schema: Schema, table: Table) -> tuple[Schema, np.ndarray]:
    """Refuse rows that break what is declared, and drop the guesses that rows break."""
    fields, columns = [], []
    for field, position in zip(schema.fields, schema.locate(table), strict=True):
        label = table.labels[position or 0]
        codes = field.read(table, label)
        for row in np.flatnonzero(codes == UNKNOWN)[:1] if field.categorical else ():
            raise InputError(
                f"{table.cite(row, label)} is not among the levels {listing(field.levels, 8)}; "
                'add it to "levels" in the schema, or remove "levels"'
            )
        for limit, broken in field.breaks(codes).items():
            fault = f"{table.cite(int(broken.argmax()), label)} {_FAULTS[limit]}"
            if limit == "step" and field.kind == "date":
                raise InputError(f'{fault}, a {field.resolution}; make the "resolution" finer')
            if limit == "step" and field.kind == "integer" and (codes[broken] % 1).any():
                raise InputError(f'{fault} of an integer; make the column a "number" in the schema')
            fault = f"{fault} of {field.limit(limit)} ({broken.sum():,} of {len(codes):,} rows)"
            if limit in field.declared:
                raise InputError(f"{fault}; correct the cells, or change {limit!r} in the schema")
            warn(f"{fault}, which was only detected, and is given up")
            guess: dict[str, Any] = {
                limit: 1.0 if limit == "step" and field.kind == "integer" else None
            }
            field = replace(field, **guess)
        fields.append(field)
        columns.append(codes)
    table_codes = np.stack(columns, axis=1)
    obeyed = _obeyed(schema.rules, table_codes, schema.columns, table)
    return Schema(tuple(fields), schema.ignored, obeyed), table_codes


def _parsed(
    texts: Sequence[str],
    earlier: list[Rule],
    codes: np.ndarray,
    fields: Mapping[str, Field],
    declared: bool,
) -> list[Rule]:
    found: list[Rule] = []
    for text in texts:
        computed = [rule.terms[0][0] for rule in earlier + found if rule.equality]
        try:
            parsed = rules.parse(text, fields, computed)
        except InputError as error:
            if declared:
                raise
            warn(f"gave up a detected rule: {error}")  # Its column was since ignored, say.
            continue
        found += [
            replace(rules.with_tolerance(r, codes, fields), declared=declared) for r in parsed
        ]
    return found


def _obeyed(
    candidates: Sequence[Rule], codes: np.ndarray, columns: Sequence[str], table: Table
) -> tuple[Rule, ...]:
    kept: list[Rule] = []
    for rule in candidates:
        broken = rule.excess(codes, columns) > rule.tolerance
        if not broken.any():
            if rules.is_independent(rule, kept):
                kept.append(rule)
            continue
        fault = (
            f"{table.place(int(broken.argmax()))} breaks the rule {rule} "
            f"({broken.sum():,} of {len(codes):,} rows)"
        )
        if rule.declared:
            raise InputError(f"{fault}; correct the cells, or remove the rule from the schema")
        warn(f"{fault}, which was only detected, and is given up")
    return tuple(kept)
