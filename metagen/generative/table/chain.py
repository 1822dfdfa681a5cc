"""Walk through a row's variables in order, drawing or scoring each given those before it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from metagen.generative.law import Array, Index, Mask
from metagen.generative.table.answering import Answer, Answerer
from metagen.generative.table.cells import LevelLaw, NumberLaw
from metagen.generative.table.limits import limits
from metagen.generative.table.noise import Noise


@dataclass(frozen=True)
class Chain:
    """n rows with r draws each, which fill up in place.

    Args:
        answerer: Of these rows.
        values: (n, r, V), with NaN for an unknown one.
        points: What the network is shown of those, (n, r, V).
        gaps: As in `features.read`, (n,).
    """

    answerer: Answerer
    values: Array
    points: Array
    gaps: Array

    @classmethod
    def start(cls, answerer: Answerer, values: Array, draws: int = 1) -> "Chain":
        """The chain of rows (n, V) or (n, r, V). Their gaps are evidence if their flags are known."""
        variables = answerer.variables
        values = values[:, None] if values.ndim == 2 else values
        shape = len(values), max(draws, values.shape[1]), len(variables)
        points = np.broadcast_to(variables.points(values), shape).copy()
        return cls(answerer, np.broadcast_to(values, shape).copy(), points, np.zeros(len(values)))

    def with_gaps(self) -> "Chain":
        """This chain, with its unknown cells read as gaps in a user's rows."""
        is_cell = ~self.answerer.variables.is_flag
        return replace(self, gaps=np.isnan(self.values[:, 0, is_cell]).mean(1))

    def ask(self, v: int, rows: Index) -> Answer:
        """What the network says of the variable `v` in `rows`."""
        return self.answerer.ask(rows, self.points[rows], self.gaps[rows], slice(v, v + 1))

    def draw(
        self,
        order: Iterable[int],
        noise: Noise,
        box: Array | None = None,
        allowed: dict[int, Mask] | None = None,
        shown: bool = True,
    ) -> Array:
        """Fill the unknown values of the variables in `order`.

        Args:
            order: The variables.
            noise: Picks the values.
            box: The least and the most of each variable, (2, n, r, V). By default, its bounds.
            allowed: For some level variables, the levels that may be drawn.
            shown: Whether later variables depend on the drawn ones, other than by rules.

        Returns:
            The log chance that each draw had of lying in `box`, (n, r).
        """
        variables = self.answerer.variables
        bounds = variables.bounds[:, None, None]
        log_chance = np.zeros(self.values.shape[:2])
        for v in order:
            rows = np.flatnonzero(np.isnan(self.values[:, 0, v]))
            if not len(rows):
                continue
            answer = self.ask(v, rows)
            law = answer.law(v)
            values = self.values[rows]
            low, high = free = limits(variables, v, values, bounds)
            if box is not None:
                low, high = limits(variables, v, values, box[:, rows])
                log_chance[rows] += law.log_chance(low, high) - law.log_chance(*free)
            if isinstance(law, NumberLaw):
                scores = noise.scores(v, rows, answer)[..., None]
                drawn = np.where(low == high, low, law.quantiles(scores, low, high)[..., 0])
            else:
                law = LevelLaw(law.values, law.chances * (allowed or {}).get(v, 1))
                drawn = law.draw(noise.gumbel(v, rows, answer, len(law.values)), low, high)
            self._fill(v, rows, drawn, shown)
        return log_chance

    def score(self, truth: Array) -> Array:
        """Fill in the known values of `truth` (n, V), and return their log density, (n,)."""
        variables = self.answerer.variables
        total = np.zeros(len(truth))
        for v in variables.order:
            rows = np.flatnonzero(np.isnan(self.values[:, 0, v]) & ~np.isnan(truth[:, v]))
            if not len(rows):
                continue
            law = self.ask(v, rows).law(v)
            value = truth[rows, v, None]
            low, high = limits(variables, v, self.values[rows], variables.bounds[:, None, None])
            # A value that breaks a bound or a rule is scored as if there were none.
            is_kept = (low <= value) & (value <= high)
            free = law.log_chance(np.where(is_kept, low, -np.inf), np.where(is_kept, high, np.inf))
            total[rows] += np.where(low == high, 0, law.log_chance(value, value) - free)[:, 0]
            self._fill(v, rows, value, shown=True)
        return total

    def _fill(self, v: int, rows: Index, values: Array, shown: bool) -> None:
        self.values[rows, :, v] = values
        if shown:
            self.points[rows, :, v] = self.answerer.variables.point(v, values)
