"""The baselines' densities. Each maps support (..., n, d) and queries (..., q, d) to (..., q)."""

import math

import numpy as np
import torch
from sklearn.covariance import ledoit_wolf
from torch import Tensor, nn

from metagen.generative.transforms.flow import RealNVP


def student_t_log_prob(squared: Tensor, root: Tensor, dof: Tensor) -> Tensor:
    """log t_ν at squared Mahalanobis distances (..., q), for the scale rootᵀroot (..., d, d)."""
    dim = root.shape[-1]
    log_det = root.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1, keepdim=True)
    constant = ((dof + dim) / 2).lgamma() - (dof / 2).lgamma() - dim / 2 * (math.pi * dof).log()
    return constant - log_det - (dof + dim) / 2 * (squared / dof).log1p()


def whiten(x: Tensor, root: Tensor) -> Tensor:
    """x root⁻¹, for an upper triangular root."""
    return torch.linalg.solve_triangular(root, x, upper=True, left=False)


def scalar(value: float) -> nn.Parameter:
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


class Scale(nn.Module):
    """A learned upper triangular root, which starts at that of the covariance within `tasks`."""

    start: Tensor

    def __init__(self, tasks: list[Tensor]) -> None:
        super().__init__()
        # Differences of rows need no task mean, and the clamp keeps one wild row from ruling.
        gaps = torch.cat([rows.diff(dim=0) for rows in tasks]).clamp(-10, 10).numpy() / 2**0.5
        spread = np.sqrt(np.mean(gaps**2, axis=0) + 1e-6)
        shrunk, _ = ledoit_wolf(np.concatenate([gaps, -gaps]) / spread, assume_centered=True)
        root = np.linalg.cholesky(shrunk + 1e-4 * np.eye(len(spread))).T * spread
        self.register_buffer("start", torch.from_numpy(root))
        self.log_diagonal = nn.Parameter(torch.zeros_like(self.start[0]))
        self.upper = nn.Parameter(torch.zeros_like(self.start))
        self.log_size = scalar(0.0)

    def forward(self) -> Tensor:
        change = self.log_diagonal.exp().diag() + self.upper.triu(1) / len(self.upper)
        return self.log_size.exp() * change @ self.start


class Kernels(nn.Module):
    """p(x) = mean_i t_ν(x; x_i, n^(−2β) H), with H, β and ν learned. A large ν is Gaussian."""

    def __init__(self, tasks: list[Tensor]) -> None:
        super().__init__()
        self.scale = Scale(tasks)
        self.decay = scalar(0.15)
        self.log_dof = scalar(math.log(10))

    def forward(self, support: Tensor, query: Tensor) -> Tensor:
        n = support.shape[-2]
        root = self.scale() * n**-self.decay
        squared = torch.cdist(whiten(query, root), whiten(support, root)).square()
        return student_t_log_prob(squared, root, self.log_dof.exp()).logsumexp(-1) - math.log(n)


class Predictive(nn.Module):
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
        # QR finds the root of Ψₙ without squaring, which a wild row would make singular.
        root = torch.linalg.qr(torch.cat(terms, -2)).R
        root = root * ((kappa + n + 1) / ((kappa + n) * (dof + n))).sqrt() * factor
        location = (kappa * self.mean + n * centre) / (kappa + n)
        tail = 1 / (1 / (dof + n) + 1 / ceiling)
        return student_t_log_prob(whiten(query - location, root).square().sum(-1), root, tail)


class Warp(nn.Module):
    """w(x) = Σ_k a_k asinh((x − c_k)/s_k) in each column, with a and s positive."""

    def __init__(self, dim: int, terms: int = 4) -> None:
        super().__init__()
        self.centres = nn.Parameter(torch.linspace(-1.5, 1.5, terms).double().repeat(dim, 1))
        self.log_widths = nn.Parameter(torch.zeros_like(self.centres))
        self.log_heights = nn.Parameter(torch.full_like(self.centres, math.log(1.5 / terms)))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return w(x) and each row's log-determinant."""
        heights, widths = self.log_heights.exp(), self.log_widths.exp()
        u = (x[..., None] - self.centres) / widths
        size, hypotenuse = u.abs(), (1 + u.square()).sqrt()
        # Several times faster than torch.asinh on a CPU.
        asinh = u.sign() * (size + hypotenuse).log()
        return (heights * asinh).sum(-1), (heights / widths / hypotenuse).sum(-1).log().sum(-1)


class WarpedPredictive(nn.Module):
    """`Predictive` on columns warped by a `Warp` that all tasks share."""

    def __init__(self, tasks: list[Tensor]) -> None:
        super().__init__()
        self.warp = Warp(tasks[0].shape[1])
        self.predictive = Predictive([self.warp(rows)[0].detach() for rows in tasks])

    def forward(self, support: Tensor, query: Tensor) -> Tensor:
        query, log_det = self.warp(query)
        return self.predictive(self.warp(support)[0], query) + log_det


class PooledFlow(nn.Module):
    """A shift and scale of each column, then a real-NVP in single precision.

    It ignores the support: it adapts by gradient steps.
    """

    def __init__(self, dim: int, rng: torch.Generator) -> None:
        super().__init__()
        self.affine = nn.Parameter(torch.zeros(2, dim, dtype=torch.float64))
        self.flow = RealNVP(dim, layers=8, width=64, rng=rng).float()

    def forward(self, support: Tensor, query: Tensor) -> Tensor:
        shift, log_scale = self.affine
        return self.flow.log_prob(((query - shift) * log_scale.exp()).float()) + log_scale.sum()
