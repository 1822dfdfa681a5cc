"""Impute, predict, outliers and sample from 20 rows, beside peers; and how honest they are."""

import json
from typing import Any

import numpy as np
from scipy import stats

import metagen
from experiments.common import harness
from experiments.common.trials import FAMILIES, LEVEL, SHOTS, Trial

SHOT_COUNTS = (5, 20, 50)
DRAWS, ROWS = 24, 20  # of a task's few rows, and the rows that each draw answers


def scores(prior: metagen.MetaPrior, trial: Trial) -> dict[str, Any]:
    schema = trial.schema
    models = [prior.adapt(schema.decode(rows[:SHOTS])) for rows in trial.held_out]

    def by_task(ask: Any, codes: np.ndarray) -> np.ndarray:
        tables = map(schema.decode, np.split(codes, len(models)))
        return np.concatenate(list(map(ask, models, tables)))

    def predict(_: Trial, codes: np.ndarray, j: int) -> np.ndarray:
        ends, name = ["low", "median", "high"], schema.columns[j]
        return by_task(
            lambda model, rows: model.predict(rows, name, LEVEL)[ends].astype(float), codes
        )

    return {
        "impute": trial.impute(
            lambda _, x: by_task(lambda m, rows: schema.encode(m.impute(rows)), x)
        ),
        "predict": trial.predict(predict),
        "outliers": trial.outliers(
            lambda _, sets: [by_task(lambda m, rows: -m.outliers(rows).p_value, x) for x in sets]
        ),
        "sample": trial.sample(
            lambda _, n: [schema.encode(model.sample(n, seed)) for seed, model in enumerate(models)]
        ),
    }


def calibration(prior: metagen.MetaPrior, trial: Trial, shots: int, draws: int) -> dict[str, float]:
    """The coverage of `predict`, with each numeric column in turn, and clean rows' p-values."""
    rng, schema, covered, p_values = np.random.default_rng(shots), trial.schema, [], []
    numbers = np.flatnonzero(~trial.levels)
    for draw in range(draws):
        rows = rng.permutation(trial.held_out[draw % len(trial.held_out)])
        model, real = prior.adapt(schema.decode(rows[:shots])), rows[shots:][: 3 * ROWS]
        p_values += model.outliers(schema.decode(real[:ROWS]), draw).p_value.tolist()
        j = numbers[draw * len(numbers) // draws]
        real = real[~np.isnan(real[:, j])]
        answer = model.predict(schema.decode(real), schema.columns[j], LEVEL).astype(float)
        covered.append(np.mean((answer.low <= real[:, j]) & (real[:, j] <= answer.high)))
    return {
        "coverage": np.mean(covered),
        "coverage_stderr": stats.sem(covered),
        "p_under_0.01": np.mean(np.array(p_values) < 0.01),
        "p_under_0.05": np.mean(np.array(p_values) < 0.05),
        "p_distance_from_uniform": stats.kstest(p_values, "uniform").statistic,
    }


def run(quick: bool) -> harness.Outcome:
    """Score metagen on held-out tasks of trips and letter, as `question_peers` scored the peers."""
    peers, numbers = json.loads((harness.RESULTS / "question_peers.json").read_text()), {}
    for name in FAMILIES[: 1 if quick else None]:
        trial = Trial.of(name, quick)
        prior = metagen.MetaPrior(steps=0 if quick else None, progress=False).fit(trial.family)
        numbers[name] = {
            question: {"metagen": ours}
            | {peer: {key: x[key] for key in ours} for peer, x in peers[name][question].items()}
            for question, ours in scores(prior, trial).items()
        }
        counts, draws = (SHOT_COUNTS[:1], 2) if quick else (SHOT_COUNTS, DRAWS)
        numbers[name]["calibration"] = {n: calibration(prior, trial, n, draws) for n in counts}
    return numbers, None


if __name__ == "__main__":
    harness.main("questions", run)
