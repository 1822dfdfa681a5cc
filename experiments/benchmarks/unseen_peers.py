"""LightGBM's predictions and TabularARGN's samples, on the tables of `unseen`.

Both train on the training tasks and the held-out tasks' few rows, with the task as a category.
"""

import sys
import tempfile
from typing import Any

import numpy as np
import pandas as pd

from experiments.benchmarks.unseen import trials
from experiments.common import harness, peers
from experiments.common.trials import SAMPLES, SHOTS, Trial

TREES = {
    "learning_rate": 0.07,
    "min_data_per_group": 10,
    "cat_l2": 20,
    "num_threads": 1,
    "verbose": -1,
}
LEAVES = (4, 16, 48)  # tried for each column
CHECKED = 0.15  # the share of the rows that choose the trees' size and number


def pooled(trial: Trial) -> np.ndarray:
    """The rows that a rival trains on, with the task's number last. The held-out tasks lead."""
    parts = [rows[:SHOTS] for rows in trial.held_out] + trial.train
    return np.vstack([np.insert(rows, rows.shape[1], k, axis=1) for k, rows in enumerate(parts)])


def light_gbm(trial: Trial) -> dict[str, Any]:
    import lightgbm

    fit_seconds, answer_seconds = [], []

    def fit(x: np.ndarray, y: np.ndarray, categories: list[int], objective: dict) -> Any:
        def data(rows: Any) -> Any:
            return lightgbm.Dataset(x[rows], y[rows], categorical_feature=categories)

        check = np.random.default_rng(0).random(len(y)) < CHECKED
        tried = []
        for leaves in LEAVES:
            options = TREES | objective | {"num_leaves": leaves}
            stop = lightgbm.early_stopping(30, verbose=False)
            trees = lightgbm.train(options, data(~check), 1000, [data(check)], callbacks=[stop])
            tried.append((*trees.best_score["valid_0"].values(), trees.best_iteration, leaves))
        _, count, leaves = min(tried)
        options = TREES | objective | {"num_leaves": leaves}
        trees, seconds = harness.timed(lightgbm.train, options, data(slice(None)), count)
        fit_seconds.append(seconds)
        return trees

    def guess(_: Trial, codes: np.ndarray, j: int) -> np.ndarray:
        rows = pooled(trial)
        rows = rows[~np.isnan(rows[:, j])]
        categories = np.flatnonzero(np.delete([*trial.levels, True], j)).tolist()
        if trial.levels[j]:
            classes = len(trial.schema.fields[j].levels)
            y, objective = (
                rows[:, j],
                {"objective": "multiclass", "num_class": classes, "lambda_l2": 5},
            )
        else:
            y, objective = trial.ranks(j, rows[:, j]), {"objective": "l1"}
        trees = fit(np.delete(rows, j, 1), y, categories, objective)
        asked = np.delete(np.column_stack([codes, trial.owners]), j, 1)
        answer, seconds = harness.timed(trees.predict, asked, num_threads=1)
        answer_seconds.append(seconds)
        return answer if trial.levels[j] else np.interp(answer, np.sort(y), np.sort(rows[:, j]))

    errors, seconds = harness.timed(trial.predict_all, guess)
    return {
        "errors": errors,
        "fit_seconds": sum(fit_seconds),
        "search_seconds": seconds,
        "row_seconds": np.mean(answer_seconds) / len(trial.queries),
    }


def tabular_argn(trial: Trial) -> dict[str, Any]:
    """At its defaults, but without the value protection that costs it accuracy."""
    from mostlyai.engine import TabularARGN

    rows = pooled(trial)
    table = pd.DataFrame(rows).add_prefix("x")
    levels = table.columns[[*trial.levels, True]]
    table[levels] = table[levels].astype("Int64").astype("string")
    owners = np.arange(len(trial.held_out)).repeat(3 * SAMPLES)
    given = pd.DataFrame({levels[-1]: owners.astype(str)})
    for j in trial.schema.covariates:
        own = pd.Series([rows[0, j] for rows in trial.held_out]).iloc[owners].reset_index(drop=True)
        given[f"x{j}"] = own.astype("Int64").astype("string") if trial.levels[j] else own
    with tempfile.TemporaryDirectory() as folder:
        model = TabularARGN(value_protection=False, workspace_dir=folder, random_state=0)
        _, fit_seconds = harness.timed(model.fit, table)
        sampled, seconds = harness.timed(model.sample, seed_data=given)
    codes = sampled[table.columns].apply(pd.to_numeric, errors="coerce").astype(float).to_numpy()
    codes = codes[
        ~np.isnan(codes).any(1)
    ]  # It also draws empty cells, which the trial adds itself.
    drawn = [
        np.resize(codes[codes[:, -1] == k, :-1], (SAMPLES, codes.shape[1] - 1))
        for k in range(len(trial.held_out))
    ]
    return trial.sample(lambda *_: drawn) | {
        "spreads": trial.spreads(drawn),
        "fit_seconds": fit_seconds,
        "row_seconds": seconds / len(given),
    }


def other_tasks(trial: Trial) -> dict[str, Any]:
    """Real rows of the training tasks, in place of samples."""
    complete = trial.pooled[~np.isnan(trial.pooled).any(1)]
    rng = np.random.default_rng(0)
    return trial.sample(lambda _, n: [rng.choice(complete, n) for _ in trial.held_out])


def run(quick: bool) -> harness.Outcome:
    """Score each peer from 20 rows of the held-out tasks."""
    methods = {"other tasks' rows": other_tasks}
    if not quick:
        peers.require("lightgbm", "mostlyai")
        methods |= {"LightGBM": light_gbm, "TabularARGN": tabular_argn}
    numbers: dict[str, Any] = {}
    for name, trial in trials(quick).items():
        numbers[name] = {peer: method(trial) for peer, method in methods.items()}
        print(name, numbers[name], file=sys.stderr, flush=True)
    return numbers, None


if __name__ == "__main__":
    harness.main("unseen_peers", run)
