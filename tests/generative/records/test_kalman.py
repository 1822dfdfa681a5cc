"""The filter, the smoother and the paths, against the Gaussian process that they stand for."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from metagen.generative.records import kalman, paths
from metagen.generative.records.dynamics import MIN_ERROR, START, Dynamics
from metagen.generative.records.timeline import NO_ROW, Timeline
from metagen.stochastic.seeding import generator

TIMES = np.array([0.0, 0.4, 0.4, 2.0, 2.5, 5.0, 6.0, 9.0])
VALUES = np.random.default_rng(0).normal(size=(8, 2))
VALUES[[1, 3, 3, 4, 6, 6, 7, 7], [0, 0, 1, 1, 0, 1, 0, 1]] = np.nan
KNOWN = ~np.isnan(VALUES.ravel())
CORRELATION = 0.6


@pytest.fixture(scope="module")
def dynamics():
    """Two numbers with normal noise, a fixed volatility, and one correlation for every noise."""
    dynamics = Dynamics(Timeline(1.0, 10.0, 0.0, (0.0, 9.0)), 2, 0, generator(0))
    dynamics.requires_grad_(False)
    dynamics.trend.unit.fill_(1)
    dynamics.trend.spread.fill_(1)
    dynamics.own_correlations[:, 1, 0] = CORRELATION / (1 - CORRELATION**2) ** 0.5
    for name, log in {"tail": -6, "own_gain": -30, "common_gain": -30, "lasting_gain": -30}.items():
        dynamics.log_sizes[list(START).index(name)] = log
    return dynamics


def dense_covariance():
    """Of all 16 cells. The state (walk + ∫slope, slope, transient) moves by Van Loan's rule."""
    a, b = START["transient_rate"], START["slope_rate"]
    drift = np.array([[0, 1, 0], [0, -b, 0], [0, 0, -a]])
    noise = np.diag(
        [START["walk"] ** 2, 2 * b * START["slope"] ** 2, 2 * a * START["transient"] ** 2]
    )
    first = np.diag([1, START["first_slope"], START["first_transient"]]) ** 2
    read = np.array([1, 0, 1])

    def between(s, t):
        block = expm(np.block([[-drift, noise], [np.zeros((3, 3)), drift.T]]) * s)
        state = expm(drift * s) @ first @ expm(drift.T * s) + block[3:, 3:].T @ block[:3, 3:]
        return read @ expm(drift * (t - s)) @ state @ read

    kernel = np.array([[between(min(s, t), max(s, t)) for t in TIMES] for s in TIMES])
    kernel += (START["error"] + MIN_ERROR) ** 2 * np.eye(len(TIMES))
    return np.kron(kernel, [[1, CORRELATION], [CORRELATION, 1]])


def posterior():
    covariance = dense_covariance()
    weights = np.linalg.solve(covariance[KNOWN][:, KNOWN], covariance[KNOWN][:, ~KNOWN]).T
    remaining = covariance[~KNOWN][:, ~KNOWN] - weights @ covariance[KNOWN][:, ~KNOWN]
    return weights @ VALUES.ravel()[KNOWN], remaining


def evidence(*records):
    values = torch.tensor(np.stack(records))
    times = torch.tensor(TIMES).expand(len(records), -1).contiguous()
    return kalman.Evidence(
        times, values.new_zeros(len(records), 0), values, torch.zeros_like(values)
    )


def test_the_likelihood_is_the_processs_even_where_records_end_early(dynamics):
    short = np.where(np.arange(8)[:, None] < 3, VALUES, np.nan)
    covariance = dense_covariance()
    expected = 0
    for values in (VALUES.ravel(), short.ravel()):
        known = ~np.isnan(values)
        expected += multivariate_normal(cov=covariance[known][:, known]).logpdf(values[known])
    found = kalman.log_likelihood(
        dynamics, evidence(VALUES, short), kalman.Spans(*torch.tensor([[8, 3]] * 2))
    )
    assert float(found) == pytest.approx(expected, abs=1e-4)


