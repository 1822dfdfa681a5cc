"""Draw independent rows of a batch's tasks, perhaps under conditions."""

from dataclasses import dataclass, replace

import numpy as np

from metagen.errors import InputError, warn
from metagen.generative.law import NO_TWIN, Array, Asked, Boxes, Index, Mask
from metagen.generative.table.adapted import Adapted
from metagen.generative.table.answering import Answerer
from metagen.generative.table.chain import Chain, importance_sample
from metagen.generative.table.noise import Independent
from metagen.generative.table.pseudo_counts import softmax
from metagen.generative.table.variables import CALENDAR, WEEK, Variables
from metagen.progress import progress_bar

PIECE = 1024  # draws of one task at a time
CANDIDATES = 4  # for each row under conditions, and at least for each box
MIN_CANDIDATES = 256
MIN_KEPT = 0.1  # the share of the weight that capping must leave, or the rows get a warning
MAX_REDRAWS = 200  # A range of hours within one week may accept one row in fifty.


@dataclass(frozen=True)
class Sampler:
    """Draws from the tasks of `adapted`.

    Args:
        adapted: The batch.
        given: The conditions, or None.
        order: The variables to draw.
        rng: Draws the noise.
        allowed: For some level variables, the levels that may be drawn.
    """

    adapted: Adapted
    given: Boxes | None
    order: list[int]
    rng: np.random.Generator
    allowed: dict[int, Mask] | None = None

    def sample(self, owners: Index) -> Array:
        """One row of values (n, V) for each of `owners`.

        Raises:
            InputError: If no row, or almost none, meets the conditions.
        """
        owners = np.minimum(owners, self.adapted.count)
        values = np.empty((len(owners), len(self.adapted.variables)))
        pending = np.arange(len(owners))
        with progress_bar("drawing rows", len(owners), delay=3) as advance:
            for _ in range(MAX_REDRAWS):
                for start in range(0, len(pending), PIECE * 8):
                    rows = pending[start : start + PIECE * 8]
                    values[rows] = self._rows(owners[rows])
                    advance(len(rows))
                pending = pending[~self._is_valid(values[pending])]
                if not len(pending):
                    return values
        raise InputError("too few rows under this model meet the conditions and its rules to draw")

    def _rows(self, owners: Index) -> Array:
        """A task's rows are the draws of one asked row, and so share the experts' algebra."""
        order = np.argsort(owners, kind="stable")
        ranks = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
        place = ranks % PIECE
        asked_row = np.cumsum(place == 0) - 1
        tasks = owners[order][place == 0]
        draws = int(place.max()) + 1
        asked = Asked(np.empty((len(tasks), 0)), tasks, np.full(len(tasks), NO_TWIN))
        known = self.adapted.covariates(asked)
        drawn = np.empty((len(tasks), draws, known.shape[1]))
        for chunk in self.adapted.chunks(asked, max(draws, self._candidates(draws))):
            chain = self._conditioned(chunk.answerer, known[chunk.rows], draws)
            chain.draw(self.order, Independent(self.rng), allowed=self.allowed)
            drawn[chunk.rows] = chain.values
        values = np.empty((len(owners), known.shape[1]))
        values[order] = drawn[asked_row, place]
        return values

    def _conditioned(self, answerer: Answerer, known: Array, draws: int) -> Chain:
        """A chain that is filled as far as the last condition, by importance resampling."""
        if self.given is None:
            return Chain.start(answerer, known, draws)
        boxes = _in_variables(answerer.variables, self.given)
        cases = boxes.shape[1]
        box = boxes[:, None, np.arange(self._candidates(draws)) % cases].repeat(len(known), 1)
        is_named = (boxes != answerer.variables.bounds[:, None]).any((0, 1))
        is_outside = ((known[:, None] < box[0]) | (known[:, None] > box[1]))[..., is_named].any(-1)
        chain, log_weights = importance_sample(answerer, known, box, Independent(self.rng))
        is_outside |= ((chain.values < box[0]) | (chain.values > box[1]))[..., is_named].any(-1)
        log_weights[is_outside] = -np.inf
        if np.isinf(log_weights).all(1).any():
            raise InputError(
                "the conditions are impossible: they contradict the task's covariates, or leave "
                "none of the values that a column holds"
            )
        weights = softmax(log_weights, 1).reshape(len(known), -1, cases)
        # Where a few weights would rule a box, its proposals are trusted more than their weights.
        ceiling = 2 * np.quantile(weights, 1 - 0.5 / CANDIDATES, 1, keepdims=True)
        capped = np.where(ceiling > 0, np.minimum(weights, ceiling), weights)
        kept = capped.sum(1, keepdims=True)
        if (kept.sum(2) < MIN_KEPT).any():
            warn(
                "the conditions are very unlikely under this model, so the rows follow it only "
                "roughly"
            )
        weights = capped * weights.sum(1, keepdims=True) / kept.clip(1e-300)
        picks = np.stack([self._resampled(row.ravel(), draws) for row in weights])
        rows = np.arange(len(known))[:, None]
        return replace(chain, values=chain.values[rows, picks], points=chain.points[rows, picks])

    def _candidates(self, draws: int) -> int:
        if self.given is None:
            return draws
        cases = len(self.given.low)
        return max(-(-max(CANDIDATES * draws, MIN_CANDIDATES) // cases), CANDIDATES) * cases

    def _resampled(self, weights: Array, draws: int) -> Index:
        """Systematic resampling in random order, which repeats as few candidates as it can."""
        order = self.rng.permutation(len(weights))
        rungs = (self.rng.permutation(draws) + self.rng.random()) / draws
        ladder = np.cumsum(weights[order])
        return order[np.searchsorted(ladder, rungs * ladder[-1], "right")]

    def _is_valid(self, values: Array) -> Mask:
        """Limits cannot foresee every clash of rules, nor a date's bound within a week."""
        variables = self.adapted.variables
        constraints = variables.constraints
        codes = variables.codes(values)
        is_valid = constraints.outside(codes).sum(1) + constraints.broken(codes).sum(1) == 0
        if self.given is not None:
            split = np.unique(variables.columns[~variables.is_whole & ~variables.is_flag])
            low, high = (end[:, None, split] for end in self.given)
            is_valid &= ((low <= codes[:, split]) & (codes[:, split] <= high)).all(-1).any(0)
        return is_valid


def _in_variables(variables: Variables, given: Boxes) -> Array:
    """The least and the most of each variable in each box, (2, boxes, V).

    A range of a split date limits its week, and one moment fixes all its parts.
    """
    ends = np.stack(given)
    boxes = np.where(variables.is_whole, ends[..., variables.columns], variables.bounds[:, None])
    for v, source in enumerate(variables.sources):
        if source.part in CALENDAR:
            codes = np.where(np.isinf(ends[..., source.column]), np.nan, ends[..., source.column])
            parts = variables.schema.fields[source.column].split(codes.ravel())
            part = np.asarray(parts[CALENDAR.index(source.part)]).reshape(codes.shape)
            is_fixed = ~np.isnan(codes) & ((source.part == WEEK) | (codes[0] == codes[1]))
            boxes[..., v] = np.where(is_fixed, part, boxes[..., v])
    return boxes
