"""Means with their standard errors, and how they are printed."""

import math
from typing import Any

import numpy as np

from metagen.datasets.codes import Array


def mean_and_stderr(values: Array) -> tuple[float, float]:
    """The mean of `values` (n,), and its standard error: NaN for one value or an infinite one."""
    values = np.asarray(values, dtype=float)
    known = len(values) > 1 and np.isfinite(values).all()
    return float(values.mean()), math.sqrt(values.var(ddof=1) / len(values)) if known else math.nan


def ratio_and_stderr(totals: Array, counts: Array) -> tuple[float, float]:
    """The ratio of the sums of independent `totals` and `counts`, each (n,), and its error."""
    if not counts.any():
        return math.nan, math.nan
    ratio = float(totals.sum() / counts.sum())
    if not math.isfinite(ratio):
        return ratio, math.nan
    return ratio, mean_and_stderr((totals - ratio * counts) / counts.mean())[1]


def with_error(value: float, stderr: float) -> str:
    """A number for a table, with its standard error if that is known."""
    style = ".3f" if abs(value) < 1e4 else ".2g"
    return f"{value:{style}}" + (f" ± {stderr:{style}}" if math.isfinite(stderr) else "")


def strict_json(value: Any) -> Any:
    """Replace tuples and arrays by lists, and NaN and infinity by None, at any depth."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
