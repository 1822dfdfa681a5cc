"""Adapt the default prior: in one pass, and then by training as far as the rows bear it."""

from dataclasses import replace

import torch
from torch import Tensor

from metagen.generative.density import Density
from metagen.generative.mixture import Mixture
from metagen.generative.presets.default import stacking
from metagen.generative.presets.default.correction import trained_networks
from metagen.generative.presets.default.fine_tuning import fine_tuned
from metagen.generative.presets.default.network import FewShotNetwork
from metagen.generative.presets.default.options import Options
from metagen.generative.presets.default.stacking import Candidate
from metagen.generative.presets.default.validation import Split
from metagen.generative.transforms.composed import ComposedTransform
from metagen.generative.transforms.whitening import StudentTWhitening
from metagen.nn.trainer import Trainer
from metagen.stochastic.seeding import generator, permutation

MIN_ROWS = 24  # distinct ones, for cross-validation
MAX_ROWS = 10_000  # that the stack and the free drift see
STACK_GAIN = 0.1  # nats a row, from which the stack is also tried without fine-tuning
QUIET_SECONDS = 1.0  # a stage that ends sooner shows no progress


class Conditioned:
    """A network that has read a task's rows, and the density that it makes of them in one pass.

    Args:
        network: The prior's network, or a task's own copy.
        x: The rows in random order, (n, d).
    """

    def __init__(self, network: FewShotNetwork, x: Tensor) -> None:
        with torch.inference_mode():  # Much faster on small tensors.
            parts = zip(*map(network.transform, x.split(4096)), strict=True)
            self.z, self.shared_log_det = map(torch.cat, parts)
            self.posterior = network.condition(self.z)
            self.u, self.log_det = self.posterior.frame(self.z)
            mixture = network.attend(self.u, self.posterior.weights, self.posterior)
        # Autograd cannot use what was made in that mode, but it can use copies.
        frame = StudentTWhitening(*map(Tensor.clone, self.posterior.frame.buffers()))
        self.mixture = Mixture(*map(Tensor.clone, mixture.buffers()))
        self.network = network
        self.transform = ComposedTransform({**network.transform, "frame": frame})

    def cross_validated(self, folds: Tensor) -> Candidate:
        """The mixture, beside its versions without each of the `folds` (folds, n)."""
        network, posterior, seen = self.network, self.posterior, folds[:, :MAX_ROWS]
        parts = [network.attend(self.u[~f], posterior.weights[~f], posterior) for f in folds]
        candidate = Candidate.scored(self.mixture, parts, self.u[:MAX_ROWS].float(), seen)
        if not MIN_ROWS <= len(self.u) <= stacking.MAX_KERNEL_ROWS:
            return candidate
        # The frame fits few rows better than new ones, so each fold needs a frame of its own.
        log_probs = -self.log_det
        for fold in folds:
            other = network.condition(self.z[~fold])
            u, log_det = other.frame(self.z)
            mixture = network.attend(u[~fold], other.weights, other)
            log_probs[fold] += mixture.log_prob(u[fold]) + log_det[fold]
        return replace(candidate, log_probs=log_probs.float())

    def score(self, candidate: Candidate, rows: Tensor) -> float:
        """The mean cross-validated log density of the marked `rows` (n), before any transform."""
        log_probs = candidate.log_probs + (self.shared_log_det + self.log_det)[:MAX_ROWS]
        return float(log_probs[rows[:MAX_ROWS]].mean())


@torch.no_grad()
def adapt_network(
    network: FewShotNetwork, x: Tensor, steps: int | None, seed: int, parts: Options, progress: bool
) -> Density:
    """Return the density of the task whose rows are `x`. `Preset.adapt` has the arguments."""
    rng = generator(seed)
    x = x[permutation(len(x), rng)]
    split = None if steps == 0 or len(x) < MIN_ROWS else Split.of(x, rng)
    if split and split.distinct < MIN_ROWS:
        split = None
    if not (split or steps):
        task = Conditioned(network, x)
        return Density(task.transform, task.mixture)

    trainer, own = Trainer(seed, progress, delay=QUIET_SECONDS), network
    if split and parts.fine_tuning:
        own = fine_tuned(network, x, split.held_out, parts.spline, trainer)
    folds = (split or Split(torch.arange(len(x), device=x.device), len(x))).folds[: len(x)]

    def estimate(network: FewShotNetwork) -> tuple[Conditioned, Candidate, Candidate]:
        """What `network` makes of the rows, its own mixture, and the best stack with that."""
        task = Conditioned(network, x)
        meta = task.cross_validated(folds)
        if not (split and parts.attractors and 2 * network.dim**2 <= stacking.MAX_ENTRIES):
            return task, meta, meta
        fitted = stacking.fitted_mixtures(task.u[:MAX_ROWS].clone(), folds[:, :MAX_ROWS], rng)
        kernels = stacking.kernel_estimates(x, split, lambda rows: task.transform(rows)[0])
        return task, meta, stacking.stacked(meta, [*fitted, *kernels])

    task, meta, best = estimate(own)
    # Where the stack does the work, fine-tuning may only have bent the clusters that it fits.
    if split and own is not network and (best.log_probs - meta.log_probs).mean() > STACK_GAIN:
        plain, _, rival = estimate(network)
        if plain.score(rival, split.held_out) > task.score(best, split.held_out):
            task, best = plain, rival

    # Held-out rows do not bear out a free drift on top of the stack, so it is tried only without.
    if not (parts.task_drift and (steps or (not parts.attractors and len(x) >= 100))):
        return Density(task.transform, best.whole)
    u, folds = task.u[:MAX_ROWS].clone(), folds[:, :MAX_ROWS]
    held_out = split.held_out[:MAX_ROWS] if split and not steps else torch.zeros_like(folds[0])
    networks = trained_networks(
        u.float(), folds, held_out, best.folds, steps, parts.task_diffusion, trainer
    )
    return Density(task.transform, best.whole, networks)
