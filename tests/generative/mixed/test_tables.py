"""Whole tables: each kind of column comes back as it went in, and every known cell is used."""

import numpy as np
import pandas as pd
import pytest

import metagen
from metagen import InputError, MetagenWarning
from metagen.datasets import Field, Schema
from metagen.generative.mixed.encoder import SchemaEncoder


def fitted(table, steps=30, schema="auto", **options):
    return metagen.MetaPrior(steps=steps, progress=False, **options).fit(
        table, "task", schema=schema
    )


def family(tasks=8, rows=100, **columns):
    rng, task = np.random.default_rng(0), np.repeat(np.arange(tasks), rows)
    table = pd.DataFrame({"task": task, "x": rng.normal(size=len(task))})
    for name, make in columns.items():
        table[name] = make(rng, table)
    return table


def test_samples_keep_types_zeros_steps_sums_and_dependence(mixed_model, new_shop):
    drawn = mixed_model.sample(4000)
    assert drawn.dtypes.equals(new_shop.dtypes) and drawn.notna().all().all()
    assert (drawn.food + drawn.drink == drawn["items"]).all() and drawn.drink.min() == 0
    assert drawn.tip.min() == 0 and drawn.tip.equals(drawn.tip.round(1))
    assert (drawn.tip == 0).mean() == pytest.approx(0.6, abs=0.12)  # 40 rows give ± 0.08.
    assert (drawn.large == (drawn.bag == "paper")).mean() == pytest.approx(0.9, abs=0.04)
    shares = drawn.till.value_counts(normalize=True) - new_shop.till[:40].value_counts(
        normalize=True
    )
    assert shares.abs().max() < 0.07


def test_dates_orders_stars_shares_and_nullable_types_come_back():
    table = family(
        day=lambda rng, t: pd.Timestamp("2024-06-01") + pd.to_timedelta((30 * t.x).round(), "D"),
        grade=lambda rng, t: pd.cut(t.x, [-9, -1, 1, 9], labels=["low", "mid", "high"]),
        stars=lambda rng, t: (2 * rng.normal(4, 1, len(t))).round().clip(1, 10) / 2,
        top=lambda rng, t: t.x + rng.exponential(0.5, len(t)),
        count=lambda rng, t: pd.array(rng.poisson(0.7, len(t)), "Int32"),
        a=lambda rng, t: rng.uniform(0, 0.7, len(t)),
        b=lambda rng, t: rng.uniform(0, 1 - t.a),
        c=lambda rng, t: 1 - t.a - t.b,
    )
    prior = fitted(table, 100, {"stars": {"step": 0.5, "low": 0.5, "high": 5}})
    model = prior.adapt(table[:20])
    for drawn in (prior.sample(1000), model.sample(1000, given={"grade": ("mid", None)})):
        assert drawn.dtypes.equals(table.dtypes[1:]) and drawn.day.dt.normalize().equals(drawn.day)
        assert set(drawn.stars) <= set(np.arange(1, 11) / 2) and (drawn.x <= drawn.top).all()
        assert drawn[["a", "b", "c", "count"]].min().min() >= 0
        np.testing.assert_allclose(drawn.a + drawn.b + drawn.c, 1)
    assert set(drawn.grade) == {"mid", "high"} and drawn.x.quantile(0.02) > -1.2
    found = model.predict(table[20:60], "day")
    assert (found["mean"] - table.day[20:60]).abs().median() < pd.Timedelta(days=4)


def test_heaped_values_keep_their_share():
    def price(rng, table):
        price = rng.lognormal(4, 0.5, len(table))
        return np.where(rng.random(len(table)) < 0.5, price.round(-1), price.round(2))

    table = family(rows=300, price=price)
    drawn = fitted(table).adapt(table[:30]).sample(4000).price
    assert (drawn % 10 == 0).mean() == pytest.approx(0.5, abs=0.06)


def test_rows_with_gaps_teach_what_complete_rows_would_not():
    """y is empty whenever x is positive, so the complete rows alone give y a mean of −0.7."""
    table = family(y=lambda rng, t: (0.9 * t.x + rng.normal(0, 0.4, len(t))).where(t.x < 0))
    prior = fitted(table, 100)
    for model in (prior, prior.adapt(table[:40]), prior.adapt(table[:40].assign(y=np.nan))):
        drawn = model.sample(2000)
        assert abs(drawn.y.mean() - 0.9 * drawn.x.mean()) < 0.2 and drawn.x.corr(drawn.y) > 0.7


