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
from metagen.pde.equations.conservation import density_equation, varies
from metagen.pde.equations.domains import Ball
from metagen.pde.equations.equation import Equation, Payoff, correlation_tril
from metagen.pde.equations.heston import Heston, safe_root
from metagen.pde.equations.inputs import as_points, as_tensor
from metagen.pde.equations.volatility import Geometric
from metagen.stochastic.processes import Field
from metagen.stochastic.seeding import generator, uniform

__all__ = [
    "allen_cahn",
    "american_put",
    "barenblatt",
    "best_of_call",
    "black_scholes",
    "burgers",
    "cir_bond",
    "default_risk",
    "exit_time",
    "fokker_planck",
    "heston",
    "hjb",
    "random_linear",
    "random_semilinear",
]


def fokker_planck(
    dim: int = 1, drift: Field | None = None, initial: Payoff | None = None, volatility: Any = 1.0
) -> Equation:
    """The density of dX = drift(t, X) dt + σ(t, X) dW, in Itô's sense, from the density `initial`.

        p_t = −∇·(μp) + ½ Σ ∂ᵢ∂ⱼ((σσᵀ)ᵢⱼ p)

    Add walls with `dataclasses.replace(equation, domain=...)`. No probability passes a reflecting
    wall, an absorbing one removes what reaches it, and `initial` counts only inside.

    `solve` can follow paths forwards from an importance sample of `initial`, which stays accurate
    over long times. Small trial runs choose between those and backward paths for each point.
    Forward paths grow noisier with the dimension. They need at most 32 dimensions, or 5 with walls
    or a σ that varies or is singular; a method other than "girsanov" or the NGO; and no source or
    boundary value. Without them, the coefficients must be differentiable by autograd, and a
    confining drift is served only at short times.

    Args:
        dim: The number of coordinates.
        drift: μ(t, x). Unless given, μ = x.
        initial: The density at t = 0, as a function of x. Unless given, the standard normal's.
        volatility: σ, in any form that `Equation` takes. It may be singular.

    Returns:
        The equation. With the default drift and start, and a number or a vector for σ, it has
        `exact`: N(0, (3e²ᵗ − 1)/2) if σ = 1.

    Raises:
        InputError: If `drift` is not a function.
    """
    start = initial or partial(closed_forms.normal_density, variance=1.0)
    equation = Equation(dim, initial=start, volatility=volatility)
    if drift is not None:
        if not callable(drift):
            raise InputError(f"drift must be a function of (t, x), not {drift!r}")
        return density_equation(equation, drift, None)
    equation = density_equation(equation, lambda t, x: x, expansion=dim)
    if initial is None and not varies(volatility) and as_tensor("volatility", volatility).ndim < 2:
        return _solved(equation, partial(closed_forms.spreading, volatility))
    return equation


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

    Args:
        dim: The number of assets.
        payoff: A function of the prices (..., dim). Unless given, a call on their geometric mean.
        strike: Of that call.
        rate: The interest rate, continuously compounded.
        volatility: A number, one for each asset, or a matrix.
        correlation: One number for all pairs, or a matrix.
        dividend: The yield: a number, or one for each asset.
        horizon: The maturity.

    Returns:
        The equation. With no payoff it has `exact`.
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

    Args:
        dim: The number of assets.
        strike: The option's strike.
        rate: The interest rate, continuously compounded.
        volatility: A number, one for each asset, or a matrix.
        correlation: One number for all pairs, or a matrix.
        horizon: The maturity.

    Returns:
        The equation. It has `exact` if all pairs share one correlation, from 0 to 0.99.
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


def american_put(
    dim: int = 1,
    strike: Any = 40.0,
    *,
    rate: Any = 0.06,
    volatility: Any = 0.2,
    correlation: Any = None,
    dividend: Any = 0.0,
    horizon: Any = 1.0,
    exercise: Any = None,
) -> Equation:
    """A put on the geometric mean of the prices, which may be exercised early.

    With the defaults it is Longstaff and Schwartz's example, worth 4.4867 at a price of 36.

    Args:
        dim: The number of assets.
        strike: The option's strike.
        rate: The interest rate, continuously compounded.
        volatility: A number, one for each asset, or a matrix.
        correlation: One number for all pairs, or a matrix.
        dividend: The yield: a number, or one for each asset.
        horizon: The maturity.
        exercise: The only times of early exercise, for a Bermudan put. Unless given, any time.

    Returns:
        The equation, with no `exact`.
    """

    def payoff(x: Tensor) -> Tensor:
        mean = x[..., 0] if dim == 1 else (x.log() @ x.new_full((dim,), 1 / dim)).exp()
        return (strike - mean).relu()

    market = {"rate": rate, "volatility": volatility, "correlation": correlation}
    european = black_scholes(dim, payoff, dividend=dividend, horizon=horizon, **market)
    return replace(european, obstacle=lambda t, x: payoff(x), exercise=exercise)


