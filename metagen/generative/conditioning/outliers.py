"""How surprising each cell is, given the rest of its row, and a p-value for the row."""

from typing import NamedTuple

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
from metagen.generative.law import Array, Index, Mask
from metagen.generative.mixed.categories import UNSEEN_CHANCE
from metagen.generative.mixed.joint import Joint
from metagen.progress import progress_bar
from metagen.stochastic.seeding import uniform

NULL_ROWS = 1024  # of the model's own, whose surprises calibrate the p-values
TAIL = 24  # of those, through which an exponential tail is laid
MIN_TAIL_SCALE = 1.0  # A normal cell's surprise has a tail of this scale, and none is lighter.
COMPLETING_DRAWS = 32  # effective ones, of which one completes a row
SURPRISE_DRAWS = 16  # for the mean log density of one cell given the rest
WHOLE_WEIGHT = 1.5  # makes a row's standardised oddness about as large as its worst cell's
TIE_BREAK = 1e-6  # Rows of levels alone have equal surprises, and must still rank uniformly.
BROKEN_TOTAL = 4.0  # the least surprise of a total that misses its sum: that of 3 sigma
UNREMARKABLE = -1e3  # the surprise of a total whose parts are all known, and answer for it
HUGE = 1e300  # stands for an infinite surprise, so that differences stay defined


class Surprises(NamedTuple):
    """How odd some complete rows are: in each cell (n, columns), and as a whole (n,)."""

    cells: Array
    whole: Array

    def of_rows(self, rows: slice | Mask) -> "Surprises":
        return Surprises(self.cells[rows], self.whole[rows])


def outliers(joint: Joint, codes: Array, rng: torch.Generator) -> tuple[Array, Index]:
    """Return each row's p-value, and the position of its most surprising cell, or −1 if empty.

    A row of `codes` (n, columns) is first completed by one draw from its posterior. If it is
    ordinary, it is then a draw from the model, so its greatest surprise over the cells that were
    known ranks uniformly among those of the model's own rows. Under about 0.025, the p-value
    follows a fitted exponential tail. Surprises leave out any free drift, to spare the ODE.
    """
    null, asked = _null_and_asked(joint, codes, rng)
    penalties = breaches.penalties(joint.encoder.constraints, codes)
    patterns, pattern_of_row = np.unique(~np.isnan(codes), axis=0, return_inverse=True)
    numbers = [column.index for column in joint.encoder.varying]
    p_values = np.ones(len(codes))  # An empty row keeps p = 1.
    oddest = np.full(len(codes), -1)
    for k in np.flatnonzero(patterns.any(1)):
        known = patterns[k]
        rows = pattern_of_row.ravel() == k
        cells = _of_known(joint, asked.cells[rows], known)
        cells = _with_breaches(joint, cells, known, penalties[rows])
        statistics = cells.max(1)
        ordinary = _of_known(joint, null.cells, known).max(1)
        # With several numbers, a row may be odd as a whole while each cell fits the others.
        if known[numbers].sum() > 1:
            statistics = np.maximum(statistics, asked.whole[rows])
            ordinary = np.maximum(ordinary, null.whole)
        p_values[rows] = _tail(ordinary, statistics)
        oddest[rows] = cells.argmax(1)
    return p_values, oddest


def _null_and_asked(
    joint: Joint, codes: Array, rng: torch.Generator
) -> tuple[Surprises, Surprises]:
    """The surprises of the model's own rows, and those of `codes` once they are completed."""
    x, levels = _completed(joint, observed(joint, codes), rng)
    own_x, own_levels, valid = joint.reference
    null = np.argsort(~valid, kind="stable")[:NULL_ROWS]
    x = torch.cat([own_x[null], x])
    levels = torch.cat([own_levels[null], levels])
    cells, whole = _surprises(joint.plain, x, levels)
    cells = cells + TIE_BREAK * uniform((len(x), 1), x, rng).cpu().numpy()
    whole = WHOLE_WEIGHT * (whole - whole[: len(null)].mean()) / whole[: len(null)].std()
    both = Surprises(cells, whole)
    return both.of_rows(slice(len(null))), both.of_rows(slice(len(null), None))


