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
from collections.abc import Callable
from typing import Any

import metagen
from metagen.cli import pde
from metagen.cli.seeds import add_seed

_DATA = (
    "a long table, a folder with a file per task, - (stdin), or else a name from `metagen datasets`"
)
_ROWS = "a table of rows, or - (stdin)"
_TASK = "the column that names each row's task (repeat it if several do)"
_OWN_ROWS = f"{_TASK}; the prior is then first adapted to each task's rows"
PRESETS = ("default", "flow", "diffusion", "paper")
_MODEL = "a file from `metagen adapt`, or from `metagen fit` for the distribution with no rows seen"

NewCommand = Callable[..., ArgumentParser]  # of a name, a summary and the module that runs it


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

    _add_fitting_commands(command)
    _add_drawing_commands(command)
    _add_question_commands(command)
    _add_checking_commands(command)
    _add_other_commands(command)
    return parser


def _add_fitting_commands(command: NewCommand) -> None:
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
    fit.add_argument("--preset", choices=PRESETS, default="default", help="the method")
    fit.add_argument("--resume", action="store_true", help="continue from PRIOR.checkpoint")
    _add_device(fit)

    adapt = command("adapt", "adapt a prior to the rows of one task, or of each task in a table")
    adapt.add_argument(
        "prior", metavar="PRIOR", help="a file from `metagen fit`, or from `adapt` to add rows to"
    )
    _add_rows(adapt, f"{_TASK}; without it, all the rows are of one task")
    adapt.add_argument("-o", "--output", metavar="MODEL", required=True, help="the file to write")
    _add_steps(
        adapt,
        "0 turns training off; under a density, any other N also trains a free drift for N steps "
        "and keeps it, which overfits few rows (default: keep what held-out rows confirm)",
    )
    add_seed(adapt)
    _add_device(adapt)


def _add_drawing_commands(command: NewCommand) -> None:
    sample = command("sample", "draw rows, paths or whole new tasks", "drawing")
    _add_model(sample)
    size = sample.add_mutually_exclusive_group(required=True)
    size.add_argument(
        "-n", type=int, help="the rows or paths of each task; unnamed columns become x1, x2, ..."
    )
    size.add_argument(
        "--tasks", type=int, metavar="N", help="draw N new tasks from a prior, as one long table"
    )
    sample.add_argument("--times", nargs="+", metavar="TIME", help="draw paths through these times")
    sample.add_argument("--method", choices=["ode", "sde"], default="ode", help="the sampler")
    sample.add_argument(
        "--given",
        action="append",
        metavar="COLUMN=VALUE",
        help="a value, levels or a range: wind=N, wind=N,NE, temp=20:25 or day=2024-06-01: "
        "(repeatable; give a level that holds a comma in a flag of its own)",
    )
    add_seed(sample)
    _add_csv(sample)

    forecast = command("forecast", "predict every number at some times", "drawing")
    _add_model(forecast)
    _add_rows(forecast, _TASK, "the records to adapt a prior to first, or - (stdin)", nargs="?")
    forecast.add_argument(
        "--times", nargs="+", required=True, metavar="TIME", help="numbers or dates"
    )
    _add_level(forecast)
    _add_plot(forecast)
    forecast.add_argument(
        "--column",
        metavar="NAME",
        help="the only number to forecast (default: all; plot the first)",
    )
    forecast.add_argument(
        "--plot-task", metavar="NAME", help="the task to plot (default: the first)"
    )
    _add_csv(forecast)


def _add_question_commands(command: NewCommand) -> None:
    impute = command("impute", "fill the empty cells of a table", "questions")
    predict = command("predict", "predict one column from the rest of each row", "questions")
    outliers = command("outliers", "give each row a p-value, and name its oddest cell", "questions")
    score = command("score", "give the log density of each row, in nats", "questions")
    for question in (impute, predict, outliers, score):
        _add_model(question)
        _add_rows(question, _OWN_ROWS)
        _add_csv(question)
    impute.add_argument(
        "--draws",
        type=int,
        metavar="M",
        help="stack M random completions, numbered in a column `draw` (default: one table of "
        "medians and likeliest levels)",
    )
    add_seed(impute)
    predict.add_argument("--column", metavar="NAME", required=True, help="the column to predict")
    _add_level(predict)
    _add_plot(predict)
    add_seed(outliers)


