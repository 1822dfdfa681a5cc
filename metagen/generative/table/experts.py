"""The four experts side by side: how they are fitted, and what they make of a task's rows.

A *context* is a set of one task's rows, from which other rows are answered.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metagen.generative.law import Array, Index, Mask
from metagen.generative.table.kernel import ABSENT, MAX_NEIGHBOURS, Kernel, Neighbours
from metagen.generative.table.mixed_model import MixedModel, TaskPosterior
from metagen.generative.table.shares import Shares, TaskShares
from metagen.generative.table.support import PADDING, padded
from metagen.generative.table.trees import Trees
from metagen.generative.table.variables import Variables

BLOCK = 32  # varying coordinates in one mixed model; wider tables get several, for a linear cost
MAX_COVARIATES = 24  # coordinates of covariates that each block reads
MAX_INDICATED = 8  # the levels of a category that the mixed model reads as indicators
INDICATORS = (6, 20)  # at least the first many fit, and more while the coordinates are fewer
EM_ENTRIES = 5_000_000  # rows times squared coordinates, which bounds the cost of EM
EM_ROWS = 400  # of one task
REACH = 6.0  # standard deviations, beyond which a wild cell has no further influence
TUNING_TASKS = 600  # that set the kernel, the random slopes and the priors on pseudo-counts
TUNING_ROWS = 24  # of each of those
TUNING_ENTRIES = 4000  # rows in all, for which long tasks serve more than once


class Contexts(NamedTuple):
    """What the experts make of C contexts.

    Attributes:
        rows: How many each holds, (C,).
        posteriors: Of each block's mixed model.
        known: In how many rows each number is known, (C, N).
        shares: Of the levels.
        neighbours: For the kernel.
        points: Of those neighbours, (C, m, V).
    """

    rows: Index
    posteriors: list[TaskPosterior]
    known: Array
    shares: TaskShares
    neighbours: Neighbours
    points: Array


@dataclass(frozen=True)
class Experts:
    """The family's side of each expert. Points have N numbers, and then L levels.

    Args:
        numbers: N.
        indicators: The level variable and the position of each level that the mixed model reads
            as a 0 or a 1, (I, 2). Its N + I *linear coordinates* are the numbers and these.
        blocks: The mixed model of each block of those.
        shares: Of the levels.
        kernel: Over a task's rows.
        trees: Of the level variables.
    """

    numbers: int
    indicators: Index
    blocks: tuple[MixedModel, ...]
    shares: Shares
    kernel: Kernel
    trees: Trees

    @classmethod
    def fit(
        cls, variables: Variables, points: Array, owners: Index, rng: np.random.Generator
    ) -> "Experts":
        """Estimate from `points` (n, V), whose tasks and rows are each in random order."""
        count = len(variables.numbers)
        indicators = _indicators(variables)
        linear = _linear(count, indicators, points).clip(-REACH, REACH)
        is_covariate = variables.is_covariate[np.r_[:count, count + indicators[:, 0]]]
        blocks = []
        ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
        for places, covariates in _blocks(linear, is_covariate):
            budget = max(EM_ENTRIES // max(len(places), 1) ** 2, 1)
            each = np.clip(budget // (owners[-1] + 1), TUNING_ROWS, EM_ROWS)
            used = np.flatnonzero(ranks < each)[:budget]
            numbers = int((places[covariates:] < count).sum())
            x = linear[np.ix_(used, places)]
            blocks.append(MixedModel.fit(places, covariates, numbers, x, owners[used]))
        shares = Shares.fit(variables.sizes, points[:, count:], owners)

        support = _tuning_support(owners, ranks)
        rows = padded(np.where(variables.is_covariate, np.nan, points), support)
        linear = _linear(count, indicators, rows)
        blocks = [block.tuned(linear[..., block.places]) for block in blocks]
        shares = shares.with_prior(rows[..., count:])
        varying = blocks[0].places[blocks[0].covariates :]
        compared = ~(variables.is_covariate | variables.is_flag)[count:] & (variables.sizes > 1)
        blank = Kernel(varying[varying < count], np.empty(0), np.empty(0, int), np.empty((2, 0)))
        order = rng.permutation(len(points))
        trees = Trees.fit(variables, points[order], owners[order])
        experts = cls(count, indicators, tuple(blocks), shares, blank, trees)
        kernel = experts._fitted_kernel(rows, support != PADDING, np.flatnonzero(compared), rng)
        return replace(experts, kernel=kernel)

    @cached_property
    def width(self) -> int:
        """The number of linear coordinates."""
        return self.numbers + len(self.indicators)

    @cached_property
    def spreads(self) -> Array:
        """Each number's standard deviation within a task, (N,)."""
        spreads = np.empty(self.width)
        for block in self.blocks:
            spreads[block.places] = np.sqrt(np.diagonal(block.within))
        return spreads[: self.numbers]

    def linear(self, points: Array) -> Array:
        """The linear coordinates (..., N + I) of `points` (..., V)."""
        return _linear(self.numbers, self.indicators, points)

    def contexts(self, rows: Array, present: Mask) -> Contexts:
        """Read C contexts.

        Args:
            rows: Their points, (C, m, V), with NaN for padding and for all covariates.
            present: Marks the rows that are not padding, (C, m).
        """
        linear = self.linear(rows)
        linear[..., : self.numbers] = _winsorised(rows[..., : self.numbers], self.spreads)
        posteriors = [block.posterior(linear[..., block.places]) for block in self.blocks]
        levels = rows[..., self.numbers :]
        shares = self.shares.posterior(levels)
        near = slice(MAX_NEIGHBOURS)
        first = posteriors[0]
        centred = (first.completed[:, near] - first.mean[:, None])[..., self.compared]
        own_shares = self._own_shares(levels[:, near], shares)[..., self.kernel.levels]
        parts = (
            centred,
            ~np.isnan(rows[:, near, self.kernel.numbers]),
            levels[:, near],
            self.kernel.bonus(own_shares),
            np.where(present[:, near], 0, ABSENT),
        )
        neighbours = Neighbours(*(np.ascontiguousarray(part, np.float32) for part in parts))
        known = (~np.isnan(rows[..., : self.numbers])).sum(1)
        return Contexts(present.sum(1), posteriors, known, shares, neighbours, rows[:, near])

    @cached_property
    def compared(self) -> Index:
        """Where the first block has the numbers that the kernel compares."""
        block = self.blocks[0]
        return np.flatnonzero(np.isin(block.places, self.kernel.numbers))

    def _own_shares(self, levels: Array, task: TaskShares) -> Array:
        """The share in its task of each of `levels` (C, m, L). A new level counts as one row."""
        places = self.shares.places(levels)
        shares = np.pad(task.shares, ((0, 0), (0, 1)))
        found = shares[np.arange(len(levels))[:, None, None], places]
        return np.where(found > 0, found, 1 / (1 + task.counts[:, None]))

    def _fitted_kernel(
        self, rows: Array, present: Mask, levels: Index, rng: np.random.Generator
    ) -> Kernel:
        contexts = self.contexts(rows, present)
        neighbours = contexts.neighbours
        # An empty cell is drawn, since cells at their means would seem closer than they are.
        spread = self.spreads[self.kernel.numbers]
        noise = (1 - neighbours.known) * spread * rng.standard_normal(neighbours.known.shape)
        positions = rows[..., self.numbers :]
        shares = self._own_shares(positions, contexts.shares)
        x = neighbours.numbers + noise
        return Kernel.fit(
            self.kernel.numbers, levels, x, positions[..., levels], shares[..., levels], present
        )


