"""Choose the steps, and for a tolerance the paths, by comparing grids that share their noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from metagen.errors import InputError, warn
from metagen.pde.equations.domains import Domain
from metagen.pde.montecarlo.refinement import Refinement
from metagen.pde.montecarlo.run import Run
from metagen.pde.montecarlo.sampler import Sampler
from metagen.pde.solvers.step_error import chance_level, step_error, with_gaps_of

MAX_PATHS = 10**9
MAX_STEPS = 10**6
MAX_CHOSEN_STEPS = 2048  # Or four times the first count, if that is more.
MAX_FIRST_STEPS = 8192
TRIAL_PATHS = 512
TRIAL_SHARE = 16  # A trial has this many times fewer paths than the full run.
STEP_MARGIN = 1.2  # Steps beyond what the order predicts, so that the next trial usually passes.
QUIET = 0.5  # Of the bias that is always accepted: a standard error that more paths need not cut.
Z95 = 1.96
MAIN, TRIAL = 0, 1  # Random streams.


class Unsolved(InputError):
    """The `points`, a mask, have no answer as they stand. The others can be solved without them."""

    def __init__(self, message: str, points: Tensor) -> None:
        super().__init__(message)
        self.points = points

    def __reduce__(self) -> tuple:
        return InputError, self.args


@dataclass(frozen=True)
class Target:
    """Either `paths`, with a bias below their noise, or 1.96·stderr + bias ≤ `tolerance`.

    With `paths`, a bias under `floor` times the size of a path's value is always accepted;
    otherwise an estimate with no variance would never have steps enough.

    A `thrifty` target gives up paths as the steps grow, so that a run costs about the same whatever
    the search finds, for as long as its noise stays well under that floor.
    """

    paths: int
    tolerance: float | None
    floor: float
    thrifty: bool = False

    def stderr_after(self, run: Run) -> Tensor:
        """The standard error to expect from the final run."""
        if self.tolerance is None:
            return run.stderr * math.sqrt(run.paths / self.paths)
        return torch.full_like(run.stderr, self.tolerance / 3)

    def allowed_bias(self, run: Run, sampler: Sampler) -> Tensor:
        """The bias from the time step that is small enough."""
        least = self.floor * run.scale if self.tolerance is None else 0 * run.scale
        share = sampler.bias_share if self.tolerance is None else 0.5
        return torch.maximum(share * self.stderr_after(run), least).clamp_min(1e-300)

    def met_by(self, run: Run, sampler: Sampler) -> bool:
        """Whether the tolerance, if there is one, holds at every point."""
        if self.tolerance is None:
            return True
        radius = Z95 * run.stderr + step_error(run, sampler).bound + skew_bias(run)
        return bool(radius.max() <= self.tolerance)


def skew_bias(run: Run) -> Tensor:
    """How far skewness moves the ends of a 95% interval: (2z² + 1)/6 of it (Johnson, 1978)."""
    return (2 * Z95**2 + 1) / 6 * run.skewness.abs() * run.stderr


def most_steps(sampler: Sampler) -> int:
    """Where the search for a number of steps gives up."""
    return max(MAX_CHOSEN_STEPS, 4 * _needed_steps(sampler))


def refined(sampler: Sampler, target: Target) -> Run:
    """A run of enough steps and paths for the `target`."""
    search = _Search(sampler, target)
    return search.refined(search.new_trial(search.first_steps))


class _Search(Refinement[Run]):
    """Each number of steps gets a small trial, and a full run only if the trial passes."""

    def __init__(self, sampler: Sampler, target: Target) -> None:
        self.sampler = sampler
        self.target = target
        self.first_steps = first_steps(sampler, target.paths)
        self.most_steps = most_steps(sampler)

    def new_trial(self, steps: int) -> Run:
        paths = max(TRIAL_PATHS, self.target.paths // TRIAL_SHARE)
        self.trial = _trial(self.sampler, paths, steps)
        return self.trial

    def hopeless(self, run: Run) -> bool:
        return run is self.trial and _hopeless(run, self.sampler)

    def shortfall(self, run: Run) -> float:
        excess = _excess(run, self.target, self.sampler)
        if excess <= 1 and (run is self.trial or self.target.met_by(run, self.sampler)):
            return 1.0
        order = min(self.sampler.order, self.sampler.rough_order)
        return STEP_MARGIN * max(1.0, excess) ** (1 / order)

    def with_more_steps(self, run: Run, factor: float) -> Run:
        return self.new_trial(self.grown(run.steps, factor, multiple=4))

    def with_more_paths(self, run: Run) -> Run | None:
        if run is not self.trial:
            return None
        target = self.target
        if target.thrifty:
            quiet = run.paths * (run.stderr / (QUIET * target.floor * run.scale)).square()
            same_cost = target.paths * self.first_steps / run.steps
            paths = max(same_cost, quiet.nan_to_num(0).max().item(), run.paths)
            target = replace(target, paths=math.ceil(min(paths, target.paths)))
        return _in_full(self.sampler, target, run)


def _in_full(sampler: Sampler, target: Target, trial: Run) -> Run:
    # A trial that resolves the bias spares the full run its coarse twin.
    sharp = bool(
        (step_error(trial, sampler).stderr <= target.allowed_bias(trial, sampler) / 2).all()
    )
    run = trial
    paths = target.paths
    while run is trial or (target.tolerance and run.stderr.max() > 1.05 * target.tolerance / 3):
        if target.tolerance:
            ratio = 3 * run.stderr / target.tolerance
            paths = _affordable(
                (run.paths * ratio**sampler.sampling.cost_exponent).clamp_min(trial.paths)
            )
        run = sampler.run(paths, trial.steps, not sharp, MAIN)
    return with_gaps_of(run, trial) if sharp else run


def multilevel(sampler: Sampler, target: Target) -> Run:
    """Giles's sum: a coarse estimate, plus the gaps of ever finer grids on ever fewer paths."""
    paths = 4 * TRIAL_PATHS
    trials = [_trial(sampler, paths, first_steps(sampler, 1))]
    most = most_steps(sampler)
    while _unstable(trials[0]) and trials[0].steps < most and not _hopeless(trials[0], sampler):
        trials = [_trial(sampler, paths, 2 * trials[0].steps)]
    while not _hopeless(trials[-1], sampler):
        trials.append(_trial(sampler, paths, 2 * trials[-1].steps))
        last = trials[-1].steps >= most
        if last or _excess(trials[-1], target, sampler) <= 1:
            coarse, *finer = _levels(sampler, target, trials)
            value = sum((run.gap for run in finer), coarse.value)
            variance = sum((run.gap_stderr.square() for run in finer), coarse.stderr.square())
            total = replace(
                finer[-1],
                value=value,
                stderr=variance.sqrt(),
                paths=coarse.paths,
                skewness=coarse.skewness,
            )
            if last or (_excess(finer[-1], target, sampler) <= 1 and target.met_by(total, sampler)):
                return total
    return trials[-1]


