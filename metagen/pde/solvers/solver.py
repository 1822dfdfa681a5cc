"""Solve an equation at chosen points and times."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from metagen import distributed
from metagen.errors import InputError, check_choice, check_count, check_seed, warn
from metagen.pde.equations.coefficients import Coefficients
from metagen.pde.equations.domains import Domain
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.equation import Equation
from metagen.pde.equations.guesses import WrongGuess
from metagen.pde.equations.inputs import as_points, as_tensor
from metagen.pde.equations.placement import Absorbed
from metagen.pde.montecarlo.noise import SAMPLINGS
from metagen.pde.solvers.accuracy import MAX_PATHS, MAX_STEPS, Unsolved
from metagen.pde.solvers.density import check_differentiable
from metagen.pde.solvers.diagnostics import check_payoff_gradient
from metagen.pde.solvers.methods import MonteCarlo, default_paths
from metagen.pde.solvers.solution import Solution, joined, mapped

BLOCK = 2**13  # Points × dim that one simulation serves; more are served in turn.


@runtime_checkable
class Method(Protocol):
    """What `solve` asks of an object given as its `method`."""

    def estimate(self, dynamics: Dynamics, paths: int, seed: int) -> Solution:
        """Return u at `dynamics.t`, with one entry for each row of `dynamics.x`."""


def solve_directly(
    equation: Equation,
    t: Any,
    x: Any,
    *,
    paths: int | None = None,
    steps: int | None = None,
    seed: int | None = 0,
) -> Solution:
    """`pde.solve` with its default method, for the packages that `pde.solve` is built on."""
    method = checked_method("second-order", paths, steps, None, None, None)
    return solve_by(method, equation, t, x, paths, seed)


def solve_by(
    method: Method, equation: Equation, t: Any, x: Any, paths: int | None, seed: int | None
) -> Solution:
    """`pde.solve`, for a method that is already checked."""
    seed = shared_seed(seed)
    with own_autograd():
        points, times, shape = checked_points(equation, t, x, seed)
        solution = each_point(
            equation,
            [(rows, at, points[rows]) for at, rows in _blocks(times, shape, equation.dim)],
            lambda dynamics: _estimate(method, dynamics, paths, seed),
            lambda at, x: exactly(boundary_value(equation, at, x)),
        )
        return mapped(solution, lambda column: column.reshape(shape))


def each_point(
    equation: Equation,
    blocks: list[tuple[Tensor, Tensor, Tensor]],
    estimate: Callable[[Dynamics], Solution],
    beyond_wall: Callable[[Tensor, Tensor], Solution],
    *shape: int,
) -> Solution:
    """Join the estimates of blocks of points, setting apart the points that fail.

    Args:
        equation: The equation.
        blocks: Triples of the points' positions in the result, one time, and the points.
        estimate: Solves a block. It is called again if the paths disprove a guess.
        beyond_wall: The answer at a time and at points beyond an absorbing wall.
        shape: Of one point's entry.
    """
    waiting, parts = _placed(equation, blocks, beyond_wall)
    errors = []
    failed = 0
    while waiting:
        rows, dynamics = waiting.pop(0)
        try:
            solution = estimate(dynamics)
            dynamics.guesses.confirm()
            parts.append((rows, solution))
        except WrongGuess:
            waiting.insert(0, (rows, dynamics.corrected()))
        except Unsolved as error:
            bad = error.points
            if len(rows) > 1 and not bad.all():
                waiting += [(rows[mask], dynamics.at(mask)) for mask in (~bad, bad)]
                continue
            unknown = dynamics.x.new_full((len(rows), *shape), math.inf)
            parts.append((rows, Solution(unknown - unknown, unknown, unknown)))
            errors.append((dynamics.x[0, :6].tolist(), error))
            failed += len(rows)
    if len(errors) == len(parts):
        raise errors[0][1]
    if errors:
        warn(
            f"the value is NaN at {failed:,} of the points, such as {errors[0][0]}: {errors[0][1]}"
        )
    return parts[0][1] if len(parts) == 1 else joined(parts)


def _placed(
    equation: Equation,
    blocks: list[tuple[Tensor, Tensor, Tensor]],
    beyond_wall: Callable[[Tensor, Tensor], Solution],
) -> tuple[list[tuple[Tensor, Dynamics]], list[tuple[Tensor, Solution]]]:
    """The dynamics of the points inside the domain, and the answers at those beyond its walls."""
    inside = []
    answers = []
    for rows, t, x in blocks:
        try:
            inside.append((rows, Dynamics(equation, t, x)))
        except Absorbed as error:
            beyond = error.points
            answers.append((rows[beyond], beyond_wall(t, x[beyond])))
            if not beyond.all():
                inside.append((rows[~beyond], Dynamics(equation, t, x[~beyond])))
    if not inside and type(equation.domain) is Domain:
        warn(
            "every point lies outside the domain, and gets the boundary value: check that the "
            "Domain's distance is negative inside"
        )
    return inside, answers


def boundary_value(equation: Equation, t: Tensor, x: Tensor) -> Tensor:
    """u at points (n, dim) on or beyond an absorbing wall, (n,)."""
    time = x.new_zeros(()) if equation.elliptic else t.to(x)
    return Coefficients(equation, x).scalar("boundary", time, x).expand(len(x)).clone()


def exactly(value: Tensor) -> Solution:
    """A value that has no error."""
    return Solution(value, torch.zeros_like(value), torch.zeros_like(value))


@contextmanager
def own_autograd() -> Iterator[None]:
    """The solver differentiates the equation's functions itself, which inference mode forbids."""
    graph = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(graph):
        yield


