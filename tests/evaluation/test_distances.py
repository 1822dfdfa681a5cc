import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, spatial, stats

from metagen import InputError
from metagen.evaluation import distances, wasserstein2
from metagen.evaluation.distances import coverage, nearest

METHODS = ["exact", "sliced"]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def test_exact_matches_the_closed_form_between_gaussians():
    first, second, shift = np.array([[4, 1.8], [1.8, 1]]), np.array([[1, -1], [-1, 9]]), [1, -1]
    root = linalg.sqrtm(first)
    truth = np.sqrt(2 + np.trace(first + second - 2 * linalg.sqrtm(root @ second @ root)))
    a, b = normal(1000, 2) @ root, normal(1000, 2, seed=1) @ linalg.sqrtm(second) + shift
    assert wasserstein2(a, b) == pytest.approx(truth, rel=0.04)
    assert wasserstein2(a, b, "sliced") < wasserstein2(a, b)


def test_exact_is_the_best_matching():
    a, b = normal(40, 3), normal(40, 3, seed=1)
    cost = ((a[:, None] - b) ** 2).sum(-1)
    assert wasserstein2(a, b) ** 2 == pytest.approx(
        cost[optimize.linear_sum_assignment(cost)].mean()
    )


def test_large_samples_are_sliced_and_match_the_closed_form():
    a, b = normal(4000, 4), 3 * normal(3000, 4, seed=1) + 1
    assert wasserstein2(a, b) == wasserstein2(a, b, "sliced") != wasserstein2(a, b, seed=1)
    assert wasserstein2(a, b) == pytest.approx(np.sqrt(4 * 1**2 + 4 * (3 - 1) ** 2), rel=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_one_column_is_matched_by_quantiles(method):
    a, b = normal(30, 1), normal(60, 1, seed=1) ** 2
    gaps = np.sort(a, 0).repeat(2, 0) - np.sort(b, 0)
    assert wasserstein2(a, b, method) ** 2 == pytest.approx(np.mean(gaps**2))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1.7e9, 1), (0, 1e-9)])
def test_a_shift_costs_its_length_in_any_units(method, offset, unit):
    a = normal(50, 3)
    moved = a[::-1] + np.array([1, 2, 2])
    distance = wasserstein2(offset + unit * a, offset + unit * moved, method)
    assert distance / unit == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("far", [1e4, 99_999_999, 1e30])
@pytest.mark.parametrize("copies", [1, 3])
def test_an_outlier_that_both_sets_share_costs_nothing(method, far, copies):
    a, b = normal(200, 2), normal(200, 2, seed=1).repeat(copies, 0)
    wild = np.vstack([[far, 0], a]), np.vstack([b, *[[far, 0]] * copies])
    truth = wasserstein2(a, b, method) * np.sqrt(200 / 201)
    assert wasserstein2(*wild, method) == pytest.approx(truth, rel=1e-6)


def test_an_outlier_in_one_set_costs_its_share():
    a = normal(100, 2)
    assert wasserstein2(a, np.vstack([a[1:], [1e8, 0]])) == pytest.approx(1e7, rel=1e-6)
    assert wasserstein2(a, a[::-1]) == 0


def test_named_columns_are_matched_by_name():
    a = pd.DataFrame(normal(20, 2), columns=["x", "y"])
    assert wasserstein2(a, a[["y", "x"]]) == 0


@pytest.mark.parametrize(
    ("b", "options", "cause"),
    [
        (np.ones((5, 3)), {}, "3 columns"),
        (np.full((5, 2), np.inf), {}, "infinit"),
        (np.full((5, 2), 1e200), {}, "cannot be squared"),
        (np.ones((0, 2)), {}, "no rows"),
        (np.ones((5, 2)), {"method": "sinkhorn"}, "unknown method"),
        (np.ones((5, 2)), {"seed": -1}, "seed"),
        (np.ones((10_001, 2)), {"method": "exact"}, "sliced"),
    ],
)
def test_bad_input_is_refused(b, options, cause):
    with pytest.raises(InputError, match=cause):
        wasserstein2(normal(10_000, 2), b, **options)


@pytest.mark.filterwarnings("ignore:numItermax")
def test_an_unfinished_solve_is_not_returned(monkeypatch):
    monkeypatch.setattr(distances, "MAX_PIVOTS", 3)
    with pytest.raises(InputError, match="failed"):
        wasserstein2(normal(50, 2), normal(50, 2, seed=1))


def test_nearest_agrees_with_a_tree_across_chunks():
    rows, others = normal(100, 3), normal(2500, 3, seed=1)
    np.testing.assert_allclose(nearest(rows, others), spatial.KDTree(others).query(rows)[0])


def test_coverage_is_the_normal_mass_within_the_samples_range():
    widths = np.array([0.5, 1, 2])
    truth = 2 * stats.norm.cdf(widths * stats.norm.ppf(0.95)) - 1
    shares = coverage(widths * normal(20_000, 3), normal(20_000, 3, seed=1))
    np.testing.assert_allclose(shares, truth, atol=0.01)


def test_ties_do_not_inflate_coverage():
    samples, rows = np.random.default_rng(0).poisson([0.1, 1, 5], (2, 20_000, 3))
    np.testing.assert_allclose(coverage(samples, rows), 0.9, atol=0.01)


def test_the_sliced_distance_does_not_overflow_where_numpy_counts_in_32_bits(monkeypatch):
    arange = np.arange
    monkeypatch.setattr(np, "arange", lambda n, dtype=np.int32: arange(n, dtype=dtype))
    a, b = (np.linspace(0, 1, n)[:, None] for n in (50_000, 60_000))
    assert distances._sliced_cost(a, b + 3, np.random.default_rng(0)) == pytest.approx(9)
