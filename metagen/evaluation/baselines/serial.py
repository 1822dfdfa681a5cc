"""A linear mixed model for records in time, each column alone (Diggle, 1988).

    y(t) = spline(t) + cᵀ(α + βt) + b₀ + b₁t + rough(t) + smooth(t) + noise

`c` is the task's covariates, and b its random intercept and slope. The rough process has an
exponential correlation, and the smooth one a Matérn 5/2. The variances and the time scales maximise
the marginal likelihood, in which the fixed effects are integrated out.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from metagen.datasets.codes import Array, Index, Rows
from metagen.evaluation.tasks import positions_by_task
from metagen.stochastic.modes import one_thread, outside_inference

KNOTS = 5  # of the natural cubic spline
STEPS = 40  # of Rprop, which needs no learning rate
WINDOW = 24  # rows; a longer record is cut, since the likelihood costs the cube of its length
LENGTH_STEP = 4  # rows by which the windows of a batch may differ
SEARCH_CELLS = 24_000  # that choose the variances; the fixed effects use ten times as many
MIN_WINDOWS = 60  # however wide the table
NEIGHBOURS = 256  # rows of a record that inform a prediction
QUERIES = 64  # rows that share those neighbours
LEAST_NOISE = 1e-7  # a variance that keeps the covariance invertible
TREND_SCALE = 10.0  # the prior standard deviation of the spline's weights: nearly flat

# The starting logarithms of standard deviations and time scales; `lean` is a plain number.
START = {
    "intercept": -0.7,
    "slope": -1.5,
    "lean": 0.0,
    "rough": -1.5,
    "rough_time": 0.0,
    "smooth": -1.5,
    "smooth_time": 0.5,
    "noise": -1.5,
    "effects": -1.5,
    "effect_slopes": -2.5,
}
Settings = dict[str, Tensor]  # each (d,)


class Batch(NamedTuple):
    """Windows of records: values (d, windows, n), times (windows, n) and x (windows, n, p)."""

    y: Tensor
    t: Tensor
    x: Tensor


@dataclass(frozen=True)
class Trend:
    """The regressors of the fixed effects, on times that are standardised."""

    centre: float
    spread: float
    knots: Array

    @classmethod
    def fit(cls, times: Array) -> Self:
        """Put the knots at quantiles of the training `times`."""
        centre = times.mean()
        spread = times.std() or 1.0
        knots = np.unique(np.quantile(times, np.linspace(0.05, 0.95, KNOTS), method="nearest"))
        return cls(centre, spread, (knots - centre) / spread)

    def scaled(self, times: Array) -> Array:
        """The times in standard deviations."""
        return (times - self.centre) / self.spread

    def regressors(self, t: Array, covariates: Array) -> Array:
        """For scaled times (n,) and covariates (n, k): the spline, c and ct, side by side."""
        cubes = (t[:, None] - self.knots).clip(0) ** 3
        ramps = (cubes[:, :-1] - cubes[:, -1:]) / (self.knots[-1] - self.knots[:-1])
        bends = ramps[:, :-1] - ramps[:, -1:]
        return np.column_stack([np.ones(len(t)), t, bends, covariates, covariates * t[:, None]])


@dataclass(frozen=True)
class SerialModel:
    """The fitted model of d columns.

    Args:
        trend: Builds the p regressors.
        settings: Each column's value of the names in `START`.
        weights: The fixed effects, (d, p).
    """

    trend: Trend
    settings: Settings
    weights: Array

    @classmethod
    @one_thread()
    @outside_inference()
    def fit(cls, y: Rows, times: Array, covariates: Array, rng: np.random.Generator) -> Self:
        """Learn from rows `y` at `times` (n,), and each task's `covariates` (tasks, k)."""
        trend = Trend.fit(times)
        t = trend.scaled(times)
        x = trend.regressors(t, covariates[y.owners])
        dim = y.codes.shape[1]

        windows = []
        for rows in positions_by_task(y.owners, len(covariates)):
            rows = rows[t[rows].argsort(kind="stable")]
            windows += np.array_split(rows, max(math.ceil(len(rows) / WINDOW), 1))
        windows = [windows[i] for i in rng.permutation(len(windows))]
        count = max(int(SEARCH_CELLS / dim / np.mean([len(w) for w in windows])), MIN_WINDOWS)
        searched = _batches(windows[:count], y.codes, t, x)
        used = _batches(windows[: 10 * count], y.codes, t, x)

        settings = {
            name: torch.full((dim,), start, dtype=torch.float64, requires_grad=True)
            for name, start in START.items()
        }
        optimiser = torch.optim.Rprop(settings.values(), 0.3, step_sizes=(1e-4, 0.7))
        for _ in range(STEPS):
            optimiser.zero_grad()
            with torch.enable_grad():
                _evidence(settings, searched, covariates.shape[1])[0].neg().backward()
            optimiser.step()
        settings = {name: value.detach() for name, value in settings.items()}
        return cls(trend, settings, _evidence(settings, used, covariates.shape[1])[1].numpy())

    @one_thread()
    def predict(self, y: Rows, times: Array, covariates: Array, asked: int) -> tuple[Array, Array]:
        """The mean and variance, each (asked, d), of a new measurement at the last `asked` rows.

        Each column is given its known cells among the task's other rows of `y`.
        """
        t = self.trend.scaled(times)
        expected = self.trend.regressors(t, covariates[y.owners]) @ self.weights.T
        residuals = y.codes - expected
        first = len(y) - asked
        variance = np.zeros(expected.shape)
        for rows in positions_by_task(y.owners, len(covariates)):
            seen = rows[rows < first]
            wanted = rows[rows >= first]
            wanted = wanted[t[wanted].argsort()]
            for start in range(0, len(wanted), QUERIES):
                part = wanted[start : start + QUERIES]
                near = seen[np.abs(t[seen] - np.median(t[part])).argsort()[:NEIGHBOURS]]
                shift, variance[part] = self._kriging(residuals[near], t[near], t[part])
                expected[part] += shift
        return expected[first:], variance[first:]

    def _kriging(self, residuals: Array, seen: Array, wanted: Array) -> tuple[Array, Array]:
        n = len(seen)
        y = torch.from_numpy(residuals.T)[:, None]
        known = ~y.isnan()
        cov = _covariance(self.settings, torch.from_numpy(np.append(seen, wanted))[None])
        root = _root(cov[..., :n, :n], known)
        cross = torch.linalg.solve_triangular(
            root, cov[..., :n, n:] * known[..., None], upper=False
        )
        white = torch.linalg.solve_triangular(root, y.nan_to_num()[..., None], upper=False)
        variance = cov.diagonal(0, -2, -1)[..., n:] - cross.square().sum(-2)
        return (cross * white).sum(-2)[:, 0].T.numpy(), variance.clamp_min(0)[:, 0].T.numpy()


