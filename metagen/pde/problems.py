"""Ready-made equations. Where the solution is known, `equation.exact(t, x)` gives it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.equations import closed_forms
from metagen.pde.equations.domains import Ball
from metagen.pde.equations.equation import Equation, Payoff, correlation_tril
from metagen.pde.equations.inputs import as_points, as_tensor, call
from metagen.pde.equations.volatility import Geometric, Lamperti, MatrixVolatility
from metagen.stochastic import divergence
from metagen.stochastic.processes import Field
from metagen.stochastic.seeding import generator, uniform

__all__ = [
    "allen_cahn",
    "barenblatt",
    "best_of_call",
    "black_scholes",
    "burgers",
    "default_risk",
    "exit_time",
    "fokker_planck",
    "hjb",
    "random_linear",
    "random_semilinear",
]


def fokker_planck(
    dim: int = 1, drift: Field | None = None, initial: Payoff | None = None, volatility: Any = 1.0
) -> Equation:
    """The density of dX = drift(t, X) dt + σ dW, for a constant σ and the density `initial`.

    p_t = −∇·(μp) + ½ tr(σσᵀ∇²p), so the paths have drift −μ and rate ∇·μ. The defaults are
    μ = x and a standard normal start, where p = N(0, (3e²ᵗ − 1)/2).
    """
    if callable(volatility) or isinstance(volatility, Lamperti | MatrixVolatility):
        raise InputError("fokker_planck needs a constant volatility: a number, vector or matrix")
    start = initial or partial(closed_forms.normal_density, variance=1.0)
    equation = Equation(dim, initial=start, volatility=volatility)
    if drift is None:
        equation = replace(equation, drift=lambda t, x: -x, rate=dim)
        known = initial is None and as_tensor("volatility", volatility).ndim < 2
        return _solved(equation, partial(closed_forms.spreading, volatility)) if known else equation

    def velocity(t: Tensor, x: Tensor) -> Tensor:
        return call("drift", drift, x.shape, t, x)

    def rate(t: Tensor, x: Tensor) -> Tensor:
        # Hutchinson's noise would bias exp(−∫ rate). A graph is kept only if someone needs one.
        with torch.set_grad_enabled(torch.is_grad_enabled() and velocity(t, x).requires_grad):
            return divergence.exact(partial(velocity, t), x)[1]

    return replace(equation, drift=lambda t, x: -velocity(t, x), rate=rate)


def black_scholes(
    dim: int = 1,
    payoff: Payoff | None = None,
    *,
    strike: Any = 100.0,
    rate: Any = 0.05,
    volatility: Any = 0.3,
    correlation: Any = None,
    dividend: Any = 0.0,
    horizon: Any = 1.0,
) -> Equation:
    """The price of `payoff(prices)` at `horizon`, on `dim` geometric Brownian motions.

    With no payoff, it is a call on the prices' geometric mean at `strike`, which has a formula.
    """
    growth = as_tensor("rate", rate) - as_tensor("dividend", dividend)
    equation = Equation(
        dim,
        terminal=payoff or (lambda x: (x.log().mean(-1).exp() - strike).relu()),
        horizon=horizon,
        drift=lambda t, x: growth.to(x) * x,
        volatility=Geometric(volatility),
        correlation=correlation,
        rate=rate,
    )
    if payoff is not None:
        return equation

    def formula(s: Tensor, x: Tensor) -> Tensor:
        sigma = as_tensor("volatility", volatility).to(x)
        if sigma.ndim < 2:
            root = correlation_tril(0.0 if correlation is None else correlation, dim)
            sigma = sigma.reshape(-1, 1) * root.to(x)
        discount = torch.exp(-as_tensor("rate", rate).to(x) * s)
        return discount * closed_forms.geometric_call(strike, growth.to(x), sigma, s, x)

    return _solved(equation, formula)


def best_of_call(
    dim: int = 2,
    strike: Any = 100.0,
    *,
    rate: Any = 0.05,
    volatility: Any = 0.3,
    correlation: Any = 0.5,
    horizon: Any = 1.0,
) -> Equation:
    """The call max(max_j S_j − strike, 0), which is the plain call in one dimension.

    It is solved by quadrature if all pairs share one correlation, from 0 to 0.99.
    """
    equation = black_scholes(
        dim,
        lambda x: (x.amax(-1) - strike).relu(),
        rate=rate,
        volatility=volatility,
        correlation=correlation,
        horizon=horizon,
    )
    rho = as_tensor("correlation", 0.0 if correlation is None else correlation)
    if rho.ndim or not 0 <= rho <= 0.99 or as_tensor("volatility", volatility).ndim == 2:
        return equation
    formula = partial(closed_forms.best_of_call, strike, rate, volatility, rho)
    return _solved(equation, formula)


def hjb(dim: int = 100, horizon: float = 1.0) -> Equation:
    """Quadratic control: u_t + Δu = |∇u|², ending at ln((1 + |x|²)/2)."""
    equation = Equation(
        dim,
        terminal=lambda x: ((1 + x.square().sum(-1)) / 2).log(),
        horizon=horizon,
        volatility=math.sqrt(2),
        source=lambda t, x, u, z: -z.square().sum(-1) / 2,
    )
    return _solved(equation, closed_forms.hjb)


def barenblatt(
    dim: int = 100, rate: float = 0.05, volatility: float = 0.4, horizon: float = 1.0
) -> Equation:
    """Black-Scholes-Barenblatt, whose solution is exp((r + σ²)(T − t)) |x|²."""
    equation = Equation(
        dim,
        terminal=lambda x: x.square().sum(-1),
        horizon=horizon,
        volatility=Geometric(volatility),
        source=lambda t, x, u, z: -rate * (u - z.sum(-1) / volatility),
    )
    return _solved(equation, lambda s, x: ((rate + volatility**2) * s).exp() * x.square().sum(-1))


def allen_cahn(dim: int = 100, horizon: float = 0.3) -> Equation:
    """u_t + Δu + u − u³ = 0, ending at 1/(2 + 0.4|x|²)."""
    return Equation(
        dim,
        terminal=lambda x: 1 / (2 + 0.4 * x.square().sum(-1)),
        horizon=horizon,
        volatility=math.sqrt(2),
        source=lambda t, x, u, z: u - u**3,
    )


def burgers(dim: int = 100, horizon: float = 1.0) -> Equation:
    """A travelling front, u = sigmoid(t + a·x) with a = (1, …, 1)/√dim, for f = (u − 3/2) a·z."""
    equation = Equation(
        dim,
        terminal=lambda x: torch.sigmoid(horizon + x.sum(-1) / math.sqrt(dim)),
        horizon=horizon,
        source=lambda t, x, u, z: (u - 1.5) * z.sum(-1) / math.sqrt(dim),
    )
    return _solved(equation, lambda s, x: torch.sigmoid(horizon - s + x.sum(-1) / math.sqrt(dim)))


def default_risk(dim: int = 100, horizon: float = 1.0) -> Equation:
    """A claim on the worst asset, whose issuer is likelier to default when it is worth less."""
    return Equation(
        dim,
        terminal=lambda x: x.amin(-1),
        horizon=horizon,
        drift=lambda t, x: 0.02 * x,
        volatility=Geometric(0.2),
        source=lambda t, x, u, z: -((0.2 - 0.009 * (u - 50)).clamp(0.02, 0.2) / 3 + 0.02) * u,
    )


def exit_time(dim: int = 3, radius: float = 1.0) -> Equation:
    """The mean time that Brownian motion takes to leave a ball: (radius² − |x|²)/dim."""
    equation = Equation(dim, domain=Ball(radius), source=lambda t, x, u, z: 1.0)
    return _solved(equation, lambda s, x: (radius**2 - x.square().sum(-1)) / dim)


def random_linear(dim: int = 10, coefficients: Any = None, seed: int = 0) -> Equation:
    """The paper's linear family: μ_j = c₀ + c₁x_j + c₂x_j², starting at Σ sin x_j.

    Unless given, the three `coefficients` are drawn uniformly from (0, 1).
    """
    c = _coefficients(coefficients, 3, seed)
    return Equation(dim, initial=_sines, drift=partial(_quadratic, c))


def random_semilinear(
    dim: int = 10, coefficients: Any = None, seed: int = 0, horizon: float = 0.25
) -> Equation:
    """The paper's semi-linear family: the same drift, ending at Σ sin x_j, with the source

    f = c₃ Σ sin x_j + c₄ |z|² + c₅ cos(t + u).
    """
    c = _coefficients(coefficients, 6, seed)

    def source(t: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        c3, c4, c5 = c[3:].to(x)
        return c3 * _sines(x) + c4 * z.square().sum(-1) + c5 * torch.cos(t + u)

    drift = partial(_quadratic, c)
    return Equation(dim, terminal=_sines, horizon=horizon, drift=drift, source=source)


def _sines(x: Tensor) -> Tensor:
    return x.sin().sum(-1)


def _quadratic(c: Tensor, t: Tensor, x: Tensor) -> Tensor:
    c0, c1, c2 = c[:3].to(x)
    return c0 + x * (c1 + c2 * x)


def _coefficients(given: Any, count: int, seed: int) -> Tensor:
    if given is None:
        return uniform((count,), torch.empty(0, dtype=torch.float64), generator(seed))
    c = as_tensor("coefficients", given)
    if c.shape != (count,):
        raise InputError(f"coefficients has shape {tuple(c.shape)}, but must be {count} numbers")
    return c


def _solved(equation: Equation, formula: Callable[[Tensor, Tensor], Tensor]) -> Equation:
    """Attach `formula(time from the condition, x)`, to be read in float64 as `exact(t, x)`."""

    def exact(t: Any, x: Any) -> Tensor:
        points = as_points(x, equation.dim).double()
        time = as_tensor("t", t).to(points)
        if equation.terminal is not None:
            time = as_tensor("horizon", equation.horizon).to(points) - time
        time, _ = torch.broadcast_tensors(time, points[..., 0])
        return formula(time, points.expand(*time.shape, -1))

    return replace(equation, exact=exact)
