"""Synthetic tasks against the known laws of the tables that they imitate."""

import numpy as np
import pytest


def test_the_spread_between_and_within_tasks_and_the_gaps_match(multilevel_prior):
    drawn = multilevel_prior.sample_tasks(1500)
    assert (drawn.groupby("task").size() == 4).all()
    assert drawn.y.isna().mean() == pytest.approx(0.4, abs=0.04)
    residuals = (drawn.y - drawn.x / 2).dropna()
    within = residuals.groupby(drawn.task).var().mean()
    np.testing.assert_allclose([within, residuals.var() - within], 1, atol=0.2)


def test_long_tasks_keep_their_spread_and_their_own_shares(groups, fitted):
    table = groups(
        60,
        30,
        y=lambda rng, t, effect: rng.normal(2 * effect),
        yes=lambda rng, t, effect: rng.random(len(t)) < rng.beta(1, 1, 60)[t.task],
    )
    real, drawn = (t.groupby("task") for t in (table, fitted(table).sample_tasks(300)))
    assert drawn.y.var().mean() == pytest.approx(1, abs=0.15)
    assert drawn.y.mean().std() == pytest.approx(real.y.mean().std(), rel=0.15)
    assert drawn.yes.mean().std() == pytest.approx(real.yes.mean().std(), rel=0.2)


def test_covariates_are_constant_have_their_effects_and_are_no_real_tasks(patient_prior, patients):
    drawn = patient_prior.sample_tasks(1500)
    assert (drawn.groupby("task")[["age", "sex", "home"]].nunique() == 1).all().all()
    design = np.column_stack([drawn.age, drawn.sex == "m", np.ones(len(drawn))])
    of_age, of_sex, _ = np.linalg.lstsq(design, drawn.bp)[0]
    assert of_age == pytest.approx(1, abs=0.05) and of_sex == pytest.approx(6, abs=1.5)
    assert not drawn.age.isin(patients.age).any() and set(drawn.home) == {"A", "B"}


def test_given_sets_the_covariates(patient_prior):
    drawn = patient_prior.sample_tasks(200, given={"sex": "f", "age": (70, None)})
    assert (drawn.sex == "f").all() and drawn.age.min() >= 70
    assert (drawn.bp - drawn.age).mean() == pytest.approx(80, abs=2)


def test_levels_that_no_two_tasks_share_are_withheld(groups, fitted):
    table = groups(
        8,
        12,
        x=lambda rng, t, effect: rng.normal(effect),
        nurse=lambda rng, t, effect: t.task.astype(str) + rng.choice(list("ab"), len(t)),
    )
    drawn = fitted(table, 0, {"nurse": "category"}).sample_tasks(5)
    assert drawn.nurse.isna().all() and drawn.x.notna().all()
