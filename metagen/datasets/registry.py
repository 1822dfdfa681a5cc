"""Families by name. Nothing is downloaded."""

from collections.abc import Callable, Mapping
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import pandas as pd

from metagen.datasets import synthetic
from metagen.datasets.family import TaskFamily, as_family
from metagen.errors import InputError, check_choice

Builder = Callable[..., Mapping[Any, Any] | pd.DataFrame]
_BUILDERS: dict[str, Builder] = {}


def register(name: str, build: Builder) -> None:
    """Make `load(name, **options)` return the tasks that `build(**options)` gives."""
    if not isinstance(name, str) or not callable(build):
        raise InputError("register takes a name and a function that returns the tasks")
    if name in _BUILDERS:
        raise InputError(f"a family called {name!r} is already registered: choose another name")
    _BUILDERS[name] = build


def names() -> list[str]:
    """The names that `load` knows."""
    return sorted(_BUILDERS)


def load(name: str, **options: Any) -> TaskFamily:
    """Return the family registered as `name`, built with `options`."""
    check_choice("family", name, names())
    accepted = signature(_BUILDERS[name])
    try:
        accepted.bind(**options)
    except TypeError as error:
        known = ", ".join(accepted.parameters) or "none"
        raise InputError(f"{name}: {error}; its options are: {known}") from error
    return as_family(_BUILDERS[name](**options))


def summary(name: str) -> str:
    """The first line of the docstring of the function that builds `name`."""
    build = _BUILDERS[name]
    return ((build.func if isinstance(build, partial) else build).__doc__ or "").partition("\n")[0]


def _shipped(name: str) -> pd.DataFrame:
    # A wheel holds the data inside the package; a checkout holds it at the top level.
    here = Path(__file__).parent
    folder = here / "shipped" if (here / "shipped").is_dir() else here.parents[1] / "datasets"
    return pd.read_csv(folder / f"{name}.csv.gz")


def _flights() -> pd.DataFrame:
    """Delays and air time, in minutes, of flights from New York in 2013; a task a route."""
    return _shipped("flights")


def _letter() -> pd.DataFrame:
    """Features of printed capitals (UCI Letter Recognition); a task a letter."""
    return _shipped("letter")


def _digits() -> TaskFamily:
    """Handwritten digits of 8 by 8 pixels, from scikit-learn; a task a digit."""
    from sklearn.datasets import load_digits  # Slow to import, and no other family needs it.

    digits = load_digits()
    tasks = {digit: digits.data[digits.target == digit] for digit in range(10)}
    return TaskFamily(tasks, digits.feature_names)


register("digits", _digits)
register("flights", _flights)
register("gaussians", synthetic.gaussians)
register("letter", _letter)
register("shapes", synthetic.shapes)
