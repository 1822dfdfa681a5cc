"""Predictions and samples on real tables that took no part in the design."""

from functools import partial
from typing import Any

import metagen
from experiments.common import answers, harness, tables
from experiments.common.trials import SAMPLES, Trial

QUERIES = 120  # of each held-out task, at most


def trials(quick: bool) -> dict[str, Trial]:
    names = ["trips"] if quick else tables.UNSEEN
    return {name: Trial.of_table(tables.load(name), QUERIES) for name in names}


def on_table(trial: Trial, quick: bool) -> dict[str, Any]:
    """The times of `predict` and `sample` include adapting."""
    prior = metagen.MetaPrior(steps=0 if quick else None, progress=False)
    _, fit_seconds = harness.timed(prior.fit, trial.family)
    seconds = []

    def adapted(answer: Any, *arguments: Any) -> Any:
        result, spent = harness.timed(
            lambda: answer(prior.adapt(trial.seen, task="task"), *arguments)
        )
        seconds.append(spent)
        return result

    errors = trial.predict_all(partial(adapted, answers.guess))
    row_seconds = sum(seconds) / (len(errors) * len(trial.queries))
    drawn = adapted(answers.sample, trial, SAMPLES)
    return {
        "fit_seconds": fit_seconds,
        "predict": {"errors": errors, "row_seconds": row_seconds},
        "sample": trial.sample(lambda *_: drawn)
        | {"spreads": trial.spreads(drawn), "row_seconds": seconds[-1] / sum(map(len, drawn))},
    }


def run(quick: bool) -> harness.Outcome:
    """Score metagen as `unseen_peers` scored LightGBM and TabularARGN."""
    return {name: on_table(trial, quick) for name, trial in trials(quick).items()}, None


if __name__ == "__main__":
    harness.main("unseen", run)
