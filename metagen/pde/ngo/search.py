"""Choose the operator's steps and paths for the equation at hand."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.refinement import Refinement
from metagen.pde.ngo import fitting, linear, steering
from metagen.pde.ngo.runs import MIN_PAIRS, OperatorRun, Simulator
from metagen.pde.ngo.scheme import MAX_STIFFNESS, LearnedScheme
from metagen.pde.ngo.semilinear import AffineProposal, Networks, Sweep
from metagen.stochastic.seeding import generator

FIRST_STEPS = 4
STEPS_PER_CELL = 4  # Two for each of the two grids whose gap measures the bias.
STEP_MARGIN = 1.1  # So that the next grid passes, although this one's bias is only an estimate.
STIFFNESS_MARGIN = 1.6  # The step network is at its best well inside the range of its training.
STABLE_STEPS = 64  # Paths that explode on a grid this fine are taken to explode on any.
MAX_LOST = 0.5  # The share of exploded paths past which a point has no answer.
WORTHWHILE = 1.5  # A run with fewer times the paths of the last would hardly shrink its error.
# Steps are added while these shares of the gap and of the unseen error exceed the noise to come.
# Both overstate the bias, and more steps are costly.
GAP_SHARE = 1 / 5
UNSEEN_SHARE = 1 / 4

TRIAL_PATHS = 512
TRIAL_NUMBERS = 5120  # In the states of a semi-linear trial, which is smaller in high dimension,
MIN_TRIAL_PATHS = 128  # but large enough for its regressions.
PROPOSAL_ROUNDS = 3
EVEN_WEIGHTS = 0.25  # The effective share of the paths at which a proposal is good enough.
COARSE_SHARE = 0.25  # A coarse run with a smaller share of the paths would blur the gap.
CORRELATED = 1.1  # Paths that predict each other are correlated, which their spread does not show.
IMPROVEMENT = 0.85  # Twice the steps must leave less than this share of the remainder,
MAX_REMAINDER_STEPS = 32  # which seldom shrinks past this many.

STEERED_STEPS = 12  # Short steps cost no more for one error, as the noise shrinks with them.
STEERED_TRIAL_PATHS = 256  # They have no regression to feed.
FIT_STATES = 7680  # In a cloud, over all its nodes. The regressions' noise falls with their number.
MIN_FIT_PATHS = 512
MAX_FIT_PATHS = 8192
FIT_SHARE = 8  # Of the paths that the user gives, one in this many more are spent on the fit.
# A run that chooses its paths reads about this many numbers, where a state counts as its
# coordinates and some more for its fixed cost. That takes a second or so.
STEERED_NUMBERS = 2_400_000
STATE_OVERHEAD = 16
MIN_STEERED_PATHS = 1024  # Fewer would save little beside the fit.
FIT_STREAM = 2**20  # Beyond those of the runs.


class Settings(NamedTuple):
    """The operator's networks, and the user's choices. None is the search's to choose."""

    networks: Networks
    paths: int | None
    steps: int | None
    seed: int


