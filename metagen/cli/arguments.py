"""Every command's flags and help. Nothing here may import torch."""

import re
from argparse import (
    Action,
    ArgumentError,
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    Namespace,
)
from typing import Any

import metagen
from metagen.cli import pde
from metagen.cli.seeds import add_seed

_DATA = (
    "a long table, a folder with a file per task, - (stdin), or else a name from `metagen datasets`"
)
_ROWS = "a table of rows from one task, or - (stdin)"
_MODEL = "a file from `metagen adapt`, or from `metagen fit` for the distribution with no rows seen"


def build_parser() -> ArgumentParser:
    """Each command sets `runs` to the module and the function that carry it out."""
    parser = ArgumentParser(
        "metagen",
        description=metagen.__doc__,
        epilog="Start with `metagen demo`. `metagen COMMAND --help` lists a command's flags.",
    )
    parser.add_argument("--version", action="version", version=f"metagen {metagen.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, summary: str, module: str = "commands") -> ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary)
        added.set_defaults(runs=(module, name))
        added.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        return added

    schema = command("schema", "show what each column of a family holds, as JSON to edit")
    _add_family(schema)
    schema.set_defaults(schema="auto")
    schema.add_argument(
        "-o", "--output", metavar="FILE", default="-", help="the JSON to write (default: stdout)"
    )

    fit = command("fit", "learn a prior from a family of tasks")
    _add_family(fit)
    _add_training(fit)
    fit.add_argument("-o", "--output", metavar="PRIOR", required=True, help="the file to write")
    fit.add_argument("--preset", choices=["default", "paper"], default="default", help="the method")
    fit.add_argument("--resume", action="store_true", help="continue from PRIOR.checkpoint")

    adapt = command("adapt", "adapt a prior to a few rows of a new task")
    adapt.add_argument("prior", metavar="PRIOR", help="a file from `metagen fit`")
    adapt.add_argument("rows", metavar="ROWS", help=_ROWS)
    adapt.add_argument("-o", "--output", metavar="MODEL", required=True, help="the file to write")
    _add_steps(
        adapt,
        "0 turns training off; any other N also trains a free drift for N steps and keeps it, "
        "which overfits few rows (default: keep only the training that held-out rows confirm)",
    )

    sample = command("sample", "draw rows from a model")
    sample.add_argument("model", metavar="MODEL", help=_MODEL)
    sample.add_argument(
        "-n", type=int, required=True, help="the number of rows; unnamed columns become x1, x2, ..."
    )
    sample.add_argument("--method", choices=["ode", "sde"], default="ode", help="the sampler")

    sample.add_argument(
        "--given",
        action="append",
        metavar="COLUMN=VALUE",
        help="a value, levels or a range: wind=N, wind=N,NE, temp=20:25 or day=2024-06-01: "
        "(repeatable; give a level that holds a comma in a flag of its own)",
    )

    impute = command("impute", "fill the empty cells of a table", "questions")
    predict = command("predict", "predict one column from the rest of each row", "questions")
    outliers = command("outliers", "give each row a p-value, and name its oddest cell", "questions")
    score = command("score", "give the log density of each row, in nats")
    evaluate = command("evaluate", "measure a model on held-out rows")
    for reads_rows in (impute, predict, outliers, score, evaluate):
        reads_rows.add_argument("model", metavar="MODEL", help=_MODEL)
        reads_rows.add_argument("rows", metavar="ROWS", help=_ROWS)
    impute.add_argument(
        "--draws",
        type=int,
        metavar="M",
        help="stack M random completions, numbered in a column `draw` (default: one table of "
        "medians and likeliest levels)",
    )
    predict.add_argument("--column", metavar="NAME", required=True, help="the column to predict")
    predict.add_argument(
        "--level", type=float, default=0.9, metavar="P", help="of the interval (default: 0.9)"
    )
    evaluate.add_argument(
        "--categories-plot", metavar="FILE", help="also draw the shares of each category's levels"
    )

    compare = command("compare", "set the model against baselines on held-out tasks")
    _add_family(compare)
    _add_training(compare)
    compare.add_argument(
        "--shots", type=int, nargs="+", default=[5, 20, 50], metavar="N", help="rows to adapt to"
    )
    compare.add_argument(
        "--impute",
        action=BooleanOptionalAction,
        help="also score the filling of hidden cells (default: up to 50 columns)",
    )

    demo = command("demo", "run the whole job on a table of flights", "demo")
    demo.add_argument(
        "-o",
        "--output",
        metavar="FOLDER",
        default="metagen-demo",
        help="where to leave the prior, the model, its rows and figures (default: %(default)s)",
    )
    _add_steps(demo, "training steps (default: a short fit)")

    solve = command("pde", "solve a ready-made partial differential equation")
    solve.set_defaults(runs=("pde", "run"))
    pde.add_arguments(solve)

    command("datasets", "list the families that need no file")
    info = command("info", "describe a saved prior, model or operator")
    info.add_argument("file", metavar="FILE", help="a file that metagen saved")

    for each in (sample, impute, predict, outliers, score):
        each.add_argument(
            "-o", "--output", metavar="FILE", default="-", help="a CSV to write (default: stdout)"
        )
    for each in (predict, evaluate, compare):
        each.add_argument("--plot", metavar="FILE", help="also draw a figure: .png, .pdf or .svg")
    for each in (evaluate, compare, info):
        each.add_argument("--json", action="store_true", help="print JSON")
    for each in (fit, adapt, sample, impute, outliers, evaluate, compare, demo):
        add_seed(each)
    for each in (fit, adapt, sample, impute, predict, outliers, score, evaluate):
        each.add_argument("--device", default="cpu", help="a torch device (default: cpu)")
    for each in (schema, fit, adapt, impute, predict, outliers, score, evaluate, compare):
        _add_table(each)
    return parser


def _add_steps(parser: ArgumentParser, text: str = "training steps (default: automatic)") -> None:
    parser.add_argument("--steps", type=int, metavar="N", help=text)


def _add_family(parser: ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help=_DATA)
    parser.add_argument("--task", metavar="COLUMN", help="the column that names each row's task")


def _add_training(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--schema",
        metavar="auto|FILE",
        help="model categories, dates and empty cells too: detect them, or use a file from "
        "`metagen schema` (default: complete rows of numbers only, unless DATA has its own schema)",
    )
    parser.add_argument(
        "--bound",
        type=_bound,
        action=_Bounds,
        default={},
        metavar="COLUMN=LOW:HIGH",
        help="keep a column within limits, as in age=0:120 or age=0: (repeatable)",
    )
    _add_steps(parser)


def _add_table(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading tables",
        "Each is detected unless it is given. Write names as `age weight` or `age,weight`, and a "
        "comma within a name as 'a\\,b'.",
    )
    for flag, text in (("--columns", "use these columns"), ("--ignore", "leave these columns out")):
        group.add_argument(flag, nargs="+", action=_Names, metavar="NAME", help=text)
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    group.add_argument("--delimiter", metavar="CHARACTER", help="such as ';' or tab")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1251 or shift_jis")
    group.add_argument("--header", type=int, metavar="ROW", help="the header's row; 0 for none")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")


class _Names(Action):
    """Gather names given as `a b` or `a,b`. The commas in "weight, kg" and in a\\,b are kept."""

    def __call__(self, _: ArgumentParser, arguments: Namespace, texts: Any, __: Any = None) -> None:
        names = [name for text in texts for name in re.split(r"(?<!\\),(?! )", text) if name]
        earlier = getattr(arguments, self.dest) or []
        setattr(arguments, self.dest, earlier + [name.replace("\\,", ",") for name in names])


class _Bounds(Action):
    """Gather limits by column. A second --bound for one column would undo the first."""

    def __call__(self, _: ArgumentParser, arguments: Namespace, bound: Any, __: Any = None) -> None:
        column, limits = bound
        if column in arguments.bound:
            raise ArgumentError(self, f"give both limits of {column!r} at once, as LOW:HIGH")
        arguments.bound = {**arguments.bound, column: limits}


def _bound(text: str) -> tuple[str, tuple[float | None, float | None]]:
    column, _, limits = text.rpartition("=")
    try:
        low, high = (float(limit) if limit.strip() else None for limit in limits.split(":"))
    except ValueError:
        column = ""
    if not column:
        raise ArgumentTypeError(f"{text!r} is not COLUMN=LOW:HIGH, such as age=0:120 or age=0:")
    return column, (low, high)
