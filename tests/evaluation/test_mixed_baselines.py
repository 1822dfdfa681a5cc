import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from metagen import TaskFamily
from metagen.evaluation import baselines
from metagen.evaluation.baselines.marginals import NormalScores, pseudo_observations

EMPTY = dict.fromkeys(["price", "items", "size", "till", "tip"], np.nan)


@pytest.fixture(scope="module")
def model(shops):
    return baselines.MaskedNetwork(steps=24, shots=10).fit(shops).adapt(shops["shop 0"][:10])


def chances(model, **columns):
    return np.exp(model.log_prob(pd.DataFrame(EMPTY | columns)))


def test_the_chances_of_integers_and_levels_sum_to_one(model):
    grid = itertools.product(range(-5, 40), ["large", "small", "new"], ["a", "b", "$c_$", "new"])
    items, size, till = map(list, zip(*grid, strict=True))
    assert chances(model, items=items, size=size, till=till).sum() == pytest.approx(1, abs=1e-4)


def test_an_atom_has_a_chance_and_the_rest_a_density(model):
    x = np.linspace(1e-3, 12, 3000)
    (zero,) = chances(model, tip=[0.0])
    assert 0.3 < zero < 0.7
    assert zero + integrate.trapezoid(chances(model, tip=x), x) == pytest.approx(1, abs=0.01)


def test_imputed_cells_follow_the_conditional_that_is_scored(model):
    rows = pd.DataFrame(EMPTY | {"price": np.full(2000, model.support[:, -1, 0].nanmean() + 1)})
    drawn, price = model.impute(rows, 1)[0], rows.price[0]
    assert drawn.price.equals(rows.price) and drawn.notna().all(axis=None)
    for name, values in {"items": [2, 3, 4], "size": ["large", "small"]}.items():
        truth = chances(model, price=price, **{name: values}) / chances(model, price=[price])
        np.testing.assert_allclose([(drawn[name] == x).mean() for x in values], truth, atol=0.035)


def test_the_copula_nears_the_true_conditionals_and_independent_columns_do_not():
    rng, cov = np.random.default_rng(0), [[1, 0.9], [0.9, 1]]
    means, rows = rng.normal(0, 1, (24, 1, 2)), rng.multivariate_normal([0, 0], cov, (24, 100))
    family = TaskFamily(dict(enumerate((means + rows)[:16])), schema="auto")
    truth = stats.multivariate_normal([0, 0], cov).logpdf(rows[16:, 30:]).mean()

    def gap(kind):
        method = kind(steps=48, shots=30).fit(family)
        return truth - np.mean([method.adapt(x[:30]).log_prob(x[30:]) for x in (means + rows)[16:]])

    assert 0 < gap(baselines.MixedEffectsCopula) < 0.25
    assert gap(baselines.IndependentColumns) > -np.log(1 - 0.9**2) / 2


def test_normal_scores_keep_each_heaps_share_and_invert():
    x = np.random.default_rng(0).poisson(1.5, 4000) / 10
    scores, values = NormalScores(x, np.arange(4000) % 5, 0.1), np.arange(5) / 10
    low, high = scores.interval(values)
    shares = [np.isclose(x, value).mean() for value in values]
    np.testing.assert_allclose(stats.norm.cdf(high) - stats.norm.cdf(low), shares, atol=1e-3)
    np.testing.assert_allclose(scores.inverse((low + high) / 2), values)


def test_a_pseudo_observation_gives_the_truncated_normals_moments():
    low, high = np.array([-6, 0.5, 1.0]), np.array([0, 2, 1.05])
    reading, noise = pseudo_observations(low, high)
    mean, variance = stats.truncnorm(low, high).stats()
    np.testing.assert_allclose([reading / (1 + noise), noise / (1 + noise)], [mean, variance], 1e-3)


@pytest.mark.parametrize("columns", [["size", "till"], ["price"]])
def test_a_table_of_one_kind_and_a_single_row_are_enough(shops, columns):
    tasks = {name: rows[columns] for name, rows in shops.items()}
    model = baselines.MixedEffectsCopula(steps=2, shots=1).fit(tasks).adapt(tasks["shop 0"][:1])
    assert np.isfinite(model.log_prob(tasks["shop 0"])).all()
    assert model.impute(tasks["shop 0"], 2)[1].notna().all(axis=None)