class Search(Refinement[OperatorRun]):
    """Adds steps on a small trial until their bias is under the noise to come; then runs in full.

    Unless the paths are given, it aims for a relative standard error of `goal`.
    """

    goal: ClassVar[float]
    floor: ClassVar[float]  # A bias under this share of a payout is not worth more steps.
    most_paths: int
    least_steps: int
    steps_per_cell = STEPS_PER_CELL
    most_steps = 512

    def __init__(self, dynamics: Dynamics, settings: Settings) -> None:
        self.dynamics = dynamics
        self.networks = settings.networks
        self.given_paths = settings.paths
        self.given_steps = settings.steps
        self.trial = self.trial_paths(dynamics.equation.dim)
        self.simulator = Simulator(dynamics.x, settings.seed, self.trial)
        self.paths = self.trial  # Of the next run.
        if settings.paths is not None and settings.paths <= 2 * self.trial:
            self.paths = settings.paths

    @staticmethod
    @abstractmethod
    def trial_paths(dim: int) -> int:
        """The paths on which the steps are chosen."""

    @abstractmethod
    def run(self, steps: int) -> OperatorRun:
        """Simulate about `self.paths` paths from each point."""

    def first_steps(self) -> int:
        """An even number, so that every other node is a grid too."""
        cells = self.dynamics.cells
        steps = max(self.given_steps or FIRST_STEPS, self.least_steps)
        if cells > 1:
            steps = max(steps, self.steps_per_cell * cells)
        return steps + steps % 2

    @cached_property
    def first_run(self) -> OperatorRun:
        """The trial from which the search goes on."""
        return self.run(self.first_steps())

    def result(self) -> OperatorRun:
        """The last run of the search."""
        return self.refined(self.first_run)

    def hopeless(self, run: OperatorRun) -> bool:
        return run.steps >= STABLE_STEPS and bool(run.lost.max() > MAX_LOST)

    def shortfall(self, run: OperatorRun) -> float:
        if self.given_steps is not None:
            return 1.0
        return torch.stack(self._shortfalls(run)).nan_to_num(0).max().item()

    def with_more_paths(self, run: OperatorRun) -> OperatorRun | None:
        wanted = self._wanted_paths(run)
        enough = self.given_paths or wanted / WORTHWHILE
        if run.lost.max() > MAX_LOST or self.paths >= enough:
            return None
        self.paths = wanted
        return self.run(run.steps)

    def _shortfalls(self, run: OperatorRun) -> list[Tensor]:
        """For each reason to add steps, the factor by which it asks to multiply them."""
        bias = torch.maximum(GAP_SHARE * run.clear_gap, UNSEEN_SHARE * run.unseen)
        allowed = self._allowed_bias(run).maximum(run.remainder / 2)
        may_stabilise = (run.lost > 0) & (run.steps < STABLE_STEPS)
        return [
            (bias / allowed).sqrt(),
            STIFFNESS_MARGIN * run.stiffness / MAX_STIFFNESS,
            2.0 * may_stabilise,
        ]

    def _size(self, run: OperatorRun) -> Tensor:
        """What errors are relative to: a value near zero is judged beside the other points'."""
        return run.size.maximum(run.value.detach().abs().median())

    def _wanted_paths(self, run: OperatorRun) -> int:
        if self.given_paths is not None:
            return self.given_paths
        excess = (run.stderr / (self.goal * self._size(run))).square().nan_to_num(0).max().item()
        return int(min(max(excess, 1) * self.paths, self.most_paths))

    def _allowed_bias(self, run: OperatorRun) -> Tensor:
        """The standard error that the full run will have."""
        noise = run.stderr * (self.paths / self._wanted_paths(run)) ** 0.5
        return noise.maximum(self.floor * run.scale)


class LinearSearch(Search):
    """For a linear equation, whose runs measure their own gap."""

    goal = 3e-3
    floor = 3e-4
    most_paths = 100_000
    least_steps = 2

    @staticmethod
    def trial_paths(dim: int) -> int:
        return TRIAL_PATHS if dim <= linear.MAX_BASE_DIM else 2 * MIN_PAIRS

    def result(self) -> OperatorRun:
        if self.given_paths and self.given_steps:  # A trial would decide nothing.
            self.paths = self.given_paths
        return super().result()

    def run(self, steps: int) -> OperatorRun:
        sample = partial(linear.sample, self.dynamics, self.networks.step, steps)
        return self.simulator.run(sample, self.paths, steps)

    def with_more_steps(self, run: OperatorRun, factor: float) -> OperatorRun:
        return self.run(self.grown(run.steps, STEP_MARGIN * factor, multiple=2))


