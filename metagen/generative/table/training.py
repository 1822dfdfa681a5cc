"""Train the masked network on episodes, for as long as held-out tasks gain."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from metagen.generative.law import Index, Mask
from metagen.generative.table.episodes import Batch, Episodes
from metagen.generative.table.network import BLOCKS, MaskedNetwork
from metagen.generative.table.pools import Pools
from metagen.generative.table.variables import Variables
from metagen.nn.rotated_adam import RotatedAdam
from metagen.nn.trainer import ROUND, Outcome, Stage, Trainer
from metagen.stochastic.seeding import positions

STEPS = 1000
WIDE = 30  # variables, beyond which a table gets fewer steps, since each costs more
BATCH = (128, 512)  # questions in a step: the least, and the most
ROWS_PER_QUESTION = 8  # Between those, a batch has one question for this many rows of the table.
REUSE = 3  # steps that see one question, since the experts cost more than the network
SLICE = 512  # questions that are validated at once, to stay in the cache
VALIDATION = 4096  # questions
QUESTIONS_PER_ROW = 16  # More tell nothing new about a held-out row.
QUESTIONS_PER_STEP = 24  # More would make validating cost as much as a short fit.
EVERY = 100  # steps between validations
PATIENCE = 2
WARMUP = 30
TRUNK_RATE = 2e-3
REFEREE_RATE = 8e-3
DECAY = 0.3  # of the trunk's weights
TRUNK = (
    "entry.weight",
    *(f"inner.{k}.weight" for k in range(2 * BLOCKS)),
    "level_advice",
    "number_head",
    "level_head",
)
LAST_SHARE = 0.35  # of the steps that helped, taken again on all tasks while the rate falls to 0
MIN_GAIN = 0.01  # in the loss of a question, from which fine-tuning is kept
# The network's `trust` is chosen along this path, from the experts alone to the whole network.
TRUSTS = ((0.0, 0.0), (0.0, 0.5), (0.0, 1.0), (0.4, 1.0), (0.7, 1.0), (1.0, 1.0))
EXPERTS_ODDS = 2.0  # the prior log odds of the experts alone: a small table teaches mostly noise
MAX_LOGIT = 30.0
MAX_LOSS = 30.0  # nats of one cell, beyond which a wild one teaches nothing
MAX_HELD_OUT_LOSS = 8.0  # the same for `trust`, which one wrong cell among few must not decide
OPEN = 200.0  # a coordinate that stands for no bound


@dataclass(frozen=True)
class Objective:
    """The log loss of each hidden cell.

    Args:
        start: The least coordinate of each number, (N,).
        width: From there to the greatest.
        variable: The variable of each level, (F,).
        max_loss: Of one cell.
    """

    start: Tensor
    width: Tensor
    variable: Tensor
    max_loss: float = MAX_LOSS

    @classmethod
    def of(cls, variables: Variables, device: torch.device) -> "Objective":
        """The objective whose laws are cut off at the bounds of `variables`."""
        cells = [
            variables.cells(v, *variables.bounds[:, [v]]) for v in range(len(variables.numbers))
        ]
        edges = np.array([cell[:2] for cell in cells]).reshape(-1, 2).clip(-OPEN, OPEN)
        start, end = torch.as_tensor(edges.T, dtype=torch.float32, device=device)
        variable = np.repeat(np.arange(len(variables.levels)), variables.sizes)
        return cls(start, end - start, torch.as_tensor(variable, device=device))

    @torch.no_grad()
    def totals(self, network: MaskedNetwork, batch: Batch) -> Tensor:
        """Each variable's loss in all the questions, (V,). Small parts stay in the cache."""
        starts = range(0, len(batch.weights), SLICE)
        parts = (batch.take(slice(start, start + SLICE)) for start in starts)
        return torch.stack([self.losses(network, part).sum(0) for part in parts]).sum(0)

    def mean(self, network: MaskedNetwork, batch: Batch) -> float:
        """The mean loss of a question."""
        return float(self.totals(network, batch).sum()) / len(batch.weights)

    def losses(
        self, network: MaskedNetwork, batch: Batch, rng: torch.Generator | None = None
    ) -> Tensor:
        """Each variable's weighted loss in each question, (n, V)."""
        rows, numbers = batch.weights[:, : network.numbers].nonzero().T
        mixture, logits = network(
            batch.features, slice(None), rows * network.numbers + numbers, rng
        )
        start = torch.stack([batch.start[rows, numbers], self.start[numbers]])
        width = torch.stack([batch.width[rows, numbers], self.width[numbers]])
        in_cell, in_bounds = mixture.log_mass(start, width)
        surprise = in_bounds - in_cell + width[0].clamp_max(1).log()
        of_numbers = torch.zeros_like(batch.start).index_put((rows, numbers), surprise)

        logits = torch.nn.functional.pad(logits.clamp(-MAX_LOGIT, MAX_LOGIT), (0, 1))
        totals = torch.zeros_like(batch.levels, dtype=logits.dtype)
        totals = totals.index_add(1, self.variable, logits[:, :-1].exp())
        of_levels = totals.log() - logits.gather(1, batch.levels)
        return torch.cat([of_numbers, of_levels], 1).clamp_max(self.max_loss) * batch.weights


def default_steps(variables: Variables) -> int:
    """The most steps that a fit allows itself."""
    return round(STEPS * min(1, WIDE / len(variables)) ** 0.5)


