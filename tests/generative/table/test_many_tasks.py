"""What every answer about a long table must respect, against known multilevel laws."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import metagen
from metagen import InputError

NAN = np.nan


def variances(table):
    """The variances of y − x/2 between tasks and within them, by analysis of variance."""
    residuals = (table.y - table.x / 2).groupby(table.task)
    within = residuals.var().mean()
    return residuals.mean().var() - within / residuals.size().mean(), within


def test_imputing_keeps_the_variances_between_and_within_tasks(multilevel_prior, holed, multilevel):
    tables = multilevel_prior.adapt(holed, task="task").impute(holed, draws=10)
    found = np.mean([variances(table) for table in tables], 0)
    np.testing.assert_allclose(found, variances(multilevel), rtol=0.12)


@pytest.mark.parametrize("shots", [0, 1, 3])
def test_predictions_are_the_mixed_models(multilevel_prior, shots):
    rows = pd.DataFrame({"x": [0.0] * shots + [1.0], "y": [*[1.5, 1.0, 2.0][:shots], NAN]})
    model = multilevel_prior.adapt(rows[:shots]) if shots else multilevel_prior
    mean = 0.5 + rows.y.sum() / (shots + 1)
    reach = 1.645 * np.sqrt(1 + 1 / (shots + 1))
    expected = [mean, mean, mean - reach, mean + reach]
    np.testing.assert_allclose(model.predict(rows[shots:], "y").iloc[0], expected, atol=0.3)


def test_a_guess_for_an_empty_cell_is_no_evidence(multilevel_prior):
    rows = pd.DataFrame({"x": [-0.5, 0.2, 0.6, -0.3], "y": NAN})
    asked = pd.DataFrame({"x": [0.0]}, index=[9])
    found = [multilevel_prior.adapt(rows, seed=seed).predict(asked, "y") for seed in (0, 1)]
    pd.testing.assert_frame_equal(*found)
    np.testing.assert_allclose(found[0], multilevel_prior.predict(asked, "y"), atol=0.2)


def test_one_draw_is_one_world(multilevel_prior):
    """Two rows of a new task share its effect, which is half of their variance."""
    rows = pd.DataFrame({"task": ["new", "new", "other"], "x": 0.0, "y": NAN})
    models = multilevel_prior.adapt(pd.DataFrame({"task": [0], "x": 0.0, "y": 0.0}), task="task")
    y = np.array([table.y for table in models.impute(rows, draws=1500)])
    np.testing.assert_allclose(np.corrcoef(y.T)[0, 1:], [0.5, 0], atol=0.1)
    assert y.var(0) == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("size", [2, 20, 100])
def test_a_row_does_not_vouch_for_itself(multilevel_prior, size):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=size), "y": rng.normal(size=size)})
    odd = rows.assign(y=rows.y.mask(rows.index == 0, 9.0))
    usual, found = (multilevel_prior.adapt(t).predict(t[:1], "y") for t in (rows, odd))
    pd.testing.assert_frame_equal(usual, found)
    assert multilevel_prior.adapt(odd).outliers(odd).p_value[0] < 0.01


def test_a_batch_answers_as_each_of_its_tasks_does(multilevel_prior, holed):
    table = holed[:37]
    models = multilevel_prior.adapt(table, task="task")
    for name, rows in table.groupby("task"):
        alone = multilevel_prior.adapt(rows)
        np.testing.assert_allclose(models.predict(rows, "y"), alone.predict(rows, "y"), atol=1e-4)
        np.testing.assert_allclose(models[name].log_prob(rows), alone.log_prob(rows), atol=1e-4)


@pytest.mark.parametrize("copies", [2, 10])
def test_repeated_rows_are_no_new_measurements(multilevel_prior, multilevel, copies):
    few = multilevel[:4].drop(columns="task")
    once, repeated = (multilevel_prior.adapt(pd.concat([few] * k)) for k in (1, copies))
    pd.testing.assert_frame_equal(once.predict(few, "y"), repeated.predict(few, "y"))


def test_clean_rows_have_uniform_p_values(multilevel_prior, groups):
    table = groups(
        250,
        4,
        seed=5,
        x=lambda rng, t, effect: rng.normal(size=len(t)),
        y=lambda rng, t, effect: t.x / 2 + effect + rng.normal(size=len(t)),
    )
    p_values = multilevel_prior.adapt(table, task="task").outliers(table).p_value
    assert stats.kstest(p_values, "uniform").statistic < 0.13
    assert (p_values < 0.05).mean() == pytest.approx(0.05, abs=0.035)


@pytest.mark.parametrize("age", [25.0, 75.0])
def test_a_covariate_moves_a_new_task_by_its_size(patient_prior, age):
    new = pd.DataFrame({"age": [age], "sex": ["f"], "home": ["A"]})
    model = patient_prior.adapt(new)
    assert model.predict(new, "bp")["mean"][0] == pytest.approx(80 + age, abs=2)
    assert model.sample(500).bp.std() == pytest.approx(13**0.5, rel=0.25)
    assert patient_prior.outliers(new.assign(bp=80 + age)).p_value[0] > 0.05
    drawn = patient_prior.sample(500, given={"age": age, "sex": "m"})
    assert drawn.bp.mean() == pytest.approx(86 + age, abs=2)


def test_an_empty_covariate_gets_one_value_that_its_rows_inform(patient_prior):
    rows = pd.DataFrame({"age": NAN, "sex": "f", "home": "A", "bp": [150.0, 152, 149, 151]})
    ages = np.array([table.age for table in patient_prior.adapt(rows).impute(rows, draws=200)])
    assert (ages == ages[:, :1]).all() and ages.mean() == pytest.approx(70.5, abs=2.5)
    assert 1 < ages[:, 0].std() < 5


def test_a_row_that_contradicts_its_tasks_covariate_is_odd(patient_prior, patients):
    model = patient_prior.adapt(patients[:4])
    rows = patients[4:5].assign(age=patients.age[4] + 1)
    assert model.outliers(rows).column.item() == "age"
    assert model.log_prob(rows) < model.log_prob(patients[4:5]) - 5
    with pytest.raises(InputError, match="contradict the task's covariates"):
        model.sample(3, given={"age": rows.age.item()})


def test_a_batch_is_saved_with_its_own_weights(multilevel_prior, holed, tmp_path):
    table = holed[:40]
    models = multilevel_prior.adapt(table, task="task", steps=5)
    models.save(tmp_path / "models")
    found = metagen.load(tmp_path / "models").predict(table, "y")
    pd.testing.assert_frame_equal(found, models.predict(table, "y"))
    assert not found.equals(multilevel_prior.adapt(table, task="task").predict(table, "y"))


def test_cells_far_beyond_the_family_get_a_warning_and_a_far_task_its_own_law(multilevel_prior):
    with pytest.warns(metagen.MetagenWarning, match="1 of 2 rows lie far beyond .* column 'x'"):
        multilevel_prior.predict(pd.DataFrame({"x": [0.0, -9999.0]}), "y")
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=40), "y": rng.normal(500, 20, 40)})
    with pytest.warns(metagen.MetagenWarning, match="task lies far outside the family .* 'y'"):
        drawn = multilevel_prior.adapt(rows).sample(2000).y
    np.testing.assert_allclose([drawn.mean(), drawn.std()], [rows.y.mean(), rows.y.std()], atol=5)


def test_a_program_that_reads_the_density_gets_one_that_stands_in(fitted, multilevel):
    model = fitted(multilevel[:200], 4).adapt(multilevel[:4])
    with pytest.warns(DeprecationWarning, match='preset="flow"'):
        density = model.density
    assert model.coordinates.shape == (4, model.encoder.coordinates) and model.density is density
    assert density.log_prob(torch.as_tensor(model.coordinates)).isfinite().all()


def test_a_second_thread_changes_no_result(fitted, multilevel, monkeypatch):
    alone = fitted(multilevel[:200], 90).log_prob(multilevel[:4])
    monkeypatch.setattr("metagen.generative.table.pools.callers_threads", lambda: 2)
    np.testing.assert_array_equal(fitted(multilevel[:200], 90).log_prob(multilevel[:4]), alone)


def test_a_mistyped_covariate_is_outvoted_and_an_absurd_one_is_odd(patient_prior, patients):
    rows = patients[:5].assign(age=[83.0, 38.3, 38.3, NAN, 38.3], bp=124.0 + np.arange(5))
    with pytest.warns(metagen.MetagenWarning, match="1 of the 5 .* constant within a task"):
        model = patient_prior.adapt(rows)
    assert set(model.sample(9).age) == {38.3} and model.impute(rows).age[3] == 38.3
    absurd = patients[:5].assign(age=190.0)
    found = patient_prior.adapt(absurd).outliers(absurd)
    assert found.p_value.max() < 0.01 and set(found.column) <= {"age", "bp"}


def test_a_second_table_numbered_from_zero_holds_new_rows(groups, fitted):
    table = groups(
        60,
        4,
        drug=lambda rng, t, effect: rng.choice(["a", "b"], len(t)),
        y=lambda rng, t, effect: rng.normal(2 * effect, 0.3),
    )
    models = fitted(table, 0).adapt(table[::4].reset_index(drop=True), task="task")
    second = table[1::4]
    found = models.predict(second.reset_index(drop=True), "y")
    np.testing.assert_array_equal(found, models.predict(second.set_axis(second.index + 999), "y"))


def test_rounded_rows_that_are_repeated_count_once(fitted, multilevel):
    table = multilevel.round(2)
    prior = fitted(table, 0)
    few = table[:4].drop(columns="task")
    once, repeated = (prior.adapt(pd.concat([few] * k)) for k in (1, 5))
    pd.testing.assert_frame_equal(once.predict(few, "y"), repeated.predict(few, "y"))
