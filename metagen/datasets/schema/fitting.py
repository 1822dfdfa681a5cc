"""Settle a training table's schema: detect, apply the overrides, and check the rows."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from metagen.datasets.reading import cells, kinds
from metagen.datasets.reading.names import listing
from metagen.datasets.reading.table import Table
from metagen.datasets.schema import conditions, cycles, rules, within
from metagen.datasets.schema.checking import checked_cells, checked_rules, checked_tasks
from metagen.datasets.schema.detection import detect_field, detect_kind, reason_to_ignore
from metagen.datasets.schema.field import CATEGORICAL, Field
from metagen.datasets.schema.overrides import Overrides
from metagen.datasets.schema.profile import Profile
from metagen.datasets.schema.rule_search import detect_rules
from metagen.datasets.schema.scales import with_shared_scales
from metagen.datasets.schema.schema import Schema, SchemaLike
from metagen.datasets.schema.settings import cut_open, with_settings
from metagen.errors import InputError, warn


def fit_schema(
    table: Table,
    tasks: np.ndarray,
    given: SchemaLike,
    picked: bool,
    absent: Sequence[object] = (),
    time: str | None = None,
) -> tuple[Schema, np.ndarray]:
    """Return the schema of a training table, and the table's codes.

    Args:
        table: The rows of all tasks, without the task column.
        tasks: Each row's task, as a whole number.
        given: What the user passed as `schema=`.
        picked: Whether the user picked these columns, so that none is left out as an id.
        absent: Columns that were taken out of the table, which `given` may still name.
        time: The column of times. By default, the one that `given` marks, if any.

    Raises:
        InputError: If the rows break what the user declared.
    """
    if isinstance(given, Schema):
        if time is None or (given.time is not None and cells.key(time) == cells.key(given.time)):
            return _reused(given, table, tasks)
        given = given.to_json()  # What it guessed of the time column no longer holds.
    overrides = Overrides.of(given)
    if time is None:
        time = overrides.time
    label = None if time is None else table.labels[table.find(time)]
    found, ignored = _fields(table, tasks, overrides, picked, absent, label)
    schema = Schema(tuple(found), tuple(ignored), time=None if label is None else str(label))
    schema, codes = checked_cells(schema, table)
    schema = checked_tasks(_with_habits(schema, codes, tasks), table, codes, tasks)
    schema = checked_rules(_with_rules(schema, overrides, codes, tasks), table, codes)
    return _with_cuts(schema, codes)


def _reused(given: Schema, table: Table, tasks: np.ndarray) -> tuple[Schema, np.ndarray]:
    schema = given.extended(table)
    known = [*schema.columns, *schema.ignored]
    used = {table.find(name) for name in known if table.has(name)}
    others = [label for j, label in enumerate(table.labels) if j not in used]
    if others and table.named:
        warn(f"left out the columns {listing(others)}, which the schema does not have")
    schema, codes = checked_cells(schema, table)
    schema = checked_tasks(schema, table, codes, tasks)
    return checked_rules(schema, table, codes), codes


def _fields(
    table: Table,
    tasks: np.ndarray,
    overrides: Overrides,
    picked: bool,
    absent: Sequence[object],
    time: Hashable | None,
) -> tuple[list[Field], list[str]]:
    entries = _entries(table, overrides, absent)
    fields = []
    profiles = []
    ignored = []
    reasons = {}
    for label in table.labels:
        entry = entries.get(label, {})
        if label == time:
            entry = _time_entry(label, entry)
        column = Profile(table, label, tasks, entry, is_time=label == time)
        is_wanted = picked or bool(entry) or column.is_time
        if column.is_time and column.is_blank:
            raise InputError(f"{table.place(0)} has no time in column {label!r}, nor has any row")
        if entry.get("kind") == "ignore":
            ignored.append(column.name)
            continue
        if is_wanted and column.is_blank:
            raise InputError(
                f'column {label!r} of {table.source} is empty: "ignore" it in the schema'
            )
        if not is_wanted and (kinds.NAMELESS.match(column.name) or column.is_blank):
            reason: str | None = kinds.kind_of(label, [table.column(label)])
        else:
            kind = detect_kind(column)
            reason = None if is_wanted else reason_to_ignore(column, kind)
        if reason is None:
            fields.append(with_settings(detect_field(column, kind), column))
            profiles.append(column)
        else:
            ignored.append(column.name)
            reasons[label] = reason
    # A saved index is no loss.
    left_out = ", ".join(f"{k!r} ({why})" for k, why in reasons.items() if why != kinds.INDEX)
    if not fields:
        raise InputError(f"{table.source} has no column to model. {left_out}".rstrip(". "))
    if left_out:
        warn(f'left out the columns {left_out}; the schema can give each a kind, or "ignore" it')
    return with_shared_scales(fields, profiles), ignored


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


def _time_entry(label: Hashable, entry: dict[str, Any]) -> dict[str, Any]:
    """The settings of the time column, less what a written schema only guessed."""
    guesses = entry.get("detected", {})
    kept = {k: v for k, v in entry.items() if k not in guesses or v != guesses[k]}
    if entry.get("kind") not in CATEGORICAL and "kind" in entry:
        kept["kind"] = entry["kind"]
    if kept.get("kind") in (*CATEGORICAL, "ignore"):
        raise InputError(
            f"column {label!r} is the time, so it cannot be of the kind {entry['kind']!r}: make it "
            'a "number" or a "date" in the schema'
        )
    return {} if entry.get("kind") in CATEGORICAL else kept


def _with_habits(schema: Schema, codes: np.ndarray, tasks: np.ndarray) -> Schema:
    """`schema`, with the covariates and the monotone columns that the user left to detection."""
    changes = [within.changes(column, tasks) for column in codes.T]
    telling = (np.bincount(tasks, np.any(changes, axis=0)) > 0)[tasks]
    fields = []
    for field, column, changed in zip(schema.fields, codes.T, changes, strict=True):
        if field.name == schema.time:
            fields.append(field)
            continue
        if "covariate" not in field.declared and not changed.any() and not field.covariate:
            field = replace(field, covariate=within.is_covariate(column, tasks, telling))
        has_order = field.kind != "category" and field.period is None
        if schema.time is None:
            if field.monotone and "monotone" in field.declared:
                raise InputError(
                    f"column {field.name!r} is declared monotone, which needs a time: name its "
                    "column with --time (time= in Python)"
                )
        elif has_order and changed.any() and not (field.monotone or "monotone" in field.declared):
            times = codes[:, schema.find(schema.time)]
            field = replace(field, monotone=within.direction(column, tasks, times))
        fields.append(field)
    return replace(schema, fields=tuple(fields))


def _with_rules(
    schema: Schema, overrides: Overrides, codes: np.ndarray, tasks: np.ndarray
) -> Schema:
    """`schema`, with the declared rules, and the detected ones as written or as found."""
    for text in overrides.declared_rules:
        schema = _with_rule(schema, text, codes, declared=True)
    for text in overrides.detected_rules or ():
        try:
            schema = _with_rule(schema, text, codes, declared=False)
        except InputError as error:  # Its column was since ignored, say.
            warn(f"gave up a detected rule: {error}")
    if overrides.detected_rules is not None:
        return schema
    fields = dict(zip(schema.columns, schema.fields, strict=True))
    linear = detect_rules(codes[tasks.argsort(kind="stable")], fields, schema.rules, schema.time)
    controllers = [
        j
        for j, field in enumerate(schema.fields)
        if field.name != schema.time and field.kind != "date" and field.period is None
    ]
    found = conditions.detect_conditions(
        codes, tasks, schema.fields, controllers, schema.conditions
    )
    return replace(schema, rules=(*schema.rules, *linear), conditions=(*schema.conditions, *found))


def _with_rule(schema: Schema, text: str, codes: np.ndarray, declared: bool) -> Schema:
    if conditions.is_condition(text):
        condition = conditions.parse(text, schema.fields, declared)
        return replace(schema, conditions=(*schema.conditions, condition))
    fields = dict(zip(schema.columns, schema.fields, strict=True))
    computed = [rule.terms[0][0] for rule in schema.rules if rule.equality]
    parsed = [
        replace(rules.with_tolerance(rule, codes, fields), declared=declared)
        for rule in rules.parse(text, fields, computed)
        if declared or schema.time not in dict(rule.terms)
    ]
    return replace(schema, rules=(*schema.rules, *parsed))


def _with_cuts(schema: Schema, codes: np.ndarray) -> tuple[Schema, np.ndarray]:
    """Cut each cycle where it is emptiest. One that a rule is about keeps the user's own turn."""
    ruled = {name for rule in schema.rules for name, _ in rule.terms}
    ruled |= {condition.controller for condition in schema.conditions}
    fields = list(schema.fields)
    for j, field in enumerate(schema.fields):
        if field.period is not None and field.name not in ruled:
            known = codes[~np.isnan(codes[:, j]), j]
            start = cycles.emptiest(known, field.origin, field.period, field.step)
            fields[j] = cut_open(field, start)
            codes[:, j] = fields[j].wrapped(codes[:, j])
    return replace(schema, fields=tuple(fields)), codes
