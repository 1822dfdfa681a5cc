"""Columns that a plain number would get wrong: gaps that tell, rules, calendars and cycles."""

import numpy as np
import pandas as pd
import pytest

from metagen import MetagenWarning

NAN = np.nan


def noise(rng, table, effect):
    return rng.normal(size=len(table))


def test_a_gap_and_a_threshold_give_a_level_away(groups, fitted):
    table = groups(
        20,
        50,
        x=noise,
        grade=lambda rng, t, effect: np.array(list("abcd"))[np.digitize(t.x, [-1, 0.1, 0.7])],
        owner=lambda rng, t, effect: rng.random(len(t)) < 0.5,
        rent=lambda rng, t, effect: np.where(
            t.owner ^ (rng.random(len(t)) < 0.02), NAN, effect + t.x
        ),
    )
    model = fitted(table[50:]).adapt(table[:10])
    rows = table[10:50]
    assert np.abs(model.predict(rows, "owner")[True] - rows.rent.isna()).mean() < 0.06
    assert (model.predict(rows, "grade").idxmax(axis=1) == rows.grade).mean() > 0.97


def test_cells_that_do_not_apply_stay_empty(groups, fitted):
    table = groups(
        20,
        40,
        loans=lambda rng, t, effect: rng.poisson(0.9, len(t)),
        debt=lambda rng, t, effect: rng.gamma(4, 500 * t.loans.clip(1)) * np.where(t.loans, 1, NAN),
    )
    prior = fitted(table, 100)
    for drawn in (prior.sample(3000), prior.sample_tasks(80)):
        assert drawn.debt.isna().equals(drawn.loans == 0)
        assert drawn.debt.fillna(0).mean() == pytest.approx(table.debt.fillna(0).mean(), rel=0.15)


def test_timestamps_keep_their_weekdays_and_hours(groups, fitted):
    days = pd.bdate_range("2024-01-01", periods=200)

    def stamps(rng, table, effect):
        minutes = pd.to_timedelta(rng.integers(9 * 60, 17 * 60, len(table)), "min")
        return days[rng.integers(200, size=len(table))] + minutes

    table = groups(20, 40, at=stamps, load=lambda rng, t, effect: rng.normal(t["at"].dt.hour, 0.5))
    model = fitted(table).adapt(table[:10])
    drawn = model.sample(1000)
    assert drawn["at"].dt.hour.between(9, 16).all() and (drawn["at"].dt.day_of_week < 5).all()
    assert drawn.load.corr(drawn["at"].dt.hour) > 0.9
    ends = pd.Timestamp("2024-03-05 12:00"), pd.Timestamp("2024-03-13 10:00")
    assert model.sample(50, given={"at": ends})["at"].between(*ends).all()
    assert (model.predict(table[10:12], "at").low < pd.Timestamp("2024-03-01")).all()


def test_a_wind_round_north_is_predicted_there(groups, fitted):
    table = groups(20, 30, x=noise, wind=lambda rng, t, effect: rng.normal(0, 25, len(t)) % 360)
    model = fitted(table, schema={"wind": {"period": 360}}).adapt(table[:10])
    found = (model.predict(table[10:11], "wind").iloc[0] + 180) % 360 - 180
    np.testing.assert_allclose(found, [0, 0, -41, 41], atol=10)
    assert model.sample(500).wind.between(0, 360).all()


def test_a_dose_between_two_steps_gets_its_own_answer(groups, fitted):
    table = groups(
        20,
        30,
        dose=lambda rng, t, effect: 50.0 * rng.integers(6, size=len(t)),
        effect=lambda rng, t, effect: rng.normal(t.dose, 5),
    )
    found = fitted(table).predict(pd.DataFrame({"dose": [50.0, 74.0, 100.0]}), "effect")["mean"]
    assert found[1] == pytest.approx(0.52 * found[0] + 0.48 * found[2], abs=4)
    assert found[2] - found[0] > 30