def _batches(windows: list[Index], y: Array, t: Array, x: Array) -> list[Batch]:
    """The windows in groups of like length, so that little work goes on padding."""
    groups: dict[int, list[Index]] = {}
    for window in windows:
        groups.setdefault(len(window) // LENGTH_STEP, []).append(window)
    batches = []
    for group in groups.values():
        rows = np.full((len(group), max(map(len, group))), -1)
        for place, window in zip(rows, group, strict=True):
            place[: len(window)] = window
        values = np.where(rows >= 0, y.T[:, rows], np.nan)
        batches.append(Batch(*map(torch.from_numpy, (values, t[rows], x[rows]))))
    return batches


def _covariance(settings: Settings, t: Tensor) -> Tensor:
    """Of each column's measurements at the times `t` (windows, n), as (d, windows, n, n)."""
    size = {name: value.exp()[:, None, None, None] for name, value in settings.items()}
    first = t[:, :, None]
    second = t[:, None]
    gaps = (first - second).abs()
    lean = settings["lean"][:, None, None, None] * size["slope"]
    lines = (size["intercept"] + lean * first) * (size["intercept"] + lean * second)
    lines = lines + size["slope"] ** 2 * (first * second)
    rough = size["rough"] ** 2 * (-gaps / size["rough_time"]).exp()
    far = gaps * (math.sqrt(5) / size["smooth_time"])
    smooth = size["smooth"] ** 2 * (1 + far + far**2 / 3) * (-far).exp()
    noise = (size["noise"] ** 2 + LEAST_NOISE) * torch.eye(t.shape[1], dtype=t.dtype)
    return lines + rough + smooth + noise


def _root(cov: Tensor, known: Tensor) -> Tensor:
    """The Cholesky factor of the known cells' covariance, with ones for the others."""
    pairs = known[..., :, None] & known[..., None, :]
    return torch.linalg.cholesky_ex(cov.where(pairs, torch.eye(cov.shape[-1], dtype=cov.dtype))).L


def _evidence(settings: Settings, batches: list[Batch], covariates: int) -> tuple[Tensor, Tensor]:
    """The log marginal likelihood less a constant, and the fixed effects' estimates (d, p)."""
    moments = log_det = torch.zeros((), dtype=torch.float64)
    for y, t, x in batches:
        known = ~y.isnan()
        root = _root(_covariance(settings, t), known)
        both = torch.cat([x * known[..., None], y.nan_to_num()[..., None]], -1)
        white = torch.linalg.solve_triangular(root, both, upper=False).flatten(1, 2)
        moments = moments + white.mT @ white
        log_det = log_det + root.diagonal(0, -2, -1).log().sum()

    flat = y.new_full((len(y), x.shape[-1] - 2 * covariates), math.log(TREND_SCALE))
    effects = settings["effects"][:, None].expand(-1, covariates)
    slopes = settings["effect_slopes"][:, None].expand(-1, covariates)
    log_scales = torch.cat([flat, effects, slopes], 1)
    precision = moments[:, :-1, :-1] + (-2 * log_scales).exp().diag_embed()
    weights = torch.linalg.solve(precision, moments[:, :-1, -1])
    misfit = moments[:, -1, -1].sum() - (weights * moments[:, :-1, -1]).sum()
    return -(misfit + precision.slogdet()[1].sum()) / 2 - log_det - log_scales.sum(), weights
