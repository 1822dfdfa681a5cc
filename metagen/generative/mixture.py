"""Gaussian mixtures. They stay mixtures under a linear base process, so their score is exact."""

import math

import torch
from torch import Tensor, nn

from metagen.stochastic.seeding import normal, uniform


class Mixture(nn.Module):
    """Σ softmax(logits)ₖ N(meansₖ, covariancesₖ), of shapes (..., K), (..., K, d), (..., K, d, d).

    Points have shape (..., rows, d).
    """

    logits: Tensor
    means: Tensor
    covariances: Tensor

    def __init__(self, logits: Tensor, means: Tensor, covariances: Tensor) -> None:
        super().__init__()
        self.register_buffer("logits", logits)
        self.register_buffer("means", means)
        self.register_buffer("covariances", covariances)

    def log_prob(self, x: Tensor) -> Tensor:
        return self._components(x)[0].logsumexp(-2)

    def score(self, x: Tensor) -> Tensor:
        """∇ log q: the pull of each component, weighted by its share of the density."""
        log_joint, pulls = self._components(x)
        return (log_joint.softmax(-2)[..., None, :] * pulls).sum(-3).mT

    def sample(self, n: int, rng: torch.Generator) -> Tensor:
        ladder = self.logits.softmax(-1).cumsum(-1)[:-1]
        picks = torch.searchsorted(ladder, uniform((n,), ladder, rng), right=True)
        noise = normal((n, self.means.shape[-1], 1), self.means, rng)
        return self.means[picks] + (torch.linalg.cholesky(self.covariances)[picks] @ noise)[..., 0]

    def diffused(self, decay: Tensor, variance: Tensor) -> "Mixture":
        """The law of decay · X + √variance · noise, for factors of shape (d) or (..., 1, d)."""
        scaled = self.covariances * (decay[..., None] * decay[..., None, :])
        return Mixture(self.logits, self.means * decay, scaled + variance.diag_embed())

    def _components(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return log(weight · density), (..., K, rows), and its gradient, (..., K, d, rows)."""
        precisions, log_dets = invert(self.covariances)
        offsets = self.means[..., None] - x.mT.contiguous()[..., None, :, :]
        pulls = precisions @ offsets
        peaks = self.logits.log_softmax(-1) - (log_dets + x.shape[-1] * math.log(2 * math.pi)) / 2
        return peaks[..., None] - (offsets * pulls).sum(-2) / 2, pulls


def invert(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverses and log-determinants of positive-definite matrices.

    Their gradients are attached by hand: autograd through a batched Cholesky costs far more.
    """
    fixed = matrices.detach()
    roots = torch.linalg.cholesky_ex(fixed).L
    eye = torch.eye(fixed.shape[-1], dtype=fixed.dtype, device=fixed.device)
    whiteners = torch.linalg.solve_triangular(roots, eye, upper=False)
    inverses, log_dets = whiteners.mT @ whiteners, 2 * roots.diagonal(0, -2, -1).log().sum(-1)
    if not matrices.requires_grad:
        return inverses, log_dets
    change = inverses @ (matrices - fixed)
    return inverses - change @ inverses, log_dets + change.diagonal(0, -2, -1).sum(-1)
