"""Check an equation's time and points against its horizon, change of variable and domain."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.equations import probes
from metagen.pde.equations.equation import Equation
from metagen.pde.equations.inputs import all_finite, as_tensor, call
from metagen.pde.equations.volatility import Geometric, Lamperti

if TYPE_CHECKING:
    from metagen.pde.equations.dynamics import Dynamics

SLACK = 1e-6  # How far rounding may put a point past a wall, or a time past the horizon.
ROUND_TRIP = 1e-3, 1e-5  # The relative and absolute error allowed in inverse(forward(x)).
OFF_CENTRE = 1e-3  # The centre of a ball has no normal, so it is taken this far away.


class Absorbed(InputError):
    """The `points`, a mask, lie beyond an absorbing wall, where no path starts."""

    def __init__(self, message: str, points: Tensor) -> None:
        super().__init__(message)
        self.points = points

    def __reduce__(self) -> tuple:
        return InputError, self.args


def time_to_condition(equation: Equation, t: Tensor) -> Tensor:
    """How long paths run, from `t` to the initial or the terminal condition."""
    horizon = as_tensor("horizon", t if equation.horizon is None else equation.horizon).to(t)
    if not 0 <= t.item() <= horizon.item() * (1 + SLACK):
        end = "∞)" if equation.horizon is None else f"{horizon.item():g}]"
        raise InputError(f"t = {t.item():g} is outside the equation's horizon, [0, {end}")
    return t if equation.initial is not None else (horizon - t).clamp_min(0)


def check_inside(equation: Equation, x: Tensor) -> None:
    """Refuse points outside the domain. If they all passed absorbing walls, raise `Absorbed`."""
    if equation.domain is None:
        return
    x = x.detach()
    absorbing, _ = equation.domain.placed(x, None)
    slack = SLACK * (1 + x.abs().amax(-1, keepdim=True))
    outside = ~(equation.domain.gaps(x) >= -slack)[:, 0]
    if not outside.any():
        return
    absorbed = outside & False if absorbing is None else (absorbing.gaps(x) < -slack).any(-1)
    misplaced = outside & ~absorbed
    named = misplaced if misplaced.any() else absorbed
    message = (
        f"{int(named.sum())} of the points lie outside the domain, such as "
        f"{x[named][0, :6].tolist()}; a Domain's distance is negative inside"
    )
    raise InputError(message) if misplaced.any() else Absorbed(message, absorbed)


def check_change(change: Lamperti, x: Tensor) -> None:
    """Refuse a change of variable that is undefined at `x`, or whose inverse does not undo it."""
    y = call("the Lamperti map forward", change.forward, x.shape, x)
    undone = isinstance(change, Geometric) or torch.allclose(
        call("the Lamperti map inverse", change.inverse, x.shape, y), x, *ROUND_TRIP
    )
    if not (undone and all_finite(y)):
        raise InputError(
            "the volatility's change of variable fails at x: Geometric needs positive "
            "points, and Lamperti needs inverse(forward(x)) = x"
        )


def check_without_exit(dynamics: "Dynamics") -> None:
    """Refuse what has no meaning in a domain that no path leaves."""
    equation = dynamics.equation
    if equation.boundary is not None:
        raise InputError("boundary= is u on absorbing walls, and this domain has none")
    rate = dynamics.coefficients.constants.get("rate")
    if equation.elliptic and dynamics.linear and rate is not None and rate <= 0:
        raise InputError("with no absorbing wall, an elliptic equation needs a positive rate")


def try_functions(dynamics: "Dynamics") -> None:
    """Call each function once, on a batch whose length cannot be mistaken for `dim`."""
    rows = 2 if dynamics.equation.dim == 3 else 3
    y = dynamics.start[:1].detach().repeat(rows, 1)
    s = probes.first_instant(dynamics)
    for function in (dynamics.drift, dynamics.factor, dynamics.rate, dynamics.boundary):
        function(s, y)
    dynamics.source(s, y, dynamics.payoff(y), torch.zeros_like(y))
    if dynamics.equation.obstacle is not None:
        dynamics.obstacle(s, y)


def exit_time_scale(dynamics: "Dynamics") -> Tensor:
    """The time in which paths begin to exit, from the point that is farthest from the walls."""
    assert dynamics.domain is not None
    y = dynamics.start.detach()
    factor = dynamics.factor(probes.first_instant(dynamics), y)
    variances = dynamics.domain.variances(y + OFF_CENTRE * probes.offsets(y)[:1], factor)
    times = (dynamics.domain.gaps(y).square() / variances).detach().nan_to_num(0, 0)
    to_nearest_wall = times.where(times > 0, torch.inf).amin(-1).nan_to_num(0, 0)
    longest = to_nearest_wall.max()
    return longest / dynamics.equation.dim if longest > 0 else dynamics.duration
