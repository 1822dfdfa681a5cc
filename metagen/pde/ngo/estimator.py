"""Choose the operator's steps and paths for the equation at hand, and measure its error there."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.chunks import CHUNK, average
from metagen.pde.montecarlo.moments import Moments
from metagen.pde.ngo import linear
from metagen.pde.ngo.scheme import MAX_STIFFNESS
from metagen.pde.ngo.semilinear import Networks, Proposal, Sweep
from metagen.pde.solvers.accuracy import Unsolved
from metagen.pde.solvers.solution import Solution
from metagen.stochastic.girsanov import effective_sample_size
from metagen.stochastic.seeding import generator

MAX_CHOSEN_STEPS = 512
MAX_BIAS = 0.02  # Of a payout's size.
MIN_PAIRS = 32
STEP_ERROR = 0.04  # What the step network may leave, relative to stiffness² times a payout.
DIAGNOSTICS = ("gap", "scale", "lost", "stiffness", "remainder")
COLUMNS = ("value", "variance", "weight", "square", *DIAGNOSTICS)


@dataclass(frozen=True)
class Run:
    """An estimate and its diagnostics, one entry a point."""

    paths: int
    steps: int
    value: Tensor
    stderr: Tensor
    ess: Tensor
    gap_stderr: Tensor
    gap: Tensor  # The estimate less that from half the steps.
    scale: Tensor  # The mean size of a payout.
    lost: Tensor  # The share of paths that exploded.
    stiffness: Tensor
    remainder: Tensor  # The size of what the linearised source leaves out.

    @classmethod
    def of(cls, moments: Moments, steps: int) -> "Run":
        """The run whose pairs of paths have these moments of the `COLUMNS`."""
        _, variance, weight, square, *diagnostics = moments.mean.detach()
        (stderr, variance_stderr, _, _, gap_stderr, *_), paths = moments.stderr, 2 * moments.count
        # Student's quantile, with room for skew, where few paths share the variance.
        stderr = stderr * (1 + 3 * (variance_stderr / variance).square().nan_to_num(0))
        ess = effective_sample_size(paths * weight, paths * square)
        return cls(paths, steps, moments.mean[0], stderr, ess, gap_stderr, *diagnostics)

    @property
    def unseen(self) -> Tensor:
        """The step's error that no gap need show: the network's own."""
        growth = 1 + (self.stiffness * self.steps / 2).clamp_max(1)  # It builds up over the steps.
        return STEP_ERROR * growth * self.stiffness.square() * self.scale

    @property
    def bias(self) -> Tensor:
        """From the source, the lost paths, and the step, which errs by a third of its gap."""
        step = self.gap.hypot(self.gap_stderr) / 3 + self.unseen
        return step + self.remainder + (self.lost + 1e-6) * self.scale


class LinearSampler:
    """Runs of a linear equation. Unless paths are given, `goal` is the relative stderr to reach."""

    goal, floor, most = 3e-3, 3e-4, 100_000

    def __init__(self, dynamics: Dynamics, networks: Networks, seed: int) -> None:
        self.dynamics, self.networks, self.seed, self.runs = dynamics, networks, seed, 0

    @staticmethod
    def trial_paths(dim: int) -> int:
        """The paths on which the steps are chosen."""
        return 512 if dim <= linear.MAX_BASE_DIM else 2 * MIN_PAIRS

    def run(self, paths: int, steps: int) -> Run:
        """Simulate about `paths` paths from each point, with noise that no other run has."""
        sample = partial(linear.sample, self.dynamics, self.networks[0], steps)
        return self._averaged(sample, paths, steps)

    def more_steps(self, steps: int, factor: float) -> int:
        """An even number of steps, about `factor` times as many."""
        return min(2 * math.ceil(steps * min(max(1.1 * factor, 1.5), 4) / 2), MAX_CHOSEN_STEPS)

    def improving(self, run: Run) -> Tensor:
        """Where more steps would shrink the remainder of `run`. A linear equation has none."""
        return torch.zeros_like(run.remainder)

    def _averaged(
        self, sample: Callable[[int, torch.Generator], dict[str, Tensor]], paths: int, steps: int
    ) -> Run:
        x, stream = self.dynamics.x, self.runs
        self.runs += 1

        def job(index: int, count: int) -> Tensor:
            pairs = max(count + count % 2, MIN_PAIRS)
            found = sample(pairs, generator(self.seed, stream, index))
            value = found["value"].detach().double()
            found["variance"] = (value - value.mean(-1, keepdim=True)).square()
            columns = [found.get(name, value.new_zeros(())).expand_as(value) for name in COLUMNS]
            return torch.stack(columns)[..., :count]

        # A chunk keeps all its nodes, and fits its own regressions.
        room = min(CHUNK // 4, 16 * CHUNK // steps) // x.numel()
        per_chunk = min(max(room, self.trial_paths(x.shape[-1])), 4096)
        pairs = max(-(-paths // 2), MIN_PAIRS)
        return Run.of(average(job, pairs, per_chunk, (len(COLUMNS), len(x)), x), steps)


class SemilinearSampler(LinearSampler):
    """Runs of a semi-linear equation. Each small one improves the proposal of the next."""

    goal, floor, most = 2e-3, 1e-3, 16_384

    def __init__(self, dynamics: Dynamics, networks: Networks, seed: int) -> None:
        super().__init__(dynamics, networks, seed)
        self.proposal = Proposal.none(dynamics)
        self.latest: dict[int, Run] = {}

    @staticmethod
    def trial_paths(dim: int) -> int:
        return 2 * min(max(2560 // dim, 64), 256)

    def run(self, paths: int, steps: int) -> Run:
        coarse = self.latest.get(steps // 2)
        with torch.no_grad():
            for _ in range(3):  # Uneven weights mean that the proposal has some way to go.
                if coarse is None or not (coarse.ess > coarse.paths / 4).all():
                    coarse = self._swept(min(paths, self._trial), steps // 2)
            assert coarse is not None
            if coarse.paths < paths / 4:
                coarse = self._swept(paths // 2, steps // 2)
        fine = self._swept(paths, steps)
        gap = (fine.value - coarse.value).detach().nan_to_num(math.inf)
        return replace(fine, gap=gap, gap_stderr=fine.stderr.hypot(coarse.stderr).nan_to_num(0, 0))

    def more_steps(self, steps: int, factor: float) -> int:
        return 2 * steps  # The run just made is then the coarser grid of the next.

    def improving(self, run: Run) -> Tensor:
        return (run.remainder < 0.85 * self.latest[run.steps // 2].remainder) & (run.steps < 32)

    @property
    def _trial(self) -> int:
        return self.trial_paths(self.dynamics.equation.dim)

    def _swept(self, paths: int, steps: int) -> Run:
        proposal = self.proposal

        def sample(pairs: int, rng: torch.Generator) -> dict[str, Tensor]:
            sweep = Sweep(self.dynamics, self.networks, proposal, steps, pairs, rng)
            if paths <= self._trial:
                self.proposal = sweep.better_proposal()
            return sweep.sample()

        run = self._averaged(sample, paths, steps)
        # Paths that predict each other are correlated, which their spread does not show.
        lost, stderr = (~run.value.isfinite()).to(run.lost), 1.1 * run.stderr
        self.latest[steps] = run = replace(run, lost=lost, stderr=stderr)
        return run


def estimate(
    dynamics: Dynamics, networks: Networks, paths: int | None, steps: int | None, seed: int
) -> tuple[Solution, list[str]]:
    """Return u at the points of `dynamics`, and the reasons to doubt it.

    Raises:
        Unsolved: If most paths from some point explode.
    """
    kind = LinearSampler if dynamics.linear else SemilinearSampler
    x, runs = dynamics.x, []
    size = max(1, CHUNK // (2 * kind.trial_paths(x.shape[-1]) * x.shape[-1]))
    positions = torch.arange(len(x), device=x.device)
    for rows in positions.split(size):
        runs.append(run := _refined(kind(dynamics.at(rows), networks, seed), paths, steps))
        if (failed := run.lost > 0.5).any():
            raise Unsolved(
                "most of the NGO's paths from one point exploded, or met NaN or infinity: shorten "
                "the time, keep the functions finite, or use pde.solve's default method",
                torch.isin(positions, rows[failed]),
            )
    value, stderr, bias, ess = (
        torch.cat([getattr(run, name) for run in runs]).to(x)
        for name in ("value", "stderr", "bias", "ess")
    )
    paths, steps = max(run.paths for run in runs), max(run.steps for run in runs)
    caveats = dict.fromkeys(each for run in runs for each in _caveats(run, dynamics.linear))
    ess = torch.full_like(ess, paths) if dynamics.linear else ess
    return Solution(value, stderr, bias, ess, "ngo", paths, steps), list(caveats)


def _refined(sampler: LinearSampler, paths: int | None, given: int | None) -> Run:
    """Add steps on a small trial until their bias is under the noise to come; then run in full."""
    dynamics = sampler.dynamics
    steps = max(given or 4, 4 * dynamics.cells * (dynamics.cells > 1), 2 if dynamics.linear else 4)
    steps, count = steps + steps % 2, sampler.trial_paths(dynamics.equation.dim)
    if paths is not None and (paths <= 2 * count or (given and dynamics.linear)):
        count = paths
    while True:
        run = sampler.run(count, steps)
        # A value near zero is judged beside the other points' values, and the size of a payout.
        size = run.value.detach().abs()
        size = size.maximum(size.median()).maximum(run.scale / 4)
        ratios = (run.stderr / (sampler.goal * size)).nan_to_num(0, 1e9)
        wanted = paths or int(min(max(ratios.max().item() ** 2, 1) * count, sampler.most))
        allowed = torch.maximum(run.stderr * (count / wanted) ** 0.5, sampler.floor * run.scale)
        bias = torch.maximum((run.gap.abs() - 2 * run.gap_stderr) / 5, run.unseen / 4)
        factors = [  # By which to multiply the steps.
            (bias / allowed.maximum(run.remainder / 2)).sqrt(),
            1.6 * run.stiffness / MAX_STIFFNESS,
            2.0 * (run.lost > 0) * (steps < 64),  # A finer grid may be stable.
            2.0 * (run.remainder > 2 * allowed) * sampler.improving(run),
        ]
        factor = torch.stack(factors).nan_to_num(0, 4).max().item()
        hopeless = steps >= 64 and run.lost.max() > 0.5
        if factor > 1 and given is None and steps < MAX_CHOSEN_STEPS and not hopeless:
            steps = sampler.more_steps(steps, factor)
        elif run.lost.max() <= 0.5 and count < (paths or wanted / 1.5):
            count = wanted
        else:
            return run


def _caveats(run: Run, linear: bool) -> list[str]:
    size = run.value.detach().abs().maximum(run.scale)
    checks = {
        "its steps are outside the range of stiffness that it was trained on": (
            run.stiffness > MAX_STIFFNESS
        ),
        "some of its paths exploded, and pay nothing": run.lost > 0,
        "its guess of u and z is poor for this source": run.remainder > MAX_BIAS * size,
        "it needs more steps": (run.gap.abs() - 2 * run.gap_stderr) / 3 > MAX_BIAS * size,
        "its weights miss the source's paths": ~(run.ess >= run.paths / 10) & (not linear),
        "few of its paths pay, so its error bar is unreliable": (
            (run.stderr > run.scale / 5) | (run.scale == 0) & (run.stderr == 0)
        ),
    }
    return [message for message, failed in checks.items() if failed.any()]
