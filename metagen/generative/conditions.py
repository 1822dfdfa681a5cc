"""Read the conditions of `sample(given=)`: values, ranges and lists of levels."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets import Field, Schema
from metagen.datasets.schema.field import LIMITS
from metagen.errors import InputError
from metagen.generative.constraints import Constraints
from metagen.generative.law import Boxes

MAX_BOXES = 2048  # Each box needs draws of its own, to find its chance.
LISTED_LEVELS = 30  # in a message
ROUNDING = 1e-9  # in steps: an end this near to a step is on it

Interval = tuple[float, float]


def boxes(schema: Schema, given: Mapping[Any, Any], family: Schema | None = None) -> Boxes:
    """Return one box for each choice from the lists in `given`.

    A column that `given` leaves free spans its bounds, which are infinite for a category. A
    category that it names is a single level in each box. No two boxes overlap.

    Args:
        schema: The schema of the tasks that are sampled.
        given: As in `TaskModel.sample`.
        family: The family's schema, if the tasks have added levels to it.

    Raises:
        InputError: If the bounds, steps, levels or rules leave no row that meets the conditions.
    """
    if not isinstance(given, Mapping):
        raise InputError(f'given must be a mapping such as {{"age": (18, None)}}, not {given!r}')
    conditions = {schema.find(name): condition for name, condition in given.items()}
    if len(conditions) < len(given):
        raise InputError(f"given names a column twice: {list(given)}")
    options = [
        _Condition(schema.fields[j], condition).intervals((family or schema).fields[j])
        for j, condition in conditions.items()
    ]
    count = check_cases(math.prod(map(len, options)))
    constraints = Constraints(schema)
    low, high = constraints.limits(np.full((count, len(schema.fields)), np.nan))
    ends = np.array(list(product(*options))).reshape(count, len(options), 2)
    low[:, list(conditions)] = ends[..., 0]
    high[:, list(conditions)] = ends[..., 1]
    possible = np.ones(count, bool)
    for rule, row in zip(constraints.rules, constraints.matrix, strict=True):
        terms = np.stack([low, high])[..., row != 0] * row[row != 0]
        possible &= terms.min(0).sum(1) <= rule.constant + rule.tolerance
        if rule.equality:
            possible &= terms.max(0).sum(1) >= rule.constant - rule.tolerance
        if not possible.any():
            raise InputError(f"the conditions {dict(given)} are impossible under the rule {rule}")
    return Boxes(low[possible], high[possible])


def check_cases(count: int) -> int:
    """Return the number of boxes that some conditions make, if it is within the limit."""
    if count > MAX_BOXES:
        raise InputError(f"the lists in given make {count:,} cases, but the limit is {MAX_BOXES:,}")
    return count


class _Condition:
    """One column's condition. Its errors name no value of a covariate, which is a real task's."""

    def __init__(self, field: Field, condition: Any) -> None:
        self.field = field
        self.condition = condition
        self.low = -np.inf if field.low is None else field.low
        self.high = np.inf if field.high is None else field.high
        self.private = field.covariate

    def intervals(self, family: Field) -> list[Interval]:
        """The intervals of codes that meet it, where `family` is the field before adapting."""
        is_range = isinstance(self.condition, tuple)
        found = self._range(len(family.levels)) if is_range else self._values()
        if found:
            return found
        limits = {end: self.field.limit(end) for end in LIMITS}
        ends = [f"{end} is {limit}" for end, limit in limits.items() if limit is not None]
        if self.private or not ends:
            raise self._refusal("it leaves no value")
        raise self._refusal(f"it leaves no value, as the column's {', '.join(ends)}")

    def _range(self, ranked_levels: int) -> list[Interval]:
        field = self.field
        if len(self.condition) != 2 or field.kind in ("category", "boolean"):
            raise self._refusal(
                "a tuple is a range (low, high) of an ordered column; levels go in a list"
            )
        ends = [None if _is_open(end) else end for end in self.condition]
        first, last = (None if end is None else self._code(end) for end in ends)
        if field.kind != "ordered":
            stepped = (self._stepped(low, high) for low, high in field.ranges(*ends))
            return [(low, high) for low, high in stepped if low <= high]
        if max(first or 0, last or 0) >= ranked_levels:
            raise self._refusal("a level that the family never showed has no place in the order")
        levels = range(int(first or 0), ranked_levels if last is None else int(last) + 1)
        return [(level, level) for level in levels]

    def _stepped(self, low: float, high: float) -> Interval:
        """The part of a range that lies within the bounds, from its first step to its last."""
        low = max(low, self.low)
        high = min(high, self.high)
        if step := self.field.step:
            low = float(np.ceil(low / step - ROUNDING)) * step
            high = float(np.floor(high / step + ROUNDING)) * step
        return low, high

    def _values(self) -> list[Interval]:
        field = self.field
        is_list = pd.api.types.is_list_like(self.condition)
        values = list(
            dict.fromkeys(map(self._code, self.condition if is_list else [self.condition]))
        )
        if "step" not in field.declared:  # A detected step is a guess, and refuses nothing.
            field = replace(field, step=None if field.kind == "number" else 1.0)
        if "step" in field.breaks(np.array(values)):
            raise self._refusal(f"the column's values are whole multiples of {field.step:g}")
        return [(value, value) for value in values if self.low <= value <= self.high]

    def _code(self, value: Any) -> float:
        if pd.api.types.is_list_like(value):
            raise self._refusal("a list holds single values, and a range is one tuple (low, high)")
        (code,) = self.field.encode([value])
        if self.field.categorical and not code >= 0:
            if self.private:
                raise self._refusal("the column has no such level")
            raise self._refusal(f"the levels are {list(self.field.levels)[:LISTED_LEVELS]}")
        if np.isnan(code):
            raise self._refusal("it is empty")
        return float(code)

    def _refusal(self, reason: str) -> InputError:
        name = self.field.name
        return InputError(f"the condition {name}={self.condition!r} is impossible: {reason}")


def _is_open(end: Any) -> bool:
    return end is None or (isinstance(end, float) and math.isinf(end))
