"""From a caller's cells to the codes that a law sees, and back."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets import Schema, as_rows
from metagen.datasets.reading.table import Table, complete, listing
from metagen.datasets.tasks import with_levels
from metagen.errors import InputError, warn
from metagen.generative import breaches
from metagen.generative.constraints import Constraints
from metagen.generative.law import Array, Mask, Rows

EXACT_INTEGERS = 2**52  # Above this every float is whole.


@dataclass(frozen=True)
class Codec:
    """Reads and writes the rows of a table that has a schema."""

    schema: Schema

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The column names, if the family had any."""
        return self.schema.columns

    @property
    def public_schema(self) -> Schema | None:
        """The schema, if the caller asked for one."""
        return self.schema

    @cached_property
    def constraints(self) -> Constraints:
        """The schema's bounds and rules."""
        return Constraints(self.schema)

    def table(self, rows: Any) -> Table:
        """Wrap whatever the caller gave as rows."""
        table = Table.of(rows, "the input", len(self.schema.fields))
        return with_levels(table, [self.schema.time])

    def to_adapt(self, table: Table) -> tuple["Codec", Array, Mask]:
        """The codec with the rows' new levels, their codes (n, columns), and the usable rows."""
        schema = self.schema.extended(table)
        codec = self if schema is self.schema else replace(self, schema=schema)
        codes = schema.encode(table, self._absent(table, needs_time=False))
        return codec, codes, np.ones(len(codes), bool)

    def relaxed(self, rows: Rows) -> "Codec":
        """The codec without the schema's guesses that adapted `rows` refute."""
        schema = breaches.relaxed(self.constraints, rows)
        return self if schema is self.schema else replace(self, schema=schema)

    def to_ask(self, table: Table, target: int | None = None) -> Array:
        """The codes (n, columns) of a question's rows. The `target` column is not read."""
        unread = [] if target is None else [self.schema.columns[target]]
        codes = self.schema.encode(table, unread + self._absent(table, unread))
        breaches.report(self.constraints, codes)
        return codes

    def to_score(self, table: Table) -> tuple[Array, Array]:
        """The codes of rows (n, columns), and each one's log penalty for what it breaks (n,)."""
        codes = self.to_ask(table)
        return codes, breaches.penalties(self.constraints, codes).min(1)

    def named(self, table: Table) -> pd.DataFrame:
        """The cells, with the names that the schema knows and an empty column for an absent one."""
        absent = self.schema.absent(table)
        return table.frame.assign(**dict.fromkeys(absent, np.nan)) if absent else table.frame

    def adapted_rows(self, codes: Array) -> Any:
        """Adapted rows (n, columns), as `rows` gives them."""
        return self.schema.decode(codes)

    def drawn_rows(self, codes: Array) -> Any:
        """Drawn rows (n, columns) in the input's form, without the cells that do not apply."""
        return self.schema.decode(np.where(self.schema.inapplicable(codes), np.nan, codes))

    def _absent(self, table: Table, unread: Any = (), needs_time: bool = True) -> list[str]:
        """The columns that the rows lack, which are taken as empty. A warning names them."""
        schema = self.schema
        absent = schema.absent(table)
        lacking = [name for name in absent if name not in unread and name != schema.time]
        present = [f for f in schema.fields if f.name not in absent and f.name not in unread]
        describes_tasks = all(f.covariate or f.name == schema.time for f in present)
        if lacking and not describes_tasks:
            warn(f"{table.source} lacks {listing(lacking)}, whose cells are taken as empty")
        if schema.time in absent and describes_tasks and not needs_time:
            return [*lacking, schema.time]
        return lacking


@dataclass(frozen=True)
class NumericCodec(Codec):
    """Reads complete rows of numbers, for a model that was fitted without a schema.

    Args:
        schema: What the law makes of the columns. The caller never sees it.
        has_names: Whether the family's columns had names. Without, they go by position.
        task: The columns that may name a row's task, and then have no position.
    """

    has_names: bool
    task: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...] | None:
        return self.schema.columns if self.has_names else None

    @property
    def public_schema(self) -> None:
        return None

    def to_adapt(self, table: Table) -> tuple[Codec, Array, Mask]:
        codes = self._numbers(table)
        return self, codes, complete(codes, self.columns or range(codes.shape[1]), table.source)

    def relaxed(self, rows: Rows) -> Codec:
        """A constant column takes its type from the tasks' values. The law checks the bounds."""
        fields = list(self.schema.fields)
        for j in self.schema.covariates:
            values = rows.codes[:, j]
            is_whole = (values == values.round()).all() and np.abs(values).max() < EXACT_INTEGERS
            kind, step = ("integer", 1.0) if is_whole else ("number", None)
            fields[j] = replace(fields[j], kind=kind, step=step)
        return replace(self, schema=replace(self.schema, fields=tuple(fields)))

    def to_ask(self, table: Table, target: int | None = None) -> Array:
        return super().to_ask(self.table(self.named(table)), target)

    def to_score(self, table: Table) -> tuple[Array, Array]:
        # The law knows its own support, which reaches half a unit beyond an integer's bound.
        codes = self._numbers(table)
        return codes, np.zeros(len(codes))

    def named(self, table: Table) -> pd.DataFrame:
        if self.has_names:
            return table.frame
        positions = count()
        keys = self._task_labels(table)
        labels = [label if label in keys else next(positions) for label in table.labels]
        if next(positions) > len(self.schema.fields) and keys:
            raise InputError(f"{table.source} has more than {len(self.schema.fields)} columns")
        return table.frame.set_axis(labels, axis=1)

    def adapted_rows(self, codes: Array) -> Array:
        return codes

    def drawn_rows(self, codes: Array) -> Any:
        whole = [field.kind == "integer" for field in self.schema.fields]
        if not self.has_names:
            return codes.astype(np.int64) if all(whole) else codes
        columns = (x.astype(np.int64) if w else x for x, w in zip(codes.T, whole, strict=True))
        return pd.DataFrame(dict(zip(self.schema.columns, columns, strict=True)))

    def _absent(self, table: Table, unread: Any = (), needs_time: bool = True) -> list[str]:
        return []

    def _numbers(self, table: Table) -> Array:
        if not self.has_names and (keys := self._task_labels(table)):
            table = table.select(None, ignore=keys)
        return as_rows(table, self.columns, len(self.schema.fields), keep_incomplete=True)

    def _task_labels(self, table: Table) -> list[Any]:
        return [table.labels[table.find(name)] for name in self.task if table.has(name)]
