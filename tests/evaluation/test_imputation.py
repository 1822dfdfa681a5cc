import numpy as np
import pytest
from scipy import stats

from metagen.datasets import Field, Schema
from metagen.evaluation.imputation import draw_losses, pooled_losses, relative_errors

SCHEMA = Schema((Field("x", "number"), Field("k", "category", levels=("a", "b"))))


def codes(n, seed=0):
    rng = np.random.default_rng(seed)
    return np.column_stack([rng.standard_normal(n), rng.random(n) < 0.2])


def test_both_losses_are_the_normals_crps_and_half_the_brier_score():
    y, n = 0.7, 4000
    crps = y * (2 * stats.norm.cdf(y) - 1) + 2 * stats.norm.pdf(y) - np.pi**-0.5
    truth, exact = np.tile([y, 1.0], (n, 1)), [crps, (0.8**2 + 0.8**2) / 2]
    truth[n // 2 :] = np.nan
    tables = [SCHEMA.decode(codes(n, seed)) for seed in range(3)]
    np.testing.assert_allclose(draw_losses(SCHEMA, tables, truth) / (n / 2), exact, atol=0.02)
    np.testing.assert_allclose(pooled_losses(SCHEMA, codes(10**5), truth) / (n / 2), exact, 0.01)


def test_each_column_counts_alike_whatever_its_units():
    reference = np.array([[100.0, 1, 0], [300, 1, 0]])
    errors = relative_errors((reference * [0.5, 1, 1])[:, None], reference)
    assert errors.mean() == pytest.approx(0.75)
