"""The default preset, which shifts each step of a path and measures its error on each equation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.chunks import CHUNK
from metagen.pde.ngo import training
from metagen.pde.ngo.estimator import Estimate, Preset, Schedule, TrainingRange
from metagen.pde.ngo.regression import FeatureNetwork
from metagen.pde.ngo.runs import OperatorRun
from metagen.pde.ngo.scheme import StepNetwork
from metagen.pde.ngo.search import MAX_LOST, LinearSearch, SweepSearch
from metagen.pde.ngo.semilinear import Networks
from metagen.pde.solvers.accuracy import Unsolved
from metagen.pde.solvers.solution import Solution, joined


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
        networks = Networks(self.weights, self.guess)
        points, dim = dynamics.x.shape
        positions = torch.arange(points, device=dynamics.x.device)
        together = max(1, CHUNK // (2 * search.trial_paths(dim) * dim))
        parts = []
        caveats = []
        for rows in positions.split(together):
            run = search(dynamics.at(rows), networks, paths, steps, seed).result()
            if (failed := run.lost > MAX_LOST).any():
                raise Unsolved(
                    "most of the NGO's paths from one point exploded, or met NaN or infinity: "
                    "shorten the time, keep the functions finite, or use pde.solve's default method",
                    torch.isin(positions, rows[failed]),
                )
            parts.append((rows, _solution(run, dynamics.x)))
            caveats += run.caveats()
        return Estimate(joined(parts), list(dict.fromkeys(caveats)))


def _solution(run: OperatorRun, like: Tensor) -> Solution:
    columns = (run.value, run.stderr, run.bias, run.ess)
    value, stderr, bias, ess = (column.to(like) for column in columns)
    return Solution(value, stderr, bias, ess, "ngo", run.paths, run.steps)
