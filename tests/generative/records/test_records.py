"""Questions about records, as a user puts them."""

import numpy as np
import pandas as pd
import pytest

import metagen
from metagen import InputError
from metagen.generative.records import correction, training, worlds

CHANGING = ["age", "level", "total", "low", "high", "ward"]


@pytest.fixture(scope="module")
def prior(clinic_prior):
    return clinic_prior


@pytest.fixture(scope="module")
def visits(patients):
    sizes = patients.patient.value_counts()
    return patients[patients.patient == sizes.idxmax()].drop(columns="patient")


def keeps_the_schema(table, by):
    steps = table.sort_values([by, "day"], kind="stable").groupby(by)
    assert (steps.total.apply(lambda x: x.dropna().diff().min()).dropna() >= 0).all()
    assert np.allclose(table.total * 10, (table.total * 10).round()) and table.total.min() >= 0
    assert (table.low >= 0).all() and not (table.low > table.high).any()
    assert (table.age - table.day).groupby(table[by]).nunique().max() == 1
    assert steps[["arm", "height"]].nunique().max().max() == 1


def test_forecasts_match_the_known_law(prior, patients):
    """The Gaussian process that made `level` gives each last row's mean and spread."""
    last = patients.groupby("patient").tail(1)
    seen = patients.drop(last.index)
    found = prior.adapt(seen, task="patient").predict(
        last.assign(**dict.fromkeys(CHANGING)), "level"
    )
    means, spreads = [], []
    for _, rows in patients.groupby("patient"):
        day = rows.day.to_numpy()
        kernel = 16 + np.exp(-0.3 * np.abs(day[:, None] - day))
        weights = np.linalg.solve(kernel[:-1, :-1], kernel[:-1, -1])
        centre = 50 + 6 * (rows.arm.iloc[0] == "treated")
        means.append(centre + weights @ (rows.level[:-1] - centre))
        spreads.append((17 - weights @ kernel[:-1, -1]) ** 0.5)
    assert np.sqrt(np.mean(((found["median"] - means) / spreads) ** 2)) < 0.3
    assert np.mean((found.high - found.low) / 3.29 / spreads) == pytest.approx(1, abs=0.12)


def test_the_order_of_rows_and_the_other_tasks_do_not_matter(prior, patients):
    together = prior.adapt(patients.sample(frac=1, random_state=0), task="patient").forecast(
        [20, 3]
    )
    alone = prior.adapt(patients[patients.patient == 1007].drop(columns="patient")).forecast(
        [20, 3]
    )
    mine = together[together.patient == 1007]
    np.testing.assert_allclose(mine["mean"], alone["mean"], rtol=2e-3)


def test_paths_keep_the_schema_and_pass_between_known_rows(prior, visits):
    times = np.arange(0, 25)
    drawn = prior.adapt(visits).sample(100, seed=0, times=times)
    keeps_the_schema(drawn, "path")
    at_visits = drawn.merge(visits, on="day")
    assert (at_visits.total_x == at_visits.total_y).all()  # A row at a visit's time is that visit.
    future = drawn[drawn.day > visits.day.max()]
    changes = (future.ward != future.groupby("path").ward.shift())[future.day > future.day.min()]
    assert 0.01 < changes.mean() < 0.2


def test_a_row_does_not_vouch_for_itself(prior, visits):
    odd = visits.copy()
    odd.iloc[3, odd.columns.get_loc("level")] += 30
    plain, moved = (prior.adapt(rows).predict(rows, "level") for rows in (visits, odd))
    assert moved.iloc[3].tolist() == pytest.approx(plain.iloc[3].tolist())
    assert moved["median"].iloc[4] > plain["median"].iloc[4] + 1


def test_outliers_are_calibrated_and_find_a_jump(prior, patients):
    p = prior.adapt(patients, task="patient").outliers(patients).p_value
    assert (p < 0.1).mean() == pytest.approx(0.1, abs=0.04)
    assert (p < 0.5).mean() == pytest.approx(0.5, abs=0.08)
    row = patients[(patients.level < 49) & (patients.groupby("patient").cumcount() == 2)].index[0]
    odd = patients.copy()
    odd.loc[row, "level"] += 7  # Still well within the family's range.
    found = prior.adapt(odd, task="patient").outliers(odd)
    assert found.p_value.idxmin() == row and found.column[row] == "level"
    assert found.p_value[row] < 1e-3


