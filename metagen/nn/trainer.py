"""The one training loop: early stopping, weight averaging, checkpoints and shared gradients."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR
from torch.optim.swa_utils import AveragedModel

from metagen import distributed
from metagen.errors import InputError, check_seed, warn
from metagen.nn.checkpoint import Checkpoint
from metagen.progress import progress_bar
from metagen.stochastic.modes import one_thread, ordinary, outside_inference
from metagen.stochastic.seeding import generator
from metagen.storage import Module

ROUND = 50  # steps between validations and checkpoints
LATE = 0.8  # of a stage's steps; one whose best score came after that was still gaining


def constant(step: int, steps: int) -> float:
    """The schedule that leaves the learning rate as it is."""
    return 1.0


def warm_up(step: int, steps: int) -> float:
    """The schedule that rises over 20 steps, so that a short run is the start of a long one."""
    return min((step + 1) / 20, 1)


def warmup_and_decay(step: int, steps: int) -> float:
    """The schedule that rises over 20 steps at most, and falls linearly to a twentieth."""
    return min((step + 1) / min(20, steps / 5 + 1), 1) * (1 - 0.95 * step / max(steps, 1))


def hold_and_decay(step: int, steps: int) -> float:
    """The schedule that holds the rate for half of the steps, and then falls linearly to zero."""
    return min(1, 2 * (1 - step / steps))


def recent_average(step: int) -> float:
    """The newest weights' share in an average of the last eighth of the steps, 50 at most."""
    return 1 / (1 + min(step / 8, 50))


@dataclass(frozen=True)
class Stage(Generic[Module]):
    """What to train, and how.

    Args:
        name: What progress and messages call it.
        steps: The most steps to take.
        optimiser: Builds the optimiser for a network. Only the weights that it holds are trained.
        losses: `losses(network, step, rng)` yields the scalar parts of one step's loss.
        validate: Scores a network, lower being better. The best weights are kept.
        schedule: `schedule(step, steps)` is the factor on the learning rates.
        max_norm: The length to which a longer gradient is clipped.
        average: `average(step)` is the newest weights' share in a running average, which is what
            is validated and kept. With None, the weights are not averaged.
        patience: The number of validations without a gain that end the stage.
        every: The steps between two validations, 50 by default.
    """

    name: str
    steps: int
    optimiser: Callable[[Module], torch.optim.Optimizer]
    losses: Callable[[Module, int, torch.Generator], Iterable[Tensor]]
    validate: Callable[[Module], float] | None = None
    schedule: Callable[[int, int], float] = constant
    max_norm: float = math.inf
    average: Callable[[int], float] | None = None
    patience: int = 4
    every: int | None = None


def adam_stage(name: str, steps: int, rate: float, loss: Callable[[], Tensor]) -> Stage[Any]:
    """A stage of Adam at `rate` with `hold_and_decay`, on gradients clipped to a length of one.

    `loss()` calls the network that is trained, and brings its own random numbers.
    """
    return Stage(
        name,
        steps,
        lambda network: torch.optim.Adam(network.parameters(), rate),
        lambda network, step, rng: [loss()],
        schedule=hold_and_decay,
        max_norm=1.0,
    )


class Outcome(NamedTuple):
    """How a stage went.

    Attributes:
        score: The best validation score, or infinity if nothing was validated.
        step: The step that reached it.
        skipped: The steps that had no finite loss.
        gaining: Whether the score was still improving when the steps ran out.
    """

    score: float
    step: int
    skipped: int
    gaining: bool = False


def warn_if_cut_short(steps: int | None, default: int, outcomes: Iterable[Outcome]) -> None:
    """Warn, once for a whole fit, if the caller's `steps=` stopped a stage that was gaining.

    Args:
        steps: What the caller asked for. None and 0 give no warning.
        default: The steps that the fit would have allowed itself. As many give no warning.
        outcomes: Those of the stages whose weights are kept.
    """
    if steps and steps < default and any(outcome.gaining for outcome in outcomes):
        warn(
            f"steps= cut the fit short: after {steps:,} steps, held-out tasks were still gaining. "
            "Samples and answers may be far off: leave steps out, or raise it"
        )


