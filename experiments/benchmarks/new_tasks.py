"""Predictions in new tasks, from their covariates and 0, 1, 2 or 5 rows."""

from functools import partial

import numpy as np
import pandas as pd

import metagen
from experiments.common import harness
from experiments.common.new_tasks import NAMES, Predictor, score
from experiments.common.trials import LEVEL


def fit(train: pd.DataFrame, target: str, steps: int | None = None) -> Predictor:
    prior = metagen.MetaPrior(steps=steps, progress=False).fit(train, "task", schema="auto")

    def predict(seen: pd.DataFrame, asked: pd.DataFrame) -> np.ndarray:
        if len(seen):
            answer = prior.adapt(seen, task="task").predict(asked, target, LEVEL)
        else:
            answer = prior.predict(asked.drop(columns="task"), target, LEVEL)
        return answer[["mean", "low", "high"]].to_numpy(float)

    return predict


def run(quick: bool) -> harness.Outcome:
    """Score metagen as `new_task_peers` scored the peers."""
    if quick:
        return {"trips": score("trips", partial(fit, steps=0))}, None
    return {name: score(name, fit) for name in NAMES}, None


if __name__ == "__main__":
    harness.main("new_tasks", run)
