"""One trial of predicting a table's last column in new tasks, from covariates and a few rows.

A method takes the training table and the target's name, and returns a predictor. That takes the
rows seen and those asked, and returns each asked row's mean and its 90% interval, (n, 3).
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from experiments.common import harness, tables
from experiments.common.trials import LEVEL, interval_score

SHOTS = (0, 1, 2, 5)
FOLDS = 3  # of the tasks; each is held out once
REPEATS = 3  # choices of each held-out task's few rows
QUERIES = 15  # of each such choice
NAMES = (*tables.DEVELOPMENT, "wages", "chile")  # The other unseen tables have no covariates.

Predictor = Callable[[pd.DataFrame, pd.DataFrame], np.ndarray]
Method = Callable[[pd.DataFrame, str], Predictor]


def folds(table: pd.DataFrame, count: int) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """The training rows, and shuffled copies of the held-out tasks that have rows to score."""
    fold_of_row = table.groupby("task").ngroup() % FOLDS
    long_enough = table.groupby("task").task.transform("size") > max(SHOTS)
    for fold in range(count):
        held_out = table[(fold_of_row == fold) & long_enough]
        copies = [
            held_out.assign(task=held_out.task + f" copy {k}").sample(frac=1, random_state=k)
            for k in range(REPEATS)
        ]
        yield table[fold_of_row != fold], pd.concat(copies, ignore_index=True)


def score(name: str, method: Method, quick: bool = False) -> dict[str, Any]:
    """For each number of rows seen: errors in standard deviations of the target, and coverage."""
    table = tables.load(name).dropna()
    target = table.columns.drop("task")[-1]
    if name == "wages":  # As an economist would, and as the linear rivals need.
        table = table.assign(wage=np.log(table.wage))
    answers: dict[int, list] = {shots: [] for shots in SHOTS}
    seconds = []
    for train, held_out in folds(table, 1 if quick else FOLDS):
        predictor, spent = harness.timed(method, train, target)
        seconds.append(spent)
        place = held_out.groupby("task").cumcount()
        asked = held_out[place.between(max(SHOTS), max(SHOTS) + QUERIES - 1)]
        for shots in SHOTS:
            answer = predictor(held_out[place < shots], asked.assign(**{target: np.nan}))
            answers[shots].append(np.column_stack([asked[target], answer]))
    numbers: dict[str, Any] = {"fit_seconds": np.mean(seconds)}
    for shots, parts in answers.items():
        y, mean, low, high = np.vstack(parts).T / table[target].std()
        numbers[str(shots)] = {
            "error": np.sqrt(np.mean(np.square(y - mean))),
            "interval_score": interval_score(y, low, high, LEVEL),
            "coverage": np.mean((low <= y) & (y <= high)),
        }
    return numbers
