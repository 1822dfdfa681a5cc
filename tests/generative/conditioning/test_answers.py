"""`impute` and `predict` against conditionals that are known exactly."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import metagen
from metagen import InputError, MetagenWarning

NAN = np.nan


def test_a_gaussians_predictions_are_its_regression(gaussian):
    rows = pd.DataFrame({"x": [1.0, -2.0, NAN], "z": [NAN, NAN, 2.0]}, index=list("abc"))
    mean, sd = np.array([0.8, -1.6, 1.2]), np.array([0.6, 0.6, 0.8])
    truth = np.column_stack([mean, mean, mean - 1.2816 * sd, mean + 1.2816 * sd])
    found = gaussian.predict(rows, "y", level=0.8)
    assert list(found.index) == list("abc") and list(found) == ["mean", "median", "low", "high"]
    np.testing.assert_allclose(found, truth, atol=0.04)
    pd.testing.assert_frame_equal(gaussian.predict(rows.assign(y=99.0)[:2], "y", 0.8), found[:2])
    np.testing.assert_allclose(gaussian.impute(rows.assign(y=NAN)).y, mean, atol=0.08)


def test_imputed_draws_follow_the_conditional_and_are_independent(gaussian):
    rows = pd.DataFrame({"x": np.linspace(-3, 3, 200), "y": NAN, "z": NAN})
    tables = gaussian.impute(rows, draws=16)
    noise = np.stack([(table.y - 0.8 * rows.x) / 0.6 for table in tables])
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    assert 16 * noise.mean(0).var() == pytest.approx(1, abs=0.25)  # As Rubin's rules assume.
    assert 200 * noise.mean(1).var() == pytest.approx(1, abs=0.8)
    assert all(table.x.equals(rows.x) for table in tables)


def test_a_tasks_networks_count_in_every_answer(shifted):
    rows, sd = pd.DataFrame({"x": [0.4] * 20, "y": NAN}), 0.75**0.5
    found = shifted.predict(rows[:1], "y").iloc[0]  # Without them the mean would be 0.2.
    np.testing.assert_allclose(found, [0.4, 0.4, 0.4 - 1.645 * sd, 0.4 + 1.645 * sd], atol=0.15)
    assert found["mean"] == pytest.approx(0.4, abs=0.06)
    assert pd.concat(shifted.impute(rows, 40)).y.mean() == pytest.approx(0.4, abs=0.08)
    assert shifted.sample(2000, given={"x": 0.4}).y.mean() == pytest.approx(0.4, abs=0.06)


def test_imputing_keeps_both_modes(parabola):
    x = np.array([t.x[0] for t in parabola.impute(pd.DataFrame({"x": [NAN], "y": [4.0]}), 200)])
    assert np.abs(np.abs(x) - 2).max() < 0.25 and 0.38 < (x > 0).mean() < 0.62


# The table law predicts in one pass, and so agrees with its density only as far as it is trained.
@pytest.mark.parametrize(("name", "tolerance"), [("flow_model", 0.04), ("mixed_model", 0.1)])
def test_a_categorys_chances_follow_its_number_and_agree_with_log_prob(
    request, new_shop, name, tolerance
):
    model = request.getfixturevalue(name)
    rows = new_shop[:30].assign(bag=None)
    chances = model.predict(rows, "large")
    assert list(chances) == [False, True]
    assert np.abs(chances[True] - expit(2 * (rows["size"] - 5))).mean() < 0.05
    rows = new_shop[:30].assign(size=NAN)
    yes, no = (model.log_prob(rows.assign(large=level)) for level in (True, False))
    np.testing.assert_allclose(model.predict(rows, "large")[True], expit(yes - no), atol=tolerance)


@pytest.mark.parametrize("column", ["size", "tip", "drink"])
def test_intervals_cover_as_often_as_they_say(mixed_model, new_shop, column):
    rows = new_shop[100:].assign(items=None)
    found = mixed_model.predict(rows, column)
    assert rows[column].between(found.low, found.high).mean() == pytest.approx(0.9, abs=0.06)


@pytest.mark.parametrize("draws", [None, 2])
def test_only_the_empty_cells_change(mixed_model, new_shop, draws):
    full = new_shop[100:160].iloc[::-1, ::-1].astype({"till": "category", "food": "Int64"})
    rows = full.mask(np.random.default_rng(0).random(full.shape) < 0.3).assign(note="kept")
    rows.loc[100, "bag"] = "a level that nobody has seen"
    result = mixed_model.impute(rows, draws)
    for table in [result] if draws is None else result:
        assert table.notna().all().all() and list(table) == list(rows)
        pd.testing.assert_frame_equal(
            table.astype(object)[rows.notna()], rows.astype(object)[rows.notna()]
        )
        assert (table.food + table.drink == table["items"]).all() and table.drink.min() >= 0
        assert table.dtypes[["till", "food", "large"]].equals(
            full.dtypes[["till", "food", "large"]]
        )


def test_a_sum_fixes_its_one_empty_part(mixed_model, new_shop):
    found = mixed_model.predict(new_shop[:9], "food")
    assert found.low.equals(new_shop.food[:9]) and found.high.equals(new_shop.food[:9])


def test_a_row_that_stays_rough_is_counted(gaussian, monkeypatch):
    monkeypatch.setattr("metagen.generative.conditioning.posterior.ROUNDS", ((4, 0),))
    with pytest.warns(MetagenWarning) as caught:
        gaussian.impute(pd.DataFrame({"x": [0.0, 2000.0], "y": NAN, "z": NAN}))
    assert "answers for 1 of 2 rows" in str(caught[-1].message)


def test_a_far_row_gets_more_draws_until_it_is_right(gaussian):
    with pytest.warns(MetagenWarning, match="far beyond the model's range in column 'x'"):
        found = gaussian.predict(pd.DataFrame({"x": [40.0], "z": NAN}), "y")
    np.testing.assert_allclose(found.iloc[0], [32, 32, 31.01, 32.99], atol=0.1)


def test_without_a_schema_constants_go_together_and_a_new_sign_is_flagged(fit):
    task = np.arange(300) % 6
    rain = np.random.default_rng(0).gamma(0.5, size=300)
    table = pd.DataFrame({"task": task, "rain": rain, "lat": 10.5 + task, "lon": 50.5 + task})
    prior = fit(table, 2, "task")
    table = table.drop(columns="task")
    drawn = prior.sample(100, given={"rain": (0, None)})
    assert (drawn.lon - drawn.lat == 40).all() and drawn.lat.nunique() == 6
    for name in ("lat", "lon"):
        assert prior.impute(table[:6].assign(**{name: NAN}))[name].equals(table[name][:6])
    with pytest.warns(MetagenWarning, match="negative in column 'rain'"):
        prior.predict(table[:2], "rain")
    with pytest.warns(MetagenWarning, match="new value in column 'lat'"):
        prior.impute(table[:1].assign(lat=3.0, lon=NAN))


def test_arrays_come_back_as_arrays(fit):
    rng = np.random.default_rng(0)
    family = {k: rng.normal(size=(60, 1)) + rng.normal(0, 0.1, (60, 2)) for k in range(6)}
    prior = fit(family, 40)
    filled = prior.impute(np.array([[1.0, NAN], [NAN, -1.0]]))
    assert isinstance(filled, np.ndarray)
    np.testing.assert_allclose(filled, [[1, 1], [-1, -1]], atol=0.15)
    assert prior.predict(np.array([[1.0]]), 1)["median"][0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", ["prior", "model"])
def test_files_of_format_1_answer_every_question(name, monkeypatch):
    monkeypatch.setattr("metagen.generative.mixed.joint.REFERENCE_ROWS", 512)
    monkeypatch.setattr("metagen.generative.conditioning.outliers.NULL_ROWS", 64)
    model = metagen.load(Path(__file__).parents[2] / f"saved/format-1/{name}.safetensors")
    rows, last = model.sample(2), model.columns[-1]
    filled = model.impute(rows.assign(**{last: NAN}))[last]
    found = model.predict(rows, last)
    assert filled.between(found.low, found.high).all()
    assert (model.sample(3, given={last: (found.high[0], None)})[last] >= found.high[0]).all()
    assert model.outliers(rows.assign(**{last: 500.0})).p_value.max() < 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model, rows: model.impute(rows, draws=0), "draws"),
        (lambda model, rows: model.impute(rows.add_prefix("old ")), "no column 'size'"),
        (lambda model, rows: model.impute(rows.assign(tip="lots")), "'lots' is not a number"),
        (lambda model, rows: model.predict(rows, "colour"), "no column 'colour'"),
        (lambda model, rows: model.predict(rows, "tip", level=90), "between 0 and 1"),
        (lambda model, rows: metagen.MetaPrior().outliers(rows), "not fitted"),
    ],
)
def test_bad_input_is_refused_with_its_cause(mixed_model, new_shop, call, message):
    with pytest.raises(InputError, match=message):
        call(mixed_model, new_shop[:3])
