"""American and Bermudan options, against trees and published values."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from experiments.common.references import binomial_put
from metagen import InputError, pde
from metagen.pde import problems


def check(solution, truth, error, radius):
    truth = torch.as_tensor(truth, dtype=solution.value.dtype)
    low, high = solution.interval(0.999)
    assert ((low <= truth + 1e-5) & (truth - 1e-5 <= high)).all()
    assert ((solution.value - truth).abs() <= error * truth).all()
    assert (high - low <= 2 * radius * truth).all()


def test_the_american_put():
    """The European put is worth 3.844, and one with 32 dates 4.473."""
    assert binomial_put(36, 40, 0.06, 0.2, 1) == pytest.approx(4.4867, abs=2e-4)
    check(pde.solve(problems.american_put(), 0, [36.0], paths=50_000), 4.4867, 0.002, 0.012)


def test_a_put_deep_in_the_money_is_exercised_at_once():
    solution = pde.solve(problems.american_put(), [[0.0], [1.0]], [25.0, 40.0], paths=8000)
    assert solution.value[1].tolist() == pytest.approx([15, 0], abs=1e-5)
    assert solution.value[0, 0].item() == pytest.approx(15, abs=0.005)
    assert solution.value[0, 1].item() == pytest.approx(binomial_put(40, 40, 0.06, 0.2, 1), 0.01)


def test_five_assets_whose_mean_is_that_put():
    put = problems.american_put(5, volatility=0.2 * 5**0.5, dividend=-0.08)
    check(pde.solve(put, 0, [36.0] * 5, paths=8000), 4.4867, 0.005, 0.03)


def test_andersen_and_broadies_call_on_the_better_of_two():
    def payoff(x):
        return (x.amax(-1) - 100).relu()

    european = problems.black_scholes(2, payoff, dividend=0.1, volatility=0.2, horizon=3.0)
    bermudan = replace(european, obstacle=lambda t, x: payoff(x), exercise=np.arange(1, 10) / 3)
    check(pde.solve(bermudan, 0, [100.0, 100.0], paths=30_000), 13.902, 0.005, 0.015)


def test_exercise_at_maturity_alone_is_european():
    put = problems.american_put(exercise=[1.0])
    check(pde.solve(put, 0, [36.0], paths=40_000), 3.8443, 0.015, 0.02)
    assert pde.solve(replace(put, exercise=[0.0, 1.0]), 0, [36.0], paths=10_000).value == 4


def test_an_initial_value_form_with_a_source():
    """Waiting earns 1 − 2s a unit of time, so it is best to stop at s = 1/2, with 1/4."""
    equation = pde.Equation(
        1, initial=lambda x: 0.0, source=lambda t, x, u, z: 2 * t - 1, obstacle=lambda t, x: 0.0
    )
    assert pde.solve(equation, 1.0, [0.0], paths=100).value.item() == pytest.approx(0.25, abs=1e-4)


def test_the_duality_gap_exposes_a_poor_rule(monkeypatch):
    monkeypatch.setattr("metagen.pde.solvers.continuation.RIDGE", 10.0)
    solution = pde.solve(problems.american_put(), 0, [36.0], paths=4000)
    assert solution.value + 5 * solution.stderr < 4.4867 < solution.interval()[1]


def test_autograd_gives_the_delta():
    spot = torch.tensor([36.0], requires_grad=True)
    pde.solve(problems.american_put(), 0, spot, paths=10_000).value.backward()
    up, down = (binomial_put(36 + side, 40, 0.06, 0.2, 1) for side in (0.5, -0.5))
    assert spot.grad.item() == pytest.approx(up - down, abs=0.025)


@pytest.mark.parametrize(
    ("settings", "method", "message"),
    [
        ({"source": lambda t, x, u, z: u * u}, "second-order", "not served together with a source"),
        ({"domain": pde.Box(low=30.0)}, "second-order", "not served together with a domain"),
        ({}, "multilevel", "not served together with method"),
        ({"exercise": [0.5, 2.0]}, "second-order", "outside the horizon"),
        ({"exercise": []}, "second-order", "one or more"),
        ({"exercise": [0.5], "obstacle": None}, "second-order", "times of an obstacle"),
        ({"obstacle": lambda x: x}, "second-order", "obstacle failed"),
    ],
)
def test_refusals(settings, method, message):
    with pytest.raises(InputError, match=message):
        pde.solve(replace(problems.american_put(), **settings), 0, [36.0], method)