def test_the_smoother_gives_the_posterior_of_gaps_and_of_the_future(dynamics):
    mean, covariance = kalman.smoothed(kalman.run_filter(dynamics, evidence(VALUES)))
    expected_mean, expected = posterior()
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    np.testing.assert_allclose(mean.flatten()[~KNOWN], expected_mean, atol=1e-4)
    np.testing.assert_allclose(variances.flatten()[~KNOWN], np.diag(expected), rtol=1e-4)


@pytest.mark.parametrize("within_steps", [[], [3, 6]])
def test_paths_have_the_posteriors_covariance_across_rows_and_columns(dynamics, within_steps):
    nodes = torch.tensor(~np.isin(np.arange(len(TIMES)), within_steps))[None]
    filtered = kalman.run_filter(dynamics, evidence(VALUES)._replace(nodes=nodes))
    wanted = torch.tensor(np.isnan(VALUES))[None]
    drawn = paths.deviations(dynamics, filtered, wanted, 40_000, generator(0)).numpy()
    expected = posterior()[1]
    scales = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(np.cov(drawn) / scales, expected / scales, atol=0.025)
    assert np.abs(np.triu(expected / scales, 1)).max() > 0.5  # Independent cells would fail.


def test_heavy_skewed_innovations_have_a_density():
    dynamics = Dynamics(Timeline(1.0, 1.0, 0.0, (0.0, 1.0)), 1, 0, generator(0))
    dynamics.requires_grad_(False).skew.fill_(1)
    tails = dynamics.tails()

    def density(e):
        return float(tails.log_density(tails.normal(torch.tensor([e], dtype=torch.float64))).exp())

    one = float(tails.innovation(torch.ones(1, dtype=torch.float64)))
    assert quad(density, -np.inf, np.inf)[0] == pytest.approx(1, abs=1e-6)
    assert quad(density, -np.inf, one)[0] == pytest.approx(0.841345, abs=1e-5)


def test_a_grid_sorts_rows_and_cuts_long_gaps_into_steps():
    timeline = Timeline(unit=1.0, longest=2.0, start=0.0, knots=(0.0, 9.0))
    (grid,) = timeline.grids(np.array([6.0, 1.0, 0.0, 0.0]), np.array([0, 5, 0, 0]), 100)
    assert grid.owners.tolist() == [0, 5]
    assert grid.times.tolist() == [[0, 0, 2, 4, 6], [0, 1, 1, 1, 1]]
    assert grid.rows.tolist() == [[2, 3, NO_ROW, NO_ROW, 0], [NO_ROW, 1, NO_ROW, NO_ROW, NO_ROW]]


def test_forecasts_of_records_that_end_at_different_places_keep_their_variances(dynamics):
    whole = np.nan_to_num(VALUES)
    records = [np.where(np.arange(8)[:, None] < end, whole, np.nan) for end in (2, 6)]
    filtered = kalman.run_filter(dynamics, evidence(*records))
    wanted = torch.tensor(np.isnan(records))
    drawn = paths.deviations(dynamics, filtered, wanted, 20_000, generator(0))
    expected = kalman.smoothed(filtered)[1].diagonal(dim1=-2, dim2=-1)[wanted]
    np.testing.assert_allclose(drawn.var(1), expected, rtol=0.05)


def test_blank_rows_have_no_say_in_where_steps_end():
    timeline = Timeline(unit=1.0, longest=2.0, start=0.0, knots=(0.0, 9.0))
    times = np.array([0.0, 4.0, -1.0, 1.0, 2.0, 5.5])
    blank = np.arange(6) > 1
    (grid,) = timeline.grids(times, np.zeros(6, int), 100, blank)
    assert grid.times.tolist() == [[-1, 0, 1, 2, 4, 5, 5.5, 6]]
    assert grid.rows.tolist() == [[2, 0, 3, 4, 1, NO_ROW, 5, NO_ROW]]
    assert grid.times[grid.nodes].tolist() == [0, 2, 4, 5, 6]
    (grid,) = timeline.grids(np.array([1e12]), np.zeros(1, int), 100, np.ones(1, bool))
    assert grid.times.size < 1500 and grid.nodes[0, -1]
