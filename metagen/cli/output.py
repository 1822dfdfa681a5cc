"""Where things go: results to stdout or a file, and all else to stderr."""

import json
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from metagen.errors import InputError
from metagen.files import PathLike, check_writable, write_whole


def say(message: str) -> None:
    """Write a line to stderr, above any progress bar."""
    tqdm.write(f"metagen: {message}", file=sys.stderr)


def shared() -> bool:
    """Whether torchrun started this process as one of several."""
    return os.environ.get("WORLD_SIZE", "1") != "1"


def leads() -> bool:
    """Whether this process speaks and writes. Under torchrun, only the first does."""
    return not shared() or os.environ.get("RANK") == "0"


def note(arguments: Namespace, message: str) -> None:
    """Tell of progress, unless --quiet was given."""
    if leads() and not arguments.quiet:
        say(message)


def report(result: Any, as_json: bool = False) -> None:
    """Print text, a dict of JSON values, or an object that has `to_dict`."""
    if as_json:
        result = json.dumps(result if isinstance(result, dict) else result.to_dict(), indent=2)
    elif isinstance(result, dict):
        width = max(map(len, result)) + 2
        result = "\n".join(f"{key:{width}}{_plain(value)}" for key, value in result.items())
    encoding = sys.stdout.encoding or "utf-8"
    print(str(result).encode(encoding, "backslashreplace").decode(encoding))


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_plain(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(_plain, value)) or "none"
    return f"{value:g}" if isinstance(value, float) else "none" if value is None else str(value)


def check_output(path: PathLike, *inputs: PathLike | None) -> None:
    """Before the work, refuse a path that cannot be written or that is one of the `inputs`."""
    if path == "-" or str(path).endswith(("/", os.sep)):
        raise InputError(f"cannot write {path}: give the name of a file")
    check_writable(path)
    files = [p for p in inputs if p is not None and os.path.exists(p)]  # noqa: PTH110  (Any text.)
    if Path(path).is_file() and any(map(Path(path).samefile, files)):
        raise InputError(f"cannot write {path}: it is also an input; choose another name")


def check_plot(path: PathLike | None, *inputs: PathLike | None) -> None:
    """`check_output` for a figure, if one was asked for."""
    if path is not None:
        check_output(path, *inputs)
        from metagen.evaluation.figures import figure_format

        figure_format(path)


def check_table(path: str, *inputs: PathLike | None) -> None:
    """`check_output` for a CSV, unless it goes to stdout."""
    if path != "-":
        from metagen.datasets.writing import check_csv_name

        check_csv_name(path)
        check_output(path, *inputs)


def write_table(rows: Any, path: str) -> None:
    """Write a frame or an array as CSV, to stdout if `path` is "-". Only the first process does."""
    from metagen.datasets.writing import write_csv

    if not leads():
        return
    if path == "-":
        write_csv(rows, sys.stdout.buffer)
    else:
        with write_whole(path) as file:
            write_csv(rows, file)
