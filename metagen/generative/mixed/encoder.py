"""How each column of a schema is modelled: by a coordinate, by a classifier, or by a rule."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from metagen.datasets import Field, Schema
from metagen.errors import InputError
from metagen.generative.breaches import relaxed
from metagen.generative.conditions import find_column
from metagen.generative.constraints import Constraints
from metagen.generative.discrete import Discrete
from metagen.generative.marginal import Cells, Marginal
from metagen.generative.repeats import repeating
from metagen.generative.transforms.encoder import (
    Array,
    Bounds,
    NumericColumn,
    TableEncoder,
    checked_bounds,
)


@dataclass(frozen=True)
class SchemaEncoder:
    """Splits a row of codes into the coordinates of its numbers and the levels of the rest."""

    schema: Schema
    varying: tuple[Marginal | NumericColumn, ...]
    discrete: tuple[Discrete, ...]

    @classmethod
    def fit(cls, schema: Schema, tasks: list[Array], bounds: Bounds | None) -> "SchemaEncoder":
        """Decide on each column from the tasks' codes, each (rows, columns) with NaN for empty."""
        owners = np.repeat(np.arange(len(tasks)), [len(rows) for rows in tasks])
        codes, ruled = np.concatenate(tasks), {n for r in schema.rules for n, _ in r.terms}
        fields, discrete, marginals = list(schema.fields), [], {}
        for j, ends in checked_bounds(bounds or {}, schema.columns, codes).items():
            if fields[j].categorical:
                raise InputError(f"column {fields[j].name!r} holds levels, so it takes no bounds")
            given: Any = {e: v for e, v in zip(("low", "high"), ends, strict=True) if v is not None}
            fields[j] = replace(fields[j], **given, declared=fields[j].declared | set(given))
        schema = replace(schema, fields=tuple(fields))
        for j, field in enumerate(schema.fields):
            known = ~np.isnan(codes[:, j])
            x, owner = codes[known, j], owners[known]
            if not len(x):
                raise InputError(
                    f"column {field.name!r} is empty: set it to 'ignore' in the schema"
                )
            same_task, distinct = owner[1:] == owner[:-1], len(np.unique(x))
            # Tasks of one row say nothing about what varies within a task.
            telling = same_task.sum() >= max(len(tasks), 10)
            constant = distinct == 1 or (telling and not np.diff(x)[same_task].any())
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
        fields, integers = [], encoder.integers
        bounds = {column.index: (column.low, column.high) for column in encoder.varying}
        for j, name in enumerate(encoder.names or map(str, range(encoder.dim))):
            kind, step = ("integer", 1.0) if j in integers else ("number", None)
            low, high = bounds.get(j, (None, None))
            fields.append(Field(name, kind, low, high, step, declared=frozenset(("low", "high"))))
        settings = (tuple(dict.fromkeys(values)) for values in zip(*encoder.levels, strict=True))
        discrete = [
            Discrete(j, values, len(values), True)
            for j, values in zip(encoder.constant, settings, strict=True)
        ]
        return cls(Schema(tuple(fields), (), ()), encoder.varying, tuple(discrete))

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
        return find_column(self.schema, name)

    def for_task(self, rows: Any) -> tuple["SchemaEncoder", Array]:
        """Return the encoder of the task that `rows` come from, and their codes.

        It gains the rows' new levels, and loses the detected bounds, steps and inequalities that
        they refute, with a warning.

        Raises:
            InputError: If a row breaks a declared bound, step or rule.
        """
        schema = self.schema.extended(rows)
        codes = schema.encode(rows)
        if np.isnan(codes).all():
            raise InputError("adapting needs at least one row with a known cell")
        schema = relaxed(schema, codes)
        fields = schema.fields
        varying = tuple(
            replace(c, step=fields[c.index].step) if isinstance(c, Marginal) else c
            for c in self.varying
        )
        discrete = tuple(c.extended(fields[c.index], codes[:, c.index]) for c in self.discrete)
        return SchemaEncoder(schema, varying, discrete), codes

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
