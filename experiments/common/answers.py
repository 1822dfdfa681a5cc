"""metagen's answers, as methods of a `Trial`. Each is one call for the whole table."""

from typing import Any

import numpy as np

from experiments.common.trials import LEVEL, Trial


def impute(models: Any, trial: Trial, codes: np.ndarray) -> np.ndarray:
    return trial.schema.encode(models.impute(trial.table(codes)))


def interval(models: Any, trial: Trial, codes: np.ndarray, j: int) -> np.ndarray:
    """The low end, the median and the high end of column `j`, (rows, 3)."""
    answer = models.predict(trial.table(codes), trial.schema.columns[j], LEVEL)
    return answer[["low", "median", "high"]].to_numpy(float)


def guess(models: Any, trial: Trial, codes: np.ndarray, j: int) -> np.ndarray:
    """The median (rows,) of a number, or the chances (rows, levels) of a category."""
    field = trial.schema.fields[j]
    answer = models.predict(trial.table(codes), field.name)
    return (answer[list(field.levels)] if field.categorical else answer["median"]).to_numpy(float)


def outliers(models: Any, trial: Trial, sets: list[np.ndarray]) -> list[np.ndarray]:
    return [-models.outliers(trial.table(codes)).p_value.to_numpy() for codes in sets]


def sample(models: Any, trial: Trial, n: int) -> list[np.ndarray]:
    drawn = models.sample(n, seed=0)
    return [trial.schema.encode(drawn[drawn.task == name]) for name in trial.seen.task.unique()]
