"""With a schema, `log_prob` is the density of the known cells."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import metagen
from metagen import MetagenWarning
from metagen.generative.conditioning import likelihood


@pytest.fixture(scope="module")
def small():
    """A category, a count, and a continuous amount that is often exactly zero."""
    rng, n = np.random.default_rng(0), 1200
    count = rng.poisson(1.5, n)
    amount = (rng.random(n) < 0.6) * rng.gamma(3, 0.5 + count / 4)
    colour = np.where(rng.random(n) < amount / 4, "red", rng.choice(["green", "blue"], n))
    table = pd.DataFrame(
        {"task": np.arange(n) % 10, "colour": colour, "n": count, "amount": amount}
    )
    prior = metagen.MetaPrior(steps=100, progress=False).fit(table, "task", schema="auto")
    return prior.adapt(table[table.task == 0][:15])


def chance(model, **cells):
    rows = pd.DataFrame(product(*cells.values()), columns=list(cells))
    return np.exp(model.log_prob(rows.reindex(columns=model.columns))).reshape(
        *map(len, cells.values())
    )


def test_it_sums_and_integrates_to_one_and_marginals_match(small):
    edges = np.r_[0, np.geomspace(0.02, 60, 45)]
    amounts, widths = np.r_[0, (edges[1:] + edges[:-1]) / 2], np.r_[1, np.diff(edges)]
    colours = ["red", "green", "blue"]
    mass = chance(small, colour=colours, n=range(14), amount=amounts) * widths
    assert mass.sum() == pytest.approx(1, abs=0.015)
    np.testing.assert_allclose(chance(small, colour=colours), mass.sum((1, 2)), atol=0.012)
    np.testing.assert_allclose(chance(small, n=range(14)), mass.sum((0, 2)), atol=0.012)
    drawn = small.sample(20_000)
    assert mass[0, 1, 0] == pytest.approx(
        len(drawn.query("colour == 'red' and n == 1 and amount == 0")) / 20_000, abs=0.004
    )
    assert mass[..., 0].sum() == pytest.approx((drawn.amount == 0).mean(), abs=0.015)


def test_a_total_alone_has_the_chance_of_its_parts(mixed_model):
    drawn = mixed_model.sample(20_000)["items"]
    expected = [(drawn == total).mean() for total in (3, 9, 14)]
    np.testing.assert_allclose(chance(mixed_model, items=[3, 9, 14]), expected, rtol=0.15)


def test_a_score_is_repeatable_and_ignores_the_other_rows(mixed_model, sales):
    rows = sales[:40]
    np.testing.assert_allclose(
        mixed_model.log_prob(rows[5:9]), mixed_model.log_prob(rows)[5:9], atol=1e-4
    )
    assert mixed_model.log_prob(rows[:1].mask(rows.notna())).tolist() == [0]


def test_an_unseen_level_has_a_small_finite_chance(small):
    assert 1e-6 < chance(small, colour=["mauve"])[0] < 1e-3


def test_a_row_beyond_a_detected_bound_is_unlikely_but_scored(small):
    with pytest.warns(MetagenWarning, match="1 of 2 rows break the bound amount >= 0"):
        usual, negative = chance(small, amount=[1.0, -0.5])
    assert 0 < negative < 1e-3 * usual


def test_the_elbo_is_tight_without_networks_and_close_with_them(flow_prior, flow_model, sales):
    rows = sales[:4]
    np.testing.assert_array_equal(flow_model.elbo(rows).value, flow_model.log_prob(rows))
    model = flow_prior.adapt(sales[10:40], steps=3)
    value, stderr = model.elbo(rows)
    assert (stderr > 0).all() and np.abs(value - model.log_prob(rows)).max() < 0.5


def test_without_a_schema_the_questions_measure_a_repeated_value_as_log_prob_does(fit):
    rng = np.random.default_rng(0)
    family = {k: rng.gamma(2, size=(60, 1)) * (rng.random((60, 1)) < 0.6) for k in "abcdef"}
    prior = fit(family, 0, bounds={0: (0, None)})
    values = np.array([[0.0], [1.3]])
    of_questions, _ = likelihood.log_prob(prior.joint, values)
    # `log_prob` takes the density at the middle of the value's cell, and the questions its mean.
    np.testing.assert_allclose(of_questions, prior.log_prob(values), atol=0.05)
