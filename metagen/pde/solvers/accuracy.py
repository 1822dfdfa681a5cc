"""Choose the steps, and for a tolerance the paths, by comparing grids that share their noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.montecarlo.sampler import Run, Sampler

MAX_PATHS = 10**9
MAX_STEPS = 10**6
MAX_CHOSEN_STEPS = 2048
TRIAL_PATHS = 512
Z95 = 1.96
MAIN, TRIAL = 0, 1  # Random streams.


@dataclass(frozen=True)
class Target:
    """Either `paths`, with a bias below their noise, or 1.96·stderr + bias ≤ `tolerance`.

    With `paths`, a bias under `floor` times the size of a path's value is always accepted;
    otherwise an estimate with no variance would never have steps enough.
    """

    paths: int
    tolerance: float | None
    floor: float
    least_steps: int = 0

    def stderr_after(self, run: Run) -> Tensor:
        """The standard error to expect from the final run."""
        if self.tolerance is None:
            return run.stderr * math.sqrt(run.paths / self.paths)
        return torch.full_like(run.stderr, self.tolerance / 3)

    def allowed_bias(self, run: Run) -> Tensor:
        least = self.floor * run.scale if self.tolerance is None else 0 * run.scale
        return torch.maximum(self.stderr_after(run) / 2, least).clamp_min(1e-300)

    def met_by(self, run: Run, order: int) -> bool:
        if self.tolerance is None:
            return True
        return bool((Z95 * run.stderr + step_bias(run, order)).max() <= self.tolerance)


def step_bias(run: Run, order: int) -> Tensor:
    """In theory the gap over 2ᵖ − 1; dividing by p leaves room for a rate not yet reached."""
    return run.gap.detach().abs() / order


def refined(sampler: Sampler, target: Target) -> Run:
    """Add steps on a small trial until its bias passes; then run in full, and check again."""
    steps, order = first_steps(sampler, target.paths, target.least_steps), sampler.order
    while True:
        run = _trial(sampler, max(TRIAL_PATHS, target.paths // 16), steps)
        last, excess = steps >= MAX_CHOSEN_STEPS, _excess(run, target, order)
        if _hopeless(run):
            return run
        if last or excess <= 1:
            run = _in_full(sampler, target, run)
            excess = _excess(run, target, order)
            if last or (excess <= 1 and target.met_by(run, order)):
                return run
        growth = min(max(1.2 * excess ** (1 / order), 1.5), 4)
        steps = min(4 * math.ceil(steps * growth / 4), MAX_CHOSEN_STEPS)


def _in_full(sampler: Sampler, target: Target, trial: Run) -> Run:
    # A trial that resolves the bias spares the full run its coarse twin.
    sharp = bool((trial.gap_stderr / sampler.order <= target.allowed_bias(trial) / 2).all())
    run, paths = trial, target.paths
    while run is trial or (target.tolerance and run.stderr.max() > 1.05 * target.tolerance / 3):
        if target.tolerance:
            ratio = 3 * run.stderr.max().item() / target.tolerance
            paths = _affordable(max(run.paths * ratio**sampler.sampling.cost_exponent, trial.paths))
        run = sampler.run(paths, trial.steps, not sharp, MAIN)
    return replace(run, gap=trial.gap, gap_stderr=trial.gap_stderr) if sharp else run


def multilevel(sampler: Sampler, target: Target) -> Run:
    """Giles's sum: a coarse estimate, plus the gaps of ever finer grids on ever fewer paths."""
    paths, order = 4 * TRIAL_PATHS, sampler.order
    trials = [_trial(sampler, paths, first_steps(sampler, 1, target.least_steps))]
    while _unstable(trials[0]) and trials[0].steps < MAX_CHOSEN_STEPS:
        trials = [_trial(sampler, paths, 2 * trials[0].steps)]
    while not _hopeless(trials[-1]):
        trials.append(_trial(sampler, paths, 2 * trials[-1].steps))
        last = trials[-1].steps >= MAX_CHOSEN_STEPS
        if last or _excess(trials[-1], target, order) <= 1:
            coarse, *finer = _levels(sampler, target, trials)
            value = sum((run.gap for run in finer), coarse.value)
            variance = sum((run.gap_stderr.square() for run in finer), coarse.stderr.square())
            total = replace(finer[-1], value=value, stderr=variance.sqrt(), paths=coarse.paths)
            if last or (_excess(finer[-1], target, order) <= 1 and target.met_by(total, order)):
                return total
    return trials[-1]


def _levels(sampler: Sampler, target: Target, trials: list[Run]) -> Iterator[Run]:
    """The cheapest split of a variance gives each level paths in proportion to √(var / cost)."""
    spreads = torch.stack([trials[0].stderr, *(trial.gap_stderr for trial in trials[1:])])
    spreads = spreads / (2 * target.allowed_bias(trials[0]))
    roots = spreads.new_tensor([trial.steps for trial in trials]).sqrt()[:, None]
    shares = (spreads / roots * (spreads * roots).sum(0)).amax(1).tolist()
    most = math.inf if target.tolerance else min(4 * target.paths, MAX_PATHS)
    for share, trial in zip(shares, trials, strict=True):
        paths = _affordable(max(min(share * trial.paths, most), TRIAL_PATHS))
        yield sampler.run(paths, trial.steps, trial is not trials[0], MAIN)


def _trial(sampler: Sampler, paths: int, steps: int) -> Run:
    with torch.no_grad():
        return sampler.run(paths, steps, True, TRIAL)


def _affordable(paths: float) -> int:
    if not paths <= MAX_PATHS:
        raise InputError(
            f"this accuracy needs about {paths:.1g} paths, but the limit is {MAX_PATHS:,}: "
            "ask for a looser tolerance"
        )
    return math.ceil(paths)


def _hopeless(run: Run) -> bool:
    """Most paths fail, and more steps would not save them."""
    exploding = run.steps >= MAX_CHOSEN_STEPS and run.lost.max() > 0.5
    return bool(exploding or run.stuck.max() > 0.5)


def first_steps(sampler: Sampler, paths: int, least: int) -> int:
    """Where the search starts: a second-order bias meets the noise at about paths^¼ steps."""
    dynamics = sampler.dynamics
    steps = 4 * math.ceil(min(paths, 10**5) ** 0.25 / 10)
    if sampler.extrapolated:
        steps = max(steps, 8)
    return max(steps, 4 * dynamics.cells, 4 * math.ceil(least / 4))


def _unstable(run: Run) -> bool:
    """Unstable grids can agree on a bounded payoff, but not on where the paths end."""
    return bool(run.diverged.max() > 0.25 or run.lost.max() > 0.5)


def _excess(run: Run, target: Target, order: int) -> float:
    """The worst point's bias, less what chance explains, over what the target allows."""
    chance = (1 + math.sqrt(2 * math.log(2 * len(run.gap)))) * run.gap_stderr / order
    excess = ((step_bias(run, order) - chance).clamp_min(0) / target.allowed_bias(run)).max().item()
    return max(excess, 2.0**order) if _unstable(run) else excess