def test_gaps_do_not_straighten_a_curve():
    table = family(
        y=lambda rng, t: (t.x**2 + rng.normal(0, 0.2, len(t))).mask(rng.random(len(t)) < 0.4)
    )
    with pytest.warns(MetagenWarning, match="task"):
        model = fitted(table, 2, preset="flow").adapt(table, steps=0)
    z, codes = model.coordinates, model.codes
    y = model.encoder.varying[1].decode(z[:, 1])
    errors = np.abs(y - codes[:, 0] ** 2)[np.isnan(codes[:, 1])]
    assert np.median(errors) < 0.35  # Seeds give 0.20 to 0.26, and 0.8 without donors.


def test_integers_that_each_task_repeats_are_its_own():
    def hour(rng, table):
        timetables = rng.integers(24, size=(8, 3))
        return timetables[table.task, rng.integers(3, size=len(table))]

    table = family(hour=hour)
    drawn = fitted(table).adapt(table[:20].assign(hour=[6, 7, 21, 21] * 5)).sample(1000).hour
    assert drawn.dtype == np.int64 and drawn.isin([6, 7, 21]).mean() > 0.9


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("spread", [0, 1])
def test_an_ordinary_count_stays_a_number(seed, spread):
    rng = np.random.default_rng(seed)
    tasks = [rng.poisson(np.exp(spread * rng.normal()), (60, 1)).astype(float) for _ in range(8)]
    assert not SchemaEncoder.fit(Schema((Field("n", "integer", 0, step=1),)), tasks).discrete


def test_a_new_level_has_no_rank():
    table = family(size=lambda rng, t: pd.cut(t.x, [-9, -1, 1, 9], labels=["S", "M", "L"]))
    with pytest.warns(MetagenWarning, match="no place in its order"):
        model = fitted(table, 2).adapt(table[:20].assign(size="XS"))
    assert set(model.sample(20, given={"size": ("L", None)})["size"]) == {"L"}


def test_a_task_brings_levels_of_its_own(mixed_prior, new_shop):
    rows = new_shop[:40].assign(till=lambda t: np.where(t["size"] > 5.3, "express", t.till))
    drawn = mixed_prior.adapt(rows).sample(3000)
    express = drawn.till == "express"
    assert express.mean() == pytest.approx((rows.till == "express").mean(), abs=0.08)
    assert drawn["size"][express].mean() > drawn["size"][~express].mean()
    assert "express" not in mixed_prior.schema["till"].levels


def test_a_task_unlike_the_family_gets_its_own_shares(mixed_prior, new_shop):
    drawn = mixed_prior.adapt(new_shop[:30].assign(large=False)).sample(1000)
    assert drawn.large.mean() < 0.1


def test_a_thousand_levels():
    table = family(rows=700, code=lambda rng, t: [f"c{k}" for k in rng.integers(1000, size=len(t))])
    model = fitted(table, 10).adapt(table[:20])
    assert model.sample(3000).code.nunique() > 700
    chances = model.predict(table[20:23], "code")
    assert chances.shape[1] > 990 and np.allclose(chances.sum(axis=1), 1)


def test_a_table_of_categories_alone():
    table = family(a=lambda rng, t: t.x > 0, b=lambda rng, t: np.where(t.x > 0.3, "up", "down"))
    model = fitted(table.drop(columns="x"), 150).adapt(table[:20])
    rows = pd.DataFrame({"a": [True, True, False, False], "b": ["up", "down", "up", "down"]})
    np.testing.assert_allclose(np.exp(model.log_prob(rows)), [0.38, 0.12, 0, 0.5], atol=0.08)
    assert (
        model.impute(rows[:1].assign(a=None)).a.item()
        and model.outliers(rows).p_value.idxmin() == 2
    )


def test_a_tasks_constants_come_from_its_rows():
    table = family(
        age=lambda rng, t: 40.5 + t.task, sex=lambda rng, t: np.where(t.task % 2, "f", "m")
    )
    prior = fitted(table)
    drawn = prior.adapt(table[:3].assign(age=[71.5, np.nan, 71.5])).sample(2000)
    assert set(drawn.age) == {71.5} and set(drawn.sex) == {"m"}
    assert set(fitted(table, 2, preset="flow").sample(500).age) == set(table.age)


