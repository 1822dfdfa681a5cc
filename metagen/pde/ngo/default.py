"""The default preset, which shifts each step of a path and measures its error on each equation."""

from collections.abc import Iterator, Sequence
from itertools import chain

import torch
from torch import Tensor

from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.chunks import CHUNK
from metagen.pde.ngo import training
from metagen.pde.ngo.estimator import Estimate, Preset, Schedule, TrainingRange
from metagen.pde.ngo.regression import FeatureNetwork
from metagen.pde.ngo.runs import OperatorRun
from metagen.pde.ngo.scheme import StepNetwork
from metagen.pde.ngo.search import (
    MAX_LOST,
    STABLE_STEPS,
    LinearSearch,
    Search,
    Settings,
    SteeredSearch,
    SweepSearch,
    Unfitted,
)
from metagen.pde.ngo.semilinear import Networks
from metagen.pde.solvers.accuracy import Unsolved
from metagen.pde.solvers.solution import Solution, joined

POOR_GUESS = 0.004  # A remainder over this share of the value calls for a fitted guess.
PATHS_FOR_A_FIT = 2048  # A user who gives fewer wants an answer sooner than a fit allows.
STEERED_STIFFNESS = 0.4  # Steered paths start with steps that are no stiffer, to spare a new fit.


class DefaultEstimator(Preset):
    """Serves any dimension and any time scale."""

    chooses_paths = True
    default_steps = None

    @classmethod
    def untrained(cls, trained: TrainingRange, rng: torch.Generator) -> "DefaultEstimator":
        weights = StepNetwork(rng)
        guess = FeatureNetwork(rng) if trained.semilinear else None
        return cls(weights, guess, trained)

    def learn(self, tasks: Sequence[Dynamics], schedule: Schedule, rng: torch.Generator) -> None:
        training.train(self.weights, self.guess, tasks, schedule, rng)

    def estimate(
        self, dynamics: Dynamics, paths: int | None, steps: int | None, seed: int
    ) -> Estimate:
        """Raises `Unsolved` if most paths from some point explode."""
        search = LinearSearch if dynamics.linear else SweepSearch
        settings = Settings(Networks(self.weights, self.guess), paths, steps, seed)
        points, dim = dynamics.x.shape
        positions = torch.arange(points, device=dynamics.x.device)
        together = max(1, CHUNK // (2 * search.trial_paths(dim) * dim))
        blocks = (_runs(search, dynamics, rows, settings) for rows in positions.split(together))
        parts = []
        caveats = []
        for rows, run in chain.from_iterable(blocks):
            if (failed := run.lost > MAX_LOST).any():
                raise Unsolved(
                    "most of the NGO's paths from one point exploded, or met NaN or infinity: "
                    "shorten the time, keep the functions finite, or use pde.solve's default "
                    "method",
                    torch.isin(positions, rows[failed]),
                )
            parts.append((rows, _solution(run, dynamics.x)))
            caveats += run.caveats()
        return Estimate(joined(parts), list(dict.fromkeys(caveats)))


def _runs(
    kind: type[Search], dynamics: Dynamics, rows: Tensor, settings: Settings
) -> Iterator[tuple[Tensor, OperatorRun]]:
    """Yield some of the `rows` and their run. A point whose guess is poor gets a fitted one."""
    search = kind(dynamics.at(rows), settings)
    trial = search.first_run()
    left = torch.ones_like(rows, dtype=torch.bool)
    for index in _poorly_guessed(trial, settings.paths):
        point = rows[index, None]
        if (run := _steered(dynamics.at(point), settings, trial, index)) is not None:
            left[index] = False
            yield point, run
    if left.all():
        yield rows, search.refined(trial)
    elif left.any():
        search = kind(dynamics.at(rows[left]), settings)
        yield rows[left], search.refined(search.first_run())


def _poorly_guessed(trial: OperatorRun, paths: int | None) -> list[int]:
    """The points at which a fit is worth its cost. A linear equation has no remainder, so none."""
    if paths is not None and paths < PATHS_FOR_A_FIT:
        return []
    return (~(trial.remainder <= POOR_GUESS * trial.size)).nonzero()[:, 0].tolist()


def _steered(
    dynamics: Dynamics, settings: Settings, sweep: OperatorRun, index: int
) -> OperatorRun | None:
    """The run with a fitted guess, if that improves on entry `index` of the `sweep`'s trial."""
    least_steps = sweep.steps * sweep.stiffness[index].nan_to_num(0, 0).item() / STEERED_STIFFNESS
    search = SteeredSearch(dynamics, settings, min(int(least_steps), STABLE_STEPS))
    try:
        trial = search.first_run()
        if trial.remainder > sweep.remainder[index]:
            return None
        return search.refined(trial)
    except Unfitted:
        return None


def _solution(run: OperatorRun, like: Tensor) -> Solution:
    columns = (run.value, run.stderr, run.bias, run.ess)
    value, stderr, bias, ess = (column.to(like) for column in columns)
    return Solution(value, stderr, bias, ess, "ngo", run.paths, run.steps)
