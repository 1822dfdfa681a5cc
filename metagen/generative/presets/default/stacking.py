"""Join the meta drift's mixture with ones fitted to the task alone, weighted by cross-validation.

This is stacking, as in Smyth and Wolpert, Linearly Combining Density Estimators via Stacking, 1999.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from metagen.generative.mixture import Mixture, pairs, soft_weights, statistics
from metagen.generative.presets.default.kde import MIN_VARIANCE
from metagen.generative.presets.default.validation import Split

MAX_KERNEL_ROWS = 256
MAX_ENTRIES = 2**14  # of a fitted mixture's covariances
SIZES = (1, 2, 4, 8, 16, 32, 64, 128)
BANDWIDTHS = (0.08, 0.13, 0.2, 0.3, 0.45, 0.7)  # in standard deviations of the task's columns
RIDGE = 1e-4
EVIDENCE = 6.5  # the nats, over 50 rows or more, that the stack must gain on the meta drift
MIN_WEIGHT = 0.03


@dataclass(frozen=True)
class Candidate:
    """A way to estimate the density, applied to all rows and to all but each fold.

    `log_probs` (n) scores each row under the mixture that did not see it.
    """

    whole: Mixture
    folds: list[Mixture]
    log_probs: Tensor

    @classmethod
    def scored(cls, whole: Mixture, parts: list[Mixture], u: Tensor, folds: Tensor) -> "Candidate":
        """Score the rows `u` (n, d) of each of the `folds` (folds, n) under its own part."""
        log_probs = u.new_empty(len(u))
        for part, fold in zip(parts, folds, strict=True):
            log_probs[fold] = part.log_prob(u[fold]).to(u)
        return cls(whole, parts, log_probs.nan_to_num(-1e30))


def stacked(meta: Candidate, others: list[Candidate]) -> Candidate:
    """Return the weighted mean that cross-validates best, or `meta` if that is nearly as good."""
    candidates = [meta, *others]
    log_probs = torch.stack([candidate.log_probs for candidate in candidates])
    weights = _weights(log_probs)
    kept = weights >= MIN_WEIGHT
    # The first of the others is one Gaussian, which guards the tails.
    kept[1] = True
    weights = weights[kept].clamp_min(1 / log_probs.shape[1])
    weights = weights / weights.sum()
    joint = (log_probs[kept] + weights.log()[:, None]).logsumexp(0)
    # Each row's gain is capped, so that a lucky few cannot overrule the family.
    gains = (joint - meta.log_probs).clamp_max(max(1.5, 0.2 * len(joint) ** 0.5))
    if gains.sum() < min(0.13 * len(joint), EVIDENCE + 0.002 * len(joint)):
        return meta
    chosen = [candidate for candidate, keep in zip(candidates, kept, strict=True) if keep]
    whole, *folds = (
        Mixture.union(parts, weights.tolist())
        for parts in zip(*([c.whole, *c.folds] for c in chosen), strict=True)
    )
    return Candidate(whole, folds, joint)


def fitted_mixtures(u: Tensor, folds: Tensor, rng: torch.Generator) -> Iterator[Candidate]:
    """Yield ever larger mixtures of the rows `u` (n, d), until two in a row bring no gain.

    A candidate's whole mixture is the mean of its folds', which smooths out their chance starts.
    """
    n, dim = u.shape
    best, misses = -torch.inf, 0
    for size in (size for size in SIZES if size == 1 or size >= min(n / 500, 8)):
        if size > 1 and (size > n / 3 or size * dim**2 > MAX_ENTRIES or misses == 2):
            return
        batch = expectation_maximisation(u.float(), (~folds).float(), size, rng).to(u.dtype)
        parts = [batch.at(index) for index in range(len(folds))]
        candidate = Candidate.scored(batch, parts, u.float(), folds)
        yield candidate
        score = float(candidate.log_probs.mean())
        best, misses = max(best, score), 0 if score > best or size < 8 else misses + 1


def kernel_estimates(
    x: Tensor, split: Split, transform: Callable[[Tensor], Tensor]
) -> Iterator[Candidate]:
    """Yield plain kernel estimates of the rows `x` (n, d), carried over by the transform's slope.

    Their kernels are round in the task's standardised columns, so they owe nothing to the family.
    Each row is scored with only itself and its copies left out.
    """
    n, dim = x.shape
    if n > MAX_KERNEL_ROWS or n * dim**2 > 2**16:
        return
    eye = torch.eye(dim, dtype=x.dtype, device=x.device)
    moves = 0.1 * x.std(0) * eye[:, None]
    images = transform(torch.cat([x[None], x + moves, x - moves]).flatten(0, 1)).view(-1, n, dim)
    u, ahead, behind = images.split([1, dim, dim])
    slopes = (ahead - behind).transpose(0, 1) / 0.2
    logits, hidden = -1e4 * split.folds.to(x), split.ranks[:, None] == split.ranks
    for bandwidth in BANDWIDTHS:
        covariances = bandwidth**2 * slopes.mT @ slopes + MIN_VARIANCE * eye
        whole = Mixture(logits[0] * 0, u[0], covariances)
        terms = whole.natural_parameters() @ statistics(u[0])
        log_probs = (
            terms.masked_fill(hidden, -torch.inf).logsumexp(0) - (~hidden).to(x).mean(0).log()
        )
        yield Candidate(whole, [Mixture(p, u[0], covariances) for p in logits], log_probs.float())


def expectation_maximisation(
    u: Tensor, weights: Tensor, size: int, rng: torch.Generator
) -> Mixture:
    """Fit a batch of mixtures, each covariance shrunk towards the mean of its mixture's.

    Args:
        u: Rows of about unit scale, (n, d).
        weights: Each row's weight in each fit, (fits, n).
        size: The number of components.
        rng: Picks the rows on which the components start.

    Returns:
        The mixtures, with a first axis over the fits.
    """
    dim, features = u.shape[1], statistics(u)
    first, second = pairs(dim, u.device)
    ridge = RIDGE * torch.eye(dim, dtype=torch.float64, device=u.device)
    pseudo_count = 1 + dim**2 / 16
    starts = u[torch.multinomial(weights.cpu(), size, generator=rng)]
    log_joint = 4 * starts @ u.T - 2 * starts.square().sum(-1, keepdim=True)
    for _ in range(min(12 + len(u) // 20, 50) if size > 1 else 1):
        sums = (soft_weights(log_joint, 1) * weights[:, None] @ features.T).double()
        counts, totals, products = sums.split([1, dim, len(first)], -1)
        means = totals / (counts + 1e-3)
        scatters = sums.new_empty(*means.shape, dim)
        scatters[..., first, second] = scatters[..., second, first] = products
        scatters = scatters - totals[..., None] * means[..., None, :]
        spare = (counts[..., None] - 1).clamp_min(0)
        pooled = scatters.sum(1, keepdim=True) / spare.sum(1, keepdim=True)
        covariances = (scatters + pseudo_count * pooled) / (spare + pseudo_count) + ridge
        mixture = Mixture((counts[..., 0] + 0.3).log(), means, covariances)
        log_joint = mixture.natural_parameters().to(u) @ features
    return mixture


def _weights(log_probs: Tensor) -> Tensor:
    """The candidates' weights, by EM on their rows' `log_probs` (candidates, n)."""
    densities = soft_weights(log_probs, 0)
    weights = torch.ones_like(densities[:, 0]) / len(densities)
    for _ in range(200):
        weights = (weights * (densities @ (weights @ densities).reciprocal())).clamp_min(1e-6)
        weights = weights / weights.sum()
    return weights
