"""Random equations with known solutions, for `pde.solve` and `pde.derivatives`.

Each kind draws an equation, solves it with the default method, and returns that with the truth.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from scipy.integrate import quad
from scipy.stats import ncx2, norm

from experiments.common.references import binomial_put
from metagen import pde
from metagen.pde import problems

PATHS = 4000
Case = tuple[pde.Solution, float | np.ndarray]


def _solve(rng: Generator, equation: pde.Equation, t: float, x: list, paths: int = PATHS):
    return pde.solve(equation, t, x, paths=paths, seed=int(rng.integers(2**31)))


def _spread(rng: Generator, low: float, high: float) -> float:
    """A draw whose logarithm is uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _exact(rng: Generator, equation: pde.Equation, x: list) -> Case:
    return _solve(rng, equation, 0.0, x), equation.exact(0.0, x).item()


def short_event(rng: Generator) -> Case:
    """An at-the-money call, whose variance doubles through one event of 0.1% to 5% of its life."""
    start, width, calm = rng.uniform(0.05, 0.9), _spread(rng, 1e-3, 0.05), rng.uniform(0.1, 0.4)
    wild = calm / math.sqrt(width)
    call = pde.Equation(
        1,
        terminal=lambda x: (x[..., 0] - 100).relu(),
        horizon=1.0,
        volatility=lambda t, x: torch.where((t >= start) & (t < start + width), wild, calm) * x,
    )
    truth = 100 * (2 * norm.cdf(calm * math.sqrt(2 - width) / 2) - 1)
    return _solve(rng, call, 0.0, [100.0]), truth


def cycle(rng: Generator) -> Case:
    """A seasonal rate and drift, over a whole number of cycles."""
    cycles, phase, swing = int(rng.choice([4, 8, 12, 28, 32])), rng.uniform(0, 6), rng.uniform(1, 3)
    equation = pde.Equation(
        1,
        terminal=lambda x: x[..., 0].cos(),
        horizon=cycles,
        drift=lambda t, x: swing * torch.sin(2 * math.pi * t + phase),
        volatility=0.1,
        rate=lambda t, x: 0.05 + 0.03 * torch.cos(2 * math.pi * t + phase),
    )
    return _solve(rng, equation, 0.0, [0.5]), math.exp(-0.055 * cycles) * math.cos(0.5)


def long_reversion(rng: Generator) -> Case:
    """An Ornstein-Uhlenbeck process, over up to 100 of its time scales."""
    speed, t, x = _spread(rng, 0.3, 5), _spread(rng, 1, 20), rng.normal()
    equation = pde.Equation(1, initial=lambda x: x[..., 0].cos(), drift=lambda t, x: -speed * x)
    truth = math.cos(x * math.exp(-speed * t)) * math.exp(math.expm1(-2 * speed * t) / (4 * speed))
    return _solve(rng, equation, t, [x]), truth


def long_call(rng: Generator) -> Case:
    """A call of up to 30 years, whose payoff is very skewed."""
    settings = {"volatility": rng.uniform(0.15, 0.45), "horizon": rng.uniform(5, 30)}
    return _exact(rng, problems.black_scholes(**settings), [_spread(rng, 50, 200)])


def heston(rng: Generator) -> Case:
    """In about half of these the variance reaches zero."""
    equation = problems.heston(
        reversion=rng.uniform(0.5, 4),
        level=rng.uniform(0.02, 0.1),
        volatility=rng.uniform(0.1, 0.9),
        correlation=rng.uniform(-0.9, 0.2),
        horizon=_spread(rng, 0.25, 5),
    )
    return _exact(rng, equation, [rng.uniform(85, 120), rng.uniform(0.01, 0.1)])


def cir_bond(rng: Generator) -> Case:
    """Bonds of up to 30 years."""
    settings = {"reversion": rng.uniform(0.1, 1), "volatility": rng.uniform(0.05, 0.3)}
    equation = problems.cir_bond(horizon=_spread(rng, 1, 30), **settings)
    return _exact(rng, equation, [rng.uniform(0.005, 0.1)])