class SweepSearch(Search):
    """For a semi-linear equation. Each small run improves the proposal of the next."""

    goal = 2e-3
    floor = 1e-3
    most_paths = 16_384
    least_steps = 4

    def __init__(self, dynamics: Dynamics, settings: Settings) -> None:
        super().__init__(dynamics, settings)
        self.proposal = AffineProposal.none(dynamics)
        self.latest: dict[int, OperatorRun] = {}  # For each number of steps.

    @staticmethod
    def trial_paths(dim: int) -> int:
        paths = min(max(TRIAL_NUMBERS // dim, MIN_TRIAL_PATHS), TRIAL_PATHS)
        return paths - paths % 2

    def probe(self) -> OperatorRun:
        """The cheapest run whose remainder shows how good the guess is. The search reuses it."""
        steps = self.first_steps() // 2
        return self._coarse(steps) if steps >= self.least_steps else self.first_run

    def run(self, steps: int) -> OperatorRun:
        coarse = self._coarse(steps // 2)
        fine = self._swept(self.paths, steps)
        gap = (fine.value - coarse.value).detach().nan_to_num(math.inf)
        return replace(fine, gap=gap, gap_stderr=fine.stderr.hypot(coarse.stderr).nan_to_num(0, 0))

    def with_more_steps(self, run: OperatorRun, factor: float) -> OperatorRun:
        return self.run(2 * run.steps)  # The run just made is then the coarser grid.

    def _shortfalls(self, run: OperatorRun) -> list[Tensor]:
        matters = run.remainder > 2 * self._allowed_bias(run)
        shrinks = run.remainder < IMPROVEMENT * self.latest[run.steps // 2].remainder
        for_remainder = 2.0 * (matters & shrinks & (run.steps < MAX_REMAINDER_STEPS))
        return [*super()._shortfalls(run), for_remainder]

    @torch.no_grad()
    def _coarse(self, steps: int) -> OperatorRun:
        """A run to compare with, made anew if the last had uneven weights or too few paths."""
        run = self.latest.get(steps)
        for _ in range(PROPOSAL_ROUNDS):
            if run is None or not (run.ess > EVEN_WEIGHTS * run.paths).all():
                run = self._swept(min(self.paths, self.trial), steps)
        assert run is not None
        if run.paths < COARSE_SHARE * self.paths:
            run = self._swept(self.paths // 2, steps)
        return run

    def _swept(self, paths: int, steps: int) -> OperatorRun:
        proposal = self.proposal

        def sample(pairs: int, rng: torch.Generator) -> dict[str, Tensor]:
            sweep = Sweep(self.dynamics, self.networks, proposal, steps, pairs, rng)
            if paths <= self.trial:
                self.proposal = sweep.better_proposal()
            return sweep.sample()

        run = self.simulator.run(sample, paths, steps)
        lost = (~run.value.isfinite()).to(run.lost)
        self.latest[steps] = replace(run, lost=lost, stderr=CORRELATED * run.stderr)
        return self.latest[steps]


class Unfitted(Exception):
    """No guess could be fitted for the steered paths."""


class SteeredSearch(Search):
    """For one point of a semi-linear equation, with a guess that is fitted to that equation."""

    goal = 2.5e-3
    floor = 1e-3
    steps_per_cell = 2

    def __init__(self, dynamics: Dynamics, settings: Settings, least_steps: int) -> None:
        super().__init__(dynamics, settings)
        self.least_steps = (
            SweepSearch.least_steps if settings.steps else max(least_steps, STEERED_STEPS)
        )
        self.scheme = LearnedScheme(dynamics, self.networks.step)
        self.fits: dict[int, fitting.Fitted] = {}  # For each number of steps.

    @staticmethod
    def trial_paths(dim: int) -> int:
        return STEERED_TRIAL_PATHS

    def run(self, steps: int) -> OperatorRun:
        """Raises `Unfitted` if the equation defeats the fit."""
        times = self.dynamics.grid(steps)
        if steps not in self.fits:
            self.fits[steps] = self._fitted(times.detach())
        fitted = self.fits[steps]
        numbers = steps * (self.dynamics.equation.dim + STATE_OVERHEAD)
        self.most_paths = max(STEERED_NUMBERS // numbers, MIN_STEERED_PATHS)
        sample = partial(steering.sample, self.scheme, times, fitted.nodes)
        run = self.simulator.run(sample, self.paths, steps)
        if not (run.value.isfinite() and run.gap.isfinite() and fitted.remainder.isfinite()):
            raise Unfitted
        return replace(run, remainder=fitted.remainder.expand_as(run.value).to(run.value))

    def with_more_steps(self, run: OperatorRun, factor: float) -> OperatorRun:
        self.paths = self.trial
        return self.run(self.grown(run.steps, STEP_MARGIN * factor, multiple=2))

    def _wanted_paths(self, run: OperatorRun) -> int:
        return max(super()._wanted_paths(run), MIN_STEERED_PATHS)

    def _fitted(self, times: Tensor) -> fitting.Fitted:
        steps = len(times) - 1
        paths = max(FIT_STATES // steps, (self.given_paths or 0) // FIT_SHARE)
        paths = min(max(paths, MIN_FIT_PATHS), MAX_FIT_PATHS)
        rng = generator(self.simulator.seed, FIT_STREAM, steps)
        fitted = fitting.fit(self.scheme, times, paths, rng)
        if fitted is None:
            raise Unfitted
        return fitted
