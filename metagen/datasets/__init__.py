"""Families of tasks, from memory, from files or by name, and the schemas of their tables."""

from metagen.datasets.family import TaskFamily, as_family
from metagen.datasets.filling import filled
from metagen.datasets.reader import read_family, read_table
from metagen.datasets.reading.frames import as_frame
from metagen.datasets.reading.table import as_rows
from metagen.datasets.registry import load, names, register
from metagen.datasets.schema import Condition, Field, Rule, Schema, SchemaLike
from metagen.datasets.tasks import (
    has_task,
    task_cells,
    task_name,
    task_owners,
    task_types,
    warn_if_pooled,
)

__all__ = [
    "Condition",
    "Field",
    "Rule",
    "Schema",
    "SchemaLike",
    "TaskFamily",
    "as_family",
    "as_frame",
    "as_rows",
    "filled",
    "has_task",
    "load",
    "names",
    "read_family",
    "read_table",
    "register",
    "task_cells",
    "task_name",
    "task_owners",
    "task_types",
    "warn_if_pooled",
]
