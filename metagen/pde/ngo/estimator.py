"""What `NGO` asks of each kind of operator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import nn

from metagen.nn.trainer import Trainer
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.solvers.solution import Solution


@dataclass(frozen=True)
class TrainingRange:
    """What an operator was trained on, and its relative `error` on other such equations.

    The pretrained operator saw every dimension and time scale, and has None for both.
    """

    dim: int | None
    duration: float | None
    semilinear: bool
    error: float = 0.0


class Estimate(NamedTuple):
    """A solution, and the reasons to doubt it."""

    solution: Solution
    caveats: list[str]


@dataclass(frozen=True)
class Schedule:
    """How to train. `tuning` says that the networks start trained, and need a lower rate."""

    iterations: int
    steps: int | None
    tuning: bool
    trainer: Trainer


class Estimator(nn.Module, ABC):
    """An operator's networks, and the way in which they estimate u.

    Attributes:
        weights: The network for Girsanov's weight.
        guess: The network for the guess of u and z, or None if it serves only linear equations.
        trained: What they were trained on.
        chooses_paths: Whether `estimate` takes None for its paths.
    """

    chooses_paths: ClassVar[bool]

    def __init__(self, weights: nn.Module, guess: nn.Module | None, trained: TrainingRange) -> None:
        super().__init__()
        self.weights: Any = weights
        self.guess: Any = guess
        self.trained = trained

    @abstractmethod
    def estimate(
        self, dynamics: Dynamics, paths: int | None, steps: int | None, seed: int
    ) -> Estimate:
        """Return u at the points of `dynamics`. A setting of None is the estimator's to choose."""


class Preset(Estimator):
    """An estimator that `NGO.fit` can make and train.

    Attributes:
        default_steps: The steps of a path unless the user gives them; None to choose them anew.
    """

    default_steps: ClassVar[int | None]

    @classmethod
    @abstractmethod
    def untrained(cls, trained: TrainingRange, rng: torch.Generator) -> "Preset":
        """An estimator for equations like those of `trained`, with random weights."""

    @abstractmethod
    def learn(self, tasks: Sequence[Dynamics], schedule: Schedule, rng: torch.Generator) -> None:
        """Train the networks in place."""