def barrier(rng: Generator) -> Case:
    """The chance that Brownian motion with a drift stays above zero."""
    x, drift, t = _spread(rng, 0.05, 2), rng.uniform(-0.5, 1), _spread(rng, 0.2, 5)
    equation = pde.Equation(1, initial=lambda x: 1.0, drift=drift, domain=pde.Box(low=0.0))
    direct, image = (norm.cdf((drift * t + side * x) / math.sqrt(t)) for side in (1, -1))
    return _solve(rng, equation, t, [x]), direct - math.exp(-2 * drift * x) * image


def narrow_corridor(rng: Generator) -> Case:
    """The chance of leaving by the top, at a time 10 to 1,000 times that of crossing."""
    width, tilt, share = _spread(rng, 0.03, 0.3), rng.uniform(0.2, 2), rng.uniform(0.1, 0.9)
    equation = pde.Equation(
        1,
        initial=lambda x: 0.0,
        drift=tilt / width,
        domain=pde.Box(0, width),
        boundary=lambda t, x: x[..., 0] / width,
    )
    truth = math.expm1(-2 * tilt * share) / math.expm1(-2 * tilt)
    return _solve(rng, equation, 1.0, [share * width]), truth


def small_obstacle(rng: Generator) -> Case:
    """The chance of meeting a circle of radius 0.02 to 0.2 before the unit circle."""
    inner, x = _spread(rng, 0.02, 0.2), rng.uniform(0.25, 0.6)
    ring = pde.Domain(lambda x: (x.norm(dim=-1) - (1 + inner) / 2).abs() - (1 - inner) / 2)
    equation = pde.Equation(2, domain=ring, boundary=lambda t, x: x.norm(dim=-1) < 0.5)
    return _solve(rng, equation, 0.0, [x, 0.0]), math.log(x) / math.log(inner)


def exit_time(rng: Generator) -> Case:
    """From a ball in 2 to 10 dimensions."""
    dim = int(rng.integers(2, 11))
    return _exact(rng, problems.exit_time(dim), [rng.uniform(0, 0.9)] + [0.0] * (dim - 1))


def reflecting(rng: Generator) -> Case:
    """An eigenfunction of Brownian motion with a drift between two mirrors."""
    drift, t, x = rng.uniform(-2, 2), _spread(rng, 0.05, 3), rng.uniform()

    def mode(x: torch.Tensor) -> torch.Tensor:
        return (-drift * x).exp() * ((math.pi * x).cos() + drift / math.pi * (math.pi * x).sin())

    walls = pde.Box(0, 1, walls="reflecting")
    equation = pde.Equation(1, initial=lambda x: mode(x[..., 0]), drift=drift, domain=walls)
    truth = math.exp(-(math.pi**2 + drift**2) * t / 2) * mode(torch.tensor(x)).item()
    return _solve(rng, equation, t, [x]), truth


def confined_density(rng: Generator) -> Case:
    """A narrow density that starts far from where a linear drift holds it."""
    speed, centre, start, t = (
        rng.uniform(0.5, 3),
        rng.uniform(-3, 3),
        _spread(rng, 0.05, 1),
        _spread(rng, 0.3, 10),
    )
    equation = problems.fokker_planck(
        drift=lambda t, x: -speed * x,
        initial=lambda x: (
            torch.exp(-(((x[..., 0] - centre) / start) ** 2) / 2) / (start * math.sqrt(2 * math.pi))
        ),
    )
    decay = math.exp(-speed * t)
    law = norm(centre * decay, math.sqrt((start * decay) ** 2 + (1 - decay**2) / (2 * speed)))
    x = law.ppf(rng.uniform(0.01, 0.99))
    return _solve(rng, equation, t, [x]), law.pdf(x)


