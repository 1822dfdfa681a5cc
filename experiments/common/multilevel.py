"""A simulated multilevel study with gaps, and its analysis by a mixed model and Rubin's rules.

    y = 1 + x/2 + c/2 + b₀ + b₁x + e

`c` is a covariate of the task, and b₀, b₁ and e have the variances 1, 1/4 and 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit

FIXED = {"intercept": 1.0, "x": 0.5, "covariate": 0.5}
VARIANCES = {"intercept variance": 1.0, "slope variance": 0.25, "noise variance": 1.0}
TASKS = 150
ROWS = 8  # of each task
DRAWS = 20
STUDIES = 40

Imputer = Callable[[pd.DataFrame, int, int], list[pd.DataFrame]]  # (table, draws, seed)


class Estimates(NamedTuple):
    """The fixed effects and then the variances, (6,), and the fixed effects' variances, (3,)."""

    values: np.ndarray
    variances: np.ndarray


def study(seed: int, tasks: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The full table, and a copy that lacks about a third of y, more often where x is large."""
    rng = np.random.default_rng(seed)
    task = np.arange(tasks).repeat(ROWS)
    covariate, level, slope = rng.standard_normal((3, tasks))[:, task]
    x, noise = rng.standard_normal((2, len(task)))
    fixed = np.dot([*FIXED.values()], [np.ones(len(x)), x, covariate])
    y = fixed + np.sqrt([*VARIANCES.values()]) @ [level, slope * x, noise]
    full = pd.DataFrame({"task": task, "c": covariate, "x": x, "y": y})
    return full, full.assign(y=full.y.mask(rng.random(len(x)) < expit(x / 2 - 0.75)))


def analyse(table: pd.DataFrame) -> Estimates:
    """Fit `y ~ x + c + (x | task)` to the complete rows, by restricted maximum likelihood."""
    table = table.dropna()
    data = np.column_stack([np.ones(len(table)), table[["x", "c", "y"]].to_numpy(float)])
    moments = np.zeros((table.task.nunique(), 4, 4))
    np.add.at(moments, pd.factorize(table.task)[0], data[:, :, None] * data[:, None])
    freedom = len(data) - len(FIXED)

    def profile(lower: np.ndarray) -> tuple[float, Estimates]:
        root = np.array([[lower[0], 0], [lower[1], lower[2]]])  # Of cov(b) / var(e).
        inner = np.eye(2) + root.T @ moments[:, :2, :2] @ root
        cross = root.T @ moments[:, :2]
        weighted = (moments - cross.transpose(0, 2, 1) @ np.linalg.solve(inner, cross)).sum(0)
        cov = np.linalg.inv(weighted[:3, :3])
        effects = cov @ weighted[:3, 3]
        noise = (weighted[3, 3] - effects @ weighted[:3, 3]) / freedom
        log_det = np.linalg.slogdet(inner)[1].sum() - np.linalg.slogdet(cov)[1]
        values = np.array([*effects, *noise * np.square(root).sum(1), noise])
        return log_det + freedom * np.log(noise), Estimates(values, noise * cov.diagonal())

    best = optimize.minimize(lambda lower: profile(lower)[0], [1, 0, 0.5], method="L-BFGS-B")
    return profile(best.x)[1]


def pool(fits: list[Estimates]) -> tuple[np.ndarray, np.ndarray]:
    """Rubin's rules: the estimates (6,), and the half-widths (3,) of the effects' 95% intervals."""
    values = np.array([fit.values for fit in fits])
    within = np.mean([fit.variances for fit in fits], 0)
    m = len(fits)
    if m == 1:
        return values[0], stats.norm.ppf(0.975) * np.sqrt(within)
    between = (1 + 1 / m) * values[:, : len(FIXED)].var(0, ddof=1)
    freedom = (m - 1) * (1 + within / between) ** 2
    return values.mean(0), stats.t.ppf(0.975, freedom) * np.sqrt(within + between)


def validity(imputer: Imputer | None, studies: int, quick: bool = False) -> dict[str, Any]:
    """Each estimate's mean over the full data's, less 1, and the coverage of the true effects.

    With no `imputer`, the full data are analysed.
    """
    estimates, references, covered = [], [], []
    for seed in range(studies):
        full, gaps = study(seed, 20 if quick else TASKS)
        tables = [full] if imputer is None else imputer(gaps, 2 if quick else DRAWS, seed)
        values, half_widths = pool([analyse(table) for table in tables])
        estimates.append(values)
        references.append(analyse(full).values)
        covered.append(np.abs(values[: len(FIXED)] - [*FIXED.values()]) <= half_widths)
    errors = np.mean(estimates, 0) / np.mean(references, 0) - 1
    return {
        "studies": studies,
        "errors": dict(zip(FIXED | VARIANCES, errors, strict=True)),
        "coverage": np.mean(covered),
    }
