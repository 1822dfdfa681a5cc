"""Gaussian mixtures. They stay mixtures under a linear base process, so their score is exact."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor, nn

from metagen.nn.linalg import invert
from metagen.stochastic.seeding import normal, uniform

CHUNK = 2**18  # pairs of a row and a component that are handled at once, to stay in the cache
NEGLIGIBLE = -40.0  # the exponent of a term that no sum can notice


class Mixture(nn.Module):
    """Σ softmax(logits)ₖ N(meansₖ, covariancesₖ).

    Points have shape (..., rows, d), and may be float32 when the mixture is float64.

    Args:
        logits: The log weights, up to a constant, of shape (..., K).
        means: Of shape (..., K, d).
        covariances: Positive definite, of shape (..., K, d, d).

    Example:
        >>> normal = Mixture(torch.zeros(1), torch.zeros(1, 1), torch.ones(1, 1, 1))
        >>> normal.log_prob(torch.tensor([[0.0]])), normal.score(torch.tensor([[2.0]]))
        (tensor([-0.9189]), tensor([[-2.]]))
    """

    logits: Tensor
    means: Tensor
    covariances: Tensor

    def __init__(self, logits: Tensor, means: Tensor, covariances: Tensor) -> None:
        super().__init__()
        self.register_buffer("logits", logits)
        self.register_buffer("means", means)
        self.register_buffer("covariances", covariances)

    @classmethod
    def standard(cls, dim: int) -> "Mixture":
        """Return N(0, I) in `dim` coordinates, in float32."""
        identity = torch.zeros(dim, dim, dtype=torch.float32).fill_diagonal_(1)
        return cls(identity.new_zeros(1), identity.new_zeros(1, dim), identity[None])

    @classmethod
    def union(cls, parts: Sequence["Mixture"], weights: Sequence[float]) -> "Mixture":
        """Return the weighted mean of `parts`. A batch of mixtures shares its weight evenly."""
        logits = [
            part.logits.log_softmax(-1).flatten() + math.log(weight / part.logits[..., 0].numel())
            for part, weight in zip(parts, weights, strict=True)
        ]
        means = torch.cat([part.means.flatten(0, -2) for part in parts])
        covariances = torch.cat([part.covariances.flatten(0, -3) for part in parts])
        return cls(torch.cat(logits), means, covariances)

    def at(self, index: int) -> "Mixture":
        """Return one mixture of a batch."""
        return Mixture(self.logits[index], self.means[index], self.covariances[index])

    def log_prob(self, x: Tensor) -> Tensor:
        """Return the log density of the points `x`, of shape (..., rows)."""
        log_joint = self._log_joint(*invert(self.covariances), x.dtype)
        parts = [_log_sum_exp(log_joint(part)) for part in self._chunks(x)]
        return torch.cat(parts, -1)

    def score(self, x: Tensor) -> Tensor:
        """Return ∇ log q at `x`: the pull of each component, weighted by its share of q."""
        precisions, log_dets = invert(self.covariances)
        log_joint = self._log_joint(precisions, log_dets, x.dtype)
        pulls = torch.cat([precisions @ self.means[..., None], -precisions], -1).to(x.dtype)
        parts = []
        for part in self._chunks(x):
            affine = pulls.flatten(-2).mT @ soft_weights(log_joint(part), -2)
            affine = affine.unflatten(-2, pulls.shape[-2:])
            parts.append(affine[..., 0, :] + (affine[..., 1:, :] * part.mT.unsqueeze(-3)).sum(-2))
        return torch.cat(parts, -1).mT

    def sample(self, n: int, rng: torch.Generator) -> Tensor:
        """Draw (n, d) points from one mixture."""
        ladder = self.logits.softmax(-1).cumsum(-1)[:-1]
        picks = torch.searchsorted(ladder, uniform((n,), ladder, rng), right=True)
        noise = normal((n, self.means.shape[-1]), self.means, rng)
        if n < 32 * len(self.means):
            used, places = picks.unique(return_inverse=True)
            factors = torch.linalg.cholesky(self.covariances[used])[places]
            return self.means[picks] + (factors @ noise[..., None])[..., 0]
        order, factors = picks.argsort(), torch.linalg.cholesky(self.covariances)
        groups = noise.index_select(0, order).split(picks.bincount(minlength=len(factors)).tolist())
        parts = map(torch.addmm, self.means, groups, factors.mT)
        return noise.index_copy_(0, order, torch.cat(list(parts)))

    def diffused(self, decay: Tensor, variance: Tensor) -> "Mixture":
        """The law of decay · X + √variance · noise, for factors of shape (d) or (..., 1, d)."""
        scaled = self.covariances * (decay[..., None] * decay[..., None, :])
        return Mixture(self.logits, self.means * decay, scaled + variance.diag_embed())

    def natural_parameters(self) -> Tensor:
        """Return θ (..., K, statistics), with log(weight · density) = θ @ `statistics(x)`."""
        return self._natural(*invert(self.covariances))

    def _peaks(self, log_dets: Tensor) -> Tensor:
        constant = self.means.shape[-1] * math.log(2 * math.pi)
        return (self.logits.log_softmax(-1) - (log_dets + constant) / 2)[..., None]

    def _natural(self, precisions: Tensor, log_dets: Tensor) -> Tensor:
        first, second = pairs(self.means.shape[-1], self.means.device)
        linear = (precisions * self.means[..., None, :]).sum(-1)
        constant = self._peaks(log_dets) - (linear * self.means).sum(-1, keepdim=True) / 2
        quadratic = precisions.flatten(-2).index_select(-1, first * linear.shape[-1] + second)
        return torch.cat([constant, linear, quadratic * ((first == second) / 2 - 1)], -1)

    def _log_joint(
        self, precisions: Tensor, log_dets: Tensor, dtype: torch.dtype
    ) -> Callable[[Tensor], Tensor]:
        """The function from points to log(weight · density), of shape (..., K, rows)."""
        count, dim = self.means.shape[-2:]
        if 2 * count > dim:  # One matrix product then costs less than K offsets of each row.
            natural = self._natural(precisions, log_dets).to(dtype)
            return lambda x: natural @ statistics(x)
        peaks, means = self._peaks(log_dets).to(dtype), self.means[..., None].to(dtype)

        def by_offsets(x: Tensor) -> Tensor:
            offsets = means - x.mT.contiguous()[..., None, :, :]
            return peaks - (offsets * (precisions.to(dtype) @ offsets)).sum(-2) / 2

        return by_offsets

    def _chunks(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.split(max(CHUNK // max(self.means[..., 0].numel(), x.shape[-1] ** 2), 128), -2)


@cache
def pairs(dim: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the positions i and j of all products xᵢxⱼ with i ≤ j."""
    with torch.inference_mode(False):
        first, second = torch.triu_indices(dim, dim, device=device)
    return first, second


def statistics(x: Tensor) -> Tensor:
    """Return a Gaussian's sufficient statistics 1, xᵢ and xᵢxⱼ: (..., statistics, rows)."""
    first, second = pairs(x.shape[-1], x.device)
    columns = x.mT.contiguous()
    products = columns.index_select(-2, first) * columns.index_select(-2, second)
    return torch.cat([torch.ones_like(columns[..., :1, :]), columns, products], -2)


def soft_weights(logits: Tensor, dim: int) -> Tensor:
    """A softmax that never gives denormal numbers, on which a processor is many times slower."""
    weights = (logits - logits.detach().amax(dim, keepdim=True)).clamp_min(NEGLIGIBLE).exp()
    return weights / weights.sum(dim, keepdim=True)


def _log_sum_exp(terms: Tensor) -> Tensor:
    """Over the components, without denormal numbers. It overwrites `terms`."""
    top = terms.detach().amax(-2, keepdim=True)
    shifted = terms.sub_(top.nan_to_num(neginf=0)).clamp_min_(NEGLIGIBLE)
    return top[..., 0, :] + shifted.exp_().sum(-2).log()
