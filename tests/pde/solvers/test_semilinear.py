"""Sources that depend on u and z."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from metagen import pde
from metagen.pde import problems


def finite_differences(initial, source, t, x, drift=lambda x: 0):
    """u_t = μ u_x + ½ u_xx + source(t, x, u, u_x), by the method of lines."""
    grid = torch.linspace(-8, 8, 641, dtype=torch.float64)
    h = grid[1] - grid[0]

    def slope(t, u):
        u = torch.from_numpy(u)
        left, right = torch.cat([u[1:2], u[:-1]]), torch.cat([u[1:], u[-2:-1]])
        z = (right - left) / (2 * h)
        f = source(torch.tensor(t), grid[:, None], u, z[:, None])
        return (drift(grid) * z + (left - 2 * u + right) / (2 * h * h) + f).numpy()

    start = initial(grid[:, None]).numpy()
    end = solve_ivp(slope, (0, t), start, "LSODA", lband=1, uband=1, rtol=1e-6, atol=1e-8).y[:, -1]
    return np.interp(x, grid, end)


@pytest.mark.parametrize(
    ("equation", "x", "truth", "tolerance"),
    [
        pytest.param(problems.hjb(), [0.0] * 100, 4.590162, 0.001, id="hjb"),
        pytest.param(problems.hjb(10), [0.0] * 10, 2.157022, 0.01, id="hjb-10"),
        pytest.param(problems.burgers(), [0.0] * 100, 0.5, 0.01, id="burgers"),
        pytest.param(problems.barenblatt(), [1.0, 0.5] * 50, 77.104879, 0.01, id="barenblatt"),
        pytest.param(problems.allen_cahn(), [0.0] * 100, 0.05278, 0.005, id="allen-cahn"),
        pytest.param(problems.default_risk(), [100.0] * 100, 57.3, 0.01, id="default-risk"),
    ],
)
def test_reference_values_are_met_and_need_the_source(equation, x, truth, tolerance):
    blind = replace(equation, exact=None)
    assert pde.solve(blind, 0, x, paths=2000).value.item() == pytest.approx(truth, rel=tolerance)
    dropped = pde.solve(replace(blind, source=None), 0, x, paths=10_000, steps=2)
    assert dropped.value.item() != pytest.approx(truth, rel=tolerance)
    if equation.exact:
        assert equation.exact(0, x).item() == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize(
    ("initial", "source"),
    [
        (lambda x: torch.sigmoid(-2 * x[..., 0]), lambda t, x, u, z: 3 * u * (1 - u)),
        (lambda x: (2 * x[..., 0]).cos(), lambda t, x, u, z: -z[..., 0].square()),
        (lambda x: x[..., 0].sin(), lambda t, x, u, z: z[..., 0].abs() + torch.cos(t + u)),
    ],
    ids=["fisher", "quadratic", "kinked"],
)
def test_strong_sources_match_finite_differences(initial, source):
    x = [0.0, 1.0]
    solution = pde.solve(pde.Equation(1, initial=initial, source=source), 0.6, x, paths=2000)
    error = np.abs(solution.value.numpy() - finite_differences(initial, source, 0.6, x))
    assert (error <= (4 * solution.stderr + solution.bias).numpy()).all()
    assert error.max() < 0.01


def test_the_random_family_matches_finite_differences():
    c = [0.4, 0.6, 0.1, 0.7, 0.5, 0.9]

    def source(s, x, u, z):
        return c[3] * x[:, 0].sin() + c[4] * z[:, 0].square() + c[5] * torch.cos(0.25 - s + u)

    truth = finite_differences(
        lambda x: x[:, 0].sin(), source, 0.25, 0.3, lambda x: c[0] + c[1] * x + c[2] * x * x
    )
    solution = pde.solve(problems.random_semilinear(1, c), 0, [0.3], paths=1000)
    assert solution.value.item() == pytest.approx(truth, rel=0.005)


def test_an_elliptic_equation_with_a_source_in_z():
    """Under Cole and Hopf's change, exp(−u) is linear between its boundary values."""
    equation = pde.Equation(
        1,
        domain=pde.Box(0, 1),
        boundary=lambda t, x: 2 * x[..., 0],
        source=lambda t, x, u, z: -z[..., 0].square() / 2,
    )
    solution = pde.solve(equation, x=[0.5], paths=2000)
    error = abs(solution.value.item() + math.log((1 + math.exp(-2)) / 2))
    assert error <= 4 * solution.stderr + solution.bias < 0.15  # Without f, the error is 0.43.


def test_a_travelling_front_between_two_walls():
    walls = {"domain": pde.Box(-1, 1), "boundary": lambda t, x: torch.sigmoid(t + x[..., 0])}
    solution = pde.solve(replace(problems.burgers(1), **walls), 0, [0.0], paths=1000)
    assert solution.value.item() == pytest.approx(0.5, rel=0.01)


def test_a_tolerance_is_met():
    equation = problems.hjb(2)
    solution = pde.solve(equation, 0.5, [0.5, 0.5], tolerance=0.01)
    assert 1.96 * solution.stderr + solution.bias <= 0.01
    assert abs(solution.value - equation.exact(0.5, [0.5, 0.5])) <= 0.01
