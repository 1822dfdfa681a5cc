"""How each column of a schema is modelled: by a coordinate, by a classifier, or by a rule."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from metagen.datasets import Schema
from metagen.datasets.encoder import (
    Array,
    NumericColumn,
    TableEncoder,
)
from metagen.datasets.values import Cells
from metagen.generative.constraints import Constraints
from metagen.generative.discrete import Discrete
from metagen.generative.marginal import Marginal
from metagen.generative.repeats import repeating

MIN_PAIRS = 10  # of rows of one task, to show that a column never changes within a task


@dataclass(frozen=True)
class SchemaEncoder:
    """Splits a row of codes into the coordinates of its numbers and the levels of the rest."""

    schema: Schema
    varying: tuple[Marginal | NumericColumn, ...]
    discrete: tuple[Discrete, ...]

    @classmethod
    def fit(cls, schema: Schema, tasks: list[Array]) -> "SchemaEncoder":
        """Decide on each column from the tasks' codes, each (rows, columns) with NaN for empty."""
        owners = np.repeat(np.arange(len(tasks)), [len(rows) for rows in tasks])
        codes = np.concatenate(tasks)
        fields = schema.fields
        ruled = {name for rule in schema.rules for name, _ in rule.terms}
        discrete = []
        marginals = {}
        for j, field in enumerate(schema.fields):
            known = ~np.isnan(codes[:, j])
            x = codes[known, j]
            owner = owners[known]
            same_task = owner[1:] == owner[:-1]
            distinct = len(np.unique(x))
            # Tasks of one row say nothing about what varies within a task.
            telling = same_task.sum() >= max(len(tasks), MIN_PAIRS)
            is_steady = (telling or field.covariate) and not np.diff(x)[same_task].any()
            is_undeclared = "covariate" in field.declared and not field.covariate
            constant = distinct == 1 or (is_steady and not is_undeclared)
            if field.categorical or constant or (distinct == 2 and field.name not in ruled):
                discrete.append(Discrete.fit(j, x, len(field.levels), bool(constant)))
            else:
                marginals[j] = Marginal.fit(j, x, owner, field.step, field.low)
        whole = {
            j for j in marginals if fields[j].kind == "integer" and fields[j].name not in ruled
        }
        for j in sorted(repeating(tasks, list(marginals.values()), whole)):
            discrete.append(Discrete.fit(marginals.pop(j).index, codes[:, j]))
        # A classifier reads the levels before it, so the long lists and the constants come last.
        discrete.sort(key=lambda column: (column.constant, column.trained))
        derived = Constraints(schema, [column.index for column in discrete]).derived
        varying = tuple(marginal for j, marginal in marginals.items() if j not in derived)
        return cls(schema, varying, tuple(discrete))

    @classmethod
    def of_numeric(cls, encoder: TableEncoder) -> "SchemaEncoder":
        """The same columns as those of a model that was fitted without a schema."""
        settings = (tuple(dict.fromkeys(values)) for values in zip(*encoder.levels, strict=True))
        discrete = [
            Discrete(j, values, len(values), True)
            for j, values in zip(encoder.constant, settings, strict=True)
        ]
        return cls(encoder.to_schema(), encoder.varying, tuple(discrete))

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "SchemaEncoder":
        """Invert `to_dict`."""
        return cls(
            Schema.from_dict(saved["schema"]),
            tuple(Marginal(**_frozen(column)) for column in saved["varying"]),
            tuple(Discrete(**_frozen(column)) for column in saved["discrete"]),
        )

    def to_dict(self) -> dict[str, Any]:
        """The encoder as JSON values."""
        return {
            "schema": self.schema.to_dict(),
            "varying": [asdict(column) for column in self.varying],
            "discrete": [asdict(column) for column in self.discrete],
        }

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the table's columns."""
        return tuple(self.schema.columns)

    @property
    def dim(self) -> int:
        """The table's width."""
        return len(self.schema.fields)

    @property
    def coordinates(self) -> int:
        """The density's dimension. A table of categories alone gets one, which is never known."""
        return max(len(self.varying), 1)

    @cached_property
    def constraints(self) -> Constraints:
        """The schema's bounds and rules."""
        return Constraints(self.schema, [column.index for column in self.discrete])

    def label(self, index: int) -> str:
        """How a message names a column."""
        return f"column {self.names[index]!r}"

    def find(self, name: object) -> int:
        """The position of the column `name`, in any letter case unless case tells two apart."""
        return self.schema.find(name)

    def for_schema(self, schema: Schema) -> "SchemaEncoder":
        """The encoder for `schema`, which is this one's as some adapted rows have changed it."""
        if schema is self.schema:
            return self
        varying = tuple(
            replace(c, step=schema.fields[c.index].step) if isinstance(c, Marginal) else c
            for c in self.varying
        )
        return SchemaEncoder(schema, varying, self.discrete)

    def for_task(self, codes: Array) -> "SchemaEncoder":
        """The encoder that also lists the new levels of a task's rows, (n, columns)."""
        fields = self.schema.fields
        discrete = tuple(c.extended(fields[c.index], codes[:, c.index]) for c in self.discrete)
        return replace(self, discrete=discrete)

    def cells(self, low: Array, high: Array) -> Cells:
        """The cells, (n, coordinates), of rows that lie from `low` to `high`, (n, columns)."""
        parts = [c.cells(low[:, c.index], high[:, c.index]) for c in self.varying]
        parts = parts or [Cells(*(np.full(len(low), end) for end in (-np.inf, np.inf, 0.0)))]
        return Cells(*(np.stack(part, 1) for part in zip(*parts, strict=True)))

    def levels(self, codes: Array) -> np.ndarray:
        """The positions (n, discrete columns) of the levels in `codes` (n, columns)."""
        levels = np.empty((len(codes), len(self.discrete)), np.int64)
        for k, column in enumerate(self.discrete):
            levels[:, k] = column.positions(codes[:, column.index])
        return levels

    def decode(self, z: Array, levels: np.ndarray) -> Array:
        """The codes of coordinates (n, d) and levels (n, discrete). Derived columns are NaN."""
        codes = np.full((self.dim, len(z)), np.nan)
        for numeric, coordinate in zip(self.varying, z.T, strict=False):
            codes[numeric.index] = numeric.decode(coordinate)
        for column, positions in zip(self.discrete, levels.T, strict=True):
            codes[column.index] = np.array(column.values)[positions.clip(0)]
        return codes.T


def _frozen(saved: Mapping[str, Any]) -> dict[str, Any]:
    return {name: tuple(v) if isinstance(v, list) else v for name, v in saved.items()}
