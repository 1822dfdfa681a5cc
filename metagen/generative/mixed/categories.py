"""The chance of each level, given a row's numbers, its earlier levels and the task's rows."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor, nn

from metagen.generative.discrete import MISSING, UNSEEN, Discrete
from metagen.nn.layers import mlp, seeded_layer
from metagen.stochastic.seeding import generator, normal, permutation

WIDTH = 32
EMBEDDING = 8
MAX_NEIGHBOURS = 256
MAX_COUNTS = 2**23  # a task's rows times a column's levels; further rows are left out at random
UNSEEN_CHANCE = 1e-4  # of a level that neither the family nor the task has shown
LOG_ALPHAS = (-3, -1.5, 0, 1, 2, 3, 4, 5, 7)  # the concentrations that a task may have


class Inputs(NamedTuple):
    """Coordinates (..., n, d), marks of those that were filled in, and levels (..., n, columns)."""

    x: Tensor
    filled: Tensor | None
    levels: Tensor


class Context(NamedTuple):
    """What a classifier keeps of a task's rows. See `Classifier.condition`."""

    shift: Tensor
    offsets: Tensor
    keys: Tensor
    observed: Tensor
    expected: Tensor
    pseudo_counts: Tensor


class Classifier(nn.Module):
    """One column's levels: a network that all tasks share, corrected twice by a task's rows.

    Each correction multiplies a level's odds by (observed + α) / (expected + α), the posterior
    mean of a gamma-Poisson model. The first counts all the task's rows, and the second those near
    the row at hand. Both α and the meaning of near are learned across tasks.

    Args:
        dim: The number of coordinates.
        columns: The columns whose levels it reads, and last its own.
        rng: Draws the first weights.
    """

    shares: Tensor

    def __init__(self, dim: int, columns: Sequence[Discrete], rng: torch.Generator) -> None:
        super().__init__()
        *earlier, own = columns
        self.sizes = [column.trained for column in earlier]
        self.constant = own.constant
        self.register_buffer("shares", torch.full((own.trained,), 1 / own.trained).float())
        like = self.shares
        # Scaled on the CPU: as a file is opened, arithmetic would import all of torch._dynamo.
        draws = normal((sum(self.sizes) + 1, EMBEDDING), like.new_empty(0, device="cpu"), rng)
        self.embedding = nn.Parameter((draws / 4).to(like))
        self.first = seeded_layer(nn.Linear, dim + EMBEDDING, WIDTH, rng=rng)
        self.last = mlp([WIDTH, own.trained], rng)[0]
        self.context = nn.Parameter(like.new_zeros(2, dim, WIDTH))
        self.log_gains = nn.Parameter(like.new_zeros(dim + EMBEDDING + 1))
        self.log_bandwidths = nn.Parameter(like.new_full((dim + EMBEDDING,), math.log(dim) / 2))
        self.alpha_logits = nn.Parameter(like.new_zeros(len(LOG_ALPHAS)))
        self.log_beta = nn.Parameter(like.new_tensor(math.log(10 * own.trained)))

    def initialise(self, counts: Tensor) -> None:
        """Start from the tasks' `counts` of each level, (tasks, levels), by empirical Bayes."""
        self.shares = _normalised(counts.sum(0) + 0.5).float()
        fits = _evidence(self.shares.double(), counts.double())[..., 0]
        logits = fits.new_zeros(len(fits), 1)
        for _ in range(5):
            logits = ((logits + fits).softmax(0).mean(1, keepdim=True) + 0.01).log()
        self.alpha_logits.data = logits[:, 0].float()

    def condition(self, rows: Inputs, size: int) -> Context:
        """Summarise tasks' rows (tasks, n, ·), which may bring the levels up to `size`."""
        shift = rows.x.sum(-2, keepdim=True) / (rows.x.shape[-2] + 2) @ self.context[0]
        own = rows.levels[..., len(self.sizes), None]
        observed = (own == torch.arange(size, device=own.device)).to(shift)
        counts = observed.sum(-2, keepdim=True)
        known = observed.sum(-1, keepdim=True)
        trained = len(self.shares)
        # A level of the task's own starts at its share of the rows, whatever the numbers.
        own_odds = counts[..., trained:].clamp_min(1) / (
            1 + counts[..., :trained].sum(-1, keepdim=True)
        )
        odds = torch.cat([torch.ones_like(counts[..., :trained]), own_odds], -1)
        features = self._features(rows)
        chances = _normalised(self._shared(features, rows, shift, size) * odds)
        shares = _normalised(nn.functional.pad(self.shares, (0, size - trained), value=1) * odds)
        expected = (chances * known).sum(-2, keepdim=True)
        prior = shares * self._concentration(counts, _normalised(expected + shares))
        factors = (counts + prior) / (expected + prior)
        for _ in range(2):  # Iterative proportional fitting.
            exposure = known * chances / (chances * factors).sum(-1, keepdim=True)
            factors = (counts + prior) / (exposure.sum(-2, keepdim=True) + prior)
        near = slice(0 if self.constant else MAX_NEIGHBOURS)
        fitted = known * _normalised(chances * factors)
        pseudo_counts = _normalised(fitted.sum(-2, keepdim=True) + shares / 100)
        beta = self.log_beta.exp().expand(trained)  # Of its own levels, the task alone can tell.
        return Context(
            shift,
            odds * factors,
            features[..., near, :] / self.log_bandwidths.exp(),
            observed[..., near, :],
            fitted[..., near, :],
            nn.functional.pad(beta, (0, size - trained), value=1) * pseudo_counts,
        )

    def forward(self, rows: Inputs, context: Context) -> Tensor:
        """The chances (tasks, n, levels) for other rows of the tasks in `context`."""
        features = self._features(rows)
        size = context.offsets.shape[-1]
        queries = features / self.log_bandwidths.exp()
        keys = context.keys
        lengths = queries.square().sum(-1, keepdim=True) + keys.square().sum(-1)[..., None, :]
        kernel = (queries @ keys.mT - lengths / 2).clamp(-40, 0).exp()
        local = kernel @ context.observed + context.pseudo_counts
        local = local / (kernel @ context.expected + context.pseudo_counts)
        shared = self._shared(features, rows, context.shift, size)
        return _normalised(shared * context.offsets * local)

    def _features(self, rows: Inputs) -> Tensor:
        embedded = rows.x.new_zeros(*rows.levels.shape[:-1], EMBEDDING)
        for k, first in enumerate(accumulate(self.sizes[:-1], initial=1) if self.sizes else ()):
            level = rows.levels[..., k]
            place = torch.where((level >= 0) & (level < self.sizes[k]), first + level, 0)
            embedded = embedded + nn.functional.embedding(place, self.embedding)
        return torch.cat([rows.x, embedded], -1)

    def _shared(self, features: Tensor, rows: Inputs, shift: Tensor, size: int) -> Tensor:
        """The family's chances, and 1 for each level of the task's own.

        The gains let a few inputs, and the output, grow steep where a level is a threshold.
        """
        gains = self.log_gains.exp()
        hidden = self.first(features * gains[:-1]) + shift
        if rows.filled is not None:
            hidden = hidden + rows.filled @ self.context[1]
        logits = self.last(nn.functional.silu(hidden)) * gains[-1] + self.shares.log()
        # Levels lead, since a softmax over a short last axis is not vectorised.
        chances = logits.mT.contiguous().softmax(-2).mT + 1e-6 * self.shares
        return nn.functional.pad(chances, (0, size - len(self.shares)), value=1)

    def _concentration(self, counts: Tensor, shares: Tensor) -> Tensor | float:
        """The α that shrinks a task's `counts` as its posterior over `LOG_ALPHAS` does."""
        if self.constant:
            return 1e-14
        alphas = counts.new_tensor(LOG_ALPHAS).exp().view(-1, 1, 1, 1)
        # No α is ruled out, so that a task unlike the family can have its own shares.
        prior = (self.alpha_logits.softmax(0) + 1e-3).log().view_as(alphas)
        weights = (prior + _evidence(shares.detach(), counts)).softmax(0)
        weights = weights / (alphas + counts.sum(-1, keepdim=True))
        return (weights * alphas).sum(0) / weights.sum(0)