def heston(
    payoff: Payoff | None = None,
    *,
    strike: Any = 100.0,
    rate: Any = 0.05,
    dividend: Any = 0.0,
    reversion: Any = 2.0,
    level: Any = 0.04,
    volatility: Any = 0.3,
    correlation: Any = -0.7,
    horizon: Any = 1.0,
) -> Equation:
    """Heston's (1993) model, for points x = (price, variance).

        dS = (rate − dividend) S dt + √v S dW,    dv = reversion (level − v) dt + volatility √v dB

    The default method takes Andersen's quadratic-exponential steps.

    Args:
        payoff: A function of x (..., 2). Unless given, a call on the price.
        strike: Of that call.
        rate: The interest rate, continuously compounded.
        dividend: The yield.
        reversion: κ, the speed at which the variance returns to its level.
        level: θ, the variance in the long run.
        volatility: ξ, the volatility of the variance.
        correlation: ρ, between W and B.
        horizon: The maturity.

    Returns:
        The equation. With no payoff it has `exact`.

    Raises:
        InputError: If the reversion, the level or the volatility is not positive.
    """
    growth = as_tensor("rate", rate) - as_tensor("dividend", dividend)
    kappa, theta, xi = _positive(reversion=reversion, level=level, volatility=volatility)
    if as_tensor("correlation", correlation).ndim:
        raise InputError(f"correlation must be one number, not {correlation!r}")
    model = Heston(growth, kappa, theta, xi, as_tensor("correlation", correlation))
    terminal = payoff or (lambda x: (x[..., 0] - strike).relu())
    equation = Equation(
        2,
        terminal=terminal,
        horizon=horizon,
        drift=model.drift,
        volatility=model.volatility,
        correlation=model.correlation,
        rate=rate,
    )

    def formula(s: Tensor, x: Tensor) -> Tensor:
        given = (rate, strike, growth, kappa, theta, xi, correlation)
        interest, *parameters = (as_tensor("a parameter", each).to(x) for each in given)
        return torch.exp(-interest * s) * closed_forms.heston_call(*parameters, s, x)  # type: ignore[call-arg]

    return equation if payoff else _solved(equation, formula)


def cir_bond(
    *, reversion: Any = 0.5, level: Any = 0.05, volatility: Any = 0.1, horizon: Any = 2.0
) -> Equation:
    """The price of a bond that pays 1, when the short rate x follows Cox, Ingersoll and Ross.

        dx = reversion (level − x) dt + volatility √x dW

    A step can take x below zero, where the coefficients read it as zero (full truncation).

    Args:
        reversion: κ, the speed at which the rate returns to its level.
        level: θ, the rate in the long run.
        volatility: σ.
        horizon: The maturity.

    Returns:
        The equation, with `exact`.

    Raises:
        InputError: If the reversion, the level or the volatility is not positive.
    """
    kappa, theta, sigma = _positive(reversion=reversion, level=level, volatility=volatility)
    equation = Equation(
        1,
        terminal=lambda x: torch.ones_like(x[..., 0]),
        horizon=horizon,
        drift=lambda t, x: kappa * (theta - x.relu()),
        volatility=lambda t, x: sigma * safe_root(x),
        rate=lambda t, x: x[..., 0].relu(),
    )
    return _solved(equation, partial(closed_forms.cir_bond, kappa, theta, sigma))


def hjb(dim: int = 100, horizon: float = 1.0) -> Equation:
    """Quadratic control: u_t + Δu = |∇u|², ending at ln((1 + |x|²)/2).

    Args:
        dim: The number of coordinates.
        horizon: The time of the terminal condition.

    Returns:
        The equation, with `exact`.
    """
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
    """Black-Scholes-Barenblatt, whose solution is exp((r + σ²)(T − t)) |x|².

    Args:
        dim: The number of assets.
        rate: r.
        volatility: σ.
        horizon: T.

    Returns:
        The equation, with `exact`.
    """
    equation = Equation(
        dim,
        terminal=lambda x: x.square().sum(-1),
        horizon=horizon,
        volatility=Geometric(volatility),
        source=lambda t, x, u, z: -rate * (u - z.sum(-1) / volatility),
    )
    return _solved(equation, lambda s, x: ((rate + volatility**2) * s).exp() * x.square().sum(-1))


