"""A monotone map of each cell's draws, trained on cells that were hidden from the filter.

The equation is fitted one step ahead, and its noise is nearly symmetric. This map is trained
directly on forecasts at every distance and on gaps, by the continuous ranked probability score.
It keeps the order of a cell's draws, so they still join into the equation's paths.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from metagen.generative.law import Array
from metagen.generative.records.committee import Committee, Lessons, cross_train
from metagen.generative.records.dynamics import Dynamics
from metagen.generative.records.kalman import Evidence, Filtered
from metagen.generative.records.timeline import SHORT_GAP, after, at, before, nearest_known
from metagen.generative.records.trend import MEAN_SIZE
from metagen.nn.trainer import Outcome, Trainer

WIDTH = 32
RATE = 0.01
BENDS = (-1.0, 0.0, 1.0)  # where the map's slope may change, in standard deviations
ANCHORS = 8  # values that the centre may move towards: see `describe`
OWN_FEATURES = ANCHORS + 15
OUTPUTS = 1 + ANCHORS + 1 + (len(BENDS) + 1) + 1  # shift, pulls, stretch, slopes, and hold
FAR = 5.0  # in standard deviations: a farther anchor pulls no harder
FIRST_HOLD = 0.05  # in standard deviations. A hold of no width would have no gradient.
RANK_POINTS = 128
RANK_REACH = 6.0  # the table of ranks spans as many coordinates on either side of zero
UNRANKED = 0.03  # the coordinate's own weight in the score, for values beyond the family's
SHRINKAGES = (0.5, 1.0)
MIN_VARIANCE = 1e-10  # in squared steps: draws are divided by its root
MIN_SCORE = 1e-6  # A group that is predicted exactly still gets a finite weight.
LAST_PLACE = RANK_POINTS - 1.001  # in the table of ranks, that still has a point on its right


class Cells(NamedTuple):
    """Some empty cells, (n, ...), as the smoother sees them.

    Attributes:
        number: Each one's column among the numbers.
        mean: The smoother's mean, as a coordinate.
        spread: Its standard deviation.
        nearest: The value known nearest in time, in such deviations from the mean, or NaN.
        inner: Whether the number is known later in the record.
        features: What the network reads. The anchors come first.
    """

    number: Tensor
    mean: Tensor
    spread: Tensor
    nearest: Tensor
    inner: Tensor
    features: Tensor

    def take(self, positions: Tensor) -> "Cells":
        """The cells at `positions`, of any shape."""
        return Cells(*(part[positions] for part in self))


def describe(
    dynamics: Dynamics,
    evidence: Evidence,
    filtered: Filtered,
    moments: tuple[Tensor, Tensor],
    levels: Array,
    wanted: Tensor,
) -> Cells:
    """Describe the `wanted` cells of a grid.

    Args:
        dynamics: The equation.
        evidence: The known numbers.
        filtered: The filter's pass over them.
        moments: The smoother's mean and covariance.
        levels: Indicators of the categories, (records, length, features).
        wanted: Marks empty cells, (records, length, numbers).
    """
    unit = dynamics.trend.unit
    variance = moments[1].diagonal(dim1=-2, dim2=-1).clamp(min=MIN_VARIANCE)
    parts = (evidence.values, filtered.trend, filtered.trend + unit * moments[0], variance.sqrt())
    values, trend, mean, steps = (part.cpu().numpy() for part in parts)
    normal, log_scale, state = (
        filtered.stacked(name).cpu().numpy() for name in ("normal", "log_scale", "state")
    )
    where = wanted.cpu().numpy()
    spread = steps * unit.cpu().numpy()
    known = ~np.isnan(values)
    times = np.broadcast_to(evidence.times.cpu().numpy()[..., None], known.shape)
    earlier = before(known)
    later = after(known)
    count = known.sum(1, keepdims=True)
    residuals = values - trend
    usual = trend + np.nansum(residuals, 1, keepdims=True) / np.where(count, count, np.nan)
    last = at(values, earlier)
    moved = known & (earlier >= 0)
    moves = moved.sum(1, keepdims=True)
    sizes = np.abs(residuals - at(residuals, earlier)) / unit.cpu().numpy()

    def per_move(amounts: np.ndarray, prior: float) -> Array:
        return (np.where(moved, amounts, 0).sum(1, keepdims=True) + prior) / (moves + 1)

    def distance(places: np.ndarray) -> Array:
        return np.log(np.abs(at(times, places) - times) / dynamics.timeline.unit + SHORT_GAP)

    coming = at(values, later)
    carried = at(residuals, earlier)
    since = times - at(times, earlier)
    first = np.broadcast_to(known.argmax(1)[:, None], known.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        pace = (carried - at(residuals, first)) / (at(times, earlier) - at(times, first))
        step = np.where(known, (residuals - carried) / since, np.nan)
        # The nearest values, the task's usual one, and its record carried on in four ways. The
        # last is a unit of drift, whose size the network can then learn.
        anchors = (
            last,
            coming,
            usual,
            trend + carried,
            trend + at(carried, earlier),
            trend + carried + pace * since,
            trend + carried + at(step, earlier) * since,
            mean + since / dynamics.timeline.unit * unit.cpu().numpy(),
        )
    own = [FAR / 2 * np.tanh((anchor - mean) / spread / FAR) for anchor in anchors]
    own += [  # Each is scaled to a spread of about one.
        mean.clip(-FAR, FAR),
        np.log(steps).clip(-FAR, FAR),
        2.0 * (earlier < 0),
        2.0 * (later >= 0) - 1,
        distance(earlier),
        distance(later),
        np.log1p(count) - 1,
        log_scale,
        2 * np.log(per_move(np.minimum(sizes, 2 * FAR), MEAN_SIZE)),
        2 * np.log(per_move(np.abs(normal), MEAN_SIZE) / MEAN_SIZE),
        4 * per_move(values == last, 0),
        2.0 * (last == coming),
        at(normal, earlier).clip(-FAR, FAR),
        np.abs(at(normal, later)).clip(0, FAR),
        np.arcsinh(2 * state[..., dynamics.numbers : 2 * dynamics.numbers]),
    ]
    features = np.stack([np.broadcast_to(part, known.shape)[where] for part in own], -1)
    row = [np.where(known, values, mean).clip(-FAR, FAR), filtered.context.cpu().numpy(), levels]
    nearest = nearest_known(values, times)
    record, place, number = np.nonzero(where)
    features = np.concatenate([features, np.concatenate(row, -1)[record, place]], -1)
    columns = (number, mean[where], spread[where], ((nearest - mean) / spread)[where])
    tensors = [torch.from_numpy(c).to(wanted.device) for c in (*columns, later[where] >= 0)]
    inputs = torch.from_numpy(features).to(wanted.device).float().nan_to_num()
    return Cells._make([*tensors, inputs])


class Correction(nn.Module):
    """The network that gives each cell's map.

    Args:
        numbers: The number of coordinates.
        context: The number of features of a task, a time and a row's categories.

    Attributes:
        committee: It has two groups for each number: its forecasts, and its gaps.
        sticky: Whether each number often repeats its last value exactly.
    """

    sticky: Tensor

    def __init__(self, numbers: int, context: int) -> None:
        super().__init__()
        inputs = OWN_FEATURES + numbers + context
        self.committee = Committee(2 * numbers, inputs, WIDTH, OUTPUTS)
        self.register_buffer("sticky", torch.zeros(numbers, dtype=torch.bool))

    def forward(self, cells: Cells, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Map `draws` (n, draws), which are in standard deviations from each cell's mean.

        Returns:
            The mapped draws, and marks for those that are held at the nearest known value.
        """
        outputs = draws.new_zeros(len(draws), OUTPUTS)
        groups = 2 * cells.number + cells.inner
        for group in groups.unique().tolist():
            chosen = groups == group
            outputs[chosen] = self.committee(cells.features[chosen], group)
        return self._mapped(outputs, cells, draws)

    def fit(
        self,
        cells: Cells,
        draws: Tensor,
        truth: Tensor,
        folds: Tensor,
        ranks: Tensor,
        steps: int,
        trainer: Trainer,
    ) -> Outcome:
        """Train on hidden cells, which are sorted by their number.

        Args:
            cells: What the smoother knew of them.
            draws: Its draws, (n, draws), in standard deviations from each cell's mean.
            truth: The hidden coordinates, (n,).
            folds: The fold of each one's task.
            ranks: Each number's rank in the family at even coordinates, (numbers, RANK_POINTS).
            steps: The most steps to take.
            trainer: Runs the stage.
        """
        draws = draws.sort(-1).values
        counts = torch.bincount(cells.number, minlength=len(ranks))
        cells = cells._replace(mean=cells.mean.float(), spread=cells.spread.float())
        target = _ranked(ranks, cells.number, truth.float()[:, None])

        def score(outputs: Tensor, chosen: Tensor) -> Tensor:
            some = cells.take(chosen)
            mapped, _ = self._mapped(outputs, some, draws[chosen])
            values = torch.addcmul(some.mean[..., None], some.spread[..., None], mapped)
            return crps(_ranked(ranks, some.number, values), target[chosen])

        # Each number's forecasts, and its gaps, count as much as any other's.
        kinds = 2 * cells.number + cells.inner
        plain = score(draws.new_zeros(OUTPUTS), torch.arange(len(draws), device=draws.device))
        usual = torch.bincount(kinds, plain) / torch.bincount(kinds)
        weights = 1 / usual[kinds].clamp(min=MIN_SCORE)

        def loss(outputs: Tensor, chosen: Tensor) -> Tensor:
            return score(outputs, chosen) * weights[chosen]

        lessons = Lessons(cells.features, OWN_FEATURES, counts, kinds, folds, loss, SHRINKAGES)
        return cross_train(self.committee, lessons, "correction", steps, RATE, trainer)

    def _mapped(self, outputs: Tensor, cells: Cells, draws: Tensor) -> tuple[Tensor, Tensor]:
        shift, pulls, stretch, slopes, hold = outputs.split([1, ANCHORS, 1, len(BENDS) + 1, 1], -1)
        slopes = (stretch + slopes).clamp(-FAR, 2).exp()
        mapped = shift + (pulls * cells.features[..., :ANCHORS]).sum(-1, keepdim=True)
        edges = (-torch.inf, *BENDS, torch.inf)
        for k, (low, high) in enumerate(pairwise(edges)):
            # How much of the way from zero to each draw lies between these two bends.
            covered = draws.clamp(low, high) - min(max(0, low), high)
            mapped = torch.addcmul(mapped, slopes[..., k : k + 1], covered)
        if not self.sticky.any():
            return mapped, torch.zeros_like(mapped, dtype=torch.bool)
        # Draws near the nearest known value become that value, and the others close up.
        can_hold = (self.sticky[cells.number] & ~cells.nearest.isnan())[..., None]
        width = (2 * hold + FIRST_HOLD).clamp(min=0) * can_hold
        nearest = cells.nearest.nan_to_num().float()[..., None]
        distance = mapped - nearest
        return mapped - distance.clamp(-width, width), distance.abs() < width


def _ranked(ranks: Tensor, number: Tensor, values: Tensor) -> Tensor:
    """The ranks of coordinates (..., draws) in the columns `number` (...)."""
    place = ((values / RANK_REACH + 1) * ((RANK_POINTS - 1) / 2)).clamp(0, LAST_PLACE)
    left = place.detach().long()
    flat = left + RANK_POINTS * number[..., None]
    return torch.lerp(ranks.take(flat), ranks.take(flat + 1), place - left) + UNRANKED * values


def crps(draws: Tensor, truth: Tensor) -> Tensor:
    """The unbiased continuous ranked probability score of sorted `draws` (..., m)."""
    m = draws.shape[-1]
    weights = (2 * torch.arange(m).to(draws) - m + 1) / (m * (m - 1))
    return (draws - truth).abs().mean(-1) - draws @ weights
