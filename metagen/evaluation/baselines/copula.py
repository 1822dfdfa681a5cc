"""The densities of the baselines for mixed rows: each cell's law, given some of the others.

Rows are tensors (..., 5, d). For each column they hold the ends of the cell's interval of normal
scores, its pseudo-observation and that one's noise, and its code. An empty cell has a NaN code.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from metagen.evaluation.baselines.densities import Scale, scalar
from metagen.nn.layers import mlp
from metagen.nn.linalg import invert
from metagen.stochastic.seeding import normal, uniform

LOW, HIGH, READING, NOISE, CODE = range(5)
UNSEEN_NOISE = 1e6  # hides a cell
COMPONENTS = 3


class MixedEffects(nn.Module):
    """Normal scores z ~ N(m, W) in a task whose mean m ~ N(μ, B), with μ, W and B learned.

    The task's rows give the posterior of m. One step of EM then moves W towards their own
    covariance, with a learned pseudo-count for the variances and another for the correlations.
    """

    def __init__(self, tasks: Sequence[Tensor]) -> None:
        super().__init__()
        z = [
            (t[:, READING] / (1 + t[:, NOISE])).where(~t[:, CODE].isnan(), math.nan) for t in tasks
        ]
        means = torch.stack([rows.nanmean(0).nan_to_num() for rows in z])
        filled = [rows.where(~rows.isnan(), mean) for rows, mean in zip(z, means, strict=True)]
        # The extra rows give a spread to a column, or a family, that shows none.
        wobble = torch.stack([means[0] - 0.3, means[0] + 0.3])
        self.within = Scale([*filled, wobble])
        self.between = Scale([means, wobble])
        self.mean = nn.Parameter(means.mean(0))
        self.log_variance_counts = nn.Parameter(torch.full_like(means[0], math.log(20)))
        self.log_correlation_count = scalar(math.log(20 + 2 * means.shape[1]))

    def forward(self, support: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (tasks, d) and covariance (tasks, d, d) of a new row of each task."""
        within, between = (root.T @ root for root in (self.within(), self.between()))
        readings = support[..., READING, :]
        noise = support[..., NOISE, :]
        precisions, _ = invert(within + noise.diag_embed())
        total = precisions.sum(1)
        n = support.shape[1]
        posterior_cov = torch.linalg.inv_ex(torch.linalg.inv_ex(between).inverse + total).inverse
        pulls = (precisions @ (readings - self.mean)[..., None]).sum(1)
        mean = self.mean + (posterior_cov @ pulls)[..., 0]

        residuals = (precisions @ (readings - mean[:, None])[..., None])[..., 0] @ within
        excess = residuals.mT @ residuals - within @ total @ within  # over the scatter n W
        # The uncertainty of the mean hides about one row's scatter.
        excess = excess + within
        pooled = within + excess / (n + 1 + self.log_correlation_count.exp())
        variances = _diagonal(within) + _diagonal(excess) / (n + 1 + self.log_variance_counts.exp())
        scales = (variances / _diagonal(pooled)).sqrt()
        return mean, pooled * scales[..., None] * scales[..., None, :] + posterior_cov


class Laws(NamedTuple):
    """The law of every cell of some rows, whose shape (tasks, rows) leads each field."""

    log_weights: Tensor  # (d, COMPONENTS), of a mixture of normals on the scores
    means: Tensor
    scales: Tensor
    log_levels: Tensor  # (levels,), for all categorical columns side by side
    repeat_logits: Tensor  # (d,), the odds that a number repeats one of the task's own


