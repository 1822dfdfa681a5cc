"""Random equations with known solutions for the bank and the NGO. `pde_calibration` runs them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from experiments.common.references import linear_family
from metagen import pde
from metagen.pde import problems

Rng = np.random.Generator
Case = tuple[pde.Solution, Tensor]

# Payoffs of one coordinate, each with its mean under a normal law of mean m and variance v.
PAYOFFS: list[tuple[Callable[[Tensor], Tensor], Callable[[float, float], float]]] = [
    (torch.clone, lambda m, v: m),
    (torch.square, lambda m, v: m**2 + v),
    (torch.cos, lambda m, v: math.cos(m) * math.exp(-v / 2)),
    (lambda x: (x > 0).to(x), lambda m, v: ndtr(m / math.sqrt(v))),
    (lambda x: (x / 2).exp(), lambda m, v: math.exp(min(m / 2 + v / 8, 700))),
]


def _between(rng: Rng, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _bank(rng: Rng, equation: pde.Equation, family: pde.DriftFamily, c: list, t: float, x: list):
    bank = pde.PathBank(equation, family, t, x, seed=int(rng.integers(2**31)))
    return bank.solve(c)


def _ngo(rng: Rng, equation: pde.Equation, family: pde.DriftFamily, c: list, t: float, x: list):
    return _solved(rng, family.member(equation, c), t, x)


def _solved(rng: Rng, equation: pde.Equation, t: float, x: list) -> pde.Solution:
    paths = int(rng.choice([512, 2048]))
    return pde.solve(equation, t, x, "ngo", paths=paths, seed=int(rng.integers(2**31)))


def affine(method: Callable[..., pde.Solution], rng: Rng) -> Case:
    """dX = (c₀ + c₁X) dt + dW for up to five units of time, often with a payoff that grows."""
    dim, t = int(rng.integers(1, 4)), _between(rng, 0.2, 5)
    (c0, c1), x = rng.uniform(-1, 1, 2).tolist(), rng.uniform(-1, 1, dim).tolist()
    payoff, mean = PAYOFFS[rng.integers(len(PAYOFFS))]
    equation = pde.Equation(dim, initial=lambda x: payoff(x).sum(-1))
    shift, variance = c0 * math.expm1(c1 * t) / c1, math.expm1(2 * c1 * t) / (2 * c1)
    truth = sum(mean(each * math.exp(c1 * t) + shift, variance) for each in x)
    solution = method(rng, equation, pde.DriftFamily.polynomial(1, -1, 1), [c0, c1], t, x)
    return solution, torch.tensor(truth, dtype=torch.float64)


def events(method: Callable[..., pde.Solution], rng: Rng) -> Case:
    """A short pulse in the volatility, another in the drift, and a cycle in the rate."""
    horizon, cycles = _between(rng, 0.5, 8), int(rng.integers(1, 15))
    (first, second), width = (
        horizon * rng.uniform(0.05, 0.9, 2),
        horizon * _between(rng, 3e-3, 0.05),
    )
    c, x, speed = rng.uniform(-1, 1), rng.uniform(-1, 1), 2 * math.pi * cycles / horizon
    payoff, mean = PAYOFFS[rng.integers(len(PAYOFFS))]

    def pulse(start: float, t: Tensor) -> Tensor:
        return ((t >= start) & (t < start + width)).to(t)

    equation = pde.Equation(
        1,
        terminal=payoff,
        horizon=horizon,
        volatility=lambda t, x: 0.5 + 3 * pulse(first, t),
        rate=lambda t, x: 0.1 + 0.08 * (speed * t).cos(),
    )
    family = pde.DriftFamily([lambda t, x: pulse(second, t) / (2 * math.sqrt(width))], -1, 1)
    truth = mean(x + c * math.sqrt(width) / 2, 0.25 * horizon + 12 * width)
    return method(rng, equation, family, [c], 0.0, [x]), torch.tensor(
        truth / math.exp(horizon / 10)
    )


def wells(rng: Rng) -> Case:
    """A tilted double well in 1 to 20 dimensions, against finite differences."""
    dim, t, depth = int(rng.choice([1, 2, 5, 20])), _between(rng, 0.3, 3), _between(rng, 0.3, 2)
    tilt, x = rng.uniform(-0.5, 0.5), rng.uniform(-1.5, 1.5, dim).tolist()
    payoff = PAYOFFS[rng.integers(3)][0]
    equation = pde.Equation(
        dim, initial=lambda x: payoff(x).sum(-1), drift=lambda t, x: tilt + depth * x * (1 - x * x)
    )
    c, on_grid = torch.tensor([tilt, depth, 0, -depth]), lambda y: payoff(torch.tensor(y)).numpy()
    return _solved(rng, equation, t, x), linear_family(c, [t], torch.tensor([x]), on_grid)[0]


def semilinear(rng: Rng) -> Case:
    """HJB, Burgers or Barenblatt, in 1 to 50 dimensions, at a random point and horizon."""
    dim, horizon = int(rng.choice([1, 2, 5, 10, 50])), _between(rng, 0.25, 2)
    make = (problems.hjb, problems.burgers, problems.barenblatt)[rng.integers(3)]
    equation, x = make(dim, horizon=horizon), rng.uniform(0.2, 1.2, dim)
    x = (x if make is problems.barenblatt else x - 0.7).tolist()
    return _solved(rng, equation, 0.0, x), equation.exact(0.0, x)


def control(rng: Rng) -> Case:
    """A double well with the source c|z|², for which exp(2cu) solves a linear equation."""
    dim, t, c = int(rng.choice([1, 3, 10])), _between(rng, 0.2, 1.5), rng.uniform(-0.7, 0.7)
    x = rng.uniform(-1, 1, (dim, 1))
    equation = replace(
        problems.random_linear(dim),
        drift=lambda t, x: x * (1 - x * x) / 2,
        source=lambda t, x, u, z: c * z.square().sum(-1),
    )
    drift = torch.tensor([0, 0.5, 0, -0.5])
    factors = linear_family(drift, [t], torch.tensor(x), lambda y: np.exp(2 * c * np.sin(y)))
    return _solved(rng, equation, t, x[:, 0].tolist()), factors.double().log().sum() / (2 * c)


KINDS = {
    "bank, affine drifts": partial(affine, _bank),
    "bank, events and cycles": partial(events, _bank),
    "NGO, affine drifts": partial(affine, _ngo),
    "NGO, events and cycles": partial(events, _ngo),
    "NGO, double wells": wells,
    "NGO, semi-linear": semilinear,
    "NGO, control in a well": control,
}
