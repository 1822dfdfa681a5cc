"""A task's mean and covariance from its rows, under a hierarchical prior."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from metagen.generative.presets.default.moments import TaskMoments, blend, diagonal, outer
from metagen.generative.transforms.whitening import StudentTWhitening
from metagen.nn.layers import mlp
from metagen.nn.linalg import invert


class Hyperparameters(NamedTuple):
    """The whitening's learned settings. Shares lie between 0 and 1, and the rest are positive."""

    to_similar_mean: Tensor  # share of the prior mean that comes from similar tasks
    to_similar_shape: Tensor  # the same for the prior covariance
    within_diagonal: Tensor  # shrinkage of the within-task covariance to its diagonal
    between_diagonal: Tensor
    own_diagonal: Tensor  # the same for the rows' own scatter
    by_shape: Tensor  # how sharply similar tasks are picked by covariance
    by_mean: Tensor
    between_scale: Tensor
    between_floor: Tensor  # within-task covariance that is added to the between-task one
    mean_dof: Tensor  # the tails of the prior on the mean
    row_dof: Tensor  # how far a row may lie before it loses weight
    scale_pseudo_count: Tensor  # how many rows the prior on each column's scale counts for
    shape_pseudo_count: Tensor  # the same for the covariance
    inflation: Tensor
    dof: Tensor


PRIOR_LOG_ODDS = 7.0  # the log odds that a new task's covariance is like the family's
SHARES = 5
START = (0.3, 0.3, 0.05, 0.3, 0.02, 1.0, 1.0, 1.0, 0.1, 8.0, 8.0, 3.0, 1.5, 1.0, 15.0)


class Posterior(NamedTuple):
    """For each task: its whitening, the family's Cholesky factor, and its rows' weights."""

    whitening: StudentTWhitening
    family_tril: Tensor
    weights: Tensor


class HierarchicalPrior(nn.Module):
    """A normal-inverse-Wishart prior, centred on the training tasks that resemble the new one."""

    def __init__(self, rng: torch.Generator) -> None:
        super().__init__()
        self.hyperparameters = nn.Parameter(torch.zeros(len(START), 3, dtype=torch.float32))
        self.scales = mlp([6, 16, 1], rng)

    def forward(
        self, z: Tensor, size: Tensor, moments: TaskMoments, visible: Tensor | None
    ) -> Posterior:
        """Condition on rows (tasks, n, d). `visible` (tasks, K) hides a task from itself."""
        z, (n, dim) = z.double(), z.shape[-2:]
        hyper = self._settings(size)
        weights = _robust_weights(z, moments, hyper.row_dof)
        mean = (weights[..., None] * z).mean(-2)
        scatter = outer(weights.sqrt()[..., None] * (z - mean[:, None]))

        centre, within, between, chance = moments.summary(visible)
        similar = _attention(mean, scatter, n, moments, visible, hyper)
        centre = blend(centre, similar @ moments.means, hyper.to_similar_mean)
        shape = torch.tensordot(similar, moments.covariances, 1)
        shape = blend(within, shape, hyper.to_similar_shape)
        kept = (1 - hyper.within_diagonal) * (1 - chance)
        shape = blend(diagonal(shape), shape, kept)
        between = blend(between, diagonal(between), hyper.between_diagonal)
        between = hyper.between_scale * between + hyper.between_floor * shape

        offset = mean - centre
        place = offset / (between + within).diagonal(0, -2, -1).sqrt()
        scale = self._column_scales(scatter, shape, place, n, size, hyper.scale_pseudo_count)
        shape = shape * (scale[:, None] * scale[..., None])
        pseudo_count = hyper.shape_pseudo_count * (dim + 2)
        shrunk = blend(scatter, diagonal(scatter), hyper.own_diagonal)
        covariance = (pseudo_count * shape + shrunk) / (pseudo_count + n - 1)
        own, refuted = _bic_override(covariance, scatter, n)
        shape, covariance = blend(shape, own, refuted), blend(covariance, own, refuted)

        shrunk, posterior_cov = _mean_posterior(offset, between, covariance / n, hyper.mean_dof)
        scale_tril = _cholesky(hyper.inflation * (covariance + posterior_cov))
        return Posterior(
            StudentTWhitening(centre + shrunk, scale_tril, 3 + hyper.dof), _cholesky(shape), weights
        )

    def _settings(self, size: Tensor) -> Hyperparameters:
        start = size.new_tensor(START, dtype=torch.float64)
        moves = (self.hyperparameters @ size).double()
        shares = (start[:SHARES].logit() + moves[:SHARES]).sigmoid()
        return Hyperparameters(*shares, *(start[SHARES:] * moves[SHARES:].exp()))

    def _column_scales(
        self,
        scatter: Tensor,
        shape: Tensor,
        place: Tensor,
        n: int,
        size: Tensor,
        pseudo_count: Tensor,
    ) -> Tensor:
        """How much wider than the family's each column is, judged by its rows and the others'."""
        ratio = scatter.diagonal(0, -2, -1) / shape.diagonal(0, -2, -1)
        own = ((pseudo_count + ratio) / (pseudo_count + n - 1)).log()
        overall = own.mean(-1, keepdim=True).expand_as(own)
        seen = torch.stack([own, overall, place, place.mean(-1, keepdim=True).expand_as(own)], -1)
        features = torch.cat([_squash(seen).to(size), size[1:].expand(*own.shape, -1)], -1)
        return ((own + overall) / 4 + self.scales(features)[..., 0]).exp()


