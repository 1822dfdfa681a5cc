"""`sample(given=)` against conditionals that are known exactly."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from metagen import InputError


def follows(draws, cdf):
    return stats.kstest(draws, cdf).pvalue > 1e-3


def test_a_gaussian_given_a_value(gaussian):
    drawn, truth = gaussian.sample(4000, given={"x": 1.5}), stats.norm(1.2, 0.6).cdf
    assert (drawn.x == 1.5).all() and drawn.y.is_unique
    assert follows(drawn.y, truth) and not follows(gaussian.sample(4000).y, truth)
    assert drawn.y.corr(drawn.z) == pytest.approx(0.36 / np.sqrt(1 - 0.48**2), abs=0.04)


@pytest.mark.parametrize("edge", [3.09, 6.0])
def test_a_range_far_in_the_tail(gaussian, edge):
    drawn = gaussian.sample(3000, given={"x": (edge, None)})
    assert drawn.x.is_unique and follows(drawn.x, stats.truncnorm(edge, np.inf).cdf)
    assert follows(drawn.y - 0.8 * drawn.x, stats.norm(0, 0.6).cdf)


def test_a_list_of_values_is_shared_by_their_density(gaussian):
    drawn = gaussian.sample(3000, given={"x": [0, 2]})
    assert (drawn.x == 2).mean() == pytest.approx(expit(-2), abs=0.02)
    assert drawn.y[drawn.x == 2].mean() == pytest.approx(1.6, abs=0.1)


@pytest.mark.parametrize("y", [2.0, 9.0])
def test_both_modes_of_a_curved_law_are_kept(parabola, y):
    grid = np.linspace(-5, 5, 20_001)
    ladder = (stats.norm.pdf(grid) * stats.norm.pdf(y, grid**2, 0.2)).cumsum()
    drawn = parabola.sample(3000, given={"y": y}).x

    def truth(x):
        return np.interp(x, grid, ladder / ladder[-1])

    assert drawn.is_unique and follows(drawn, truth)
    assert not follows(drawn.abs(), truth) and not follows(parabola.sample(3000).x, truth)


@pytest.mark.parametrize("size", [3.5, 5.0, 6.5])
def test_a_category_follows_the_number_that_it_depends_on(mixed_model, size):
    drawn = mixed_model.sample(2000, given={"size": size})
    assert drawn.large.mean() == pytest.approx(expit(2 * (size - 5)), abs=0.07)


@pytest.mark.parametrize(
    ("given", "query"),
    [
        ({"large": False}, "not large"),
        ({"till": ["a", "c"], "size": (None, 4.5)}, "till != 'b' and size <= 4.5"),
        ({"items": 14}, "items == 14"),
        ({"items": (13, None), "tip": 0}, "items >= 13 and tip == 0"),
    ],
)
def test_conditions_agree_with_filtering_plain_samples(mixed_model, given, query):
    drawn, plain = mixed_model.sample(1500, 1, given=given), mixed_model.sample(30_000, 2)
    assert len(drawn.query(query)) == 1500 and (drawn.food + drawn.drink == drawn["items"]).all()
    for name in ("size", "food", "drink"):
        assert stats.ks_2samp(drawn[name], plain.query(query)[name]).pvalue > 1e-3
    assert stats.ks_2samp(drawn["size"], plain["size"]).pvalue < 1e-3


def test_a_model_without_a_schema_keeps_its_integers_bounds_and_constants(prior, rows):
    for model in (prior, prior.adapt(rows[:20]), prior.adapt(rows[:20], steps=2)):
        drawn = model.sample(30, given={"pulse": (79.5, 82), "dose": (None, 0.5)})
        assert drawn.dtypes.equals(rows.dtypes) and (drawn.ward == 7.5).all()
        assert drawn.pulse.between(80, 82).all() and drawn.dose.between(0, 0.5).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"colour": 1}, "no column 'colour'"),
        ({"till": "z"}, "till='z' is impossible: the levels are"),
        ({"till": ("a", "b")}, "levels go in a list"),
        ({"till": []}, "till=.. is impossible"),
        ({"tip": (None, -1)}, "tip=.*low is 0"),
        ({"size": (6, 5)}, "size=.*leaves no value"),
        ({"size": None}, "size=None"),
        ({"size": "wide"}, "'wide' is not a number"),
        ({"food": 2.5}, "whole multiples of 1"),
        ({"food": (2.2, 2.8)}, "leaves no value"),
        ({"food": (9, None), "items": 5}, "impossible under the rule"),
        ({"size": [(0, 1), (2, 3)]}, "a list holds single values"),
        ("size=3", "must be a mapping"),
    ],
)
def test_an_impossible_condition_is_named(mixed_model, given, message):
    with pytest.raises(InputError, match=message):
        mixed_model.sample(5, given=given)
