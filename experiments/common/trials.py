"""One trial of the four questions on a family, with the same cells for every method.

A method is a function of the trial and of codes (rows, d), whose rows belong to the held-out tasks
in `trial.owners`. Errors are relative to the pooled training column, so 1 is no skill.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict

import metagen
from metagen.datasets import Schema, as_family
from metagen.evaluation.distances import coverage
from metagen.evaluation.rows import categorical

FAMILIES = ("trips", "letter")
SHOTS = 20
TASKS = 12
QUERIES = 960  # shared among the held-out tasks
MIN_QUERIES = 10  # of a held-out task
TARGETS = 3
HIDDEN = 0.25
LEVEL = 0.9
SAMPLES = 1000  # of each held-out task


@dataclass(frozen=True)
class Trial:
    """A family's training tasks, and the shuffled codes of each held-out task."""

    family: metagen.TaskFamily
    schema: Schema
    train: list[np.ndarray]
    held_out: list[np.ndarray]
    size: int  # the most queries of each held-out task

    @classmethod
    def of(cls, name: str, quick: bool) -> "Trial":
        whole, rng = metagen.datasets.load(name), np.random.default_rng(0)
        typed, (family, test) = as_family(whole, schema="auto"), whole.split(test=0.25, seed=0)
        if quick:
            family = family.subset(list(family)[:4])
        names = list(test)[: 2 if quick else TASKS]
        train, held_out = ([rng.permutation(typed.codes(k)) for k in ks] for ks in (family, names))
        return cls(family, typed.schema, train, held_out, 10 if quick else QUERIES // len(names))

    @classmethod
    def of_table(cls, table: pd.DataFrame, size: int) -> "Trial":
        """Hold out every fourth task of those that have enough rows to score."""
        typed = as_family(table, "task", "auto")
        large = [name for name in typed if len(typed.codes(name)) >= SHOTS + MIN_QUERIES]
        family = typed.subset([name for name in typed if name not in large[3::4]])
        train, held_out = (list(map(typed.codes, names)) for names in (family, large[3::4]))
        return cls(family, typed.schema, train, held_out, size)

    def table(self, codes: np.ndarray, owners: np.ndarray | None = None) -> pd.DataFrame:
        """A long table of the held-out tasks. By default, `codes` stand for the queries."""
        owners = self.owners if owners is None else owners
        return self.schema.decode(codes).assign(task=[f"new {k}" for k in owners])

    @cached_property
    def seen(self) -> pd.DataFrame:
        """The few rows of each held-out task that every method may see."""
        codes = np.concatenate([rows[:SHOTS] for rows in self.held_out])
        return self.table(codes, np.arange(len(self.held_out)).repeat(SHOTS))

    @cached_property
    def queries(self) -> np.ndarray:
        return np.concatenate([rows[SHOTS:][: self.size] for rows in self.held_out])

    @cached_property
    def owners(self) -> np.ndarray:
        sizes = [len(rows[SHOTS:][: self.size]) for rows in self.held_out]
        return np.arange(len(sizes)).repeat(sizes)

    @cached_property
    def pooled(self) -> np.ndarray:
        return np.concatenate(self.train)

    @cached_property
    def levels(self) -> np.ndarray:
        return categorical(self.schema)

    @property
    def targets(self) -> list[int]:
        """The columns to predict: the last numbers."""
        return np.flatnonzero(~self.levels)[-TARGETS:].tolist()

    def tidy(self, codes: np.ndarray) -> np.ndarray:
        """Put a peer's numbers on their steps and within their bounds, as metagen's are."""
        codes = codes.copy()
        for j, field in enumerate(self.schema.fields):
            x = codes[..., j].clip(-np.inf if field.low is None else field.low, field.high)
            codes[..., j] = (x / field.step).round() * field.step if field.step else x
        return codes

    def impute(self, method: Callable) -> dict[str, float]:
        """The absolute error of a number, or the rate of wrong levels, in hidden cells."""
        truth = self.queries
        hidden = ~np.isnan(truth) & (np.random.default_rng(1).random(truth.shape) < HIDDEN)
        commonest = stats.mode(self.pooled, nan_policy="omit").mode
        guess = np.where(self.levels, commonest, np.nanmedian(self.pooled, 0))
        errors = [
            np.where(hidden, np.where(self.levels, x != truth, np.abs(x - truth)), 0).sum(0)
            for x in (self.tidy(method(self, np.where(hidden, np.nan, truth))), guess)
        ]
        return {"error": np.mean(errors[0][errors[1] > 0] / errors[1][errors[1] > 0])}

    def predict(self, method: Callable) -> dict[str, float]:
        """The median's absolute error, the interval score (Winkler, 1972), and the coverage."""
        results = []
        for j in self.targets:
            known, shown = ~np.isnan(self.queries[:, j]), self.queries.copy()
            y, shown[:, j] = self.queries[known, j], np.nan
            answer = np.repeat(method(self, shown, j)[known].T[..., None], shown.shape[1], -1)
            low, median, high = self.tidy(answer)[..., j]
            guess = np.nanquantile(self.pooled[:, j], [(1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2])
            losses = _losses(y, low, median, high) / _losses(y, *guess)
            results.append([*losses, np.mean((low <= y) & (y <= high))])
        return dict(zip(["error", "interval_score", "coverage"], np.mean(results, 0), strict=True))

    def predict_all(self, method: Callable) -> dict[str, float]:
        """Each column's error when it is predicted from the rest of its row, but no covariate's.

        A number scores the absolute error of its median, in `ranks`. A category scores the Brier
        score of its chances, (rows, levels).
        """
        errors = {}
        for j, field in enumerate(self.schema.fields):
            if field.covariate:
                continue
            shown = self.queries.copy()
            shown[:, j] = np.nan
            known = ~np.isnan(self.queries[:, j])
            y, answer = self.queries[known, j], method(self, shown, j)[known]
            if field.categorical:
                truth = y[:, None] == np.arange(len(field.levels))
                errors[field.name] = np.square(answer - truth).sum(1).mean()
            else:
                errors[field.name] = np.abs(self.ranks(j, answer) - self.ranks(j, y)).mean()
        return errors

    def ranks(self, j: int, values: np.ndarray) -> np.ndarray:
        """The share of training column `j` that lies below each value, with ties counting half."""
        column = self.pooled[~np.isnan(self.pooled[:, j]), j]
        distinct, counts = np.unique(column, return_counts=True)
        return np.interp(values, distinct, (counts.cumsum() - counts / 2) / len(column))

    def spreads(self, samples: list[np.ndarray]) -> dict[str, float]:
        """Each number's standard deviation among the tasks' `samples`, over that of their rows."""
        real = np.concatenate(self.held_out)
        drawn = np.concatenate(samples)
        weights = np.concatenate([np.full(len(rows), 1 / len(rows)) for rows in self.held_out])
        ratios = {}
        for j in np.flatnonzero(~self.levels):
            known = ~np.isnan(real[:, j])
            truth = np.sqrt(np.cov(real[known, j], aweights=weights[known]))
            ratios[self.schema.columns[j]] = np.nanstd(drawn[:, j]) / truth
        return ratios

    def outliers(self, method: Callable) -> dict[str, float]:
        """The AUC with which a higher score finds rows that have one wrong number.

        A swapped number comes from another row of the task, so it is ordinary alone. A shifted one
        moves by four of the task's standard deviations.
        """
        rng, clean = np.random.default_rng(2), self.queries
        swapped, shifted = clean.copy(), clean.copy()
        for i, task in enumerate(self.owners):
            others = clean[self.owners == task]
            j = rng.choice(np.flatnonzero(~self.levels & (np.abs(others - clean[i]) > 0).any(0)))
            swapped[i, j] = rng.choice(others[np.abs(others[:, j] - clean[i, j]) > 0, j])
            shifted[i, j] += 4 * np.nanstd(others[:, j])
        wrong = np.where(np.arange(len(clean))[:, None] % 2, swapped, self.tidy(shifted))
        usual, odd = method(self, [clean, wrong])
        return {
            name: roc_auc_score([0] * len(usual) + [1] * len(x), np.append(usual, x))
            for name, x in (("swapped_auc", odd[1::2]), ("shifted_auc", odd[::2]))
        }

    def sample(self, method: Callable) -> dict[str, float]:
        """The AUC with which boosted trees, knowing the task, tell samples from real rows.

        Also the share of real numbers within the samples' central 90% range.
        """
        real = self.queries
        parts = [self.tidy(rows) for rows in method(self, SAMPLES)]
        firsts = [rows[:size] for rows, size in zip(parts, np.bincount(self.owners), strict=True)]
        drawn = np.where(np.isnan(real), np.nan, np.concatenate(firsts))
        both = np.column_stack([np.vstack([real, drawn]), np.tile(self.owners, 2)])
        labels = np.arange(len(both)) < len(real)
        trees = HistGradientBoostingClassifier(
            max_iter=min(len(real), 100),
            max_depth=5,
            categorical_features=[*self.levels, True],
            random_state=0,
        )
        folds = StratifiedKFold(5, shuffle=True, random_state=0)
        odds = cross_val_predict(trees, both, labels, cv=folds, method="predict_proba")[:, 1]
        covered = [
            coverage(x[:, ~self.levels], rows[SHOTS:, ~self.levels])
            for x, rows in zip(parts, self.held_out, strict=True)
        ]
        return {"detection": roc_auc_score(labels, odds), "coverage": np.mean(covered)}


def interval_score(y: np.ndarray, low: np.ndarray, high: np.ndarray, level: float) -> float:
    """The mean width of the intervals, plus a penalty for each miss (Winkler, 1972)."""
    missed = np.maximum(low - y, 0) + np.maximum(y - high, 0)
    return np.mean(high - low + 2 / (1 - level) * missed)


def _losses(y: np.ndarray, low: np.ndarray, median: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.array([np.abs(y - median).mean(), interval_score(y, low, high, LEVEL)])
