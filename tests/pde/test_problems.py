"""The formulas of the ready-made equations, and that paths agree with them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from metagen import InputError, pde
from metagen.pde import problems


def test_heston_matches_the_published_price():
    """Broadie and Kaya's (2006) two cases. In the second the variance often reaches zero."""
    easy = problems.heston(rate=0.0319, reversion=6.21, level=0.019, volatility=0.61)
    hard = problems.heston(level=0.09, volatility=1.0, correlation=-0.3, horizon=5.0)
    for equation, variance, price in ((easy, 0.010201, 6.8061), (hard, 0.09, 34.9998)):
        assert equation.exact(0, [100, variance]).item() == pytest.approx(price, abs=1e-4)
        solution = pde.solve(equation, 0, [100, variance], paths=20_000)
        assert abs(solution.value - price) < 3 * solution.stderr + solution.bias < 0.08 * price
    assert easy.exact(1.0, [110, 0.04]).item() == pytest.approx(10)


def test_the_cir_bond_solves_its_riccati_equations():
    def slopes(s, state):
        return [-0.3 * 0.05 * state[1], 1 - 0.3 * state[1] - 0.02 * state[1] ** 2]

    log_level, duration = solve_ivp(slopes, (0, 10), [0, 0], rtol=1e-9).y[:, -1]
    truth = np.exp(log_level - 0.04 * duration)
    bond = problems.cir_bond(reversion=0.3, volatility=0.2, horizon=10.0)
    assert bond.exact(0, [0.04]).item() == pytest.approx(truth, rel=1e-5)
    solution = pde.solve(bond, 0, [0.04], paths=20_000)
    assert abs(solution.value - truth) < 3 * solution.stderr + solution.bias < 0.01


def test_a_parameter_out_of_range():
    with pytest.raises(InputError, match="volatility must be a positive number"):
        problems.heston(volatility=-0.3)