def test_a_chain_of_rules_is_kept_when_its_middle_is_empty(groups, fitted):
    table = groups(
        10,
        30,
        a=noise,
        b=lambda rng, t, effect: t.a + rng.exponential(size=len(t)),
        c=lambda rng, t, effect: t.b + rng.exponential(size=len(t)),
    )
    prior = fitted(table, 0, {"rules": ["a <= b", "b <= c"]})
    drawn = pd.concat(prior.impute(table[:20].assign(task=0, a=NAN, b=NAN), draws=20))
    assert (drawn.a <= drawn.b).all() and (drawn.b <= drawn.c).all() and drawn.a.is_unique


def test_a_wide_table_finds_each_columns_partner(groups, fitted):
    columns = {f"x{k}": noise for k in range(24)}
    partners = {f"y{k}": lambda rng, t, e, k=k: rng.normal(t[f"x{k}"], 0.1) for k in range(24)}
    table = groups(10, 40, **columns, **partners)
    model = fitted(table[40:], 0).adapt(table[:5])
    errors = [(model.predict(table[5:40], c)["mean"] - table[c]).abs().mean() for c in partners]
    assert np.median(errors) < 0.12


def test_a_fit_that_is_cut_short_says_so(groups, fitted):
    table = groups(20, 50, x=noise, y=lambda rng, t, effect: rng.normal(t.x**2, 0.1))
    with pytest.warns(MetagenWarning, match="steps= cut the fit short"):
        prior = fitted(table, 150)
    found = prior.predict(pd.DataFrame({"x": [-1.5, 0, 1.5]}), "y")["median"]
    np.testing.assert_allclose(found, [2.25, 0, 2.25], atol=0.35)


def awkward_tables():
    rng, task = np.random.default_rng(0), np.repeat(np.arange(12), 10)
    x, other = rng.normal(size=(2, 120))
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(10**7, size=120), "s")
    columns = {
        "one category": {"c": rng.choice(list("abc"), 120)},
        "covariates alone": {"a": x[task], "s": np.where(task % 2, "m", "f")},
        "constants": {"x": x, "k": 5.0, "w": "same"},
        "one task": {"task": 0, "x": x, "c": np.where(x > 0, "a", "b")},
        "one row each": {"task": np.arange(120), "x": x, "y": x + other},
        "nearly empty": {"x": x, "y": np.where(np.arange(120) < 2, x, NAN)},
        "copies": {"x": x, "y": 2 * x, "z": x},
        "far units": {"x": 1e12 * x, "y": np.where(np.arange(120) == 3, 1, 1e-9 * other)},
        "empty covariates": {"x": x, "a": np.where(task % 3, other[task], NAN)},
        "dates": {"start": start, "end": start + pd.to_timedelta(np.exp(8 + x).round(), "s")},
    }
    return [pytest.param(pd.DataFrame({"task": task} | c), id=name) for name, c in columns.items()]


