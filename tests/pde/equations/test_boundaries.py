"""Absorbing boundaries and elliptic equations."""

import math

import pytest
import torch
from scipy import special, stats

from metagen import pde
from metagen.pde import problems

METHODS = ["second-order", "euler", "girsanov", "multilevel"]


def check(solution, truth, precision):
    assert ((solution.value - truth).abs() <= 4 * solution.stderr + solution.bias).all()
    assert (solution.stderr + solution.bias).max() < precision


@pytest.mark.parametrize("method", METHODS)
def test_down_and_out_call(method):
    rate = math.log(1.1)
    equation = pde.Equation(
        1,
        terminal=lambda x: (x[..., 0] - 50).relu(),
        horizon=1.0,
        drift=lambda t, x: rate * x,
        volatility=pde.Geometric(0.5),
        rate=rate,
        domain=pde.Box(low=45.0),
    )
    check(pde.solve(equation, 0, [50.0], method), 5.477, 0.1)


def test_crossings_between_steps_are_counted():
    """One step gives the reflection principle's answer; watching its end alone would give 0.84."""
    equation = pde.Equation(1, initial=lambda x: 1.0, domain=pde.Box(high=1.0))
    solution = pde.solve(equation, 1.0, [0.0], "euler", steps=1, sampling="sobol", paths=4096)
    assert solution.value.item() == pytest.approx(2 * stats.norm.cdf(1) - 1, abs=1e-3)


@pytest.mark.parametrize("dim", [1, 3, 10])
def test_mean_exit_time_from_the_unit_ball(dim):
    radii = torch.tensor([0.0, 0.6, 1.0])
    x = radii[:, None] * torch.eye(dim)[0]
    truth = (1 - radii.square()) / dim
    check(pde.solve(problems.exit_time(dim), x=x, paths=10_000), truth, 0.03 / dim)
    assert torch.allclose(problems.exit_time(dim).exact(0, x).float(), truth)


@pytest.mark.parametrize("method", METHODS)
def test_gamblers_ruin_with_a_drift(method):
    equation = pde.Equation(1, domain=pde.Box(0, 1), drift=1.5, boundary=lambda t, x: x[..., 0])
    solution = pde.solve(equation, x=[0.3], method=method, paths=20_000)
    check(solution, math.expm1(-0.9) / math.expm1(-3), 0.015)


def test_girsanov_weights_stop_at_the_exit():
    """Stopped weights have E w² = E exp(2aW − a²τ), the solution of a two-point problem.

    A weight runs on until a step ends outside, which is a little later than the exit.
    """
    equation = pde.Equation(1, domain=pde.Box(-1, 1), drift=0.5, boundary=1.0)
    solution = pde.solve(equation, x=[0.0], method="girsanov", paths=20_000, steps=64)
    second_moment = math.cosh(1) / math.cosh(math.sqrt(0.5))
    assert 0.95 < solution.ess * second_moment / 20_000 < 1


@pytest.mark.parametrize(
    "domain",
    [
        pde.Box([-1, -0.5], [1, 2]),
        pde.Ball(1.5, [0.5, 0]),
        pde.Domain(lambda x: x[..., 0].square() / 4 + x[..., 1].square() - 1),
    ],
)
def test_a_harmonic_function_is_recovered_from_its_boundary_values(domain):
    equation = pde.Equation(
        2, domain=domain, boundary=lambda t, x: x[..., 0].exp() * x[..., 1].cos()
    )
    check(pde.solve(equation, x=[0.3, 0.2], paths=20_000), math.exp(0.3) * math.cos(0.2), 0.04)


def test_a_rate_discounts_the_boundary_value():
    equation = pde.Equation(2, domain=pde.Ball(), boundary=1.0, rate=2.0)
    check(pde.solve(equation, x=[0, 0], paths=20_000), 1 / special.i0(2), 0.005)


def test_a_boundary_value_that_moves_with_time():
    def wave(t, x):
        return torch.exp(x[..., 0] + t / 2)

    equation = pde.Equation(1, initial=lambda x: wave(0, x), domain=pde.Box(-1, 1), boundary=wave)
    check(pde.solve(equation, 1.0, [0.2], paths=20_000), math.exp(0.7), 0.02)


def test_a_circle_far_smaller_than_a_step():
    ring = pde.Domain(lambda x: torch.maximum(0.005 - x.norm(dim=-1), x.norm(dim=-1) - 1))
    equation = pde.Equation(2, domain=ring, boundary=lambda t, x: x.norm(dim=-1) < 0.5)
    solution = pde.solve(equation, x=[0.3, 0.0], paths=5000, steps=8)
    assert abs(solution.value - math.log(0.3) / math.log(0.005)) < 3 * solution.stderr < 0.018


def test_a_corridor_far_narrower_than_a_step():
    """A step that ends far outside says little of which wall it met first."""
    equation = pde.Equation(
        1, initial=lambda x: 0.0, domain=pde.Box(0, 0.1), boundary=lambda t, x: 10 * x[..., 0]
    )
    check(pde.solve(equation, 10.0, [0.03], paths=4000), 0.3, 0.02)
