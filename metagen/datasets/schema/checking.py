"""Hold a training table to its schema: refuse what is declared, and give up refuted guesses."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from metagen.datasets.reading.names import listing
from metagen.datasets.reading.table import Table
from metagen.datasets.schema import rules
from metagen.datasets.schema.conditions import Condition
from metagen.datasets.schema.field import Field
from metagen.datasets.schema.levels import UNKNOWN
from metagen.datasets.schema.rules import Rule
from metagen.datasets.schema.schema import Schema
from metagen.errors import InputError, warn

_FAULTS = {"low": "is below the low", "high": "is above the high", "step": "is off the step"}


def checked_cells(schema: Schema, table: Table) -> tuple[Schema, np.ndarray]:
    """Return `schema` less the detected bounds and steps that cells break, and their codes."""
    codes = schema.encode(table)
    fields = tuple(
        _checked_field(field, column, table, table.labels[position or 0], field.name == schema.time)
        for field, column, position in zip(
            schema.fields, codes.T, schema.locate(table), strict=True
        )
    )
    return replace(schema, fields=fields), codes


def checked_tasks(schema: Schema, table: Table, codes: np.ndarray, owners: np.ndarray) -> Schema:
    """Return `schema` less the detected covariates and directions that a task breaks."""
    fields = list(schema.fields)
    positions = schema.locate(table)
    for (j, setting), broken in schema.task_breaks(codes, owners).items():
        field = fields[j]
        # The cell's value stays out of the message, as a covariate may identify a person.
        place = f"{table.place(int(broken.argmax()))}, column {table.labels[positions[j] or 0]!r}"
        if setting == "covariate":
            fault = f"{place} differs from its task's first cell, unlike a covariate"
        else:
            moves = "falls" if field.monotone > 0 else "rises"
            fault = f"{place} {moves} in time, unlike a monotone column"
        _refuse_or_warn(fault, broken, setting in field.declared, f"change {setting!r} in")
        neutral: dict[str, Any] = {setting: False if setting == "covariate" else 0}
        fields[j] = replace(field, **neutral)
    return replace(schema, fields=tuple(fields))


def checked_rules(schema: Schema, table: Table, codes: np.ndarray) -> Schema:
    """Return `schema` less the detected rules that rows break, and sums that others imply."""
    linear: list[Rule] = []
    for rule in schema.rules:
        broken = rule.excess(codes, schema.columns) > rule.tolerance
        if _is_obeyed(rule, broken, table) and rules.is_independent(rule, linear):
            linear.append(rule)
    conditions: Sequence[Condition] = [
        condition
        for condition in schema.conditions
        if _is_obeyed(condition, condition.broken(codes, schema.columns), table)
    ]
    return replace(schema, rules=tuple(linear), conditions=tuple(conditions))


def _is_obeyed(rule: Rule | Condition, broken: np.ndarray, table: Table) -> bool:
    if broken.any():
        fault = f"{table.place(int(broken.argmax()))} breaks the rule {rule}"
        _refuse_or_warn(fault, broken, rule.declared, "remove the rule from")
    return not broken.any()


def _checked_field(
    field: Field, codes: np.ndarray, table: Table, label: object, is_time: bool
) -> Field:
    for row in np.flatnonzero(codes == UNKNOWN)[:1] if field.categorical else ():
        raise InputError(
            f"{table.cite(row, label)} is not among the levels {listing(field.levels, 8)}; "
            'add it to "levels" in the schema, or remove "levels"'
        )
    for limit, broken in field.breaks(codes).items():
        if is_time and limit not in field.declared:
            continue
        fault = f"{table.cite(int(broken.argmax()), label)} {_FAULTS[limit]}"
        if limit == "step" and field.kind == "date":
            raise InputError(f'{fault}, a {field.resolution}; make the "resolution" finer')
        if limit == "step" and field.kind == "integer" and (codes[broken] % 1).any():
            raise InputError(f'{fault} of an integer; make the column a "number" in the schema')
        fault = f"{fault} of {field.limit(limit)}"
        _refuse_or_warn(fault, broken, limit in field.declared, f"change {limit!r} in")
        is_whole = limit == "step" and field.kind == "integer"
        guess: dict[str, Any] = {limit: 1.0 if is_whole else None}
        field = replace(field, **guess)
    return field


def _refuse_or_warn(fault: str, broken: np.ndarray, declared: bool, remedy: str) -> None:
    fault = f"{fault} ({broken.sum():,} of {len(broken):,} rows)"
    if declared:
        raise InputError(f"{fault}; correct the cells, or {remedy} the schema")
    warn(f"{fault}, which was only detected, and is given up")
