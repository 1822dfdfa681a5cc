"""Adaptive importance sampling: spend more on a row until enough of its draws count."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from metagen.errors import warn
from metagen.generative.conditioning.evidence import OPEN, POINT, SOLVED, Evidence
from metagen.generative.conditioning.particles import Particles, uniform_width
from metagen.generative.conditioning.proposal import Proposal
from metagen.generative.discrete import MISSING
from metagen.generative.mixed.joint import Joint
from metagen.progress import progress_bar
from metagen.stochastic.seeding import uniform

# Each round's draws and the effective sample size that ends a row, in units of the size wanted.
ROUNDS = ((4, 1), (4, 1), (8, 1), (8, 0.25), (16, 0.25), (16, 0.25), (32, 0.25), (64, 0))
CHUNK = 2**14  # draws at a time
POOR = 16  # an effective sample size below which an answer gets a warning


def posterior(
    joint: Joint,
    evidence: Evidence,
    wanted: int,
    rng: torch.Generator | None = None,
    progress: str | None = None,
) -> Iterator[Particles]:
    """Yield weighted draws for all the rows, a few rows at a time and in no set order.

    A row first gets about four times `wanted` draws. While its effective sample size is too low,
    its proposal is refitted to the weighted draws and it draws again, up to 16 times as many. If
    the model has a free drift, rows are drawn without it, resampled, and weighed again by the ODE.

    Args:
        joint: The model.
        evidence: What is known of each row.
        wanted: The effective sample size to aim for.
        rng: Shifts each row's Sobol points at random. With None all rows share the same points,
            so a row's answer is repeatable, and does not depend on the other rows.
        progress: What to call the work if it takes long, or None to show nothing.
    """
    poor = 0
    unit = 2 ** math.ceil(math.log2(wanted))

    def refine(evidence: Evidence, proposal: Proposal, round: int) -> Iterator[Particles]:
        nonlocal poor
        multiple, enough = ROUNDS[round]
        exact = uniform_width(evidence) == 1 + evidence.levels.shape[1]
        exact = exact and not (evidence.levels == MISSING).any()
        draws = 1 if exact else multiple * unit
        for part in chunks(len(evidence), chunk_size(joint) // max(draws, 16)):
            points = sobol(evidence[part], draws, rng)
            target = joint if exact else joint.plain
            particles = Particles.draw(target, evidence[part], proposal[part], points)
            least = max(enough * wanted, POOR) if enough else 0
            done = ((particles.effective_size >= least) | exact).cpu().numpy()
            if done.any():
                finished = particles[done]
                sizes = finished.effective_size
                if target is not joint:  # Only the draws that count are worth an ODE each.
                    finished = finished.reweighted(joint, resample(finished, wanted, None))
                    sizes = sizes.minimum(finished.effective_size * 64 / min(wanted, 64))
                poor += 0 if exact else int((sizes < POOR).sum())
                yield finished
            if not done.all():
                left = particles[~done]
                yield from refine(left.evidence, left.refitted(), round + 1)

    with progress_bar(progress or "", len(evidence), progress is not None, delay=3) as advance:
        for group in groups(joint, evidence, chunk_size(joint) // 64):
            for particles in refine(group, Proposal.of(joint.surrogate, group), 0):
                advance(len(particles.evidence))
                yield particles
    if poor:
        warn(
            f"the answers for {poor:,} of {len(evidence):,} rows rest on fewer than {POOR} "
            "effective draws, and are rough: their known cells are very unlikely under this model"
        )


def groups(joint: Joint, evidence: Evidence, size: int) -> Iterator[Evidence]:
    """Split the rows into groups of up to `size` whose draws have one shape."""
    roles = evidence.roles.cpu().numpy()
    _, pattern = joint.encoder.constraints.patterns(evidence.unknown)
    any_missing = (evidence.levels == MISSING).any(1).cpu().numpy() & (roles == POINT).all(1)
    keys = np.column_stack(
        [(roles == POINT).sum(1), (roles == SOLVED).sum(1), pattern, any_missing]
    )
    which = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    for members in (np.flatnonzero(which == k) for k in range(which.max() + 1)):
        members = members[np.argsort((roles[members] == OPEN).sum(1), kind="stable")]
        yield from (evidence[members[part]] for part in chunks(len(members), size))


def chunk_size(joint: Joint) -> int:
    """How many draws to hold at once: fewer for a wide table or a long list of levels."""
    widths = [len(column.values) / 8 for column in joint.encoder.discrete]
    return int(CHUNK / max(1, max([len(joint.encoder.varying), *widths]) / 24))


def chunks(count: int, size: int) -> list[slice]:
    """Slices that cover `count` items, `size` at a time."""
    return [slice(start, start + max(size, 1)) for start in range(0, count, max(size, 1))]


def sobol(evidence: Evidence, draws: int, rng: torch.Generator | None) -> Tensor:
    """Evenly spread points (n, draws, width) in the unit cube, each row's shifted by `rng`."""
    points = _sobol(uniform_width(evidence), draws).to(evidence.start).expand(len(evidence), -1, -1)
    if rng is not None:
        points = (points + uniform((len(points), 1, points.shape[-1]), points, rng)) % 1
    return points.clamp(1e-9, 1 - 1e-9)


def resample(particles: Particles, count: int, rng: torch.Generator | None) -> Tensor:
    """The places (n, count) of draws taken systematically by their weights, with few repeats.

    With `rng` they are lined up at random, so that those taken are as if independent. Without, they
    are lined up by their values, so that those taken are evenly spread.
    """
    weights = particles.weights
    if rng is None:
        columns = torch.arange(particles.levels.shape[-1], device=weights.device)
        order = (
            particles.x.sum(-1) + (particles.levels * 10 * (columns + 2).sqrt()).sum(-1)
        ).argsort()
        rungs = torch.arange(count, device=weights.device) + 0.5
    else:
        order = uniform(weights.shape, weights, rng).argsort()
        rungs = uniform((len(weights), count), weights, rng).argsort()
        rungs = rungs + uniform((len(weights), 1), weights, rng)
    ladder = weights.gather(1, order).cumsum(-1)
    places = torch.searchsorted(ladder, rungs * ladder[:, -1:] / count, right=True)
    return order.gather(1, places.clamp_max(ladder.shape[1] - 1))


@lru_cache(maxsize=32)
def _sobol(width: int, draws: int) -> Tensor:
    return torch.quasirandom.SobolEngine(width, scramble=True, seed=0).draw(
        draws, dtype=torch.float64
    )
