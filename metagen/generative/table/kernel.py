"""The local expert: a kernel over each of the task's own rows.

A row is taken to be one of the task's other rows, with its numbers moved by Gaussian noise and
each level kept with some chance (Aitchison and Aitken, 1976). The noise's covariance and those
chances are the family's. So the expert follows a task's clusters, curves and repeated values.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from metagen.generative.law import Array, Index, Mask
from metagen.generative.table.gaussian import Conditional, pattern_inverses
from metagen.generative.table.pseudo_counts import softmax

# The kernel has three heads: as fitted, wider, and one that goes almost by the levels alone.
NUMBER_POWERS = np.array([1.0, 0.3, 0.06], np.float32)
WIDER = 0.3  # the second head's power on the levels
HEADS = len(NUMBER_POWERS)
MAX_NEIGHBOURS = 256
MAX_LEVELS = 16  # variables whose levels the kernel compares
EM_STEPS = 12
MIN_WIDTH = 0.01  # of the covariance of a task's rows, so that no kernel shrinks to a point
MAX_KEPT = 0.98  # the chance of keeping a level, so that one mismatch does not rule a row out
ABSENT = -1e9  # the log weight of padding


class Neighbours(NamedTuple):
    """The rows of C tasks, padded to m, as the kernel reads them. Arrays are float32.

    Attributes:
        numbers: Less the task's mean, with empty cells at their posterior means, (C, m, d).
        known: 1 for the numbers that are known, (C, m, d).
        levels: The positions of all L variables' levels, NaN if empty, (C, m, L).
        bonus: The log weight for sharing each level that the kernel compares, (C, m, heads, k).
        log_weights: 0 for a row, and `ABSENT` for padding, (C, m).
    """

    numbers: np.ndarray
    known: np.ndarray
    levels: np.ndarray
    bonus: np.ndarray
    log_weights: np.ndarray


class LocalLaw(NamedTuple):
    """What each head makes of (n, r) rows. Arrays are float32.

    Attributes:
        weights: Of the neighbours, (n, r, heads, m).
        moved: Each neighbour's numbers, less what the row's known ones explain, (n, m, d).
        explained: That part, for the row itself, (n, r, d). Their sum predicts the row.
        variance: Of a number under one kernel, (n, d).
        distance: The neighbours' mean squared distance a known number, (n, r, heads).
    """

    weights: np.ndarray
    moved: np.ndarray
    explained: np.ndarray
    variance: np.ndarray
    distance: np.ndarray


@dataclass(frozen=True)
class Kernel:
    """The family's kernel.

    Args:
        numbers: The number variables that it compares, (d,).
        covariance: Of the noise, (d, d).
        levels: The level variables that it compares, (k,).
        kept: The chance that each of those is kept: beside the numbers, and without, (2, k).
    """

    numbers: Index
    covariance: Array
    levels: Index
    kept: Array

    @classmethod
    def fit(
        cls,
        numbers: Index,
        levels: Index,
        x: Array,
        positions: Array,
        shares: Array,
        present: Mask,
    ) -> "Kernel":
        """Estimate by EM, explaining each row by the others of its task or by one broad Gaussian.

        Args:
            numbers: As for the class.
            levels: The level variables that it may compare, (L,).
            x: Tasks' complete numbers less their means, (C, m, d).
            positions: Their levels, (C, m, L).
            shares: Each of those levels' share in its task, (C, m, L).
            present: Marks the rows that are not padding, (C, m).
        """
        covariance, kept = _estimate(x, positions, shares, present)
        _, alone = _estimate(x[..., :0], positions, shares, present)
        chosen = np.sort(np.argsort(-kept - alone, kind="stable")[:MAX_LEVELS])
        kept = np.stack([kept, alone])[:, chosen].clip(max=MAX_KEPT)
        return cls(numbers, covariance, levels[chosen], kept)

    def bonus(self, shares: Array) -> Array:
        """Each head's log weight (..., heads, k) of a shared level, from its `shares` (..., k)."""
        fitted, alone = (np.log1p(kept / (1 - kept) / shares) for kept in self.kept)
        return np.stack([fitted, WIDER * fitted, alone], -2)

    def read(self, neighbours: Neighbours, numbers: Array, levels: Array) -> LocalLaw:
        """Weigh each row's `neighbours`, which have a first axis of n or 1.

        Args:
            neighbours: Those of each row's task.
            numbers: The rows' numbers less the task's mean, with NaN if unknown, (n, r, d).
            levels: The positions of the rows' levels, with NaN if unknown, (n, r, L).
        """
        known = ~np.isnan(numbers[:, 0])
        inverses, pattern = pattern_inverses(self.covariance, known)
        parts = Conditional.of(self.covariance, inverses)
        precision, gain, variance = (part.astype(np.float32)[pattern] for part in parts)
        x = np.where(known[:, None], numbers, 0).astype(np.float32)
        centres = neighbours.numbers
        pulls = centres @ precision
        distances = np.einsum("nrd,nrd->nr", x @ precision, x)[..., None]
        distances = distances - 2 * x @ pulls.swapaxes(1, 2)
        distances += np.einsum("nmd,nmd->nm", pulls, centres)[:, None]
        distances = distances.clip(0)

        same = levels[:, :, None, self.levels] == neighbours.levels[:, None][..., self.levels]
        bonus = neighbours.bonus @ same.transpose(0, 2, 3, 1).astype(np.float32)
        logits = bonus.transpose(0, 3, 2, 1) - NUMBER_POWERS[:, None] / 2 * distances[:, :, None]
        logits = np.ascontiguousarray(logits + neighbours.log_weights[:, None, None])
        # The floor keeps denormal numbers out, on which a processor is many times slower.
        weights = softmax((logits - logits.max(-1, keepdims=True)).clip(-40), -1)
        weights *= neighbours.log_weights[:, None, None] == 0
        distance = (weights @ distances[..., None])[..., 0] / known.sum(1).clip(1)[:, None, None]
        return LocalLaw(weights, centres - centres @ gain, x @ gain, variance, distance)


