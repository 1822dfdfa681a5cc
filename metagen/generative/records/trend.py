"""The family's mean path, given a task's covariates."""

import numpy as np
import torch
from torch import Tensor, nn

from metagen.generative.law import Array, Index
from metagen.generative.records.timeline import Timeline, starts

FAINT = 1e-4  # the weight of heights and of bends in the first guess: they settle what no step does
RIDGE = 1.0  # its penalty on a covariate's effect, in tasks
MIN_WALK = 4.0  # typical steps: the scale of a slope's effect across the family's times
MIN_UNIT = 1e-4  # in standard deviations of the column: a column may be a function of time
MIN_DEVIATION = 0.3  # a rare level is not blown up beyond this
SHRINKAGE = 0.4  # of its sampling variance, under which an effect is taken for noise
MEAN_SIZE = 0.8  # of a standard normal, nearly
END_SHARE = 4  # beyond either end, the trend keeps the slope of that quarter of its knots


class Trend(nn.Module):
    """A broken line in time, which each covariate shifts, tilts, and turns at each knot.

    The weights are departures from a first guess, in units that give them all a like curvature.

    Args:
        timeline: The family's.
        numbers: The number of coordinates.
        covariates: The number of features of a task.

    Attributes:
        unit: The size of each coordinate's typical step, (numbers,).
        spread: The spread of tasks about the trend, in those units.
        centre: The mean of each feature.
        deviation: Its standard deviation.
    """

    unit: Tensor
    spread: Tensor
    centre: Tensor
    deviation: Tensor
    guess: Tensor
    guessed_effects: Tensor

    def __init__(self, timeline: Timeline, numbers: int, covariates: int) -> None:
        super().__init__()
        self.timeline = timeline
        knots = len(timeline.knots)
        buffers = {
            "unit": (numbers,),
            "spread": (numbers,),
            "centre": (covariates,),
            "deviation": (covariates,),
            "guess": (knots, numbers),
            "guessed_effects": (covariates, numbers),
        }
        for name, shape in buffers.items():
            self.register_buffer(name, zeros(*shape))
        self.height = nn.Parameter(zeros(numbers))
        self.rises = nn.Parameter(zeros(knots - 1, numbers))
        self.tilt = nn.Parameter(zeros(numbers))
        self.effects = nn.Parameter(zeros(covariates, numbers))
        self.turns = nn.Parameter(zeros(covariates, knots - 1, numbers))
        self.slopes = nn.Parameter(zeros(covariates, numbers))

    def forward(self, times: Tensor, covariates: Tensor) -> Tensor:
        """The mean (records, length, numbers) at `times`, for `standardised` covariates."""
        knots = times.new_tensor(self.timeline.knots)
        heights = self._heights()
        inside = times.clamp(knots[0], knots[-1])
        right = torch.searchsorted(knots, inside).clamp(1, len(knots) - 1)
        share = (inside - knots[right - 1]) / knots.diff()[right - 1]
        line = torch.lerp(heights[right - 1], heights[right], share[..., None])

        turns = nn.functional.pad((self.turns * self._widths().sqrt()).cumsum(1), (0, 0, 1, 0))
        own = torch.einsum("rc,ckn->rkn", covariates, turns * (self.unit / 2))
        records = torch.arange(len(times), device=times.device)[:, None]
        line = line + torch.lerp(own[records, right - 1], own[records, right], share[..., None])

        reach = max(len(knots) // END_SHARE, 1)
        early = (heights[reach] - heights[0]) / (knots[reach] - knots[0])
        late = (heights[-1] - heights[-1 - reach]) / (knots[-1] - knots[-1 - reach])
        beyond = (times - inside)[..., None]
        line = line + beyond * torch.where(beyond < 0, early, late)

        progress = (times - knots[0])[..., None] / self.timeline.span
        effects = covariates @ (self._effects() * self.spread * self.unit)
        slopes = (covariates @ self.slopes + self.tilt) * self._walk()
        return line + effects[:, None] + progress * slopes[:, None]

    def standardised(self, covariates: Tensor) -> Tensor:
        """Features (records, features) in standard deviations. An empty one is the mean."""
        return ((covariates - self.centre) / self.deviation).nan_to_num()

    def penalty(self, records: int, rows: int) -> Tensor:
        """Minus the log prior, with each variance estimated from the weights that it is about."""
        noise = SHRINKAGE / records
        sparse = sum((w.square() + noise).log().sum() for w in (self._effects(), self.slopes))
        widths = self._widths()
        # What happens at a knot is told by the records that pass it.
        passing = rows / float(widths.sum().clamp(min=len(widths)))
        turns = (self.turns / 2).square().sum((0, 1)) / max(self.turns[..., 0].numel(), 1)
        sparse = sparse + self.turns[..., 0].numel() * (turns + SHRINKAGE / passing).log().sum()
        if len(widths) < 2:
            return sparse / 2
        slopes = self._heights().diff(dim=0) / self.unit / widths
        bends = slopes.diff(dim=0) * (2 / (1 / widths[1:] + 1 / widths[:-1])).sqrt()
        noise = 2 * SHRINKAGE / passing
        return (sparse + len(bends) * (bends.square().mean(0) + noise).log().sum()) / 2

    def initialise(self, times: Array, owners: Index, values: Array, covariates: Array) -> None:
        """Make the first guess, from rows that are sorted by owner and then by time.

        Args:
            times: Shape (n,).
            owners: Shape (n,).
            values: The coordinates, (n, numbers), with NaN for an empty cell.
            covariates: Each owner's features, with NaN for an empty one.
        """
        known = ~np.isnan(covariates)
        centre = np.nansum(covariates, 0) / known.sum(0).clip(1)
        self.centre.copy_(torch.from_numpy(centre))
        variance = np.nansum((covariates - centre) ** 2, 0) / known.sum(0).clip(1)
        self.deviation.copy_(torch.from_numpy(np.sqrt(variance).clip(MIN_DEVIATION)))
        standard = self.standardised(torch.from_numpy(covariates).to(self.centre)).cpu().numpy()
        for j, z in enumerate(values.T):
            seen = ~np.isnan(z)
            self._guess(j, times[seen], owners[seen], z[seen], standard)

    def _guess(self, j: int, times: Array, owners: Index, z: Array, covariates: Array) -> None:
        """The line's shape comes from steps within records, and the rest from their first rows."""
        knots = np.array(self.timeline.knots)
        hats = np.stack([np.interp(times, knots, hat) for hat in np.eye(len(knots))], 1)
        first = starts(owners)
        within = ~first[1:]
        moves = np.diff(hats, axis=0)[within]
        widths = np.diff(knots)[:, None]
        bends = np.diff(np.diff(np.eye(len(knots)), axis=0) / widths, axis=0) * widths.mean()
        gram = moves.T @ moves + FAINT * hats.T @ hats + FAINT * bends.T @ bends
        target = moves.T @ np.diff(z)[within] + FAINT * hats.T @ z
        heights = np.linalg.lstsq(gram, target, rcond=1e-12)[0]

        residuals = z - hats @ heights
        steps = np.abs(np.diff(residuals)[within]) if within.any() else np.abs(residuals)
        unit = max(steps.mean() / MEAN_SIZE, MIN_UNIT * z.std(), 1e-12)
        features = covariates[owners[first]]
        height = residuals[first].mean()
        gram = features.T @ features + RIDGE * np.eye(features.shape[1])
        effects = np.linalg.solve(gram, features.T @ (residuals[first] - height))
        spread = max((residuals[first] - features @ effects).std(), unit)
        self.unit[j] = unit
        self.spread[j] = spread / unit
        self.guess[:, j] = torch.from_numpy(heights + height)
        self.guessed_effects[:, j] = torch.from_numpy(effects / spread)

    def _effects(self) -> Tensor:
        return self.guessed_effects + self.effects

    def _walk(self) -> Tensor:
        """The scale of a slope's whole effect: the tasks' spread, or a random walk's if less."""
        steps = self.timeline.span / self.timeline.unit
        return self.unit * self.spread.clamp(min=MIN_WALK, max=max(steps**0.5, MIN_WALK))

    def _widths(self) -> Tensor:
        return self.unit.new_tensor(self.timeline.knots).diff()[:, None] / self.timeline.unit

    def _heights(self) -> Tensor:
        rises = nn.functional.pad(self.rises.cumsum(0), (0, 0, 1, 0))
        return self.guess + self.unit * (self.height * self.spread + rises / 2)


def zeros(*shape: int) -> Tensor:
    """Zeros in the precision that the filter needs."""
    return torch.zeros(shape, dtype=torch.float64)
