"""Columns as a regression sees them: numbers after a Box-Cox transform, levels as indicators."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import boxcox, inv_boxcox

from metagen.datasets import Field, Schema
from metagen.datasets.codes import Array, Index, Mask, Rows
from metagen.evaluation.rows import level_shares

POWERS = (1.0, 0.0, 0.25, 0.5, 0.75, 1.5, 2.0)  # A tie goes to the first, which changes nothing.
MARGIN = 0.05  # of a column's range: how far above zero its least value is moved, if it is not
MAX_INDICATORS = 200  # of a table, since a regression costs the cube of their number
MAX_LEVELS = 12  # of a column; the rarer ones have no indicator
LEAST_CHANCE = 1e-3  # of a level, where a linear model gives it a negative one
TINY = 1e-12


@dataclass(frozen=True)
class Number:
    """A column of numbers, as z = (boxcox((x − origin) / unit, power) − centre) / spread."""

    field: Field
    origin: float
    unit: float
    power: float
    centre: float
    spread: float
    ends: tuple[float, float]  # of (x − origin) / unit: positive, and far beyond the known values
    width = 1

    @classmethod
    def fit(cls, field: Field, x: Array, owners: Index) -> Self:
        """Choose the power that makes the changes between a task's rows likeliest as Gaussians."""
        known = ~np.isnan(x)
        values = x[known] if known.any() else np.zeros(1)
        origin = 0.0 if values.min() > 0 else values.min() - (MARGIN * np.ptp(values) or 1.0)
        unit = float(np.median(values - origin))
        positive = (values - origin) / unit
        same_task = np.diff(owners[known]) == 0

        def loss(power: float) -> float:
            changes = np.diff(boxcox(positive, power))[same_task]
            return np.log(changes.std() + TINY) - (power - 1) * np.log(positive).mean()

        varies = same_task.sum() > 1 and np.diff(positive)[same_task].std() > 0
        power = min(POWERS, key=loss) if varies else 1.0
        z = boxcox(positive, power)
        ends = (positive.min() / 10, positive.max() * 10)
        return cls(field, origin, unit, power, z.mean(), z.std() or 1.0, ends)

    def encode(self, x: Array) -> Array:
        """From codes (n,) to (n, 1)."""
        return self._standardised(np.clip((x - self.origin) / self.unit, *self.ends))[:, None]

    def draw(self, mean: Array, variance: Array, draws: int, rng: np.random.Generator) -> Array:
        """Codes (draws, n) from Gaussians, whose `mean` and `variance` are each (n, 1)."""
        z = rng.normal(mean[:, 0], np.sqrt(variance[:, 0]), (draws, len(mean)))
        z = z.clip(*self._standardised(np.array(self.ends)))
        x = self.origin + self.unit * inv_boxcox(self.centre + self.spread * z, self.power)
        if self.field.step:
            x = (x / self.field.step).round() * self.field.step
        return x.clip(-np.inf if self.field.low is None else self.field.low, self.field.high)

    def _standardised(self, positive: Array) -> Array:
        return (boxcox(positive, self.power) - self.centre) / self.spread


@dataclass(frozen=True)
class Levels:
    """A categorical column, as centred indicators of its commonest levels but the first."""

    shares: Array
    marked: Index

    @classmethod
    def fit(cls, field: Field, x: Array, most: int) -> Self:
        """Give an indicator to `most` levels at most."""
        shares = level_shares(x, len(field.levels))
        common = np.argsort(-shares, kind="stable")[1 : most + 1]
        return cls(shares + TINY, common[shares[common] > 0])

    @property
    def width(self) -> int:
        """The number of indicators."""
        return len(self.marked)

    def encode(self, x: Array) -> Array:
        """From codes (n,) to (n, width)."""
        centred = (x[:, None] == self.marked) - self.shares[self.marked]
        return np.where(np.isnan(x)[:, None], np.nan, 2 * centred)

    def draw(self, mean: Array, variance: Array, draws: int, rng: np.random.Generator) -> Array:
        """Codes (draws, n), with each indicator's `mean` (n, width) taken as its chance."""
        marked = mean / 2 + self.shares[self.marked]
        others = self.shares.copy()
        others[self.marked] = 0
        chances = np.outer((1 - marked.sum(1)).clip(LEAST_CHANCE), others / others.sum())
        chances[:, self.marked] = marked.clip(LEAST_CHANCE)
        below = chances.cumsum(1) / chances.sum(1, keepdims=True)
        return np.array(
            [(below[:, :-1] < u[:, None]).sum(1) for u in rng.random((draws, len(mean)))]
        )


@dataclass(frozen=True)
class Regressors:
    """Some columns of a table, by their positions, as a matrix."""

    columns: dict[int, Number | Levels]

    @classmethod
    def fit(cls, schema: Schema, rows: Rows, chosen: Mask) -> Self:
        """Learn the `chosen` columns from `rows`, in which each task's rows lie together."""
        fields = {j: schema.fields[j] for j in np.flatnonzero(chosen).tolist()}
        categories = sum(field.categorical for field in fields.values())
        most = int(np.clip(MAX_INDICATORS // max(categories, 1), 1, MAX_LEVELS))
        columns: dict[int, Number | Levels] = {}
        for j, field in fields.items():
            if field.categorical:
                columns[j] = Levels.fit(field, rows.codes[:, j], most)
            else:
                columns[j] = Number.fit(field, rows.codes[:, j], rows.owners)
        return cls(columns)

    def encode(self, codes: Array) -> Array:
        """From codes (n, columns) to (n, width), with NaN for an empty cell."""
        parts = [column.encode(codes[:, j]) for j, column in self.columns.items()]
        return np.hstack([codes[:, :0], *parts])

    def draw(
        self, codes: Array, mean: Array, variance: Array, draws: int, rng: np.random.Generator
    ) -> Array:
        """Copies (draws, n, columns) of `codes`, with these columns drawn from their Gaussians."""
        drawn = np.tile(codes, (draws, 1, 1))
        start = 0
        for j, column in self.columns.items():
            part = slice(start, start + column.width)
            drawn[..., j] = column.draw(mean[:, part], variance[:, part], draws, rng)
            start = part.stop
        return drawn
