import json
import math

import numpy as np
import pytest
from scipy import stats

from metagen import InputError, MetagenWarning, MetaPrior, compare, datasets
from metagen.evaluation import Comparison
from metagen.evaluation.baselines import BASELINES, Baseline

QUICK = {"steps": 4, "progress": False}


def made_up(**scores):
    """A comparison at one shot count, from each method's score on each task."""
    tasks = tuple(map(str, range(len(scores["metagen"]))))
    return Comparison((5,), tasks, {name: np.array(x)[:, None] for name, x in scores.items()})


def test_on_gaussians_the_scores_approach_the_entropy():
    family = datasets.load("gaussians", tasks=8, rows=230)
    result = compare(family, shots=(30, 2), steps=16, progress=False)
    assert result.shots == (2, 30)
    assert list(result.scores) == ["metagen", "unadapted prior", *BASELINES]
    means = {name: scores.mean(0) for name, scores in result.scores.items()}
    entropy = math.log2(2 * math.pi * math.e) / 2
    for name in ("metagen", "KDE", "hierarchical Student-t", "warped Student-t"):
        assert means[name][1] == pytest.approx(entropy + 0.05, abs=0.15)
        assert means[name][1] < means[name][0]
    assert means["unadapted prior"][0] == means["unadapted prior"][1] > entropy + 0.3


def test_no_method_is_fitted_on_a_held_out_task(family, monkeypatch):
    seen = []
    for kind in (MetaPrior, Baseline):

        def fit(self, data, original=kind.fit):
            seen.append(set(data))
            return original(self, data)

        monkeypatch.setattr(kind, "fit", fit)
    result = compare(family, shots=5, **QUICK)
    assert len(result.tasks) == 3
    assert seen == [set(family) - set(result.tasks)] * 5


def test_equal_seeds_agree_and_others_differ(family):
    first, again, other = (compare(family, 5, seed, **QUICK).to_dict() for seed in (0, 0, 1))
    assert first == again != other


def test_shots_that_the_tasks_cannot_spare_are_left_out_aloud(family):
    with pytest.warns(MetagenWarning, match="left out 56 shots"):
        assert compare(family, shots=(55, 56), **QUICK).shots == (55,)


def test_a_column_constant_in_each_task_changes_no_score():
    family = datasets.load("gaussians", tasks=8, rows=20)
    wider = {name: np.insert(rows, 2, int(name) / 2, axis=1) for name, rows in family.items()}
    plain, padded = (compare(tasks, 5, **QUICK).scores for tasks in (family, wider))
    for name in plain:
        np.testing.assert_allclose(padded[name], plain[name], rtol=0.15)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shots": 56}, "at most 55 shots"),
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
    drawn = {bars.get_label(): bars.lines[0].get_xydata().tolist() for bars in axes.containers}
    assert drawn == {"metagen": [[5, 1.5]], "KDE": [[5, 3]]}
