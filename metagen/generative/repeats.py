"""Find the integer columns that behave as categories: each task keeps to values of its own."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from metagen.generative.law import Array
from metagen.generative.marginal import Marginal

MIN_VALUES = 10
MAX_VALUES = 200
MAX_TASKS = 200
SUPPORT = 20
QUERIES = 40
MIN_GAIN = 0.05  # nats a row


def repeating(
    tasks: Sequence[Array], marginals: Sequence[Marginal], eligible: set[int]
) -> set[int]:
    """The positions, among `eligible`, of columns such as the hours of a route's timetable.

    For those, counts of a task's first rows predict its next ones better than a smooth law does,
    by more than a classifier risks: half of what the other numbers say about the column.
    """
    tasks = [rows[: SUPPORT + QUERIES] for rows in tasks[:MAX_TASKS]]
    codes = np.concatenate(tasks)
    ends = np.cumsum([len(rows) for rows in tasks])[:-1]
    cells = [m.cells(codes[:, m.index], codes[:, m.index]) for m in marginals]
    if not eligible or len(tasks) < 4:
        return set()
    middles = np.ma.masked_invalid(np.stack([(c.start + c.end) / 2 for c in cells], 1).clip(-9, 9))
    centred = np.concatenate([(z - z.mean(0)).filled(0) for z in np.split(middles, ends)])
    covariance = centred.T @ centred / len(codes) + 1e-6 * np.eye(len(cells))
    information = np.log(covariance.diagonal() * np.linalg.inv(covariance).diagonal()) / 2
    found = set()
    for marginal, (start, end, _), credit in zip(marginals, cells, information, strict=True):
        column = np.column_stack([codes[:, marginal.index], start, end])
        parts = [part[~np.isnan(part[:, 0])] for part in np.split(column, ends)]
        if marginal.index in eligible and _gain(parts) > MIN_GAIN + credit / 2:
            found.add(marginal.index)
    return found


def _gain(tasks: list[Array]) -> float:
    """The mean gain of the best Dirichlet over the best kernel estimate, on (value, start, end)."""
    pooled = np.concatenate(tasks)[:, 0]
    values, totals = np.unique(pooled, return_counts=True)
    alphas = np.array([[0.3], [1], [3], [10], [30]])
    widths = np.array([0.5, 1.0])
    counted = []
    smooth = []
    if not MIN_VALUES <= len(values) <= MAX_VALUES:
        return -np.inf
    for rows in (rows for rows in tasks if len(rows) >= 8):
        support, queries = np.split(rows, [min(SUPPORT, len(rows) // 2)])
        own, seen = ((queries[:, :1] == part[:, 0]).sum(1) for part in (rows, support))
        others = totals[np.searchsorted(values, queries[:, 0])] - own
        shares = others / max(len(pooled) - len(rows), 1)
        counted.append((seen + alphas * shares) / (len(support) + alphas))
        centres = support[:, 1:].mean(1)
        spread = centres.std() + 0.1
        # Kernels over several columns cannot be narrower than about half a column's spread.
        offsets = (queries[:, 1:, None] - centres) / spread
        below = ndtr(offsets / widths[:, None, None, None]).mean(-1)
        kernels = np.diff(below + ndtr(offsets.mean(-1)))[..., 0] / 2
        # The warp and the flow learn the family's shape, so its shares are the rival's too.
        smooth.append(np.vstack([kernels, (kernels + shares) / 2, shares]))
    if not counted:
        return -np.inf
    scores = [np.log(np.hstack(chances) + 1e-4).mean(1).max() for chances in (counted, smooth)]
    return float(scores[0] - scores[1])
