"""A point within every cell, so that the density can learn from rows with gaps and rounding."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import log_ndtr, ndtri_exp
from torch import Tensor, nn

from metagen.generative.discrete import MISSING
from metagen.generative.law import Array, Mask
from metagen.generative.mixed.donors import MIN_DONORS, REACH, match_donors
from metagen.generative.mixed.encoder import SchemaEncoder

FIT_SWEEPS = 40  # The Gaussian is learned as the cells are drawn, which takes longer to settle.
ADAPT_SWEEPS = 10
MAX_LEVELS = 6  # of one category, that inform the numbers
MAX_INDICATORS = 64  # the same of all categories, as a sweep's cost grows with their square
PSEUDO_ROWS = 0.25  # at the family's mean, in a task's first mean: a task may lack a column
START_NOISE = 0.2  # keeps the first covariance of a mostly empty column from being zero
RIDGE = 1e-4  # of each variance, so that columns that repeat each other can be inverted
TINY_VARIANCE = 1e-8  # the same for a column that does not vary


class Intervals(NamedTuple):
    """What is known of each coordinate and indicator. All are (columns, n).

    Attributes:
        start: The lower end of each cell.
        end: The upper end.
        empty: Marks of the cells that have no value.
        drawn: Marks of the cells that are empty or wide, and so need Gibbs draws.
    """

    start: Array
    end: Array
    empty: Mask
    drawn: Mask


class Gaussian(NamedTuple):
    """The mean of the tasks' means, and the inverse covariances within and between tasks."""

    mean: Array
    within: Array
    between: Array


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
        cells = self._intervals(encoder, encoder.constraints.completed(codes))
        learning = sizes is not None
        known = None if learning else Gaussian(*(part.cpu().numpy() for part in self.buffers()))
        sampler = GibbsSampler(cells, sizes or [len(codes)], known, rng)
        sweeps = FIT_SWEEPS if learning else ADAPT_SWEEPS
        for _ in range(sweeps if cells.drawn.any() else 1):
            sampler.sweep()
        if learning:
            self.mean, self.within, self.between = map(torch.from_numpy, sampler.gaussian)

        dim = encoder.coordinates
        z = sampler.z[:dim]
        empty = cells.empty[:dim]
        if learning or (empty.any() and len(codes) >= MIN_DONORS):
            precision = np.linalg.inv(np.linalg.inv(sampler.gaussian.within)[:dim, :dim])
            match_donors(z, empty, sampler.means[:dim, sampler.owners], precision, rng)
            z = z.clip(cells.start[:dim], cells.end[:dim])
        return z.T

    def _intervals(self, encoder: SchemaEncoder, codes: Array) -> Intervals:
        start, end, _ = encoder.cells(*encoder.constraints.limits(codes))
        empty = np.ones(start.shape, bool)
        wide = np.ones(start.shape, bool)
        for j, column in enumerate(encoder.varying):
            empty[:, j] = np.isnan(codes[:, column.index])
            wide[:, j] = end[:, j] - start[:, j] > column.narrow
        columns, levels = np.array(self.indicators, int).reshape(-1, 2).T
        found = encoder.levels(codes)[:, columns]
        unknown = found == MISSING
        flags = 1.0 * (found == levels)

        def joined(of_numbers: np.ndarray, of_indicators: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(np.hstack([of_numbers, of_indicators]).T)

        return Intervals(
            start=joined(start, np.where(unknown, -np.inf, flags)),
            end=joined(end, np.where(unknown, np.inf, flags)),
            empty=joined(empty, unknown),
            drawn=joined(empty | wide, unknown),
        )


class GibbsSampler:
    """The state of the Gibbs sampler. Arrays have their columns first.

    Args:
        cells: What is known of the rows.
        sizes: The number of rows of each task, in order.
        gaussian: The family's, for one new task. With None, it is learned in each sweep.
        rng: Draws the cells.

    Attributes:
        z: A point in each cell, (columns, n).
        x: The same within `REACH`, which is what the Gaussian sees.
        means: Each task's mean, (columns, tasks).
    """

    def __init__(
        self,
        cells: Intervals,
        sizes: list[int],
        gaussian: Gaussian | None,
        rng: np.random.Generator,
    ) -> None:
        self.cells = cells
        self.rng = rng
        self.learning = gaussian is None
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        self.firsts = np.cumsum([0, *sizes[:-1]])
        self.counts = np.add.reduceat(1.0 * ~cells.empty, self.firsts, 1)
        with np.errstate(invalid="ignore"):  # An empty cell's ends are infinite.
            inside = cells.start + rng.random(cells.start.shape) * (cells.end - cells.start)
        self.z = np.where(cells.empty, 0, inside)
        x = self.z.clip(-REACH, REACH)
        sums = np.add.reduceat(x, self.firsts, 1)
        mean = sums.sum(1) / self.counts.sum(1).clip(1) if gaussian is None else gaussian.mean
        self.means = (sums + PSEUDO_ROWS * mean[:, None]) / (self.counts + PSEUDO_ROWS)
        noise = self.learning * rng.normal(0, START_NOISE, x.shape)
        self.x = np.where(cells.empty, self.means[:, self.owners] + noise, x)
        self.residuals = self.x - self.means[:, self.owners]
        self.gaussian = gaussian or self._estimate()

    def sweep(self) -> None:
        """Draw every empty or wide cell once."""
        if self.learning:
            self.gaussian = self._estimate()
        for j in np.flatnonzero(self.cells.drawn.any(1)).tolist():
            self._draw_column(j)

    def _draw_column(self, j: int) -> None:
        cells = self.cells
        within = self.gaussian.within[j]
        shift = self.residuals[j] - within @ self.residuals / within[j]  # by the rest of the row
        self.means[j], precision = self._task_means(j, shift)
        variance = 1 / within[j]
        if self.learning:
            self.means[j] += self.rng.standard_normal(len(precision)) / np.sqrt(precision)
        else:  # The doubt about a new task's mean must show as spread among its rows.
            variance += 1 / precision[0]

        rows = np.flatnonzero(cells.drawn[j])
        centre = self.means[j, self.owners[rows]] + shift[rows]
        scale = np.sqrt(variance)
        low = (cells.start[j, rows] - centre) / scale
        high = (cells.end[j, rows] - centre) / scale
        self.z[j, rows] = centre + scale * _truncated_normal(low, high, self.rng)
        self.x[j, rows] = self.z[j, rows].clip(-REACH, REACH)
        self.residuals[j] = self.x[j] - self.means[j, self.owners]

    def _task_means(self, j: int, shift: Array) -> tuple[Array, Array]:
        """The posterior mean and precision (tasks,) of each task's mean in column `j`.

        The column's empty cells are integrated out, which mixes faster than using their draws.
        """
        mean, within, between = self.gaussian
        from_rows = np.add.reduceat((self.x[j] - shift) * ~self.cells.empty[j], self.firsts)
        from_family = between[j, j] * self.means[j] - between[j] @ (self.means - mean[:, None])
        precision = between[j, j] + within[j, j] * self.counts[j]
        return (from_family + within[j, j] * from_rows) / precision, precision

    def _estimate(self) -> Gaussian:
        """The Gaussian of the present draws, shrunk as far as their counts ask."""
        size, rows = self.residuals.shape
        tasks = len(self.firsts)
        mean = self.means.mean(1)
        offsets = self.means - mean[:, None]
        within = self.residuals @ self.residuals.T / max(rows - tasks, 1)
        between = offsets @ offsets.T / tasks
        ridge = np.diag(within.diagonal() * (RIDGE + 2 / rows) + TINY_VARIANCE)
        share = size / (size + 2 * tasks)  # of the diagonal, as few tasks show no correlations
        between = (1 - share) * between + share * np.diag(between.diagonal()) + within / tasks
        return Gaussian(mean, np.linalg.inv(within + ridge), np.linalg.inv(between + ridge))


def _truncated_normal(low: Array, high: Array, rng: np.random.Generator) -> Array:
    """Standard normal draws between `low` and `high`, accurate far into either tail."""
    sign = np.where(low > -high, -1.0, 1.0)  # Only the lower tail's chances keep their digits.
    low, high = np.sort([sign * low, sign * high], axis=0)
    u = rng.uniform(1e-12, 1, len(low))
    log_p = np.logaddexp(np.log1p(-u) + log_ndtr(low), np.log(u) + log_ndtr(high))
    return sign * np.minimum(np.maximum(ndtri_exp(log_p), low), high)
