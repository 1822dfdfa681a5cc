"""Small networks that each hold out a fold of the tasks, and answer by their mean."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from metagen.nn.trainer import Outcome, Stage, Trainer, recent_average, warmup_and_decay
from metagen.stochastic.seeding import positions

FOLDS = 4
BATCH = 128  # examples for each group
JUDGED = 4096  # examples for each group, at most, in a validation
ROUND = 25  # steps between validations
DECAY = 0.3

Loss = Callable[["Committee", Tensor], Tensor]


class Committee(nn.Module):
    """One perceptron with a linear bypass for each fold and each group, such as a column.

    The groups share weights for their first inputs, so that each learns from the others. It
    starts as the zero function.

    Args:
        groups: The number of groups.
        shared: The number of inputs that mean the same in every group.
        inputs: The number of all inputs.
        width: The hidden units.
        outputs: The number of outputs.
        rng: Draws the first weights.
    """

    def __init__(
        self, groups: int, shared: int, inputs: int, width: int, outputs: int, rng: torch.Generator
    ) -> None:
        super().__init__()
        self.width = width

        def weights(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(FOLDS, *shape, dtype=torch.float32))

        self.shared_first = weights(1, shared, width + outputs)
        self.shared_second = weights(1, width, outputs)
        self.own_first = weights(groups, inputs, width + outputs)
        self.own_second = weights(groups, width, outputs)
        self.bias = weights(groups, 1, width + outputs)
        with torch.no_grad():
            self.shared_first[..., :width].normal_(0, shared**-0.5, generator=rng)
            self.own_first[..., :width].normal_(0, inputs**-0.5 / 2, generator=rng)

    def forward(self, inputs: Tensor, group: int | None = None) -> Tensor:
        """Each fold's outputs (folds, groups, n, outputs) for `inputs` (groups, n, inputs).

        With a `group`, the inputs are (1, n, inputs), and all of that group.
        """
        chosen = slice(None) if group is None else slice(group, group + 1)
        others = self.own_first.shape[2] - self.shared_first.shape[2]
        first = self.own_first[:, chosen] + nn.functional.pad(self.shared_first, (0, 0, 0, others))
        layer = inputs @ first + self.bias[:, chosen]
        hidden, bypass = layer.tensor_split([self.width], -1)
        second = self.own_second[:, chosen] + self.shared_second
        return (nn.functional.silu(hidden) @ second + bypass) / 4

    def mean(self, inputs: Tensor, group: int = 0) -> Tensor:
        """The folds' mean output (n, outputs) for one group's `inputs` (n, inputs)."""
        return torch.cat([self(part[None], group).mean(0)[0] for part in inputs.split(JUDGED)])


def cross_train(
    committee: Committee,
    loss: Loss,
    folds: Tensor,
    counts: Tensor,
    stage: tuple[str, int, float],
    trainer: Trainer,
) -> Outcome:
    """Train each member on the other folds, for as long as the held-out folds gain.

    Args:
        committee: What to train.
        loss: Gives (folds, groups, n) losses for the examples at some positions (groups, n).
        folds: Each example's fold. A group's examples follow those of the group before.
        counts: The number of examples of each group, at least 1.
        stage: Its name, most steps and learning rate.
        trainer: Runs it.
    """
    name, steps, rate = stage
    members = torch.arange(FOLDS, device=folds.device)[:, None, None]
    judged = spaced(counts)

    def losses(network: Committee, step: int, rng: torch.Generator) -> list[Tensor]:
        draws = positions(2**40, len(counts) * BATCH, rng).view(-1, BATCH).to(counts.device)
        chosen = (counts.cumsum(0) - counts)[:, None] + draws % counts[:, None]
        return [(loss(network, chosen) * (folds[chosen] != members)).mean()]

    def validate(network: Committee) -> float:
        parts = judged.split(BATCH * FOLDS, 1)
        total = sum((loss(network, part) * (folds[part] == members)).sum() for part in parts)
        return float(total / judged.numel())

    def optimiser(network: Committee) -> torch.optim.Optimizer:
        shared = [network.shared_first, network.shared_second, network.bias]
        own = [network.own_first, network.own_second]
        groups = [{"params": shared}, {"params": own, "weight_decay": DECAY}]
        return torch.optim.AdamW(groups, rate, weight_decay=0.0, foreach=True)

    settings = {"schedule": warmup_and_decay, "average": recent_average, "every": ROUND}
    return trainer.run(committee, Stage(name, steps, optimiser, losses, validate, **settings))


def spaced(counts: Tensor) -> Tensor:
    """Evenly spaced positions among the examples of each group, (groups, n)."""
    size = min(int(counts.max()), JUDGED)
    within = torch.arange(size, device=counts.device) * counts[:, None] // size
    return (counts.cumsum(0) - counts)[:, None] + within
