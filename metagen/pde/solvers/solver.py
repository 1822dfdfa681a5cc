"""Solve an equation at chosen points and times."""

import math
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from metagen import distributed
from metagen.errors import InputError, check_choice, check_count
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.equation import Equation
from metagen.pde.equations.inputs import as_points, as_tensor
from metagen.pde.montecarlo.noise import SAMPLINGS
from metagen.pde.solvers import semilinear
from metagen.pde.solvers.accuracy import MAX_PATHS, MAX_STEPS
from metagen.pde.solvers.methods import METHODS, MonteCarlo
from metagen.pde.solvers.solution import Solution

PATHS = 100_000
BLOCK = 2**13  # Points × dim that one simulation serves; more are served in turn.


@runtime_checkable
class Method(Protocol):
    """What `solve` asks of an object given as its `method`."""

    def estimate(self, dynamics: Dynamics, paths: int, seed: int) -> Solution:
        """Return u at `dynamics.t`, with one entry for each row of `dynamics.x`."""


# Methods that are built on this package enter their names here. Each is made from `steps`.
NAMED_METHODS: dict[str, Callable[[int | None], Method]] = {}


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
    seed: int = 0,
) -> Solution:
    """Estimate u(t, x) at the points `x` (..., dim), for times `t` that broadcast against them.

    - `t`: 0 unless given; an initial-value equation needs it, and an elliptic one has none.
    - `method`: "second-order", "euler", "girsanov", "multilevel", "ngo", or an `NGO` of your own.
    - `paths`: from each point; 100,000 unless given, or 10,000 for a semi-linear equation.
    - `steps`: unless given, enough to bring the measured bias under half the standard error.
    - `tolerance`: choose paths and steps so that 1.96·stderr + bias is at most this.
    - `sampling`: "antithetic", "random" (the default for "euler" and "girsanov") or "sobol".
    - `base`: the drift of the paths that "girsanov" reweights; none unless given.

    Under torch.distributed, every process makes the same call and simulates a share of the paths.
    """
    if not isinstance(equation, Equation):
        raise InputError(f"solve needs a pde.Equation, not {type(equation).__name__}")
    if x is None or (t is None and equation.initial is not None):
        raise InputError(f"solve needs {'the points x=' if x is None else 'the time t='}")
    check_count("seed", seed, low=0)
    solver = _method(method, paths, steps, tolerance, sampling, base)
    graph = torch.is_grad_enabled()
    # The solver differentiates the equation's functions itself, which inference mode forbids.
    with torch.inference_mode(False), torch.set_grad_enabled(graph):
        points = as_points(x, equation.dim).clone()
        times = as_tensor("t", 0.0 if t is None else t).to(points.device).clone()
        shape = _common_shape(times, points)
        points = points.expand(*shape, -1).reshape(-1, equation.dim)
        _check_same_call(points, times, seed)
        blocks = [
            (rows, Dynamics(equation, at, points[rows]))
            for at, rows in _blocks(times, shape, equation.dim)
        ]
        parts = [_estimate(solver, dynamics, paths, seed) for _, dynamics in blocks]
        return _joined(parts, torch.cat([rows for rows, _ in blocks]).argsort().reshape(shape))


def _method(
    method: Any, paths: Any, steps: Any, tolerance: Any, sampling: Any, base: Any
) -> Method:
    """Check the settings, alone and together."""
    if paths is not None:
        check_count("paths", paths, 2, MAX_PATHS)
    if isinstance(method, str) and method in NAMED_METHODS:
        if any(setting is not None for setting in (tolerance, sampling, base)):
            raise InputError(f"method={method!r} takes only paths=, steps= and seed=")
        return NAMED_METHODS[method](steps)
    if isinstance(method, Method):
        if any(setting is not None for setting in (steps, tolerance, sampling, base)):
            raise InputError(f"method={type(method).__name__} takes only paths= and seed=")
        return method
    check_choice("method", method, (*METHODS, *NAMED_METHODS))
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
    owners = torch.arange(times.numel(), device=times.device).reshape(times.shape)
    if not times.requires_grad:  # Equal times share a simulation, unless each wants its gradient.
        times, owners = times.unique(return_inverse=True)
    owners = owners.expand(shape).flatten()
    for time, rows in zip(
        times.flatten(), owners.argsort(stable=True).split(owners.bincount().tolist()), strict=True
    ):
        for block in rows.split(max(1, BLOCK // max(dim, 16))):
            yield time, block


def _estimate(method: Method, dynamics: Dynamics, paths: int | None, seed: int) -> Solution:
    if dynamics.duration > 0:
        default = PATHS if dynamics.linear else semilinear.PATHS
        chosen = getattr(method, "chooses_paths", False)  # Such a method takes None.
        return method.estimate(dynamics, paths or (None if chosen else default), seed)  # type: ignore[arg-type]
    value = dynamics.payoff(dynamics.start)
    return Solution(value, torch.zeros_like(value), torch.zeros_like(value))


def _joined(parts: list[Solution], order: Tensor) -> Solution:
    """One solution from those of the blocks. A point that needed no path has an infinite ESS."""

    def join(columns: list[Tensor | None]) -> Tensor:
        pairs = zip(columns, parts, strict=True)
        filled = [torch.full_like(p.stderr, math.inf) if c is None else c for c, p in pairs]
        return torch.cat(filled)[order]

    measured = all(part.bias is not None for part in parts)
    weighted = any(part.ess is not None for part in parts)
    return Solution(
        value=join([part.value for part in parts]),
        stderr=join([part.stderr for part in parts]),
        bias=join([part.bias for part in parts]) if measured else None,
        ess=join([part.ess for part in parts]) if weighted else None,
        method=max(part.method for part in parts),
        paths=max(part.paths for part in parts),
        steps=max(part.steps for part in parts),
    )


def _check_same_call(points: Tensor, times: Tensor, seed: int) -> None:
    """Pooling the paths of different problems would give a wrong number in silence."""
    if distributed.size() == 1:
        return
    marks = [points.sum(), points.square().sum(), times.sum(), points.new_tensor(seed % 2**20)]
    mine = torch.stack([mark.detach().double() for mark in marks])
    differs = ~torch.isclose(distributed.total(mine) / distributed.size(), mine, rtol=1e-6)
    if distributed.total(differs.sum()) > 0:
        raise InputError("processes share one solve: call it with the same t, x and seed in each")
