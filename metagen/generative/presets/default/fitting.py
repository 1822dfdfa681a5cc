"""Fit the default prior: add each stage only as far as held-out tasks show a gain."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from metagen.errors import InputError, warn
from metagen.generative.presets.default.episodes import DistortedEpisodes, FamilyEpisodes
from metagen.generative.presets.default.moments import TaskMoments
from metagen.generative.presets.default.network import FewShotNetwork
from metagen.generative.transforms.composed import ComposedTransform
from metagen.nn.episodes import Batch, Episodes
from metagen.nn.trainer import (
    LATE,
    Outcome,
    Stage,
    Trainer,
    recent_average,
    warmup_and_decay,
    warn_if_cut_short,
)
from metagen.stochastic.seeding import generator, normal

STEPS = 4000
WIDE = 24  # columns; beyond them a step costs more, and the steps fall as the power WIDE_POWER
WIDE_POWER = 1.25
RATES = {
    "hierarchy.hyperparameters": 4e-2,
    "hierarchy.scales": 1e-2,
    "kde.network": 1e-2,
    "kde.shear": 5e-3,
    "transform.warp": 2e-2,
    "transform.flow": 4e-3,
}
REFRESH = 10  # steps between two updates of the tasks' moments; it divides a round
MIN_TASKS = 4  # to hold one out and still see how tasks differ
MAX_HELD_OUT = 48  # tasks; else it is a fifth of them
TRAINING_ROWS = 2**13  # from which the tasks' moments are taken at each update
FINAL_ROWS = 2**17  # the same for the moments that the prior keeps
NOISE = 0.7  # a held-out score's standard error is about this times √(columns / rows)
# A small family has at most this many rows to a task on average, and in all.
SMALL_TASK = 20
SMALL_FAMILY = 1000


@dataclass(frozen=True)
class Trial:
    """A stage to try: what it adds to the transform, its share of the steps, and its jitter.

    Jitter shifts what the couplings see by a random offset for each task. They then cannot tell
    the training tasks apart, which they would otherwise learn by heart when these are few.
    """

    name: str
    adds: str | None
    share: float
    jitter: float = 0.0


TRIALS = (
    Trial("whitening", None, 0.05),
    Trial("warp", "warp", 0.10),
    Trial("cautious flow", "flow", 0.15, jitter=1.0),
    Trial("flow", "flow", 0.20),
)
SHORT_SHARE = 0.075  # of a stage that nothing can validate
LAST_SHARE = 1 - sum(trial.share for trial in TRIALS)


def fit_network(
    tasks: Sequence[Tensor],
    stages: Sequence[str],
    kernels: bool,
    steps: int | None,
    trainer: Trainer,
) -> FewShotNetwork:
    """Choose among the stages on held-out tasks, then repeat the best on all tasks.

    Args:
        tasks: Each task's standardised rows, (n, d).
        stages: Which of "warp" and "flow" may be tried.
        kernels: Whether to learn a meta drift.
        steps: The most steps of all stages together, or None for the default.
        trainer: Runs the stages.

    Returns:
        The frozen network, in float64.

    Raises:
        InputError: If no task has two rows.
    """
    dim = tasks[0].shape[1]
    rng = generator(trainer.seed)
    default_steps = int(STEPS / max(1, dim / WIDE) ** WIDE_POWER)
    asked_steps = steps
    # Wide tables get fewer steps, but not for the first trial: a later one would finish its work.
    first_steps = round(TRIALS[0].share * (STEPS if steps is None else steps))
    if steps is None:
        steps = default_steps
        first_steps = min(first_steps, steps // 3)
    everything = FamilyEpisodes(tasks)
    if everything.largest == 0:
        raise InputError("every task has one row: fitting needs some tasks with two or more")
    network = FewShotNetwork(dim, everything.largest, (), kernels, rng).to(tasks[0].device)
    if everything.spare.count_nonzero() < MIN_TASKS:
        warn(
            f"with fewer than {MIN_TASKS} tasks of several rows, the prior cannot learn how tasks "
            "differ: it assumes that they differ widely"
        )
        network = _with_made_up_tasks(network, everything, stages, steps, trainer, rng)
    else:
        network, won = _selected(network, everything, stages, steps, first_steps, trainer, rng)
        warn_if_cut_short(asked_steps, default_steps, won)
    network.moments = everything.moments(network.transform, FINAL_ROWS)
    return network.double().requires_grad_(False)


def _selected(
    blank: FewShotNetwork,
    everything: FamilyEpisodes,
    stages: Sequence[str],
    steps: int,
    first_steps: int,
    trainer: Trainer,
    rng: torch.Generator,
) -> tuple[FewShotNetwork, list[Outcome]]:
    """Run the trials in turn, and then the best one again with the held-out tasks.

    Returns:
        The network, and the outcome of the trial that won, if one did.
    """
    tasks = everything.tasks
    usable = everything.spare.nonzero()[:, 0].tolist()
    held = set(usable[-min(max(round(len(usable) / 5), 1), MAX_HELD_OUT) :])
    training = FamilyEpisodes([rows for i, rows in enumerate(tasks) if i not in held])
    held_out = Episodes([tasks[i] for i in sorted(held)])
    small = _is_small(tasks)
    queries = _validation(held_out, small, rng)
    network = best = blank
    score = without_flow = torch.inf
    repeat = TRIALS[0], 0
    won = []
    for trial in (trial for trial in TRIALS if trial.adds in (None, *stages)):
        start = _extended(best, trial.adds, rng)
        trained = copy.deepcopy(start)
        length = round(trial.share * steps) if trial.adds else first_steps
        outcome = trainer.run(trained, _stage(trial, length, training, trainer, queries))
        if outcome.score < score:
            best = trained
            network = start
            score = outcome.score
            won = [outcome]
            repeat = trial, _last_length(outcome, length, steps)
        if trial.adds != "flow":
            without_flow = score
    # A few short tasks cannot rank close trials, nor tell how long to train.
    noise = NOISE * (blank.dim / sum(map(len, held_out.tasks))) ** 0.5
    if small and without_flow - score < noise:
        trainer.skip()
        network = _extended(blank, "warp" if "warp" in stages else None, rng)
        repeat = TRIALS["warp" in stages], round(SHORT_SHARE * steps)
    trainer.run(network, _stage(*repeat, everything, trainer))
    return network, won


def _with_made_up_tasks(
    network: FewShotNetwork,
    episodes: FamilyEpisodes,
    stages: Sequence[str],
    steps: int,
    trainer: Trainer,
    rng: torch.Generator,
) -> FewShotNetwork:
    """Learn the warp from the real tasks, and the rest from distorted copies of them."""
    if "warp" in stages:
        network = _extended(network, "warp", rng)
        trainer.run(network, _stage(TRIALS[1], steps // 10, episodes, trainer, only="transform"))
    warp = network.transform
    network.transform = ComposedTransform()
    distorted = DistortedEpisodes([warp(rows[:4096])[0].detach() for rows in episodes.tasks])
    trainer.run(network, _stage(TRIALS[0], round(SHORT_SHARE * steps), distorted, trainer))
    network.transform = warp
    return network


def _is_small(tasks: Sequence[Tensor]) -> bool:
    """Whether the family is like a longitudinal study: a few dozen tasks of a few rows."""
    return sum(map(len, tasks)) <= min(SMALL_TASK * len(tasks), SMALL_FAMILY)


def _extended(network: FewShotNetwork, name: str | None, rng: torch.Generator) -> FewShotNetwork:
    network = copy.deepcopy(network)
    if name is not None and name not in network.transform:
        stage = ComposedTransform.shared([name], network.dim, rng)[name]
        network.transform[name] = stage.to(network.hierarchy.hyperparameters.device)
    return network


def _last_length(outcome: Outcome, length: int, steps: int) -> int:
    """As long as the stage took to peak, or longer if it was still gaining at its end."""
    if outcome.step < LATE * length:
        return round(1.25 * outcome.step)
    return round(min(2.5 * length, LAST_SHARE * steps))


def _validation(episodes: Episodes, small: bool, rng: torch.Generator) -> list[Batch]:
    if small:
        return [episodes.draw(48, 12, rng, -(-k * episodes.largest // 4)) for k in (1, 2, 3)]
    count = max(len(episodes.tasks), 12)
    return [episodes.draw(count, 96, rng, min(n, episodes.largest)) for n in (5, 16, 40)]


def _stage(
    trial: Trial,
    steps: int,
    episodes: FamilyEpisodes,
    trainer: Trainer,
    validation: Sequence[Batch] = (),
    only: str = "",
) -> Stage[FewShotNetwork]:
    cached: list[TaskMoments] = []
    small = _is_small(episodes.tasks)

    def losses(network: FewShotNetwork, step: int, rng: torch.Generator) -> Iterator[Tensor]:
        if step % REFRESH == 0 and (len(network.transform) or not cached):
            cached[:] = [episodes.moments(network.transform, TRAINING_ROWS)]
        (moments,) = cached
        count, queries = (16, 12) if small else (12, 96) if network.dim <= 6 else (8, 48)
        rows, n, owners = episodes.draw(-(-count // trainer.size), queries, rng)
        jitter = None
        if trial.jitter:
            spread = trial.jitter * moments.means.std(0).to(rows)
            jitter = spread * normal((len(rows), 1, network.dim), rows, rng)
        yield -network(rows, n, moments, episodes.visible(owners), jitter).mean()

    def validate(network: FewShotNetwork) -> float:
        moments = episodes.moments(network.transform, TRAINING_ROWS)
        scores = [
            network(part, n, moments).mean(-1)
            for rows, n, _ in validation
            for part in rows.split(12)
        ]
        return -float(torch.cat(scores).mean())

    name = trial.name if validation else f"{trial.name}, on all tasks"
    return Stage(
        name,
        steps,
        lambda network: network.optimiser({k: v for k, v in RATES.items() if k.startswith(only)}),
        losses,
        validate if validation else None,
        schedule=warmup_and_decay,
        max_norm=5.0,
        average=recent_average,
    )
