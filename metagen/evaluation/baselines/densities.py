"""The numeric baselines' densities.

Each is built from some rows (n, d) of each training task. It maps support rows (..., n, d) and
queries (..., q, d) to the queries' log densities (..., q).
"""

import math

import numpy as np
import torch
from sklearn.covariance import ledoit_wolf
from torch import Tensor, nn

from metagen.nn.flow import RealNVP
from metagen.nn.warp import Warp


def _student_t_log_prob(squared: Tensor, scale_triu: Tensor, dof: Tensor) -> Tensor:
    """log t_ν at squared Mahalanobis distances (..., q), for the scale UᵀU (..., d, d)."""
    dim = scale_triu.shape[-1]
    log_det = scale_triu.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1, keepdim=True)
    constant = ((dof + dim) / 2).lgamma() - (dof / 2).lgamma() - dim / 2 * (math.pi * dof).log()
    return constant - log_det - (dof + dim) / 2 * (squared / dof).log1p()


def _whiten(x: Tensor, scale_triu: Tensor) -> Tensor:
    """x U⁻¹, for an upper triangular U."""
    return torch.linalg.solve_triangular(scale_triu, x, upper=True, left=False)


def scalar(value: float) -> nn.Parameter:
    """A learned number, in double precision."""
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


class Scale(nn.Module):
    """A learned upper Cholesky factor, which starts at that of the covariance within `tasks`."""

    start: Tensor

    def __init__(self, tasks: list[Tensor]) -> None:
        super().__init__()
        # Differences of rows need no task mean, and the clamp keeps one wild row from ruling.
        gaps = torch.cat([rows.diff(dim=0) for rows in tasks]).clamp(-10, 10).numpy() / 2**0.5
        spread = np.sqrt(np.mean(gaps**2, axis=0) + 1e-6)
        shrunk, _ = ledoit_wolf(np.concatenate([gaps, -gaps]) / spread, assume_centered=True)
        scale_triu = np.linalg.cholesky(shrunk + 1e-4 * np.eye(len(spread))).T * spread
        self.register_buffer("start", torch.from_numpy(scale_triu))
        self.log_diagonal = nn.Parameter(torch.zeros_like(self.start[0]))
        self.upper = nn.Parameter(torch.zeros_like(self.start))
        self.log_size = scalar(0.0)

    def forward(self) -> Tensor:
        change = self.log_diagonal.exp().diag() + self.upper.triu(1) / len(self.upper)
        return self.log_size.exp() * change @ self.start


class KernelDensity(nn.Module):
    """p(x) = mean_i t_ν(x; x_i, n^(−2β) H), with H, β and ν learned. A large ν is Gaussian."""

    def __init__(self, tasks: list[Tensor]) -> None:
        super().__init__()
        self.scale = Scale(tasks)
        self.decay = scalar(0.15)
        self.log_dof = scalar(math.log(10))

    def forward(self, support: Tensor, query: Tensor) -> Tensor:
        n = support.shape[-2]
        scale_triu = self.scale() * n**-self.decay
        squared = torch.cdist(_whiten(query, scale_triu), _whiten(support, scale_triu)).square()
        return _student_t_log_prob(squared, scale_triu, self.log_dof.exp()).logsumexp(
            -1
        ) - math.log(n)


class PosteriorPredictive(nn.Module):
    """The posterior predictive of a Gaussian under a learned prior NIW(m, κ, Ψ, ν + d − 1):

    t_{ν+n}(x; (κm + n x̄)/(κ + n), Ψₙ (κ + n + 1)/((κ + n)(ν + n)))
    Ψₙ = Ψ + Σ_i (x_i − x̄)(x_i − x̄)ᵀ + κn/(κ + n) (x̄ − m)(x̄ − m)ᵀ

    Real rows have heavier tails than a Gaussian however many are seen, so the degrees of freedom
    level off at a learned τ, as 1/(1/(ν + n) + 1/τ), and the scale has a learned factor c.
    κ, ν, τ and c are each a learned power of n, so that one fit suits few rows and many.
    """

    def __init__(self, tasks: list[Tensor]) -> None:
        super().__init__()
        self.scale = Scale(tasks)  # Ψ / ν
        self.mean = nn.Parameter(torch.stack([rows.median(0).values for rows in tasks]).mean(0))
        start = torch.tensor([0.5, 5 + len(self.mean), 30, 1], dtype=torch.float64)
        self.log_settings = nn.Parameter(start.log())  # κ, ν, τ and c at n = 20
        self.powers = nn.Parameter(torch.zeros_like(start))

    def forward(self, support: Tensor, query: Tensor) -> Tensor:
        n = support.shape[-2]
        kappa, dof, ceiling, factor = self.log_settings.exp() * (n / 20) ** (self.powers / 4)
        centre = support.mean(-2, keepdim=True)
        terms = [
            support - centre,
            (kappa * n / (kappa + n)).sqrt() * (centre - self.mean),
            (dof.sqrt() * self.scale()).expand(*support.shape[:-2], -1, -1),
        ]
        # QR finds the factor of Ψₙ without squaring, which a wild row would make singular.
        scale_triu = torch.linalg.qr(torch.cat(terms, -2)).R
        scale_triu = scale_triu * ((kappa + n + 1) / ((kappa + n) * (dof + n))).sqrt() * factor
        location = (kappa * self.mean + n * centre) / (kappa + n)
        tail = 1 / (1 / (dof + n) + 1 / ceiling)
        return _student_t_log_prob(
            _whiten(query - location, scale_triu).square().sum(-1), scale_triu, tail
        )


class WarpedPredictive(nn.Module):
    """`PosteriorPredictive` on columns warped by a `Warp` that all tasks share."""

    def __init__(self, tasks: list[Tensor]) -> None:
        super().__init__()
        self.warp = Warp(tasks[0].shape[1]).double()
        self.predictive = PosteriorPredictive([self.warp(rows)[0].detach() for rows in tasks])

    def forward(self, support: Tensor, query: Tensor) -> Tensor:
        query, log_det = self.warp(query)
        return self.predictive(self.warp(support)[0], query) + log_det


class PooledFlow(nn.Module):
    """A shift and scale of each column, then a real-NVP in single precision.

    The support only centres the queries on its mean, shrunk by a learned pseudo-count. The rest
    of adapting is by gradient steps.
    """

    def __init__(self, tasks: list[Tensor], rng: torch.Generator) -> None:
        super().__init__()
        within = Scale(tasks).start.norm(dim=0)
        self.affine = nn.Parameter(torch.stack([0 * within, -within.log()]))
        self.log_pseudo_counts = nn.Parameter(2 * within.log())
        self.flow = RealNVP(len(within), layers=8, width=64, rng=rng).float()

    def forward(self, support: Tensor, query: Tensor) -> Tensor:
        shift, log_scale = self.affine
        mean = support.sum(-2, keepdim=True) / (support.shape[-2] + self.log_pseudo_counts.exp())
        z = (query - mean) * log_scale.exp() - shift
        return self.flow.log_prob(z.float()) + log_scale.sum()
