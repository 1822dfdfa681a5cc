"""Give the items of one survey scale one range, from the evidence of them all."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metagen.datasets.schema.bounds import detect_bounds
from metagen.datasets.schema.field import LIMITS, Field
from metagen.datasets.schema.profile import Profile

MIN_ITEMS = 3  # Two columns may share a range by chance.
MAX_POINTS = 11  # The longest usual scale runs from 0 to 10.
_NUMBERED = re.compile(r"(.*?)\d+[a-zA-Z]?")  # q1, q2 and q3r have the stem q.


def with_shared_scales(fields: Sequence[Field], columns: Sequence[Profile]) -> list[Field]:
    """`fields`, where whole numbers of one short range, or of one numbered name, share bounds."""
    ranges = {
        j: (column.numbers.min(), column.numbers.max())
        for j, (field, column) in enumerate(zip(fields, columns, strict=True))
        if _may_be_item(field, column)
    }
    stems = defaultdict(list)
    for j in ranges:
        if numbered := _NUMBERED.fullmatch(fields[j].name):
            stems[numbered[1]].append(j)
    for items in stems.values():
        # An item that nobody gave the last point still has it, if most of its neighbours do.
        ends = np.array([ranges[j] for j in items])
        widest = (ends[:, 0].min(), ends[:, 1].max())
        if len(items) >= MIN_ITEMS and (ends == widest).all(1).mean() >= 0.5:
            ranges |= dict.fromkeys(items, widest)
    scales = defaultdict(list)
    for j, seen in ranges.items():
        scales[seen].append(j)
    shared = list(fields)
    for items in (items for items in scales.values() if len(items) >= MIN_ITEMS):
        values = np.concatenate([columns[j].numbers for j in items])
        tasks = np.concatenate(
            [columns[j].tasks[~np.isnan(columns[j].parsed.values)] for j in items]
        )
        low, high = detect_bounds("", values, tasks, 1.0, percent=False)
        # One item's own evidence for an end stands for them all.
        if any(fields[j].low == values.min() for j in items):
            low = float(values.min())
        if any(fields[j].high == values.max() for j in items):
            high = float(values.max())
        for j in items if high is not None else ():
            shared[j] = replace(fields[j], low=low, high=high)
    return shared


def _may_be_item(field: Field, column: Profile) -> bool:
    if field.kind != "integer" or field.step != 1 or column.is_time:
        return False
    if column.entry.keys() & {*LIMITS, "period"}:
        return False
    return bool(0 <= column.numbers.min() < column.numbers.max() < MAX_POINTS)
