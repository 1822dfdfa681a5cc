"""One long table: every task at once, under a table law and under a density law."""

import pickle

import numpy as np
import pandas as pd
import pytest

import metagen
from metagen import InputError, MetagenWarning, MetaPrior, TaskModel, TaskModels, distributed
from metagen.generative.sharing import SharedTasks


@pytest.fixture(scope="module")
def table():
    """Sixty patients of five rows. y is x/2, plus a level of variance 4, plus noise of 0.25."""
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(60), 5)
    x = rng.normal(size=300)
    y = x / 2 + rng.normal(0, 2, 60)[patient] + rng.normal(0, 0.5, 300)
    age = rng.uniform(20, 80, 60)[patient]
    return pd.DataFrame({"patient": patient + 100, "age": age, "x": x, "y": y}, np.arange(300) * 2)


@pytest.fixture(scope="module")
def priors(table):
    return {
        law: MetaPrior(steps=10, progress=False).fit(table[15:], "patient", schema=schema)
        for law, schema in (("table", "auto"), ("numeric", None))
    }


@pytest.fixture(params=["table", "numeric"])
def prior(request, priors):
    return priors[request.param]


@pytest.fixture
def new(table):
    """Three patients that the priors never saw."""
    return table[:15]


@pytest.fixture
def models(prior, new):
    return prior.adapt(new, task="patient")


