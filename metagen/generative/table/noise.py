"""The noise that turns a cell's law into a value: none, each row's own, or a world's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri

from metagen.generative.law import Array, Index
from metagen.generative.table.answering import Answer, Answerer

JITTER = 1e-9  # of a covariance's diagonal, so that rounding cannot fail its Cholesky factor
TASK, FAMILY = range(2)  # names of random streams


class Noise:
    """No noise, which gives medians and likeliest levels."""

    def scores(self, v: int, rows: Index, answer: Answer) -> Array:
        """Standard normal scores (rows, r) for the number `v`, whose law is in `answer`."""
        return np.zeros(answer.logits.shape[:2])

    def gumbel(self, v: int, rows: Index, answer: Answer, size: int) -> Array:
        """Gumbel noise (rows, r, size) for the levels of the variable `v`."""
        return np.zeros((*answer.logits.shape[:2], size))


@dataclass(frozen=True)
class Independent(Noise):
    """Noise of each row's own, from `rng`."""

    rng: np.random.Generator

    def scores(self, v: int, rows: Index, answer: Answer) -> Array:
        return self.rng.standard_normal(answer.logits.shape[:2])

    def gumbel(self, v: int, rows: Index, answer: Answer, size: int) -> Array:
        return self.rng.gumbel(size=(*answer.logits.shape[:2], size))


class Stratified(Noise):
    """The same evenly spread noise for every row, so that a row's score is repeatable."""

    def scores(self, v: int, rows: Index, answer: Answer) -> Array:
        return ndtri(self._uniform(v, answer, 1)[..., 0])

    def gumbel(self, v: int, rows: Index, answer: Answer, size: int) -> Array:
        return -np.log(-np.log(self._uniform(v, answer, size)))

    def _uniform(self, v: int, answer: Answer, size: int) -> Array:
        """A Latin hypercube, (rows, r, size)."""
        rows, draws = answer.logits.shape[:2]
        ranks = np.random.default_rng(v).random((draws, size)).argsort(0)
        return np.tile((ranks + 0.5) / draws, (rows, 1, 1))


@dataclass(frozen=True)
class Worlds(Noise):
    """Noise that the rows of a task share, as far as the task itself is unknown.

    Each row's noise alone is standard, so its draws follow its law exactly. Between rows it is
    correlated as the mixed model's posterior says: by the doubt about the task's mean, about its
    slopes and shares, and about the family's own regression. So one draw is one world.

    Args:
        answerer: Of n rows.
        tasks: Each row's task, numbered from 0 within its group of tasks, (n,).
        shape: The tasks in that group, and the worlds: 1 if all of a row's draws share one.
        draws: r.
        seen: In how many of the family's rows each variable was known, (V,).
        stream: A seed, and the number of the group. They fix what is shared.
        rng: Draws what is not.
    """

    answerer: Answerer
    tasks: Index
    shape: tuple[int, int]
    draws: int
    seen: Array
    stream: tuple[int, int]
    rng: np.random.Generator

    def scores(self, v: int, rows: Index, answer: Answer) -> Array:
        experts = self.answerer.experts
        b = max(b for b, block in enumerate(experts.blocks) if v in block.places)
        block = experts.blocks[b]
        place = int(np.flatnonzero(block.places == v)[0])
        posterior = self.answerer.contexts.posteriors[b]

        # The innovations of a row that the mixed model draws are independent from cell to cell.
        conditional = answer.reading.conditionals[b]
        drawn = self._rows[b][rows]
        expected = (drawn @ conditional.gain[..., place, None])[..., 0]
        own = (drawn[..., place] - expected) / np.sqrt(conditional.variance[:, place, None])

        # An uncertain slope counts by how far the row's known cells lie from their mean.
        x = experts.linear(answer.reading.features.points)[..., block.places]
        spreads = np.sqrt(np.diagonal(posterior.covariance + posterior.doubt, 0, 1, 2))
        offsets = np.nan_to_num(
            (x - posterior.mean[answer.which, None]) / spreads[answer.which, None]
        )
        offsets[..., : block.covariates] = 0
        in_task = offsets / np.sqrt(posterior.strength[answer.which, None, None])
        overall = np.sqrt(np.diagonal(block.within + block.between))
        in_family = np.nan_to_num((x - block.mean) / overall)
        in_family[..., place] = 1  # The intercept takes the place of the cell itself.
        in_family /= np.sqrt(self.seen[v])
        of_task, of_family = self._shared(v, rows, len(block.places))
        shared = (in_task * of_task + in_family * of_family).sum(-1)
        scores = (own + shared) / np.sqrt(1 + (in_task**2 + in_family**2).sum(-1))
        # The cell's own place in the task's noise is free, and serves its random slope.
        doubt = answer.reading.slope_doubt[..., v]
        return np.sqrt(1 - doubt**2) * scores + doubt * of_task[..., place]

    def gumbel(self, v: int, rows: Index, answer: Answer, size: int) -> Array:
        k = v - self.answerer.experts.numbers
        in_task = 1 / (1 + self.answerer.contexts.shares.strength[answer.which, k, None, None])
        in_family = (1 - in_task) / (1 + self.seen[v])
        of_task, of_family = self._shared(v, rows, size)
        own = self.rng.standard_normal((len(rows), self.draws, size))
        scores = np.sqrt(1 - in_task - in_family) * own
        scores += np.sqrt(in_task) * of_task + np.sqrt(in_family) * of_family
        return -np.log(-log_ndtr(scores))

    def _shared(self, v: int, rows: Index | slice, size: int) -> tuple[Array, Array]:
        """Normal noise of each row's task, (rows, worlds, size), and of the family."""
        seed, group = self.stream
        of_tasks = np.random.default_rng([seed, TASK, group, v]).standard_normal(
            (*self.shape, size)
        )
        of_family = np.random.default_rng([seed, FAMILY, v]).standard_normal((self.shape[1], size))
        return of_tasks[self.tasks[rows]], of_family

    @cached_property
    def _rows(self) -> list[Array]:
        """For each block, rows (n, r, d) of the mixed model that share their task's drawn mean."""
        answerer = self.answerer
        means, _ = self._shared(len(answerer.variables), slice(None), answerer.experts.width)
        drawn = []
        for block, posterior in zip(
            answerer.experts.blocks, answerer.contexts.posteriors, strict=True
        ):
            jitter = JITTER * np.diag(np.diagonal(block.between + block.within))
            doubt = np.linalg.cholesky(posterior.doubt[answerer.which] + jitter)
            own = self.rng.standard_normal((len(self.tasks), self.draws, len(block.places)))
            scatter = own @ np.linalg.cholesky(block.within).T
            drawn.append(means[..., block.places] @ doubt.swapaxes(1, 2) + scatter)
        return drawn
