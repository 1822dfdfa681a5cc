"""Gradients and second derivatives of u, by differences of paths that share their noise.

Differences need no smooth payoff, and serve every equation that `solve` does. Each path gives one
sample of each, so they have error bars of their own.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from metagen.errors import InputError, check_choice, warn
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.equation import Equation
from metagen.pde.equations.volatility import derivative
from metagen.pde.montecarlo.sampler import Stencil
from metagen.pde.solvers.methods import METHODS, MonteCarlo, default_paths
from metagen.pde.solvers.solution import Solution, mapped
from metagen.pde.solvers.solver import (
    boundary_value,
    checked_method,
    checked_points,
    each_point,
    exactly,
    own_autograd,
    shared_seed,
)

MAX_DIM = 256
SPACING = 0.25  # Of the paths' spread.
MAX_SHRINKS = 4
CENTRAL, ONE_SIDED = (1, -1, 2, -2, 3, -3), (1, 2, 3, 4, 5, 6)


@dataclass(frozen=True, eq=False)
class Derivatives:
    """u and its derivatives in x, each with its own errors.

    Attributes:
        value: u, shaped as `t` and the points broadcast.
        gradient: ∂u/∂x_j, with one more axis of length dim. For an option, its deltas.
        hessian_diagonal: ∂²u/∂x_j², likewise. For an option, its gammas.
    """

    value: Solution
    gradient: Solution
    hessian_diagonal: Solution


def derivatives(
    equation: Equation,
    t: Any = None,
    x: Any = None,
    method: str = "second-order",
    *,
    paths: int | None = None,
    steps: int | None = None,
    tolerance: float | None = None,
    sampling: str | None = None,
    base: Any = None,
    seed: int | None = 0,
) -> Derivatives:
    """Estimate u, its gradient and the diagonal of its Hessian, also where the payoff jumps.

    Paths start from each point and from six neighbours along each coordinate. The differences are
    of fourth order. Those of sixth order measure their error, which `bias` includes, and the
    neighbours move closer until it is small beside the noise.

    Args:
        equation: The equation, in up to 256 dimensions.
        t: Times, as in `solve`. Some time must be left to the condition.
        x: The points, (..., dim).
        method: "second-order", "euler", "girsanov" or "multilevel".
        paths: From each neighbour. Unless given, as in `solve`, but fewer above two dimensions.
        steps: As in `solve`.
        tolerance: The most that 1.96·stderr + bias may be, for u and for each derivative.
        sampling: As in `solve`.
        base: As in `solve`.
        seed: Equal seeds give equal results. None gives fresh noise.

    Returns:
        The three estimates, with no graph.

    Raises:
        InputError: As in `solve`; or if no time is left, or a point has no room for neighbours.

    Example:
        >>> from metagen import pde
        >>> digital = pde.problems.black_scholes(1, lambda x: x[..., 0] > 100, volatility=0.2)
        >>> greeks = pde.derivatives(digital, t=0.0, x=[100.0], sampling="sobol")
        >>> round(greeks.gradient.value.item(), 3)
        0.019
    """
    check_choice("method for derivatives", method, METHODS)
    solver = checked_method(method, paths, steps, tolerance, sampling, base)
    seed = shared_seed(seed)
    assert isinstance(solver, MonteCarlo)
    with own_autograd(), torch.no_grad():
        points, times, shape = checked_points(equation, t, x, seed)
        dim, times = equation.dim, times.expand(shape).flatten()
        if dim > MAX_DIM:
            raise InputError(f"dim is {dim:,}, but the limit for derivatives is {MAX_DIM}")
        rows = torch.arange(len(points), device=points.device)[:, None]
        # Second differences lose too many digits in float32.
        found = each_point(
            equation,
            [(row, times[row[0]], points[row].double()) for row in rows],
            lambda centre: _at_point(solver, centre, paths, seed),
            lambda time, point: _beyond_wall(equation, time, point),
            1 + 2 * dim,
        )

    def part(columns: slice, *last: int) -> Solution:
        return mapped(found, lambda each: each[:, columns].reshape((*shape, *last)).to(points))

    return Derivatives(
        part(slice(1)), part(slice(1, 1 + dim), dim), part(slice(1 + dim, None), dim)
    )


def _at_point(solver: MonteCarlo, centre: Dynamics, paths: int | None, seed: int) -> Solution:
    """u, the gradient and the Hessian's diagonal at one point, as one row."""
    if not centre.duration > 0:
        raise InputError(
            "at this t, u is the given condition: differentiate that, or choose another t"
        )
    dim, y = centre.equation.dim, centre.start
    paths = paths or max(default_paths(centre) * 2 // max(dim, 2), 1000)
    spread = (centre.factor(0 * centre.duration, y).variances() * centre.duration).sqrt()
    spread = spread.expand_as(y)[0].where(spread.expand_as(y)[0] > 0, 0.1 * y[0].abs().clamp_min(1))
    spacing = SPACING * spread.minimum(spread * (centre.stiffness * centre.duration).rsqrt())
    for shrinks in range(MAX_SHRINKS + 1):
        offsets = _offsets(centre, spacing)
        around = centre.around(
            centre.position(torch.cat([y, _neighbours(y, offsets).flatten(0, 1)]))
        )
        stencil = _stencil(centre, offsets, spread)
        found = replace(solver, stencil=stencil).estimate(around, paths, seed)
        truncation, noise = (each[1 + 2 * dim :] for each in (found.value.abs(), found.stderr))
        size = found.value[: 1 + 2 * dim].abs() / stencil.units[: 1 + 2 * dim]
        allowed = found.stderr[1 : 1 + 2 * dim].maximum(
            1e-3 * size[1:].max() * stencil.units[1 : 1 + 2 * dim]
        )
        coarse = (
            (truncation - 3 * noise > allowed / 2 + 1e-9 * size[0] * stencil.units[1 + 2 * dim :])
            .view(2, dim)
            .any(0)
        )
        if not coarse.any():
            break
        spacing = spacing.where(~coarse, offsets[:, 0].abs() / 2.5)
        if shrinks == MAX_SHRINKS:
            warn("u is not smooth at this point, so its derivatives may be off by more than .bias")
    if found.bias is not None:
        found.bias[1 : 1 + 2 * dim] += 2 * truncation
    return mapped(found, lambda each: each[None, : 1 + 2 * dim])


def _beyond_wall(equation: Equation, t: Tensor, x: Tensor) -> Solution:
    """The boundary value at one point (1, dim) and its derivatives, as one row."""
    with torch.enable_grad():
        copies = x.detach().repeat(equation.dim, 1).requires_grad_()  # One for each coordinate.
        values = boundary_value(equation, t, copies)
        slopes = derivative(values, copies, differentiable=True).diagonal()
        curvatures = derivative(slopes, copies).diagonal()
    return exactly(torch.cat([values[:1], slopes, curvatures])[None].detach())


def _neighbours(y: Tensor, offsets: Tensor) -> Tensor:
    """(dim, 6, dim): `y` moved along each coordinate by each of that coordinate's `offsets`."""
    return y + offsets[..., None] * torch.eye(len(offsets)).to(y)[:, None]


def _offsets(centre: Dynamics, spacing: Tensor) -> Tensor:
    """The widest offsets (dim, 6) that stay in the domain, and where the noise is alive.

    Central ones are far less noisy, so they are tried down to a quarter of the spacing first.
    """
    y, s, domain = centre.start, 0 * centre.duration, centre.equation.domain
    variances = centre.factor(s, y).variances().expand_as(y)
    chosen = y.new_full((len(spacing), 6), torch.nan)
    patterns = y.new_tensor([CENTRAL, ONE_SIDED, ONE_SIDED]) * y.new_tensor([[0.25], [0.5], [-0.5]])
    for pattern in (
        4 * patterns[0],
        2 * patterns[0],
        *(p / 2**k for k in range(16) for p in patterns),
    ):
        offsets = spacing[:, None] * pattern
        moved = _neighbours(y, offsets).flatten(0, 1)
        fits = (centre.factor(s, moved).variances().expand_as(moved) >= variances / 4).all(-1)
        if domain is not None:
            fits &= domain.gaps(centre.position(moved))[:, 0] >= 0
        chosen = offsets.where(fits.view(-1, 6).all(1, keepdim=True) & chosen.isnan(), chosen)
        if not chosen.isnan().any():
            return chosen
    raise InputError(
        f"the point {centre.x[0, :6].tolist()} has no neighbours inside the domain along some "
        "coordinate: move it off the wall"
    )


def _stencil(centre: Dynamics, offsets: Tensor, spread: Tensor) -> Stencil:
    """u; both derivatives from five points; and what seven points would change in them."""
    dim, unit = len(offsets), offsets[:, :1].abs().double()
    nodes = torch.cat([0 * unit, offsets / unit], 1)
    powers = nodes[..., None] ** torch.arange(7).to(nodes)
    five = torch.nn.functional.pad(torch.linalg.inv(powers[:, :5, :5]), (0, 2))[:, 1:3]
    taylor = torch.stack([five, torch.linalg.inv(powers)[:, 1:3] - five])
    slope, curvature = torch.ones_like(unit), torch.zeros_like(unit)
    if centre.change is not None:  # The neighbours are evenly spaced in y, and x = φ(y).
        slope, curvature = (each.T for each in centre.change.derivatives(centre.start)[1:])
    first = taylor[:, :, 0] / (unit * slope)
    second = (2 * taylor[:, :, 1] / unit**2 - first * curvature) / slope**2
    local = torch.stack([first, second], 1).flatten(0, 1)
    rows = [torch.cat([each[:, :1], torch.block_diag(*each[:, 1:])], 1) for each in local]
    weights = torch.cat([torch.eye(1, 1 + 6 * dim).to(nodes), *rows])
    per_length = 1 / (spread * slope[:, 0])
    return Stencil(weights, torch.cat([weights[0, :1], *[per_length, per_length**2] * 2]))
