"""Solve an equation at chosen points."""

from typing import Any, Protocol

import torch

from metagen.pde.dynamics import Dynamics
from metagen.pde.equation import Equation, as_points
from metagen.pde.solution import Solution
from metagen.stochastic.girsanov import effective_sample_size, log_weight
from metagen.stochastic.seeding import generator, normal


class Method(Protocol):
    """What `solve` asks of an object given as its `method`."""

    def estimate(self, dynamics: Dynamics, paths: int, seed: int) -> Solution:
        """Return u at `dynamics.t`, with one entry for each row of `dynamics.x`."""


def solve(
    equation: Equation,
    t: Any,
    x: Any,
    *,
    method: str | Method = "second-order",
    paths: int = 100_000,
    steps: int = 16,
    seed: int = 0,
) -> Solution:
    """Estimate u(t, x) for a linear equation."""
    dynamics = Dynamics(equation, t, as_points(x, equation.dim))
    if not isinstance(method, str):
        return method.estimate(dynamics, paths, seed)
    rng, h = generator(seed), dynamics.duration / steps
    y = dynamics.start.expand(paths, -1, -1)
    log_w = discount = y.new_zeros(y.shape[:-1])
    mirrored = method == "second-order"
    for k in range(steps):
        s = k * h
        dw = h.sqrt() * normal((paths // (1 + mirrored), 1, equation.dim), y, rng)
        dw = torch.cat([dw, -dw]) if mirrored else dw
        discount = discount - h * dynamics.rate(s, y) / 2
        if method == "girsanov":
            log_w = log_w + log_weight(dynamics.factor(s, y).solve(dynamics.drift(s, y)), dw, h)
            y = y + dynamics.factor(s, y).times(dw)
        elif mirrored:
            guess = dynamics.step(s, h, y, dw)
            y = guess + h * (dynamics.drift(s + h, guess) - dynamics.drift(s, y)) / 2
        else:
            y = dynamics.step(s, h, y, dw)
        discount = discount - h * dynamics.rate(s + h, y) / 2
    values = dynamics.payoff(y) * (log_w + discount).exp()
    values = values.unflatten(0, (2, -1)).mean(0) if mirrored else values
    ess = effective_sample_size(log_w, 0) if method == "girsanov" else None
    stderr = values.detach().std(0) / len(values) ** 0.5
    return Solution(values.mean(0), stderr, None, ess, method, paths, steps)
