"""Rehearsed questions: a few of a task's rows as the context, and another row with cells hidden."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from metagen.generative.law import Array, Index, Mask
from metagen.generative.table.experts import Experts
from metagen.generative.table.features.reading import OWN_GAPS, Features, read
from metagen.generative.table.support import PADDING, alike, padded, runs
from metagen.generative.table.variables import Variables

MAX_SUPPORT = 128
QUERIES = 16  # the most rows that share a context
NO_SUPPORT = 0.08  # the share of contexts that are empty, as a new task's is
SUPPORT_SKEW = 0.7  # under 1, a context's size leans from log-uniform towards its task's
GROUP_ROWS = 1024  # of contexts, that are read at once
# What rows are rehearsed for: `predict` and `outliers`, `impute`, and `sample` and `log_prob`.
ONE_HIDDEN = 0.3
SOME_HIDDEN = 0.35
MOSTLY_HIDDEN = 0.25  # of the rows with some hidden cells: from half of the cells to all
LATER_WEIGHT = 0.5  # of all other hidden cells together, beside the one that a chain draws next


class Batch(NamedTuple):
    """n questions, as tensors.

    Attributes:
        features: Of what is shown.
        start: Where each number's true cell begins, (n, N).
        width: Its width, (n, N).
        levels: The true levels' places on the axis of all levels, (n, L).
        weights: Of each variable in the loss, and 0 if it is shown or empty, (n, V).
    """

    features: Features
    start: Tensor
    width: Tensor
    levels: Tensor
    weights: Tensor

    def take(self, rows: Tensor | slice) -> "Batch":
        """Some of the questions."""
        features = Features(*(part[rows] for part in self.features))
        return Batch(features, *(part[rows] for part in self[1:]))


@dataclass(frozen=True)
class Episodes:
    """Draws questions from some tasks.

    Args:
        variables: Of the table.
        experts: The family's.
        values: The rows, (n, V).
        owners: Their tasks, (n,).
        askable: Marks the rows that may be asked about, (n,). Any row may be in a context.
    """

    variables: Variables
    experts: Experts
    values: Array
    owners: Index
    askable: Mask

    @cached_property
    def points(self) -> Array:
        """The rows' points, (n, V)."""
        return self.variables.points(self.values)

    def known_cells(self, rows: Mask) -> Index:
        """How many cells (V,) of each variable `rows` know. A task's covariate is one cell."""
        known = (~np.isnan(self.values[rows])).sum(0)
        tasks = len(np.unique(self.owners[rows]))
        return np.where(self.variables.is_covariate, known.clip(max=tasks), known)

    def draw(self, count: int, rng: np.random.Generator, device: torch.device) -> Batch:
        """About `count` questions, in random order."""
        parts = []
        for rows, context, support in self.contexts(count, rng):
            in_context = padded(self.points, support)
            in_context[..., self.variables.is_covariate] = np.nan
            contexts = self.experts.contexts(in_context, support != PADDING)
            shown, gaps, weights = _masks(self.variables, self.points[rows], rng)
            reading = read(
                self.variables, self.experts, contexts, context, shown[:, None], gaps, slice(None)
            )
            parts.append([*(part[:, 0] for part in reading.features), rows, weights])
        *features, rows, weights = map(np.concatenate, zip(*parts, strict=True))
        order = rng.permutation(len(rows))
        levels = self.experts.shares.places(self.points[rows, self.experts.numbers :])
        weights[:, self.experts.numbers :] *= levels < len(self.experts.shares.family)

        def tensor(array: Array) -> Tensor:
            return torch.as_tensor(array[order].astype(np.float32, copy=False), device=device)

        start, width = (tensor(edge[rows]) for edge in self._cells)
        places = torch.as_tensor(levels[order], device=device)
        return Batch(Features(*map(tensor, features)), start, width, places, tensor(weights))

    def contexts(self, count: int, rng: np.random.Generator) -> list[tuple[Index, Index, Index]]:
        """Groups of about `count` rows in all: the rows, each one's context, and the support."""
        _, owners, sizes = np.unique(self.owners, return_inverse=True, return_counts=True)
        starts = np.cumsum(sizes) - sizes
        order = np.argsort(owners + rng.random(len(owners)))
        chances = np.bincount(owners, self.askable) / self.askable.sum()
        tasks = rng.choice(len(sizes), count, p=chances)
        most = np.minimum(sizes[tasks] - 1, MAX_SUPPORT)
        shown = ((most + 1) ** (rng.random(count) ** SUPPORT_SKEW)).astype(np.int64).clip(max=most)
        shown[rng.random(count) < NO_SUPPORT] = 0
        asked = np.minimum(sizes[tasks] - shown, QUERIES)
        used = slice(np.searchsorted(np.cumsum(asked) * self.askable.mean(), count) + 1)
        tasks, shown, asked = tasks[used], shown[used], asked[used]

        # An episode is a stretch of its task's shuffled rows, which may wrap round.
        offsets = rng.integers(sizes[tasks])
        places = (offsets[:, None] + np.arange((shown + asked).max())) % sizes[tasks, None]
        stretches = order[starts[tasks, None] + places]
        firsts = stretches.shape[1] * np.arange(len(tasks))
        groups = []
        for group in alike(shown, shown + asked, GROUP_ROWS):
            support = runs(stretches.ravel(), firsts[group], shown[group])
            queries = runs(stretches.ravel(), firsts[group] + shown[group], asked[group])
            context, place = np.nonzero((queries != PADDING) & self.askable[queries])
            if len(context):
                groups.append((queries[context, place], context, support))
        return groups or self.contexts(2 * count, rng)

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """The start and the width of each number's cell, each (n, N)."""
        start, width = np.empty((2, len(self.values), len(self.variables.numbers)))
        for v in range(start.shape[1]):
            known = np.nan_to_num(self.values[:, v])
            cells = self.variables.cells(v, known, known)
            start[:, v] = cells.start
            width[:, v] = (cells.end - cells.start).clip(1e-7)
        return start, width


