"""The "paper" preset: the paper's networks and losses, on driftless paths."""

from collections.abc import Sequence

import torch

from metagen.errors import InputError
from metagen.nn.trainer import adam_stage
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.noise import Independent
from metagen.pde.ngo.estimator import Estimate, Preset, Schedule, TrainingRange
from metagen.pde.ngo.paper import networks, training
from metagen.pde.ngo.paper.paths import LinearView, brownian_paths
from metagen.pde.ngo.paper.weighing import Base, weigh

STEPS = 10
LEARNING_RATE = 1e-3


class PaperEstimator(Preset):
    """Serves one dimension. Its `bias` is its error on the family that it was trained on."""

    chooses_paths = False
    default_steps = STEPS

    @classmethod
    def untrained(cls, trained: TrainingRange, rng: torch.Generator) -> "PaperEstimator":
        dim = trained.dim or 1
        depth = networks.SEMILINEAR_DEPTH if trained.semilinear else networks.DEPTH
        weights = networks.WeightNetwork(dim, depth, rng)
        guess = networks.GradientNetwork(dim, rng) if trained.semilinear else None
        return cls(weights, guess, trained)

    def learn(self, tasks: Sequence[Dynamics], schedule: Schedule, rng: torch.Generator) -> None:
        views = [self._view(task) for task in tasks]
        trainer = schedule.trainer
        if self.guess is not None:
            loss = training.backward_loss(self.guess, views, rng)
            trainer.run(self.guess, adam_stage("guess", schedule.iterations, LEARNING_RATE, loss))
        loss = training.value_loss(self.weights, views, schedule.steps or STEPS, rng)
        trainer.run(self.weights, adam_stage("weights", schedule.iterations, LEARNING_RATE, loss))

    def estimate(
        self, dynamics: Dynamics, paths: int | None, steps: int | None, seed: int
    ) -> Estimate:
        assert paths is not None
        if dynamics.equation.dim != self.trained.dim:
            raise InputError(
                f"this NGO has the paper's networks for dim={self.trained.dim}, and cannot serve "
                f"dim={dynamics.equation.dim}: fit another, or use the default preset, which "
                "serves any dimension"
            )
        view = self._view(dynamics)
        base = Base(Independent, lambda draws, rng: brownian_paths(view, dynamics.duration, draws))
        weighed = weigh(self.weights, dynamics, base, paths, steps or STEPS, seed)
        return weighed.plain_mean(self.trained.error)

    def _view(self, dynamics: Dynamics) -> LinearView:
        if dynamics.linear:
            return LinearView(dynamics)
        return networks.GuessedSource(dynamics, self.guess)
