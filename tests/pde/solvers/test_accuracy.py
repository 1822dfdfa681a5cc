"""Orders of convergence, and whether the error bars and tolerances can be believed."""

import math

import numpy as np
import pytest
import torch

from metagen import pde
from metagen.pde import problems
from metagen.pde.montecarlo.moments import Moments

ORNSTEIN_UHLENBECK = pde.Equation(1, initial=lambda x: x[..., 0].square(), drift=lambda t, x: -x)


def second_moment(x):
    """Of that process, at t = 1."""
    return x**2 * math.exp(-2) + (1 - math.exp(-2)) / 2


def observed_order(equation, x, truth, steps, **options):
    errors = []
    for count in steps:
        solution = pde.solve(
            equation, 1.0, np.array([x]), paths=2**15, steps=count, sampling="sobol", **options
        )
        errors.append(abs(solution.value.item() - truth))
        assert errors[-1] > 5 * solution.stderr, "noise would hide the slope"
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("girsanov", 1), ("second-order", 2)])
def test_order_with_additive_noise(method, order):
    options = {"base": lambda t, x: -0.95 * x} if method == "girsanov" else {}
    slope = observed_order(
        ORNSTEIN_UHLENBECK, 6.0, second_moment(6.0), [6, 12, 24], method=method, **options
    )
    assert slope == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("second-order", 2)])
def test_order_with_state_dependent_noise(method, order):
    """m = E X² obeys m′ = 2.04 m + 0.04."""
    equation = pde.Equation(
        1,
        initial=lambda x: x[..., 0].square(),
        drift=lambda t, x: x,
        volatility=lambda t, x: 0.2 * (1 + x.square()).sqrt(),
    )
    truth = (1 + 1 / 51) * math.exp(2.04) - 1 / 51
    slope = observed_order(equation, 1.0, truth, [12, 20, 32], method=method)
    assert slope == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 4},
        {"steps": 4, "sampling": "random"},
        {"steps": 12, "method": "girsanov", "base": lambda t, x: -0.5 * x},
        {"steps": 3, "sampling": "sobol", "paths": 64},
    ],
)
def test_intervals_cover_95_percent_of_the_time(options):
    """Half the width must cover far less, so a bar that is merely large cannot pass."""
    equation = pde.Equation(1, initial=lambda x: x[..., 0].cos(), drift=lambda t, x: -x)
    truth = math.cos(math.exp(-0.3)) * math.exp(-(1 - math.exp(-0.6)) / 4)
    scores = []
    for seed in range(150):
        solution = pde.solve(equation, 0.3, [1.0], seed=seed, **{"paths": 400, **options})
        low, high = solution.interval()
        scores.append((2 * (solution.value - truth) / (high - low)).abs().item())
    assert 0.9 <= np.mean(np.array(scores) < 1) <= 0.99
    assert np.mean(np.array(scores) < 0.5) < 0.78


@pytest.mark.parametrize("method", ["second-order", "euler", "multilevel"])
def test_chosen_steps_keep_the_coverage(method):
    covered = 0
    for seed in range(60):
        low, high = pde.solve(
            ORNSTEIN_UHLENBECK, 1, [2.0], method, paths=1000, seed=seed
        ).interval()
        covered += bool(low <= second_moment(2.0) <= high)
    assert covered >= 54


@pytest.mark.parametrize("method", ["second-order", "euler", "multilevel"])
def test_a_tolerance_counts_the_bias(method):
    """The noise is so faint that only the time step can miss the tolerance."""
    equation = pde.Equation(1, initial=lambda x: x[..., 0], drift=lambda t, x: x, volatility=0.01)
    loose, tight = (pde.solve(equation, 1, [1.0], method, tolerance=e) for e in (0.05, 0.003))
    assert tight.steps > loose.steps
    assert abs(tight.value - math.e) <= 0.003
    assert tight.bias == pytest.approx(abs(tight.value.item() - math.e), rel=1)


@pytest.mark.parametrize("sampling", ["antithetic", "sobol"])
def test_a_tolerance_is_met_without_waste(sampling):
    solution = pde.solve(problems.best_of_call(), 0, [100, 100], tolerance=0.08, sampling=sampling)
    assert 0.01 < 1.96 * solution.stderr + solution.bias <= 0.08
    assert abs(solution.value - 21.619) <= 0.08


def test_sobol_and_antithetic_paths_beat_random_ones():
    random, antithetic, sobol = (
        pde.solve(problems.best_of_call(), 0, [100, 100], paths=2**14, sampling=sampling).stderr
        for sampling in ("random", "antithetic", "sobol")
    )
    assert 5 * sobol < antithetic < random


def test_a_stiff_drift_gets_the_steps_that_it_needs():
    equation = pde.Equation(1, initial=lambda x: x[..., 0].cos(), drift=lambda t, x: -60 * x)
    solution = pde.solve(equation, 1.0, [1.0], paths=2000)
    assert solution.value.item() == pytest.approx(math.exp(-1 / 240), abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_moments_add_up_over_any_split(seed):
    rng = np.random.default_rng(seed)
    samples = torch.tensor(1e9 + rng.normal(size=(2, 50)))
    parts = samples.tensor_split(sorted(rng.choice(np.arange(1, 50), 4, replace=False)), -1)
    total = sum(map(Moments.of, parts), Moments.empty((2,), samples))
    assert torch.allclose(total.mean, samples.mean(-1), rtol=1e-14)
    assert torch.allclose(total.stderr, samples.std(-1) / 50**0.5, rtol=1e-5)