def _levels(sampler: Sampler, target: Target, trials: list[Run]) -> Iterator[Run]:
    """The cheapest split of a variance gives each level paths in proportion to √(var / cost)."""
    spreads = torch.stack([trials[0].stderr, *(trial.gap_stderr for trial in trials[1:])])
    spreads = spreads / (2 * target.allowed_bias(trials[0], sampler))
    roots = spreads.new_tensor([trial.steps for trial in trials]).sqrt()[:, None]
    shares = spreads / roots * (spreads * roots).sum(0)
    most = math.inf if target.tolerance else min(4 * target.paths, MAX_PATHS)
    for share, trial in zip(shares, trials, strict=True):
        paths = _affordable((share * trial.paths).clamp_max(most).clamp_min(TRIAL_PATHS))
        yield sampler.run(paths, trial.steps, trial is not trials[0], MAIN)


def _trial(sampler: Sampler, paths: int, steps: int) -> Run:
    with torch.no_grad():
        return sampler.run(paths, steps, True, TRIAL)


def _affordable(paths: Tensor) -> int:
    if not paths.max() <= MAX_PATHS:
        raise Unsolved(
            f"this accuracy needs about {paths.max():.1g} paths, but the limit is {MAX_PATHS:,}: "
            "ask for a looser tolerance",
            ~(paths <= MAX_PATHS),
        )
    return math.ceil(paths.max())


def _hopeless(run: Run, sampler: Sampler) -> bool:
    """Most paths of a point fail. Either more steps would not save them, or others need none."""
    exploding = run.lost > 0.5
    final = run.steps >= most_steps(sampler) or not exploding.all()
    return bool((final and exploding.any()) or run.stuck.max() > 0.5)


def first_steps(sampler: Sampler, paths: int) -> int:
    """Where the search starts: a second-order bias meets the noise at about paths^¼ steps."""
    domain = sampler.dynamics.domain
    steps = 4 * math.ceil(min(paths, 10**5) ** 0.25 / 10)
    steps *= 2 if type(domain) is Domain else 1  # A wall of any shape seldom passes with fewer.
    steps = max(steps, 8 * (sampler.extrapolated or not (domain is None or domain.flat)))
    needed = _needed_steps(sampler)
    if needed == MAX_FIRST_STEPS:
        warn(
            "paths cross this domain too often for a grid to follow, so the result may be wrong "
            "beyond its error bar: shorten the time, or give steps="
        )
    return max(steps, needed, 4 * math.ceil(sampler.least_steps / 4))


def _needed_steps(sampler: Sampler) -> int:
    """The steps below which two grids could agree on a wrong value.

    The coarser must have each cell, and steps shorter than the drift's and the walls' time scales.
    """
    dynamics = sampler.dynamics
    steps = 0.0
    if not dynamics.equation.elliptic:
        duration = dynamics.duration.item()
        steps = max(
            2 * duration / dynamics.crossing_time, min(duration * dynamics.spectral_radius, 128)
        )
    halvings = 1 if dynamics.autonomous and not sampler.extrapolated else 2
    return max(
        4 * math.ceil(2**halvings * dynamics.cells / 4), min(4 * math.ceil(steps), MAX_FIRST_STEPS)
    )


def _unstable(run: Run) -> bool:
    """Unstable grids can agree on a bounded payoff, but not on where the paths end."""
    return bool(run.diverged.max() > 0.25 or run.lost.max() > 0.5)


def _excess(run: Run, target: Target, sampler: Sampler) -> float:
    """The worst point's bias, less what chance explains, over what the target allows."""
    error = step_error(run, sampler)
    beyond_chance = (error.size - chance_level(len(run.gap)) * error.stderr).clamp_min(0)
    excess = (beyond_chance / target.allowed_bias(run, sampler)).max().item()
    return max(excess, 2.0**sampler.order) if _unstable(run) else excess
