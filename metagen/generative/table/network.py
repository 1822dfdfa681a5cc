"""The masked network: the law of each unknown cell, given a row's known cells and the experts.

It has two parts. A small *referee*, which all variables share, weighs the experts' answers for one
cell. A *trunk* reads the whole row, and learns what the experts miss: curves, thresholds,
interactions and what a gap tells. Untrained, the network gives the mixed model's answer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, silu

from metagen.generative.law import Array
from metagen.generative.table.coordinates import FARTHEST
from metagen.generative.table.features.levels import LEVEL_FEATURES, RATIOS
from metagen.generative.table.features.numbers import NUMBER_FEATURES, SHIFTS
from metagen.generative.table.features.reading import SUMMARY, Features
from metagen.generative.table.features.stacking import LIMIT
from metagen.generative.table.kernel import HEADS
from metagen.generative.table.logistic import LogisticMixture
from metagen.nn.layers import seeded_layer
from metagen.stochastic.seeding import normal, uniform

REFEREE = 16  # units
BLOCKS = 2
# Equal logistics at these centres and of this scale add up to nearly a standard normal.
CENTRES = (-1.0, -0.28, 0.28, 1.0)
SCALE = 0.374
COMPONENTS = len(CENTRES)
SHAPE = 2 + 3 * COMPONENTS  # a common shift and stretch, and each component's weight, centre, scale
KNOTS = (-2.0, -1.3, -0.8, -0.4, 0.0, 0.4, 0.8, 1.3, 2.0)  # of the ramps that encode a number
FIRST_GATES = (1.0, 1.0, 1.0, 0.5, *[0.0] * HEADS)  # in the order of the features' `ratios`
MAX_READ_LEVELS = 100  # of one variable that the trunk tells apart; rarer ones share an input
MAX_LOG_STRETCH = 7.0
WILD = 0.0005  # the share of a number's cells, at either end, that do not count as met
GAPPY = 0.1  # the share of gaps from which a number may be unknown over a whole stretch of rows
MARGIN = 0.25  # standard deviations beyond those, from which all that was learned fades
DROPOUT = 0.1
JITTER = 0.2  # added to the hints in training, so that the trunk cannot know a task by its mean
TRUNK_DROPOUT = 0.05  # the share of training rows answered without the trunk, so that it can fade


class Laws(NamedTuple):
    """The wanted variables' laws in n rows: `numbers` (cells,), and the levels' `logits` (n, F)."""

    numbers: LogisticMixture
    logits: Tensor


class MaskedNetwork(nn.Module):
    """Predicts V = N + L variables.

    Args:
        numbers: N.
        sizes: How many levels each of the L other variables has.
        hints: The length of the features' `hints`.
        width: Of the trunk.
        rng: Draws the first weights.

    Attributes:
        trust: For each variable, how far the trunk counts, and how far all that was learned, from 0
            to 1, (2, V).
        trunk_gain: The nats that the trunk gained in a held-out cell of each variable, (V,).
        log_shares: The family's shares of the levels, (F,).
        reach: The least and the greatest points that training met where each number was known, and
            last in any row, (N + 1, 2, N). What was learned fades beyond them.
    """

    trust: Tensor
    trunk_gain: Tensor
    log_shares: Tensor
    reach: Tensor

    def __init__(
        self, numbers: int, sizes: Sequence[int], hints: int, width: int, rng: torch.Generator
    ) -> None:
        super().__init__()
        self.numbers = numbers
        self.sizes = np.array(sizes, np.int64)
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        self.read_sizes = self.sizes.clip(max=MAX_READ_LEVELS)
        variables = numbers + len(sizes)
        levels = int(self.starts[-1])
        inputs = numbers * (1 + len(KNOTS)) + int(self.read_sizes.sum()) + hints + SUMMARY
        like = torch.empty(0, dtype=torch.float32)

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(like.new_zeros(shape))

        self.entry = seeded_layer(nn.Linear, inputs, width, rng=rng)
        self.inner = nn.ModuleList(
            seeded_layer(nn.Linear, width, width, rng=rng) for _ in range(2 * BLOCKS)
        )
        self.number_head = zeros(numbers, REFEREE + SHAPE, width)
        self.level_advice = zeros(len(sizes), REFEREE, width)
        self.level_head = zeros(levels, width)

        self.identity = zeros(variables, REFEREE)
        self.summary = seeded_layer(nn.Linear, SUMMARY, REFEREE, rng=rng)
        self.number_entry = seeded_layer(nn.Linear, NUMBER_FEATURES, REFEREE, rng=rng)
        self.level_entry = seeded_layer(nn.Linear, LEVEL_FEATURES, REFEREE, rng=rng)
        self.number_exit = zeros(SHAPE + COMPONENTS * SHIFTS, REFEREE)
        self.level_exit = zeros(RATIOS, REFEREE)
        self.number_bias = zeros(numbers, SHAPE + COMPONENTS * SHIFTS)
        self.gate_bias = zeros(len(sizes), RATIOS)
        self.level_bias = zeros(levels)
        self.register_buffer("trust", like.new_ones(2, variables))
        self.register_buffer("trunk_gain", like.new_zeros(variables))
        self.register_buffer("log_shares", like.new_zeros(levels))
        self.register_buffer("reach", like.new_zeros(numbers + 1, 2, numbers))

    def start_from(self, shares: Array, points: Array) -> None:
        """Take the family's `shares` of levels (F,), and the reach of its `points` (n, N)."""
        self.log_shares.copy_(torch.from_numpy(np.log(shares)))
        self.reach[:] = torch.from_numpy(_reach(points))
        for v in np.flatnonzero(np.isnan(points).mean(0) > GAPPY):
            self.reach[v] = torch.from_numpy(_reach(points[~np.isnan(points[:, v])]))

    def forward(
        self,
        features: Features,
        wanted: slice,
        cells: Tensor | slice = slice(None),
        rng: torch.Generator | None = None,
        belief: Tensor | None = None,
    ) -> Laws:
        """The laws of the `wanted` variables.

        Args:
            features: Of those variables, as tensors whose first axis has n rows.
            wanted: A stretch of the variables.
            cells: Which of the n · N numbers to answer for.
            rng: With one, units drop out.
            belief: Each row's factors on the two parts of `trust`, (n, 2). By default they are 1.
        """
        first, last, _ = wanted.indices(self.trust.shape[1])
        state = self._trunk(features, rng)
        belief = state.new_ones(len(state), 2) if belief is None else belief
        in_trunk, in_all = belief.split(1, dim=1)
        state = state * in_trunk
        summary = self.summary(features.summary)
        count = features.mean.shape[1]
        numbers = slice(first, first + count)
        levels = slice(max(first - self.numbers, 0), max(last - self.numbers, 0))
        familiarity = self._familiarity(features, slice(None), self.reach[-1:])
        return Laws(
            self._numbers(features, state, summary, in_all, numbers, cells),
            self._levels(features, state * familiarity, summary, in_all, levels),
        )

    def _trunk(self, features: Features, rng: torch.Generator | None) -> Tensor:
        """The row's hidden state, (n, width)."""
        x = features.points[:, : self.numbers].float()
        known = ~x.isnan()
        x = x.nan_to_num()
        knots = x.new_tensor(KNOTS)
        ramps = ((x[..., None] - knots[:-1]) / knots.diff()).clamp(0, 1) - 0.5
        ramps = ramps * known[..., None]
        marks = self._one_hot(features.points[:, self.numbers :])
        parts = x.clamp(-LIMIT, LIMIT), ~known, ramps.flatten(1), marks
        hints = features.hints
        if rng is not None:
            hints = hints + JITTER * normal(hints.shape, hints, rng)
        state = self.entry(torch.cat([*parts, hints, features.summary], 1))
        for k in range(BLOCKS):
            inner = silu(self.inner[2 * k](layer_norm(state, state.shape[1:])))
            if rng is not None:
                inner = inner * (uniform(inner.shape, inner, rng) > DROPOUT) / (1 - DROPOUT)
            state = state + self.inner[2 * k + 1](inner)
        state = silu(layer_norm(state, state.shape[1:]))
        if rng is None:
            return state
        return state * (uniform((len(state), 1), state, rng) > TRUNK_DROPOUT)

    def _familiarity(self, features: Features, rows: Tensor | slice, reach: Tensor) -> Tensor:
        """1 for `rows` within `reach` (rows or 1, 2, N), and near 0 far beyond it, (rows, 1).

        An unknown number is taken at its task's mean.
        """
        x = features.points[rows, : self.numbers].float()
        x = torch.where(x.isnan(), features.centre[rows].float(), x)
        beyond = x - x.clamp(reach[:, 0], reach[:, 1])
        return 1 / (1 + (beyond / MARGIN).square().sum(1, keepdim=True))

    def _one_hot(self, levels: Tensor) -> Tensor:
        """Marks of the known `levels` (n, L), side by side. A task's own level has none."""
        sizes = levels.new_tensor(self.read_sizes)
        total = int(self.read_sizes.sum())
        is_listed = (levels >= 0) & (levels < levels.new_tensor(self.sizes))
        places = torch.where(is_listed, levels.minimum(sizes - 1) + sizes.cumsum(0) - sizes, total)
        marks = self.trust.new_zeros(len(levels), total + 1)
        return marks.scatter_(1, places.long(), 1.0)[:, :total]

    def _numbers(
        self,
        features: Features,
        state: Tensor,
        summary: Tensor,
        belief: Tensor,
        wanted: slice,
        cells: Tensor | slice,
    ) -> LogisticMixture:
        count = wanted.stop - wanted.start
        places = torch.arange(len(state) * count, device=state.device)[cells]
        rows = places // max(count, 1)
        variables = wanted.start + places % max(count, 1)

        def picked(tensor: Tensor) -> Tensor:
            return tensor.flatten(0, 1).index_select(0, places)

        head = self.number_head[wanted] * self.trust[0, wanted, None, None]
        direct = picked((state @ head.flatten(0, 1).T).view(len(state), count, REFEREE + SHAPE))
        advice, direct = direct.split([REFEREE, SHAPE], 1)
        described = picked(features.numbers)
        hidden = self.identity.index_select(0, variables) + summary.index_select(0, rows)
        hidden = silu(hidden + advice + self.number_entry(described))
        outputs = hidden @ self.number_exit.T + self.number_bias.index_select(0, variables)
        familiarity = self._familiarity(features, rows, self.reach.index_select(0, variables))
        trust = familiarity * belief[rows] * self.trust[1, variables, None]
        outputs = outputs * trust
        shape = outputs[:, :SHAPE] + direct * trust
        shift, stretch, logits, offsets, widths = shape.split([1, 1, *[COMPONENTS] * 3], -1)
        gates = outputs[..., SHAPE:].unflatten(-1, (COMPONENTS, SHIFTS))
        borrowed = (gates * described[:, None, :SHIFTS]).sum(-1)
        stretch = stretch.clamp(-MAX_LOG_STRETCH, MAX_LOG_STRETCH).exp()
        centres = shift + borrowed + stretch * (offsets + shape.new_tensor(CENTRES))
        scales = SCALE * stretch * widths.clamp(-MAX_LOG_STRETCH, MAX_LOG_STRETCH).exp()
        scale = picked(features.scale)[:, None]
        return LogisticMixture(
            logits.to(scale).log_softmax(-1),
            picked(features.mean)[:, None] + scale * centres,
            scale * scales,
        )

    def _levels(
        self, features: Features, state: Tensor, summary: Tensor, belief: Tensor, wanted: slice
    ) -> Tensor:
        variables = slice(self.numbers + wanted.start, self.numbers + wanted.stop)
        trust = self.trust[0, variables]
        overall = belief * self.trust[1, variables]
        listed = slice(self.starts[wanted.start], self.starts[wanted.stop])
        sizes = self.sizes[wanted]
        variable = torch.as_tensor(np.repeat(np.arange(len(sizes)), sizes), device=state.device)
        head = self.level_advice[wanted] * trust[:, None, None]
        advice = (state @ head.flatten(0, 1).T).view(len(state), len(sizes), REFEREE)
        hidden = self.identity[variables] + summary[:, None]
        hidden = silu(hidden + advice + self.level_entry(features.levels))
        gates = (hidden @ self.level_exit.T + self.gate_bias[wanted]) * overall[..., None]
        gates = gates + hidden.new_tensor(FIRST_GATES)
        gated, refuted = features.ratios.split([RATIOS, 1], -1)
        borrowed = (gates.index_select(1, variable) * gated).sum(-1) + refuted[..., 0]
        direct = state @ self.level_head[listed].T * trust[variable]
        learned = (self.level_bias[listed] + direct) * overall[:, variable]
        return self.log_shares[listed] + borrowed + learned


def _reach(points: Array) -> Array:
    """The ends (2, N) of `points` (n, N), with a margin. A column with none has no ends."""
    is_met = ~np.isnan(points).all(0)
    ends = np.tile([[-FARTHEST], [FARTHEST]], points.shape[1])
    if is_met.any():
        ends[:, is_met] = np.nanquantile(points[:, is_met], [WILD, 1 - WILD], 0)
    return ends + MARGIN * np.array([[-1], [1]])