def _completed(joint: Joint, evidence: Evidence, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """The coordinates and the levels of one draw from each row's posterior."""
    x = torch.empty_like(evidence.start)
    levels = torch.empty_like(evidence.levels)
    for particles in posterior(joint, evidence, COMPLETING_DRAWS, rng, "completing rows"):
        drawn_x, drawn_levels = particles.pick(resample(particles, 1, rng))
        x[particles.evidence.rows] = drawn_x[:, 0]
        levels[particles.evidence.rows] = drawn_levels[:, 0]
    return x, levels


def _of_known(joint: Joint, cells: Array, known: Mask) -> Array:
    """The surprises (n, columns) of the `known` columns. A total answers for its empty parts."""
    solved = joint.encoder.constraints.eliminate(np.ones_like(known))
    result = np.where(known, cells, -np.inf)
    for total, parts in zip(solved.pivots, solved.matrix.T, strict=True):
        if known[total]:
            empty_parts = (parts != 0) & ~known
            result[:, total] = cells[:, empty_parts].max(1, initial=UNREMARKABLE)
    return result


def _with_breaches(joint: Joint, cells: Array, known: Mask, penalties: Array) -> Array:
    """Add the `penalties`. In a broken sum the total is the suspect, unless a part is odd alone."""
    is_total = np.isin(range(len(known)), joint.encoder.constraints.derived)
    is_broken_total = is_total & known & (penalties < 0)
    cells = np.where(is_broken_total, np.maximum(cells, BROKEN_TOTAL), cells)
    return cells - penalties.clip(-HUGE)


def _surprises(joint: Joint, x: Tensor, levels: Tensor) -> Surprises:
    """For complete rows, each cell's surprise, and −log p(x).

    A surprise is E[log p] − log p of the cell given all the others: (z² − 1)/2 for a normal one.
    """
    encoder = joint.encoder
    numbers = [column.index for column in encoder.varying]
    cells = np.zeros((len(x), encoder.dim))
    whole = np.empty(len(x))
    with progress_bar("testing cells", len(x), delay=3) as advance:
        for part in chunks(len(x), chunk_size(joint) // (SURPRISE_DRAWS * x.shape[1])):
            log_density = joint.log_density(x[part])
            whole[part] = -log_density.cpu().numpy()
            of_numbers = _number_surprises(joint, x[part], levels[part], log_density)
            cells[part, numbers] = of_numbers[:, : len(numbers)]
            for k, column in enumerate(encoder.discrete):
                cells[part, column.index] = _level_surprises(joint, k, x[part], levels[part])
            advance(len(log_density))
    return Surprises(cells, np.nan_to_num(whole, nan=HUGE))


def _number_surprises(joint: Joint, x: Tensor, levels: Tensor, log_density: Tensor) -> Array:
    """The surprise of each coordinate, (n, d)."""
    _, log_chance = joint.categories.draw(x, levels, x)  # No level is missing, so none is drawn.
    evidence = _each_left_out(x, levels, joint.encoder.dim)
    proposal = Proposal.of(joint.surrogate, evidence)
    particles = Particles.draw(joint, evidence, proposal, sobol(evidence, SURPRISE_DRAWS, None))
    expected = (particles.weights * particles.log_target).nansum(-1).view(x.shape)
    actual = log_density + log_chance
    return (expected - actual[:, None]).nan_to_num(HUGE).cpu().numpy()


def _level_surprises(joint: Joint, k: int, x: Tensor, levels: Tensor) -> Array:
    """The surprise of the level in the discrete column `k`, (n,)."""
    chances = joint.categories.conditional(k, x, levels).clamp_min(1 / HUGE)
    own = chances.gather(1, levels[:, k, None].clamp_min(0))[:, 0]
    own = torch.where(levels[:, k] == UNSEEN, UNSEEN_CHANCE, own)
    return (chances.xlogy(chances).sum(1) - own.log()).cpu().numpy()


def _each_left_out(x: Tensor, levels: Tensor, columns: int) -> Evidence:
    """Every row d times, with another coordinate unknown each time. Rules are waived."""
    n, dim = x.shape
    free = torch.eye(dim, dtype=torch.bool, device=x.device).repeat(n, 1)
    x = x.repeat_interleave(dim, 0)
    codes = np.zeros((n * dim, columns))
    return Evidence(
        rows=np.arange(n * dim),
        low=codes,
        high=codes,
        levels=levels.repeat_interleave(dim, 0),
        start=x.masked_fill(free, -torch.inf),
        end=x.masked_fill(free, torch.inf),
        roles=torch.where(free, OPEN, POINT),
        log_scale=x.new_zeros(len(x)),
    )


def _tail(null: Array, statistics: Array) -> Array:
    """The share of `null` at or above each of `statistics`, continued by an exponential tail."""
    null = np.sort(null)
    p_values = 1 - np.searchsorted(null, statistics) / (len(null) + 1)
    threshold = null[-TAIL - 1]
    scale = max(float(np.mean(null[-TAIL:] - threshold)), MIN_TAIL_SCALE)
    beyond = (TAIL + 1) / (len(null) + 1) * np.exp(-(statistics - threshold).clip(0) / scale)
    return np.where(statistics > threshold, beyond, p_values)
