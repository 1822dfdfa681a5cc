"""The paper's own preset: a real-NVP as the start density, and a short diffusion for each task."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from metagen.errors import InputError, check_choice, check_count
from metagen.generative.density import Density, Networks
from metagen.generative.diffusion import Diffusion
from metagen.generative.presets.base import QUIET_SECONDS, Layout, Preset, check_switches
from metagen.generative.transforms.composed import ComposedTransform
from metagen.generative.volatility import Volatility
from metagen.nn.flow import RealNVP
from metagen.nn.layers import mlp
from metagen.nn.trainer import Stage, Trainer
from metagen.stochastic.modes import outside_inference
from metagen.stochastic.processes import Process, brownian
from metagen.stochastic.seeding import batch, generator, permutation, positions

HORIZON = 0.1
FIT_STEPS = 600
ADAPT_STEPS = 200
BATCH = 64
MAX_JOINT_TASKS = 100


class PaperNetworks(Networks):
    """A task's drift μ₀ + δ and volatility. The base has drift −μ₀, or −μ for ELBO_direct."""

    def __init__(self, dim: int, preset: "Paper", rng: torch.Generator) -> None:
        super().__init__()
        self.direct = preset.bound == "direct"
        self.drift = _drift(dim, rng)
        self.meta_drift = _drift(dim, rng) if preset.meta_drift else None
        self.volatility = Volatility(mlp([1, *[16] * 4, dim], rng, nn.Tanh), HORIZON, knots=41)

    def forward(self, start: RealNVP, own: nn.Module | None = None) -> Diffusion:
        """`own` stands in for the task's drift δ."""
        delta = own or self.drift
        shared = self.meta_drift
        schedule = self.volatility()

        def drift(s: Tensor, y: Tensor) -> Tensor:
            return delta(y) if shared is None else delta(y) + shared(y)

        if self.direct:
            return Diffusion(start, drift, Process(lambda s, y: -drift(s, y), schedule))
        if shared is None:
            return Diffusion(start, drift, brownian(schedule))
        return Diffusion(start, drift, Process(lambda s, y: -shared(y), schedule))


