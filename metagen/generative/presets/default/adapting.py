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
QUIET_SECONDS = 1.0  # a stage that ends sooner shows no progress


class Conditioned:
    """A network that has read a task's rows, and the density that it makes of them in one pass.

    Args:
        network: The prior's network, or a task's own copy.
        x: The rows in random order, (n, d).
    """

    def __init__(self, network: FewShotNetwork, x: Tensor) -> None:
        with torch.inference_mode():  # Much faster on small tensors.
            self.z = torch.cat([network.transform(part)[0] for part in x.split(4096)])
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
    task = Conditioned(own, x)
    folds = (split or Split(torch.arange(len(x), device=x.device), len(x))).folds[: len(x)]
    best = meta = task.cross_validated(folds)
    u, folds = task.u[:MAX_ROWS].clone(), folds[:, :MAX_ROWS]
    if split and parts.attractors and 2 * network.dim**2 <= stacking.MAX_ENTRIES:
        fitted = stacking.fitted_mixtures(u, folds, rng)
        kernels = stacking.kernel_estimates(x, split, lambda rows: task.transform(rows)[0])
        best = stacking.stacked(meta, [*fitted, *kernels])

    # To improve on the stack, the free drift needs many rows and a task unlike its family.
    unlike = own is not network or best is not meta
    promising = (unlike and len(x) >= 1000) if parts.attractors else len(x) >= 100
    if not (parts.task_drift and (steps or promising)):
        return Density(task.transform, best.whole)
    held_out = split.held_out[:MAX_ROWS] if split and not steps else torch.zeros_like(folds[0])
    networks = trained_networks(
        u.float(), folds, held_out, best.folds, steps, parts.task_diffusion, trainer
    )
    return Density(task.transform, best.whole, networks)
