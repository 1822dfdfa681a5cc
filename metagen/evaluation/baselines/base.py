"""How every baseline learns: on episodes of the sizes at which it will be scored."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import torch
from torch import Tensor, nn

from metagen.datasets.encoder import Bounds
from metagen.errors import InputError, check_count, check_seed
from metagen.nn.episodes import Episodes
from metagen.nn.trainer import Stage, Trainer

SHOTS = (5, 20, 50)
STEPS = 4000  # the default budget
MAX_SUPPORT = 500
QUERIES = 32  # of each task, in a training step
CHECK_QUERIES = 128  # of each task, in a held-out check
CHECK_COLUMNS = 256
START_ROWS = 500  # of each task, for the starting weights
AVERAGED = 0.2  # the latest share of the steps, roughly, whose weights are averaged
CONVERGED = 0.005  # nats a cell; training ends when doubling its length gains less
CHUNK_CELLS = 2**20

Episode = tuple[Tensor, ...]  # support, queries, and whatever else the density takes


class Baseline(ABC):
    """A few-shot density that is learned across tasks, with every setting chosen on them alone.

    A fifth of the training tasks are held out, and scored each time that the length of training
    doubles. Training ends when that no longer gains, and is then repeated on all the tasks.

    Args:
        seed: Seeds the weights and the episodes. None draws a fresh seed.
        steps: The most training steps. The default is 4,000.
        bounds: The limits of columns, as for `MetaPrior`.
        shots: The numbers of rows seen for which it is tuned.

    Attributes:
        steps_taken: The length of training that `fit` chose.
        learning_curve: The held-out loss, in nats a row, at each length that `fit` tried.

    Raises:
        InputError: If a count is not a whole number in its range.
    """

    rate = 0.05
    batch_columns = 128  # tasks in a step, times their width
    least_share = 1 / 8  # of the budget, which is spent however early the gains end
    density: nn.Module
    dim: int
    steps_taken: int
    learning_curve: dict[int, float]

    def __init__(
        self,
        seed: int | None = 0,
        steps: int | None = None,
        bounds: Bounds | None = None,
        shots: int | Iterable[int] = SHOTS,
    ) -> None:
        self.seed = check_seed(seed)
        self.steps = STEPS if steps is None else check_count("steps", steps, low=0)
        self.bounds = bounds
        self.shots = shot_counts(shots)

    def _learn(self, tasks: Iterable[np.ndarray]) -> None:
        rng = np.random.default_rng(self.seed)
        rows = [torch.from_numpy(rng.permutation(part)) for part in tasks if len(part) > 1]
        if not rows:
            raise InputError("a baseline needs a training task with at least 2 rows")
        most, held_out = _split([rows[index] for index in rng.permutation(len(rows))])
        picker = torch.Generator().manual_seed(int(rng.integers(2**62)))
        source = Episodes(held_out, max_support=MAX_SUPPORT)
        checks = [self._draw(source, n, picker, check=True) for n in self.shots]

        self.learning_curve = {}
        lengths = {self.steps >> halvings for halvings in range(7)}
        for step, density in enumerate(self._training(most)):
            if step not in lengths:
                continue
            before = min(self.learning_curve.values(), default=math.inf)
            score = self.learning_curve[step] = capped_loss(density, checks)
            if score < before:
                length = step
                best = copy.deepcopy(density)
            if step >= self.least_share * self.steps and score > before - CONVERGED * self.dim:
                break
        self._tune_adapting(best, checks)
        self.steps_taken = min(length * 5 // 4, self.steps)  # As many passes over more tasks.
        self.density = next(islice(self._training(rows), self.steps_taken, None))

    def _check_fitted(self) -> None:
        if not hasattr(self, "density"):
            raise InputError("this baseline is not fitted: call fit(family) first")

    def _training(self, tasks: list[Tensor]) -> Iterator[nn.Module]:
        source = Episodes(tasks, max_support=MAX_SUPPORT)

        def draw(step: int, rng: torch.Generator) -> Episode:
            return self._draw(source, self.shots[step % len(self.shots)], rng)

        start = self._build([rows[:START_ROWS] for rows in tasks])
        return self._descend(start, draw, self.steps, self._optimiser)

    def _descend(
        self,
        density: nn.Module,
        draw: Callable[[int, torch.Generator], Episode],
        steps: int,
        optimiser: Callable[[nn.Module], torch.optim.Optimizer],
    ) -> Iterator[nn.Module]:
        """The running average of a copy's weights after 0, 1, ... `steps` steps."""
        stage: Stage[nn.Module] = Stage(
            "baseline",
            steps,
            optimiser,
            lambda live, step, rng: [-live(*draw(step, rng)).mean()],
            max_norm=10.0,
            average=lambda step: 1 / (1 + AVERAGED * step),
        )
        return Trainer(self.seed).iterate(density, stage)

    def _draw(
        self, source: Episodes, shots: int, rng: torch.Generator, check: bool = False
    ) -> Episode:
        count = min(max((CHECK_COLUMNS if check else self.batch_columns) // self.dim, 2), 16)
        queries = CHECK_QUERIES if check else QUERIES
        rows, n, _ = source.draw(count, queries, rng, min(shots, source.largest))
        return self._episode(rows, n, rng)

    def _optimiser(self, density: nn.Module) -> torch.optim.Optimizer:
        return torch.optim.Adam(density.parameters(), self.rate, fused=True)

    @abstractmethod
    def _build(self, tasks: list[Tensor]) -> nn.Module:
        """The untrained density, given some rows of each task."""

    @abstractmethod
    def _episode(self, rows: Tensor, n: int, rng: torch.Generator) -> Episode:
        """The density's arguments, from each task's `rows`, of which `n` are its support."""

    def _tune_adapting(self, density: nn.Module, checks: list[Episode]) -> None:  # noqa: B027
        """Choose what `adapt` needs, on tasks that `density` has not seen."""


@torch.no_grad()
def capped_loss(density: nn.Module, episodes: Sequence[Episode]) -> float:
    """Nats a row. Each row's loss is capped, so that one wild row cannot settle a choice."""
    nats = torch.cat([-density(*episode).flatten() for episode in episodes])
    cap = 100.0 + 10 * episodes[0][1].shape[-1]
    return float(nats.nan_to_num(cap).clamp(max=cap).mean())


def shot_counts(shots: int | Iterable[int]) -> tuple[int, ...]:
    """The distinct counts in `shots`, from the least.

    Raises:
        InputError: If there is none, or one is not a positive whole number.
    """
    counts = {check_count("shots", n) for n in (shots if isinstance(shots, Iterable) else [shots])}
    if not counts:
        raise InputError(f"shots is empty: give one or more counts, such as {SHOTS}")
    return tuple(sorted(counts))


def _split(tasks: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Hold out a fifth of the tasks, or half the rows of a lone task."""
    if len(tasks) == 1:
        tasks = list(tasks[0].tensor_split(2)) if len(tasks[0]) >= 4 else tasks * 2
    held = math.ceil(len(tasks) / 5)
    return tasks[held:], tasks[:held]
