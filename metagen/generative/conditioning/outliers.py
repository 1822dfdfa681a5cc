"""How surprising each cell is, given the rest of its row, and a p-value for the row."""

import numpy as np
import torch
from torch import Tensor

from metagen.generative import breaches
from metagen.generative.conditioning.evidence import OPEN, POINT, Evidence
from metagen.generative.conditioning.likelihood import observed
from metagen.generative.conditioning.particles import Particles
from metagen.generative.conditioning.posterior import chunk_size, chunks, posterior, resample, sobol
from metagen.generative.conditioning.proposal import Proposal
from metagen.generative.discrete import UNSEEN
from metagen.generative.law import Array
from metagen.generative.mixed.categories import UNSEEN_CHANCE
from metagen.generative.mixed.joint import Joint
from metagen.progress import progress_bar
from metagen.stochastic.seeding import uniform

NULL_ROWS = 1024  # of the model's own, whose surprises calibrate the p-values
TAIL = 24  # of those, through which an exponential tail is laid
DRAWS = 16


def outliers(joint: Joint, codes: Array, rng: torch.Generator) -> tuple[Array, np.ndarray]:
    """Return each row's p-value, and the position of its most surprising cell, or −1 if empty.

    A row of `codes` (n, columns) is first completed by one draw from its posterior. If it is
    ordinary, it is then a draw from the model, so its greatest surprise over the cells that were
    known ranks uniformly among those of the model's own rows. Under about 0.025, the p-value
    follows a fitted exponential tail. Surprises leave out any free drift, to spare the ODE.
    """
    evidence = observed(joint, codes)
    penalties = breaches.penalties(joint.encoder.constraints, codes)
    x, levels = torch.empty_like(evidence.start), torch.empty_like(evidence.levels)
    for particles in posterior(joint, evidence, 32, rng, "completing rows"):
        drawn, rows = particles.pick(resample(particles, 1, rng)), particles.evidence.rows
        x[rows], levels[rows] = (part[:, 0] for part in drawn)
    reference, reference_levels, valid = joint.reference
    null = np.argsort(~valid, kind="stable")[:NULL_ROWS]
    x, levels = torch.cat([reference[null], x]), torch.cat([reference_levels[null], levels])
    cells, whole = _surprises(joint.plain, x, levels)
    # A row may also be odd as a whole, with each cell in keeping with the others.
    whole = ((whole - whole[:NULL_ROWS].mean()) / whole[:NULL_ROWS].std()) * 1.5
    ties = 1e-6 * uniform((len(x), 1), x, rng).cpu().numpy()
    null_cells, cells = np.split(cells + ties, [NULL_ROWS])
    known, worst = ~np.isnan(codes), np.full(len(codes), -1)
    p_values, (patterns, which) = np.ones(len(codes)), np.unique(known, axis=0, return_inverse=True)
    for k in np.flatnonzero(patterns.any(1)):
        rows, numbers = which.ravel() == k, [c.index for c in joint.encoder.varying]
        overall = whole + (0 if patterns[k, numbers].sum() > 1 else -np.inf)
        own = _of_known(joint, cells[rows], patterns[k])
        # In a broken sum the total is the suspect, unless a part is odd by itself.
        derived = np.isin(range(len(patterns[k])), joint.encoder.constraints.derived)
        own = np.where(derived & patterns[k] & (penalties[rows] < 0), np.maximum(own, 4), own)
        own -= penalties[rows].clip(-1e300)
        ordinary = _of_known(joint, null_cells, patterns[k]).max(1)
        ordinary = np.maximum(ordinary, overall[:NULL_ROWS])
        p_values[rows] = _tail(ordinary, np.maximum(own.max(1), overall[NULL_ROWS:][rows]))
        worst[rows] = own.argmax(1)
    return p_values, worst


def _of_known(joint: Joint, cells: Array, known: np.ndarray) -> Array:
    """The surprises (n, columns) of the `known` columns. A total answers for its empty parts."""
    solved = joint.encoder.constraints.eliminate(np.ones_like(known))
    result = np.where(known, cells, -np.inf)
    for total, parts in zip(solved.pivots, solved.matrix.T, strict=True):
        if known[total]:
            result[:, total] = cells[:, (parts != 0) & ~known].max(1, initial=-1e3)
    return result


def _surprises(joint: Joint, x: Tensor, levels: Tensor) -> tuple[Array, Array]:
    """For complete rows, each cell's surprise (n, columns), and −log p(x) (n,).

    A surprise is E[log p] − log p of the cell given all the others: (z² − 1)/2 for a normal one.
    """
    encoder, dim = joint.encoder, x.shape[1]
    cells, whole = np.zeros((len(x), encoder.dim)), np.empty(len(x))
    with progress_bar("testing cells", len(x), delay=3) as advance:
        for part in chunks(len(x), chunk_size(joint) // (DRAWS * dim)):
            here, level = x[part], levels[part]
            log_density = joint.log_density(here)
            whole[part] = -log_density.cpu().numpy()
            actual = log_density + joint.categories.draw(here, level, here)[1]
            evidence = _each_left_out(here, level, encoder.dim)
            proposal = Proposal.of(joint.surrogate, evidence)
            particles = Particles.draw(joint, evidence, proposal, sobol(evidence, DRAWS, None))
            expected = (particles.weights * particles.log_target).nansum(-1).view(-1, dim)
            surprise = (expected - actual[:, None]).nan_to_num(1e300).cpu().numpy()
            cells[part, [c.index for c in encoder.varying]] = surprise[:, : len(encoder.varying)]
            for k, column in enumerate(encoder.discrete):
                chances = joint.categories.conditional(k, here, level).clamp_min(1e-300)
                own = chances.gather(1, level[:, k, None].clamp_min(0))[:, 0]
                own = torch.where(level[:, k] == UNSEEN, UNSEEN_CHANCE, own)
                cells[part, column.index] = (
                    (chances.xlogy(chances).sum(1) - own.log()).cpu().numpy()
                )
            advance(len(here))
    return cells, np.nan_to_num(whole, nan=1e300)


def _each_left_out(x: Tensor, levels: Tensor, columns: int) -> Evidence:
    """Every row d times, with another coordinate unknown each time. Rules are waived."""
    n, dim = x.shape
    free = torch.eye(dim, dtype=torch.bool, device=x.device).repeat(n, 1)
    x, codes = x.repeat_interleave(dim, 0), np.zeros((n * dim, columns))
    ends = x.masked_fill(free, -torch.inf), x.masked_fill(free, torch.inf)
    levels, roles = levels.repeat_interleave(dim, 0), torch.where(free, OPEN, POINT)
    return Evidence(np.arange(n * dim), codes, codes, levels, *ends, roles, 0 * x[:, 0])


def _tail(null: Array, statistics: Array) -> Array:
    """The share of `null` at or above each of `statistics`, continued by an exponential tail."""
    null = np.sort(null)
    p_values = 1 - np.searchsorted(null, statistics) / (len(null) + 1)
    threshold = null[-TAIL - 1]
    scale = max(float(np.mean(null[-TAIL:] - threshold)), 1.0)
    beyond = (TAIL + 1) / (len(null) + 1) * np.exp(-(statistics - threshold).clip(0) / scale)
    return np.where(statistics > threshold, beyond, p_values)
