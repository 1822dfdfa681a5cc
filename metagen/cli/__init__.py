"""The `metagen` command: arguments, messages and exit codes."""

import errno
import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path

from metagen.cli.arguments import build_parser
from metagen.cli.output import leads, say
from metagen.cli.seeds import settle_seed
from metagen.errors import InputError, handled_warnings, is_out_of_memory
from metagen.progress import silenced

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command.

    Args:
        argv: The words after `metagen`. By default, those of this process.

    Returns:
        The exit code: 0, 1 for bad input or a fault, or 130 if the command was interrupted.

    Raises:
        SystemExit: For --help and --version, and with code 2 for a mistake in the flags.
    """
    arguments = build_parser().parse_args(argv)
    # Commands are imported only now, so that --help and a mistyped flag do not wait for torch.
    module, name = arguments.runs
    sys.stdout = sys.stdout or Path(os.devnull).open("w")  # noqa: SIM115  (A service may have none.)
    try:
        with (
            _stopped_by_sigterm(),
            handled_warnings(cache(_show_warning)),  # The cache shows each message once.
            silenced(arguments.quiet or not leads()),
        ):
            settle_seed(arguments)
            getattr(import_module(f"metagen.cli.{module}"), name)(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt as interrupt:
        if leads():
            say(f"interrupted{f': {interrupt}' if interrupt.args else ''}")
        return 130
    except Exception as error:
        if _is_closed_pipe(error):  # The reader, `head` say, has all that it wants.
            return 0
        if is_out_of_memory(error):
            say(f"error: out of memory: {_smaller(arguments)}, or give the process more memory")
        elif isinstance(error, InputError | OSError):
            say(f"error: {error}")
        else:
            raise
        return 1
    finally:
        _drop_unwritten_output()
    return 0


@contextmanager
def _stopped_by_sigterm() -> Iterator[None]:
    """Take a scheduler's request to stop as Ctrl-C, so that no draft file is left behind."""
    if threading.current_thread() is not threading.main_thread():  # Only that one gets signals.
        yield
        return
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if handler is None else handler)


def _is_closed_pipe(error: Exception) -> bool:
    """Windows reports one as an invalid argument. Unlike a bad path, that names no file."""
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        return error.filename is None
    return isinstance(error, BrokenPipeError)


def _smaller(arguments: Namespace) -> str:
    """What would make this command's job smaller."""
    sizes = ("-n", "--draws", "--paths", "--dim")
    flags = [flag for flag in sizes if flag.strip("-") in arguments]
    if getattr(arguments, "tasks", None) is not None:
        flags = ["--tasks"]
    ways = [f"lower {' or '.join(flags)}"] * bool(flags)
    ways += ["use fewer rows or columns"] * ("data" in arguments or "rows" in arguments)
    return ", ".join(ways) or "close other programs"


def _show_warning(message: str) -> None:
    if leads():  # Every process meets the same caveats.
        say(f"warning: {message}")


def _drop_unwritten_output() -> None:
    """Python flushes stdout as it exits, and would report a closed pipe or a full disk again."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
