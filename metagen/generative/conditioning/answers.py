"""Fill empty cells, and predict a column, from the posterior of each row."""

import numpy as np
import torch

from metagen.errors import warn
from metagen.generative.conditioning.evidence import Evidence
from metagen.generative.conditioning.likelihood import observed
from metagen.generative.conditioning.particles import Particles
from metagen.generative.conditioning.posterior import posterior, resample
from metagen.generative.draws import quantiles, summary
from metagen.generative.law import Array
from metagen.generative.mixed.joint import Joint

FEW_DRAWS = 64  # effective ones, which are enough for a median or a level's chance
QUANTILE_DRAWS = 128  # for the ends of an interval
MOST_DRAWS = 1024


def impute(joint: Joint, codes: Array, draws: int | None, rng: torch.Generator) -> Array:
    """Fill the NaNs of `codes` (n, columns).

    Returns:
        (draws, n, columns) of posterior draws, or with None (1, n, columns) of medians and
        likeliest levels.
    """
    evidence = observed(joint, codes)
    filled = np.repeat(evidence.low[None], draws or 1, 0)
    if len(gaps := evidence[evidence.unknown.any(1)]):
        _warn_if_far(joint, gaps, len(codes))
        wanted = min(max(FEW_DRAWS, 2 * (draws or 0)), MOST_DRAWS)
        for particles in posterior(joint, gaps, wanted, rng, "imputing rows"):
            if draws is None:
                filled[0, particles.evidence.rows] = _typical(joint, particles)
            else:
                picks = resample(particles, draws, rng)
                filled[:, particles.evidence.rows] = particles.codes(joint, picks).swapaxes(0, 1)
    return filled


def predict(joint: Joint, codes: Array, j: int, level: float) -> Array:
    """The posterior of column `j`, which is NaN in `codes` (n, columns), as `Tasks` gives it."""
    field = joint.encoder.schema.fields[j]
    evidence = observed(joint, codes)
    _warn_if_far(joint, evidence, len(codes))
    if field.categorical:
        k = [column.index for column in joint.encoder.discrete].index(j)
        places = np.array(joint.encoder.discrete[k].values, int)
        chances = np.zeros((len(codes), len(field.levels)))
        for particles in posterior(joint, evidence, FEW_DRAWS, None, "predicting rows"):
            chances[np.ix_(particles.evidence.rows, places)] = _chances(joint, particles, k)
        return chances
    table = np.empty((len(codes), 4))
    for particles in posterior(joint, evidence, QUANTILE_DRAWS, None, "predicting rows"):
        values = particles.codes(joint)[..., j]
        table[particles.evidence.rows] = summary(values, particles.weights.cpu().numpy(), level)
    return table


def _warn_if_far(joint: Joint, evidence: Evidence, total: int) -> None:
    """A code such as −9999 for an empty cell gives absurd answers from many effective draws."""
    low, high = joint.plain.reference[0].quantile(evidence.start.new_tensor([0.001, 0.999]), 0)
    far = (evidence.end < low - 2 * (high - low)) | (evidence.start > high + 2 * (high - low))
    if far.any():
        columns = [joint.encoder.varying[j].index for j in far.any(0).nonzero()[:5, 0].tolist()]
        warn(
            f"{int(far.any(1).sum()):,} of {total:,} rows lie far beyond the model's range in "
            f"{', '.join(map(joint.encoder.label, columns))}, so their answers are extrapolations: "
            "check those cells, and empty any that stand for a missing value"
        )


def _chances(joint: Joint, particles: Particles, k: int) -> Array:
    """The mean of a level's exact chance given the rest of each draw, so a rare one is not 0."""
    count = min(particles.x.shape[1], 128)
    x, levels = particles.pick(resample(particles, count, None))
    chances = joint.categories.conditional(k, x.flatten(0, 1), levels.flatten(0, 1))
    chances = chances.view(len(x), count, -1).mean(1)
    return (chances / chances.sum(-1, keepdim=True)).cpu().numpy()


def _typical(joint: Joint, particles: Particles) -> Array:
    """Medians and likeliest levels (n, columns). Where they break a rule, the nearest draw."""
    encoder = joint.encoder
    evidence = particles.evidence
    codes = particles.codes(joint)
    weights = particles.weights.cpu().numpy()
    typical = evidence.low.copy()
    rows = np.arange(len(codes))
    for j in np.flatnonzero(evidence.unknown.any(0)):
        if size := len(encoder.schema.fields[j].levels):
            places = rows[:, None] * size + codes[..., j].astype(int).clip(0)
            totals = np.bincount(places.ravel(), weights.ravel(), len(rows) * size)
            guess = totals.reshape(-1, size).argmax(1)
        else:
            guess = quantiles(codes[..., j], weights, 0.5)[0]
        typical[:, j] = np.where(evidence.unknown[:, j], guess, typical[:, j])
    distances = (np.abs(codes - typical[:, None]) / (codes.std(1, keepdims=True) + 1e-30)).sum(-1)
    nearest = codes[rows, np.where(weights > 0, distances, np.inf).argmin(1)]
    constraints = encoder.constraints
    typical = constraints.eliminate(evidence.unknown[0]).apply(typical)
    faults = (constraints.outside(typical) & evidence.unknown).any(1)
    faults |= (constraints.broken(typical) & ~constraints.broken(nearest)).any(1)
    return np.where(faults[:, None], nearest, typical)
