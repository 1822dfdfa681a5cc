"""The one training loop: early stopping, weight averaging, checkpoints and shared gradients."""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

from metagen import distributed
from metagen.errors import InputError, warn
from metagen.nn.checkpoint import Checkpoint
from metagen.stochastic.seeding import generator
from metagen.storage import Module

ROUND = 50  # steps between validations and checkpoints
PATIENCE = 4  # rounds without a gain that end a stage
MAX_GRADIENT = 5.0


@dataclass(frozen=True)
class Stage(Generic[Module]):
    """What to train and for how long.

    `losses(network, step, rng)` yields the parts of one step's loss. `validate` gives a score,
    lower is better, and may end the stage early. `anneal` warms up and
    decays the rates, clips gradients and averages the weights.
    """

    name: str
    steps: int
    optimiser: Callable[[Module], torch.optim.Optimizer]
    losses: Callable[[Module, int, torch.Generator], Iterable[Tensor]]
    validate: Callable[[Module], float] | None = None
    anneal: bool = True


class Outcome(NamedTuple):
    """A stage's best validation score, and the step that reached it."""

    score: float
    step: int


class Trainer:
    """Runs stages. A step's randomness depends on its place alone, so a resumed run is the same."""

    def __init__(
        self,
        seed: int,
        progress: bool = False,
        checkpoint: Checkpoint | None = None,
        shared: bool = False,
    ) -> None:
        self.seed, self.progress = seed, progress
        self.checkpoint = checkpoint or Checkpoint()
        self.rank, self.size = (distributed.rank(), distributed.size()) if shared else (0, 1)
        self.stages = 0

    def run(self, network: Module, stage: Stage[Module]) -> Outcome:
        """Train `network`, and leave it with its best weights."""
        self.stages += 1
        key = str(self.stages)
        live, averaged = copy.deepcopy(network).requires_grad_(False), copy.deepcopy(network)
        optimiser = stage.optimiser(live)
        rates = [group["lr"] for group in optimiser.param_groups]
        for weight in _weights(optimiser):
            weight.requires_grad_()
        parts: dict[str, Any] = {"best": network, "live": live, "averaged": averaged}
        state = self.checkpoint.restore(key, parts, optimiser)
        state = state or {"step": 0, "end": stage.steps, "skipped": 0, "score": None, "best": 0}
        quiet = not self.progress or self.rank > 0 or state["step"] >= state["end"]
        with tqdm(desc=stage.name, total=stage.steps, initial=state["step"], disable=quiet) as bar:
            while state["step"] < state["end"]:
                for step in range(state["step"], min(state["step"] + ROUND, state["end"])):
                    for group, rate in zip(optimiser.param_groups, rates, strict=True):
                        group["lr"] = rate * (_annealed(step, stage.steps) if stage.anneal else 1)
                    state["skipped"] += not self._step(live, stage, optimiser, step)
                    _average(averaged, live, 1 / (1 + min(step / 8, 50)) if stage.anneal else 1)
                    bar.update()
                state["step"] = step + 1
                score = self._score(averaged, stage)
                if score is None or score < _known(state["score"]):
                    network.load_state_dict(averaged.state_dict())
                    state.update(score=score, best=state["step"])
                    bar.set_postfix({} if score is None else {"held_out": score}, refresh=False)
                elif state["step"] - state["best"] >= PATIENCE * ROUND:
                    state["end"] = state["step"]
                going = state["step"] < state["end"]
                self.checkpoint.save(
                    key, state, *((parts, optimiser) if going else ({"best": network}, None))
                )
        _report_skipped(stage.name, state["skipped"], state["step"])
        return Outcome(_known(state["score"]), state["best"])

    def _step(
        self, network: Module, stage: Stage[Module], optimiser: torch.optim.Optimizer, step: int
    ) -> bool:
        """Take one step, unless the loss or its gradient is not finite on some process."""
        weights, total = _weights(optimiser), 0.0
        optimiser.zero_grad()
        with torch.enable_grad():
            rng = generator(self.seed, self.stages, step, self.rank)
            for loss in stage.losses(network, step, rng):
                loss.backward()
                total += float(loss.detach())
        parts = [(torch.zeros_like(w) if w.grad is None else w.grad).flatten() for w in weights]
        gradient = self._mean(torch.cat(parts) + (0 if math.isfinite(total) else math.nan))
        norm = float(gradient.norm())
        if not math.isfinite(norm):
            return False
        if stage.anneal and norm > MAX_GRADIENT:
            gradient *= MAX_GRADIENT / norm
        for weight, part in zip(weights, gradient.split([len(p) for p in parts]), strict=True):
            weight.grad = part.view_as(weight)
        optimiser.step()
        return True

    @torch.no_grad()
    def _score(self, network: Module, stage: Stage[Module]) -> float | None:
        if stage.validate is None:
            return None
        # Pooled, so that every process takes the same decision even if its arithmetic differs.
        score = torch.tensor(stage.validate(network), dtype=torch.float64, device="cpu")
        return float(self._mean(score))

    def _mean(self, values: Tensor) -> Tensor:
        return distributed.total(values) / self.size if self.size > 1 else values


def _weights(optimiser: torch.optim.Optimizer) -> list[Tensor]:
    return [weight for group in optimiser.param_groups for weight in group["params"]]


def _known(score: float | None) -> float:
    return math.inf if score is None else score


def _annealed(step: int, steps: int) -> float:
    return min((step + 1) / min(20, steps / 5 + 1), 1) * (1 - 0.95 * step / steps)


@torch.no_grad()
def _average(averaged: nn.Module, live: nn.Module, share: float) -> None:
    for mean, weight in zip(averaged.parameters(), live.parameters(), strict=True):
        mean.lerp_(weight, share)


def _report_skipped(name: str, skipped: int, steps: int) -> None:
    message = f"{skipped} of the {steps} steps that train the {name} had no finite loss"
    if skipped and skipped == steps:
        raise InputError(f"{message}: look for extreme values in the data")
    if skipped > steps / 10:
        warn(f"{message}, and were skipped: look for extreme values in the data")
