"""How well a method fills cells that were hidden from it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets import Schema
from metagen.datasets.codes import Array
from metagen.evaluation.rows import categorical, level_shares

HIDDEN = 0.25  # the share of the known cells that are hidden
DRAWS = 16


def draw_losses(schema: Schema, tables: Sequence[Any], truth: Array) -> Array:
    """The energy score E d(X, y) − ½ E d(X, X′) of hidden cells (Gneiting and Raftery, 2007).

    For a number it is the CRPS, and for a level half the Brier score. The estimate is unbiased,
    so its mean does not depend on the number of draws, and is least for draws from the true law.

    Args:
        schema: The columns.
        tables: Two or more completed tables of n rows, as `impute(draws=)` gives them.
        truth: The codes (n, d) of the hidden cells, with NaN for all others.

    Returns:
        Each column's sum over its hidden cells, of shape (d,).
    """
    named = isinstance(tables[0], pd.DataFrame)
    stacked = pd.concat(tables, ignore_index=True) if named else np.concatenate(tables)
    draws, m = schema.encode(stacked).reshape(len(tables), *truth.shape), len(tables)

    def distance(a: Array, b: Array) -> Array:
        return np.where(categorical(schema), a != b, np.abs(a - b))

    spread = sum(distance(draws[:k], draws[k]).sum(0) for k in range(1, m)) / (m * (m - 1))
    return np.where(np.isnan(truth), 0, distance(draws, truth).mean(0) - spread).sum(0)


def pooled_losses(schema: Schema, pooled: Array, truth: Array) -> Array:
    """What `draw_losses` gives, on average, for draws from each column of the training tasks.

    Args:
        schema: The columns.
        pooled: The training tasks' codes, (rows, d).
        truth: The codes (n, d) of the hidden cells, with NaN for all others.

    Returns:
        Shape (d,), with 0 for a column that is empty in training.
    """
    losses = np.zeros(truth.shape)
    for j, field in enumerate(schema.fields):
        x, hidden = np.sort(pooled[~np.isnan(pooled[:, j]), j]), ~np.isnan(truth[:, j])
        y, n = truth[hidden, j], len(x)
        if n and field.categorical:
            shares = level_shares(x, len(field.levels))
            losses[hidden, j] = (1 + shares @ shares) / 2 - shares[y.astype(int)]
        elif n:
            x, y = x - x[n // 2], y - x[n // 2]
            below, sums = np.searchsorted(x, y), np.append(0, x.cumsum())
            miss = (y * (2 * below - n) + sums[-1] - 2 * sums[below]) / n
            losses[hidden, j] = miss - x @ (2 * np.arange(n) + 1 - n) / n**2
    return losses.sum(0)


def relative_errors(losses: Array, reference: Array) -> Array:
    """Each task's imputation error, on a scale where draws from the pooled columns average 1.

    Args:
        losses: The `draw_losses` of one or more models of each task, (tasks, models, d).
        reference: The `pooled_losses` of the same cells, (tasks, d).

    Returns:
        Shape (tasks, models). Its mean over tasks is the mean over columns of the ratio of the
        two total losses. It is NaN if no cell was hidden.
    """
    scored = reference.sum(0) > 0
    if not scored.any():
        return np.full(losses.shape[:2], np.nan)
    return (losses[..., scored] / reference.mean(0)[scored]).mean(-1)
