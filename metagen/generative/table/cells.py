"""The law of one variable in (n, r) rows, in the variable's own values.

A number and a level answer the same three questions: the chance of a range, a draw from a range,
and how unusual a value is.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from metagen.generative.law import Array
from metagen.generative.table.logistic import LogisticMixture
from metagen.generative.table.variables import Variables

UNSEEN_CHANCE = 1e-4  # of a level that neither the family nor the task has shown
ROUNDING = 1e-9  # in steps: an end this near to a step is on it


@dataclass(frozen=True)
class NumberLaw:
    """The law of the number `v` of `variables`, as a `mixture` (n, r) on its coordinate."""

    variables: Variables
    v: int
    mixture: LogisticMixture

    def log_chance(self, low: Array, high: Array) -> Array:
        """Of the values from `low` to `high`, each (n, r). For one value it is the log density."""
        start, end, log_size = self.variables.cells(self.v, low, high)
        width = torch.from_numpy((end - start).clip(0))
        return self.mixture.log_mass(torch.from_numpy(start), width).numpy() - log_size

    def quantiles(self, scores: Array, low: Array, high: Array, between: int = 1) -> Array:
        """The values at standard normal `scores` (n, r, k), from `low` to `high`, each (n, r).

        With `between`, each step between two scores is cut into that many, by interpolation.
        """
        number = self.variables.numbers[self.v]
        if number.step is not None:
            low = np.ceil(low / number.step - ROUNDING) * number.step
            high = np.floor(high / number.step + ROUNDING) * number.step
        start, end = self._edges(low, high)
        z = self.mixture.quantiles(torch.from_numpy(scores), start, end)
        if between > 1:
            size = (z.shape[-1] - 1) * between + 1
            z = torch.nn.functional.interpolate(z, size, mode="linear", align_corners=True)
        return number.decode(z.numpy()).clip(low[..., None], high[..., None])

    def p_value(self, values: Array, uniform: Array) -> Array:
        """The chance of a coordinate less dense than a point, picked by `uniform`, in each cell."""
        scores = torch.special.ndtri(torch.from_numpy(uniform))[..., None]
        z = self.mixture.quantiles(scores, *self._edges(values, values))
        return self.mixture.less_dense(z[..., 0]).numpy()

    def _edges(self, low: Array, high: Array) -> tuple[Tensor, Tensor]:
        start, end, _ = self.variables.cells(self.v, low, high)
        return torch.from_numpy(start), torch.from_numpy(np.maximum(start, end))


@dataclass(frozen=True)
class LevelLaw:
    """The `chances` (n, r, levels) of a list of `values` (levels,)."""

    values: Array
    chances: Array

    def log_chance(self, low: Array, high: Array) -> Array:
        """Of the values from `low` to `high`, each (n, r)."""
        chance = self.within(low, high).sum(-1)
        with np.errstate(divide="ignore"):
            return np.where((chance == 0) & (low == high), math.log(UNSEEN_CHANCE), np.log(chance))

    def draw(self, gumbel: Array, low: Array, high: Array) -> Array:
        """The value from `low` to `high` (n, r) whose log chance plus `gumbel` noise is largest."""
        with np.errstate(divide="ignore"):
            drawn = self.values[(np.log(self.within(low, high)) + gumbel).argmax(-1)]
        return np.where(low == high, low, drawn)

    def p_value(self, values: Array, uniform: Array) -> Array:
        """The chance of a level rarer than `values` (n, r), and a `uniform` part of their own."""
        own = self.within(values, values).sum(-1)
        rarer = (self.chances * (self.chances < own[..., None])).sum(-1)
        tied = (self.chances * (self.chances == own[..., None])).sum(-1)
        return np.where(own > 0, rarer + uniform * tied, UNSEEN_CHANCE)

    def within(self, low: Array, high: Array) -> Array:
        """The chances (n, r, levels), with 0 for the values outside `low` to `high`."""
        return self.chances * ((self.values >= low[..., None]) & (self.values <= high[..., None]))
