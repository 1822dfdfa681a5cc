"""Random semi-linear equations with known solutions, which are neither radial nor of one direction.

For any smooth u* and any N, the source N(u, z) − N(u*, z*) − ∂u*/∂t − Lu* has the solution u*.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot

from metagen import pde

DIMS = (10, 15, 20, 25, 30)
Rng = np.random.Generator


class Case(NamedTuple):
    equation: pde.Equation
    t: float
    x: list[float]
    truth: float


class Jet(NamedTuple):
    """A function's value, its derivative in time, its gradient and its Laplacian."""

    value: Tensor
    rate: Tensor
    gradient: Tensor
    laplacian: Tensor


class Term(NamedTuple):
    """A function of (t, x), alone and with its derivatives."""

    value: Callable[[Tensor, Tensor], Tensor]
    jet: Callable[[Tensor, Tensor], Jet]


def _cosine(s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    cosine = s.cos()
    return cosine, -s.sin(), -cosine


def _well(s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    square = s.square()
    bell = (-square / 2).exp()
    return -2 * bell, 2 * s * bell, 2 * (1 - square) * bell


# Each profile, and the same with its first two derivatives.
PROFILES = {
    "cosines": (torch.cos, _cosine),
    "wells": (lambda s: -2 * (-s.square() / 2).exp(), _well),
}


def ridges(rng: Rng, dim: int, profile: str, size: float, fades_at: float | None = None) -> Term:
    """Σ aₖ(t) φ(wₖ·x + bₖ + ωₖt), over between dim/2 and dim random directions.

    Each amplitude grows or decays at its own rate. With `fades_at`, all are zero at that time, so
    that the terminal condition shows nothing of them.
    """
    count = int(rng.integers(dim // 2, dim + 1))
    rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    directions = _tensor(rotation[:, :count] * rng.uniform(0.6, 1.5, count))
    squares = directions.square().sum(0)
    phases = _tensor(rng.uniform(-1.5, 1.5, count))
    speeds = _tensor(rng.uniform(-1, 1, count))
    first = _tensor(size * rng.normal(size=count) / math.sqrt(count))
    slopes = first * (-1 / fades_at if fades_at else _tensor(rng.uniform(-0.7, 0.7, count)))
    curve, with_derivatives = PROFILES[profile]

    def argument(t: Tensor, x: Tensor) -> Tensor:
        return x @ directions + (phases + speeds * t[..., None])

    def value(t: Tensor, x: Tensor) -> Tensor:
        return vecdot(curve(argument(t, x)), first + slopes * t[..., None])

    def jet(t: Tensor, x: Tensor) -> Jet:
        amplitudes = first + slopes * t[..., None]
        level, slope, bend = with_derivatives(argument(t, x))
        slope = slope * amplitudes
        rate = level @ slopes + slope @ speeds
        laplacian = (bend * amplitudes) @ squares
        return Jet(vecdot(level, amplitudes), rate, slope @ directions.T, laplacian)

    return Term(value, jet)


def _solution(rng: Rng, dim: int, horizon: float) -> tuple[Term, str]:
    """Cosines and wells in two different rotations: one of them, their sum or their product."""
    form = str(rng.choice(["one", "sum", "product", "fading"]))
    first, second = rng.permutation(list(PROFILES))
    a = ridges(rng, dim, first, 0.8 if form == "one" else 0.6)
    if form == "one":
        return a, first
    b = ridges(rng, dim, second, 0.6, horizon if form == "fading" else None)
    if form != "product":
        total = Term(
            lambda t, x: a.value(t, x) + b.value(t, x),
            lambda t, x: Jet(*map(torch.add, a.jet(t, x), b.jet(t, x))),
        )
        return total, f"{first} + {'fading ' * (form == 'fading')}{second}"

    def jet(t: Tensor, x: Tensor) -> Jet:
        f = a.jet(t, x)
        g = b.jet(t, x)
        g = g._replace(value=1 + g.value)
        gradient = f.gradient * g.value[..., None] + f.value[..., None] * g.gradient
        cross = 2 * vecdot(f.gradient, g.gradient)
        laplacian = f.laplacian * g.value + cross + f.value * g.laplacian
        return Jet(f.value * g.value, f.rate * g.value + f.value * g.rate, gradient, laplacian)

    return Term(lambda t, x: a.value(t, x) * (1 + b.value(t, x)), jet), f"{first} × {second}"


def _nonlinearity(rng: Rng, dim: int) -> tuple[Callable[[Tensor, Tensor], Tensor], str]:
    """Two of five terms, each with a strength from 0.5 to 1."""
    axis = _tensor(rng.normal(size=dim) / math.sqrt(dim))
    terms = {
        "Allen-Cahn": lambda u, z: u - u**3,
        "Burgers": lambda u, z: u * (z @ axis),
        "‖z‖₁": lambda u, z: z.abs().sum(-1) / math.sqrt(dim),
        "sin 2u": lambda u, z: (2 * u).sin(),
        "‖z‖²": lambda u, z: -z.square().sum(-1) / 2,
    }
    first, second = rng.choice(list(terms), 2, replace=False)
    a, b = rng.uniform(0.5, 1, 2).tolist()
    return lambda u, z: a * terms[first](u, z) + b * terms[second](u, z), f"{first}, {second}"


def manufactured(seed: int) -> tuple[Case, str]:
    """A random equation whose solution is 1 at the point asked, and a few words that describe it.

    Half of the equations have a drift that rotates and confines.
    """
    rng = np.random.default_rng(seed)
    dim = int(rng.choice(DIMS))
    horizon = rng.uniform(0.5, 1)
    volatility = rng.uniform(0.8, 1.4)
    point = _tensor(rng.normal(size=dim) / 2)
    solution, shape = _solution(rng, dim, horizon)
    nonlinear, terms = _nonlinearity(rng, dim)
    level = 1 - solution.value(torch.zeros(()), point).item()
    mixing = _tensor(rng.normal(size=(dim, dim)) / math.sqrt(dim))
    drift = (lambda t, x: (x @ mixing).tanh() / 2 - x / 2) if rng.integers(2) else None

    def source(t: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        true = solution.jet(t, x)
        linear = true.rate + volatility**2 / 2 * true.laplacian
        if drift is not None:
            linear = linear + vecdot(drift(t, x), true.gradient)
        return nonlinear(u, z) - nonlinear(level + true.value, volatility * true.gradient) - linear

    equation = pde.Equation(
        dim,
        terminal=lambda x: level + solution.value(x.new_tensor(horizon), x),
        horizon=horizon,
        drift=drift,
        volatility=volatility,
        source=source,
    )
    return Case(equation, 0.0, point.tolist(), 1.0), f"{dim}-d {shape}; {terms}"


def mixture(seed: int, dim: int = 50, components: int = 5) -> Case:
    """The HJB equation of u = −log p, where p is a Gaussian mixture that diffuses for a time of 1.

    The density is without its constant factor, so u is of the order of `dim`.
    """
    rng = np.random.default_rng(seed)
    means = _tensor(rng.uniform(-1, 1, (components, dim)))
    point = _tensor(rng.normal(size=dim) / 2)

    def value(x: Tensor, variance: float) -> Tensor:
        distances = x.square().sum(-1, keepdim=True) - 2 * x @ means.T + means.square().sum(-1)
        return dim / 2 * math.log(variance) - (-distances / (2 * variance)).logsumexp(-1)

    equation = pde.Equation(
        dim,
        terminal=lambda x: value(x, 1.0),
        horizon=1.0,
        source=lambda t, x, u, z: -z.square().sum(-1) / 2,
    )
    return Case(equation, 0.0, point.tolist(), value(point, 2.0).item())


def _tensor(values: np.ndarray) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)
