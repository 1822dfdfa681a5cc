"""Join the rows of a question to the records that they are about.

A world is a copy of one task's record with some of the asked rows in it, in place of their twins.
Rows that must not see each other go to different worlds. A new row that is evidence always gets its
own, and so does an adapted row of a short record. In a long one every eighth adapted row shares a
world, so the cost stays in proportion to its length.
"""

from typing import NamedTuple

import numpy as np

from metagen.datasets import Schema
from metagen.generative.law import NO_TWIN, Array, Asked, Index, Mask, Rows
from metagen.generative.records.columns import Columns
from metagen.generative.records.timeline import places_in_runs, starts

MIN_WORLDS = 8
WORLD_ROWS = 1024  # a task gets more worlds for as long as they hold no more rows than this
BATCH_ROWS = 500_000  # that are copied into worlds at once, which bounds the memory


class Worlds(NamedTuple):
    """Copies of records.

    Attributes:
        rows: Each is owned by its world. The asked rows come last.
        tasks: Each world's task.
        places: Each asked row's position among `rows`.
    """

    rows: Rows
    tasks: Index
    places: Index

    @property
    def asked(self) -> Mask:
        """Marks the asked rows among `rows`."""
        return np.arange(len(self.rows)) >= self.places.min(initial=len(self.rows))

    def offsets(
        self, schema: Schema, columns: Columns, adapted: Rows, left_out: Mask | None = None
    ) -> Array:
        """Each world's fixed columns, (worlds, fixed).

        They belong to the task, so a world keeps those that only its replaced rows told, except
        where it is marked `left_out`, which is broadcast.
        """
        own = columns.offsets(schema, self.rows, len(self.tasks), self.asked)
        recalled = of_tasks(schema, columns, adapted, self.tasks)
        if left_out is not None:
            recalled = np.where(left_out, np.nan, recalled)
        return np.where(np.isnan(own), recalled, own)


def of_tasks(schema: Schema, columns: Columns, adapted: Rows, tasks: Index) -> Array:
    """The offsets (n, fixed) that the `adapted` rows give each of `tasks` (n,), or NaN."""
    count = max(adapted.owners.max(initial=0), tasks.max(initial=0)) + 1
    return columns.offsets(schema, adapted, int(count))[tasks]


def joined(adapted: Rows, asked: Asked, turns: Index | None = None) -> Worlds:
    """Make a world for each task and turn of the `asked` rows, by default one for each task."""
    turns = np.zeros(len(asked), np.int64) if turns is None else turns
    width = turns.max(initial=0) + 1
    keys, world = np.unique(asked.owners * width + turns, return_inverse=True)
    order = np.argsort(adapted.owners, kind="stable")
    tasks = keys // width
    begins = np.searchsorted(adapted.owners[order], tasks, "left")
    ends = np.searchsorted(adapted.owners[order], tasks, "right")
    owners = np.repeat(np.arange(len(keys)), ends - begins)
    copied = order[begins[owners] + places_in_runs(starts(owners))]
    has_twin = asked.twins != NO_TWIN
    replaced = (world * len(adapted) + asked.twins)[has_twin]
    kept = ~np.isin(owners * len(adapted) + copied, replaced)
    codes = np.concatenate([adapted.codes[copied[kept]], asked.codes])
    rows = Rows(codes, np.concatenate([owners[kept], world]))
    return Worlds(rows, tasks, kept.sum() + np.arange(len(asked)))


def apart(adapted: Rows, asked: Asked, columns: Columns) -> Index:
    """Turns (n,) that part the rows which replace adapted ones, and each new row that is evidence.

    The new rows that are blank cannot see each other, and share their task's turn 0.
    """
    is_new = asked.twins == NO_TWIN
    turns = np.zeros(len(asked), np.int64)
    rows = np.flatnonzero(~is_new)
    rows = rows[np.lexsort((asked.codes[rows, columns.time], asked.owners[rows]))]
    owners = asked.owners[rows]
    worlds = np.maximum(WORLD_ROWS // _sizes(adapted, owners), MIN_WORLDS)
    turns[rows] = 1 + places_in_runs(starts(owners)) % worlds
    rows = np.flatnonzero(is_new & ~columns.blank(asked.codes))
    turns[rows] = 1 + turns.max(initial=0) + np.arange(len(rows))
    return turns


def in_batches(adapted: Rows, asked: Asked, turns: Index) -> list[Index]:
    """The positions of the `asked` rows, in sets whose worlds copy about `BATCH_ROWS` rows."""
    world = parted(asked.owners, turns)
    firsts = np.unique(world, return_index=True)[1]
    batches = (_sizes(adapted, asked.owners[firsts]).cumsum() // BATCH_ROWS)[world]
    return [np.flatnonzero(batches == batch) for batch in np.unique(batches)]


def _sizes(adapted: Rows, tasks: Index) -> Index:
    """The number of rows in a world of each of `tasks` (n,), with one asked row."""
    return np.bincount(adapted.owners, minlength=tasks.max(initial=0) + 1)[tasks] + 1


def by_covariates(columns: Columns, asked: Asked, offsets: Array) -> Index:
    """Groups (n,) of the rows that bring the same values for their tasks' empty `offsets`."""
    own = asked.codes[:, columns.fixed] - columns.elapsed(asked.codes)
    brought = np.where(np.isnan(offsets) & ~np.isnan(own), own, np.inf)
    return parted(*brought.T, np.zeros(len(asked)))


def parted(*keys: np.ndarray) -> Index:
    """Turns (n,) that part the rows which differ in any of `keys`, each (n,), in their order."""
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
