"""What each part is trained on, and how held-out rows decide for how long."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from metagen.generative.presets.diffusion.networks import PriorDiffusion, PriorNetworks
from metagen.generative.presets.task_networks import TIMES, ElboSteps
from metagen.generative.presets.validation import is_gain
from metagen.nn.flow import RealNVP
from metagen.nn.trainer import Outcome, Stage, Trainer, recent_average, warm_up, warmup_and_decay
from metagen.nn.warp import Warp
from metagen.stochastic.seeding import batch, generator

BATCH = 256  # rows in a step of the meta prior
SHARED = 5  # steps in a round of `ElboSteps`; it divides the steps between two checkpoints
CHECK_POINTS = 4096  # of the base process, in a validation
MAX_CHECK_TIMES = 64
VALIDATIONS = 15  # in a search that runs to its end
PATIENCE = 3
MIN_GAIN = 0.01  # nats a row
MAX_NORM = 5.0


class Objective(ABC):
    """A loss to train on, and the score by which held-out rows judge the result."""

    name: str
    rate: ClassVar[float]

    @abstractmethod
    def scores(self, live: Any, rows: Tensor) -> Tensor:
        """Each row's log density or a bound on it, (n,), up to a constant. It is repeatable."""

    def loss(self, live: Any, rows: Tensor, step: int, rng: torch.Generator) -> Tensor:
        """One step's loss on some of the training `rows` (n, d)."""
        return -self.scores(live, batch(rows, BATCH, rng)).mean()

    def optimiser(self, live: Any) -> torch.optim.Optimizer:
        """The optimiser of the weights that learn."""
        return torch.optim.AdamW(live.parameters(), self.rate, fused=True)

    def search(
        self, module: nn.Module, rows: Tensor, checks: Tensor, steps: int, trainer: Trainer
    ) -> Outcome:
        """Train `module` on `rows` at a steady rate, until the held-out `checks` stop gaining.

        Returns:
            The outcome. If the gain is within its noise, the weights are put back and `step` is 0.
        """
        weights = copy.deepcopy(module.state_dict())
        before = self.scores(module, checks)
        stage = self._stage(
            self.name,
            rows,
            steps,
            validate=lambda live: -max(float((self.scores(live, checks) - before).mean()), 0),
            schedule=warm_up,
            patience=PATIENCE,
            every=SHARED * max(steps // (VALIDATIONS * SHARED), 1),
        )
        outcome = trainer.run(module, stage)
        if len(checks) > 1 and is_gain(self.scores(module, checks) - before, MIN_GAIN):
            return outcome
        module.load_state_dict(weights)
        return outcome._replace(step=0, gaining=False)

    def settle(self, module: nn.Module, rows: Tensor, steps: int, trainer: Trainer) -> None:
        """Train `module` on `rows` for `steps` at a falling rate, with none held out."""
        name = f"{self.name}, on all rows"
        trainer.run(module, self._stage(name, rows, steps, schedule=warmup_and_decay))

    def _stage(self, name: str, rows: Tensor, steps: int, **options: Any) -> Stage[Any]:
        return Stage(
            name,
            steps,
            self.optimiser,
            lambda live, step, rng: [self.loss(live, rows, step, rng)],
            max_norm=MAX_NORM,
            average=recent_average,
            **options,
        )


class WarpLikelihood(Objective):
    """Makes each column as nearly Gaussian as it can, whatever its mean and spread."""

    name = "meta prior's warp"
    rate = 5e-2

    def scores(self, live: Warp, rows: Tensor) -> Tensor:
        z, log_det = live(rows)
        variances = z.var(0, correction=0) + torch.finfo(z.dtype).eps
        return log_det - ((z - z.mean(0)).square() / variances + variances.log()).sum(-1) / 2


class FlowLikelihood(Objective):
    """The real-NVP's likelihood."""

    name = "meta prior's flow"
    rate = 2e-3

    def scores(self, live: RealNVP, rows: Tensor) -> Tensor:
        return live.log_prob(rows)


@dataclass
class Elbo(Objective):
    """The importance-sampled ELBO of the two networks.

    Args:
        name: What progress calls it.
        prior: p₀, in the flow's coordinates.
        volatility: Whether the diffusion network learns too.
        seed: Fixes the paths that score held-out rows, so that two scores differ by little noise.
    """

    name: str
    prior: Any
    volatility: bool
    seed: int
    steps: ElboSteps = field(default_factory=lambda: ElboSteps(TIMES), init=False)
    fixed: PriorDiffusion = field(init=False)

    def scores(self, live: PriorNetworks, rows: Tensor) -> Tensor:
        times = min(max(CHECK_POINTS // len(rows), TIMES), MAX_CHECK_TIMES)
        return live(self.prior).traced_elbo(rows, times, generator(self.seed))

    def loss(self, live: PriorNetworks, rows: Tensor, step: int, rng: torch.Generator) -> Tensor:
        if turn := step % SHARED:
            return self.steps.later(self.fixed, turn)
        with torch.no_grad():  # The round's later steps then reach the perceptron alone.
            self.fixed = live(self.prior)
        return self.steps.first(live(self.prior), rows, rng) + live.linear.penalty() / len(rows)

    def optimiser(self, live: PriorNetworks) -> torch.optim.Optimizer:
        return live.optimiser(self.volatility)
