"""Autograd through a solve."""

import math

import pytest
import torch
from scipy.stats import norm

from metagen import MetagenWarning, pde
from metagen.pde import problems


def leaves(*values):
    return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]


@pytest.mark.parametrize("method", ["second-order", "euler", "girsanov", "multilevel"])
def test_black_scholes_greeks(method):
    spot, sigma, rate, t = leaves([60.0], 0.3, 0.08, 0.0)
    equation = problems.black_scholes(strike=65.0, rate=rate, volatility=sigma, horizon=0.25)
    pde.solve(equation, t, spot, method, sampling="sobol", paths=2**15).value.sum().backward()
    d1 = (math.log(60 / 65) + (0.08 + 0.045) * 0.25) / 0.15
    owed = 65 * math.exp(-0.02) * norm.cdf(d1 - 0.15)
    assert spot.grad.item() == pytest.approx(norm.cdf(d1), rel=0.01)
    assert sigma.grad.item() == pytest.approx(30 * norm.pdf(d1), rel=0.01)
    assert rate.grad.item() == pytest.approx(0.25 * owed, rel=0.01)
    assert t.grad.item() == pytest.approx(-18 * norm.pdf(d1) - 0.08 * owed, rel=0.01)


def test_a_replayed_backward_pass_gives_the_derivative_of_the_value():
    """Enough paths that most chunks are simulated again rather than stored."""

    def value(c):
        equation = problems.random_linear(10, c)
        return pde.solve(equation, 0.25, torch.zeros(10).double(), steps=2).value.sum()

    (c,) = leaves([0.2, 0.5, 0.3])
    value(c).backward()
    nudge = 1e-5 * torch.tensor([1.0, -2.0, 0.5]).double()
    with torch.no_grad():
        assert torch.isclose((value(c + nudge) - value(c - nudge)) / 2, c.grad @ nudge, 1e-5, 0)


def test_the_gradient_feels_a_barrier():
    (x,) = leaves([0.5])
    equation = pde.Equation(1, initial=lambda x: 1.0, domain=pde.Box(low=0.0))
    pde.solve(equation, 1.0, x, paths=2**14, sampling="sobol").value.sum().backward()
    assert x.grad.item() == pytest.approx(2 * norm.pdf(0.5), rel=0.03)


def test_a_semilinear_gradient_in_the_point_and_the_source():
    """For g = a·x + b|x|² in one dimension, the control problem's value is a quadratic."""
    x, cost = leaves([0.7], 0.5)
    equation = pde.Equation(
        1, initial=lambda x: x[..., 0].square(), source=lambda t, x, u, z: -cost * z[..., 0] ** 2
    )
    value = pde.solve(equation, 0.5, x, paths=2048, sampling="sobol").value
    truth = x.square() / (1 + 2 * cost) + torch.log(1 + 2 * cost) / (4 * cost)
    found, wanted = (torch.autograd.grad(u.sum(), (x, cost)) for u in (value, truth))
    assert [g.item() for g in found] == pytest.approx([g.item() for g in wanted], rel=0.03)


@pytest.mark.parametrize("method", ["second-order", "ngo"])
def test_a_payoff_with_a_jump_is_flagged(method):
    (spot,) = leaves([100.0])
    digital = problems.black_scholes(1, lambda x: x[..., 0] > 100)
    with pytest.warns(MetagenWarning, match="gradients miss its jumps"):
        pde.solve(digital, 0, spot, method, paths=1000)
