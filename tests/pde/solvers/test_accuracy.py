"""Orders of convergence, and whether the error bars and tolerances can be believed."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from metagen import pde
from metagen.pde import problems
from metagen.pde.montecarlo.moments import Moments
from metagen.pde.montecarlo.noise import Sobol
from metagen.pde.montecarlo.schemes import EulerScheme
from metagen.pde.solvers.step_error import StepError
from metagen.stochastic.seeding import generator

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
    assert slope == pytest.approx(order, abs=0.15)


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
    assert order - 0.25 < slope < order + 0.05  # On grids this coarse it is still rising.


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
    """The errors must be as large as the bars say, so a bar that is merely wide cannot pass."""
    equation = pde.Equation(1, initial=lambda x: x[..., 0].cos(), drift=lambda t, x: -x)
    truth = math.cos(math.exp(-0.3)) * math.exp(-(1 - math.exp(-0.6)) / 4)
    scores = []
    for seed in range(200):
        solution = pde.solve(equation, 0.3, [1.0], seed=seed, **{"paths": 400, **options})
        scores.append(((solution.value - truth) / solution.stderr).item())
    assert 0.91 <= np.mean(np.abs(scores) < 1.96) <= 0.985
    assert 0.88 < np.sqrt(np.mean(np.square(scores))) < 1.14


@pytest.mark.parametrize("method", ["second-order", "euler", "multilevel"])
def test_chosen_steps_leave_a_bias_below_the_noise(method):
    errors, covered = [], 0
    for seed in range(40):
        solution = pde.solve(ORNSTEIN_UHLENBECK, 1, [6.0], method, paths=1000, seed=seed)
        low, high = solution.interval()
        covered += bool(low <= second_moment(6.0) <= high)
        errors.append(((solution.value - second_moment(6.0)) / solution.stderr).item())
    assert covered >= 37
    assert abs(np.mean(errors)) < 0.9


@pytest.mark.parametrize("method", ["second-order", "euler", "multilevel"])
def test_a_tolerance_counts_the_bias(method):
    """The noise is so faint that only the time step can miss the tolerance."""
    equation = pde.Equation(1, initial=lambda x: x[..., 0], drift=lambda t, x: x, volatility=1e-4)
    loose, tight = (pde.solve(equation, 1, [1.0], method, tolerance=e) for e in (0.05, 0.003))
    error = abs(tight.value.item() - math.e)
    assert tight.steps > loose.steps
    assert error <= 0.003
    assert 0.95 * error < tight.bias < 1.6 * error


def scaled_stderr(factor):
    plain = Moments.stderr.fget
    return "montecarlo.moments.Moments.stderr", property(lambda self: factor * plain(self))


@pytest.mark.parametrize(
    ("fault", "check", "arguments"),
    [
        (scaled_stderr(0.8), test_intervals_cover_95_percent_of_the_time, [{"steps": 4}]),
        (scaled_stderr(1.25), test_intervals_cover_95_percent_of_the_time, [{"steps": 4}]),
        (
            ("montecarlo.schemes.HeunScheme.move", EulerScheme.move),
            test_order_with_additive_noise,
            ["second-order", 2],
        ),
        (
            ("solvers.accuracy._excess", lambda *_: 0),
            test_chosen_steps_leave_a_bias_below_the_noise,
            ["euler"],
        ),
        (
            ("solvers.diagnostics.step_error", lambda run, _: StepError(0, 0, run.gap.abs() / 2)),
            test_a_tolerance_counts_the_bias,
            ["euler"],
        ),
    ],
    ids=["narrow bars", "wide bars", "first order", "no refinement", "half the bias"],
)
def test_these_checks_reject_a_broken_solver(fault, check, arguments, monkeypatch):
    monkeypatch.setattr(f"metagen.pde.{fault[0]}", fault[1])
    with pytest.raises(AssertionError):
        check(*arguments)


@pytest.mark.parametrize("sampling", ["antithetic", "sobol"])
def test_a_tolerance_is_met_without_waste(sampling):
    solution = pde.solve(problems.best_of_call(), 0, [100, 100], tolerance=0.08, sampling=sampling)
    assert 0.02 < 1.96 * solution.stderr + solution.bias <= 0.08
    assert abs(solution.value - 21.619) <= 0.08


def test_sobol_and_antithetic_paths_beat_random_ones():
    random, antithetic, sobol = (
        pde.solve(problems.best_of_call(), 0, [100, 100], paths=2**14, sampling=sampling).stderr
        for sampling in ("random", "antithetic", "sobol")
    )
    assert 5 * sobol < antithetic < random


@pytest.mark.parametrize("speed", [2.9, 16.0])
def test_two_grids_that_are_both_too_coarse_are_not_compared(speed):
    """At 16, Heun's four steps and his two both multiply x by 625."""
    equation = pde.Equation(1, initial=lambda x: x[..., 0].cos(), drift=lambda t, x: -speed * x)
    truth = math.cos(math.exp(-speed)) * math.exp(math.expm1(-2 * speed) / (4 * speed))
    solution = pde.solve(equation, 1.0, [1.0], paths=4000)
    assert abs(solution.value - truth) < 3 * solution.stderr + solution.bias < 0.015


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
    assert total.skewness.numpy() == pytest.approx(
        stats.skew(samples - 1e9, -1) / 50**0.5, abs=1e-6
    )


@pytest.mark.parametrize("sizes", [[256], [64] * 4, [1] * 8])
def test_sobol_points_drawn_in_pieces_fill_every_stratum(sizes):
    noise, count = Sobol(3, torch.zeros(2).double(), generator(0)), sum(sizes)
    draws = torch.cat([next(noise.draws(size, 1)) for size in sizes]).view(count, -1)
    strata = (count * torch.special.ndtr(draws)).long().sort(0).values
    assert (strata == torch.arange(count)[:, None]).all()
