"""How a task enters the family: its covariates, its first time and its first row."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from metagen.datasets import Schema
from metagen.errors import silenced_warnings
from metagen.generative.law import NO_TWIN, Array, Asked, Boxes, Index, Rows, Saved, Tasks
from metagen.generative.records.columns import Columns
from metagen.generative.records.timeline import starts
from metagen.generative.table.law import TableLaw
from metagen.nn.trainer import Trainer

# One row from each task is a small table, which needs few steps.
MIN_STEPS = 150
MAX_STEPS = 800
TASKS_PER_STEP = 2
LATEST_DRAWS = 64  # The last of as many first times is later than about 98% of them.


@dataclass(frozen=True)
class Entry:
    """The table law of first rows, one from each task.

    Args:
        law: Of the columns `kept`.
        kept: The positions of the columns that some task's first row holds.
        width: The number of all columns.
    """

    law: TableLaw
    kept: list[int]
    width: int

    @classmethod
    def fit(
        cls,
        schema: Schema,
        columns: Columns,
        rows: Rows,
        steps: int | None,
        trainer: Trainer,
        device: torch.device,
    ) -> "Entry":
        """Learn from `rows`, which are sorted by their owners and then by time."""
        codes = first_rows(schema, columns, rows)
        kept = np.flatnonzero(~np.isnan(codes).all(0)).tolist()
        firsts = Rows(codes[:, kept], np.arange(len(codes)))
        most = min(MIN_STEPS + len(codes) // TASKS_PER_STEP, MAX_STEPS)
        steps = most if steps is None else min(steps, most)
        with silenced_warnings():  # They would be about a table that the caller never gave.
            law = TableLaw.fit(_timeless(schema, kept), firsts, len(codes), steps, trainer, device)
        return cls(law, kept, len(schema.fields))

    @classmethod
    def restore(cls, schema: Schema, saved: Saved, device: torch.device) -> "Entry":
        """Invert `saved`."""
        kept = saved[0]["kept"]
        law = TableLaw.restore(_timeless(schema, kept), (saved[0]["law"], saved[1]), device)
        return cls(law, kept, len(schema.fields))

    def saved(self) -> Saved:
        """What a file needs, besides the schema."""
        settings, tensors = self.law.saved()
        return {"kept": self.kept, "law": settings}, tensors

    def sample(self, count: int, given: Boxes | None, seed: int) -> Array:
        """The first rows (count, columns) of new tasks, with their empty cells."""
        given = given and Boxes(*(end[:, self.kept] for end in given))
        return self._widened(self.law.sample_tasks(count, given, seed).codes)

    def impute(self, schema: Schema, codes: Array, draws: int | None, seed: int) -> Array:
        """First rows (n, columns) with their gaps filled, (draws or 1, n, columns)."""
        return self._widened(self._prior(schema).impute(self._asked(codes), draws, seed))

    def log_prob(self, schema: Schema, codes: Array) -> Array:
        """The log density (n,) of the known cells of first rows (n, columns)."""
        return self._prior(schema).log_prob(self._asked(codes))

    def outliers(self, schema: Schema, codes: Array, seed: int) -> tuple[Array, Index]:
        """The p-values (n,) of first rows (n, columns), and the columns of their oddest cells."""
        p_values, oddest = self._prior(schema).outliers(self._asked(codes), seed)
        return p_values, np.array([*self.kept, -1])[oddest]

    def latest(self, schema: Schema, columns: Columns) -> float:
        """About the latest time at which a task enters."""
        blank = np.full((1, self.width), np.nan)
        times = self.impute(schema, blank, LATEST_DRAWS, 0)[..., columns.time]
        return float(np.nan_to_num(times, nan=columns.origin).max())

    def _prior(self, schema: Schema) -> Tasks:
        nothing = Rows(np.empty((0, len(self.kept))), np.empty(0, np.int64))
        return self.law.adapt(_timeless(schema, self.kept), nothing, 0, 0, 0, False)

    def _asked(self, codes: Array) -> Asked:
        return Asked(codes[:, self.kept], np.arange(len(codes)), np.full(len(codes), NO_TWIN))

    def _widened(self, codes: Array) -> Array:
        wide = np.full((*codes.shape[:-1], self.width), np.nan)
        wide[..., self.kept] = codes
        return wide


def first_rows(schema: Schema, columns: Columns, rows: Rows) -> Array:
    """Each owner's earliest row, in their order, with what any row tells of its covariates."""
    order = np.lexsort((rows.codes[:, columns.time], rows.owners))
    firsts = order[starts(rows.owners[order])]
    codes = rows.codes[firsts]
    offsets = columns.offsets(schema, rows, int(rows.owners.max()) + 1)[rows.owners[firsts]]
    return columns.with_fixed(schema, codes, offsets)


def _timeless(schema: Schema, kept: list[int]) -> Schema:
    """The schema of the `kept` columns, as a table whose tasks have one row each."""
    fields = tuple(replace(schema.fields[j], covariate=False, monotone=0) for j in kept)
    names = {field.name for field in fields}
    rules = tuple(r for r in schema.rules if names.issuperset(name for name, _ in r.terms))
    conditions = tuple(c for c in schema.conditions if names >= {c.column, c.controller})
    return replace(schema, fields=fields, rules=rules, conditions=conditions, time=None)
