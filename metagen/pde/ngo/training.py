"""The losses of the operator's two networks. Neither needs a solved equation."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from metagen import distributed
from metagen.errors import InputError, silenced_warnings, warn
from metagen.nn.trainer import Stage, hold_and_decay
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.ngo.estimator import Estimator, Schedule
from metagen.pde.ngo.regression import FeatureNetwork
from metagen.pde.ngo.scheme import MAX_STIFFNESS, StepNetwork, coarsened, simulate
from metagen.pde.ngo.semilinear import AffineProposal, Networks, Sweep
from metagen.pde.solvers.solver import solve_directly
from metagen.stochastic.seeding import normal, positions

FINE_STEPS = 64
NUMBERS = 3072  # In the states of one equation's paths.
STEP_PAIRS = (32, 1024)  # The fewest and the most pairs of paths, for each network's loss.
FEATURE_PAIRS = (48, 384)
GRIDS = 6  # Each has half the steps of the last, down to two.
FEATURE_STEPS = 4  # Every other iteration has two more, so that the network serves any number.
# A grid teaches nothing if its error is lost in the noise, or is beyond correction.
MIN_STEP_ERROR = 3e-4
MAX_STEP_ERROR = 0.5
# Added under the losses' logarithms: smaller errors are not worth the networks' effort.
STEP_FLOOR = 1e-6
FEATURE_FLOOR = 1e-20
FREQUENCY = 1.5  # Of the waves whose means are compared: they see what two moments miss.
TINY = 1e-30
LEARNING_RATE = 1e-2
TUNING_RATE = 2e-3  # Lower, to keep what the shipped networks know.

MAX_ERROR = 0.02  # On held-out equations, past which `fit` warns.
CHECK_PATHS = 2000
# The direct solver's settings for the check. A semi-linear solve has control variates.
LINEAR_REFERENCE_PATHS = 8000
SEMILINEAR_REFERENCE_PATHS = 1000
REFERENCE_STEPS = 32
MAX_REFERENCE_NOISE = 10  # Times the operator's own, past which it is too noisy to judge by.
SIGNIFICANT = 3  # Times the squared gap that noise alone would give.

Losses = Callable[..., Iterator[Tensor]]


def train(
    scheme: StepNetwork,
    features: FeatureNetwork,
    tasks: Sequence[Dynamics],
    schedule: Schedule,
    rng: torch.Generator,
) -> None:
    """Train the step network in place, and then the feature network on the semi-linear `tasks`."""

    def adam(network: nn.Module) -> torch.optim.Optimizer:
        rate = TUNING_RATE if schedule.tuning else LEARNING_RATE
        return torch.optim.Adam(network.parameters(), rate)

    def run(name: str, network: nn.Module, losses: Losses) -> None:
        stage = Stage(name, schedule.iterations, adam, losses, None, hold_and_decay, 1.0)
        schedule.trainer.run(network, stage)

    if losses := step_losses(tasks, rng):
        run("step", scheme, losses)
    if semilinear := [task for task in tasks if not task.linear]:
        run("features", features, feature_losses(semilinear, scheme, rng))


def validated(estimator: Estimator, tasks: Sequence[Dynamics], steps: int | None) -> float:
    """The relative L2 gap to the direct solver, less what the noise of both explains."""
    gap = noise = size = 0.0  # Sums of squares.
    for seed, task in enumerate(tasks):
        mine = estimator.estimate(task, CHECK_PATHS, steps, seed).solution
        paths = LINEAR_REFERENCE_PATHS if task.linear else SEMILINEAR_REFERENCE_PATHS
        with silenced_warnings():
            truth = solve_directly(
                task.equation, task.t, task.x, paths=paths, steps=REFERENCE_STEPS, seed=seed
            )
        if truth.stderr > MAX_REFERENCE_NOISE * mine.stderr + MAX_ERROR * truth.value.abs():
            continue
        gap += (mine.value - truth.value).square().item()
        noise += (mine.stderr.square() + truth.stderr.square()).item()
        size += truth.value.square().item()
    error = (max(gap - noise, 0) / max(size, sys.float_info.min)) ** 0.5
    if error > MAX_ERROR and gap > SIGNIFICANT * noise and distributed.rank() == 0:
        warn(
            f"after training, the NGO is {error:.1%} off on new equations of the family: give "
            "more steps= or iterations=, or a shorter time"
        )
    return error


@torch.no_grad()
def step_losses(tasks: Sequence[Dynamics], rng: torch.Generator) -> Losses | None:
    """The weak error of a few long steps, against many short ones on the same noise.

    Returns:
        The losses for a `Stage`, or None if long steps make no error on these equations.

    Raises:
        InputError: If no equation has finite paths.
    """
    pool = []
    finite = False
    for task in tasks:
        times = task.grid(FINE_STEPS * 2 ** math.ceil(math.log2(task.cells)))
        count = _pairs(NUMBERS // task.equation.dim, STEP_PAIRS)
        draws = normal((len(times) - 1, count, task.equation.dim), task.x, rng)
        grids = [(times, torch.cat([draws, -draws], 1))]
        while len(grids) < GRIDS:
            grids.append(coarsened(*grids[-1]))
        finest, fine = (simulate(task, None, *grid).y[-1] for grid in grids[:2])
        finite |= bool(finest.isfinite().all())
        statistics = partial(_statistics, finest.mean(0), finest.std(0) + TINY)
        truth = (4 * statistics(finest) - statistics(fine)) / 3  # Richardson's extrapolation.
        found = []
        for grid in grids[2:]:
            paths = simulate(task, None, *grid)
            error = (statistics(paths.y[-1]) - truth).abs().max()
            if paths.stiffness(task) < MAX_STIFFNESS and MIN_STEP_ERROR < error < MAX_STEP_ERROR:
                found.append((task, grid, statistics, truth))
        pool += found[-2:]  # The longest steps have the most to teach.
    if not finite:
        raise InputError("the equation gives NaN or infinity on the NGO's paths: keep it finite")

    def losses(network: StepNetwork, step: int, rng: torch.Generator) -> Iterator[Tensor]:
        for index in positions(len(pool), 2, rng).tolist():
            task, grid, statistics, truth = pool[index]
            errors = statistics(simulate(task, network, *grid).y[-1]) - truth
            yield (errors.square().mean() + STEP_FLOOR).log() / 2

    return losses if pool else None


@torch.no_grad()
def feature_losses(tasks: Sequence[Dynamics], scheme: StepNetwork, rng: torch.Generator) -> Losses:
    """The variance that the regressions leave, which bounds both the noise and the bias.

    Raises:
        InputError: If no equation gives finite values.
    """
    pool = []
    for task in tasks:
        pairs = _pairs(NUMBERS // (2 * task.equation.dim), FEATURE_PAIRS)
        proposal = AffineProposal.none(task)
        for _ in range(2):
            sweep = Sweep(task, Networks(scheme, None), proposal, FEATURE_STEPS, pairs, rng)
            proposal = sweep.better_proposal()
        pool += [(task, proposal, pairs)] * bool(sweep.values.isfinite().all())
    if not pool:
        raise InputError("the equation gives NaN or infinity on the NGO's paths: keep it finite")

    def losses(network: FeatureNetwork, step: int, rng: torch.Generator) -> Iterator[Tensor]:
        task, proposal, pairs = pool[int(positions(len(pool), 1, rng))]
        steps = FEATURE_STEPS + 2 * (step % 2)
        sweep = Sweep(task, Networks(scheme, network), proposal, steps, pairs, rng)
        # Errors in û cancel along a path, and show only in the single steps.
        variances = torch.stack([sweep.values.var(), sweep.spread.var(), sweep.residuals.var()])
        yield (variances + FEATURE_FLOOR).log().mean()

    return losses


def _pairs(wanted: int, limits: tuple[int, int]) -> int:
    fewest, most = limits
    return min(max(wanted, fewest), most)


def _statistics(centre: Tensor, spread: Tensor, ends: Tensor) -> Tensor:
    """The means of four functions of each standardised coordinate, (4, dim)."""
    x = (ends - centre) / spread
    return torch.stack([x, x.square() / 2, (FREQUENCY * x).sin(), (FREQUENCY * x).cos()]).mean(1)
