"""A point within every cell, so that the density can learn from rows with gaps and rounding."""

import numpy as np
import torch
from scipy.special import log_ndtr, ndtri_exp
from torch import Tensor, nn

from metagen.generative.discrete import MISSING
from metagen.generative.law import Array
from metagen.generative.mixed.encoder import SchemaEncoder

FIT_SWEEPS, ADAPT_SWEEPS = 40, 10
MAX_LEVELS, MAX_INDICATORS = 6, 64  # of one category, and of all, that inform the numbers
MIN_DONORS, MAX_DONOR_CELLS, DONOR_ROUNDS = 100, 100_000, 3
MIN_SPLIT_GAIN = 12.0  # in variances
REACH = 12.0  # standard deviations beyond which a wild cell has no further influence


class RandomEffects(nn.Module):
    """Data augmentation (Tanner and Wong, 1987) under a Gaussian with a random mean for each task.

    It covers the numbers' coordinates and indicators of the common levels. Gibbs sweeps draw each
    empty or wide cell from its truncated normal, given the rest of its row and its task.
    """

    mean: Tensor
    within: Tensor
    between: Tensor

    def __init__(self, encoder: SchemaEncoder) -> None:
        super().__init__()
        self.indicators = [
            (k, level)
            for k, column in enumerate(encoder.discrete)
            for level in range(0 if column.constant else min(column.trained - 1, MAX_LEVELS))
        ][:MAX_INDICATORS]
        size = encoder.coordinates + len(self.indicators)
        self.register_buffer("mean", torch.zeros(size, dtype=torch.float64))
        for precision in ("within", "between"):
            # As a file is opened, torch.eye would import the whole of torch._dynamo.
            identity = torch.zeros(size, size, dtype=torch.float64).fill_diagonal_(1)
            self.register_buffer(precision, identity)

    def fill(
        self,
        encoder: SchemaEncoder,
        codes: Array,
        rng: np.random.Generator,
        sizes: list[int] | None = None,
    ) -> Array:
        """Return coordinates (n, d) for `codes` (n, columns), with NaN for empty cells.

        With the `sizes` of the tasks that the rows make up, in order, the Gaussian is learned too,
        by stochastic EM. Without, they are the rows of one new task.
        """
        codes = encoder.constraints.completed(codes)
        start, end, empty, drawn = self._cells(encoder, codes)
        learning, sizes = sizes is not None, sizes or [len(codes)]
        owners, firsts = np.repeat(np.arange(len(sizes)), sizes), np.cumsum([0, *sizes[:-1]])
        mean, within, between = (buffer.cpu().numpy() for buffer in self.buffers())
        with np.errstate(invalid="ignore"):
            z = np.where(empty, 0, start + rng.random(start.shape) * (end - start))
        x, counts = z.clip(-REACH, REACH), np.add.reduceat(1.0 * ~empty, firsts, 1)
        sums = np.add.reduceat(x, firsts, 1)
        if learning:
            mean = sums.sum(1) / counts.sum(1).clip(1)
        means = (sums + mean[:, None] / 4) / (counts + 1 / 4)
        x = np.where(empty, means[:, owners] + learning * rng.normal(0, 0.2, x.shape), x)
        columns = [(j, np.flatnonzero(rows)) for j, rows in enumerate(drawn) if rows.any()]
        residuals = x - means[:, owners]
        for _ in range((FIT_SWEEPS if learning else ADAPT_SWEEPS) if columns else 1):
            if learning:
                mean = means.mean(1)
                within, between = _precisions(residuals, means - mean[:, None])
            for j, rows in columns:
                # The task's mean is drawn with its empty cells integrated out, which mixes fast.
                shift = residuals[j] - within[j] @ residuals / within[j, j]
                seen = np.add.reduceat((x[j] - shift) * ~empty[j], firsts)
                pull = between[j, j] * means[j] - between[j] @ (means - mean[:, None])
                precision = between[j, j] + within[j, j] * counts[j]
                means[j], variance = (pull + within[j, j] * seen) / precision, 1 / within[j, j]
                if learning:
                    means[j] += rng.standard_normal(len(sizes)) / np.sqrt(precision)
                else:  # The doubt about a new task's mean must show as spread among its rows.
                    variance += 1 / precision[0]
                centre, scale = means[j, owners[rows]] + shift[rows], np.sqrt(variance)
                low, high = ((edge[j, rows] - centre) / scale for edge in (start, end))
                z[j, rows] = centre + scale * _truncated_normal(low, high, rng)
                x[j, rows] = z[j, rows].clip(-REACH, REACH)
                residuals[j] = x[j] - means[j, owners]
        dim = encoder.coordinates
        if learning or (empty[:dim].any() and len(codes) >= MIN_DONORS):
            _match_donors(z[:dim], empty[:dim], means[:dim, owners], within, rng)
            z = z.clip(start, end)
        if learning:
            self.mean, self.within, self.between = map(torch.from_numpy, (mean, within, between))
        return z[:dim].T

    def _cells(self, encoder: SchemaEncoder, codes: Array) -> tuple[np.ndarray, ...]:
        """Each cell's ends, whether it is empty, and whether it is drawn. Columns come first."""
        start, end, _ = encoder.cells(*encoder.constraints.limits(codes))
        empty, wide = np.ones(start.shape, bool), np.ones(start.shape, bool)
        for j, column in enumerate(encoder.varying):
            empty[:, j] = np.isnan(codes[:, column.index])
            wide[:, j] = end[:, j] - start[:, j] > column.narrow
        columns, levels = np.array(self.indicators, int).reshape(-1, 2).T
        found = encoder.levels(codes)[:, columns]
        unknown, flags = found == MISSING, 1.0 * (found == levels)
        start = np.hstack([start, np.where(unknown, -np.inf, flags)])
        end = np.hstack([end, np.where(unknown, np.inf, flags)])
        parts = start, end, np.hstack([empty, unknown]), np.hstack([empty | wide, unknown])
        return tuple(np.ascontiguousarray(part.T) for part in parts)


