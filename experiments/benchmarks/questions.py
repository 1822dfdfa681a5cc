"""Impute, predict, outliers and sample from 20 rows, beside peers; and how honest they are."""

import json
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import metagen
from experiments.common import answers, harness
from experiments.common.trials import FAMILIES, LEVEL, SAMPLES, Trial

SHOT_COUNTS = (5, 20, 50)
DRAWS = 24  # of a task's few rows
ROWS = 20  # that each draw tests; it predicts three times as many


def scores(models: Any, trial: Trial, drawn: list[np.ndarray]) -> dict[str, Any]:
    return {
        "impute": trial.impute(partial(answers.impute, models)),
        "predict": trial.predict(partial(answers.interval, models)),
        "outliers": trial.outliers(partial(answers.outliers, models)),
        "sample": trial.sample(lambda *_: drawn),
    }


def calibration(prior: metagen.MetaPrior, trial: Trial, shots: int, draws: int) -> dict[str, float]:
    """The coverage of `predict`, with each numeric column in turn, and clean rows' p-values."""
    rng = np.random.default_rng(shots)
    tasks = [rng.permutation(trial.held_out[k % len(trial.held_out)]) for k in range(draws)]

    def table(part: slice) -> Any:
        parts = [rows[part] for rows in tasks]
        return trial.table(np.concatenate(parts), np.arange(draws).repeat(list(map(len, parts))))

    models = prior.adapt(table(slice(shots)), task="task")
    p_values = models.outliers(table(slice(shots, shots + ROWS))).p_value.to_numpy()
    asked = table(slice(shots, shots + 3 * ROWS))
    numbers = np.array(trial.schema.columns)[~trial.levels]
    covered = []
    for draw, (_, rows) in enumerate(asked.groupby("task", sort=False)):
        column = numbers[draw * len(numbers) // draws]
        rows = rows.dropna(subset=column)
        answer = models.predict(rows, column, LEVEL).astype(float)
        covered.append(rows[column].astype(float).between(answer.low, answer.high).mean())
    return {
        "coverage": np.mean(covered),
        "coverage_stderr": stats.sem(covered),
        "p_under_0.01": np.mean(p_values < 0.01),
        "p_under_0.05": np.mean(p_values < 0.05),
        "p_distance_from_uniform": stats.kstest(p_values, "uniform").statistic,
    }


def on_family(name: str, quick: bool) -> dict[str, Any]:
    peers = json.loads((harness.RESULTS / "question_peers.json").read_text())[name]
    trial = Trial.of(name, quick)
    prior = metagen.MetaPrior(steps=0 if quick else None, progress=False).fit(trial.family)
    models = prior.adapt(trial.seen, task="task")
    drawn = answers.sample(models, trial, SAMPLES)
    numbers = {
        question: {"metagen": ours}
        | {peer: {key: x[key] for key in ours} for peer, x in peers[question].items()}
        for question, ours in scores(models, trial, drawn).items()
    }
    counts = SHOT_COUNTS[:1] if quick else SHOT_COUNTS
    draws = 2 if quick else DRAWS
    return numbers | {
        "spreads": trial.spreads(drawn),
        "calibration": {n: calibration(prior, trial, n, draws) for n in counts},
    }


def run(quick: bool) -> harness.Outcome:
    """Score metagen on held-out tasks of trips and letter, as `question_peers` scored the peers."""
    return {name: on_family(name, quick) for name in FAMILIES[: 1 if quick else None]}, None


if __name__ == "__main__":
    harness.main("questions", run)
