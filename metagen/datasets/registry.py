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
    """Add a family that `load` knows for the life of the process.

    Args:
        name: What to call it.
        build: Takes the options of `load`, and returns a `TaskFamily`, a mapping of task names to
            rows, or a long DataFrame with a "task" column.

    Raises:
        InputError: If the name is taken.
    """
    if not isinstance(name, str) or not callable(build):
        raise InputError("register takes a name and a function that returns the tasks")
    if name in _BUILDERS:
        raise InputError(f"a family called {name!r} is already registered: choose another name")
    _BUILDERS[name] = build


def names() -> list[str]:
    """Return the names that `load` knows, in order."""
    return sorted(_BUILDERS)


def load(name: str, **options: Any) -> TaskFamily:
    """Return a family by its name. Nothing is downloaded.

    Args:
        name: One of `names()`.
        **options: For the function that builds it. "shapes" (moons, rings and mixtures, each
            turned, scaled and moved) takes `tasks`, `rows` and `seed`. "gaussians" (task k has mean
            k·(1, …, 1) and unit covariance) takes those and `dim`.

    Returns:
        The family. "trips" has a schema, "countries" has a schema and a time, and the other
        built-in ones are arrays of numbers.

    Raises:
        InputError: If the name or an option is unknown.

    Example:
        >>> load("gaussians", dim=3, tasks=4)
        TaskFamily(4 tasks, 240 rows, columns=3)
    """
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


def _trips() -> TaskFamily:
    """Flights from New York with their airline, plane, weather and delays; a task a route."""
    visibility = pd.CategoricalDtype(["poor", "fair", "good"], ordered=True)
    whole = dict.fromkeys(["dep_delay", "arr_delay", "air_time"], "Int64")
    return as_family(_shipped("trips").astype({"visibility": visibility, **whole}), schema="auto")


def _countries() -> TaskFamily:
    """Life expectancy, population and income from 1952 to 2007 (Gapminder); a task a country."""
    return as_family(_shipped("countries"), task="country", time="year")


def _letter() -> pd.DataFrame:
    """Features of printed capitals (UCI Letter Recognition); a task a letter."""
    return _shipped("letter")


def _digits() -> TaskFamily:
    """Handwritten digits of 8 by 8 pixels, from scikit-learn; a task a digit."""
    from sklearn.datasets import load_digits  # Slow to import, and no other family needs it.

    digits = load_digits()
    tasks = {digit: digits.data[digits.target == digit] for digit in range(10)}
    return TaskFamily(tasks, digits.feature_names)


register("countries", _countries)
register("digits", _digits)
register("flights", _flights)
register("gaussians", synthetic.gaussians)
register("letter", _letter)
register("shapes", synthetic.shapes)
register("trips", _trips)
