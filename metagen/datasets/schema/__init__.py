"""What a table's columns hold, the rules between them, and their codes for a model."""

from metagen.datasets.schema.conditions import Condition
from metagen.datasets.schema.field import Field
from metagen.datasets.schema.rules import Rule
from metagen.datasets.schema.schema import Schema, SchemaLike

__all__ = ["Condition", "Field", "Rule", "Schema", "SchemaLike"]