def test_parts_add_up_to_a_tasks_own_constant_total():
    table = family(
        seats=lambda rng, t: 20 + 10 * t.task,
        taken=lambda rng, t: rng.binomial(t.seats, 0.5),
        free=lambda rng, t: t.seats - t.taken,
    )
    model = fitted(table).adapt(table[-30:])
    assert (model.sample(50).eval("taken + free") == 90).all()
    for name in ("taken", "free"):
        low, high = model.log_prob(
            table[-2:].assign(seats=None, taken=None, free=None).assign(**{name: [30, 45]})
        )
        assert high > low + 2 and high > -6


def test_rows_that_break_a_guess_are_kept_and_those_that_break_a_fact_are_refused():
    table = family(
        low=lambda rng, t: rng.gamma(4, size=len(t)),
        high=lambda rng, t: t.low + rng.gamma(2, size=len(t)),
    )
    rows = table[:20].assign(low=lambda t: t.low - 4, high=lambda t: t.low + t.x)
    with pytest.warns(MetagenWarning) as caught:
        model = fitted(table).adapt(rows)
    said = " ".join(str(warning.message) for warning in caught)
    assert "the bound low >= 0" in said and "the rule low <= high" in said and len(model.rows) == 20
    drawn = model.sample(1000)
    assert (drawn.low < 0).mean() > 0.2 and (drawn.low > drawn.high).mean() > 0.1
    strict = fitted(table, bounds={"low": (0, None)})
    with pytest.raises(InputError, match="low >= 0, which was declared"):
        strict.adapt(rows.assign(high=9.0))
    with pytest.warns(MetagenWarning, match="no density"):
        assert strict.log_prob(table[:1].assign(low=-1.0)).tolist() == [-np.inf]


def test_without_a_schema_a_new_sign_gets_a_warning(fit, visits):
    with pytest.warns(MetagenWarning, match="negative in column 'dose'.*schema="):
        fit(visits, task="patient").sample(500)


def test_the_paper_preset_takes_a_schema(monkeypatch):
    monkeypatch.setattr("metagen.generative.mixed.joint.REFERENCE_ROWS", 256)
    table = family(4, 30, kind=lambda rng, t: np.where(t.x > 0, "a", "b"))
    model = fitted(table, 2, preset="paper").adapt(table[:5], steps=0)
    assert set(model.sample(20).kind) == {"a", "b"} and np.isfinite(model.log_prob(table[:2])).all()


@pytest.mark.parametrize("name", ["mixed_prior", "flow_prior"])
def test_saved_files_give_the_same_answers(request, name, new_shop, tmp_path):
    mixed_prior = request.getfixturevalue(name)
    rows = new_shop[:20].assign(till="own", tip=np.nan)
    model = mixed_prior.adapt(rows)
    mixed_prior.save(tmp_path / "prior")
    model.save(tmp_path / "model")
    for again in (metagen.load(tmp_path / "model"), metagen.load(tmp_path / "prior").adapt(rows)):
        assert again.describe() == model.describe() and again.schema == model.schema
        assert again.rows.equals(model.rows) and again.sample(9).equals(model.sample(9))
        assert again.impute(rows[:3]).equals(model.impute(rows[:3]))


def test_a_density_keeps_types_sums_and_conditions_too(flow_model, new_shop):
    drawn = flow_model.sample(500, given={"items": (8, 10), "till": ["a", "b"]})
    assert drawn.dtypes.equals(new_shop.dtypes) and set(drawn.till) == {"a", "b"}
    assert set(drawn.food + drawn.drink) == set(drawn["items"]) == {8, 9, 10}


def test_repeated_rows_make_a_density_no_surer():
    table = family(y=lambda rng, t: t.x + rng.normal(size=len(t))).drop(columns="task")
    prior = fitted(table[:600].assign(task=np.arange(600) % 6), 30, preset="flow")
    found = prior.adapt(pd.concat([table[600:620]] * 2)).predict(table[620:], "y")
    assert table.y[620:].between(found.low, found.high).mean() == pytest.approx(0.9, abs=0.07)
