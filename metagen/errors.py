"""The error and the warning that metagen raises, and the checks that every layer shares."""

import errno
import secrets
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe
from numbers import Integral

# torch, C++ and the loader of shared libraries report a lack of memory by these words alone.
_NO_MEMORY = (
    "allocate memory",
    "bad_alloc",
    "failed to map segment",
    "not enough memory",
    "out of memory",
)
# Warning filters belong to the whole process. These belong to one thread.
_HANDLER: ContextVar[Callable[[str], object] | None] = ContextVar("handler", default=None)
_RECORD: ContextVar[list[str] | None] = ContextVar("record", default=None)


class InputError(ValueError):
    """The caller's data, file or setting cannot be used. The message names the cause."""


class MetagenWarning(UserWarning):
    """A result was returned, with a caveat that the caller should read."""


def warn(message: str) -> None:
    """Issue a `MetagenWarning` that points at the first caller outside the package."""
    if (record := _RECORD.get()) is not None:
        record.append(message)
    if (handler := _HANDLER.get()) is not None:
        handler(message)
        return
    frame = currentframe()
    level = 1
    # The decorators of public methods put frames of contextlib among the package's own.
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("metagen", "contextlib"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, MetagenWarning, stacklevel=level)


@contextmanager
def handled_warnings(handler: Callable[[str], object]) -> Iterator[None]:
    """Give this thread's messages from `warn` to `handler`, and issue no warning."""
    token = _HANDLER.set(handler)
    try:
        yield
    finally:
        _HANDLER.reset(token)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Also keep this thread's messages from `warn` in a list, which any inner block shares."""
    outer = _RECORD.get()
    record = [] if outer is None else outer
    token = _RECORD.set(record)
    try:
        yield record
    finally:
        _RECORD.reset(token)


@contextmanager
def silenced_warnings() -> Iterator[None]:
    """Drop this thread's messages from `warn`, and keep them out of any record."""
    token = _RECORD.set(None)
    try:
        with handled_warnings(lambda message: None):
            yield
    finally:
        _RECORD.reset(token)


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
