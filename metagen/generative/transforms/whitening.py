"""The task frame: the linear part of a task's drift, in closed form from its rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from metagen.generative.mixture import invert
from metagen.generative.presets.default.moments import Memory, blend, diagonal, outer
from metagen.nn.layers import mlp


class Frame(nn.Module):
    """Whiten by a Student-t, then pull in its tails: r² → (ν + (d − 1)/2) log(1 + r²/ν)."""

    mean: Tensor
    root: Tensor
    freedom: Tensor

    def __init__(self, mean: Tensor, root: Tensor, freedom: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", mean)
        self.register_buffer("root", root)
        self.register_buffer("freedom", freedom)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Map (..., rows, d); also return the log-determinant, of shape (..., rows)."""
        dim = z.shape[-1]
        white = self.whiten((z - self.mean[..., None, :]).mT).mT
        ratio = white.square().sum(-1) / self.freedom + 1e-30
        gain = 1 + (dim - 1) / (2 * self.freedom)
        stretch = gain * ratio.log1p() / ratio  # of r²
        log_det = (dim / 2 - 1) * stretch.log() + gain.log() - ratio.log1p()
        log_det = log_det - self.root.diagonal(0, -2, -1).log().sum(-1, keepdim=True)
        return (white * stretch.sqrt()[..., None]).to(z), log_det.to(z)

    def inverse(self, u: Tensor) -> Tensor:
        """Map (rows, d) back."""
        square = u.square().sum(-1, keepdim=True) + 1e-30
        exponent = (square / (self.freedom + (u.shape[-1] - 1) / 2)).clamp_max(100)
        return self.mean + (u * (self.freedom * exponent.expm1() / square).sqrt()) @ self.root.T

    def whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root, columns, upper=False)


class Dials(NamedTuple):
    """The frame's learned settings. Shares lie between 0 and 1, and the rest are positive."""

    to_similar_mean: Tensor  # share of the prior mean that comes from similar tasks
    to_similar_shape: Tensor  # the same for the prior covariance
    within_diagonal: Tensor  # shrinkage of the within-task covariance to its diagonal
    between_diagonal: Tensor
    own_diagonal: Tensor  # the same for the rows' own scatter
    by_shape: Tensor  # how sharply similar tasks are picked by covariance
    by_mean: Tensor
    between_scale: Tensor
    between_floor: Tensor  # within-task covariance that is added to the between-task one
    mean_freedom: Tensor  # the tails of the prior on the mean
    row_freedom: Tensor  # how far a row may lie before it loses weight
    scale_rows: Tensor  # how many rows the prior on each column's scale is worth
    shape_rows: Tensor  # the same for the covariance
    inflation: Tensor
    freedom: Tensor


SCEPTICISM = 7.0  # the log odds that a new task's covariance is like the family's
SHARES = 5
START = (0.3, 0.3, 0.05, 0.3, 0.02, 1.0, 1.0, 1.0, 0.1, 8.0, 8.0, 3.0, 1.5, 1.0, 15.0)


class Posterior(NamedTuple):
    """A batch of tasks' frames, the family's covariance root for each, and each row's weight."""

    frame: Frame
    family_root: Tensor
    weights: Tensor


