"""The tables of several tasks, with their columns matched, one below the other."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metagen.datasets.reading.frames import check_size
from metagen.datasets.reading.kinds import NAMELESS, Numbers
from metagen.datasets.reading.names import listing
from metagen.datasets.reading.table import Table, all_labels, measurements
from metagen.errors import InputError, warn


@dataclass(frozen=True, eq=False)
class Stack(Table):
    """Tables one below the other. Each keeps its own decimal mark and its place in messages."""

    parts: Sequence[Table] = ()

    def column(self, name: object, percent: bool = False) -> Numbers:
        """The column `name`, parsed. It is empty in the tables that lack it."""
        if self._typed[self.find(name)] is not None or not any(p.untyped for p in self.parts):
            return super().column(name, percent)
        parsed = [
            part.column(name, percent)
            if part.has(name)
            else Numbers(np.full(len(part.frame), np.nan), np.zeros(len(part.frame), bool))
            for part in self.parts
        ]
        return Numbers(*map(np.concatenate, zip(*parsed, strict=True)))

    def place(self, row: int) -> str:
        """The row at position `row`, as its own table calls it."""
        starts = np.cumsum([0, *(len(part.frame) for part in self.parts)])
        part = int(np.searchsorted(starts, row, side="right")) - 1
        return self.parts[part].place(row - starts[part])


def stacked_numbers(
    tables: list[Table], columns: Sequence[str] | None
) -> tuple[Sequence[Hashable], np.ndarray]:
    """The labels of the columns in use without a schema, and all the tables' numbers."""
    tables = [
        replace(t, numbered=True) if _is_positional(t, tables, columns) else t for t in tables
    ]
    named = [table for table in tables if table.named]
    labels = measurements(named or tables[:1]) if columns is None else _picked(tables, columns)
    return labels, np.concatenate([table.numbers(labels) for table in _aligned(tables, labels)])


def stacked(tables: list[Table], columns: Sequence[str] | None) -> Table:
    """The tables as one. A column that some lack is empty in their rows."""
    named = [table for table in tables if table.named]
    labels = all_labels(named or tables[:1]) if columns is None else _picked(tables, columns)
    parts = _aligned(tables, labels)
    if len(parts) == 1:
        return parts[0] if columns is None else parts[0].select(labels)
    frames = []
    lacking: dict[Hashable, str] = {}
    for part in parts:
        frame = part.frame
        if part.labels != labels:
            held = list(filter(part.has, labels))
            frame = part.select(held).frame.set_axis(held, axis=1)
            lacking |= {
                k: part.source for k in labels if k not in held and not NAMELESS.match(str(k))
            }
        frames.append(frame)
    for label, source in list(lacking.items())[:1]:
        warn(
            f"some tasks lack the columns {listing(list(lacking))}, as {source} lacks {label!r}; "
            "their cells count as empty"
        )
    if len({tuple(frame.dtypes) for frame in frames}) > 1:
        # A column that is empty in one task has no type there, and must not spoil the others'.
        frames = [frame.dropna(axis=1, how="all") for frame in frames]
    frame = pd.concat(frames, ignore_index=True).reindex(columns=labels)
    untyped = any(part.untyped for part in parts)
    numbered = column_names(labels, tables) is None
    return Stack(frame, "the family", untyped=untyped, numbered=numbered, parts=parts)


def column_names(labels: Sequence[object], tables: list[Table]) -> tuple[str, ...] | None:
    """The columns' names, or None if the labels are only positions."""
    numbers = all(isinstance(label, int | np.integer) for label in labels)
    return None if numbers and not any(t.named for t in tables) else tuple(map(str, labels))


def _picked(tables: list[Table], columns: Sequence[str]) -> list[Hashable]:
    """The labels that `columns` stand for. Columns that are picked keep the table's spelling."""
    labels: list[Hashable] = [columns] if isinstance(columns, str) else list(columns)
    if named := [table for table in tables if table.named]:
        owners = [next((t for t in named if t.has(name)), named[0]) for name in labels]
        labels = [t.labels[t.find(name)] for t, name in zip(owners, labels, strict=True)]
    if len(set(labels)) < len(labels):
        raise InputError(f"the columns {listing(labels)} name one column twice")
    return labels


def _aligned(tables: list[Table], labels: Sequence[Hashable]) -> list[Table]:
    """`tables`, where one without names takes `labels` in order, unless those are positions."""
    check_size(sum(len(table.frame) for table in tables), len(labels), "the family")
    renamed = column_names(labels, tables) is not None
    width = len(labels if renamed else tables[0].labels)
    for table in tables:
        if not table.named and len(table.labels) != width:
            raise InputError(f"{table.source} has {len(table.labels)} columns, not {width}")
    return [
        replace(table, frame=table.frame.set_axis(list(labels), axis=1), numbered=False)
        if renamed and not table.named
        else table
        for table in tables
    ]


def _is_positional(table: Table, tables: list[Table], columns: Sequence[str] | None) -> bool:
    """Whether whole numbers label the columns, and match none of the names wanted."""
    first = next((other for other in tables if other.named), table)
    names = first.labels if columns is None else [columns] if isinstance(columns, str) else columns
    return table.named and not table.matches_by_name(list(map(str, names)))
