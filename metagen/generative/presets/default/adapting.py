"""Adapt the default prior: in one pass, and then by training as far as the rows bear it."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from metagen.generative.density import Density
from metagen.generative.mixture import Mixture
from metagen.generative.presets.base import QUIET_SECONDS
from metagen.generative.presets.default import stacking
from metagen.generative.presets.default.correction import trained_networks
from metagen.generative.presets.default.fine_tuning import fine_tuned
from metagen.generative.presets.default.network import FewShotNetwork
from metagen.generative.presets.default.options import Options
from metagen.generative.presets.default.stacking import Estimate
from metagen.generative.presets.validation import Split, thinned
from metagen.generative.transforms.composed import ComposedTransform
from metagen.generative.transforms.whitening import WHITENING, StudentTWhitening
from metagen.nn.trainer import Trainer
from metagen.stochastic.seeding import generator, permutation

MIN_ROWS = 24  # distinct ones, for cross-validation
MIN_DRIFT_ROWS = 100  # from which a free drift is tried unasked
MAX_ROWS = 10_000  # that the stack and the free drift see
CHUNK = 4096  # rows that pass through the transform at once
STACK_GAIN = 0.1  # nats a row, from which the stack is also tried without fine-tuning


class Conditioned:
    """A network that has read a task's rows, and the density that it makes of them in one pass.

    Args:
        network: The prior's network, or a task's own copy.
        x: The rows in random order, (n, d).
    """

    def __init__(self, network: FewShotNetwork, x: Tensor) -> None:
        with torch.inference_mode():  # Much faster on small tensors.
            parts = zip(*map(network.transform, x.split(CHUNK)), strict=True)
            self.z, self.shared_log_det = map(torch.cat, parts)
            self.posterior = network.condition(self.z)
            self.u, self.log_det = self.posterior.whitening(self.z)
            mixture = network.attend(self.u, self.posterior.weights, self.posterior)
        # Autograd cannot use what was made in that mode, but it can use copies.
        whitening = StudentTWhitening(*map(Tensor.clone, self.posterior.whitening.buffers()))
        self.mixture = Mixture(*map(Tensor.clone, mixture.buffers()))
        self.network = network
        self.transform = ComposedTransform({**network.transform, WHITENING: whitening})

    def cross_validated(self, folds: Tensor) -> Estimate:
        """The mixture, beside its versions without each of the `folds` (folds, n)."""
        network = self.network
        weights = self.posterior.weights
        parts = [network.attend(self.u[~fold], weights[~fold], self.posterior) for fold in folds]
        rows = self.u[:MAX_ROWS].float()
        estimate = Estimate.scored(self.mixture, parts, rows, folds[:, :MAX_ROWS])
        if not MIN_ROWS <= len(self.u) <= stacking.MAX_KERNEL_ROWS:
            return estimate
        # A whitening fits few rows better than new ones, so each fold needs one of its own.
        log_probs = -self.log_det
        for fold in folds:
            other = network.condition(self.z[~fold])
            u, log_det = other.whitening(self.z)
            mixture = network.attend(u[~fold], other.weights, other)
            log_probs[fold] += mixture.log_prob(u[fold]) + log_det[fold]
        return replace(estimate, log_probs=log_probs.float())


class Stacked(NamedTuple):
    """What a network makes of the rows, its own mixture, and the best stack with that."""

    task: Conditioned
    meta: Estimate
    best: Estimate

    def score(self, rows: Tensor) -> float:
        """The mean cross-validated log density of the marked `rows` (n), before any transform."""
        log_dets = self.task.shared_log_det + self.task.log_det
        log_probs = self.best.log_probs + log_dets[:MAX_ROWS]
        return float(log_probs[rows[:MAX_ROWS]].mean())


@torch.no_grad()
def adapt_network(
    network: FewShotNetwork,
    x: Tensor,
    codes: Tensor | None,
    steps: int | None,
    seed: int,
    parts: Options,
    progress: bool,
) -> Density:
    """Return the density of the task whose rows are `x`. `Preset.adapt` has the arguments."""
    x, codes = thinned(x, codes)
    rng = generator(seed)
    order = permutation(len(x), rng)
    x = x[order]
    split = None
    if steps != 0 and len(x) >= MIN_ROWS:
        split = Split.of(x, rng, None if codes is None else codes[order])
    if split and split.distinct < MIN_ROWS:
        split = None
    if not (split or steps):
        task = Conditioned(network, x)
        return Density(task.transform, task.mixture)

    trainer = Trainer(seed, progress, delay=QUIET_SECONDS)
    in_order = Split(torch.arange(len(x), device=x.device), len(x))
    folds = (split or in_order).folds[: len(x)]
    if split:
        task, _, best = _refined(network, x, split, parts, trainer, rng)
    else:
        task = Conditioned(network, x)
        best = task.cross_validated(folds)

    # Held-out rows do not bear out a free drift on top of the stack, so it is tried only without.
    worth_trying = not parts.stacking and len(x) >= MIN_DRIFT_ROWS
    if not (parts.task_drift and (steps or worth_trying)):
        return Density(task.transform, best.whole)
    u = task.u[:MAX_ROWS].clone().float()
    folds = folds[:, :MAX_ROWS]
    held_out = split.held_out[:MAX_ROWS] if split and not steps else torch.zeros_like(folds[0])
    networks = trained_networks(
        u, folds, held_out, best.folds, steps, parts.task_diffusion, trainer
    )
    return Density(task.transform, best.whole, networks)


def _refined(
    network: FewShotNetwork,
    x: Tensor,
    split: Split,
    parts: Options,
    trainer: Trainer,
    rng: torch.Generator,
) -> Stacked:
    """Fine-tune and stack, each as far as held-out rows show a gain."""
    own = network
    if parts.fine_tuning:
        own = fine_tuned(network, x, split.held_out, parts.spline, trainer)
    tuned = _stacked(own, x, split, parts, rng)
    stack_gain = (tuned.best.log_probs - tuned.meta.log_probs).mean()
    # Where the stack does the work, fine-tuning may only have bent the clusters that it fits.
    if own is not network and stack_gain > STACK_GAIN:
        plain = _stacked(network, x, split, parts, rng)
        if plain.score(split.held_out) > tuned.score(split.held_out):
            return plain
    return tuned


def _stacked(
    network: FewShotNetwork, x: Tensor, split: Split, parts: Options, rng: torch.Generator
) -> Stacked:
    task = Conditioned(network, x)
    meta = task.cross_validated(split.folds)
    too_wide = 2 * network.dim**2 > stacking.MAX_ENTRIES  # Not even two components would fit.
    if not parts.stacking or too_wide:
        return Stacked(task, meta, meta)
    fitted = stacking.fitted_mixtures(task.u[:MAX_ROWS].clone(), split.folds[:, :MAX_ROWS], rng)
    kernels = stacking.kernel_estimates(x, split, lambda rows: task.transform(rows)[0])
    return Stacked(task, meta, stacking.stacked(meta, [*fitted, *kernels]))
