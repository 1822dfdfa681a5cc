"""Walk through a row's variables in order, drawing or scoring each given those before it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from metagen.generative.law import Array, Index, Mask
from metagen.generative.table.answering import Answer, Answerer
from metagen.generative.table.cells import LevelLaw, NumberLaw
from metagen.generative.table.features.reading import OWN_GAPS
from metagen.generative.table.limits import limits
from metagen.generative.table.noise import Noise


@dataclass(frozen=True)
class Chain:
    """n rows with r draws each, which fill up in place.

    Args:
        answerer: Of these rows.
        values: (n, r, V), with NaN for an unknown one.
        points: What the network is shown of those, (n, r, V).
        gaps: As in `features.reading.read`, (n,).
    """

    answerer: Answerer
    values: Array
    points: Array
    gaps: Array

    @classmethod
    def start(cls, answerer: Answerer, values: Array, draws: int = 1) -> "Chain":
        """The chain of the rows `values`, (n, V) or (n, r, V), with at least `draws` draws."""
        variables = answerer.variables
        values = values[:, None] if values.ndim == 2 else values
        shape = len(values), max(draws, values.shape[1]), len(variables)
        points = np.broadcast_to(variables.points(values), shape).copy()
        return cls(answerer, np.broadcast_to(values, shape).copy(), points, np.zeros(len(values)))

    def with_gaps(self) -> "Chain":
        """This chain, with its unknown cells read as gaps in a user's rows."""
        is_cell = ~self.answerer.variables.is_flag
        return replace(self, gaps=np.isnan(self.values[:, 0, is_cell]).mean(1))

    def gaps_for(self, column: int) -> Array:
        """The `gaps` (n,) of a question about one column alone, which is then taken as hidden.

        A row's other gaps are its own unless it lacks a column that the family always had.
        """
        variables = self.answerer.variables
        is_own = variables.columns == column
        unknown = np.isnan(self.values[:, 0])
        has_flag = np.isin(variables.columns, variables.columns[variables.is_flag])
        is_withheld = unknown & ~is_own & (variables.is_flag | ~has_flag)
        shares = (unknown | is_own)[:, ~variables.is_flag].mean(1)
        return np.where(is_withheld.any(1), shares, OWN_GAPS)

    def ask(self, v: int, rows: Index) -> Answer:
        """What the network says of the variable `v` in `rows`."""
        return self.answerer.ask(rows, self.points[rows], self.gaps[rows], slice(v, v + 1))

    def ask_as_hidden(self, v: int, rows: Index) -> Answer:
        """What it would say if the cells of `v`, which `rows` know, were empty."""
        variables = self.answerer.variables
        column = variables.columns[v]
        points = self.points[rows]
        points[..., v] = np.nan
        points[..., variables.is_flag & (variables.columns == column)] = 1
        return self.answerer.ask(rows, points, self.gaps_for(column)[rows], slice(v, v + 1))

    def draw(
        self,
        order: Iterable[int],
        noise: Noise,
        allowed: dict[int, Mask] | None = None,
        shown: bool = True,
    ) -> None:
        """Fill the unknown values of the variables in `order`.

        Args:
            order: The variables.
            noise: Picks the values.
            allowed: For some level variables, the levels that may be drawn.
            shown: Whether later variables depend on the drawn ones, other than by rules.
        """
        bounds = self.answerer.variables.bounds[:, None, None]
        for v in order:
            if len(rows := np.flatnonzero(np.isnan(self.values[:, 0, v]))):
                drawn, *_ = self._drawn(v, rows, noise, bounds, (allowed or {}).get(v))
                self._fill(v, rows, drawn, shown)

    def propose(self, order: Iterable[int], wanted: Mask, noise: Noise, box: Array) -> Array:
        """Fill the unknown ones of the `wanted` (n, V) values from within `box` (2, n, r, V).

        Returns:
            The log density of each draw, (n, r).
        """
        total = np.zeros(self.values.shape[:2])
        for v in order:
            if len(rows := np.flatnonzero(np.isnan(self.values[:, 0, v]) & wanted[:, v])):
                drawn, law, low, high = self._drawn(v, rows, noise, box[:, rows], None)
                total[rows] += log_density(law, drawn, low, high)
                self._fill(v, rows, drawn, shown=True)
        return total

    def score(self, truth: Array) -> Array:
        """Fill in the known values of `truth` (n, r, V), and return their log density, (n, r)."""
        variables = self.answerer.variables
        total = np.zeros(truth.shape[:2])
        for v in variables.order:
            is_scored = np.isnan(self.values[:, 0, v]) & ~np.isnan(truth[:, 0, v])
            if len(rows := np.flatnonzero(is_scored & ~variables.is_flag[v])):
                low, high = limits(variables, v, self.values[rows], variables.bounds[:, None, None])
                total[rows] += log_density(self.ask(v, rows).law(v), truth[rows, :, v], low, high)
                self._fill(v, rows, truth[rows, :, v], shown=True)
        return total

    def _drawn(
        self, v: int, rows: Index, noise: Noise, box: Array, allowed: Mask | None
    ) -> tuple[Array, NumberLaw | LevelLaw, Array, Array]:
        """Draws (rows, r) of the variable `v`, their law, and the limits that they keep."""
        answer = self.ask(v, rows)
        law = answer.law(v)
        low, high = limits(self.answerer.variables, v, self.values[rows], box)
        if isinstance(law, NumberLaw):
            drawn = law.quantiles(noise.scores(v, rows, answer)[..., None], low, high)[..., 0]
        else:
            law = law if allowed is None else LevelLaw(law.values, law.chances * allowed)
            drawn = law.draw(noise.gumbel(v, rows, answer, len(law.values)), low, high)
        return np.where(low == high, low, drawn), law, low, high

    def _fill(self, v: int, rows: Index, values: Array, shown: bool) -> None:
        self.values[rows, :, v] = values
        if shown:
            self.points[rows, :, v] = self.answerer.variables.point(v, values)