@pytest.mark.filterwarnings("ignore::metagen.MetagenWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("table", awkward_tables())
def test_an_awkward_table_gets_a_finite_answer_to_every_question(fitted, table):
    prior = fitted(table, 3)
    hidden = (np.random.default_rng(0).random(table.shape) < 0.3) & (table.columns != "task")
    rows = table.mask(hidden)[:20]
    models = prior.adapt(rows, task="task")
    assert models.impute(rows, draws=2)[0].notna().all().all()
    assert models.outliers(table[:20]).p_value.between(0, 1).all()
    assert np.isfinite(models.log_prob(rows)).all()
    assert all(models.predict(rows, name).notna().all().all() for name in prior.columns)
    assert prior.sample_tasks(3).task.nunique() == 3


def test_a_column_that_is_withheld_from_all_rows_tells_nothing(groups, fitted):
    table = groups(
        30,
        30,
        x=noise,
        died=lambda rng, t, effect: rng.random(len(t)) < 0.25,
        lab=lambda rng, t, effect: np.where(
            t.died ^ (rng.random(len(t)) < 0.03), NAN, effect + t.x
        ),
    )
    prior = fitted(table, 250)
    rows = table[:60].drop(columns="task")
    assert prior.predict(rows, "died")[True][rows.lab.isna()].mean() == pytest.approx(
        0.92, abs=0.08
    )
    assert prior.predict(rows.assign(lab=NAN), "died")[True].mean() == pytest.approx(0.25, abs=0.08)


def test_a_tree_that_only_knows_the_training_tasks_is_not_believed(groups, fitted):
    """Each task has its own place and nearly one colour, but the place tells no new colour."""
    table = groups(
        24,
        40,
        place=lambda rng, t, effect: rng.normal(effect, 0.003),
        red=lambda rng, t, effect: (effect > 0) ^ (rng.random(len(t)) < 0.02),
    )
    prior = fitted(table, 0)
    chances = prior.predict(pd.DataFrame({"place": np.linspace(-2, 2, 50)}), "red")[True]
    assert chances.between(0.15, 0.85).all()


def test_a_tasks_rows_overrule_a_rule_of_the_family(groups, fitted):
    """Each airline flies its own make, but on one route airline a mostly flies b's."""
    table = groups(
        20,
        40,
        x=noise,
        airline=lambda rng, t, effect: rng.choice(list("abc"), len(t)),
        make=lambda rng, t, effect: t.airline.str.upper(),
    )
    route = pd.DataFrame(
        {"airline": list("a" * 10 + "c" * 5), "make": list("B" * 9 + "A" + "C" * 5)}
    )
    route["x"] = np.linspace(-1, 1, 15)
    prior = fitted(table)
    asked = pd.DataFrame({"x": 0.1, "airline": list("abc")})
    assert prior.predict(asked, "make").A[0] > 0.95
    chances = prior.adapt(route).predict(asked, "make")
    assert chances.B[0] == pytest.approx(9 / 11)
    assert chances.B[1] > 0.95 and chances.C[2] > 0.95
    np.testing.assert_allclose(chances.sum(axis=1), 1)


def test_a_line_in_a_few_unevenly_spaced_days_stays_straight(groups, fitted):
    days = np.array([0, 1, 2, 3, 10, 30])
    table = groups(
        40,
        6,
        day=lambda rng, t, effect: np.tile(days, 40),
        weight=lambda rng, t, effect: rng.normal(50 + t.day + effect, 0.5),
    )
    found = fitted(table, 0).predict(pd.DataFrame({"day": days}), "weight")
    np.testing.assert_allclose(found["median"], 50 + days, atol=0.5)


def test_a_task_without_the_familys_curve_is_not_given_it(groups, fitted):
    table = groups(20, 40, x=noise, y=lambda rng, t, effect: rng.normal(t.x**2 + effect / 4, 0.3))
    prior = fitted(table, 120)
    flat = groups(1, 260, x=noise, y=lambda rng, t, effect: rng.normal(1, 0.3, len(t)))
    asked = pd.DataFrame({"x": [-1.8, 0.0, 1.8]})
    curved = prior.adapt(flat.assign(y=flat.y - 1 + flat.x**2)).predict(asked, "y")
    np.testing.assert_allclose(curved["median"], asked.x**2, atol=0.6)
    np.testing.assert_allclose(prior.adapt(flat).predict(asked, "y")["median"], 1, atol=0.2)

    # Tasks near the verdict's threshold get the same one in a batch as alone.
    mixed = groups(
        12, 40, x=noise, y=lambda rng, t, effect: rng.normal(t.x**2 * t.task / 16 + 0.5, 0.3)
    )
    models = prior.adapt(mixed, task="task")
    together = models.predict(pd.DataFrame({"task": range(12), "x": 1.8}), "y")["mean"]
    alone = [models[task].predict(asked[2:], "y")["mean"].item() for task in range(12)]
    np.testing.assert_allclose(together, alone, atol=1e-4)


def test_steps_teach_a_task_a_curve_that_its_family_lacks(multilevel_prior, groups):
    rows = groups(1, 150, x=noise, y=lambda rng, t, effect: rng.normal(t.x**2, 0.3))
    asked = pd.DataFrame({"x": [-1.5, 0.0, 1.5]})
    found = multilevel_prior.adapt(rows, steps=60).predict(asked, "y")["median"]
    np.testing.assert_allclose(found, asked.x**2, atol=0.5)