def test_it_maps_each_name_to_the_model_of_that_tasks_rows(prior, models, new):
    assert isinstance(models, TaskModels) and list(models) == [100, 101, 102]
    assert "101" in models and 101.0 in models and 7 not in models and models.get(7) is None
    pd.testing.assert_frame_equal(models.rows, new.reset_index(drop=True))
    rows = new[5:10]
    alone = prior.adapt(rows).log_prob(rows)
    assert isinstance(models[101], TaskModel)
    np.testing.assert_allclose(models[101].log_prob(rows), alone, rtol=1e-4)
    np.testing.assert_allclose(models.log_prob(new[::-1])[::-1][5:10], alone, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*have a new value in column 'age'")
def test_each_row_goes_to_its_task_and_an_unknown_task_to_the_prior(prior, models, new):
    rows = pd.DataFrame({"patient": [102, 999, 100], "x": 0.0}, ["c", "b", "a"])
    rows["age"] = new.age.iloc[[10, 3, 0]].to_numpy()
    found = models.predict(rows, "y")
    levels = (new.y - new.x / 2).groupby(new.patient).mean()
    assert list(found.index) == ["c", "b", "a"]
    np.testing.assert_allclose(found["mean"][["c", "a"]], levels[[102, 100]], atol=0.6)
    np.testing.assert_allclose(found.loc["b"], prior.predict(rows[1:2], "y").iloc[0], rtol=1e-3)


def test_a_row_does_not_vouch_for_itself(prior, new):
    rows = new[:5].drop(columns="patient")
    odd = rows.assign(y=rows.y + np.array([0, 0, 6, 0, 0]))
    without = prior.adapt(odd.drop(index=4)).predict(odd[2:3], "y")
    np.testing.assert_allclose(prior.adapt(odd).predict(odd[2:3], "y"), without, atol=0.05)


def test_samples_are_one_long_table_in_which_each_task_has_its_own_noise(prior, new):
    twice = pd.concat([new[:5], new[:5].assign(patient=7)])
    drawn = prior.adapt(twice, task="patient").sample(200)
    assert drawn.dtypes.equals(new.dtypes) and drawn.patient.tolist() == [100] * 200 + [7] * 200
    assert abs(np.corrcoef(drawn.x[:200], drawn.x[200:])[0, 1]) < 0.25
    assert (drawn.age == new.age.iloc[0]).all()


def test_more_rows_give_the_models_of_all_the_rows(prior, models, new):
    first = prior.adapt(new[:7], task="patient")
    np.testing.assert_allclose(first.adapt(new[7:]).log_prob(new), models.log_prob(new), rtol=1e-4)
    assert len(first) == 2 and len(first.rows) == 7
    one = first[101].adapt(new[7:10])
    np.testing.assert_allclose(one.log_prob(new[5:10]), models.log_prob(new[5:10]), rtol=1e-4)


def test_a_saved_batch_answers_alike_and_goes_on_learning(models, new, table, tmp_path):
    models.save(tmp_path / "models")
    models[101].save(tmp_path / "model")
    rows = new[5:6].assign(x=np.nan)
    for again in (metagen.load(tmp_path / "models"), pickle.loads(pickle.dumps(models))):
        assert list(again) == list(models) and again.describe() == models.describe()
        assert again.sample(2).equals(models.sample(2))
        assert again.impute(rows).equals(models.impute(rows))
        assert len(again.adapt(table[15:17])) == 4
    assert len(metagen.load(tmp_path / "model").adapt(new[5:6].assign(x=0.1)).rows) == 6


def test_several_columns_may_name_the_task(prior, new):
    rows = new.assign(site=["north"] * 10 + ["south"] * 5, patient=[1] * 5 + [2] * 5 + [1] * 5)
    models = prior.adapt(rows, task=["site", "patient"])
    assert list(models) == [("north", 1), ("north", 2), ("south", 1)]
    assert list(models.sample(1)) == ["site", "patient", "age", "x", "y"]
    np.testing.assert_array_equal(models["south", 1].codes, new[10:].drop(columns="patient"))
    indexed = rows.set_index(["site", "patient"])
    np.testing.assert_array_equal(models.log_prob(indexed), models.log_prob(rows))


def test_asking_the_wrong_object_names_the_right_call(prior, models, new):
    for asked in (prior, models[100]):
        with pytest.warns(MetagenWarning, match=r"3 tasks .*adapt\(table, task='patient'\)"):
            asked.predict(new.assign(age=np.nan), "y")
    with pytest.raises(InputError, match="no column 'patient'"):
        models.log_prob(new.drop(columns="patient"))
    with pytest.raises(InputError, match="write task='patient'"):
        prior.adapt(new, "patient")
    with pytest.raises(InputError, match="one long table"):
        prior.adapt(metagen.datasets.as_family(new, "patient"), task="patient")
    with pytest.raises(InputError, match="one of the prior's columns"):
        prior.adapt(new, task="age")
    with pytest.warns(MetagenWarning, match="left out 1 of 15 rows"):
        assert (
            len(
                prior.adapt(
                    new.assign(patient=[None] + ["a"] * 4 + ["b"] * 5 + ["c"] * 5), task="patient"
                )
            )
            == 3
        )


def test_an_absent_column_is_empty_and_covariates_alone_need_no_warning(priors, new):
    prior = priors["table"]
    model = prior.adapt(pd.DataFrame({"age": [61.0]}))
    assert set(model.sample(5).age) == {61.0}
    with pytest.warns(MetagenWarning, match="lacks 'y', whose cells are taken as empty"):
        filled = model.impute(pd.DataFrame({"x": [0.3], "age": [61.0]}))
    assert filled.equals(model.impute(pd.DataFrame({"x": [0.3], "age": [61.0], "y": [np.nan]})))
    with pytest.raises(InputError, match="no column 'age'"):
        model.impute(pd.DataFrame({"other": [1.0]}))


@pytest.mark.filterwarnings("ignore:new tasks repeat")
def test_new_tasks_are_a_long_table_like_the_input(prior, table):
    drawn = prior.sample_tasks(40, given={"age": (50, None)})
    assert drawn.dtypes.equals(table.dtypes) and (drawn.groupby("patient").size() == 5).all()
    assert (drawn.groupby("patient").age.nunique() == 1).all() and drawn.age.min() >= 50
    residuals = (drawn.y - drawn.x / 2).groupby(drawn.patient)
    assert residuals.mean().std() == pytest.approx(2, abs=0.7)
    assert residuals.std().median() == pytest.approx(0.5, abs=0.2)
    assert list(prior.sample_tasks(0)) == list(table)
    with pytest.raises(InputError, match="'x' varies within a task; the covariates are 'age'"):
        prior.sample_tasks(1, given={"x": 0})


def test_cells_that_do_not_apply_stay_empty():
    rng = np.random.default_rng(0)
    loans = rng.integers(3, size=300)
    debt = np.where(loans > 0, rng.gamma(9, 100, 300), np.nan)
    table = pd.DataFrame({"task": np.arange(300) % 10, "loans": loans, "debt": debt})
    for preset in ("default", "flow"):
        prior = MetaPrior(steps=2, preset=preset, progress=False).fit(table, schema="auto")
        rows = pd.DataFrame({"loans": [0, 2] + [None] * 30, "debt": np.nan})
        for drawn in (prior.sample(200), *prior.impute(rows, draws=2)):
            assert (drawn.debt.isna() == (drawn.loans == 0)).all() and drawn.debt.isna().any()
        with pytest.warns(MetagenWarning, match="1 of 1 rows break the rule debt is empty"):
            assert prior.impute(pd.DataFrame({"loans": [0], "debt": [900.0]})).debt.item() == 900


def test_errors_list_no_value_of_a_covariate(table):
    table = table.assign(town=np.where(table.patient % 2, "Lyon", "Oslo"))
    prior = MetaPrior(steps=0, preset="flow", progress=False).fit(table, "patient", schema="auto")
    for given in ({"town": "Rome"}, {"age": 50.0}, {"age": (None, -5)}):
        with pytest.raises(InputError, match="impossible") as caught:
            prior.sample(1, given=given)
        assert not any(word in str(caught.value) for word in ("Lyon", "low is", "["))


def test_processes_answer_for_their_own_tasks_and_all_get_the_whole(priors, new, monkeypatch):
    """Each of two processes is played in turn, and the second gathers what the first gave."""
    models = priors["table"].adapt(new, task="patient")
    expected = models.predict(new, "y")
    given = []
    monkeypatch.setattr(distributed, "size", lambda: 2)
    monkeypatch.setattr(distributed, "check_same", lambda *_: None)

    def gathered(part):
        given.append(part)
        if len(given) == 1:
            raise StopIteration
        return given

    monkeypatch.setattr(distributed, "gathered", gathered)
    assert isinstance(models._tasks, SharedTasks)
    with pytest.raises(StopIteration):
        models.predict(new, "y")
    monkeypatch.setattr(distributed, "rank", lambda: 1)
    np.testing.assert_allclose(models.predict(new, "y"), expected, rtol=1e-4, atol=1e-5)
    assert [len(part[0]) for part in given] == [10, 5]


@pytest.mark.parametrize("form", [pd.Series, np.array, list])
def test_targets_in_place_of_the_task_point_to_the_estimators(new, form):
    with pytest.raises(InputError, match=r"metagen\.sklearn"):
        MetaPrior().fit(new[["age", "x"]], form(new.y))


def test_a_model_without_time_cannot_forecast(models):
    for call in (lambda: models.forecast([1]), lambda: models.sample(1, times=[1])):
        with pytest.raises(InputError, match="time="):
            call()


def test_columns_without_names_go_by_position_beside_the_task_column(table):
    family = {name: rows[["x", "y"]].to_numpy() for name, rows in table.groupby("patient")}
    prior = MetaPrior(steps=0, progress=False).fit(family)
    rows = table[:10][["x", "patient", "y"]]
    models = prior.adapt(rows, task="patient")
    np.testing.assert_array_equal(models[101].rows, family[101])
    np.testing.assert_array_equal(models.log_prob(rows)[5:], models[101].log_prob(family[101]))
    filled = models.impute(rows[:1].assign(x=0.5, y=np.nan))
    assert list(filled) == list(rows) and filled.x.item() == 0.5 and filled.y.notna().all()
    assert len(prior.adapt(prior.sample_tasks(2), task="task")) == 2
