"""Small networks that each hold out a fold of the tasks, and answer by their mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from metagen.nn.trainer import Outcome, Stage, Trainer, recent_average, warmup_and_decay
from metagen.stochastic.seeding import generator, positions

FOLDS = 4
BATCH = 128  # examples for each group
JUDGED = 3072  # examples for each group, at most, in a validation
ROUND = 40  # steps between validations
PATIENCE = 3
DECAY = 0.3  # on the weights that a group does not share
OUTPUT_GAIN = 0.25  # Outputs move slowly, so that early stopping has time to act.


class Committee(nn.Module):
    """A perceptron with a linear bypass for each fold and each group. It starts as zero.

    Args:
        groups: The number of problems that it holds side by side, such as columns.
        inputs: The number of inputs.
        width: The hidden units.
        outputs: The number of outputs.
    """

    first: Tensor
    bias: Tensor
    second: Tensor

    def __init__(self, groups: int, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        shapes = (inputs, width + outputs), (1, width + outputs), (width, outputs)
        for name, shape in zip(("first", "bias", "second"), shapes, strict=True):
            self.register_buffer(name, torch.zeros(FOLDS, groups, *shape, dtype=torch.float32))

    def forward(self, inputs: Tensor, group: int = 0) -> Tensor:
        """The folds' mean output (n, outputs) for one group's `inputs` (n, inputs)."""
        weights = [weight[:, group] for weight in self.buffers()]
        return torch.cat([_outputs(part, *weights).mean(0) for part in inputs.split(JUDGED)])


class Lessons(NamedTuple):
    """What a committee learns from. Each problem's examples follow those of the one before.

    Attributes:
        features: Shape (n, inputs).
        shared: How many of the first features mean the same in every problem.
        counts: The number of examples of each problem, at least 1.
        groups: Each example's group. A problem's groups are consecutive, and train as one.
        folds: Each example's fold.
        loss: Maps outputs (..., problems, m, outputs) for the examples at some positions
            (problems, m) to their losses (..., problems, m).
        shrinkages: The factors on the outputs among which held-out folds choose.
    """

    features: Tensor
    shared: int
    counts: Tensor
    groups: Tensor
    folds: Tensor
    loss: Callable[[Tensor, Tensor], Tensor]
    shrinkages: tuple[float, ...] = (1.0,)


def cross_train(
    committee: Committee, lessons: Lessons, name: str, steps: int, rate: float, trainer: Trainer
) -> Outcome:
    """Train each member on the other folds. Each group keeps its weights from its own best step."""
    counts = lessons.counts
    firsts = (counts.cumsum(0) - counts)[:, None]
    size = min(int(counts.max()), JUDGED)
    judged = firsts + torch.arange(size, device=counts.device) * counts[:, None] // size
    members = torch.arange(FOLDS, device=counts.device)[:, None, None]
    trainee = _Trainee(
        committee, len(counts), lessons.shared, generator(trainer.seed, trainer.stages)
    )

    def losses(network: _Trainee, step: int, rng: torch.Generator) -> list[Tensor]:
        draws = positions(2**40, len(counts) * BATCH, rng).view(-1, BATCH).to(counts.device)
        chosen = firsts + draws % counts[:, None]
        outputs = _outputs(lessons.features[chosen], *network.weights())
        return [(lessons.loss(outputs, chosen) * (lessons.folds[chosen] != members)).mean()]

    def validate(network: _Trainee) -> float:
        weights = network.weights()
        outputs = _outputs(lessons.features[judged], *weights)
        outputs = (outputs * (lessons.folds[judged] == members)[..., None]).sum(0)
        for shrinkage in lessons.shrinkages:
            found = lessons.loss(shrinkage * outputs, judged).flatten()
            scores = torch.bincount(lessons.groups[judged].flatten(), found, len(network.scores))
            # `network` is an average, whose buffers the next step overwrites with the trainee's.
            for holder in (network, trainee):
                holder.keep(weights, shrinkage, scores.float())
        return float(network.scores.sum()) / judged.numel()

    def optimiser(network: _Trainee) -> torch.optim.Optimizer:
        own: dict[str, Any] = {
            "params": [network.own_first, network.own_second],
            "weight_decay": DECAY,
        }
        others = {"params": [network.shared_first, network.shared_second, network.bias]}
        return torch.optim.AdamW([own, others], rate, weight_decay=0.0, foreach=True)

    validate(trainee.requires_grad_(False))  # A group that never gains stays at zero.
    stage = Stage(
        name,
        steps,
        optimiser,
        losses,
        validate,
        warmup_and_decay,
        average=recent_average,
        patience=PATIENCE,
        every=ROUND,
    )
    return trainer.run(trainee, stage)


class _Trainee(nn.Module):
    """Weights in training, some shared among the problems, and the best that each group has had."""

    scores: Tensor

    def __init__(self, kept: Committee, problems: int, shared: int, rng: torch.Generator) -> None:
        super().__init__()
        self.kept = kept
        _, groups, inputs, units = kept.first.shape
        width, outputs = kept.second.shape[2:]

        def weights(*shape: int, spread: float = 0.0) -> nn.Parameter:
            values = torch.zeros(FOLDS, *shape, dtype=torch.float32)
            values[..., :width].normal_(generator=rng).mul_(spread)
            return nn.Parameter(values.to(kept.first))

        self.shared_first = weights(1, shared, units, spread=shared**-0.5)
        self.own_first = weights(problems, inputs, units, spread=inputs**-0.5 / 2)
        self.bias = weights(problems, 1, units)
        self.shared_second = weights(1, width, outputs)
        self.own_second = weights(problems, width, outputs)
        self.register_buffer("scores", kept.first.new_full((groups,), torch.inf))

    def weights(self) -> tuple[Tensor, Tensor, Tensor]:
        others = self.own_first.shape[2] - self.shared_first.shape[2]
        first = self.own_first + nn.functional.pad(self.shared_first, (0, 0, 0, others))
        return first, self.bias, self.own_second + self.shared_second

    def keep(self, weights: tuple[Tensor, ...], shrinkage: float, scores: Tensor) -> None:
        """Keep the `weights` of the groups whose `scores` are their best so far."""
        better = scores < self.scores
        self.scores[better] = scores[better]
        repeats = len(scores) // self.bias.shape[1]
        first, bias, second = (weight.repeat_interleave(repeats, 1) for weight in weights)
        for linear in (first[..., second.shape[2] :], bias[..., second.shape[2] :], second):
            linear *= shrinkage
        for kept, weight in zip(self.kept.buffers(), (first, bias, second), strict=True):
            kept[:, better] = weight[:, better]


def _outputs(inputs: Tensor, first: Tensor, bias: Tensor, second: Tensor) -> Tensor:
    hidden, bypass = (inputs @ first + bias).tensor_split([second.shape[-2]], -1)
    return OUTPUT_GAIN * (nn.functional.silu(hidden) @ second + bypass)
