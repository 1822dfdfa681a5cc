"""dX = (X − X³) dt + σ dW, where each task has its own σ: what only the networks can learn."""

import numpy as np
import pytest
import torch

from metagen import pde
from metagen.datasets import Field, Schema
from metagen.generative.law import Rows
from metagen.generative.records.dynamics import RAMP_GAIN, START, Dynamics, ramps
from metagen.generative.records.kalman import Evidence, run_filter
from metagen.generative.records.paths import deviations
from metagen.generative.records.timeline import Timeline
from metagen.generative.records.training import PARTS, fit_model
from metagen.nn.trainer import Trainer
from metagen.stochastic.seeding import generator

SCHEMA = Schema((Field("time", "number"), Field("x", "number")), time="time")
QUIET, LOUD = 0.3, 0.6
HORIZON = 3.0
SIGMA = 0.45
FIRST = 0.05  # the spread of the start, on top of the barrier
EDGES = np.linspace(-1.8, 1.8, 19)


def records(sigmas, starts, length, rng):
    """Rows at irregular times, by small Euler steps."""
    x = starts
    time = np.zeros(len(x))
    rows = []
    for _ in range(length):
        rows.append(np.column_stack([time, x]))
        dt = rng.uniform(0.15, 0.35, len(x)) / 25
        for _ in range(25):
            x = x + (x - x**3) * dt + sigmas * np.sqrt(dt) * rng.normal(size=len(x))
        time = time + 25 * dt
    return np.stack(rows, 1)


def as_rows(codes):
    return Rows(codes.reshape(-1, 2), np.arange(len(codes)).repeat(codes.shape[1]))


def fitted(parts, steps=None):
    rng = np.random.default_rng(0)
    sigmas = np.exp(rng.uniform(np.log(0.25), np.log(0.7), 400))
    rows = as_rows(records(sigmas, rng.normal(0, 0.8, 400), 14, rng))
    return fit_model(SCHEMA, rows, steps, Trainer(0), torch.device("cpu"), parts)


@pytest.fixture(scope="module")
def model():
    return fitted(PARTS)


def forecasts(model, sigma):
    """Draws for 20 tasks of this σ, each of whose records ends on top of the barrier."""
    rng = np.random.default_rng(1)
    many = records(np.full(20_000, sigma), rng.normal(0, 0.4, 20_000), 10, rng)
    chosen = many[np.abs(many[:, -1, 1]).argsort()[:20]]
    future = np.column_stack([chosen[:, -1, 0] + HORIZON, np.full(20, np.nan)])
    rows = as_rows(np.concatenate([chosen, future[:, None]], 1))
    (panel,) = model.panels(SCHEMA, rows, np.empty((20, 0)), 400)
    return panel.draw(panel.marked(np.isnan(rows.codes[:, 1])), 400, generator(0)).codes[..., 1]


def wells_over_barrier(x):
    return np.mean(np.abs(np.abs(x) - 0.95) < 0.15) / 2 / np.mean(np.abs(x) < 0.15)


def test_a_forecast_from_the_barrier_splits_and_a_linear_one_does_not(model):
    x = forecasts(model, QUIET)
    assert "drift" in model.dynamics.networks
    assert wells_over_barrier(x) > 2.5
    assert 0.35 < np.mean(x > 0) < 0.65
    assert wells_over_barrier(forecasts(fitted((), 25), QUIET)) < 1


def test_each_task_keeps_its_own_spread(model):
    """Within a well, the stationary law has a standard deviation of about σ/2."""
    rng = np.random.default_rng(2)
    spreads = []
    for sigma in (QUIET, LOUD):
        codes = records(np.full(40, sigma), np.ones(40), 16, rng)
        truth = codes[:, -1, 1].copy()
        codes[:, -2:, 1] = np.nan
        (panel,) = model.panels(SCHEMA, as_rows(codes), np.empty((40, 0)), 200)
        last = np.arange(codes[..., 0].size) % 16 == 15
        drawn = panel.draw(panel.marked(last), 200, generator(0))
        x = drawn.codes[drawn.rows.argsort(), :, 1]
        spreads.append(np.median(x.std(1)))
        assert np.mean(np.abs(np.mean(x < truth[:, None], 1) - 0.5) < 0.45) > 0.75
    assert spreads[0] == pytest.approx(QUIET / 2, rel=0.3)
    assert spreads[1] > 1.5 * spreads[0]


@pytest.fixture(scope="module")
def solution():
    """The chance of each bin at the horizon, from the Fokker-Planck equation."""
    equation = pde.problems.fokker_planck(
        drift=lambda t, x: x - x**3,
        initial=lambda x: (-((x[..., 0] / FIRST) ** 2) / 2).exp() / (FIRST * (2 * np.pi) ** 0.5),
        volatility=SIGMA,
    )
    middles = (EDGES[1:] + EDGES[:-1]) / 2
    density = pde.solve(equation, HORIZON, middles[:, None], paths=4000, seed=0).value
    chances = np.asarray(density) * np.diff(EDGES)
    assert chances.sum() == pytest.approx(1, abs=0.06)
    return chances


def total_variation(x, chances):
    return np.abs(np.histogram(x, EDGES)[0] / x.size - chances).sum() / 2


def test_paths_of_the_true_equation_solve_its_fokker_planck_equation(solution):
    dynamics = Dynamics(Timeline(1.0, 0.03, 0.0, (0.0, HORIZON)), 1, 0, generator(0))
    dynamics.requires_grad_(False).networks = ("drift",)
    stretch = 1.5  # The coordinate is 1.5 x, so that the ramps span both wells.
    dynamics.trend.unit.fill_(stretch)
    dynamics.trend.spread.fill_(1)
    sizes = {"walk": SIGMA, "first_position": FIRST, "slope_rate": 1, "transient_rate": 1}
    for k, (name, start) in enumerate(START.items()):
        dynamics.log_sizes[k] = np.log(sizes.get(name, 1e-3) / start)
    x = torch.linspace(-1.5, 1.5, 99)[:, None]
    weights = torch.linalg.lstsq(RAMP_GAIN * ramps(stretch * x[:, 0]), x - x**3).solution
    dynamics.ramp_drifts.copy_(weights.T)
    times = torch.linspace(0, HORIZON, 101, dtype=torch.float64)[None]
    nothing = torch.full((1, 101, 1), torch.nan, dtype=torch.float64)
    filtered = run_filter(dynamics, Evidence(times, times[:, :0], nothing, nothing.nan_to_num()))
    wanted = (times == HORIZON)[..., None]
    drawn = deviations(dynamics, filtered, wanted, 10_000, generator(0))
    assert total_variation((drawn + filtered.places[-1].expected).numpy(), solution) < 0.05


def test_a_learned_forecast_is_near_that_solution_and_no_normal_is(model, solution):
    """The drift is learned from 5,600 rows, and each task's σ from its own ten."""
    x = forecasts(model, SIGMA)
    assert total_variation(x, solution) < 0.15
    assert total_variation(np.random.default_rng(0).normal(0, x.std(), x.size), solution) > 0.25