def double_well(rng: Generator) -> Case:
    """The stationary density of dX = (X − X³) dt + σ dW stays as it is."""
    sigma, x = rng.uniform(0.6, 1.2), rng.uniform(-1.7, 1.7)

    def density(x: torch.Tensor) -> torch.Tensor:
        return ((x.square() - x**4 / 2) / sigma**2).exp()

    equation = problems.fokker_planck(1, lambda t, x: x - x**3, density, sigma)
    return _solve(rng, equation, _spread(rng, 0.3, 10), [x]), density(torch.tensor(x)).item()


def _settled(
    rng: Generator, equation: pde.Equation, shape, ends: tuple, t: float, x: float
) -> Case:
    """A density long after it has settled to a multiple of `shape`."""
    return _solve(rng, equation, t, [x]), shape(x) / quad(shape, *ends)[0]


def walled_density(rng: Generator) -> Case:
    """A flat start between mirrors, with a volatility that varies. A third are asked at a wall."""
    speed, slope = rng.uniform(0, 2), rng.uniform(-0.5, 0.5)
    x = float(np.clip(rng.uniform(-1.5, 1.5), -1, 1))
    equation = problems.fokker_planck(
        1,
        lambda t, x: -speed * x * (1 + slope * x) ** 2,
        lambda x: 0.5,
        lambda t, x: 1 + slope * x,
    )
    walled = replace(equation, domain=pde.Box(-1, 1, "reflecting"))
    return _settled(
        rng, walled, lambda x: math.exp(-speed * x**2) / (1 + slope * x) ** 2, (-1, 1), 5.0, x
    )


def ring_density(rng: Generator) -> Case:
    """A flat start on a ring, which settles to von Mises's law."""
    pull, x = rng.uniform(0.5, 1.5), rng.uniform(-2, 2)
    equation = problems.fokker_planck(1, lambda t, x: -pull * x.sin(), lambda x: 0.5 / math.pi)
    ends = -math.pi, math.pi
    ring = replace(equation, domain=pde.Box(*ends, "periodic"))
    return _settled(rng, ring, lambda x: math.exp(2 * pull * math.cos(x)), ends, 15.0, x)


def absorbed_density(rng: Generator) -> Case:
    """The slowest mode of a density that drifts between two absorbing walls."""
    drift, t, x = rng.uniform(-2, 2), _spread(rng, 0.05, 0.5), rng.uniform(0.02, 0.98)
    equation = problems.fokker_planck(
        1, lambda t, x: drift, lambda x: (drift * x).exp() * (math.pi * x).sin()
    )
    truth = math.exp(drift * x - (drift**2 + math.pi**2) * t / 2) * math.sin(math.pi * x)
    return _solve(rng, replace(equation, domain=pde.Box(0, 1)), t, [x]), truth


