"""The experts' algebra, against dense Gaussians, quadrature and enumeration."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from metagen.generative.table.gaussian import Conditional, masked_inverse, shrunk
from metagen.generative.table.logistic import LogisticMixture
from metagen.generative.table.mixed_model import MixedModel
from metagen.generative.table.shares import PSEUDO_COUNTS, Shares

WITHIN = np.array([[1, 0.6, 0.2], [0.6, 1, -0.3], [0.2, -0.3, 0.5]])
BETWEEN = np.array([[0.5, -0.2, 0], [-0.2, 1, 0.4], [0, 0.4, 0.8]])
MIXTURE = LogisticMixture(
    torch.tensor([0.7, 0.3], dtype=torch.float64).log(),
    torch.tensor([-1.0, 4.0], dtype=torch.float64),
    torch.tensor([0.5, 0.2], dtype=torch.float64),
)


def tensor(x):
    return torch.tensor(x, dtype=torch.float64)


def density(x):
    return 0.7 * stats.logistic.pdf(x, -1, 0.5) + 0.3 * stats.logistic.pdf(x, 4, 0.2)


def cdf(x):
    return 0.7 * stats.logistic.cdf(x, -1, 0.5) + 0.3 * stats.logistic.cdf(x, 4, 0.2)


def test_a_conditional_is_the_regression_on_the_known_coordinates():
    known = np.array([[True, False, True]])
    found = Conditional.of(WITHIN, masked_inverse(WITHIN, known))
    slopes = np.linalg.solve(WITHIN[::2, ::2], WITHIN[::2, 1])
    np.testing.assert_allclose(found.gain[0, :, 1], [slopes[0], 0, slopes[1]])
    assert found.variance[0, 1] == pytest.approx(1 - slopes @ WITHIN[::2, 1])


@pytest.mark.parametrize("seed", range(4))
def test_a_tasks_mean_has_the_posterior_of_one_dense_gaussian(seed):
    rng = np.random.default_rng(seed)
    rows = np.where(rng.random((5, 3)) < 0.4, np.nan, rng.normal(0, 0.7, (5, 3)))
    no_slopes = np.zeros(3, int), np.zeros(3)
    model = MixedModel(np.arange(3), 0, 3, np.zeros(3), BETWEEN, WITHIN, np.zeros(5), *no_slopes)
    found = model.posterior(rows[None])
    known = ~np.isnan(rows.ravel())
    of_cells = (np.kron(np.ones((5, 5)), BETWEEN) + np.kron(np.eye(5), WITHIN))[known][:, known]
    cross = np.tile(BETWEEN, 5)[:, known]
    gain = cross @ np.linalg.inv(of_cells)
    np.testing.assert_allclose(found.mean[0], gain @ rows.ravel()[known], atol=1e-10)
    np.testing.assert_allclose(found.doubt[0], BETWEEN - gain @ cross.T, atol=1e-10)


def test_em_finds_both_covariances_through_gaps_that_depend_on_other_cells():
    rng = np.random.default_rng(0)
    owners = np.repeat(np.arange(2000), 4)
    x = rng.multivariate_normal(np.zeros(3), BETWEEN, 2000)[owners]
    x += rng.multivariate_normal(np.zeros(3), WITHIN, len(owners))
    x[x[:, 0] > 0.3, 1] = np.nan
    model = MixedModel.fit(np.arange(3), 0, 3, x, owners)
    np.testing.assert_allclose(model.within, WITHIN, atol=0.07)
    np.testing.assert_allclose(model.between, BETWEEN, atol=0.1)
    assert abs(model.mean[1]) < 0.07 < abs(np.nanmean(x[:, 1]))


def test_shrinking_drops_chance_slopes_and_keeps_an_exact_one():
    x = np.random.default_rng(0).normal(size=(30, 6))
    x[:, 5] = 2 * x[:, 0]
    sample = np.cov(x.T)
    found = shrunk(sample, 29)
    assert np.abs(np.triu(found[:5, :5], 1)).sum() < np.abs(np.triu(sample[:5, :5], 1)).sum() / 2
    assert found[0, 5] / found[0, 0] == pytest.approx(2, abs=1e-3)


def test_a_tasks_shares_are_the_dirichlet_mixtures_posterior_mean():
    family = np.array([0.6, 0.3, 0.1])
    shares = Shares(np.array([3]), family, np.ones(3, int), np.zeros((len(PSEUDO_COUNTS), 1)))
    counts = np.array([1, 0, 5])
    levels = np.r_[np.repeat(np.arange(3.0), counts), np.nan][None, :, None]
    priors = PSEUDO_COUNTS * family
    weights = [stats.dirichlet_multinomial.pmf(counts, prior, 6) for prior in priors]
    expected = np.average((priors + counts) / (PSEUDO_COUNTS + 6), 0, weights)
    np.testing.assert_allclose(shares.posterior(levels).shares[0], expected)


@pytest.mark.parametrize(("start", "width"), [(-2, 1.5), (3.9, 1e-7), (30, 2), (-40, 1)])
def test_an_intervals_mass_is_its_integral_in_either_tail(start, width):
    expected = integrate.quad(density, start, start + width, epsabs=0)[0]
    found = MIXTURE.log_mass(tensor(start), tensor(width))
    assert float(found) == pytest.approx(np.log(expected), abs=1e-6)


@pytest.mark.parametrize(("low", "high"), [(-1e6, 1e6), (0, 4), (9, 1e6)])
def test_quantiles_invert_the_truncated_distribution(low, high):
    scores = np.linspace(-3, 3, 41)
    x = MIXTURE.quantiles(tensor(scores), tensor(low), tensor(high)).numpy()
    shares = (cdf(x) - cdf(low)) / (cdf(high) - cdf(low))
    np.testing.assert_allclose(shares, stats.norm.cdf(scores), atol=0.012)


def test_a_point_between_two_modes_is_unusual_though_it_is_in_no_tail():
    grid = np.linspace(-15, 15, 30_001)
    for x in (-2.0, 2.5, 4.1):
        expected = density(grid)[density(grid) < density(x)].sum() / 1000
        assert float(MIXTURE.less_dense(tensor(x))) == pytest.approx(expected, abs=0.03)
    assert MIXTURE.less_dense(tensor(2.5)) < 0.01 and 0.6 < cdf(2.5) < 0.8


@pytest.mark.parametrize(("slope_sd", "noise_spread"), [(0.6, 0), (0, 0.7)])
def test_a_random_slope_is_found_and_a_noisy_task_is_not_taken_for_one(slope_sd, noise_spread):
    rng = np.random.default_rng(0)
    x, other, noise = rng.normal(size=(3, 600, 8))
    slope, level, spread = rng.normal(size=(3, 600, 1))
    y = level + (0.5 + slope_sd * slope) * x + np.exp(noise_spread * spread) * noise
    rows = np.stack([other, x, y], -1)
    owners = np.repeat(np.arange(600), 8)
    model = MixedModel.fit(np.arange(3), 0, 3, rows.reshape(-1, 3), owners).tuned(rows)
    assert model.slope_variances[[0, 2]] == pytest.approx([0, slope_sd**2], abs=0.07)
    assert model.predictors[2] == 1 or not slope_sd


@pytest.mark.parametrize(("prior_rows", "share"), [(12, 1), (3000, 0)])
def test_gaps_do_not_hide_that_tasks_have_their_own_covariances(prior_rows, share):
    rng = np.random.default_rng(0)
    covariances = stats.invwishart(prior_rows + 4, prior_rows * WITHIN).rvs(300, rng)
    rows = rng.normal(size=(300, 24, 3)) @ np.linalg.cholesky(covariances).swapaxes(1, 2)
    rows += rng.normal(size=(300, 1, 3))
    rows[rng.random(rows.shape) < 0.4] = np.nan
    owners = np.repeat(np.arange(300), 24)
    model = MixedModel.fit(np.arange(3), 0, 3, rows.reshape(-1, 3), owners).tuned(rows)
    of_short_priors = np.exp(model.log_prior[:3]).sum()  # Up to 48 rows.
    assert of_short_priors == pytest.approx(share, abs=0.15)
