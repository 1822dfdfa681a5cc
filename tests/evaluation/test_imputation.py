import numpy as np
import pytest
from scipy import stats

from metagen.datasets import Field, Schema
from metagen.evaluation.imputation import cell_scores, pooled_losses, relative_errors

SCHEMA = Schema((Field("x", "number"), Field("k", "category", levels=("a", "b"))))


def codes(n, seed=0):
    rng = np.random.default_rng(seed)
    return np.column_stack([rng.standard_normal(n), rng.random(n) < 0.2])


def test_both_losses_are_the_normals_crps_and_half_the_brier_score():
    y, n = 0.7, 4000
    crps = y * (2 * stats.norm.cdf(y) - 1) + 2 * stats.norm.pdf(y) - np.pi**-0.5
    truth, exact = np.tile([y, 1.0], (n, 1)), [crps, (0.8**2 + 0.8**2) / 2]
    truth[n // 2 :] = np.nan
    draws = np.array([codes(n, seed) for seed in range(3)])
    losses = cell_scores(SCHEMA, draws, truth, codes(9)).losses
    np.testing.assert_allclose(losses.sum(0) / (n / 2), exact, atol=0.02)
    np.testing.assert_allclose(pooled_losses(SCHEMA, codes(10**5), truth)[0], exact, 0.01)


@pytest.mark.parametrize("spread", [1, 0.5])
def test_coverage_is_that_of_the_range_of_nineteen_draws(spread):
    draws = np.array([codes(4000, seed) for seed in range(1, 20)]) * [spread, 1]
    truth = codes(4000)
    covered = cell_scores(SCHEMA, draws, truth, truth).covered
    inside = (draws.min(0) < truth) & (truth < draws.max(0))
    np.testing.assert_allclose(covered[:, 0], inside[:, 0], atol=1e-12)
    assert (abs(covered[:, 0].mean() - 0.9) < 0.015) == (spread == 1)


def test_draws_in_which_a_cell_does_not_apply_give_way_to_the_others():
    draws = np.array([[[np.nan, np.nan]], [[2.0, np.nan]], [[2.0, np.nan]]])
    losses = cell_scores(SCHEMA, draws, np.array([[5.0, 1]]), np.zeros((4, 2))).losses
    assert losses.tolist() == [[3, 1]]


def test_each_column_counts_alike_whatever_its_units():
    reference = np.array([[100.0, 1, 0], [300, 1, 0]])
    errors = relative_errors((reference * [0.5, 1, 1])[:, None], reference)
    assert errors.mean() == pytest.approx(0.75)