class Trainer:
    """Runs stages. A step's randomness depends on its place alone, so a resumed run is the same.

    A stage runs on one thread, and whatever the caller's grad mode. The data that its losses read
    must not be inference tensors: see `outside_inference` and `ordinary`.

    Args:
        seed: Seeds the generator that each step's loss gets. None draws a fresh seed.
        progress: Whether to show progress on stderr.
        checkpoint: Where the state is kept between rounds of steps.
        shared: Whether the processes of a torch.distributed group pool their gradients.
        delay: The seconds that a stage runs before its progress shows.

    Example:
        >>> line = torch.nn.Linear(1, 1, device="meta").to_empty(device="cpu")
        >>> _ = torch.nn.init.zeros_(line.bias)
        >>> sgd = lambda line: torch.optim.SGD([line.bias], 0.1)
        >>> loss = lambda line, step, rng: [(line.bias - 3).square().sum()]
        >>> Trainer(seed=0).run(line, Stage("bias", 100, sgd, loss)).step
        100
        >>> round(float(line.bias), 3)
        3.0
    """

    def __init__(
        self,
        seed: int | None,
        progress: bool = False,
        checkpoint: Checkpoint | None = None,
        shared: bool = False,
        delay: float = 0.0,
    ) -> None:
        self.seed = check_seed(seed)
        self.progress = progress
        self.delay = delay
        self.checkpoint = checkpoint or Checkpoint()
        self.rank = distributed.rank() if shared else 0
        self.size = distributed.size() if shared else 1
        self.stages = 0

    @one_thread()
    @outside_inference()
    def run(self, network: Module, stage: Stage[Module]) -> Outcome:
        """Train `network` in place, and leave it frozen at its best weights.

        A step whose loss or gradient is not finite is skipped. Many of them give a warning.

        Raises:
            InputError: If every step had to be skipped.
        """
        _leave_inference(network)
        best = copy.deepcopy(network)
        optimiser, averaged = self._begin(network, stage)
        key = str(self.stages)
        every = stage.every or ROUND
        parts: dict[str, Any] = {"best": best, "live": network, "averaged": averaged.module}
        state = self.checkpoint.restore(key, parts, optimiser)
        state = state or {"step": 0, "end": stage.steps, "skipped": 0, "score": None, "best": 0}
        steps = self._steps(network, stage, optimiser, averaged, state["step"])
        show = self.progress and self.rank == 0 and state["step"] < state["end"]
        with progress_bar(stage.name, stage.steps, show, self.delay, state["step"]) as advance:
            while state["step"] < state["end"]:
                for _ in range(min(every, state["end"] - state["step"])):
                    state["skipped"] += not next(steps)
                    state["step"] += 1
                    advance(1)
                score = self._score(averaged.module, stage)
                if score is None or score < _known(state["score"]):
                    best.load_state_dict(averaged.module.state_dict())
                    state.update(score=score, best=state["step"])
                elif state["step"] - state["best"] >= stage.patience * every:
                    state["end"] = state["step"]
                going = state["step"] < state["end"]
                self.checkpoint.save(
                    key, state, *((parts, optimiser) if going else ({"best": best}, None))
                )
        network.requires_grad_(False).zero_grad()
        network.load_state_dict(best.state_dict())
        _report_skipped(stage.name, state["skipped"], state["step"])
        gaining = state["score"] is not None and state["best"] >= LATE * stage.steps
        return Outcome(_known(state["score"]), state["best"], state["skipped"], gaining)

    def skip(self) -> None:
        """Pass over a stage's place, so that what a checkpoint holds for it is not read."""
        self.stages += 1

    def iterate(self, network: Module, stage: Stage[Module]) -> Iterator[Module]:
        """Train a copy of `network`, for a caller that decides for itself when to stop.

        Yields:
            One and the same module, with the stage's weights after 0, 1, ... `stage.steps` steps.
        """
        with outside_inference():
            network = copy.deepcopy(network)
            optimiser, averaged = self._begin(network, stage)
        result: Any = averaged.module
        steps = self._steps(network, stage, optimiser, averaged, 0)
        yield result
        for _ in range(stage.steps):
            with one_thread(), outside_inference():  # The caller's own hold between the steps.
                next(steps)
            yield result

    def _begin(
        self, network: Module, stage: Stage[Module]
    ) -> tuple[torch.optim.Optimizer, AveragedModel]:
        def update(means: Any, weights: Any, step: Tensor | int) -> None:
            assert stage.average is not None
            torch._foreach_lerp_(means, weights, stage.average(int(step)))

        self.stages += 1
        averaged = AveragedModel(network.requires_grad_(False), multi_avg_fn=update)
        if stage.average is None:
            averaged.module = network
        optimiser = stage.optimiser(network)
        for weight in _weights(optimiser):
            weight.requires_grad_()
        return optimiser, averaged

    def _steps(
        self,
        network: Module,
        stage: Stage[Module],
        optimiser: torch.optim.Optimizer,
        averaged: AveragedModel,
        first: int,
    ) -> Iterator[bool]:
        """Take the steps from `first` on, and yield whether each could be used."""
        step = first
        rates = LambdaLR(optimiser, lambda _: stage.schedule(step, max(stage.steps, 1)))
        averaged.n_averaged.fill_(first)
        while step < stage.steps:
            taken = self._step(network, stage, optimiser, step)
            if stage.average is not None:
                averaged.update_parameters(network)
            step += 1
            rates.step()
            yield taken

    def _step(
        self, network: Module, stage: Stage[Module], optimiser: torch.optim.Optimizer, step: int
    ) -> bool:
        """Take one step, unless the loss or its gradient is not finite on some process."""
        weights = _weights(optimiser)
        total = 0.0
        optimiser.zero_grad()
        with torch.enable_grad():
            rng = generator(self.seed, self.stages, step, self.rank)
            for loss in stage.losses(network, step, rng):
                loss.backward(inputs=weights)
                total += float(loss.detach())
        gradients = [torch.zeros_like(w) if w.grad is None else w.grad for w in weights]
        if not math.isfinite(total):
            gradients = [gradient + math.nan for gradient in gradients]
        if self.size > 1:
            pooled = self._mean(torch.cat([gradient.flatten() for gradient in gradients]))
            parts = pooled.split([weight.numel() for weight in weights])
            # Weights may differ in dtype, and pooling gave them all the widest.
            gradients = [part.view_as(w).to(w) for part, w in zip(parts, weights, strict=True)]
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.grad = gradient
        finite = bool(nn.utils.clip_grad_norm_(weights, stage.max_norm, foreach=True).isfinite())
        if not finite:
            optimiser.zero_grad()  # Weights without gradients stay where they are.
        optimiser.step()
        return finite

    @torch.no_grad()
    def _score(self, network: Any, stage: Stage[Module]) -> float | None:
        if stage.validate is None:
            return None
        # Pooled, so that every process takes the same decision even if its arithmetic differs.
        score = torch.tensor(stage.validate(network), dtype=torch.float64, device="cpu")
        return float(self._mean(score))

    def _mean(self, values: Tensor) -> Tensor:
        return distributed.total(values) / self.size if self.size > 1 else values


def _leave_inference(network: nn.Module) -> None:
    """Replace the tensors of a network that was built in inference mode by ones that can train."""
    for module in network.modules():
        for name, weight in list(module.named_parameters(recurse=False)):
            if weight.is_inference():
                setattr(module, name, nn.Parameter(weight.detach().clone()))
        for name, buffer in list(module.named_buffers(recurse=False)):
            setattr(module, name, ordinary(buffer))


def _weights(optimiser: torch.optim.Optimizer) -> list[Tensor]:
    return [weight for group in optimiser.param_groups for weight in group["params"]]


def _known(score: float | None) -> float:
    return math.inf if score is None else score


def _report_skipped(name: str, skipped: int, steps: int) -> None:
    message = f"{skipped} of the {steps} steps that train the {name} had no finite loss"
    if skipped and skipped == steps:
        raise InputError(f"{message}: look for extreme values in the data")
    if skipped > steps / 10:
        warn(f"{message}, and were skipped: look for extreme values in the data")
