"""Join the meta drift's mixture with ones fitted to the task alone, weighted by cross-validation.

This is stacking, as in Smyth and Wolpert, Linearly Combining Density Estimators via Stacking, 1999.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from metagen.generative.mixture import Mixture, soft_weights, statistics
from metagen.generative.mixture_fitting import expectation_maximisation
from metagen.generative.presets.default.kde import MIN_VARIANCE
from metagen.generative.presets.validation import Split

# Fitted mixtures.
SIZES = (1, 2, 4, 8, 16, 32, 64, 128)
SMALL_SIZE = 8  # a smaller mixture that brings no gain says little about larger ones
MIN_COMPONENT_ROWS = 3
MAX_COMPONENT_ROWS = 500  # small mixtures with more rows to a component are not worth their time
MAX_ENTRIES = 2**14  # of a mixture's covariances, to bound the time
PATIENCE = 2  # sizes in a row that bring no gain

# Kernel estimates. Their cost grows with the square of the rows.
MAX_KERNEL_ROWS = 256
MAX_KERNEL_ENTRIES = 2**16
BANDWIDTHS = (0.08, 0.13, 0.2, 0.3, 0.45, 0.7)  # in standard deviations of the task's columns
SLOPE_STEP = 0.1  # of the central differences, in the same units
HIDDEN_LOGIT = -1e4  # gives a kernel no weight, and unlike −inf keeps products finite

# The stack.
WEIGHT_ROUNDS = 200
WEIGHT_FLOOR = 1e-6  # a weight of zero could never grow again
MIN_WEIGHT = 0.03  # an estimate with less is not worth its components
FAILED_SCORE = -1e30  # of a row whose density is not a number

# The nats by which the stack must beat the meta drift: so many a row, or from about 50 rows on,
# a fixed amount and a little for each row.
FEW_ROWS_GAIN = 0.13
EVIDENCE = 6.5
MANY_ROWS_GAIN = 0.002
# One row's gain is capped, so that a lucky few cannot overrule the family. The cap grows as √rows.
MIN_CAP = 1.5
CAP_GROWTH = 0.2


@dataclass(frozen=True)
class Estimate:
    """One way to estimate a task's density, with its cross-validation.

    Attributes:
        whole: The estimate from all rows.
        folds: Those from all rows but each fold.
        log_probs: Each row's log density under the estimate that did not see it, (n,).
    """

    whole: Mixture
    folds: list[Mixture]
    log_probs: Tensor

    @classmethod
    def scored(cls, whole: Mixture, parts: list[Mixture], u: Tensor, folds: Tensor) -> "Estimate":
        """Score the rows `u` (n, d) of each of the `folds` (folds, n) under its own part."""
        log_probs = u.new_empty(len(u))
        for part, fold in zip(parts, folds, strict=True):
            log_probs[fold] = part.log_prob(u[fold]).to(u)
        return cls(whole, parts, log_probs.nan_to_num(FAILED_SCORE))


def stacked(meta: Estimate, others: list[Estimate]) -> Estimate:
    """Return the weighted mean that cross-validates best, or `meta` if that is nearly as good.

    The first of `others` is one Gaussian. It always stays in the stack, to guard the tails.
    """
    estimates = [meta, *others]
    log_probs = torch.stack([estimate.log_probs for estimate in estimates])
    rows = log_probs.shape[1]
    weights = _weights(log_probs)
    kept = weights >= MIN_WEIGHT
    kept[1] = True
    weights = weights[kept].clamp_min(1 / rows)
    weights = weights / weights.sum()

    joint = (log_probs[kept] + weights.log()[:, None]).logsumexp(0)
    if not _is_convincing(joint - meta.log_probs):
        return meta
    chosen = [estimate for estimate, keep in zip(estimates, kept, strict=True) if keep]
    whole = Mixture.union([estimate.whole for estimate in chosen], weights.tolist())
    by_fold = zip(*(estimate.folds for estimate in chosen), strict=True)
    return Estimate(whole, [Mixture.union(parts, weights.tolist()) for parts in by_fold], joint)


def fitted_mixtures(u: Tensor, folds: Tensor, rng: torch.Generator) -> Iterator[Estimate]:
    """Yield ever larger mixtures of the rows `u` (n, d), until they stop gaining.

    An estimate's whole mixture is the mean of its folds', which smooths out their chance starts.
    """
    best = -torch.inf
    misses = 0
    for size in _sizes(*u.shape):
        batch = expectation_maximisation(u.float(), (~folds).float(), size, rng).to(u.dtype)
        parts = [batch.at(index) for index in range(len(folds))]
        estimate = Estimate.scored(batch, parts, u.float(), folds)
        yield estimate

        score = float(estimate.log_probs.mean())
        misses = 0 if score > best or size < SMALL_SIZE else misses + 1
        best = max(best, score)
        if misses == PATIENCE:
            return


def kernel_estimates(
    x: Tensor, split: Split, transform: Callable[[Tensor], Tensor]
) -> Iterator[Estimate]:
    """Yield plain kernel estimates of the rows `x` (n, d), carried over by the transform's slope.

    Their kernels are round in the task's standardised columns, so they owe nothing to the family.
    Each row is scored with only itself and its copies left out.
    """
    n, dim = x.shape
    if n > MAX_KERNEL_ROWS or n * dim**2 > MAX_KERNEL_ENTRIES:
        return
    u, slopes = _linearised(transform, x)
    eye = torch.eye(dim, dtype=x.dtype, device=x.device)
    fold_logits = HIDDEN_LOGIT * split.folds.to(x)
    is_copy = split.ranks[:, None] == split.ranks
    log_share_left = (~is_copy).to(x).mean(0).log()
    for bandwidth in BANDWIDTHS:
        covariances = bandwidth**2 * slopes.mT @ slopes + MIN_VARIANCE * eye
        whole = Mixture(x.new_zeros(n), u, covariances)
        folds = [Mixture(logits, u, covariances) for logits in fold_logits]
        terms = whole.natural_parameters() @ statistics(u)  # (kernels, rows)
        log_probs = terms.masked_fill(is_copy, -torch.inf).logsumexp(0) - log_share_left
        yield Estimate(whole, folds, log_probs.float())


def _sizes(n: int, dim: int) -> list[int]:
    """The numbers of components to try on `n` rows. One Gaussian always comes first."""
    least = min(n / MAX_COMPONENT_ROWS, SMALL_SIZE)
    most = min(n / MIN_COMPONENT_ROWS, MAX_ENTRIES / dim**2)
    return [size for size in SIZES if size == 1 or least <= size <= most]


def _linearised(transform: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The rows' images (n, d), and their slopes (n, d, d) per standard deviation of each column."""
    n, dim = x.shape
    moves = SLOPE_STEP * x.std(0) * torch.eye(dim, dtype=x.dtype, device=x.device)[:, None]
    points = torch.cat([x[None], x + moves, x - moves])
    images, ahead, behind = transform(points.flatten(0, 1)).view(-1, n, dim).split([1, dim, dim])
    return images[0], (ahead - behind).transpose(0, 1) / (2 * SLOPE_STEP)


def _weights(log_probs: Tensor) -> Tensor:
    """The weights that maximise the likelihood of the rows' `log_probs` (estimates, n)."""
    densities = soft_weights(log_probs, 0)
    weights = torch.ones_like(densities[:, 0]) / len(densities)
    for _ in range(WEIGHT_ROUNDS):
        shares = weights * (densities @ (weights @ densities).reciprocal())
        shares = shares.clamp_min(WEIGHT_FLOOR)
        weights = shares / shares.sum()
    return weights


def _is_convincing(gains: Tensor) -> bool:
    """Whether the rows' `gains` (n,) are evidence enough to leave the family's own estimate."""
    rows = len(gains)
    cap = max(MIN_CAP, CAP_GROWTH * rows**0.5)
    required = min(FEW_ROWS_GAIN * rows, EVIDENCE + MANY_ROWS_GAIN * rows)
    return bool(gains.clamp_max(cap).sum() >= required)
