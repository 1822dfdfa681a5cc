"""One trial of predicting a table's last column in new tasks, from covariates and a few rows.

A method takes the training table and the target's name, and returns a predictor. That takes the
rows seen and those asked, and returns each asked row's mean and its 90% interval, (n, 3).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from experiments.common import harness, tables
from experiments.common.trials import LEVEL, interval_score

SHOTS = (0, 1, 2, 5)
HELD_OUT = 3  # every third task
REPEATS = 6  # choices of each held-out task's few rows
QUERIES = 15  # of each such choice
NAMES = (*tables.DEVELOPMENT, "wages", "chile")  # The other unseen tables have no covariates.

Predictor = Callable[[pd.DataFrame, pd.DataFrame], np.ndarray]
Method = Callable[[pd.DataFrame, str], Predictor]


def split(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The training rows, and shuffled copies of the held-out tasks that have rows to score."""
    is_new = table.groupby("task").ngroup() % HELD_OUT == 0
    held_out = table[is_new & (table.groupby("task").task.transform("size") > max(SHOTS))]
    copies = [
        held_out.assign(task=held_out.task + f" copy {k}").sample(frac=1, random_state=k)
        for k in range(REPEATS)
    ]
    return table[~is_new], pd.concat(copies, ignore_index=True)


def score(name: str, method: Method) -> dict[str, Any]:
    """For each number of rows seen: errors in standard deviations of the target, and coverage."""
    table = tables.load(name).dropna()
    target = table.columns.drop("task")[-1]
    if name == "wages":  # As an economist would, and as the linear rivals need.
        table = table.assign(wage=np.log(table.wage))
    train, held_out = split(table)
    predictor, seconds = harness.timed(method, train, target)
    place = held_out.groupby("task").cumcount()
    asked = held_out[place.between(max(SHOTS), max(SHOTS) + QUERIES - 1)]
    y = asked[target].to_numpy() / table[target].std()
    numbers: dict[str, Any] = {"fit_seconds": seconds, "tasks": asked.task.nunique() // REPEATS}
    for shots in SHOTS:
        answer = predictor(held_out[place < shots], asked.assign(**{target: np.nan}))
        mean, low, high = answer.T / table[target].std()
        numbers[str(shots)] = {
            "error": np.sqrt(np.mean(np.square(y - mean))),
            "interval_score": interval_score(y, low, high, LEVEL),
            "coverage": np.mean((low <= y) & (y <= high)),
        }
    return numbers
