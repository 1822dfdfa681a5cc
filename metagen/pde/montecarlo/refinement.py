"""The search for a number of steps, which every estimator shares."""

import math
from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from metagen.pde.montecarlo.run import Run

AnyRun = TypeVar("AnyRun", bound=Run)

MIN_GROWTH = 1.5  # A smaller increase of the steps would not repay the run that it costs.
MAX_GROWTH = 4.0  # A coarse grid's error is a poor guide to grids that are much finer.


class Refinement(ABC, Generic[AnyRun]):
    """Add steps on a small trial until their bias passes; then add paths, and check again.

    Attributes:
        most_steps: Where the search gives up.
    """

    most_steps: int

    def refined(self, run: AnyRun) -> AnyRun:
        """The last run of the search that starts with the trial `run`."""
        while not self.hopeless(run):
            factor = self.shortfall(run)
            if factor > 1 and run.steps < self.most_steps:
                run = self.with_more_steps(run, factor)
            elif (fuller := self.with_more_paths(run)) is not None:
                run = fuller
            else:
                break
        return run

    def grown(self, steps: int, factor: float, multiple: int) -> int:
        """About `factor` times the `steps`, rounded up to a `multiple`."""
        growth = min(max(factor, MIN_GROWTH), MAX_GROWTH)
        return min(multiple * math.ceil(steps * growth / multiple), self.most_steps)

    @abstractmethod
    def hopeless(self, run: AnyRun) -> bool:
        """Whether so many paths fail that neither more steps nor more paths are worth trying."""

    @abstractmethod
    def shortfall(self, run: AnyRun) -> float:
        """The factor by which the steps must grow. At most 1 if they are enough."""

    @abstractmethod
    def with_more_steps(self, run: AnyRun, factor: float) -> AnyRun:
        """The next run, for a `shortfall` of `factor`."""

    @abstractmethod
    def with_more_paths(self, run: AnyRun) -> AnyRun | None:
        """A run of the same steps and all the paths that are wanted. None if `run` has them."""