class FramePrior(nn.Module):
    """A normal-inverse-Wishart prior, centred on the training tasks that resemble the new one."""

    def __init__(self, rng: torch.Generator) -> None:
        super().__init__()
        self.dials = nn.Parameter(torch.zeros(len(START), 3, dtype=torch.float32))
        self.scales = mlp([6, 16, 1], rng)

    def forward(self, z: Tensor, size: Tensor, memory: Memory, visible: Tensor) -> Posterior:
        """Condition on rows (tasks, n, d). `visible` (tasks, K) hides a task from itself."""
        z, (n, dim) = z.double(), z.shape[-2:]
        dials = self._dials(size)
        weights = _robust_weights(z, memory, dials.row_freedom)
        mean = (weights[..., None] * z).mean(-2)
        scatter = outer(weights.sqrt()[..., None] * (z - mean[:, None]))

        centre, within, between = memory.moments(visible)
        similar = _attention(mean, scatter, n, memory, visible, dials)
        centre = blend(centre, similar @ memory.means, dials.to_similar_mean)
        shape = torch.tensordot(similar, memory.covariances, 1)
        shape = blend(within, shape, dials.to_similar_shape)
        kept = (1 - dials.within_diagonal) * (1 - memory.chance(within))
        shape = blend(diagonal(shape), shape, kept)
        between = blend(between, diagonal(between), dials.between_diagonal)
        between = dials.between_scale * between + dials.between_floor * shape

        offset = mean - centre
        place = offset / (between + within).diagonal(0, -2, -1).sqrt()
        scale = self._column_scales(scatter, shape, place, n, size, dials.scale_rows)
        shape = shape * (scale[:, None] * scale[..., None])
        worth = dials.shape_rows * (dim + 2)
        shrunk = blend(scatter, diagonal(scatter), dials.own_diagonal)
        covariance = (worth * shape + shrunk) / (worth + n - 1)
        own, refuted = _refutation(covariance, scatter, n)
        shape, covariance = blend(shape, own, refuted), blend(covariance, own, refuted)

        shrunk, doubt = _mean_posterior(offset, between, covariance / n, dials.mean_freedom)
        root = _cholesky(dials.inflation * (covariance + doubt))
        return Posterior(Frame(centre + shrunk, root, 3 + dials.freedom), _cholesky(shape), weights)

    def _dials(self, size: Tensor) -> Dials:
        start = size.new_tensor(START, dtype=torch.float64)
        moves = (self.dials @ size).double()
        shares = (start[:SHARES].logit() + moves[:SHARES]).sigmoid()
        return Dials(*shares, *(start[SHARES:] * moves[SHARES:].exp()))

    def _column_scales(
        self, scatter: Tensor, shape: Tensor, place: Tensor, n: int, size: Tensor, worth: Tensor
    ) -> Tensor:
        """How much wider than the family's each column is, judged by its rows and the others'."""
        ratio = scatter.diagonal(0, -2, -1) / shape.diagonal(0, -2, -1)
        own = ((worth + ratio) / (worth + n - 1)).log()
        overall = own.mean(-1, keepdim=True).expand_as(own)
        seen = torch.stack([own, overall, place, place.mean(-1, keepdim=True).expand_as(own)], -1)
        features = torch.cat([_squash(seen).to(size), size[1:].expand(*own.shape, -1)], -1)
        return ((own + overall) / 4 + self.scales(features)[..., 0]).exp()


def size_features(n: int, like: Tensor) -> Tensor:
    """The functions of the number of rows on which every learned setting depends."""
    return like.new_tensor([1.0, n**-0.5 - 0.3, math.log(n) / 3 - 1])


def _robust_weights(z: Tensor, memory: Memory, freedom: Tensor) -> Tensor:
    """One step of a Student-t fit, from the median: a wild row moves the frame little."""
    distance = memory.distance(z - z.detach().nanquantile(0.5, -2, keepdim=True))
    typical = (1 + distance.detach().median(-1, keepdim=True).values) / 2
    weights = 1 / (freedom + distance / typical)
    return weights / weights.mean(-1, keepdim=True)


def _attention(
    mean: Tensor, scatter: Tensor, n: int, memory: Memory, visible: Tensor, dials: Dials
) -> Tensor:
    """A softmax over the training tasks, by the likelihood of the scatter and by the mean."""
    dim = mean.shape[-1]
    misfit = scatter.flatten(1) @ memory.precisions[:-1].flatten(1).T
    misfit = (misfit + (n - 1) * memory.log_dets[:-1]) / (n * dim**0.5)
    distance = dim**0.5 * memory.distance(mean[:, None] - memory.means).log1p()
    return (visible.log() - dials.by_shape * misfit - dials.by_mean * distance).softmax(-1)


def _refutation(covariance: Tensor, scatter: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """The rows' own covariance, and the chance that it beats `covariance` by Schwarz's criterion.

    A family of like tasks teaches the dials to ignore the rows, and a new task may be unlike it.
    """
    dim = scatter.shape[-1]
    own = (dim * covariance + scatter) / (dim + n - 1)
    precisions, log_dets = invert(torch.stack([covariance, own]).detach())
    misfit = (precisions * scatter.detach()).sum((-2, -1)) + (n - 1) * log_dets
    evidence = (misfit[0] - misfit[1] - dim * (dim + 1) / 2 * math.log(n)) / 2
    return own, (evidence - SCEPTICISM).sigmoid()[:, None, None]


def _mean_posterior(
    offset: Tensor, between: Tensor, noise: Tensor, freedom: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and covariance of a task's true offset. The prior widens for a distant task."""
    surprise = (offset * torch.linalg.solve_ex(between + noise, offset).result).sum(-1)
    between = between * ((freedom + surprise) / (freedom + offset.shape[-1]))[:, None, None]
    gain = torch.linalg.solve_ex(between + noise, between).result.mT
    doubt = gain @ noise
    return (gain @ offset[..., None])[..., 0], (doubt + doubt.mT) / 2


def _cholesky(matrices: Tensor) -> Tensor:
    """A failure gives NaN, which training skips and adapting reports, and not an exception."""
    roots, failed = torch.linalg.cholesky_ex(matrices)
    return roots.masked_fill(failed[:, None, None] > 0, math.nan)


def _squash(x: Tensor) -> Tensor:
    return 3 * (x / 3).tanh()
