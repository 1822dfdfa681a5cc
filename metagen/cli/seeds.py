"""The --seed flag, which takes a number or asks for a fresh one."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace

from metagen.cli.output import say, shared
from metagen.errors import InputError, check_seed


def add_seed(parser: ArgumentParser) -> None:
    """Give a command the flag."""
    text = "a number, or `random` to draw and show one (default: 0, the same noise in every run)"
    parser.add_argument("--seed", type=_seed, default=0, metavar="S", help=text)


def settle_seed(arguments: Namespace) -> None:
    """Replace `--seed random` by a fresh number, and show it so that the run can be repeated."""
    if getattr(arguments, "seed", 0) is None:
        if shared():
            raise InputError("several processes must share one seed: give --seed a number")
        arguments.seed = check_seed(None)
        say(f"drew --seed {arguments.seed}")


def _seed(text: str) -> int | None:
    try:
        return None if text.lower() in ("random", "none") else int(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a whole number nor `random`") from None