def langevin(rng: Generator) -> Case:
    """Boltzmann's density for a hardening spring, whose position has no noise of its own."""
    friction, hardening, x = rng.uniform(0.5, 2), rng.uniform(0, 1), 0.5 * rng.normal(size=2)

    def drift(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        q, v = x.unbind(-1)
        return torch.stack([v, -q - hardening * q**3 - friction * v], -1)

    def density(x: torch.Tensor) -> torch.Tensor:
        return (-x.square().sum(-1) - hardening * x[..., 0] ** 4 / 2).exp()

    equation = problems.fokker_planck(2, drift, density, [0.0, math.sqrt(friction)])
    return _solve(rng, equation, _spread(rng, 1, 10), x.tolist()), density(torch.tensor(x)).item()


def two_ends(rng: Generator) -> Case:
    """A mode of a rod that is insulated at one end and held at the other."""
    wave = math.pi * (rng.integers(2) + 0.5)
    t, x = _spread(rng, 0.1, 2) / wave, rng.uniform()
    rod = pde.Box(0, 1, [("reflecting", "absorbing")])
    equation = pde.Equation(1, initial=lambda x: (wave * x).cos(), domain=rod)
    return _solve(rng, equation, t, [x]), math.exp(-(wave**2) * t / 2) * math.cos(wave * x)


def volatility_jump(rng: Generator) -> Case:
    """The chance of ending on the calm side of a jump in the volatility, of weak order ½."""
    calm = rng.uniform(0.15, 0.7)
    equation = pde.Equation(
        1, initial=lambda x: x > 0, volatility=lambda t, x: torch.where(x > 0, calm, 1.0)
    )
    return _solve(rng, equation, _spread(rng, 0.3, 3), [0.0]), 1 / (1 + calm)


def volatility_cusp(rng: Generator) -> Case:
    """An at-the-money put on a price of volatility σxᵝ that can reach zero (Schroder, 1989)."""
    beta, sigma, spot = rng.uniform([0.1, 0.3, 0.2], [0.45, 0.6, 0.5]).tolist()
    put = pde.Equation(
        1,
        terminal=lambda x: (spot - x).relu(),
        horizon=2.0,
        volatility=lambda t, x: sigma * x.relu() ** beta,
    )
    level, freedom = (spot ** (1 - beta) / (sigma * (1 - beta))) ** 2 / 2, 1 / (1 - beta)
    truth = spot * (ncx2.sf(level, freedom + 2, level) - ncx2.cdf(level, freedom, level))
    return _solve(rng, put, 0.0, [spot]), truth


def distant_source(rng: Generator) -> Case:
    """A source that reads u only far from the first of two points."""
    far, growth = rng.uniform(30, 80), rng.uniform(0.3, 1)
    equation = pde.Equation(
        1,
        terminal=lambda x: 2 + x.cos(),
        horizon=1.0,
        source=lambda t, x, u, z: growth * ((u > 0.5) & (x[..., 0] > far / 2)),
    )
    x = np.array([0, far])
    return _solve(rng, equation, 0.0, x.tolist(), 1000), 2 + np.cos(x) / math.exp(0.5) + [0, growth]


def american_put(rng: Generator) -> Case:
    """Against a binomial tree."""
    spot, rate, sigma, horizon = rng.uniform([32, 0.02, 0.15, 0.25], [46, 0.1, 0.45, 3]).tolist()
    put = problems.american_put(rate=rate, volatility=sigma, horizon=horizon)
    return _solve(rng, put, 0.0, [spot]), binomial_put(spot, 40, rate, sigma, horizon)


def greeks(rng: Generator) -> Case:
    """A digital's delta or a call's gamma."""
    spot, sigma, horizon = rng.uniform([85, 0.15, 0.25], [120, 0.5, 2]).tolist()
    digital, spread = rng.uniform() < 0.5, sigma * math.sqrt(horizon)
    payoff = (lambda x: x[..., 0] > 100) if digital else None
    option = problems.black_scholes(1, payoff, rate=0.0, volatility=sigma, horizon=horizon)
    found = pde.derivatives(option, 0.0, [spot], paths=PATHS, seed=int(rng.integers(2**31)))
    score = math.log(spot / 100) / spread + (-spread if digital else spread) / 2
    return found.gradient if digital else found.hessian_diagonal, norm.pdf(score) / (spot * spread)


def semilinear(rng: Generator) -> Case:
    """Quadratic control in 1 to 10 dimensions."""
    dim = int(rng.integers(1, 11))
    equation, x = problems.hjb(dim, rng.uniform(0.2, 1)), np.round(rng.normal(size=dim), 3).tolist()
    return _solve(rng, equation, 0.0, x, 1000), equation.exact(0.0, x).item()


KINDS = {
    kind.__name__: kind
    for kind in (
        short_event,
        cycle,
        long_reversion,
        long_call,
        heston,
        cir_bond,
        barrier,
        narrow_corridor,
        small_obstacle,
        exit_time,
        reflecting,
        confined_density,
        double_well,
        walled_density,
        ring_density,
        absorbed_density,
        langevin,
        two_ends,
        volatility_jump,
        volatility_cusp,
        distant_source,
        american_put,
        greeks,
        semilinear,
    )
}
