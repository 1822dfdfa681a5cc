"""dX = (X − X³) dt + σ dW, where each task has its own σ: what only the networks can learn."""

import numpy as np
import pytest
import torch

from metagen import pde
from metagen.datasets import Field, Schema
from metagen.generative.law import Rows
from metagen.generative.records.training import PARTS, fit_model
from metagen.nn.trainer import Trainer
from metagen.stochastic.seeding import generator

SCHEMA = Schema((Field("time", "number"), Field("x", "number")), time="time")
QUIET, LOUD = 0.3, 0.6
HORIZON = 3.0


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


def test_the_forecast_solves_the_fokker_planck_equation(model):
    sigma = 0.45
    start = 0.05
    equation = pde.problems.fokker_planck(
        drift=lambda t, x: x - x**3,
        initial=lambda x: (-(x[..., 0] / start).square() / 2).exp() / (start * (2 * np.pi) ** 0.5),
        volatility=sigma,
    )
    edges = np.linspace(-1.8, 1.8, 19)
    middles = (edges[1:] + edges[:-1]) / 2
    density = pde.solve(equation, HORIZON, middles[:, None], paths=4000, seed=0).value
    expected = np.asarray(density) * 0.2
    assert expected.sum() == pytest.approx(1, abs=0.06)
    x = forecasts(model, sigma)
    found = np.histogram(x, edges)[0] / x.size
    normal = np.histogram(np.random.default_rng(0).normal(0, x.std(), x.size), edges)[0] / x.size
    assert np.abs(found - expected).sum() / 2 < 0.12
    assert np.abs(normal - expected).sum() / 2 > 0.25
