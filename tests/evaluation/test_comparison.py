import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from metagen import InputError, MetagenWarning, MetaPrior, compare, datasets
from metagen.evaluation import Comparison
from metagen.evaluation.baselines import BASELINES, MIXED_BASELINES, MixedBaseline, NumericBaseline

QUICK = {"steps": 0, "progress": False, "impute": False}
STUDENT = "hierarchical Student-t"


def made_up(**scores):
    """A comparison at one shot count, from each method's score on each task."""
    tasks = tuple(map(str, range(len(scores["metagen"]))))
    return Comparison((5,), tasks, {name: np.array(x)[:, None] for name, x in scores.items()})


@pytest.fixture(autouse=True)
def one_draw_of_each_task(monkeypatch):
    monkeypatch.setattr("metagen.evaluation.holdout.MAX_DRAWS", 1)


def break_adapting(monkeypatch, fault):
    faults = {
        "sees few of the rows": lambda rows: rows[:3],
        "misplaces the task": lambda rows: rows + 0.5,
        "doubles the spread": lambda rows: 2 * rows - rows.mean(),
        "loses the dependence": lambda rows: rows.assign(**{"1": rows["1"].to_numpy()[::-1]}),
    }
    adapt = MetaPrior.adapt

    def faulty(self, table, seed, task):
        broken = pd.concat(faults[fault](rows) for _, rows in table.groupby(task))
        return adapt(self, broken, seed=seed, task=task)

    monkeypatch.setattr(MetaPrior, "adapt", faulty)


@pytest.fixture(scope="module")
def fit_once():
    """A `MetaPrior.fit` that gives a fit's result again for the same tasks."""
    fits, fit = {}, MetaPrior.fit

    def remembered(self, family):
        key = tuple(family)
        vars(self).update(
            fits[key] if key in fits else fits.setdefault(key, vars(fit(self, family)))
        )
        return self

    return remembered


@pytest.mark.parametrize(
    "fault",
    [
        None,
        "sees few of the rows",
        "misplaces the task",
        "doubles the spread",
        "loses the dependence",
    ],
)
def test_only_a_sound_model_comes_near_the_entropy_of_gaussians(fault, fit_once, monkeypatch):
    rng, tasks = np.random.default_rng(0), {}
    for name in range(16):  # Each has its own mean, spread and sign of correlation, 0.8 or −0.8.
        z = rng.standard_normal((240, 2)) @ [[1, 0.8 * (-1) ** name], [0, 0.6]]
        tasks[name] = rng.normal(0, 2, 2) + z * np.exp(np.array([1, -1]) * rng.normal(0, 0.4))
    monkeypatch.setattr(MetaPrior, "fit", fit_once)
    if fault:
        break_adapting(monkeypatch, fault)
    result = compare(tasks, 40, steps=40, progress=False, impute=False, baselines=STUDENT)
    entropy = math.log2(2 * math.pi * math.e * 0.6) / 2
    gaps = {name: scores.mean() - entropy for name, scores in result.scores.items()}
    assert (-0.04 < gaps["metagen"] < 0.1) == (fault is None)
    assert -0.04 < gaps["hierarchical Student-t"] < 0.1 and gaps["unadapted prior"] > 0.8


def test_metagen_beats_a_tuned_student_t_on_curved_tasks():
    result = compare(
        datasets.load("shapes"), 50, steps=100, progress=False, impute=False, baselines=STUDENT
    )
    assert result.verdict == "metagen beats every baseline at 50 shots."


def test_on_mixed_rows_metagen_beats_independent_columns_at_both_jobs(shops, monkeypatch):
    monkeypatch.setattr("metagen.evaluation.holdout.MAX_DRAWS", 2)
    result = compare(shops, shots=20, steps=60, progress=False, baselines="independent columns")
    for part in (result, result.imputation):
        assert list(part.scores) == ["metagen", "unadapted prior", "independent columns"]
        assert (part.scores["metagen"] < part.scores["independent columns"]).all()
        assert part.scores["metagen"].mean() < part.scores["unadapted prior"].mean()
    assert 0.6 < result.imputation.scores["independent columns"].mean() < 1
    assert result.to_dict()["imputation"]["error"]["metagen"][0] < 0.75
    assert "Imputation error on 3 held-out tasks" in str(result)


