"""Continue the meta-training on one task's rows, from the weights that the family gave."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from metagen.generative.presets.default.network import FewShotNetwork
from metagen.generative.presets.validation import is_gain
from metagen.generative.transforms.composed import ComposedTransform
from metagen.generative.transforms.spline import Spline
from metagen.nn.trainer import Stage, Trainer, warmup_and_decay
from metagen.stochastic.seeding import permutation

MIN_ROWS = 60
MAX_ROWS = 100_000  # about as many as the steps can draw
MAX_STEPS = 1500
MIN_GAIN = 0.01  # nats a row; while the gain is smaller, training counts as stalled
SUPPORT = 256  # the most rows of each kind in one step
QUERIES = 512


def fine_tuned(
    network: FewShotNetwork, x: Tensor, held_out: Tensor, spline: bool, trainer: Trainer
) -> FewShotNetwork:
    """Train the task's copy of the drift network, the flow and a spline on the ELBO.

    The drift is a mixture's score, so the bound is tight and needs no paths. The steps grow from
    none at `MIN_ROWS`, so that no number of rows brings a sudden change.

    Args:
        network: The prior's network, which is left as it is.
        x: The task's rows in random order, (n, d).
        held_out: Marks the rows that decide when to stop, (n).
        spline: Whether each column gets a spline of its own.
        trainer: Runs the steps.

    Returns:
        The trained copy if the held-out rows show a gain, else `network` itself.
    """
    n, dim = x.shape
    steps = min((n - MIN_ROWS) // 3, max(n // 13, 250), MAX_STEPS)
    if steps < 1 or not (spline or network.kde or "flow" in network.transform):
        return network
    moments = network.moments
    own = copy.deepcopy(network, {id(moments): None}).float()
    # The warp stays the family's, so the rows pass through it once.
    warp: dict[str, Any] = {k: stage for k, stage in network.transform.items() if k == "warp"}
    x = ComposedTransform(warp)(x[:MAX_ROWS])[0].float()
    held_out = held_out[:MAX_ROWS]
    rows = x[~held_out]
    checks = x[held_out]
    stages: dict[str, Any] = {k: stage for k, stage in own.transform.items() if k != "warp"}
    if spline:
        stages = {"spline": Spline.over(rows, min(round(1.8 * n**0.5), 128)), **stages}
    own.transform = ComposedTransform(stages)
    own.block = network.task_block
    support = min(len(rows) * 2 // 3, max(SUPPORT, 4 * dim))
    rates = {
        "kde": min(1e-5 * (n + 100), 2.5e-2),
        "transform.spline": 4e-2,
        "transform.flow": min(7e-5 * (n / dim) ** 0.5, 3e-3),
    }

    def losses(live: FewShotNetwork, step: int, rng: torch.Generator) -> Iterator[Tensor]:
        episode = rows[permutation(len(rows), rng)[: support + QUERIES]]
        yield -live(episode[None], support, moments).mean()
        if spline:
            yield -stages["spline"].log_prior() / len(rows)

    def scores(live: FewShotNetwork) -> Tensor:
        seen = rows[: 2 * support]
        return live(torch.cat([seen, checks])[None], len(seen), moments)[0]

    before = scores(own)
    stage = Stage(
        "fine-tuning",
        steps,
        lambda live: live.optimiser(rates),
        losses,
        lambda live: -max(float((scores(live) - before).mean()), MIN_GAIN),
        schedule=warmup_and_decay,
        max_norm=5.0,
        average=lambda step: 1 / (1 + step / 4),
        patience=3,
        every=min(max(steps // 10, 4), 10),
    )
    trainer.run(own, stage)
    if not is_gain(scores(own) - before, MIN_GAIN):
        return network
    own.double()
    own.transform = ComposedTransform({**warp, **own.transform})
    own.moments = moments
    own.block = network.block
    return own
