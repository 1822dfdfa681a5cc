"""One view of any model's rows, as a schema and its codes, for the scores and the figures."""

from typing import Any

import numpy as np

from metagen.datasets import Schema, as_rows
from metagen.datasets.codes import Array
from metagen.errors import InputError
from metagen.generative.mixed.encoder import SchemaEncoder


def has_schema(model: Any) -> bool:
    """Whether `model` was fitted with a schema, and so takes categories and empty cells.

    Raises:
        InputError: If it is not a fitted prior or a model.
    """
    if not (hasattr(model, "sample") and hasattr(model, "log_prob")):
        raise InputError(f"expected a MetaPrior or a TaskModel, not a {type(model).__name__}")
    return getattr(model, "schema", None) is not None


def schema_of(model: Any) -> Schema:
    """The schema of `model`. One that was fitted without gets that of its numeric columns."""
    return model.schema if has_schema(model) else SchemaEncoder.of_numeric(model.encoder).schema


def find_column(schema: Schema, name: object) -> int:
    """The position of the column `name`, found as a model finds it.

    Raises:
        InputError: If there is no such column.
    """
    return SchemaEncoder(schema, (), ()).find(name)


def held_out_codes(model: Any, rows: Any) -> tuple[Schema, Array]:
    """Read `rows` as `model` does.

    Args:
        model: A prior or a task's model.
        rows: A table of n rows.

    Returns:
        The schema, with any new levels of the rows, and their codes (n, d). Without a schema, rows
        with empty cells are left out with a warning.
    """
    if has_schema(model):
        schema = model.schema.extended(rows)
        return schema, schema.encode(rows)
    return schema_of(model), as_rows(rows, model.encoder.names, model.encoder.dim)


def model_codes(model: Any, schema: Schema, n: int, seed: int) -> tuple[Array, Array]:
    """The codes of `n` samples of `model`, and of the rows that it was adapted to, if any."""
    drawn = schema.encode(model.sample(n, seed=seed))
    return drawn, schema.encode(model.rows) if len(model.rows) else drawn[:0]


def categorical(schema: Schema) -> np.ndarray:
    """A mask (d,) of the columns that hold levels."""
    return np.array([field.categorical for field in schema.fields])


def level_shares(codes: Array, levels: int) -> Array:
    """The share (levels,) of each level among the known cells of one column's `codes` (n,)."""
    known = codes[codes >= 0].astype(int)
    return np.bincount(known, minlength=levels) / max(len(known), 1)