class Categories(nn.ModuleList):
    """A classifier for each discrete column, in order. Their product is the levels' joint law."""

    @classmethod
    def blank(cls, dim: int, columns: Sequence[Discrete], rng: torch.Generator) -> "Categories":
        """Untrained classifiers for `columns`, beside `dim` coordinates."""
        return cls(Classifier(dim, columns[: k + 1], rng) for k in range(len(columns)))


class TaskCategories:
    """The levels' law in the task that `rows` come from. With no rows, it is the family's."""

    def __init__(self, categories: Categories, columns: Sequence[Discrete], rows: Inputs) -> None:
        self.columns = columns
        self.classifiers: list[Classifier] = list(categories)  # type: ignore[arg-type]
        widest = max([1, *(len(column.values) for column in columns)])
        kept = permutation(len(rows.x), generator(0))[: MAX_COUNTS // widest]
        rows = Inputs(*(part[None, kept] for part in rows))  # type: ignore[index]
        self.contexts = [
            classifier.condition(rows, len(column.values))
            for classifier, column in zip(self.classifiers, columns, strict=True)
        ]

    def draw(self, x: Tensor, levels: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Draw the `MISSING` ones of `levels` (n, columns), given coordinates `x` (n, d).

        Returns:
            All the levels, and the log of the chance (n,) of those that were known. That is the
            draw's importance weight.
        """
        levels = levels.clone()
        total = x.new_zeros(len(x))
        for k in range(len(self.columns)):
            chances = self._chances(k, x, levels)
            level = levels[:, k]
            log_chance = _log_chance(chances, level)
            if self.columns[k].constant:  # Another task's value is about as wrong as nobody's.
                log_chance = log_chance.clamp_min(math.log(UNSEEN_CHANCE / chances.shape[1]))
            total += torch.where(level == MISSING, 0, log_chance)
            if (missing := level == MISSING).any():
                ladder = chances[missing].cumsum(-1)
                level[missing] = (ladder[:, :-1] < uniform[missing, k, None] * ladder[:, -1:]).sum(
                    1
                )
        return levels, total

    def conditional(self, k: int, x: Tensor, levels: Tensor) -> Tensor:
        """The chances (n, levels) of column `k`, given `x` (n, d) and all other `levels`."""
        logits = self._chances(k, x, levels).log()
        for level in range(logits.shape[1] if k + 1 < len(self.columns) else 0):
            other = levels.index_fill(1, levels.new_tensor([k]), level)
            for later in range(k + 1, len(self.columns)):
                logits[:, level] += _log_chance(self._chances(later, x, other), other[:, later])
        return logits.softmax(-1).to(x)

    def _chances(self, k: int, x: Tensor, levels: Tensor) -> Tensor:
        rows = Inputs(x[None].clamp(-1e3, 1e3).float(), None, levels[None])
        return self.classifiers[k](rows, self.contexts[k])[0]


class Constants(TaskCategories):
    """The constant columns of a model without a schema: one row of `settings`, each as likely.

    `settings` (count, columns) holds the positions of the values that go together.
    """

    def __init__(self, columns: Sequence[Discrete], settings: Tensor) -> None:
        self.columns = columns
        self.settings = settings

    def _chances(self, k: int, x: Tensor, levels: Tensor) -> Tensor:
        earlier, which = (
            levels[:, : k + 1]
            .index_fill(1, levels.new_tensor([k]), 0)
            .unique(dim=0, return_inverse=True)
        )
        matches = (earlier[:, None, :k] == self.settings[:, :k]).all(-1) + 1e-12
        counts = matches.new_zeros(len(earlier), len(self.columns[k].values))
        return _normalised(counts.index_add(1, self.settings[:, k], matches))[which]


def _evidence(shares: Tensor, counts: Tensor) -> Tensor:
    """The Dirichlet-multinomial log likelihood (alphas, ..., 1) of `counts`, but for a constant."""
    alpha = counts.new_tensor(LOG_ALPHAS).exp().view(-1, *[1] * counts.dim())
    terms = (alpha * shares + counts).lgamma() - (alpha * shares).lgamma()
    total = (alpha + counts.sum(-1, keepdim=True)).lgamma() - alpha.lgamma()
    return terms.sum(-1, keepdim=True) - total


def _log_chance(chances: Tensor, levels: Tensor) -> Tensor:
    found = chances.gather(1, levels.clamp_min(0)[:, None])[:, 0]
    return torch.where(levels == UNSEEN, UNSEEN_CHANCE, found).log()


def _normalised(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True)
