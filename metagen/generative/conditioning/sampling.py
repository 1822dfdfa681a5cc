"""Draw whole rows, perhaps under conditions: values, ranges and lists of levels."""

import numpy as np
import torch

from metagen.errors import InputError, warn
from metagen.generative.conditioning.evidence import Evidence
from metagen.generative.conditioning.particles import Particles, uniform_width
from metagen.generative.conditioning.posterior import chunk_size, posterior, sobol
from metagen.generative.conditions import LISTED_LEVELS, check_cases
from metagen.generative.law import Array, Boxes
from metagen.generative.mixed.encoder import SchemaEncoder
from metagen.generative.mixed.joint import Joint
from metagen.progress import progress_bar
from metagen.stochastic.seeding import permutation, uniform

MIN_ACCEPTANCE = 0.005
CLIPPED = 0.005  # the share of the weight that rejection sampling may cut off


def sample(joint: Joint, n: int, rng: torch.Generator, method: str) -> Array:
    """Draw `n` rows (n, columns) of codes, rejecting those that break a bound or a rule."""
    constraints = joint.encoder.constraints
    codes = np.empty((n, joint.encoder.dim))
    done = drawn = 0
    with progress_bar("drawing rows", n, delay=3) as advance:
        while done < n:
            if drawn > 2000 + 20 * done:  # So few are valid that it pays to aim for them.
                free = np.full((1, joint.encoder.dim), np.nan)
                codes[done:] = sample_given(joint, n - done, Boxes(*constraints.limits(free)), rng)
                break
            count = min(int(1.15 * (n - done) * (drawn + 1) / (done + 1)) + 16, chunk_size(joint))
            rows, valid = joint.rows(*joint.draw(count, rng, method))
            rows = rows[valid][: n - done]
            codes[done : done + len(rows)] = rows
            done = done + len(rows)
            drawn = drawn + count
            advance(len(rows))
    return codes.clip(constraints.low, constraints.high)


def sample_given(joint: Joint, n: int, given: Boxes, rng: torch.Generator) -> Array:
    """Draw `n` independent rows (n, columns) of codes that meet the conditions `given`.

    Each choice from the lists makes one box. The boxes share the rows by their probability, and
    within a box a row is taken by rejection sampling from an adapted proposal.
    """
    evidence = Evidence.of(joint, *_by_level(joint.encoder, given))
    wanted = 512 if len(evidence) <= 16 else 64
    pilots = [p[[i]] for p in posterior(joint, evidence, wanted, rng) for i in range(len(p.x))]
    log_mass = torch.cat([pilot.log_evidence for pilot in pilots])
    if not log_mass.isfinite().any():
        raise InputError("no row that keeps the model's bounds and rules meets the conditions")
    ladder = log_mass.softmax(0).cumsum(0)[:-1]
    counts = torch.searchsorted(ladder, uniform((n,), ladder, rng), right=True).bincount()
    parts = [np.empty((0, joint.encoder.dim))]
    with progress_bar("drawing rows", n, delay=3) as advance:
        for pilot, count in zip(pilots, counts.tolist(), strict=False):
            if count and joint.plain is not joint:  # Its weights were taken in two stages.
                points = sobol(pilot.evidence, 1024, rng)
                pilot = Particles.draw(joint, pilot.evidence, pilot.proposal, points)
            ceiling, rate = _ceiling(pilot.log_weights[0]) if count else (0, 1)
            budget = 10 * (count + 10) / max(rate, MIN_ACCEPTANCE)
            while count:
                if budget < 0:
                    raise InputError("too few rows under this model meet the conditions to draw")
                size = min(int(1.2 * count / rate) + 16, chunk_size(joint))
                shape = 2, 1, size, uniform_width(pilot.evidence) + 1
                coarse, fine = uniform(shape, ladder, rng)  # Alone, 24 bits would repeat values.
                noise = (coarse + fine / 2**24).clamp(1e-12, 1 - 1e-12)
                batch = Particles.draw(joint, pilot.evidence, pilot.proposal, noise[..., 1:])
                picks = (noise[0, :, 0].log() < batch.log_weights[0] - ceiling).nonzero()[:count].T
                if picks.numel():
                    parts.append(batch.codes(joint, picks)[0])
                count = count - picks.numel()
                budget = budget - size
                advance(picks.numel())
    return np.concatenate(parts)[permutation(n, rng).numpy()]


def _ceiling(log_weights: torch.Tensor) -> tuple[float, float]:
    """The log weight at which a draw is surely accepted, and the share that will be."""
    weights = (log_weights - log_weights.max()).exp().sort(descending=True).values
    ranks = torch.arange(1, len(weights) + 1, device=weights.device)
    lost = weights.cumsum(0) - ranks * weights  # with the ceiling at each weight in turn
    rates = (weights.sum() - lost) / (len(weights) * weights)
    place = int((lost <= CLIPPED * weights.sum()).sum()) - 1
    if rates[place] < MIN_ACCEPTANCE:
        place = min(int((rates < MIN_ACCEPTANCE).sum()), int(weights.count_nonzero()) - 1)
        warn(
            "the conditions are very unlikely under this model, so the rows follow it only roughly"
        )
    return float(weights[place].log() + log_weights.max()), float(rates[place])


def _by_level(encoder: SchemaEncoder, given: Boxes) -> Boxes:
    """Split the boxes, so that a number that is modelled by levels is free or at one of them."""
    low, high = given
    constraints = encoder.constraints
    for column in encoder.discrete:
        j = column.index
        field = encoder.schema.fields[j]
        is_free = (low[:, j] <= constraints.low[j]) & (high[:, j] >= constraints.high[j])
        if field.categorical or is_free.all():
            continue
        values = np.array(column.values)
        boxes, levels = np.nonzero((low[:, [j]] <= values) & (values <= high[:, [j]]))
        if not check_cases(len(boxes)):
            listed = field.decode(values[:LISTED_LEVELS]).tolist()
            held = "a few values" if field.covariate else listed
            raise InputError(
                f"the condition on {field.name} is impossible: the column holds only {held}"
            )
        low = low[boxes]
        high = high[boxes]
        low[:, j] = high[:, j] = values[levels]
    return Boxes(low, high)