class ConditionalCells(nn.Module):
    """Each cell's law given the task's rows and the visible cells of its own row.

    A number starts from its conditional under `MixedEffects`, and a category from the task's
    counts, shrunk towards the family's. A learned head corrects both from the visible cells.

    Args:
        tasks: Each training task's rows, (n, 5, d).
        levels: The number of levels of each column, 0 for a number.
        stepped: Whether each column's values lie on a step, and so can repeat.
        widths: The head's hidden widths. One gives a linear head of that rank. With none, there
            is no head and no cell is visible: the columns are independent.
        rng: Draws the first weights.
    """

    owners: Tensor
    offsets: Tensor
    categorical: Tensor
    repeats: Tensor
    shares: Tensor

    def __init__(
        self,
        tasks: Sequence[Tensor],
        levels: Sequence[int],
        stepped: Sequence[bool],
        widths: Sequence[int],
        rng: torch.Generator,
    ) -> None:
        super().__init__()
        sizes = torch.tensor(levels)
        dim = len(levels)
        self.register_buffer("owners", torch.arange(dim).repeat_interleave(sizes))
        self.register_buffer("offsets", sizes.cumsum(0) - sizes)
        self.register_buffer("categorical", sizes > 0)
        self.register_buffer("repeats", torch.tensor(stepped) & (sizes == 0))
        counts = 0.5 + torch.stack([self._one_hot(rows[:, CODE]).sum(0) for rows in tasks]).sum(0)
        self.register_buffer("shares", counts / self._column_sums(counts))

        self.effects = MixedEffects(tasks)
        start = torch.tensor([[0, 0, -2], [-0.2, 0.2, 0], [-0.1, -0.1, 0.5]], dtype=torch.float64)
        self.shape = nn.Parameter(start.repeat(dim, 1, 1))
        self.log_concentrations = nn.Parameter(start.new_full((dim,), math.log(5)))
        self.repeat_logits = nn.Parameter(start.new_full((dim,), -3.0))
        self.repeat_power = scalar(0.5)
        self.outputs = [self.shape.numel(), len(self.owners), dim]
        activation = nn.SiLU if len(widths) > 1 else nn.Identity
        sizes_of_layers = [4 * dim + len(self.owners), *widths, sum(self.outputs)]
        self.head = mlp(sizes_of_layers, rng, activation) if widths else None

    def forward(self, support: Tensor, query: Tensor, visible: Tensor) -> Tensor:
        """An estimate (tasks, q) of each row's log chance, from the cells that are not `visible`.

        Under random masks, its mean is proportional to the chain rule's over random orders.
        """
        known = ~query[..., CODE, :].isnan()
        hidden = known & ~visible
        cells = self._log_chances(self.laws(support, query, visible), support, query)
        return (cells * hidden).sum(-1) * known.sum(-1) / hidden.sum(-1).clamp_min(1)

    def chain(self, support: Tensor, query: Tensor) -> Tensor:
        """The log chance (tasks, q) of the known cells: each given those to its left."""
        known = ~query[..., CODE, :].isnan()
        place = torch.arange(query.shape[-1])
        task = self.effects(support)
        gains, innovations = self._regression(task, query, known)
        # The factor is triangular, so its first rows are the regression on the first cells.
        total = query.new_zeros(query.shape[:2])
        shift, explained = query.new_zeros(2, *known.shape)
        for j in place:
            laws = self._corrected(task, shift, explained, support, query, known & (place < j))
            total += self._log_chances(laws, support, query)[..., j]
            shift += gains[..., j, :] * innovations[..., j, :]
            explained += gains[..., j, :].square()
        return total

    def laws(self, support: Tensor, query: Tensor, visible: Tensor) -> Laws:
        """The law of each cell of `query`, given the cells that `visible` (tasks, q, d) marks."""
        task = self.effects(support)
        gains, innovations = self._regression(task, query, visible)
        shift = (gains * innovations).sum(-2)
        explained = gains.square().sum(-2)
        return self._corrected(task, shift, explained, support, query, visible)

    def draw(
        self, support: Tensor, query: Tensor, draws: int, rng: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Draw each cell of one task's `query` (q, 5, d) given its row's known cells.

        Returns:
            Normal scores and codes, each (draws, q, d). Where the code is NaN, the score holds.
        """
        laws = self.laws(support[None], query[None], ~query[None, :, CODE].isnan())
        laws = Laws(*(part[0] for part in laws))
        shape = (draws, *query[:, CODE].shape)
        picks = _choose(laws.log_weights, draws, rng)[..., None]
        means, scales = (x.expand(*shape, -1).gather(-1, picks)[..., 0] for x in laws[1:3])
        codes = query.new_full(shape, math.nan)
        repeated = uniform(shape, query, rng) < laws.repeat_logits.sigmoid()
        for j, own in enumerate(support[:, CODE].T):
            if self.categorical[j]:  # The last level stands for all those that the schema lacks.
                codes[..., j] = _choose(laws.log_levels[:, self.owners == j][:, :-1], draws, rng)
            elif len(own := own[~own.isnan()]):
                copies = own[torch.randint(len(own), shape[:2], generator=rng)]
                codes[..., j] = copies.where(repeated[..., j], math.nan)
        return means + scales * normal(shape, query, rng), codes

    def _regression(
        self, task: tuple[Tensor, Tensor], query: Tensor, visible: Tensor
    ) -> tuple[Tensor, Tensor]:
        """L⁻¹Σ (tasks, q, d, d) and L⁻¹(y − m) (tasks, q, d, 1), where LLᵀ = Σ + the noise."""
        mean, cov = (part[:, None] for part in task)
        if self.head is None:
            return query.new_zeros(*visible.shape, 1), query.new_zeros(*visible.shape, 1)
        noise = query[..., NOISE, :].where(visible, UNSEEN_NOISE)
        tril = torch.linalg.cholesky_ex(cov + noise.diag_embed()).L
        gaps = ((query[..., READING, :] - mean) * visible)[..., None]
        solved = torch.linalg.solve_triangular(
            tril, torch.cat([cov.expand_as(tril), gaps], -1), upper=False
        )
        solved = solved * visible[..., None]
        return solved[..., :-1], solved[..., -1:]

    def _corrected(
        self,
        task: tuple[Tensor, Tensor],
        shift: Tensor,
        explained: Tensor,
        support: Tensor,
        query: Tensor,
        visible: Tensor,
    ) -> Laws:
        variance = _diagonal(task[1])[:, None]
        centre = task[0][:, None] + shift
        spread = (variance - explained).clamp_min(1e-10).sqrt()
        counts = self._one_hot(support[..., CODE, :]).sum(1, keepdim=True)
        counts = counts + self.log_concentrations.exp()[self.owners] * self.shares
        shares = counts / self._column_sums(counts)
        change = query.new_zeros(*query.shape[:2], sum(self.outputs))
        if self.head is not None:
            surprise = (self._one_hot(query[..., CODE, :]) - shares) * visible[..., self.owners]
            features = [visible, shift / variance.sqrt(), centre, explained / variance, surprise]
            change = self.head(torch.cat(features, -1).clamp(-5, 5).float()).double().clamp(-20, 20)
        shape, levels, repeats = change.split(self.outputs, -1)
        logits, shifts, log_scales = (self.shape + shape.unflatten(-1, self.shape.shape)).unbind(-2)
        odds = shares * levels.exp()
        seen = (~support[..., CODE, :].isnan()).sum(1, keepdim=True)
        repeats = repeats + self.repeat_logits + self.repeat_power * (seen.clamp_min(1) / 20).log()
        return Laws(
            logits.log_softmax(-1),
            centre[..., None] + spread[..., None] * shifts,
            spread[..., None] * log_scales.exp(),
            (odds / self._column_sums(odds)).log(),
            repeats.where(self.repeats & (seen > 0), -100.0),
        )

    def _log_chances(self, laws: Laws, support: Tensor, query: Tensor) -> Tensor:
        codes = query[..., CODE, :]
        own = support[..., CODE, :]
        low, high = ((query[..., end, :, None] - laws.means) / laws.scales for end in (LOW, HIGH))
        fresh = (laws.log_weights + _log_normal_mass(low, high)).logsumexp(-1)
        equal = (codes[:, :, None] == own[:, None]).sum(2).double()
        repeated = (equal / (~own.isnan()).sum(1, keepdim=True).clamp_min(1)).clamp_min(1e-300)
        odds = laws.repeat_logits
        numbers = torch.logaddexp(fresh, odds + repeated.log()) - nn.functional.softplus(odds)
        levels = torch.zeros_like(numbers).index_add(
            -1, self.owners, laws.log_levels * self._one_hot(codes)
        )
        return levels.where(self.categorical, numbers).where(~codes.isnan(), 0.0)

    def _one_hot(self, codes: Tensor) -> Tensor:
        places = torch.arange(len(self.owners)) - self.offsets[self.owners]
        return (codes[..., self.owners] == places).double()

    def _column_sums(self, levels: Tensor) -> Tensor:
        """For each level, the sum over the levels of its column."""
        sums = levels.new_zeros(*levels.shape[:-1], len(self.offsets))
        return sums.index_add(-1, self.owners, levels)[..., self.owners]


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, -2, -1)


def _log_normal_mass(low: Tensor, high: Tensor) -> Tensor:
    """log(Φ(high) − Φ(low)), taken in the lower tail, where log Φ keeps its precision."""
    upper = torch.special.log_ndtr(torch.minimum(high, -low))
    lower = torch.special.log_ndtr(torch.minimum(low, -high))
    return upper + (-(lower - upper).clamp(max=-1e-30).expm1()).log()


def _choose(logits: Tensor, draws: int, rng: torch.Generator) -> Tensor:
    """Positions (draws, ...) along the last axis of `logits` (..., k)."""
    chances = logits.softmax(-1).flatten(0, -2)
    return torch.multinomial(chances, draws, True, generator=rng).T.unflatten(1, logits.shape[:-1])
