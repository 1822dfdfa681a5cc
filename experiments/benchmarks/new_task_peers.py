"""The peers' predictions in new tasks, in the trial of `new_tasks`."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from experiments.common import harness, peers
from experiments.common.new_tasks import NAMES, SHOTS, Predictor, score
from experiments.common.trials import LEVEL

Features = Callable[[pd.DataFrame], np.ndarray]


def features(train: pd.DataFrame, target: str) -> tuple[Features, int]:
    """Rows as ones, standardised numbers and indicators; and the column to give a random slope.

    That is the one that best explains the target within tasks.
    """
    coded = pd.get_dummies(train.drop(columns=["task", target]), drop_first=True, dtype=float)

    def matrix(rows: pd.DataFrame) -> np.ndarray:
        x = pd.get_dummies(rows, dtype=float).reindex(columns=coded.columns, fill_value=0)
        return np.column_stack([np.ones(len(x)), (x - coded.mean()) / coded.std()])

    within = coded - coded.groupby(train.task).transform("mean")
    strength = (within.T @ train[target]).abs() / np.sqrt(np.square(within).sum() + 1)
    return matrix, 1 + int(strength.argmax())


def with_random_effects(
    fixed: Features, z: Features, cov: np.ndarray, noise: Callable, target: str
) -> Predictor:
    """Add to `fixed` the posterior of a task's random effects, which have the covariance `cov`."""

    def predict(seen: pd.DataFrame, asked: pd.DataFrame) -> np.ndarray:
        both = pd.concat([seen, asked])
        mean, design, variance = fixed(both), z(both), noise(both)
        residuals = both[target].to_numpy() - mean
        for rows in both.groupby("task").indices.values():
            own, new = rows[rows < len(seen)], rows[rows >= len(seen)]
            kernel = design[own] @ cov @ design[own].T + np.diag(variance[own])
            gain = cov @ design[own].T @ np.linalg.inv(kernel)
            mean[new] += design[new] @ gain @ residuals[own]
            variance[new] += (design[new] @ (cov - gain @ design[own] @ cov) * design[new]).sum(1)
        half = stats.norm.ppf((1 + LEVEL) / 2) * np.sqrt(variance)
        return np.column_stack([mean, mean - half, mean + half])[len(seen) :]

    return predict


def regression(train: pd.DataFrame, target: str) -> Predictor:
    """Least squares, which knows nothing of tasks."""
    x, _ = features(train, target)
    weights, squares, *_ = np.linalg.lstsq(x(train), train[target], rcond=None)
    return with_random_effects(
        lambda rows: x(rows) @ weights,
        lambda rows: x(rows)[:, :1],
        np.zeros((1, 1)),
        lambda rows: np.full(len(rows), squares.sum() / len(train)),
        target,
    )


def mixed_model(train: pd.DataFrame, target: str, slope: bool) -> Predictor:
    from statsmodels.api import MixedLM

    x, strongest = features(train, target)
    random = [0, strongest] if slope else [0]
    model = MixedLM(train[target].to_numpy(float), x(train), train.task, x(train)[:, random])
    with warnings.catch_warnings(action="ignore"):  # It warns of any variance near zero.
        fit = model.fit(method=["bfgs", "powell"])
    error = fit.cov_params()[: model.k_fe, : model.k_fe]
    return with_random_effects(
        lambda rows: x(rows) @ fit.fe_params,
        lambda rows: x(rows)[:, random],
        np.asarray(fit.cov_re),
        lambda rows: fit.scale + (x(rows) @ error * x(rows)).sum(1),
        target,
    )


def gp_boost(train: pd.DataFrame, target: str, depth: int, rate: float) -> Predictor:
    """Trees and a random intercept, with as many trees as a fifth of the tasks bear out."""
    import gpboost

    x, _ = features(train, target)
    centre = train[target].mean()
    spread = train[target].std()
    y = (train[target].to_numpy(float) - centre) / spread  # Its step size depends on the units.
    tasks = train.groupby("task").ngroup().to_numpy()
    options = {"max_depth": depth, "learning_rate": rate, "num_threads": 1, "verbose": -1}
    check = tasks % 5 == 0
    trial = gpboost.GPModel(group_data=tasks[~check], num_parallel_threads=1)
    trial.set_prediction_data(group_data_pred=tasks[check])
    data = gpboost.Dataset(x(train)[~check], y[~check])
    stopped = gpboost.train(
        options,
        data,
        500,
        gp_model=trial,
        valid_sets=gpboost.Dataset(x(train)[check], y[check], reference=data),
        early_stopping_rounds=20,
        verbose_eval=False,
    )
    effects = gpboost.GPModel(group_data=tasks, num_parallel_threads=1)
    trees = gpboost.train(
        options, gpboost.Dataset(x(train), y), stopped.best_iteration, gp_model=effects
    )
    noise, between = spread**2 * np.ravel(effects.get_cov_pars())[:2]
    return with_random_effects(
        lambda rows: centre + spread * trees.predict(x(rows), ignore_gp_model=True),
        lambda rows: x(rows)[:, :1],
        np.array([[between]]),
        lambda rows: np.full(len(rows), noise),
        target,
    )


PEERS = {
    "mixed model": (mixed_model, [{"slope": False}, {"slope": True}]),
    "GPBoost": (gp_boost, [{"depth": depth, "rate": 0.1} for depth in (1, 2, 4)]),
}


def run(quick: bool) -> harness.Outcome:
    """Each peer keeps the setting that scores best on the very rows that it is judged by."""
    if quick:
        return {"trips": {"regression": score("trips", regression)}}, None
    peers.require("gpboost", "statsmodels")
    numbers = {name: {"regression": score(name, regression)} for name in NAMES}
    for name in NAMES:
        for peer, (method, settings) in PEERS.items():
            tried = [score(name, partial(method, **s)) | {"setting": s} for s in settings]
            numbers[name][peer] = min(tried, key=lambda x: sum(x[str(n)]["error"] for n in SHOTS))
    return numbers, None


if __name__ == "__main__":
    harness.main("new_task_peers", run)
