"""What becomes of rows that break a schema: a guess gives way, and a declaration does not."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from metagen.datasets import Field, Schema
from metagen.errors import InputError, warn
from metagen.generative.constraints import Constraints
from metagen.generative.law import Array, Mask

BREACH_CHANCE = 1e-4  # how much less likely a row is for breaking a detected bound or rule


class Breach(NamedTuple):
    """A bound or a rule, the rows (n,) that break it, and the columns that it is about."""

    text: str
    declared: bool
    rows: Mask
    columns: list[int]


def breaches(constraints: Constraints, codes: Array) -> Iterator[Breach]:
    """Yield each bound and rule that some known cells of `codes` (n, columns) break."""
    for j in np.flatnonzero(constraints.outside(codes).any(0)).tolist():
        field = constraints.schema.fields[j]
        for end, rows in field.breaks(codes[:, j]).items():
            if sign := {"low": ">=", "high": "<="}.get(end):
                text = f"the bound {field.name} {sign} {field.limit(end)}"
                yield Breach(text, end in field.declared, rows, [j])
    broken = constraints.broken(codes)
    for k in np.flatnonzero(broken.any(0)):
        rule = constraints.rules[k]
        columns = np.flatnonzero(constraints.matrix[k]).tolist()
        yield Breach(f"the rule {rule}", rule.declared, broken[:, k], columns)


def penalties(constraints: Constraints, codes: Array, report: bool = False) -> Array:
    """Each cell's log penalty, (n, columns), for the bounds and rules that its row breaks.

    It is 0, or for a cell in a breach log `BREACH_CHANCE`, or −inf if the constraint was declared.
    With `report`, a warning counts the rows of each breach.
    """
    result = np.zeros(codes.shape)
    for text, declared, rows, columns in breaches(constraints, constraints.completed(codes)):
        result[np.ix_(rows, columns)] += -np.inf if declared else math.log(BREACH_CHANCE)
        if report:
            outcome = "so they have no density" if declared else "so they are unlikely"
            origin = "declared" if declared else "detected"
            warn(f"{rows.sum():,} of {len(codes):,} rows break {text}. It was {origin}, {outcome}")
    return result


def relaxed(schema: Schema, codes: Array) -> Schema:
    """`schema` without the detected bounds, steps and inequalities that adapted rows refute.

    A warning names each.

    Raises:
        InputError: If a row of `codes` (n, columns) breaks a declared bound, step or rule.
    """
    constraints = Constraints(schema)
    for text, declared, rows, _ in breaches(constraints, codes):
        if declared:
            raise InputError(
                f"{rows.sum():,} of the rows break {text}, which was declared: correct them, "
                "or fit again with another schema"
            )
        outcome = "its samples keep the sum" if " = " in text else "its model does without it"
        warn(
            f"{rows.sum():,} of this task's {len(codes):,} rows break {text}, which the "
            f"training tasks kept. The rows are used, and {outcome}"
        )
    fields = tuple(map(_relaxed_field, schema.fields, codes.T))
    refuted = constraints.broken(codes).any(0) & ~constraints.equal
    rules = tuple(rule for rule, lost in zip(schema.rules, refuted, strict=True) if not lost)
    if fields == schema.fields and not refuted.any():
        return schema
    return replace(schema, fields=fields, rules=rules)


def _relaxed_field(field: Field, x: Array) -> Field:
    lost: Any = {} if field.categorical else dict.fromkeys(field.breaks(x))
    if "step" in lost:
        found = f"column {field.name!r} holds values between its steps of {field.step:g}"
        if "step" in field.declared:
            raise InputError(f"{found}, which were declared: round them, or fit with another step")
        lost["step"] = None if field.kind == "number" else 1.0
        rounded = field.kind != "number" and (x % 1 > 0).any()
        warn(f"{found}, so its samples {'are rounded to whole numbers' if rounded else 'do too'}")
    return replace(field, **lost) if lost else field