def shared_seed(seed: int | None) -> int:
    """A whole number. A fresh one is the same in every process."""
    if seed is not None or distributed.size() == 1:
        return check_seed(seed)
    return int(distributed.total(torch.tensor(check_seed(None) % 2**40)))


def checked_points(
    equation: Equation, t: Any, x: Any, seed: int
) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Return the points (n, dim), the times as given, and the shape to which both broadcast."""
    if not isinstance(equation, Equation):
        raise InputError(f"solve needs a pde.Equation, not {type(equation).__name__}")
    if x is None or (t is None and equation.initial is not None):
        raise InputError(f"solve needs {'the points x=' if x is None else 'the time t='}")
    points = as_points(x, equation.dim).clone()
    times = as_tensor("t", 0.0 if t is None else t).to(points.device).clone()
    shape = _common_shape(times, points)
    points = points.expand(*shape, -1).reshape(-1, equation.dim)
    _check_same_call(points, times, seed)
    return points, times, shape


def checked_method(
    method: Any, paths: Any, steps: Any, tolerance: Any, sampling: Any, base: Any
) -> Method:
    """Check the settings, alone and together."""
    if paths is not None:
        check_count("paths", paths, 2, MAX_PATHS)
    if not isinstance(method, str) and isinstance(method, Method):
        if any(setting is not None for setting in (steps, tolerance, sampling, base)):
            raise InputError(f"method={type(method).__name__} takes only paths= and seed=")
        return method
    if sampling is not None:
        check_choice("sampling", sampling, SAMPLINGS)
    if steps is not None:
        check_count("steps", steps, 1, MAX_STEPS)
        if method == "multilevel":
            raise InputError("method='multilevel' chooses its own steps: leave out steps=")
    if tolerance is not None:
        if not (isinstance(tolerance, Real) and 0 < float(tolerance) < math.inf):
            raise InputError(f"tolerance must be a positive number, not {tolerance!r}")
        if paths is not None or steps is not None:
            raise InputError("tolerance= chooses the paths and the steps: leave those out")
    if base is not None and method != "girsanov":
        raise InputError("base= is the drift that method='girsanov' reweights: add that method")
    return MonteCarlo(method, steps, tolerance, sampling, base)


def _common_shape(times: Tensor, points: Tensor) -> tuple[int, ...]:
    if not times.ndim:
        return points.shape[:-1]
    try:
        shape = torch.broadcast_tensors(times, points[..., 0])[0].shape
    except RuntimeError:
        shape = torch.Size([0])
    if not shape.numel():
        raise InputError(
            f"t has shape {tuple(times.shape)} and the points {tuple(points.shape[:-1])}: give "
            "one time, one for each point, or a column of times to get a grid"
        )
    return shape


def _blocks(times: Tensor, shape: tuple[int, ...], dim: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield a time and the indices of some of the points that are wanted at it."""
    size = max(1, BLOCK // max(dim, 16))
    if times.numel() == 1:
        rows = torch.arange(math.prod(shape), device=times.device)
        yield from ((times.reshape(()), block) for block in rows.split(size))
        return
    owners = torch.arange(times.numel(), device=times.device).reshape(times.shape)
    if not times.requires_grad:  # Equal times share a simulation, unless each wants its gradient.
        times, owners = times.unique(return_inverse=True)
    owners = owners.expand(shape).flatten()
    for time, rows in zip(
        times.flatten(), owners.argsort(stable=True).split(owners.bincount().tolist()), strict=True
    ):
        for block in rows.split(size):
            yield time, block


def _estimate(method: Method, dynamics: Dynamics, paths: int | None, seed: int) -> Solution:
    if dynamics.duration > 0:
        if paths is None and not getattr(method, "chooses_paths", False):
            paths = default_paths(dynamics)
        check_payoff_gradient(dynamics)
        if not isinstance(method, MonteCarlo):  # Which can turn to forward paths instead.
            check_differentiable(dynamics)
        return method.estimate(dynamics, paths, seed)  # type: ignore[arg-type]
    return exactly(dynamics.payoff(dynamics.start))


def _check_same_call(points: Tensor, times: Tensor, seed: int) -> None:
    """Pooling the paths of different problems would give a wrong number in silence."""
    if distributed.size() == 1:
        return
    marks = [points.sum(), points.square().sum(), times.sum(), points.new_tensor(seed % 2**20)]
    mine = torch.stack([mark.detach().double() for mark in marks])
    differs = ~torch.isclose(distributed.total(mine) / distributed.size(), mine, rtol=1e-6)
    if distributed.total(differs.sum()) > 0:
        raise InputError("processes share one solve: call it with the same t, x and seed in each")
