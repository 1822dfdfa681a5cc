"""Draw whole rows, perhaps under conditions: values, ranges and lists of levels."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch

from metagen.datasets.schema.field import LIMITS
from metagen.errors import InputError, warn
from metagen.generative.conditioning.evidence import Evidence
from metagen.generative.conditioning.particles import Particles, uniform_width
from metagen.generative.conditioning.posterior import chunk_size, posterior, sobol
from metagen.generative.mixed.encoder import SchemaEncoder
from metagen.generative.mixed.joint import Joint
from metagen.generative.transforms.encoder import Array
from metagen.progress import progress_bar
from metagen.stochastic.seeding import permutation, uniform

MAX_BOXES = 2048
MIN_ACCEPTANCE = 0.005
CLIPPED = 0.005  # the share of the weight that rejection sampling may cut off


def sample(joint: Joint, n: int, rng: torch.Generator, method: str) -> Array:
    """Draw `n` rows (n, columns) of codes, rejecting those that break a bound or a rule."""
    codes, done, drawn = np.empty((n, joint.encoder.dim)), 0, 0
    with progress_bar("drawing rows", n, delay=3) as advance:
        while done < n:
            if drawn > 2000 + 20 * done:  # So few are valid that it pays to aim for them.
                codes[done:] = sample_given(joint, n - done, {}, rng)
                break
            count = min(int(1.15 * (n - done) * (drawn + 1) / (done + 1)) + 16, chunk_size(joint))
            rows, valid = joint.rows(*joint.draw(count, rng, method))
            rows = rows[valid][: n - done]
            codes[done : done + len(rows)] = rows
            done, drawn = done + len(rows), drawn + count
            advance(len(rows))
    return codes.clip(joint.encoder.constraints.low, joint.encoder.constraints.high)


def sample_given(joint: Joint, n: int, given: Mapping[Any, Any], rng: torch.Generator) -> Array:
    """Draw `n` independent rows (n, columns) of codes that meet the conditions `given`.

    Each choice from the lists makes one box. The boxes share the rows by their probability, and
    within a box a row is taken by rejection sampling from an adapted proposal.
    """
    evidence = Evidence.of(joint, *_boxes(joint.encoder, given))
    wanted = 512 if len(evidence) <= 16 else 64
    pilots = [p[[i]] for p in posterior(joint, evidence, wanted, rng) for i in range(len(p.x))]
    log_mass = torch.cat([pilot.log_evidence for pilot in pilots])
    if not log_mass.isfinite().any():
        raise InputError(f"no row that keeps the model's bounds and rules meets {dict(given)}")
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
                    raise InputError(f"too few rows under this model meet {dict(given)} to draw")
                size = min(int(1.2 * count / rate) + 16, chunk_size(joint))
                shape = 2, 1, size, uniform_width(pilot.evidence) + 1
                coarse, fine = uniform(shape, ladder, rng)  # Alone, 24 bits would repeat values.
                noise = (coarse + fine / 2**24).clamp(1e-12, 1 - 1e-12)
                batch = Particles.draw(joint, pilot.evidence, pilot.proposal, noise[..., 1:])
                picks = (noise[0, :, 0].log() < batch.log_weights[0] - ceiling).nonzero()[:count].T
                if picks.numel():
                    parts.append(batch.codes(joint, picks)[0])
                count, budget = count - picks.numel(), budget - size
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


def _boxes(encoder: SchemaEncoder, given: Mapping[Any, Any]) -> tuple[Array, Array]:
    """The least and greatest codes (boxes, columns) for each way to meet the conditions."""
    if not isinstance(given, Mapping):
        raise InputError(f'given must be a mapping such as {{"age": (18, None)}}, not {given!r}')
    choices = {encoder.find(name): condition for name, condition in given.items()}
    if len(choices) < len(given):
        raise InputError(f"given names a column twice: {list(given)}")
    options = [_intervals(encoder, j, condition) for j, condition in choices.items()]
    if (count := math.prod(map(len, options))) > MAX_BOXES:
        raise InputError(f"the lists in given make {count:,} cases, but the limit is {MAX_BOXES:,}")
    low, high = encoder.limits(np.full((count, encoder.dim), np.nan))
    ends = np.array(list(product(*options))).reshape(count, len(options), 2)
    low[:, list(choices)], high[:, list(choices)] = ends[..., 0], ends[..., 1]
    possible, constraints = np.ones(count, bool), encoder.constraints
    for rule, row in zip(constraints.rules, constraints.matrix, strict=True):
        terms = np.stack([low, high])[..., row != 0] * row[row != 0]
        possible &= terms.min(0).sum(1) <= rule.constant + rule.tolerance
        possible &= (terms.max(0).sum(1) >= rule.constant - rule.tolerance) | (not rule.equality)
        if not possible.any():
            raise InputError(f"the conditions {dict(given)} are impossible under the rule {rule}")
    return low[possible], high[possible]


def _intervals(encoder: SchemaEncoder, j: int, condition: Any) -> list[tuple[float, float]]:
    """One column's condition as intervals of codes that the model can give."""
    field, limits = (
        encoder.schema.fields[j],
        (encoder.constraints.low[j], encoder.constraints.high[j]),
    )
    discrete = next((column for column in encoder.discrete if column.index == j), None)
    listed = None if discrete is None else discrete.values

    def refuse(reason: str) -> InputError:
        return InputError(f"the condition {field.name}={condition!r} is impossible: {reason}")

    def code(value: Any) -> float:
        if pd.api.types.is_list_like(value):
            raise refuse("a list holds single values, and a range is one tuple (low, high)")
        (found,) = field.encode([value])
        if np.isnan(found) or (field.categorical and found < 0):
            raise refuse(
                f"the levels are {list(field.levels)[:30]}" if field.levels else "it is empty"
            )
        return float(found)

    if isinstance(condition, tuple):
        if len(condition) != 2 or field.kind in ("category", "boolean"):
            raise refuse("a tuple is a range (low, high) of an ordered column; levels go in a list")
        low, high = (
            limit
            if end is None or (isinstance(end, float) and np.isinf(end))
            else choose(limit, code(end))
            for end, limit, choose in zip(condition, limits, (max, min), strict=True)
        )
        if field.kind == "ordered" and discrete is not None:  # A task's own levels have no rank.
            if any(np.isfinite(end) and end >= discrete.trained for end in (low, high)):
                raise refuse("a level that the family never showed has no place in the order")
            high = min(high, discrete.trained - 1)
        if field.step:
            low = float(np.ceil(low / field.step - 1e-9)) * field.step
            high = float(np.floor(high / field.step + 1e-9)) * field.step
        found = [(low, high)] if listed is None else [(v, v) for v in listed if low <= v <= high]
    else:
        values = dict.fromkeys(
            map(code, condition if pd.api.types.is_list_like(condition) else [condition])
        )
        step = field.step if "step" in field.declared else None if field.kind == "number" else 1.0
        if "step" in replace(field, step=step).breaks(np.array(list(values))):
            raise refuse(f"the column's values are whole multiples of {step:g}")
        found = [
            (v, v)
            for v in values
            if (limits[0] <= v <= limits[1] if listed is None else v in listed)
        ]
    if not (found := [(low, high) for low, high in found if low <= high]):
        if listed is not None:
            raise refuse(f"the column holds only {field.decode(np.array(listed[:30])).tolist()}")
        ends = [f"{end} is {field.limit(end)}" for end in LIMITS if field.limit(end) is not None]
        raise refuse("it leaves no value" + f", as the column's {', '.join(ends)}" * bool(ends))
    return found
