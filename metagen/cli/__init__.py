"""The `metagen` command: arguments, messages and exit codes."""

import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from metagen.cli.arguments import build_parser
from metagen.cli.output import leads, say
from metagen.cli.seeds import settle_seed
from metagen.errors import InputError, MetagenWarning, is_out_of_memory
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
    # A scheduler's request to stop is taken as Ctrl-C, so that no draft file is left behind.
    on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with (
            warnings.catch_warnings(action="default", category=MetagenWarning),
            silenced(arguments.quiet or not leads()),
        ):
            warnings.showwarning = _show_warning
            settle_seed(arguments)
            getattr(import_module(f"metagen.cli.{module}"), name)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, `head` say, has all that it wants.
        pass
    except KeyboardInterrupt as interrupt:
        if leads():
            say(f"interrupted{f': {interrupt}' if interrupt.args else ''}")
        return 130
    except Exception as error:
        if is_out_of_memory(error):
            say(f"error: out of memory: {_smaller(arguments)}, or give the process more memory")
        elif isinstance(error, InputError | OSError):
            say(f"error: {error}")
        else:
            raise
        return 1
    finally:
        signal.signal(signal.SIGTERM, on_terminate)
        _drop_unwritten_output()
    return 0


def _smaller(arguments: Namespace) -> str:
    """What would make this command's job smaller."""
    flags = [flag for flag in ("-n", "--draws", "--paths", "--dim") if flag.strip("-") in arguments]
    ways = [f"lower {' or '.join(flags)}"] * bool(flags)
    ways += ["use fewer rows or columns"] * ("data" in arguments or "rows" in arguments)
    return ", ".join(ways) or "close other programs"


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if leads():  # Every process meets the same caveats.
        say(f"warning: {message}")


def _drop_unwritten_output() -> None:
    """Python flushes stdout as it exits, and would report a closed pipe or a full disk again."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
