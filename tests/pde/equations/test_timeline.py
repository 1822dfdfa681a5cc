"""Short events, cycles and breaks: what lies between the nodes of an even grid."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

from metagen import InputError, MetagenWarning, pde
from metagen.pde.equations.dynamics import Dynamics

WEEK = 7 / 365


def bond(rate, horizon=1.0, **settings):
    return pde.Equation(1, terminal=lambda x: 1.0, horizon=horizon, rate=rate, **settings)


def covers(solution, truth, radius):
    error, bar = (solution.value - truth).abs().max(), (4 * solution.stderr + solution.bias).min()
    return error <= bar < radius


@pytest.mark.parametrize("method", ["second-order", "euler", "multilevel"])
@pytest.mark.parametrize(
    "volatility",
    [
        lambda t, x: torch.where((t >= 0.3) & (t < 0.3 + WEEK), 1.0, 0.2) * x,
        lambda t, x: x if 0.3 <= t < 0.3 + WEEK else 0.2 * x,
    ],
    ids=["tensor", "branch"],
)
def test_a_week_of_high_volatility_is_found(method, volatility):
    call = pde.Equation(
        1, terminal=lambda x: (x[..., 0] - 100).relu(), horizon=1.0, volatility=volatility
    )
    truth = 100 * (2 * norm.cdf(math.sqrt(0.04 + 0.96 * WEEK) / 2) - 1)
    assert truth == pytest.approx(9.618, abs=1e-3)
    assert covers(pde.solve(call, 0, [100.0], method), truth, 0.4)


@pytest.mark.parametrize("horizon", [4, 28, 64])
def test_a_cycle_in_step_with_an_even_grid(horizon):
    equation = bond(lambda t, x: 0.05 + 0.03 * torch.cos(2 * math.pi * t), horizon)
    assert covers(pde.solve(equation, 0, [0.0], paths=100), math.exp(-0.05 * horizon), 1e-3)
    given = pde.solve(equation, 0, [0.0], paths=100, steps=horizon)
    assert given.value.item() == pytest.approx(math.exp(-0.05 * horizon), rel=1e-3)


@pytest.mark.parametrize("form", ["initial", "terminal"])
@pytest.mark.parametrize("field", ["drift", "rate", "source"])
def test_a_smooth_pulse_in_any_coefficient(form, field):
    def pulse(t, x, *rest):
        return torch.exp(-(((t - 0.62) / 1e-3) ** 2)) / (1e-3 * math.sqrt(math.pi))

    equation = pde.Equation(1, horizon=1.0, **{form: lambda x: x[..., 0], field: pulse})
    solution = pde.solve(equation, float(form == "initial"), [1.0], tolerance=0.01)
    assert covers(solution, 1 / math.e if field == "rate" else 2.0, 0.02)


def test_a_semilinear_source_that_acts_for_a_moment():
    """u′ = −10u² for a time of 0.02 takes u from 1 to 5/6."""
    equation = pde.Equation(
        1, initial=lambda x: 1.0, source=lambda t, x, u, z: -10 * u**2 if 0.4 < t < 0.42 else 0.0
    )
    assert covers(pde.solve(equation, 1.0, [0.0], paths=200), 5 / 6, 0.005)


def test_breaks_hold_an_event_too_short_to_be_found():
    def rate(t, x):
        return 5e4 * ((t >= 0.3) & (t < 0.30001))

    solution = pde.solve(bond(rate, breaks=[0.3, 0.30001]), 0, np.zeros(1), paths=100)
    assert covers(solution, math.exp(-0.5), 1e-4)


def test_theta_holds_the_breaks_still():
    t = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    pde.solve(bond(lambda t, x: 0.1 + 0.4 * (t > 0.5)), t, np.zeros(1), paths=4).value.backward()
    assert t.grad.item() == pytest.approx(0.1 * math.exp(-0.29), rel=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_grids_are_nested_and_hold_every_jump(seed):
    jumps = torch.tensor(np.random.default_rng(seed).uniform(0, 1, 1 + 2 * seed))
    dynamics = Dynamics(bond(lambda t, x: (t > jumps).sum()), 0.0, torch.zeros(1, 1).double())
    for steps in (dynamics.cells, dynamics.cells + 3, 40):
        grid = dynamics.grid(steps)
        assert len(grid) == steps + 1 and grid.diff().min() > 0
        assert torch.allclose(dynamics.grid(2 * steps)[::2], grid)
        assert (grid[:, None] - jumps).abs().amin(0).max() < 1e-7


def test_a_cycle_that_no_grid_follows_is_flagged():
    with pytest.warns(MetagenWarning, match="faster in time"):
        Dynamics(bond(lambda t, x: torch.cos(2**15 * math.pi * t)), 0.0, torch.zeros(1, 1))


def test_bad_breaks():
    with pytest.raises(InputError, match="breaks holds -1"):
        bond(0.0, breaks=[-1.0])
    with pytest.raises(InputError, match="elliptic equation has no time"):
        pde.Equation(1, domain=pde.Ball(), breaks=[0.5])