def size_features(n: int, like: Tensor) -> Tensor:
    """The functions of the number of rows on which every learned setting depends."""
    return like.new_tensor([1.0, n**-0.5 - 0.3, math.log(n) / 3 - 1])


def _robust_weights(z: Tensor, moments: TaskMoments, dof: Tensor) -> Tensor:
    """One step of a Student-t fit, from the median: a wild row moves the whitening little."""
    distance = moments.distance(z - z.detach().nanquantile(0.5, -2, keepdim=True))
    typical = (1 + distance.detach().median(-1, keepdim=True).values) / 2
    weights = 1 / (dof + distance / typical)
    return weights / weights.mean(-1, keepdim=True)


def _attention(
    mean: Tensor,
    scatter: Tensor,
    n: int,
    moments: TaskMoments,
    visible: Tensor | None,
    hyper: Hyperparameters,
) -> Tensor:
    """A softmax over the training tasks, by the likelihood of the scatter and by the mean."""
    dim = mean.shape[-1]
    misfit = scatter.flatten(1) @ moments.precisions[:-1].flatten(1).T
    misfit = (misfit + (n - 1) * moments.log_dets[:-1]) / (n * dim**0.5)
    distance = dim**0.5 * moments.distance(mean[:, None] - moments.means).log1p()
    logits = -hyper.by_shape * misfit - hyper.by_mean * distance
    return (logits if visible is None else logits + visible.log()).softmax(-1)


def _bic_override(covariance: Tensor, scatter: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """The rows' own covariance, and the chance that it beats `covariance` by Schwarz's criterion.

    A family of like tasks teaches the prior to ignore the rows, and a new task may be unlike it.
    """
    dim = scatter.shape[-1]
    own = (dim * covariance + scatter) / (dim + n - 1)
    precisions, log_dets = invert(torch.stack([covariance, own]).detach())
    misfit = (precisions * scatter.detach()).sum((-2, -1)) + (n - 1) * log_dets
    evidence = (misfit[0] - misfit[1] - dim * (dim + 1) / 2 * math.log(n)) / 2
    return own, (evidence - PRIOR_LOG_ODDS).sigmoid()[:, None, None]


def _mean_posterior(
    offset: Tensor, between: Tensor, noise: Tensor, dof: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and covariance of a task's true offset. The prior widens for a distant task."""
    surprise = (offset * torch.linalg.solve_ex(between + noise, offset).result).sum(-1)
    between = between * ((dof + surprise) / (dof + offset.shape[-1]))[:, None, None]
    gain = torch.linalg.solve_ex(between + noise, between).result.mT
    posterior_cov = gain @ noise
    return (gain @ offset[..., None])[..., 0], (posterior_cov + posterior_cov.mT) / 2


def _cholesky(matrices: Tensor) -> Tensor:
    """A failure gives NaN, which training skips and adapting reports, and not an exception."""
    roots, failed = torch.linalg.cholesky_ex(matrices)
    return roots.masked_fill(failed[:, None, None] > 0, math.nan)


def _squash(x: Tensor) -> Tensor:
    return 3 * (x / 3).tanh()