def _linear(numbers: int, indicators: Index, points: Array) -> Array:
    levels = points[..., numbers + indicators[:, 0]]
    marks = np.where(levels >= 0, levels == indicators[:, 1], np.nan)
    return np.concatenate([points[..., :numbers], marks], -1)


def _winsorised(numbers: Array, spreads: Array) -> Array:
    """Pull in the cells of `numbers` (C, m, N) that lie far beyond their context's quartiles."""
    last = (~np.isnan(numbers)).sum(1, keepdims=True).clip(1) - 1
    places = np.concatenate([-(-last // 4), 3 * last // 4], 1)
    quartiles = np.take_along_axis(np.sort(numbers, 1), places, 1)
    low = quartiles.min(1, keepdims=True)
    high = quartiles.max(1, keepdims=True)
    reach = REACH * np.maximum(spreads, high - low)
    return numbers.clip(low - reach, high + reach)


def _indicators(variables: Variables) -> Index:
    """All but the commonest level of the shortest lists, as far as there is room."""
    count = len(variables.numbers)
    fixed = int(variables.is_covariate[:count].sum())
    least, coordinates = INDICATORS
    room = {True: MAX_COVARIATES - fixed, False: max(least, coordinates - count + fixed)}
    indicators = []
    for k in np.argsort(variables.sizes, kind="stable").tolist():
        size = variables.sizes[k]
        is_covariate = bool(variables.is_covariate[count + k])
        if size <= min(MAX_INDICATED, room[is_covariate] + 1) and not variables.is_flag[count + k]:
            indicators += [(k, position) for position in range(1, size)]
            room[is_covariate] -= size - 1
    return np.array(indicators, np.int64).reshape(-1, 2)


def _blocks(linear: Array, is_covariate: Mask) -> list[tuple[Index, int]]:
    """Each block's coordinates, and how many covariates they begin with.

    Related coordinates share a block. Covariates that find no room get blocks of their own.
    """
    covariates = np.flatnonzero(is_covariate)
    shared = covariates[:MAX_COVARIATES]
    varying = np.flatnonzero(~is_covariate)
    if len(varying) > BLOCK:
        varying = varying[_chained(linear[:, varying])]
    parts = np.array_split(varying, max(-(-len(varying) // BLOCK), 1))
    blocks = [(np.concatenate([shared, np.sort(part)]), len(shared)) for part in parts]
    for start in range(MAX_COVARIATES, len(covariates), BLOCK):
        rest = covariates[start : start + BLOCK]
        blocks.append((rest, len(rest)))
    return blocks


def _chained(x: Array) -> Index:
    """An order of the columns of `x` in which each is the most correlated with the last few."""
    centred = np.nan_to_num(x - np.nanmean(x, 0))
    centred /= np.linalg.norm(centred, axis=0) + 1e-12
    closeness = np.abs(centred.T @ centred)
    order = [0]
    while len(order) < len(closeness):
        scores = closeness[order[-BLOCK // 4 :]].max(0)
        scores[order] = -1
        order.append(int(scores.argmax()))
    return np.array(order)


def _tuning_support(owners: Index, ranks: Index) -> Index:
    """Contexts (C, `TUNING_ROWS`) that cut up the first tasks' rows."""
    tasks = min(owners[-1] + 1, TUNING_TASKS)
    pieces = max(TUNING_ENTRIES // (tasks * TUNING_ROWS), 1)
    used = np.flatnonzero((owners < tasks) & (ranks < pieces * TUNING_ROWS))[:TUNING_ENTRIES]
    piece, place = np.divmod(ranks[used], TUNING_ROWS)
    contexts = np.unique(owners[used] * pieces + piece, return_inverse=True)[1]
    support = np.full((contexts.max() + 1, place.max() + 1), PADDING)
    support[contexts, place] = used
    return support
