"""`solve`: find the method that a call names, and hand it the equation."""

from typing import Any

from metagen.errors import InputError, check_choice
from metagen.pde.equations.equation import Equation
from metagen.pde.ngo.operator import shipped_operator
from metagen.pde.solvers.methods import METHODS
from metagen.pde.solvers.solution import Solution
from metagen.pde.solvers.solver import Method, checked_method, solve_by


def solve(
    equation: Equation,
    t: Any = None,
    x: Any = None,
    method: str | Method = "second-order",
    *,
    paths: int | None = None,
    steps: int | None = None,
    tolerance: float | None = None,
    sampling: str | None = None,
    base: Any = None,
    seed: int | None = 0,
) -> Solution:
    """Estimate u(t, x) at chosen points, as a mean over paths (Feynman-Kac), with an error bar.

    Under torch.distributed, every process makes the same call and simulates a share of the paths;
    different points, times or seeds are an error. Each process fits the whole of a semi-linear
    regression or a stopping rule. A gradient comes from the process's own paths, so it is unbiased,
    but noisier until you average it over the processes.

    The backward pass of a large solve simulates its paths again instead of storing them, and raises
    an error if the equation's functions have changed in between.

    Args:
        equation: The equation.
        t: Times that broadcast against the points; a column of them gives a grid. Zero unless
            given. An initial-value equation needs it, and an elliptic one has none.
        x: The points, (..., dim). Paths take their device and precision.
        method: "second-order", "euler", "girsanov", "multilevel", "ngo", or an `NGO` of your own.
            "ngo" takes only `paths`, `steps` and `seed`, and your own only `paths` and `seed`.
        paths: From each point. Unless given, 100,000; 20,000 if one may stop at any time, and
            10,000 for a semi-linear equation, or fewer if it needs more steps than foreseen and
            has little noise. The NGO chooses its own number.
        steps: Of time; more if the equation's breaks, events or cycles need them. An elliptic path
            takes this many for each factor of e in its time. Unless given, there are enough to
            bring the measured bias under half the standard error. "multilevel" always chooses them.
        tolerance: Choose paths and steps so that 1.96·stderr + bias is at most this. It cannot be
            given together with either.
        sampling: "antithetic", "random" or "sobol", which rounds `paths` up to a power of two and
            splits them among 32 independent scramblings. Unless given, it is "random" for "euler",
            "girsanov" and an obstacle, and otherwise "antithetic".
        base: The drift of the paths that "girsanov" reweights: a number, a vector or
            `base(t, x)`. Zero unless given.
        seed: Equal seeds give equal results. None gives fresh noise.

    Returns:
        The estimates and their errors, shaped as `t` and the points broadcast. A point whose paths
        mostly explode or never exit gets NaN and a warning, and leaves the others as they are. A
        point beyond an absorbing wall gets the boundary value.

    Raises:
        InputError: If a setting is bad, the method does not serve the equation, or no point can be
            solved.

    Example:
        >>> from metagen import pde
        >>> call = pde.problems.black_scholes(strike=65.0, rate=0.08, horizon=0.25)
        >>> round(pde.solve(call, t=0.0, x=[60.0], sampling="sobol").value.item(), 2)
        2.13
    """
    if isinstance(method, str) or not isinstance(method, Method):
        check_choice("method", method, (*METHODS, "ngo"))
    if method == "ngo":
        if any(setting is not None for setting in (tolerance, sampling, base)):
            raise InputError("method='ngo' takes only paths=, steps= and seed=")
        method = shipped_operator(steps)
        steps = None  # The operator holds them.
    solver = checked_method(method, paths, steps, tolerance, sampling, base)
    return solve_by(solver, equation, t, x, paths, seed)
