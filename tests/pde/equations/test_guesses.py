"""What is guessed near one point must hold at the others, and wherever their paths go."""

import math

import pytest
import torch
from scipy.stats import norm

from metagen import InputError, pde
from metagen.pde.equations.dynamics import Dynamics


def holds(solution, truth):
    return (
        (solution.value - torch.tensor(truth)).abs() <= 4 * solution.stderr + solution.bias
    ).all()


@pytest.mark.parametrize("points", [[0.0, 40.0], [40.0, 0.0]])
def test_a_source_that_reads_u_near_one_point_only(points):
    equation = pde.Equation(
        1, terminal=lambda x: 1.0, horizon=1.0, source=lambda t, x, u, z: (u > 0.5) & (x[:, 0] > 20)
    )
    found = pde.solve(equation, 0.0, points, paths=200)
    assert found.value.tolist() == pytest.approx([1 + (x > 20) for x in points], abs=1e-3)


def test_a_source_that_reads_u_only_where_the_paths_arrive():
    def source(t, x, u, z):
        return u * (x[:, 0] > 50) if (x > 50).any() else 0.0

    equation = pde.Equation(
        1, terminal=lambda x: 1.0, horizon=1.0, drift=100.0, volatility=0.1, source=source
    )
    assert Dynamics(equation, 0.0, torch.zeros(1, 1)).linear, "no trial state gets that far"
    found = pde.solve(equation, 0.0, [0.0], paths=200, steps=32)
    assert found.value.item() == pytest.approx(math.exp(0.5), rel=0.04)


@pytest.mark.parametrize(
    ("source", "linear"),
    [
        (lambda t, x, u, z: torch.ones_like(u), True),
        (lambda t, x, u, z: torch.ones_like(z[..., 0]) * u.new_ones(u.shape), True),
        (lambda t, x, u, z: x.sum(-1).to(u).expand_as(u), True),
        (lambda t, x, u, z: (u - 123.4).abs() < 1e-3, False),
        (lambda t, x, u, z: u.detach().numpy() > 1e12, False),
        (lambda t, x, u, z: u, False),
        (lambda t, x, u, z: z[..., 0], False),
    ],
)
def test_a_source_is_linear_if_it_reads_only_the_shapes_of_u_and_z(source, linear):
    equation = pde.Equation(2, initial=lambda x: 1.0, source=source)
    assert Dynamics(equation, 1.0, torch.zeros(1, 2)).linear == linear


@pytest.mark.parametrize(("drift", "points"), [(0.0, [0.0, 80.0]), (100.0, [0.0])])
def test_the_ngo_refuses_a_noise_that_changes_far_from_the_first_point(drift, points):
    equation = pde.Equation(
        1, initial=lambda x: x.square(), drift=drift, volatility=lambda t, x: 1 + (x - 50).relu()
    )
    with pytest.raises(InputError, match="does not depend on the state"):
        pde.solve(equation, 1.0, points, "ngo", paths=200)


def test_noise_that_is_geometric_near_the_first_point_only():
    """Under 1e-3 the noise is constant, and paths cross zero."""
    equation = pde.Equation(
        1, initial=lambda x: 1 + (x < 0), volatility=lambda t, x: 0.2 * x.clamp_min(1e-3)
    )
    assert holds(pde.solve(equation, 1.0, [1e6, 1e-4], paths=2000), [1.0, 1 + norm.cdf(-0.5)])


@pytest.mark.parametrize("count", [3, 41])
def test_an_event_at_a_middle_point_only(count):
    def rate(t, x):
        return 100.0 * ((t > 0.3) & (t < 0.31) & (x[..., 0].abs() < 20))

    equation = pde.Equation(1, terminal=lambda x: 1.0, horizon=1.0, rate=rate)
    found = pde.solve(equation, 0.0, 50.0 * (torch.arange(count) - count // 2), paths=20)
    assert found.value[count // 2].item() == pytest.approx(math.exp(-1), rel=1e-3)
