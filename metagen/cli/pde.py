"""`metagen pde`: solve a ready-made equation. Nothing here imports torch until it runs."""

import inspect
import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from metagen.cli import ngo
from metagen.cli.output import check_plot, leads, report
from metagen.cli.seeds import add_seed
from metagen.errors import InputError, check_choice, check_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch import Tensor

    from metagen.pde import Equation, Solution


class Setting(NamedTuple):
    """Where an equation of `pde.problems` is solved unless the flags say otherwise."""

    t: float = 0.0
    x: tuple[float, ...] = (0.0,)  # Repeated to the dimension.
    reach: float = 2.0  # How far the slice goes to each side.
    published: float | None = None  # For the defaults, where there is no formula.


SETTINGS = {
    "allen-cahn": Setting(published=0.052802),
    "american-put": Setting(x=(36.0,), reach=12.0, published=4.4867),
    "barenblatt": Setting(x=(1.0, 0.5), reach=0.9),
    "best-of-call": Setting(x=(100.0,), reach=50.0),
    "black-scholes": Setting(x=(100.0,), reach=50.0),
    "burgers": Setting(),
    "cir-bond": Setting(x=(0.04,), reach=0.03),
    "default-risk": Setting(x=(100.0,), reach=50.0, published=57.3),
    "exit-time": Setting(reach=1.0),
    "fokker-planck": Setting(t=0.5, reach=4.0),
    "heston": Setting(x=(100.0, 0.04), reach=50.0),
    "hjb": Setting(),
    "random-linear": Setting(t=0.25, x=(0.3,), reach=0.5),
    "random-semilinear": Setting(x=(0.3,), reach=0.5),
}
SLICE_POINTS = 21


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="NAME", choices=SETTINGS, type=_dashed, help=", ".join(SETTINGS))
    add("--dim", type=int, metavar="D", help="the dimension (default: the equation's own)")
    add("--t", type=float, metavar="T", help="the time")
    add("--x", type=float, nargs="+", metavar="X", help="the point; one number stands for all")
    add(
        "--set",
        type=_parameter,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter, as in strike=90 or volatility=0.2,0.3 (repeatable)",
    )
    methods = ["second-order", "euler", "girsanov", "multilevel", "ngo"]
    add("--method", choices=methods, help="the scheme; ngo is the pretrained operator")
    add("--sampling", choices=["antithetic", "random", "sobol"], help="the noise of the paths")
    add("--paths", type=int, metavar="N", help="default: 100000; fewer if American or semi-linear")
    add("--steps", type=int, metavar="N", help="time steps (default: as the bias needs)")
    add("--tolerance", type=float, metavar="E", help="choose paths and steps for this error")
    add_seed(parser)
    add("--device", default="cpu", help="a torch device (default: cpu)")
    add("--plot", metavar="FILE", help="also draw a slice along x1: .png, .pdf or .svg")
    add("--json", action="store_true", help="print JSON")
    ngo.add_arguments(parser)


