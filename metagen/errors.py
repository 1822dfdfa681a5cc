"""The error and the warning that metagen raises, and the checks that every layer shares."""

import secrets
import warnings
from collections.abc import Iterable
from inspect import stack
from numbers import Integral
from pathlib import Path


class InputError(ValueError):
    """The caller's data, file or setting cannot be used. The message names the cause."""


class MetagenWarning(UserWarning):
    """A result was returned, with a caveat that the caller should read."""


def warn(message: str) -> None:
    """Issue a `MetagenWarning` that points at the first caller outside the package."""
    package = Path(__file__).parent
    inside = [Path(frame.filename).is_relative_to(package) for frame in stack(context=0)]
    warnings.warn(message, MetagenWarning, stacklevel=[*inside, False].index(False) + 1)


def check_count(name: str, value: object, low: int = 1, high: int | None = None) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise InputError(f"{name} must be a whole number of at least {low}, not {value!r}")
    if high is not None and int(value) > high:
        raise InputError(f"{name} is {int(value):,}, but the limit is {high:,}")
    return int(value)


def check_seed(seed: object) -> int:
    """Return `seed` as a whole number. For None, draw a fresh one from the operating system."""
    return secrets.randbits(62) if seed is None else check_count("seed", seed, low=0)


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a `value` that is not among `choices`."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}: choose from {', '.join(choices)}")
