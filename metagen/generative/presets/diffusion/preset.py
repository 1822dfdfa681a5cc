"""The paper's pipeline, with a base process whose steady law is the meta prior."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from metagen.errors import InputError
from metagen.generative.density import Density
from metagen.generative.mixture import Mixture
from metagen.generative.presets.base import QUIET_SECONDS, Layout, Preset, check_switches
from metagen.generative.presets.diffusion.networks import RIDGE, PriorNetworks
from metagen.generative.presets.diffusion.objectives import (
    Elbo,
    FlowLikelihood,
    Objective,
    WarpLikelihood,
)
from metagen.generative.presets.validation import FOLDS, Split, thinned
from metagen.generative.transforms.composed import ComposedTransform
from metagen.generative.transforms.whitening import WHITENING, StudentTWhitening
from metagen.nn.trainer import Outcome, Trainer, warn_if_cut_short
from metagen.stochastic.modes import outside_inference
from metagen.stochastic.seeding import batch, generator

FIT_STEPS = 2000
# The shares of those in which each part may search. It then settles for half as long as it took.
WARP_SHARE = 0.1
FLOW_SHARE = 0.25
START_SHARE = 0.3
MIN_TASKS = 4  # to hold out whole tasks; with fewer, rows are held out
MAX_TASK_ROWS = 2000  # that a fit reads, so that one long task does not stand for the family
MAX_CHECKS = 2000  # held-out rows of a fit
CHUNK = 4096  # rows that pass through a transform at once
LINEAR_LOGIT = 5.0  # of the warp's linear term at first, which makes it nearly the identity
GAUSSIAN_DOF = 1e4  # of the whitening, which then is all but linear

STEPS_A_ROW = 3  # in a task's search, between these limits
MIN_STEPS = 60
MAX_STEPS = 1500


@dataclass(frozen=True)
class TaskDiffusion(Preset):
    """A real-NVP meta prior, and a drift and a diffusion network for each task.

    The networks train on the importance-sampled ELBO. The base is an Ornstein-Uhlenbeck process in
    the real-NVP's coordinates, so that they can carry the prior all the way to the task.

    Args:
        meta_prior: Learn the real-NVP from the family. Otherwise p₀ is a standard Gaussian.
        meta_start: Learn from the family the weights at which a task's networks start.
        task_diffusion: Train the diffusion network beside the drift. Otherwise σ is 1.

    Raises:
        InputError: If an option is not True or False.

    Example:
        >>> TaskDiffusion(meta_start=False).name
        'diffusion'
    """

    name: ClassVar[str] = "diffusion"
    meta_prior: bool = True
    meta_start: bool = True
    task_diffusion: bool = True

    def __post_init__(self) -> None:
        check_switches(self)

    @outside_inference()
    @torch.no_grad()
    def fit(self, tasks: Sequence[Tensor], steps: int | None, trainer: Trainer) -> Density:
        tasks = [rows[:MAX_TASK_ROWS] for rows in tasks]
        budget = FIT_STEPS if steps is None else steps
        prior = self.blank_network(tasks[0].shape[1], {}, generator(trainer.seed))
        prior.to(tasks[0].device)
        outcomes = []
        if self.meta_prior:
            outcomes += _train_meta_prior(prior.transform, tasks, budget, trainer)
        if self.meta_start and (shapes := _centred(prior.transform, tasks)):
            rows, held_out = _pooled(shapes)
            prior.networks.linear.restart(torch.zeros_like(rows[0]), _shape(prior.transform, rows))
            elbo = Elbo("networks' start", prior.start, self.task_diffusion, trainer.seed)
            length = int(START_SHARE * budget)
            outcomes.append(_train(prior.networks, elbo, rows, held_out, length, trainer))
        warn_if_cut_short(steps, FIT_STEPS, outcomes)
        return prior.double().requires_grad_(False)

    def unadapted(self, network: Density) -> Density:
        return Density(network.transform, network.start)

    @outside_inference()
    @torch.no_grad()
    def adapt(
        self,
        network: Any,
        x: Tensor,
        steps: int | None,
        seed: int,
        progress: bool = False,
        codes: Tensor | None = None,
    ) -> Density:
        x, codes = thinned(x, codes)
        rows = _mapped(network.transform, x).float()
        split = Split.of(x, generator(seed), codes)
        trainer = Trainer(seed, progress, delay=QUIET_SECONDS)
        elbo = Elbo("task's networks", network.start, self.task_diffusion, seed)
        networks = _placed(network.networks, rows)
        if steps is None and split.distinct > FOLDS:  # A gain's error needs two held-out rows.
            training = rows[~split.held_out]
            trial = _placed(network.networks, training)
            limit = min(max(STEPS_A_ROW * split.distinct, MIN_STEPS), MAX_STEPS)
            if taken := elbo.search(trial, training, rows[split.held_out], limit, trainer).step:
                trial.linear.centre.copy_(networks.linear.centre)
                networks = trial
                steps = taken // 2
        if steps:
            elbo.settle(networks, rows, steps, trainer)
        if not all(tensor.isfinite().all() for tensor in networks.state_dict().values()):
            raise InputError("these rows lie too far from the family to give a finite model")
        return Density(network.transform, network.start, networks.double())

    def layout(self, module: Any) -> Layout:
        return {}

    def blank_network(self, dim: int, layout: Layout, rng: torch.Generator | None = None) -> Any:
        """Return the untrained prior for `dim` coordinates, drawn by `rng`. `layout` is empty."""
        rng = rng or generator(0)
        noise = Mixture.standard(dim)
        stages: dict[str, nn.Module] = {}
        if self.meta_prior:
            shared = ComposedTransform.shared(["warp", "flow"], dim, rng)
            unit = noise.means[0].clone(), noise.covariances[0].clone()
            whitening = StudentTWhitening(*unit, noise.means.new_full((), GAUSSIAN_DOF))
            stages = {"warp": shared["warp"], WHITENING: whitening, "flow": shared["flow"]}
        return Density(ComposedTransform(stages), noise, PriorNetworks(dim, rng))

    def blank_density(self, dim: int, layout: Layout) -> Density:
        return self.blank_network(dim, layout)


def _train_meta_prior(
    transform: Any, tasks: Sequence[Tensor], budget: int, trainer: Trainer
) -> list[Outcome]:
    """Fit the stages to the pooled rows, in turn.

    The warp and the whitening take skew and correlation, so that the couplings, which bend a task
    that lies beyond the family, are left only what needs them.
    """
    rows, held_out = _pooled(tasks)
    warp = transform["warp"]
    warp.logits[:, 0] = LINEAR_LOGIT
    first = _train(warp, WarpLikelihood(), rows, held_out, int(WARP_SHARE * budget), trainer)

    rows = _mapped(warp, rows)
    whitening = transform[WHITENING]
    whitening.mean.copy_(rows.mean(0))
    whitening.scale_tril.copy_(_root(rows - whitening.mean))

    rows = _mapped(whitening, rows)
    length = int(FLOW_SHARE * budget)
    return [first, _train(transform["flow"], FlowLikelihood(), rows, held_out, length, trainer)]


def _train(
    module: nn.Module,
    objective: Objective,
    rows: Tensor,
    held_out: Tensor,
    steps: int,
    trainer: Trainer,
) -> Outcome:
    """Search for `steps` at most without the `rows` marked `held_out`, then settle on all."""
    checks = batch(rows[held_out], MAX_CHECKS, generator(trainer.seed))
    outcome = objective.search(module, rows[~held_out], checks, steps, trainer)
    objective.settle(module, rows, outcome.step // 2, trainer)
    return outcome


def _pooled(tasks: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """All rows (n, d), and marks (n) of a fifth of the tasks, or of the rows if tasks are few."""
    rows = torch.cat(list(tasks))
    labels = torch.arange(len(rows))
    if len(tasks) >= MIN_TASKS:
        labels = torch.repeat_interleave(torch.tensor([len(task) for task in tasks]))
    return rows, (labels % FOLDS == 1).to(rows.device)


def _mapped(transform: nn.Module, rows: Tensor) -> Tensor:
    return torch.cat([transform(part)[0] for part in rows.split(CHUNK)])


def _centred(transform: ComposedTransform, tasks: Sequence[Tensor]) -> list[Tensor]:
    """Each task's rows in the flow's coordinates, less their mean. One row has no shape."""
    images = _mapped(transform, torch.cat(list(tasks))).split([len(rows) for rows in tasks])
    return [(u - u.mean(0)) * (len(u) / (len(u) - 1)) ** 0.5 for u in images if len(u) > 1]


def _root(rows: Tensor) -> Tensor:
    """The Cholesky factor of the covariance of centred `rows` (n, d), shrunk to its diagonal.

    The shrinkage is the share of the squared correlations that sampling noise explains.
    """
    n, dim = rows.shape
    covariance = rows.double().T @ rows.double() / n
    variances = covariance.diagonal() + RIDGE
    squares = (covariance.square() / variances.outer(variances)).fill_diagonal_(0).sum()
    noise = (dim * (dim - 1) / n / squares).nan_to_num(1).clamp(RIDGE, 1)
    return torch.linalg.cholesky(covariance.lerp(variances.diag_embed(), noise))


def _shape(transform: Any, rows: Tensor) -> Tensor:
    """The `_root` of centred `rows` (n, d) in the flow's coordinates, shrunk in the columns' own.

    Whitening mixes the columns, so that a diagonal after it would lose the tasks' narrow axes.
    """
    if WHITENING not in transform:
        return _root(rows)
    whitening = transform[WHITENING]
    return whitening.whiten(_root(rows @ whitening.scale_tril.T).to(rows))


def _placed(start: PriorNetworks, rows: Tensor) -> PriorNetworks:
    """A float32 copy of `start`, whose linear layer has its bias at the mean of `rows` (n, d)."""
    networks = copy.deepcopy(start).float()
    widening = (1 + 1 / len(rows)) ** 0.5  # The mean is itself uncertain.
    networks.linear.restart(rows.mean(0), widening * start.linear.factor())
    return networks