def train_validated(
    network: MaskedNetwork,
    everything: Episodes,
    held_out: Mask,
    steps: int,
    trainer: Trainer,
    name: str,
) -> Outcome:
    """Train without asking about the `held_out` rows (n,), and leave steps for `train_on_all`.

    Those rows then set the network's `trust` and `trunk_gain`.
    """
    episodes, validation = _split(network, everything, held_out, steps, trainer)
    outcome = train(network, episodes, validation, round(steps / (1 + LAST_SHARE)), trainer, name)
    _appraise(network, everything.variables, validation, everything.known_cells(held_out))
    return outcome


def train_on_all(
    network: MaskedNetwork, everything: Episodes, outcome: Outcome, trainer: Trainer, name: str
) -> None:
    """Finish with the held-out rows too. The network trains in full, and keeps its `trust`."""
    trust = network.trust.clone()
    network.trust.fill_(1)
    train(network, everything, None, int(LAST_SHARE * outcome.step), trainer, name)
    network.trust.copy_(trust)


def fine_tune(
    network: MaskedNetwork,
    everything: Episodes,
    held_out: Mask,
    steps: int,
    trainer: Trainer,
    rate: float,
) -> bool:
    """Train on a task's own rows, and say whether the `held_out` ones (n,) gained."""
    episodes, validation = _split(network, everything, held_out, steps, trainer)
    objective = Objective.of(everything.variables, network.trust.device)
    before = objective.mean(network, validation)
    network.trust.fill_(1)
    outcome = train(network, episodes, validation, steps, trainer, "fine-tuning", rate)
    return outcome.score < before - MIN_GAIN


def _split(
    network: MaskedNetwork, everything: Episodes, held_out: Mask, steps: int, trainer: Trainer
) -> tuple[Episodes, Batch]:
    """The episodes to train on, and fixed questions about the `held_out` rows."""
    rng = np.random.default_rng(trainer.seed)
    count = min(VALIDATION, QUESTIONS_PER_STEP * (steps + 1), QUESTIONS_PER_ROW * held_out.sum())
    validation = replace(everything, askable=held_out).draw(int(count), rng, network.trust.device)
    return replace(everything, askable=~held_out | held_out.all()), validation


def train(
    network: MaskedNetwork,
    episodes: Episodes,
    validation: Batch | None,
    steps: int,
    trainer: Trainer,
    name: str,
    rate: float = 1.0,
) -> Outcome:
    """Train `network` in place.

    Args:
        network: It is left at its best weights.
        episodes: What to train on.
        validation: Stops training, whose rate is then level. With None, the rate falls to zero.
        steps: The most to take.
        trainer: Runs them.
        name: What progress calls the stage.
        rate: A factor on the learning rates.
    """
    device = network.trust.device
    objective = Objective.of(episodes.variables, device)
    size = -(-int(np.clip(len(episodes.owners) // ROWS_PER_QUESTION, *BATCH)) // trainer.size)
    stream = trainer.seed, trainer.stages, trainer.rank

    def draw(turn: int) -> Batch:
        count = size * min(ROUND, steps + REUSE) // REUSE
        return episodes.draw(count, np.random.default_rng([*stream, turn]), device)

    pools = Pools(draw, -(-steps // ROUND))

    def losses(live: MaskedNetwork, step: int, rng: torch.Generator) -> Iterator[Tensor]:
        pool = pools[step // ROUND]
        batch = pool.take(positions(len(pool.weights), size, rng))
        yield objective.losses(live, batch, rng).sum(1).mean()

    def optimiser(live: MaskedNetwork) -> torch.optim.Optimizer:
        trunk = [w for key, w in live.named_parameters() if key.startswith(TRUNK)]
        rest = [w for key, w in live.named_parameters() if not key.startswith(TRUNK)]
        groups = [
            {"params": trunk, "lr": rate * TRUNK_RATE, "weight_decay": DECAY, "rotated": True},
            {"params": rest, "lr": rate * REFEREE_RATE, "weight_decay": 0.0, "rotated": False},
        ]
        return RotatedAdam(groups)

    def schedule(step: int, steps: int) -> float:
        rise = min((step + 1) / min(WARMUP, steps / 5 + 1), 1)
        return rise * (1 - step / steps if validation is None else 1)

    stage = Stage(
        name,
        steps,
        optimiser,
        losses,
        None if validation is None else lambda live: objective.mean(live, validation),
        schedule,
        max_norm=2.0,
        average=lambda step: 1 / (1 + min(step / 6, 80)),
        patience=PATIENCE,
        every=EVERY,
    )
    with pools:
        return trainer.run(network, stage)


@torch.no_grad()
def _appraise(
    network: MaskedNetwork, variables: Variables, validation: Batch, cells: Index
) -> None:
    """Set `trust` to its posterior mean given held-out questions, and measure `trunk_gain`.

    The questions repeat each variable's `cells` (V,), which count as evidence only once.
    """
    objective = replace(Objective.of(variables, network.trust.device), max_loss=MAX_HELD_OUT_LOSS)
    trusts = network.trust.new_tensor(TRUSTS)
    totals = []
    for trust in trusts:
        network.trust[:] = trust[:, None]
        totals.append(objective.totals(network, validation))
    asked = validation.weights.sum(0).clamp_min(1)
    losses = torch.stack(totals).nan_to_num(math.inf) / asked
    log_posterior = -losses * asked.minimum(trusts.new_tensor(cells.clip(1)))
    log_posterior[0] += EXPERTS_ODDS
    network.trust.copy_(trusts.T @ log_posterior.softmax(0))
    network.trunk_gain.copy_(losses[trusts[:, 0] == 0].amin(0) - losses.amin(0))
