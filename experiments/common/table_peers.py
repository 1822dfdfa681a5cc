"""What users would pick instead, as methods of a `Trial`. Each also learns from the training tasks.

None of them knows of tasks, so a task is told to them in the two usual ways. Its numbers are
centred on the shrunk mean of its first 20 rows, and those rows' summary is added as features.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor, IsolationForest
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from experiments.common.trials import LEVEL, SHOTS, Trial
from metagen.evaluation.rows import level_shares
from metagen.generative.presets.default.fitting import STEPS

BLOCK = 100  # Training tasks are cut into blocks, so that each summary is as noisy as a new task's.
QUANTILES = (1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2


class Pooled:
    """The training rows and the held-out tasks' few rows as one table, with a summary a block."""

    def __init__(self, trial: Trial, centred: bool = True) -> None:
        self.trial, self.sizes = trial, [len(field.levels) for field in trial.schema.fields]
        blocks = [rows[:SHOTS] for rows in trial.held_out]  # These lead, so owners index them.
        blocks += [b for rows in trial.train for b in np.array_split(rows, len(rows) // BLOCK or 1)]
        self.rows = np.concatenate(blocks)
        self.blocks = np.arange(len(blocks)).repeat(list(map(len, blocks)))
        means = np.array([np.nanmean(rows, 0) for rows in trial.train])
        within = np.mean([np.nanvar(rows, 0) for rows in trial.train], 0)
        weights = ~trial.levels * means.var(0) / (means.var(0) + within / SHOTS)
        own = np.array([np.nanmean(block[:SHOTS], 0) for block in blocks])
        offsets = np.nan_to_num(weights * (own - means.mean(0)))
        self.offsets = offsets * centred
        self.shares = np.array([self._shares(block[:SHOTS]) for block in blocks])
        self.summaries = np.hstack([offsets[:, ~trial.levels], self.shares])

    def stacked(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centred rows with `codes` of the trial's queries last, and each one's summary."""
        blocks = np.append(self.blocks, self.trial.owners)
        return np.vstack([self.rows, codes]) - self.offsets[blocks], self.summaries[blocks]

    def restored(self, rows: np.ndarray) -> np.ndarray:
        """The queries of stacked `rows`, in their own units."""
        return rows[len(self.rows) :] + self.offsets[self.trial.owners]

    def one_hot(self, rows: np.ndarray) -> list[np.ndarray]:
        """For each column, itself or its levels' indicators. Empty cells stay NaN."""
        return [
            np.where(np.isnan(x), np.nan, x == np.arange(size) if size else x)
            for x, size in zip(rows.T[..., None], self.sizes, strict=True)
        ]

    def frame(self, rows: np.ndarray) -> pd.DataFrame:
        kinds = {f"x{j}": "category" for j, size in enumerate(self.sizes) if size}
        return pd.DataFrame(rows).add_prefix("x").astype(kinds)

    def _shares(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [[], *(level_shares(x, k) for x, k in zip(rows.T, self.sizes, strict=True) if k)]
        )


def _filled(x: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(x), np.nanmean(x, 0), x)


def iterative_imputer(trial: Trial, codes: np.ndarray, rounds: int) -> np.ndarray:
    pooled = Pooled(trial)
    rows, summaries = pooled.stacked(codes)
    parts = pooled.one_hot(rows)
    imputer = IterativeImputer(max_iter=rounds, skip_complete=True, keep_empty_features=True)
    x = imputer.fit_transform(np.hstack([*parts, summaries]))
    parts = np.split(x, np.cumsum([part.shape[1] for part in parts]), axis=1)[:-1]
    columns = [x.argmax(1) if k else x[:, 0] for x, k in zip(parts, pooled.sizes, strict=True)]
    return pooled.restored(np.column_stack(columns))


def mice_forest(trial: Trial, codes: np.ndarray, boosted: bool) -> np.ndarray:
    """With its own random forests, or with boosting on the absolute error."""
    from miceforest import ImputationKernel

    pooled = Pooled(trial)
    rows, summaries = pooled.stacked(codes)
    table = pooled.frame(np.hstack([rows, summaries]))
    kernel = ImputationKernel(table, mean_match_candidates=0, random_state=0)
    boosting = {"boosting": "gbdt", "num_iterations": 60, "num_leaves": 31, "min_data_in_leaf": 20}
    numbers = {f"x{j}": {"objective": "l1"} for j in np.flatnonzero(~trial.levels)}
    options = {"variable_parameters": numbers, "learning_rate": 0.15, **boosting} if boosted else {}
    kernel.mice(2, num_threads=1, **options)
    return pooled.restored(kernel.complete_data().iloc[:, : rows.shape[1]].to_numpy(float))


def quantile_trees(trial: Trial, codes: np.ndarray, j: int, centred: bool) -> np.ndarray:
    pooled = Pooled(trial, centred)
    rows, summaries = pooled.stacked(codes)
    y, x = rows[:, j], np.hstack([np.delete(rows, j, 1), summaries])
    known, levels = ~np.isnan(y), np.flatnonzero(np.delete(trial.levels, j))
    options = {"early_stopping": True, "categorical_features": levels, "random_state": 0}
    answers = [
        HistGradientBoostingRegressor(
            loss="quantile", quantile=q, max_iter=min(len(codes), 200), **options
        )
        .fit(x[known], y[known])
        .predict(x[len(pooled.rows) :])
        for q in QUANTILES
    ]
    return np.sort(answers, 0).T + pooled.offsets[trial.owners, j, None]


def mixed_model(trial: Trial, codes: np.ndarray, j: int) -> np.ndarray:
    """A random intercept for each block. The interval is from the quantiles of the residuals."""
    from statsmodels.api import MixedLM

    pooled = Pooled(trial, centred=False)
    rows, _ = pooled.stacked(codes)
    parts = [part for k, part in enumerate(pooled.one_hot(rows)) if k != j]
    means = np.delete(Pooled(trial).offsets, j, 1)[np.append(pooled.blocks, trial.owners)]
    x = _filled(np.hstack([*parts, means]))
    # Principal components drop the collinear columns, which MixedLM refuses.
    u, lengths, _ = np.linalg.svd(x - x.mean(0), full_matrices=False)
    x = np.column_stack([np.ones(len(x)), u[:, lengths > 1e-6 * lengths[0]] * math.sqrt(len(x))])
    known, n = np.flatnonzero(~np.isnan(rows[:, j])), len(pooled.rows)
    fit = MixedLM(rows[known, j], x[known], pooled.blocks[known]).fit()
    effects = np.array([fit.random_effects[task].iloc[0] for task in trial.owners])
    residuals = np.quantile(fit.resid, QUANTILES) * math.sqrt(1 + 1 / SHOTS)
    return (x[n:] @ fit.fe_params + effects)[:, None] + residuals


def isolation_forest(trial: Trial, sets: list[np.ndarray], samples: int) -> list[np.ndarray]:
    """On the pooled rows, or on each task's own if `samples` is their number.

    In a pool, a level stands for its share of the task's rows.
    """
    pooled = Pooled(trial)
    blocks, n, parts = np.append(pooled.blocks, trial.owners), len(pooled.rows), []
    starts = np.cumsum(pooled.sizes) - pooled.sizes
    for codes in sets:
        rows = pooled.stacked(codes)[0]
        for j in np.flatnonzero(trial.levels):
            known = ~np.isnan(rows[:, j])
            rows[known, j] = pooled.shares[blocks[known], starts[j] + rows[known, j].astype(int)]
        parts.append(_filled(rows))
    scores = np.zeros((len(sets), len(trial.owners)))
    for task in range(len(trial.held_out)) if samples == SHOTS else [None]:
        own, asked = (slice(None) if task is None else x == task for x in (blocks[:n], blocks[n:]))
        forest = IsolationForest(
            n_estimators=min(len(sets[0]), 300), max_samples=samples, random_state=0
        ).fit(parts[0][:n][own])
        scores[:, asked] = [-forest.score_samples(rows[n:][asked]) for rows in parts]
    return list(scores)


def sdv(trial: Trial, n: int, kind: str, pool: bool) -> list[np.ndarray]:
    """Fitted on each task's own rows, or on the pool.

    The pool's samples are moved to the task's mean, and resampled towards its shares of levels.
    """
    pooled, rng = Pooled(trial), np.random.default_rng(0)
    if not pool:
        return [_synthesised(trial, rows[:SHOTS], kind, n) for rows in trial.held_out]
    steps = np.array([field.step or 1e-9 for field in trial.schema.fields])
    offsets = (pooled.offsets / steps).round() * steps
    drawn, tasks = _synthesised(trial, pooled.rows - offsets[pooled.blocks], kind, 50 * n), []
    for offset, rows in zip(offsets, trial.held_out, strict=False):
        weights = np.ones(len(drawn))
        for j in [*np.flatnonzero(trial.levels)] * 3:  # Iterative proportional fitting.
            size, levels = pooled.sizes[j], drawn[:, j].astype(int)
            own, family = (level_shares(x[:, j], size) for x in (rows[:SHOTS], trial.pooled))
            now = np.bincount(levels, weights, size) / weights.sum()
            weights *= (SHOTS * own + 2 * family + 1e-3)[levels] / now[levels] / (SHOTS + 2)
        picks = rng.choice(len(drawn), n, replace=False, p=weights / weights.sum())
        tasks.append(drawn[picks] + offset)
    return tasks


def _synthesised(trial: Trial, rows: np.ndarray, kind: str, n: int) -> np.ndarray:
    """Complete rows from an SDV synthesiser. On a pool, TVAE has metagen's budget of steps."""
    import torch
    from sdv.metadata import Metadata
    from sdv.single_table import GaussianCopulaSynthesizer, TVAESynthesizer

    table = pd.DataFrame(rows).add_prefix("x")
    kinds = np.where(trial.levels, "categorical", "numerical").tolist()
    columns = {name: {"sdtype": kind} for name, kind in zip(table, kinds, strict=True)}
    metadata = Metadata.load_from_dict({"tables": {"rows": {"columns": columns}}})
    options: dict[str, Any] = {"epochs": min(300, STEPS * 500 // len(rows))}
    if kind != "TVAE":
        options = {"default_distribution": kind}
    model = (TVAESynthesizer if kind == "TVAE" else GaussianCopulaSynthesizer)(metadata, **options)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model.fit({"rows": table})
    drawn = model.sample(2 * n)["rows"].to_numpy(float)
    complete = drawn[~np.isnan(drawn).any(1)]
    return np.resize(complete, (n, rows.shape[1]))
