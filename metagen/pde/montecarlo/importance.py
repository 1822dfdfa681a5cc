"""Draw from a density that is known only as a function, by adaptive importance sampling."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from metagen.stochastic.girsanov import effective_sample_size
from metagen.stochastic.seeding import normal, positions

DRAWS = 4096
COMPONENTS = 6
MAX_ROUNDS = 24
DEFENCE = 0.1  # The share of the draws that still search widely.


@dataclass(frozen=True)
class GaussianMixture:
    """A law with `weights` (k,), `means` (k, dim) and `scale_tril` (k, dim, dim), in float64."""

    weights: Tensor
    means: Tensor
    scale_tril: Tensor

    def weighted_sample(
        self, density: Callable[[Tensor], Tensor], count: int, rng: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Return draws (count, dim), and the ratio of `density` to this law at each."""
        owners = torch.multinomial(self.weights.cpu(), count, True, generator=rng)
        y = normal((count, self.means.shape[-1]), self.means, rng)
        for k, (mean, tril) in enumerate(zip(self.means, self.scale_tril, strict=True)):
            y[owners == k] = mean + y[owners == k] @ tril.T
        return y, (density(y) / self.log_joint(y).logsumexp(0).exp()).nan_to_num(0, 0, 0)

    def log_joint(self, y: Tensor) -> Tensor:
        """The log density of each component and each row together, (k, rows)."""
        scores = torch.linalg.inv(self.scale_tril) @ (y.T - self.means[..., None])
        volumes = (math.sqrt(2 * math.pi) * self.scale_tril.diagonal(0, 1, 2)).log().sum(-1)
        return (self.weights.log() - volumes)[:, None] - scores.square().sum(1) / 2

    def blended(self, other: "GaussianMixture", share: float) -> "GaussianMixture":
        """This law, except that a `share` of the draws come from `other`."""
        return GaussianMixture(
            torch.cat([(1 - share) * self.weights, share * other.weights]),
            torch.cat([self.means, other.means]),
            torch.cat([self.scale_tril, other.scale_tril]),
        )


@torch.no_grad()
def fit_mixture(
    density: Callable[[Tensor], Tensor], near: Tensor, rng: torch.Generator
) -> GaussianMixture | None:
    """Find the mass of `density` by population Monte Carlo with clipped weights.

    Args:
        density: A function of float64 points (rows, dim). It need not integrate to one.
        near: Points (n, dim), around whose mean and around zero the search starts, at all scales.
        rng: The source of randomness.

    Returns:
        A law against which the density has even weights, or None if none was found, as when its
        integral is infinite.
    """
    near, dim = near.double(), near.shape[-1]
    scales = (1 + near.abs().max()) * near.new_tensor([1e-3, 0.02, 0.15, 0.5, 1.5, 5, 30])
    centres = torch.stack([0 * near[0], near.mean(0)]).repeat_interleave(len(scales), 0)
    shares = near.new_tensor([1, 1, 2, 4, 4, 2, 1]).repeat(2) / 30
    law = search = GaussianMixture(
        shares, centres, scales.repeat(2)[:, None, None] * torch.eye(dim).to(near)
    )
    for turn in range(MAX_ROUNDS):
        y, weights = law.weighted_sample(density, DRAWS * (1 if turn else 4), rng)
        y, weights = y[weights != 0], weights[weights != 0].abs()
        if not len(y):
            continue
        weights = weights / weights.max()
        if turn >= 2 and effective_sample_size(weights.sum(), weights.square().sum()) > DRAWS / 3:
            return law
        cap = weights.topk(min(100 + 20 * dim, len(y))).values[-1]
        law = _fitted(y, weights.minimum(cap) / cap, 1e-3 * scales[2], rng).blended(search, DEFENCE)
    return None


def _fitted(y: Tensor, weights: Tensor, least: Tensor, rng: torch.Generator) -> GaussianMixture:
    """Expectation-maximisation from centres far apart. A wider copy covers the tails."""
    dim, weights = y.shape[-1], weights / weights.sum()
    heavy = y[weights >= weights.max() / 10]
    means = heavy[positions(len(heavy), 1, rng)]
    for _ in range(COMPONENTS - 1 if dim <= 4 else 1):
        means = torch.cat([means, heavy[torch.cdist(heavy, means).amin(1).argmax(), None]])
    shares = torch.nn.functional.one_hot(torch.cdist(y, means).argmin(1), len(means)).T * weights
    for _ in range(4):
        shares = shares[shares.sum(1) > 1e-9]
        mass = shares.sum(1, keepdim=True)
        means = shares @ y / mass
        offsets = y.T - means[..., None]
        covariances = (offsets * (shares / mass)[:, None]) @ offsets.mT
        # A component of few draws is far narrower than what it stands for.
        few = (shares / mass).square().sum(1, keepdim=True)
        jitter = least**2 * few + (1e-6 + few) * covariances.diagonal(0, 1, 2)
        law = GaussianMixture(
            mass[:, 0], means, torch.linalg.cholesky(covariances + jitter.diag_embed())
        )
        shares = law.log_joint(y).softmax(0) * weights
    wide = GaussianMixture(law.weights, law.means, (1 + 2 / dim**0.5) * law.scale_tril)
    return law.blended(wide, 0.2)
