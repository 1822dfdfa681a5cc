"""Train a task's free drift and its volatility on the importance-sampled ELBO."""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor

from metagen.generative.mixture import Mixture
from metagen.generative.presets.task_networks import TIMES, ElboSteps, TaskNetworks
from metagen.generative.presets.validation import is_gain
from metagen.nn.trainer import Stage, Trainer, recent_average, warmup_and_decay
from metagen.stochastic.seeding import generator

MAX_STEPS = 1500
MIN_GAIN = 0.02  # nats a row; less is not worth a slower `log_prob`
PATHS = 2  # for each row, in a step on the whole bound
SHARED = 20  # steps that share one draw of the base


def trained_networks(
    u: Tensor,
    folds: Tensor,
    held_out: Tensor,
    mixtures: list[Mixture],
    steps: int | None,
    volatility: bool,
    trainer: Trainer,
) -> TaskNetworks | None:
    """Train the networks that correct a mixture.

    Args:
        u: The rows, (n, d).
        folds: Marks the rows of each fold, (folds, n).
        held_out: Marks the rows of the first fold that decide when to stop, (n).
        mixtures: For each fold, a mixture that has not seen it.
        steps: The steps to take, whatever comes of them. With None, `held_out` decides.
        volatility: Whether the diffusion network learns too.
        trainer: Runs the steps.

    Returns:
        The networks in float64, or None if the held-out rows show no gain.
    """
    lots = [
        (u[fold & ~held_out], copy.deepcopy(q).float())
        for fold, q in zip(folds, mixtures, strict=True)
    ]
    checks = u[held_out]
    unseen = lots[0][1]
    lots = [(rows, mixture) for rows, mixture in lots if len(rows)]
    networks = TaskNetworks(u.shape[1], generator(trainer.seed)).to(u.device)
    elbo = ElboSteps(PATHS)
    shared = min(max(len(u) // 20, 1), SHARED)  # Many steps on a small fold would pull towards it.

    def losses(live: TaskNetworks, step: int, rng: torch.Generator) -> Iterator[Tensor]:
        rows, mixture = lots[step // shared % len(lots)]
        turn = step % shared
        diffusion = live(mixture)
        yield elbo.later(diffusion, turn) if turn else elbo.first(diffusion, rows, rng)

    def validate(live: TaskNetworks) -> float:
        """A gain too small to keep is no reason to go on."""
        diffusion = live(unseen)
        points = diffusion.base_points(checks, TIMES, generator(trainer.seed))
        return -max(float(diffusion.gain(points).mean()), MIN_GAIN / 2)

    stage = Stage(
        "task's networks",
        steps or min(len(u), MAX_STEPS),
        lambda live: live.optimiser(volatility),
        losses,
        None if steps else validate,
        schedule=warmup_and_decay,
        max_norm=5.0,
        average=recent_average,
        patience=2,
    )
    outcome = trainer.run(networks, stage)
    if not steps and not (
        outcome.score < -MIN_GAIN / 2
        and is_gain(networks(unseen).log_prob(checks) - unseen.log_prob(checks), MIN_GAIN)
    ):
        return None
    return networks.double()