@dataclass(frozen=True)
class Paper(Preset):
    """The settings of the appendix of Xu, Hasan, Ding and Tarokh, UAI 2024.

    Args:
        bound: "is" for the importance-sampled ELBO, or "direct".
        meta_prior: Learn the start p₀ from the family. Otherwise it is a standard Gaussian.
        meta_drift: Learn the base's drift μ₀ from the family.
        meta_volatility: Learn the base's volatility σ₀ from the family.
        joint: Fit those beside a drift for each of up to 100 training tasks, after the prior has
            seen the pooled rows.
        grid: Sum all 40 steps of a path, and not a random one. The mean is the same.
        paths: The paths for each row in a step, at most 10,000.

    Raises:
        InputError: If an option is out of its range.

    Example:
        >>> Paper(bound="direct").paths
        75
    """

    name: ClassVar[str] = "paper"
    bound: str = "is"
    meta_prior: bool = True
    meta_drift: bool = False
    meta_volatility: bool = False
    joint: bool = False
    grid: bool = False
    paths: int = 75

    def __post_init__(self) -> None:
        check_choice("bound", self.bound, ("is", "direct"))
        check_count("paths", self.paths, high=10_000)
        check_switches(self)

    @outside_inference()
    def fit(self, tasks: Sequence[Tensor], steps: int | None, trainer: Trainer) -> Density:
        if self.joint and len(tasks) > MAX_JOINT_TASKS:
            raise InputError(f"a joint fit takes up to {MAX_JOINT_TASKS} tasks, not {len(tasks)}")
        steps = FIT_STEPS if steps is None else steps
        rng = generator(trainer.seed)
        dim = tasks[0].shape[1]
        device = tasks[0].device
        prior = self.blank_network(dim, {}, rng).to(device)
        shared = self.meta_drift or self.meta_volatility or (self.joint and self.meta_prior)
        later = steps // (1 + self.meta_prior) if shared else 0
        if self.meta_prior:
            pooled = torch.cat(list(tasks))[permutation(sum(map(len, tasks)), rng)]
            trainer.run(prior.start, _pooled_stage(pooled, steps - later))
        if later:
            drifts = nn.ModuleList(_drift(dim, rng) for _ in tasks if self.joint).to(device)
            trainer.run(nn.ModuleList([prior, drifts]), self._shared_stage(tasks, later))
        return prior.double().requires_grad_(False)

    def unadapted(self, network: Density) -> Density:
        moves = self.meta_drift or self.meta_volatility or self.joint
        return network if moves else Density(network.transform, network.start)

    @outside_inference()
    def adapt(
        self,
        network: Density,
        x: Tensor,
        steps: int | None,
        seed: int,
        progress: bool = False,
        codes: Tensor | None = None,
    ) -> Density:
        model: Any = copy.deepcopy(network).float()
        rows = x.float()
        stage: Stage[Any] = Stage(
            "task's networks",
            ADAPT_STEPS if steps is None else steps,
            lambda own: _adamw([*own.drift.parameters(), *own.volatility.parameters()]),
            lambda own, step, rng: self.losses(lambda: own(model.start), rows, rng),
        )
        Trainer(seed, progress, delay=QUIET_SECONDS).run(model.networks, stage)
        return Density(network.transform, network.start, model.double().networks)

    def losses(
        self, build: Callable[[], Diffusion], rows: Tensor, rng: torch.Generator
    ) -> Iterator[Tensor]:
        """The parts of −ELBO on a batch of `rows`. Simulated paths come a few at a time.

        Args:
            build: Returns the diffusion, with a fresh graph for each part.
            rows: The task's rows, (n, d).
            rng: Draws the batch and the paths.
        """
        rows = batch(rows, BATCH, rng)
        group = 5 if self.grid or self.bound == "direct" or self.meta_drift else self.paths
        for done in range(0, self.paths, group):
            diffusion = build()
            paths = min(group, self.paths - done)
            if self.grid:
                draws = diffusion.log_weight(rows.expand(paths, -1, -1), rng, martingale=False)
            else:
                draws = diffusion.elbo(rows, paths, rng)
            yield -draws.mean() * paths / self.paths

    def layout(self, module: Any) -> Layout:
        return {}

    def blank_network(self, dim: int, layout: Layout, rng: torch.Generator | None = None) -> Any:
        """Return the untrained prior for `dim` coordinates, drawn by `rng`. `layout` is empty."""
        rng = rng or generator(0)
        width = 64 if dim <= 10 else 200
        flow = RealNVP(dim, 32 * self.meta_prior, width, rng, 4, nn.Tanh, reach=1.0)
        return Density(ComposedTransform(), flow, PaperNetworks(dim, self, rng))

    def blank_density(self, dim: int, layout: Layout) -> Density:
        return self.blank_network(dim, layout)

    def _shared_stage(self, tasks: Sequence[Tensor], steps: int) -> Stage[Any]:
        def optimiser(both: Any) -> torch.optim.Optimizer:
            prior, drifts = both
            parts = [drifts, prior.networks.meta_drift]
            parts += [prior.networks.volatility] * self.meta_volatility
            adamw = _adamw([w for part in parts if part is not None for w in part.parameters()])
            if self.joint:
                flow = {"params": prior.start.parameters(), "lr": 5e-4, "weight_decay": 1e-5}
                adamw.add_param_group(flow)
            return adamw

        def losses(both: Any, step: int, rng: torch.Generator) -> Iterator[Tensor]:
            prior, drifts = both
            task = int(positions(len(tasks), 1, rng))
            own = drifts[task] if self.joint else None
            return self.losses(lambda: prior.networks(prior.start, own), tasks[task], rng)

        return Stage("meta parameters", steps, optimiser, losses)


def _pooled_stage(pooled: Tensor, steps: int) -> Stage[RealNVP]:
    """Maximum likelihood. A tenth of the rows stop it before 32 layers learn the rest by heart."""
    held_out, rows = pooled.tensor_split([min(len(pooled) // 10, 2000)])
    return Stage(
        "meta prior",
        steps,
        lambda flow: torch.optim.Adam(flow.parameters(), 5e-4, weight_decay=1e-5, fused=True),
        lambda flow, step, rng: [-flow.log_prob(batch(rows, 2 * BATCH, rng)).mean()],
        (lambda flow: -float(flow.log_prob(held_out).mean())) if len(held_out) else None,
    )


def _drift(dim: int, rng: torch.Generator) -> nn.Module:
    return mlp([dim, *[200] * 4, dim], rng, nn.Tanh)


def _adamw(weights: list[Tensor]) -> torch.optim.Optimizer:
    return torch.optim.AdamW(weights, 8e-4, fused=True)