def allen_cahn(dim: int = 100, horizon: float = 0.3) -> Equation:
    """u_t + Δu + u − u³ = 0, ending at 1/(2 + 0.4|x|²).

    Args:
        dim: The number of coordinates.
        horizon: The time of the terminal condition.

    Returns:
        The equation, with no `exact`.
    """
    return Equation(
        dim,
        terminal=lambda x: 1 / (2 + 0.4 * x.square().sum(-1)),
        horizon=horizon,
        volatility=math.sqrt(2),
        source=lambda t, x, u, z: u - u**3,
    )


def burgers(dim: int = 100, horizon: float = 1.0) -> Equation:
    """A travelling front, u = sigmoid(t + a·x) with a = (1, …, 1)/√dim, for f = (u − 3/2) a·z.

    Args:
        dim: The number of coordinates.
        horizon: The time of the terminal condition.

    Returns:
        The equation, with `exact`.
    """
    equation = Equation(
        dim,
        terminal=lambda x: torch.sigmoid(horizon + x.sum(-1) / math.sqrt(dim)),
        horizon=horizon,
        source=lambda t, x, u, z: (u - 1.5) * z.sum(-1) / math.sqrt(dim),
    )
    return _solved(equation, lambda s, x: torch.sigmoid(horizon - s + x.sum(-1) / math.sqrt(dim)))


def default_risk(dim: int = 100, horizon: float = 1.0) -> Equation:
    """A claim on the worst asset, whose issuer is likelier to default when it is worth less.

    Args:
        dim: The number of assets.
        horizon: The maturity.

    Returns:
        The equation, with no `exact`.
    """
    return Equation(
        dim,
        terminal=lambda x: x.amin(-1),
        horizon=horizon,
        drift=lambda t, x: 0.02 * x,
        volatility=Geometric(0.2),
        source=lambda t, x, u, z: -((0.2 - 0.009 * (u - 50)).clamp(0.02, 0.2) / 3 + 0.02) * u,
    )


def exit_time(dim: int = 3, radius: float = 1.0) -> Equation:
    """The mean time that Brownian motion takes to leave a ball: (radius² − |x|²)/dim.

    Args:
        dim: The number of coordinates.
        radius: Of the ball.

    Returns:
        The equation, with `exact`.
    """
    equation = Equation(dim, domain=Ball(radius), source=lambda t, x, u, z: 1.0)
    return _solved(equation, lambda s, x: (radius**2 - x.square().sum(-1)) / dim)


def random_linear(dim: int = 10, coefficients: Any = None, seed: int | None = 0) -> Equation:
    """The paper's linear family: μ_j = c₀ + c₁x_j + c₂x_j², starting at Σ sin x_j.

    Args:
        dim: The number of coordinates.
        coefficients: c₀ to c₂. Unless given, they are drawn uniformly from (0, 1).
        seed: Of that draw. None gives fresh noise.

    Returns:
        The equation, with no `exact`.
    """
    c = _coefficients(coefficients, 3, seed)
    return Equation(dim, initial=_sines, drift=partial(_quadratic, c))


def random_semilinear(
    dim: int = 10, coefficients: Any = None, seed: int | None = 0, horizon: float = 0.25
) -> Equation:
    """The paper's semi-linear family: the same drift, ending at Σ sin x_j, with the source

    f = c₃ Σ sin x_j + c₄ |z|² + c₅ cos(t + u).

    Args:
        dim: The number of coordinates.
        coefficients: c₀ to c₅. Unless given, they are drawn uniformly from (0, 1).
        seed: Of that draw. None gives fresh noise.
        horizon: The time of the terminal condition.

    Returns:
        The equation, with no `exact`.
    """
    c = _coefficients(coefficients, 6, seed)

    def source(t: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        c3, c4, c5 = c[3:].to(x)
        return c3 * _sines(x) + c4 * z.square().sum(-1) + c5 * torch.cos(t + u)

    drift = partial(_quadratic, c)
    return Equation(dim, terminal=_sines, horizon=horizon, drift=drift, source=source)


def _positive(**parameters: Any) -> list[Tensor]:
    values = [as_tensor(name, value) for name, value in parameters.items()]
    for (name, given), value in zip(parameters.items(), values, strict=True):
        if value.ndim or value <= 0:
            raise InputError(f"{name} must be a positive number, not {given!r}")
    return values


def _sines(x: Tensor) -> Tensor:
    return x.sin().sum(-1)


def _quadratic(c: Tensor, t: Tensor, x: Tensor) -> Tensor:
    c0, c1, c2 = c[:3].to(x)
    return c0 + x * (c1 + c2 * x)


def _coefficients(given: Any, count: int, seed: int | None) -> Tensor:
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