def _precisions(residuals: Array, offsets: Array) -> tuple[Array, Array]:
    """The inverse covariances within and between tasks, shrunk as far as their counts ask."""
    (size, rows), tasks = residuals.shape, offsets.shape[1]
    within, between = residuals @ residuals.T / max(rows - tasks, 1), offsets @ offsets.T / tasks
    ridge = np.diag(within.diagonal() * (1e-4 + 2 / rows) + 1e-8)
    share = size / (size + 2 * tasks)
    between = (1 - share) * between + share * np.diag(between.diagonal()) + within / tasks
    return np.linalg.inv(within + ridge), np.linalg.inv(between + ridge)


def _match_donors(
    z: Array, empty: np.ndarray, means: Array, within: Array, rng: np.random.Generator
) -> None:
    """Redraw the `empty` cells of `z` (d, n) in place, so that curved relations survive.

    A cell keeps its Gaussian mean, and takes its residual from a row in the same leaf of a
    regression tree, as in Burgette and Reiter, Multiple Imputation via Sequential Regression Trees.
    """
    precision = np.linalg.inv(np.linalg.inv(within)[: len(z), : len(z)])
    columns = [
        j for j, gaps in enumerate(empty) if gaps.sum() >= 10 and (~gaps).sum() >= MIN_DONORS
    ]
    for j in columns * DONOR_ROUNDS:
        from sklearn.tree import DecisionTreeRegressor  # Slow to import, and seldom needed.

        x, gaps = z.clip(-REACH, REACH), empty[j]
        residuals = precision[j] @ (x - means) / precision[j, j]
        x[j] -= residuals
        donors = rng.permutation(np.flatnonzero(~gaps))[: MAX_DONOR_CELLS // len(z)]
        targets = np.column_stack([residuals[donors], np.abs(residuals[donors])])
        # A split that noise could explain would teach the density a relation that is not there.
        tree = DecisionTreeRegressor(
            min_samples_leaf=15, min_impurity_decrease=MIN_SPLIT_GAIN / len(donors), random_state=0
        )
        tree.fit(x.T[donors], targets / (targets.std(0) + 1e-12))
        leaves, wanted = tree.apply(x.T[donors]), tree.apply(x.T[gaps])
        order = leaves.argsort()
        first, last = (np.searchsorted(leaves[order], wanted + side) for side in (0, 1))
        z[j, gaps] = x[j, gaps] + residuals[donors[order[rng.integers(first, last)]]]


def _truncated_normal(low: Array, high: Array, rng: np.random.Generator) -> Array:
    """Standard normal draws between `low` and `high`, accurate far into either tail."""
    sign = np.where(low > -high, -1.0, 1.0)
    low, high = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    u = rng.uniform(1e-12, 1, len(low))
    log_p = np.logaddexp(np.log1p(-u) + log_ndtr(low), np.log(u) + log_ndtr(high))
    return sign * np.minimum(np.maximum(ndtri_exp(log_p), low), high)