def test_log_prob_is_a_density(prior, visits):
    model = prior.adapt(visits)
    blank = visits.iloc[:1].assign(**dict.fromkeys(visits.columns, np.nan))
    level = np.linspace(20, 90, 701)
    for day in (1.0, 30.0):
        rows = blank.iloc[[0] * len(level)].assign(day=day, level=level)
        assert np.exp(model.log_prob(rows)).sum() * 0.1 == pytest.approx(1, abs=2e-3)
    pairs = pd.MultiIndex.from_product([range(6), list("ABC")])
    rows = blank.iloc[[0] * len(pairs)].assign(
        day=30, low=pairs.get_level_values(0), ward=pairs.get_level_values(1)
    )
    assert np.exp(model.log_prob(rows)).sum() == pytest.approx(1, abs=2e-3)
    rows = blank.iloc[[0, 0]].assign(day=0, arm=["control", "treated"])
    assert 0.97 < np.exp(prior.log_prob(rows)).sum() <= 1  # A new level keeps a small chance.


def test_covariates_alone_move_a_task_and_an_empty_one_gets_one_value(prior, visits):
    medians = []
    for arm in ("control", "treated"):
        table = prior.adapt(pd.DataFrame({"arm": [arm]})).forecast([4])
        medians.append(table.set_index("column")["median"]["level"])
    assert medians == pytest.approx([50, 56], abs=1)
    holed = visits.assign(height=np.nan, age=np.nan)
    tables = prior.adapt(holed).impute(holed, draws=30)
    keeps_the_schema(pd.concat(tables, keys=range(30), names=["draw"]).reset_index(), "draw")
    assert 4 < np.std([table.height.iloc[0] for table in tables]) < 13


def test_repeated_times_and_new_levels(prior, visits):
    twice = pd.concat([visits, visits.assign(level=visits.level + 0.1)], ignore_index=True)
    model = prior.adapt(twice.assign(ward="D"))
    drawn = model.sample(200, seed=0, times=[visits.day.max() + 1])
    assert (drawn.ward == "D").mean() > 0.6
    assert abs(drawn.level.median() - visits.level.iloc[-1]) < 1.5


def test_lone_rows_meet_their_conditions(prior, visits):
    rows = prior.adapt(visits).sample(50, seed=0, given={"ward": "B", "low": (2, None)})
    assert (rows.ward == "B").all() and rows.low.min() == 2 and rows.day.nunique() > 3
    with pytest.raises(InputError, match="hardly any row"):
        prior.adapt(visits).sample(5, given={"level": (500, None)})


def test_a_saved_batch_answers_alike(prior, patients, tmp_path):
    models = prior.adapt(patients[:40], task="patient")
    models.save(tmp_path / "models")
    prior.save(tmp_path / "prior")
    pd.testing.assert_frame_equal(
        metagen.load(tmp_path / "models").forecast([9]), models.forecast([9])
    )
    pd.testing.assert_frame_equal(
        metagen.load(tmp_path / "prior").sample_tasks(5), prior.sample_tasks(5)
    )


def test_new_records_follow_the_known_law(prior, family):
    drawn = prior.sample_tasks(2000, seed=0)
    keeps_the_schema(drawn, "patient")
    tasks = drawn.groupby("patient")
    assert tasks.size().between(4, 8).mean() > 0.98
    assert tasks.size().mean() == pytest.approx(6, abs=0.3)
    gaps = tasks.day.diff()
    assert set(gaps.dropna()) == {1, 2, 3}
    means = tasks["level"].mean().groupby(tasks.arm.first())
    assert means.mean().diff().iloc[-1] == pytest.approx(6, abs=1.2)
    assert means.std().mean() == pytest.approx(4.07, rel=0.15)
    for gap in (1, 3):  # The variogram of an Ornstein-Uhlenbeck process.
        steps = tasks["level"].diff()[gaps == gap]
        assert steps.var() / 2 == pytest.approx(1 - np.exp(-0.3 * gap), rel=0.25)
    assert drawn.high.isna().mean() == pytest.approx(0.2, abs=0.04)
    moved = (drawn.ward != tasks.ward.shift())[gaps.notna()]
    assert moved.mean() == pytest.approx(0.067, abs=0.035)
    assert not np.isin(drawn.height, family.height).any()
    assert not np.isin(drawn.level, family.level).any()
    assert (prior.sample_tasks(20, given={"arm": "control"}).arm == "control").all()


def test_a_short_fit_says_so(family):
    with pytest.warns(metagen.MetagenWarning, match="steps= cut the fit short"):
        metagen.MetaPrior(steps=3, progress=False).fit(family[:400], "patient", time="day")