def test_under_a_schema_free_columns_are_not_scored():
    rng = np.random.default_rng(0)
    tasks = {k: pd.DataFrame(rng.poisson(20 + k, (40, 2)), columns=["a", "b"]) for k in range(6)}
    wider = {k: rows.assign(total=rows.a + rows.b, town=f"t{k % 3}") for k, rows in tasks.items()}
    plain, padded = (
        compare(x, 10, schema="auto", baselines="independent columns", **QUICK).scores
        for x in (tasks, wider)
    )
    for name in plain:
        np.testing.assert_allclose(padded[name], plain[name], rtol=0.1)


def test_no_method_is_fitted_on_a_held_out_task(family, monkeypatch):
    seen = []
    for kind in (MetaPrior, NumericBaseline, MixedBaseline):

        def fit(self, data, original=kind.fit, **options):
            seen.append(set(data))
            return original(self, data, **options)

        monkeypatch.setattr(kind, "fit", fit)
    result = compare(family, shots=(9, 5), steps=0, progress=False)
    assert (len(result.tasks), result.shots) == (3, (5, 9))
    assert seen == [set(family) - set(result.tasks)] * 8
    assert list(result.scores) == ["metagen", "unadapted prior", *BASELINES]
    assert list(result.imputation.scores)[2:] == [*MIXED_BASELINES, "mixed model"]


def test_equal_seeds_agree_and_others_differ(family):
    first, again, other = (compare(family, 5, seed, **QUICK).to_dict() for seed in (0, 0, None))
    assert first == again != other


def test_shots_that_the_tasks_cannot_spare_are_left_out_aloud(family):
    with pytest.warns(MetagenWarning, match="left out 60 shots"):
        assert compare(family, shots=(59, 60), **QUICK).shots == (59,)


def test_a_column_constant_in_each_task_changes_no_score():
    family = datasets.load("gaussians", tasks=8, rows=20)
    wider = {name: np.insert(rows, 2, int(name) / 2, axis=1) for name, rows in family.items()}
    plain, padded = (compare(tasks, 5, **QUICK).scores for tasks in (family, wider))
    for name in plain:
        np.testing.assert_allclose(padded[name], plain[name], rtol=0.15)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shots": 60}, "at most 59 shots"),
        ({"column": "age"}, "no column 'age'"),
        ({"baselines": "last value"}, "unknown baseline"),
        ({"preset": "best"}, "unknown preset"),
        ({"baselines": []}, "baselines is empty"),
        ({"shots": 0}, "shots"),
        ({"shots": []}, "shots is empty"),
        ({"seed": -1}, "seed"),
        ({"steps": -1}, "steps"),
        ({"bounds": {"weight": (70, None)}}, "'weight' holds"),
        ({"bounds": {"age": (0, None)}}, "not a column"),
    ],
)
def test_bad_settings_are_refused(family, options, cause):
    with pytest.raises(InputError, match=cause):
        compare(family, **{"shots": 5, **QUICK, **options})


