"""Families of tasks: from memory, from files, or by name."""

from metagen.datasets.family import TaskFamily, as_family
from metagen.datasets.reading.files import read_family
from metagen.datasets.reading.table import as_rows
from metagen.datasets.registry import load, names, register

__all__ = ["TaskFamily", "as_family", "as_rows", "load", "names", "read_family", "register"]