ODD_FAMILIES = {
    "one row each": lambda f: f.groupby("patient").tail(1)[["patient", "day", "level", "ward"]],
    "no numbers": lambda f: f[["patient", "day", "ward"]],
    "nothing changes": lambda f: f[["patient", "day", "height", "arm"]],
    "two long tasks": lambda f: f[["level", "ward"]].assign(patient=f.index % 2, day=f.index),
    "one time": lambda f: f[["patient", "level"]].assign(day=3),
    "dates": lambda f: f[["patient", "level"]].assign(day=pd.to_datetime(f.day, unit="D")),
    "a sum": lambda f: f[["patient", "day", "low", "total"]].assign(both=f.low + f.total),
}


@pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")
@pytest.mark.parametrize("name", ODD_FAMILIES)
def test_odd_families_get_finite_answers(family, name):
    table = ODD_FAMILIES[name](family[:240])
    prior = metagen.MetaPrior(steps=2, progress=False).fit(table, "patient", time="day")
    holed = table[:30].copy()
    column = table.columns.drop(["patient", "day"])[0]
    holed.loc[holed.index[::3], column] = np.nan
    models = prior.adapt(holed, task="patient")
    assert models.impute(holed).notna().all().all()
    assert np.isfinite(models.log_prob(holed)).all()
    assert models.outliers(holed).p_value.between(0, 1).all()
    drawn = prior.sample_tasks(20)
    assert drawn.patient.nunique() == 20 and drawn.notna().all().all()
    if name == "a sum":
        np.testing.assert_allclose(drawn.both, drawn.low + drawn.total)


@pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")
def test_a_task_keeps_its_covariates_where_its_rows_are_replaced(prior, visits):
    filled = prior.adapt(visits).impute(visits[["day", "level"]])
    assert filled.height.equals(visits.height) and filled.age.equals(visits.age)
    model = prior.adapt(pd.DataFrame({"day": [0], "arm": ["treated"], "height": [195.0]}))
    own_time = pd.DataFrame({"day": [0]})
    assert model.forecast([0]).set_index("column")["median"]["level"] > 55
    assert model.predict(own_time, "height")["median"].item() < 180  # It does not vouch for itself.
    assert model.impute(own_time).height.item() < 180


@pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")
@pytest.mark.parametrize("column", ["height", "age"])
def test_one_slip_in_a_fixed_column_is_outvoted(prior, visits, column):
    odd = visits.copy()
    odd.loc[odd.index[0], column] = 120
    model = prior.adapt(odd)
    assert (model.outliers(odd).p_value < 1e-3).tolist() == [True] + [False] * (len(odd) - 1)
    later = pd.DataFrame({"day": [20]})
    assert model.impute(later)[column].equals(prior.adapt(visits).impute(later)[column])


@pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")
def test_rows_with_other_covariates_do_not_share_a_world(prior, monkeypatch):
    monkeypatch.setattr(worlds, "WORLD_ROWS", 0)
    rows = pd.DataFrame({"day": range(18), "arm": ["control", "treated", "treated"] * 6})
    found = prior.adapt(pd.DataFrame({"height": [170.0]})).predict(rows, "level")
    assert (found["median"] > 53).equals(rows.arm == "treated")


@pytest.mark.parametrize(("level", "slack"), [(0.9, 0.015), (0.99, 0.004), (0.999, 0.001)])
def test_an_interval_keeps_its_level(prior, visits, level, slack):
    model = prior.adapt(visits[:2])
    times = [4, 5, 7]
    found = model.forecast(times, level=level).query("column == 'level'")
    drawn = model.sample(4000, seed=0, times=times).merge(found, on="day", suffixes=("_drawn", ""))
    assert drawn.level.between(drawn.low, drawn.high).mean() == pytest.approx(level, abs=slack)


def test_lone_rows_keep_to_their_task_and_to_listed_times(prior, visits):
    model = prior.adapt(visits)
    assert set(model.sample(40, given={"day": [1, 7, 25]}).day) == {1, 7, 25}
    rows = model.sample(5, given={"age": visits.age.iloc[0]})
    assert (rows.day == visits.day.iloc[0]).all()
    other = {"control": "treated", "treated": "control"}[visits.arm.iloc[0]]
    with pytest.raises(InputError, match="task's covariates"):
        model.sample(5, given={"arm": other, "day": 3})


@pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")
def test_the_time_in_another_unit_is_no_breach(family):
    table = family[["patient", "level"]].assign(day=family.day + family.patient % 5)[:240]
    table["years"] = table.day / 365.25
    prior = metagen.MetaPrior(steps=0, progress=False).fit(table, "patient", time="day")
    models = prior.adapt(table, task="patient")
    np.testing.assert_allclose(models.log_prob(table), models.log_prob(table.assign(years=np.nan)))


@pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")
def test_a_category_that_the_examples_miss(family, monkeypatch):
    monkeypatch.setattr(training, "EXAMPLE_ROWS", 16)
    table = family[["patient", "day"]][:240].assign(note=pd.Series(["a", "b"]))
    prior = metagen.MetaPrior(steps=1, progress=False).fit(table, "patient", time="day")
    assert prior.predict(table[:1], "note").sum().sum() == pytest.approx(1)


def test_a_held_value_is_repeated_exactly(prior, patients, monkeypatch):
    """So wide a hold takes every draw, however the arithmetic rounds it."""
    models = prior.adapt(patients[:60], task="patient")
    monkeypatch.setattr(correction, "FIRST_HOLD", 50.0)
    buffers = models._tasks.model.correction._buffers
    monkeypatch.setitem(buffers, "sticky", buffers["sticky"] | True)
    drawn = models.sample(20, seed=0, times=[19])
    last = patients[:60].groupby("patient")["level"].last()
    assert (drawn.level == drawn.patient.map(last)).all()


@pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")
@pytest.mark.parametrize("column", ["height", "age"])
def test_an_adapted_covariate_is_tested_against_the_family(prior, visits, column):
    odd = visits.assign(**{column: visits[column] + 730})
    found = prior.adapt(odd).outliers(odd)
    assert (found.p_value < 1e-4).all() and (found.column == column).all()


@pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")
def test_a_clock_that_has_run_on_is_no_outlier(prior):
    late = pd.DataFrame({"day": [500, 502], "age": [545, 547]})
    assert (prior.adapt(late).outliers(late).p_value > 0.05).all()


@pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")
@pytest.mark.parametrize("first", [0, 3])
def test_a_forecast_does_not_depend_on_the_other_times_asked(prior, visits, first):
    model = prior.adapt(visits[first:])
    times = np.setdiff1d(range(-4, 30), visits.day)
    together = model.forecast(times).set_index(["column", "day"])
    for day in (-2, 4, 24, 25):
        alone = model.forecast([day]).set_index(["column", "day"])
        np.testing.assert_allclose(together.loc["level", day], alone.loc["level", day], atol=0.01)
        # A rule or an earlier draw moves the other numbers, which adds noise.
        np.testing.assert_allclose(together["mean"][alone.index], alone["mean"], atol=0.15)


@pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")
def test_paths_and_densities_do_not_depend_on_the_other_times_asked(prior, visits):
    """`total` gains 2.1 at a visit, and visits are two days apart on average."""
    model = prior.adapt(visits)
    last = visits.iloc[-1]
    days = np.arange(last.day + 1, last.day + 11)
    alone = model.sample(3000, seed=0, times=days[-1:])
    together = model.sample(3000, seed=1, times=days).query("day == day.max()")
    for drawn in (alone, together):
        assert drawn.total.mean() == pytest.approx(last.total + 10.5, abs=1.5)
    assert alone.total.mean() == pytest.approx(together.total.mean(), abs=0.5)
    stays = [(drawn.ward == last.ward).mean() for drawn in (alone, together)]
    assert stays[0] == pytest.approx(stays[1], abs=0.04)
    rows = pd.DataFrame({"day": days, "total": 20.0})
    assert model.log_prob(rows)[-1] == pytest.approx(model.log_prob(rows[-1:])[0])


@pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")
def test_new_rows_are_no_evidence_for_each_other(prior, visits, monkeypatch):
    monkeypatch.setattr(worlds, "WORLD_ROWS", 0)
    monkeypatch.setattr(worlds, "BATCH_ROWS", 50)
    model = prior.adapt(visits[:2])
    rows = pd.DataFrame({"day": range(4, 16), "total": np.linspace(5, 60, 12), "ward": "B"})
    together = model.predict(pd.concat([rows, visits[:2]], ignore_index=True), "level")
    for k in (0, 3, 11):
        alone = model.predict(rows[k : k + 1], "level")
        np.testing.assert_allclose(together.iloc[k], alone.iloc[0], atol=1e-3)
