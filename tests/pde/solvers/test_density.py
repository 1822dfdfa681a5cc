"""Fokker-Planck equations whose drift confines."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import integrate, linalg, stats

from metagen import pde
from metagen.pde import problems
from metagen.pde.equations.conservation import conserves_mass


def normal(centre, spread):
    def density(x):
        return (
            (-(((x - centre) / spread) ** 2) / 2).exp() / (spread * math.sqrt(2 * math.pi))
        ).prod(-1)

    return density


def check(solution, truth, precision):
    truth = torch.as_tensor(truth)
    assert ((solution.value - truth).abs() <= 4 * solution.stderr + solution.bias).all()
    assert (solution.stderr + solution.bias < precision * truth).all()


WELL = problems.fokker_planck(1, lambda t, x: x - x**3, normal(0, 0.5), 0.7)


def test_the_double_well():
    check(pde.solve(WELL, 1.0, [0, 1, 1.5], paths=40_000), [0.2898, 0.4273, 0.0690], 0.04)


def test_a_wide_start_settles_in_the_double_well():
    """A twentieth of this start lies where the stationary density is under 1e-3 of its peak."""

    def stationary(x):
        return np.exp((x**2 - x**4 / 2) / 0.49)

    x = np.array([0.0, 1.0, 1.8])
    solution = pde.solve(replace(WELL, initial=normal(0, 1)), 12.0, x.tolist(), paths=10_000)
    check(solution, stationary(x) / integrate.quad(stationary, -4, 4)[0], 0.2)


def test_two_narrow_modes_far_from_the_points():
    def start(x):
        return 0.7 * normal(6, 0.05)(x) + 0.3 * normal(-3, 0.05)(x)

    equation, x = problems.fokker_planck(1, lambda t, x: -x, start), np.array([-1.0, 2.0])
    spread = math.sqrt(0.05**2 / math.e**2 - math.expm1(-2) / 2)
    truth = 0.7 * stats.norm(6 / math.e, spread).pdf(x) + 0.3 * stats.norm(-3 / math.e, spread).pdf(
        x
    )
    check(pde.solve(equation, 1.0, x, paths=20_000), truth, 0.05)


def test_a_drift_that_rotates_and_moves_in_time():
    slope, sigma = np.array([[-1.0, 2.0], [-2.0, -1.5]]), np.array([[1.0, 0.0], [0.4, 0.7]])
    equation = problems.fokker_planck(
        2, lambda t, x: x @ torch.tensor(slope).T + 1.0 * (t > 5), normal(1, 0.3), sigma
    )
    mean = np.linalg.solve(slope, (linalg.expm(slope) - np.eye(2)) @ np.ones(2))
    law = stats.multivariate_normal(mean, linalg.solve_continuous_lyapunov(slope, -sigma @ sigma.T))
    x = np.array([0.5, 0.2])
    check(pde.solve(equation, 6.0, x, paths=10_000), law.pdf(x), 0.08)


def test_a_changed_equation_is_no_longer_taken_for_a_density():
    assert conserves_mass(WELL)
    for change in ({"drift": lambda t, x: -x}, {"rate": 1.0}, {"source": lambda t, x, u, z: 1}):
        assert not conserves_mass(replace(WELL, **change))
