"""What becomes of rows that break a schema: a guess gives way, and a declaration does not."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from metagen.datasets import Field, Schema
from metagen.errors import InputError, warn
from metagen.generative.constraints import Constraints
from metagen.generative.law import Array, Mask, Rows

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
    names = constraints.schema.columns
    for condition in constraints.schema.conditions:
        if (rows := condition.broken(codes, names)).any():
            columns = [names.index(condition.column)]
            yield Breach(f"the rule {condition}", condition.declared, rows, columns)


def report(constraints: Constraints, codes: Array) -> None:
    """Warn of each bound and rule that the rows of a question break."""
    for text, declared, rows, _ in breaches(constraints, constraints.completed(codes)):
        outcome = "so they have no density" if declared else "so they are unlikely"
        origin = "declared" if declared else "detected"
        warn(f"{rows.sum():,} of {len(codes):,} rows break {text}. It was {origin}, {outcome}")


def penalties(constraints: Constraints, codes: Array) -> Array:
    """Each cell's log penalty, (n, columns), for the bounds and rules that its row breaks.

    It is 0, or for a cell in a breach log `BREACH_CHANCE`, or −inf if the constraint was declared.
    """
    result = np.zeros(codes.shape)
    for _, declared, rows, columns in breaches(constraints, constraints.completed(codes)):
        penalty = -np.inf if declared else math.log(BREACH_CHANCE)
        result[np.flatnonzero(rows)[:, None], columns] += penalty
    return result


def relaxed(constraints: Constraints, adapted: Rows) -> Schema:
    """The schema without the guesses that `adapted` rows refute. A warning names each.

    Those are detected bounds, steps, inequalities, conditions and monotone columns. A sum and a
    covariate stay, as the law was built on them.

    Raises:
        InputError: If a row breaks something that was declared.
    """
    schema = constraints.schema
    codes = adapted.codes
    sums = [f"the rule {rule}" for rule in schema.rules if rule.equality]
    for text, declared, rows, _ in breaches(constraints, codes):
        outcome = "samples keep the sum" if text in sums else "the model does without it"
        _refute(text, declared, rows, outcome)
    fields = list(map(_relaxed_field, schema.fields, codes.T))
    for (j, habit), rows in schema.task_breaks(codes, adapted.owners).items():
        field = fields[j]
        if habit == "covariate":
            text = f"the rule that {field.name} is constant within a task"
            _refute(text, habit in field.declared, rows, "the task keeps one value of it")
        else:
            text = f"the rule that {field.name} never {'falls' if field.monotone > 0 else 'rises'}"
            _refute(text, habit in field.declared, rows, "the model does without it")
            fields[j] = replace(field, monotone=0)
    refuted = constraints.broken(codes).any(0) & ~constraints.equal
    rules = tuple(rule for rule, lost in zip(schema.rules, refuted, strict=True) if not lost)
    conditions = tuple(c for c in schema.conditions if not c.broken(codes, schema.columns).any())
    result = replace(schema, fields=tuple(fields), rules=rules, conditions=conditions)
    return schema if result == schema else result


def _refute(text: str, declared: bool, rows: Mask, outcome: str) -> None:
    if declared:
        raise InputError(
            f"{rows.sum():,} of the rows break {text}, which was declared: correct them, "
            "or fit again with another schema"
        )
    warn(
        f"{rows.sum():,} of the {len(rows):,} adapted rows break {text}, which the "
        f"training tasks kept. The rows are used, and {outcome}"
    )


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
