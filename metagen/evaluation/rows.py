"""One view of any model's rows, as a schema and its codes, for the scores and the figures."""

from typing import Any

import numpy as np

from metagen.datasets import Schema, as_rows
from metagen.datasets.codes import Array, Mask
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
    return model.schema if has_schema(model) else model.working_schema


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


def has_values(codes: Array) -> Mask:
    """A mask (d,) of the columns of `codes` (n, d) that have a known cell."""
    return np.asarray(~np.isnan(codes).all(0))


def level_shares(codes: Array, levels: int) -> Array:
    """The share (levels,) of each level among the known cells of one column's `codes` (n,)."""
    known = codes[codes >= 0].astype(int)
    return np.bincount(known, minlength=levels) / max(len(known), 1)