def run(arguments: Namespace) -> None:
    from metagen import distributed, pde

    check_plot(arguments.plot)
    setting, equation = SETTINGS[arguments.name], _equation(arguments)
    if equation.elliptic and arguments.t is not None:
        raise InputError(f"{arguments.name} has no time: leave out --t")
    t, x = setting.t if arguments.t is None else arguments.t, _point(arguments, equation.dim)
    options = {key: getattr(arguments, key) for key in ("steps", "tolerance", "sampling", "seed")}
    with distributed.launched():
        method = ngo.method(arguments, equation, t, x) or arguments.method or "second-order"
        solve = partial(pde.solve, equation, t, method=method, paths=arguments.paths, **options)
        solution = solve(x=x)
        if leads():
            report(_summary(arguments, equation, t, x, solution), arguments.json)
        if arguments.plot:
            paths = None if arguments.tolerance else max(solution.paths // 10, 500)
            figure = _slice(arguments.name, equation, t, x, partial(solve, paths=paths))
            if leads():
                from metagen.evaluation.figures import save_figure

                save_figure(figure, arguments.plot)


def _equation(arguments: Namespace) -> "Equation":
    from metagen.pde import problems

    build = getattr(problems, arguments.name.replace("-", "_"))
    declared = inspect.signature(build).parameters
    numeric = [key for key in declared if key not in ("dim", "drift", "initial", "payoff", "seed")]
    parameters = dict(arguments.set)
    for key, value in parameters.items():
        check_choice("parameter", key, numeric)
        per_asset = (
            key in ("dividend", "volatility")
            and declared[key].annotation is Any
            and "dim" in declared
        )
        if isinstance(value, list) and not (per_asset or key in ("coefficients", "exercise")):
            raise InputError(f"{key} must be one number")
    if arguments.dim is not None:
        parameters["dim"] = check_count("dim", arguments.dim)
    elif len(arguments.x or ()) > 1:
        parameters["dim"] = len(arguments.x)
    dim = None if "dim" in declared else parameters.pop("dim", None)
    equation = build(**parameters)
    if dim not in (None, equation.dim):
        raise InputError(f"{arguments.name} has {equation.dim} coordinates, not {dim}")
    if arguments.name == "heston" and len(arguments.x or ()) == 1:
        raise InputError("heston needs a price and a variance, as in --x 100 0.04")
    return equation


def _point(arguments: Namespace, dim: int) -> "Tensor":
    import torch

    from metagen.stochastic.seeding import check_device

    if arguments.x and len(arguments.x) not in (1, dim):
        raise InputError(f"--x has {len(arguments.x)} numbers, but the dimension is {dim}")
    pattern = arguments.x or SETTINGS[arguments.name].x
    return torch.tensor([(pattern * dim)[:dim]], device=check_device(arguments.device))


def _summary(
    arguments: Namespace, equation: "Equation", t: float, x: "Tensor", solution: "Solution"
) -> dict[str, Any]:
    standard = not (arguments.set or arguments.x or t) and equation.dim == _default_dim(
        arguments.name
    )
    summary = {
        "equation": arguments.name,
        "dim": equation.dim,
        "t": None if equation.elliptic else t,
        "value": solution.value.item(),
        "stderr": solution.stderr.item(),
        "bias": None if solution.bias is None else solution.bias.item(),
        "interval": [end.item() for end in solution.interval()],
        "exact": equation.exact and equation.exact(t, x).item(),
        "published": SETTINGS[arguments.name].published if standard else None,
        "ess": None if solution.ess is None else solution.ess.item(),
        "method": solution.method or None,
        "paths": solution.paths,
        "steps": solution.steps,
    }
    return {key: value for key, value in summary.items() if arguments.json or value is not None}


def _slice(
    name: str, equation: "Equation", t: float, x: "Tensor", solve: Callable[["Tensor"], "Solution"]
) -> "Figure":
    """u along the first coordinate, through the point `x`."""
    import torch
    from matplotlib.figure import Figure

    from metagen.pde import Ball, Geometric

    reach, points = SETTINGS[name].reach, x.repeat(SLICE_POINTS, 1)
    if isinstance(equation.volatility, Geometric) or name in ("cir-bond", "heston"):
        # Prices stay positive, whatever their unit.
        reach *= x[0, 0].item() / SETTINGS[name].x[0]
    if isinstance(equation.domain, Ball):
        points[:, 0] = 0
        reach = (equation.domain.radius**2 - points[0].square().sum()).relu().sqrt().item()
    points[:, 0] += torch.linspace(-reach, reach, SLICE_POINTS).to(x)
    solution, along = solve(points), points[:, 0].cpu()
    value, top = solution.value.detach().cpu(), solution.interval()[1].cpu()
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    if equation.exact:
        axes.plot(along, equation.exact(t, points).cpu(), color="0.3", label="exact")
    axes.errorbar(along, value, top - value, fmt="o", ms=4, label="estimate, 95% interval")
    when = "" if equation.elliptic else f", t = {t:g}"
    axes.set(xlabel="$x_1$", ylabel="$u$", title=f"{name}, {equation.dim}-d{when}")
    axes.legend()
    return figure


def _default_dim(name: str) -> int:
    from metagen.pde import problems

    return getattr(problems, name.replace("-", "_"))().dim


def _dashed(name: str) -> str:
    return name.lower().replace("_", "-")


def _parameter(text: str) -> tuple[str, float | list[float]]:
    key, _, numbers = text.partition("=")
    try:
        values = [float(number) for number in numbers.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE, such as strike=90") from None
    if not all(map(math.isfinite, values)):
        raise ArgumentTypeError(f"{key} must be finite")
    return key, values if len(values) > 1 else values[0]