def _masks(
    variables: Variables, points: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Hide cells of `points` (n, V) as the questions do.

    Returns:
        The points that are shown, the `gaps` (n,) for the features, and the loss's weights (n, V).
    """
    n = len(points)
    columns = variables.columns
    is_flag = variables.is_flag
    known = ~np.isnan(points)
    kind = rng.random(n)
    is_chain = kind > ONE_HIDDEN + SOME_HIDDEN
    luck = rng.random((n, columns.max() + 1))[:, columns]
    rank = np.argsort(variables.order)

    # A question hides whole columns, which then look like any other gap.
    rate = rng.uniform(0, 0.5, (n, 1)) + 0.5 * (rng.random((n, 1)) < MOSTLY_HIDDEN)
    rate = rate * (kind > ONE_HIDDEN)[:, None] * np.where(variables.is_covariate, 0.5, 1)
    least = np.where(known & ~is_flag, luck, np.inf).min(1, keepdims=True)
    hidden = (luck < rate) | (luck == least)
    looks_empty = np.where(is_flag, points == 1, ~known) | hidden
    gaps = np.where(kind > ONE_HIDDEN, looks_empty[:, ~is_flag].mean(1) * ~is_chain, OWN_GAPS)
    # Drawing fills the hidden cells in order, so those before some cell are shown again.
    is_target = hidden & known & ~is_flag
    turn = np.where(is_target, rng.random(points.shape), -1).argmax(1)
    is_drawn = rank < rank[turn, None] * (rng.random((n, 1)) < 0.5)
    asked = np.where(is_flag, looks_empty, np.where(hidden & ~is_drawn, np.nan, points))

    # A chain shows the cells before the next one, and its flags only when it draws those too.
    # Its turn and its weights ignore the row's gaps, which would bias the columns that they follow.
    in_turn = ~(is_flag & (rng.random((n, 1)) < 0.5))
    turn = np.where(in_turn, rng.random(points.shape), -1).argmax(1)
    ahead = rank - rank[turn, None]
    later = (ahead > 0).sum(1, keepdims=True).clip(1)
    in_chain = np.where(ahead == 0, 1, LATER_WEIGHT / later)

    shown = np.where(is_chain[:, None], np.where(in_turn & (ahead < 0), points, np.nan), asked)
    targets = known & np.isnan(shown) & ~_determined(variables, np.isnan(shown))
    in_question = (hidden & ~is_drawn & ~is_flag).sum(1, keepdims=True).clip(1) ** -0.5
    return shown, gaps, np.where(is_chain[:, None], in_chain, in_question) * targets


def _determined(variables: Variables, unknown: Mask) -> Mask:
    """Mark the `unknown` (n, V) cells that a sum fixes. They need no law, and have no density."""
    constraints = variables.constraints
    terms = (constraints.matrix[constraints.equal] != 0)[:, variables.columns] & variables.is_whole
    is_last = unknown.astype(float) @ terms.T == 1
    return is_last @ terms
