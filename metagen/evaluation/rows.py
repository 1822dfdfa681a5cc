"""One view of any model's rows, as a schema and its codes, for the scores and the figures."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from metagen.datasets import Field, Schema, as_rows
from metagen.datasets.codes import Array, Mask
from metagen.datasets.encoder import TableEncoder
from metagen.errors import InputError


def has_schema(model: Any) -> bool:
    """Whether `model` was fitted with a schema, and so takes categories and empty cells.

    Raises:
        InputError: If it is not a fitted prior or a model.
    """
    if not (hasattr(model, "sample") and hasattr(model, "log_prob")):
        raise InputError(f"expected a MetaPrior or a TaskModel, not a {type(model).__name__}")
    return model.schema is not None


def schema_of(model: Any) -> Schema:
    """The schema of `model`. One that was fitted without gets that of its numeric columns."""
    if has_schema(model):
        return model.schema
    facts = model.describe()
    position = {str(name): j for j, name in enumerate(facts["columns"])}
    return _numeric_schema(
        model.columns,
        len(position),
        [position[str(name)] for name in facts["integers"]],
        [position[str(name)] for name in facts["constants"]],
        {position[str(name)]: ends for name, ends in facts["bounds"].items()},
    )


def encoder_schema(encoder: TableEncoder) -> Schema:
    """The schema of the numeric columns that `encoder` maps."""
    bounds = {column.index: (column.low, column.high) for column in encoder.varying}
    return _numeric_schema(encoder.names, encoder.dim, encoder.integers, encoder.constant, bounds)


def _numeric_schema(
    names: Sequence[str] | None,
    dim: int,
    integers: Collection[int],
    constants: Collection[int],
    bounds: Mapping[int, Sequence[float | None]],
) -> Schema:
    """The schema of `dim` numeric columns. The other arguments give columns by their position."""
    fields = []
    for j, name in enumerate(names or map(str, range(dim))):
        low, high = bounds.get(j, (None, None))
        field = Field(
            name,
            "integer" if j in integers else "number",
            low,
            high,
            step=1.0 if j in integers else None,
            declared=frozenset(("low", "high")),
            covariate=j in constants,
        )
        fields.append(field)
    return Schema(tuple(fields))


def held_out_codes(model: Any, rows: Any) -> tuple[Schema, Array]:
    """Read `rows` as `model` does.

    Args:
        model: A prior or a task's model.
        rows: A table of n rows.

    Returns:
        The schema, with any new levels of the rows, and their codes (n, d). Without a schema, rows
        with empty cells are left out with a warning.
    """
    schema = schema_of(model)
    if not has_schema(model):
        return schema, as_rows(rows, model.columns, len(schema.fields))
    schema = schema.extended(rows)
    return schema, schema.encode(rows)


def seen_codes(model: Any, schema: Schema) -> Array:
    """The codes of the rows that `model` was adapted to. A prior has none."""
    rows = model.rows
    return schema.encode(rows) if len(rows) else np.empty((0, len(schema.fields)))


def categorical(schema: Schema) -> Mask:
    """A mask (d,) of the columns that hold levels."""
    return np.array([field.categorical for field in schema.fields])


def level_shares(codes: Array, levels: int) -> Array:
    """The share (levels,) of each level among the known cells of one column's `codes` (n,)."""
    known = codes[codes >= 0].astype(int)
    return np.bincount(known, minlength=levels) / max(len(known), 1)
