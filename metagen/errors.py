"""The error and the warning that metagen raises, and the checks that every layer shares."""

import errno
import secrets
import warnings
from collections.abc import Iterable
from inspect import currentframe
from numbers import Integral
from pathlib import Path

# torch, C++ and the loader of shared libraries report a lack of memory by these words alone.
_NO_MEMORY = (
    "allocate memory",
    "bad_alloc",
    "failed to map segment",
    "not enough memory",
    "out of memory",
)


class InputError(ValueError):
    """The caller's data, file or setting cannot be used. The message names the cause."""


class MetagenWarning(UserWarning):
    """A result was returned, with a caveat that the caller should read."""


def warn(message: str) -> None:
    """Issue a `MetagenWarning` that points at the first caller outside the package."""
    package, frame, level = Path(__file__).parent, currentframe(), 1
    while frame and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MetagenWarning, stacklevel=level)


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


def is_out_of_memory(error: BaseException) -> bool:
    """Whether `error` says that memory ran out, in the words of Python, NumPy, Arrow or torch."""
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    is_native = isinstance(error, ImportError | OSError | RuntimeError)
    return is_native and any(words in str(error).lower() for words in _NO_MEMORY)
