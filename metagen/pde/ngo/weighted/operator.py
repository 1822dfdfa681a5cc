"""Build, train and use an operator that weighs the paths of one base."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from metagen.nn.trainer import Trainer, adam_stage
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.ngo.weighted import training
from metagen.pde.ngo.weighted.estimator import Network, weigh
from metagen.pde.ngo.weighted.paths import LinearView
from metagen.pde.ngo.weighted.semilinear import Linearised, LookAhead, PaperGradient
from metagen.pde.ngo.weighted.weights import CorrectedWeights, PaperWeights
from metagen.pde.solvers.solution import Solution


def networks(preset: str, dim: int, semilinear: bool, rng: torch.Generator) -> nn.ModuleDict:
    """The paper's networks, or for the "default" preset those that a file of format 1 holds."""
    paper, modules = preset == "paper", nn.ModuleDict()
    depth = 3 if semilinear else 7
    modules["weights"] = PaperWeights(dim, depth, rng) if paper else CorrectedWeights(rng)
    if semilinear:
        modules["guess"] = PaperGradient(dim, rng) if paper else LookAhead(rng)
    return modules


def train(
    weights: Any,
    guess: Any,
    tasks: Sequence[Dynamics],
    steps: int,
    iterations: int,
    trainer: Trainer,
    rng: torch.Generator,
) -> None:
    """Train the paper's networks in place."""
    views = [_view(task, guess) for task in tasks]
    if guess is not None:
        loss = training.backward_loss(guess, views, rng)
        trainer.run(guess, adam_stage("guess", iterations, 1e-3, loss))
    loss = training.value_loss(weights, views, steps, rng)
    trainer.run(weights, adam_stage("weights", iterations, 1e-3, loss))


def estimate(
    dynamics: Dynamics, weights: Network, guess: Any, paths: int, steps: int, seed: int
) -> tuple[Solution, list[str]]:
    """Return u at the points of `dynamics`, and the reasons to doubt it."""
    equation = dynamics.equation
    if (
        weights.guided
    ):  # This network corrects the weight alone, so other integrals need more steps.
        varying = dynamics.linear and not dynamics.autonomous
        steps *= 8 if varying else 2 if equation.source or callable(equation.rate) else 1
    if dynamics.cells > 1:
        steps = max(steps, 8 * dynamics.cells)
    return weigh(weights, _view(dynamics, guess), steps, paths, seed)


def _view(dynamics: Dynamics, guess: Any) -> LinearView:
    return LinearView(dynamics) if dynamics.linear else Linearised(dynamics, guess)
