"""The default preset, which shifts each step of a path and measures its error on each equation."""

from collections.abc import Iterator, Sequence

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

Runs = Iterator[tuple[Tensor, OperatorRun]]  # Each with the positions of its points.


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
        settings = Settings(Networks(self.weights, self.guess), paths, steps, seed)
        positions = torch.arange(len(dynamics.x), device=dynamics.x.device)
        runs = _linear_runs if dynamics.linear else _semilinear_runs
        parts = []
        caveats = []
        for rows, run in runs(dynamics, settings):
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


def _blocks(dynamics: Dynamics, kind: type[Search]) -> Sequence[Tensor]:
    """The points' positions, in groups whose trials fit in the cache together."""
    points, dim = dynamics.x.shape
    together = max(1, CHUNK // (2 * kind.trial_paths(dim) * dim))
    return torch.arange(points, device=dynamics.x.device).split(together)


def _linear_runs(dynamics: Dynamics, settings: Settings) -> Runs:
    for rows in _blocks(dynamics, LinearSearch):
        yield rows, LinearSearch(dynamics.at(rows), settings).result()


def _semilinear_runs(dynamics: Dynamics, settings: Settings) -> Runs:
    """A point that the networks guess poorly gets a fitted guess, and a run of its own."""
    may_fit = settings.paths is None or settings.paths >= PATHS_FOR_A_FIT
    for rows in _blocks(dynamics, SweepSearch):
        search = SweepSearch(dynamics.at(rows), settings)
        left = torch.ones_like(rows, dtype=torch.bool)
        if may_fit:
            probe = search.probe()
            good = probe.remainder <= POOR_GUESS * probe.size
            for index in (~good).nonzero()[:, 0].tolist():
                point = rows[index, None]
                if (run := _steered(dynamics.at(point), settings, probe, index)) is not None:
                    left[index] = False
                    yield point, run
        if left.all():
            yield rows, search.result()
        elif left.any():
            yield rows[left], SweepSearch(dynamics.at(rows[left]), settings).result()


def _steered(
    dynamics: Dynamics, settings: Settings, sweep: OperatorRun, index: int
) -> OperatorRun | None:
    """The run with a fitted guess, if that improves on entry `index` of the `sweep`."""
    least_steps = sweep.steps * sweep.stiffness[index].nan_to_num(0, 0).item() / STEERED_STIFFNESS
    search = SteeredSearch(dynamics, settings, min(int(least_steps), STABLE_STEPS))
    try:
        if search.first_run.remainder > sweep.remainder[index]:
            return None
        return search.result()
    except Unfitted:
        return None


def _solution(run: OperatorRun, like: Tensor) -> Solution:
    columns = (run.value, run.stderr, run.bias, run.ess)
    value, stderr, bias, ess = (column.to(like) for column in columns)
    return Solution(value, stderr, bias, ess, "ngo", run.paths, run.steps)
