"""The `metagen` command: arguments, messages and exit codes."""

import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from metagen.cli.arguments import build_parser
from metagen.cli.output import leads, say
from metagen.errors import InputError, MetagenWarning

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Return 0, 1 for bad input or a fault, or 130 if it was interrupted."""
    arguments = build_parser().parse_args(argv)
    # Commands are imported only now, so that --help and a mistyped flag do not wait for torch.
    module, name = arguments.runs
    sys.stdout = sys.stdout or Path(os.devnull).open("w")  # noqa: SIM115  (A service may have none.)
    # A scheduler's request to stop is taken as Ctrl-C, so that no draft file is left behind.
    on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings(action="default", category=MetagenWarning):
            warnings.showwarning = _show_warning
            getattr(import_module(f"metagen.cli.{module}"), name)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, `head` say, has all that it wants.
        pass
    except KeyboardInterrupt as interrupt:
        if leads():
            say(f"interrupted{f': {interrupt}' if interrupt.args else ''}")
        return 130
    except (InputError, MemoryError, OSError) as error:
        say(f"error: {'out of memory' if isinstance(error, MemoryError) else error}")
        return 1
    finally:
        signal.signal(signal.SIGTERM, on_terminate)
        _drop_unwritten_output()
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if leads():  # Every process meets the same caveats.
        say(f"warning: {message}")


def _drop_unwritten_output() -> None:
    """Python flushes stdout as it exits, and would report a closed pipe or a full disk again."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
