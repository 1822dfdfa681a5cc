"""The flags of `metagen pde` that train and use a Neural Girsanov Operator."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

import metagen
from metagen.cli.output import check_output, leads, note
from metagen.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

    from metagen.pde import NGO, Equation

POINTS = 64  # To train from, within half a unit of x; or within half of x, if it is a price.


def add_arguments(parser: ArgumentParser) -> None:
    """Add the flags of a fitted operator. `--method ngo` is the pretrained one."""
    group = parser.add_argument_group("Neural Girsanov Operator")
    add = group.add_mutually_exclusive_group().add_argument
    add("--ngo", metavar="FILE", help="solve with the operator in FILE")
    add("--train-ngo", metavar="FILE", help="fit an operator, write it to FILE and solve with it")
    group.add_argument("--preset", choices=["default", "paper"], help="the networks to train")
    group.add_argument("--iterations", type=int, metavar="N", help="of training (default: 1000)")


def method(arguments: Namespace, equation: "Equation", t: float, x: "Tensor") -> "NGO | None":
    """The operator that the flags ask for, if any."""
    given = {key: value for key, value in vars(arguments).items() if value is not None}
    settings = {key: given[key] for key in ("preset", "iterations") if key in given}
    if settings and "train_ngo" not in given:
        raise InputError(f"--{next(iter(settings))} is a setting of --train-ngo: add that flag")
    if not given.keys() & {"ngo", "train_ngo"}:
        return None
    for key in ("method", "sampling", "steps", "tolerance"):
        if key in given:
            raise InputError(f"an NGO has its own scheme: leave out --{key}")
    if "train_ngo" in given:
        return _trained(arguments, settings, equation, t, x)
    operator = metagen.load(arguments.ngo, arguments.device)
    if not isinstance(operator, metagen.pde.NGO):
        raise InputError(f"{arguments.ngo} holds no NGO: write one with --train-ngo")
    return operator


def _trained(
    arguments: Namespace, settings: dict, equation: "Equation", t: float, x: "Tensor"
) -> "NGO":
    """A random equation stands for its family, and any other for itself."""
    from metagen import pde
    from metagen.stochastic.seeding import generator, uniform

    def member(seed: int) -> "Equation":
        if arguments.name == "random-linear":
            return pde.problems.random_linear(equation.dim, seed=seed)
        if arguments.name == "random-semilinear":
            return pde.problems.random_semilinear(
                equation.dim, None, seed, float(equation.horizon or 0)
            )
        return equation

    check_output(arguments.train_ngo)
    offsets = uniform((POINTS, equation.dim), x, generator(arguments.seed)) - 0.5
    points = x + offsets * (x if isinstance(equation.volatility, pde.Geometric) else 1)
    progress = leads() and not arguments.quiet
    settings["pretrained"] = settings.get("preset") != "paper"
    operator = pde.NGO(seed=arguments.seed, device=x.device, progress=progress, **settings)
    operator.fit(member, t=t, x=points)
    if leads():
        operator.save(arguments.train_ngo)
    note(arguments, f"wrote {arguments.train_ngo}")
    return operator
