"""Families of tasks: from memory, from files, or by name."""

from metagen.datasets.family import TaskFamily, as_family
from metagen.datasets.reading import read_family
from metagen.datasets.registry import load, names, register
from metagen.datasets.table import as_rows

__all__ = ["TaskFamily", "as_family", "as_rows", "load", "names", "read_family", "register"]