def pairs(tasks=240):
    """Tasks of two rows: y = age + a task's effect + noise, with variances 1, 1 and 1/4."""
    rng = np.random.default_rng(0)
    age, effect = rng.normal(size=(2, tasks)).repeat(2, 1)
    y = age + effect + rng.normal(0, 0.5, 2 * tasks)
    x = rng.normal(size=2 * tasks)
    return pd.DataFrame({"twin": np.arange(2 * tasks) // 2, "age": age, "x": x, "y": y})


def test_one_column_of_two_row_tasks_gets_the_errors_of_the_true_law():
    options = {"task": "twin", "schema": "auto", "baselines": "mixed model", "progress": False}
    result = compare(pairs(800), column="y", steps=40, **options)
    assert (result.shots, len(result.tasks), result.columns.names) == ((1,), 200, ("y",))
    # A Gaussian's CRPS is in proportion to its spread: 1.5 pooled, and less as more is known.
    adapted = math.sqrt(0.25 + 1 / (1 + 4)) / 1.5
    truths = {"metagen": adapted, "mixed model": adapted, "unadapted prior": math.sqrt(1.25) / 1.5}
    assert {k: x.mean() for k, x in result.scores.items()} == pytest.approx(truths, rel=0.15)
    assert result.columns.coverage("mixed model", 0)[0] == pytest.approx(0.9, abs=0.06)
    assert str(result).startswith("Prediction error of y on 200 held-out tasks of 800")


def test_a_few_long_tasks_do_not_stand_for_many_short_ones():
    table = pairs(60)
    table = table.assign(twin=table.twin.where(table.twin >= 20, table.twin // 4))[:-1]
    table = table.drop(columns="age")
    usual = compare(table, task="twin", schema="auto", steps=0, progress=False)
    assert (usual.shots, usual.eligible, usual.total) == ((1,), 44, 45)
    assert all(np.isfinite(x).all() for x in (usual.scores | usual.imputation.scores).values())
    long = compare(table, shots=5, task="twin", **QUICK)
    assert "the 5 tasks that have more than 5 rows. The 40 others" in str(long)
    assert (long.to_dict()["eligible_tasks"], long.to_dict()["total_tasks"]) == (5, 45)


def test_a_covariate_is_not_a_column_to_score():
    with pytest.raises(InputError, match="'age' is a covariate"):
        compare(pairs(40), task="twin", schema="auto", column="age", **QUICK)


def test_one_task_is_refused(family):
    with pytest.raises(InputError, match="at least 2 tasks"):
        compare({"only": family["task 0"]}, **QUICK)


@pytest.mark.parametrize("gain", [-0.3, -0.1, 0.1, 0.15, 0.17, 0.3])
def test_the_verdict_is_scipys_paired_t_test(gain):
    ours = np.array([1.0, 5, 9, 13])
    rival = ours + gain + [0.1, -0.1, 0.07, -0.07]
    result = made_up(metagen=ours, flow=ours + 5, KDE=rival)
    test, numbers = stats.ttest_rel(rival, ours), result.to_dict()
    assert numbers["best_baseline"] == ["KDE"]
    assert numbers["gain"][0] / numbers["gain_stderr"][0] == pytest.approx(test.statistic)
    assert numbers["bits_per_dim_stderr"]["KDE"] == pytest.approx([stats.sem(rival)])
    decided = "beats every baseline" if gain > 0 else "loses to the KDE"
    assert (decided if test.pvalue < 0.05 else "within noise of the KDE") in result.verdict


def test_one_held_out_task_gives_no_verdict():
    assert str(made_up(metagen=[1.0], KDE=[2.0])).splitlines()[-1].startswith("No verdict")


def test_a_failed_method_is_neither_the_best_nor_bad_json():
    result = made_up(metagen=[1.0, 2], flow=[np.nan, 0], prior=[np.inf, 0], KDE=[2.0, 3])
    numbers = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert numbers["best_baseline"] == ["KDE"]
    assert numbers["bits_per_dim"] == {
        "metagen": [1.5],
        "flow": [None],
        "prior": [None],
        "KDE": [2.5],
    }


def test_a_model_with_no_score_is_not_called_a_tie():
    assert made_up(metagen=[np.nan, 1], KDE=[2.0, 3]).verdict.startswith("No verdict")


def test_the_table_and_the_figure_show_the_means():
    result = made_up(metagen=[1.0, 2], KDE=[2.0, 4])
    assert [line.split() for line in str(result).splitlines()[2:4]] == [
        ["metagen", "1.500", "±", "0.500"],
        ["KDE", "3.000", "±", "1.000"],
    ]
    (axes,) = result.figure().axes
    assert [bars.lines[0].get_xydata().tolist() for bars in axes.containers] == [
        [[1.5, 0]],
        [[3, 1]],
    ]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["metagen", "KDE"]


def test_several_shot_counts_are_drawn_as_curves():
    scores = {"metagen": np.array([[3.0, 1], [5, 2]]), "KDE": np.full((2, 2), 6.0)}
    filling = Comparison((5, 9), ("a", "b"), scores, measure="error")
    bits, errors = Comparison((5, 9), ("a", "b"), scores, filling).figure().axes
    assert bits.containers[0].lines[0].get_xydata().tolist() == [[5, 4], [9, 1.5]]
    assert errors.get_ylabel().startswith("imputation error")
