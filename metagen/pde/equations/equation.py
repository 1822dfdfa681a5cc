"""The equation, as its user writes it."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from metagen.errors import InputError, check_count
from metagen.pde.equations.domains import Domain
from metagen.pde.equations.inputs import as_tensor
from metagen.pde.equations.volatility import Lamperti, MatrixVolatility
from metagen.stochastic.processes import Field

MAX_DIM = 10_000

Payoff = Callable[[Tensor], Tensor]
Source = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor | float]


@dataclass(frozen=True, eq=False)
class Equation:
    """A PDE with the operator Lu = μ·∇u + ½ tr(σσᵀ∇²u) − r u + f(t, x, u, σᵀ∇u).

    | Given                 | Equation     | Condition                   |
    |-----------------------|--------------|-----------------------------|
    | `initial`             | u_t = Lu     | u(0, ·) = initial           |
    | `terminal`, `horizon` | u_t + Lu = 0 | u(horizon, ·) = terminal    |
    | `domain` alone        | Lu = 0       | u = boundary on its surface |

    Functions take tensors: `x` and `z` are (..., dim), `u` is (...), and `t` broadcasts against
    `u`. An elliptic equation reads every function at t = 0, and takes no `breaks` or `obstacle`.

    Functions that depend on t are first read at 16,384 uneven times (4,096 if they branch on t in
    Python), at up to eight states. The jumps found, and cuts that follow a cycle or a pulse, become
    nodes of every time grid.

    Args:
        dim: The number of coordinates, up to 10,000.
        initial: `g(x)`, with shape (...).
        terminal: `g(x)`, with shape (...).
        horizon: The time at which `terminal` holds.
        drift: μ, as a number, a vector or `drift(t, x)`. Zero unless given.
        volatility: σ, as a number, a vector (the diagonal), a matrix, a function of `(t, x)` that
            returns the diagonal, a `MatrixVolatility`, a `Geometric` or a `Lamperti`. A function
            proportional to x is solved in log x, as a `Geometric` is, if the points are positive,
            the drift vanishes with x, and no wall reflects or is periodic.
        correlation: Of the noises that a diagonal volatility scales: one number for all pairs, or
            a matrix.
        rate: r, as a number or `rate(t, x)`.
        source: `f(t, x, u, z)`. One that ignores `u` and `z` leaves the equation linear.
        domain: A `Ball`, `Box` or `Domain`.
        boundary: u on the domain's absorbing walls, as a number or `boundary(t, x)`. Zero unless
            given.
        exact: The solution `exact(t, x)`, if known, to compare with. No solver reads it.
        breaks: Times at which a coefficient jumps. Every grid has them as nodes. The solver finds
            jumps itself, but can miss an event shorter than 1/2,500 of the time to be covered.
        obstacle: `h(t, x)`, which u may not fall below: what stopping early pays, as in an
            American option.
        exercise: The only times at which the obstacle holds, as in a Bermudan option.

    Raises:
        InputError: If a setting has the wrong type or shape, or the settings do not go together.

    Example:
        >>> from metagen import pde
        >>> heat = pde.Equation(2, initial=lambda x: x.square().sum(-1))
        >>> round(pde.solve(heat, t=1.0, x=[0.0, 0.0]).value.item(), 1)
        2.0
    """

    dim: int
    _: KW_ONLY
    initial: Payoff | None = None
    terminal: Payoff | None = None
    horizon: float | Tensor | None = None
    drift: Any = None
    volatility: Any = 1.0
    correlation: Any = None
    rate: Any = 0.0
    source: Source | None = None
    domain: Domain | None = None
    boundary: Any = None
    exact: Callable[[Any, Any], Tensor] | None = None
    breaks: Any = None
    obstacle: Field | None = None
    exercise: Any = None

    def __post_init__(self) -> None:
        check_count("dim", self.dim, high=MAX_DIM)
        for name in ("initial", "terminal", "source", "exact", "obstacle"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise InputError(f"{name} must be a function, not {getattr(self, name)!r}")
        self._check_form()
        self._check_constants()
        self._check_times()

    @property
    def elliptic(self) -> bool:
        """Whether the equation has no time in it."""
        return self.initial is None and self.terminal is None

    @cached_property
    def break_times(self) -> list[float]:
        """`breaks` as a list, which may be empty."""
        return _listed("breaks", self.breaks)

    @cached_property
    def exercise_times(self) -> list[float]:
        """`exercise` as a list, which may be empty."""
        return _listed("exercise", self.exercise)

    def _check_times(self) -> None:
        if self.exercise is not None and (self.obstacle is None or not self.exercise_times):
            raise InputError("exercise= lists the times of an obstacle: give one or more, and it")
        if self.elliptic and (self.obstacle is not None or self.break_times):
            raise InputError(
                "an elliptic equation has no time, so breaks= and obstacle= are not served: give a "
                "terminal condition with a long horizon"
            )
        if self.obstacle is not None and self.domain is not None:
            raise InputError("an obstacle is not served together with a domain")
        end = math.inf if self.horizon is None else as_tensor("horizon", self.horizon).item()
        for name, last in (("breaks", math.inf), ("exercise", end * (1 + 1e-6))):
            for time in _listed(name, getattr(self, name)):
                if not 0 <= time <= last:
                    raise InputError(f"{name} holds {time:g}, outside the horizon [0, {end:g}]")

    def _check_form(self) -> None:
        both = self.initial is not None and self.terminal is not None
        if both or (self.elliptic and (self.domain is None or self.horizon is not None)):
            raise InputError(
                "give one of: initial=g; terminal=g with a horizon; a domain with no horizon"
            )
        bounded = self.domain is not None or self.boundary is not None
        if bounded and not isinstance(self.domain, Domain):
            raise InputError(
                "a boundary needs domain=pde.Ball(...), pde.Box(...) or pde.Domain(distance)"
            )
        if self.terminal is not None and self.horizon is None:
            raise InputError("a terminal condition needs horizon=, the time at which it holds")
        if self.horizon is not None:
            horizon = as_tensor("horizon", self.horizon)
            if horizon.ndim or not 0 < horizon < math.inf:
                raise InputError(f"horizon must be a positive number, not {self.horizon!r}")

    def _check_constants(self) -> None:
        number, vector, matrix = (), (self.dim,), (self.dim, self.dim)
        volatility = self.volatility
        if isinstance(volatility, Lamperti):
            volatility = volatility.scale
        elif isinstance(volatility, MatrixVolatility):
            volatility = volatility.function
        if volatility is None:
            raise InputError("volatility is None: give 0.0 for an equation with no diffusion")
        for name, value, shapes in (
            ("drift", self.drift, (number, vector)),
            ("volatility", volatility, (number, vector, matrix)),
            ("correlation", self.correlation, (number, matrix)),
            ("rate", self.rate, (number,)),
            ("boundary", self.boundary, (number,)),
        ):
            if value is None or (callable(value) and name != "correlation"):
                continue
            shape = tuple(as_tensor(name, value).shape)
            if shape not in shapes and shape != (1,):
                allowed = " or ".join(map(str, shapes))
                raise InputError(f"{name} has shape {shape}, but dim={self.dim} needs {allowed}")
        if self.correlation is not None:
            full = not callable(volatility) and as_tensor("volatility", volatility).ndim == 2
            if full or isinstance(self.volatility, MatrixVolatility):
                raise InputError("a matrix volatility holds its own correlation: give one of them")
            correlation_tril(self.correlation, self.dim)


def _listed(name: str, times: Any) -> list[float]:
    return [] if times is None else as_tensor(name, times).flatten().tolist()


def correlation_tril(correlation: Any, dim: int) -> Tensor:
    """The lower-triangular L with LLᵀ = correlation; a number stands for every pair."""
    matrix = as_tensor("correlation", correlation).double()
    identity = torch.eye(dim).to(matrix)
    if matrix.ndim < 2:
        matrix = identity + matrix * (1 - identity)
    # The jitter admits perfect correlation, whose matrix is only semi-definite.
    root, failed = torch.linalg.cholesky_ex(matrix + 1e-14 * identity)
    symmetric = torch.allclose(matrix, matrix.T, atol=1e-6)
    if failed or not symmetric or (matrix.diagonal() - 1).abs().max() > 1e-5:
        raise InputError(
            "correlation must be symmetric and positive semi-definite, with a diagonal of ones"
        )
    return root
