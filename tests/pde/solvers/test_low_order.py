"""Errors that fall more slowly than the scheme's order must still show in the bias."""

import math

import pytest
import torch

from metagen import MetagenWarning, pde
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.noise import Independent
from metagen.pde.montecarlo.roughness import rough_order
from metagen.pde.montecarlo.sampler import Sampler
from metagen.pde.montecarlo.schemes import EulerScheme
from metagen.pde.solvers.step_error import step_error

JUMP = pde.Equation(
    1, initial=lambda x: x > 0, volatility=lambda t, x: torch.where(x > 0, 0.2, 1.0)
)


@pytest.mark.parametrize(
    ("volatility", "order"),
    [
        (lambda t, x: torch.where(x > 0, 0.2, 1.0), 0.5),
        (lambda t, x: 1 + x.square() + 0.02 * (x > 0.5), 0.5),
        (lambda t, x: 0.5 * x.relu() ** 0.3, 1 / 1.4),
        (lambda t, x: x.relu().sqrt(), math.inf),
        (lambda t, x: 1 + x.abs(), math.inf),
        (lambda t, x: 1.5 + (10 * x).tanh(), math.inf),
    ],
)
def test_the_order_that_a_volatility_leaves(volatility, order):
    equation = pde.Equation(1, initial=lambda x: x, volatility=volatility)
    found = rough_order(Dynamics(equation, 1.0, torch.tensor([[0.3]])))
    assert found == pytest.approx(order, abs=0.06)


def test_three_grids_show_a_low_order_by_themselves():
    dynamics = Dynamics(JUMP, 1.0, torch.zeros(1, 1))
    sampler = Sampler(dynamics, EulerScheme, 1, False, Independent, seed=0)
    run = sampler.run(400_000, 16, compare=True)
    error = (run.value - 5 / 6).abs()
    assert run.gap.abs() < error / 2, "the scheme's own order would explain under half of it"
    assert 0.7 * error < step_error(run, sampler).bound < 1.5 * error


def test_a_volatility_that_jumps():
    for seed in range(2):
        low, high = pde.solve(JUMP, 1.0, [0.0], paths=4000, seed=seed).interval(0.99)
        assert low < 5 / 6 < high < low + 0.12


def test_a_put_whose_volatility_has_a_cusp_at_zero():
    put = pde.Equation(
        1,
        terminal=lambda x: (0.3 - x).relu(),
        horizon=2.0,
        volatility=lambda t, x: 0.5 * x.relu() ** 0.3,
    )
    low, high = pde.solve(put, 0.0, [0.3], paths=20_000).interval()
    assert low < 0.174913 < high < low + 0.006


def test_a_tolerance_out_of_reach_is_not_claimed(monkeypatch):
    monkeypatch.setattr("metagen.pde.solvers.accuracy.MAX_CHOSEN_STEPS", 32)
    with pytest.warns(MetagenWarning) as caught:
        low, high = pde.solve(JUMP, 1.0, [0.0], tolerance=0.01).interval()
    assert any("was not reached" in str(each.message) for each in caught)
    assert low < 5 / 6 < high