def _estimate(x: Array, positions: Array, shares: Array, present: Mask) -> tuple[Array, Array]:
    """The noise's covariance, and the chance of keeping each level. See `Kernel.fit`."""
    task, first, second = np.nonzero(present[:, :, None] & present[:, None, :])
    task, first, second = (part[first != second] for part in (task, first, second))
    rows = x[present]
    broad = rows.T @ rows / len(rows) + 1e-9 * np.eye(x.shape[-1])
    covariance = broad / 2
    kept = np.full(positions.shape[-1], 0.3)
    if not len(task):
        return covariance, kept

    offsets = x[task, first] - x[task, second]
    odds = (positions[task, first] == positions[task, second]) / shares[task, first]
    compared = ~np.isnan(positions[task, first] + positions[task, second])
    starts = np.flatnonzero(np.diff(task * present.shape[1] + first, prepend=-1))
    others = np.diff(starts, append=len(task))
    log_broad = _log_normal(x[task[starts], first[starts]], broad)
    local = 0.5
    for _ in range(EM_STEPS):
        factors = np.where(compared, 1 - kept + kept * odds, 1)
        log_odds = _log_normal(offsets, covariance) - np.repeat(log_broad, others)
        weights = np.exp((log_odds + np.log(factors).sum(1)).clip(max=600))
        weights *= local / np.repeat(others, others)
        weights /= np.repeat(np.add.reduceat(weights, starts) + 1 - local, others)
        total = weights.sum()
        local = (total + 1) / (len(starts) + 2)
        scatter = (offsets.T * weights) @ offsets + (x.shape[-1] + 1) * broad / 2
        covariance = scatter / (total + x.shape[-1] + 1) + MIN_WIDTH * broad
        kept = weights @ (compared * kept * odds / factors) / (weights @ compared + 1)
    return covariance, kept


def _log_normal(offsets: Array, covariance: Array) -> Array:
    """The log density of `offsets` (n, d), but for a constant."""
    distances = np.einsum("nd,nd->n", offsets @ np.linalg.inv(covariance), offsets)
    return -(distances + np.linalg.slogdet(covariance)[1]) / 2