def importance_sample(
    answerer: Answerer, of_task: Array, box: Array, noise: Noise
) -> tuple[Chain, Array]:
    """Draw rows within boxes, and weigh them by the density of the chain in its fixed order.

    Variables after the last one that a box limits need no draw. The others are proposed as
    `impute` would fill them, so the weights are nearly equal.

    Args:
        answerer: Of n rows.
        of_task: Their tasks' known covariates, and NaN for the other variables, (n, V).
        box: The least and the most of each variable in each draw, (2, n, r, V).
        noise: Picks the values.

    Returns:
        The chain of the draws so far, and log weights (n, r) whose mean is the boxes' density.
    """
    variables = answerer.variables
    is_point = (box[0] == box[1]).all(1)
    is_limited = is_point | (box != variables.bounds[:, None, None]).any((0, 2))
    rank = np.argsort(variables.order)
    last = np.where(is_limited & np.isnan(of_task), rank, -1).max(1, keepdims=True)
    values = np.where(is_point[:, None], box[0], of_task[:, None])
    proposal = Chain.start(answerer, variables.with_flags(values)).with_gaps()
    ranges_first = sorted(variables.order, key=lambda v: not is_limited[:, v].any())
    log_proposal = proposal.propose(ranges_first, rank <= last, noise, box)
    chain = Chain.start(answerer, of_task, box.shape[2])
    with np.errstate(invalid="ignore"):
        log_weights = chain.score(proposal.values) - log_proposal
    return chain, np.where(np.isfinite(log_weights), log_weights, -np.inf)


def log_density(law: NumberLaw | LevelLaw, values: Array, low: Array, high: Array) -> Array:
    """Of `values` (n, r) under `law`, cut off at `low` and `high`. A value that they fix gives 0.

    A value that breaks a bound or a rule is scored as if there were none.
    """
    is_kept = (low <= values) & (values <= high)
    total = law.log_chance(np.where(is_kept, low, -np.inf), np.where(is_kept, high, np.inf))
    with np.errstate(invalid="ignore"):
        return np.where(low == high, 0, law.log_chance(values, values) - total)
