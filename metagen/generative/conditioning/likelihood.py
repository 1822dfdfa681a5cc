"""The density of a row's known cells, with the others integrated out."""

import math

import numpy as np
import torch

from metagen.errors import warn
from metagen.generative.conditioning.evidence import Evidence
from metagen.generative.conditioning.posterior import posterior, resample
from metagen.generative.discrete import UNSEEN
from metagen.generative.law import Array
from metagen.generative.mixed.joint import Joint


def observed(joint: Joint, codes: Array) -> Evidence:
    """The evidence of rows (n, columns) that have NaN for their empty cells."""
    evidence = Evidence.of(joint, *joint.encoder.constraints.limits(codes))
    for column, unseen in zip(
        joint.encoder.discrete, (evidence.levels == UNSEEN).sum(0), strict=True
    ):
        if unseen and not joint.encoder.schema.fields[column.index].categorical:
            warn(
                f"{int(unseen):,} of {len(codes):,} rows have a new value in "
                f"{joint.encoder.label(column.index)}, whose few values are modelled as levels: it "
                "counts as unlikely, and its size tells nothing about the other cells"
            )
    return evidence


def log_prob(
    joint: Joint, codes: Array, paths: int = 0, rng: torch.Generator | None = None
) -> tuple[Array, Array]:
    """The log density (n,) of the known cells of `codes` (n, columns), and an error of zero.

    A level, an integer, a date or a heap of a continuous column counts by its chance. Another
    number counts by its density, which with a step is its chance divided by the step. The result
    is divided by the chance of keeping the bounds and rules, which is estimated from fixed draws.

    With `paths` and `rng`, return the ELBO and its standard error instead. The bound draws the
    unknown cells from their posterior, so it is the log density less the mean gap of those draws.
    """
    evidence = observed(joint, codes)
    value = np.full(len(codes), -joint.log_normaliser)
    stderr = np.zeros(len(codes))
    for particles in posterior(joint, evidence, 64, progress="scoring rows"):
        rows = particles.evidence.rows
        value[rows] += particles.log_evidence.cpu().numpy()
        if rng is not None and joint.density.networks is not None:
            x = particles.pick(resample(particles, max(paths // 32, 4), rng))[0]
            flat = x.flatten(0, 1)
            gaps = (joint.density.elbo(flat, 32, rng)[0] - joint.density.log_prob(flat)).view(
                len(x), -1
            )
            value[rows] += gaps.mean(1).cpu().numpy()
            stderr[rows] = gaps.std(1).cpu().numpy() / math.sqrt(gaps.shape[1])
    value[np.isnan(codes).all(1)] = 0
    return value, stderr