def _add_checking_commands(command: NewCommand) -> None:
    evaluate = command("evaluate", "measure a model on held-out rows")
    _add_model(evaluate)
    evaluate.add_argument("rows", metavar="ROWS", help=_ROWS)
    _add_table(evaluate)
    _add_plot(evaluate)
    evaluate.add_argument(
        "--categories-plot", metavar="FILE", help="also draw the shares of each category's levels"
    )
    add_seed(evaluate)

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
    _add_plot(compare)

    report = command("report", "write one page on how far the model can be trusted", "report")
    _add_family(report)
    report.add_argument(
        "--schema", metavar="auto|FILE", help="a file from `metagen schema` (default: auto)"
    )
    _add_steps(report)
    add_seed(report)
    report.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        default="report.html",
        help="the page to write (default: %(default)s)",
    )

    for contest in (compare, report):
        contest.add_argument("--column", metavar="NAME", help="score this column alone")
        contest.add_argument(
            "--baselines", nargs="+", metavar="NAME", help="the baselines (default: all that apply)"
        )
    for each in (evaluate, compare, report):
        each.add_argument("--json", action="store_true", help="print JSON")


def _add_other_commands(command: NewCommand) -> None:
    demo = command("demo", "run the whole job on a table of flights", "demo")
    demo.add_argument(
        "-o",
        "--output",
        metavar="FOLDER",
        default="metagen-demo",
        help="where to leave the prior, the model, its rows and figures (default: %(default)s)",
    )
    _add_steps(demo, "training steps (default: a short fit)")
    add_seed(demo)

    solve = command("pde", "solve a ready-made partial differential equation")
    solve.set_defaults(runs=("pde", "run"))
    pde.add_arguments(solve)

    command("datasets", "list the families that need no file")
    info = command("info", "describe a saved prior, model or operator")
    info.add_argument("file", metavar="FILE", help="a file that metagen saved")
    info.add_argument("--json", action="store_true", help="print JSON")


def _add_model(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=_MODEL)
    _add_device(parser)


def _add_device(parser: ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="a torch device (default: cpu)")


def _add_rows(parser: ArgumentParser, of_task: str, text: str = _ROWS, nargs: Any = None) -> None:
    parser.add_argument("rows", metavar="ROWS", nargs=nargs, help=text)
    parser.add_argument("--task", action=_Task, metavar="COLUMN", help=of_task)
    _add_table(parser)


def _add_csv(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", metavar="FILE", default="-", help="a CSV to write (default: stdout)"
    )


def _add_plot(parser: ArgumentParser) -> None:
    parser.add_argument("--plot", metavar="FILE", help="also draw a figure: .png, .pdf or .svg")


def _add_level(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--level", type=float, default=0.9, metavar="P", help="of the interval (default: 0.9)"
    )


def _add_steps(parser: ArgumentParser, text: str = "training steps (default: automatic)") -> None:
    parser.add_argument("--steps", type=int, metavar="N", help=text)


def _add_family(parser: ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help=_DATA)
    parser.add_argument("--task", action=_Task, metavar="COLUMN", help=_TASK)
    parser.add_argument(
        "--time", metavar="COLUMN", help="the column of each row's time (implies --schema auto)"
    )
    _add_table(parser)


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
    add_seed(parser)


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


class _Task(Action):
    """Keep one column's name as it is, and gather those of several flags in a list."""

    def __call__(self, _: ArgumentParser, arguments: Namespace, name: Any, __: Any = None) -> None:
        earlier = [arguments.task] if isinstance(arguments.task, str) else arguments.task or []
        names = list(dict.fromkeys([*earlier, name]))
        arguments.task = names if len(names) > 1 else name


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
