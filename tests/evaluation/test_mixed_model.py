"""The baselines for whole tables, against closed forms."""

import numpy as np
import pandas as pd
import pytest

from metagen import InputError
from metagen.datasets.codes import Rows
from metagen.evaluation.baselines import LastValue, MixedModel
from metagen.evaluation.baselines.intercepts import RandomIntercepts

BETWEEN = np.array([[1.0, 0.3], [0.3, 0.5]])
WITHIN = np.array([[0.5, -0.4], [-0.4, 1.0]])


def column(tables, name):
    return np.array([table[name].to_numpy() for table in tables])


def test_em_recovers_the_effects_and_both_covariances_through_gaps():
    rng = np.random.default_rng(0)
    owners = np.arange(1500).repeat(4)
    covariates = np.column_stack([np.ones(1500), rng.normal(size=1500)])
    effects = np.array([[1.0, -1.0], [2.0, 0.0]])
    y = (covariates @ effects + rng.multivariate_normal([0, 0], BETWEEN, 1500))[owners]
    y += rng.multivariate_normal([0, 0], WITHIN, len(y))
    y[rng.random(y.shape) < 0.25] = np.nan
    model = RandomIntercepts.fit(Rows(y, owners), covariates, rng)
    np.testing.assert_allclose(model.effects, effects, atol=0.08)
    np.testing.assert_allclose(model.between, BETWEEN, atol=0.08)
    np.testing.assert_allclose(model.within, WITHIN, atol=0.05)


def test_a_prediction_is_the_conditional_of_the_whole_tasks_gaussian():
    cells = np.array([[0.3, np.nan], [1.2, -0.7], [np.nan, 0.4]])
    model = RandomIntercepts(np.array([[1.0, 2.0]]), BETWEEN, WITHIN)
    seen, asked = (Rows(part, np.zeros(len(part), int)) for part in (cells[:2], cells[2:]))
    mean, variance = model.predict(seen, asked, np.ones((1, 1)))

    cov = np.kron(np.ones((3, 3)), BETWEEN) + np.kron(np.eye(3), WITHIN)
    known = ~np.isnan(cells.ravel())
    gain = np.linalg.solve(cov[known][:, known], cov[known, 4])
    assert mean[0, 0] == pytest.approx(1 + gain @ (cells - [1, 2]).ravel()[known])
    assert variance[0, 0] == pytest.approx(cov[4, 4] - gain @ cov[known, 4])


def test_a_new_task_is_answered_from_its_covariates_and_in_its_own_units():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 80, 300).repeat(3)
    table = pd.DataFrame({"patient": np.arange(900) // 3, "age": age})
    table["dose"] = np.exp(age / 20 + rng.normal(0, 0.2, 900))
    table["ill"] = np.where(rng.random(900) < age / 100, "yes", "no")
    tasks = MixedModel().fit(table, "patient").adapt(table[:3], "patient")
    new = pd.DataFrame({"patient": ["a", "b"], "age": [35, 65], "dose": np.nan, "ill": None})
    drawn = tasks.impute(new, draws=300)
    logs = np.log(column(drawn, "dose").astype(float))
    np.testing.assert_allclose(logs.mean(0), [35 / 20, 65 / 20], atol=0.08)
    np.testing.assert_allclose(logs.std(0), 0.2, atol=0.04)
    np.testing.assert_allclose((column(drawn, "ill") == "yes").mean(0), [0.35, 0.65], atol=0.1)


def test_in_time_it_forecasts_an_ornstein_uhlenbeck_process_as_the_true_law_does():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 10, (200, 8)))
    cov = np.exp(-np.abs(times[:, :, None] - times[:, None]) / 2)
    paths = np.einsum("tij,tj->ti", np.linalg.cholesky(cov), rng.normal(size=times.shape))
    table = pd.DataFrame({"unit": np.arange(1600) // 8, "day": times.ravel()})
    table["y"] = 100 + table.day / 2 + paths.ravel()
    record = pd.DataFrame({"day": [5.0], "y": [104.0]})
    later = pd.DataFrame({"day": [5.5, 9.0], "y": np.nan})
    drawn = column(
        MixedModel().fit(table, "unit", time="day").adapt(record).impute(later, 300), "y"
    )
    kept = np.exp(-(later.day - 5) / 2)
    np.testing.assert_allclose(drawn.mean(0), 100 + later.day / 2 + 1.5 * kept, atol=0.2)
    np.testing.assert_allclose(drawn.std(0), np.sqrt(1 - kept**2), rtol=0.15)


def test_the_last_value_is_the_latest_known_one_of_the_same_task():
    table = pd.DataFrame(
        {"unit": list("aaabb"), "day": [3, 1, 5, 1, 2], "y": [30.5, 10.5, np.nan, 1.5, 2.5]}
    )
    asked = pd.DataFrame({"unit": list("baaac"), "day": [9, 6, 2, 0, 1], "y": np.nan})
    tasks = LastValue().fit(table, "unit", time="day").adapt(table, "unit")
    drawn = column(tasks.impute(asked, draws=40), "y")
    assert (drawn[:, :4] == [2.5, 30.5, 10.5, 10.5]).all()
    assert set(drawn[:, 4]) == set(table.y.dropna())


def test_misuse_is_refused():
    table = pd.DataFrame({"unit": list("aabb"), "y": [1.5, 2.5, 3.1, 4.2]})
    with pytest.raises(InputError, match="give time="):
        LastValue().fit(table, "unit")
    with pytest.raises(InputError, match="not fitted"):
        MixedModel().adapt(table)
