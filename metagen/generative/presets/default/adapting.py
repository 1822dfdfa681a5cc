"""Adapt the default prior: the frame and the meta drift at once, then the task's own networks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from metagen.generative.density import Density
from metagen.generative.mixture import Mixture
from metagen.generative.presets.default.network import FewShotNetwork
from metagen.generative.presets.default.task_networks import LearnedComponents, TaskNetworks
from metagen.generative.transforms.composed import ComposedTransform
from metagen.generative.transforms.whitening import StudentTWhitening
from metagen.nn.trainer import Stage, Trainer, recent_average, warmup_and_decay
from metagen.stochastic.seeding import generator, permutation, positions

MIN_ROWS = 100  # a fifth of these can tell a gain from noise
STEPS = 1000
FOLDS = 5
MAX_VALIDATED = 400

Episode = tuple[Tensor, Mixture]


@torch.no_grad()
def adapt_network(
    network: FewShotNetwork,
    x: Tensor,
    steps: int | None,
    seed: int,
    attractors: bool = True,
    volatility: bool = True,
) -> Density:
    """With `steps` at None, the task's networks train only if held-out rows can show a gain."""
    rng = generator(seed)
    order = permutation(len(x), rng).to(x.device)
    with torch.inference_mode():  # Much faster on tensors this small.
        z = torch.cat([network.transform(part)[0] for part in x.split(4096)])
        posterior = network.condition(z)
        u = posterior.frame(z)[0]
        mixture = network.attend(u, order, posterior)
    # Autograd cannot use what was made in that mode, but it can use copies.
    frame = StudentTWhitening(*map(Tensor.clone, posterior.frame.buffers()))
    mixture = Mixture(*map(Tensor.clone, mixture.buffers()))
    transform = ComposedTransform({**network.transform, "frame": frame})
    if steps == 0 or (steps is None and len(x) < MIN_ROWS):
        return Density(transform, mixture)

    def cross_fitting(rows: Tensor, held_out: Tensor, steps: int) -> CrossFitting:
        def episode(queries: Tensor) -> Episode:
            """A query row is never among the rows that its mixture attends to."""
            support = rows[~torch.isin(rows, queries)]
            return u[queries].float(), network.attend(u, support, posterior).float()

        folds = [episode(fold) for fold in rows.tensor_split(min(FOLDS, len(rows)))]
        return CrossFitting(folds, episode(held_out) if len(held_out) else None, steps, trainer)

    held, trainer = min(len(x) // FOLDS, MAX_VALIDATED) if steps is None else 0, Trainer(seed)
    folds = cross_fitting(order[held:], order[:held], steps or STEPS)
    layer = LearnedComponents(u[order[held:]])
    attracts = attractors and len(layer.means) > 0 and folds.fit(layer, _log_prob, {"": 3e-2})

    networks = TaskNetworks(network.dim, rng).to(x.device)
    rates = {"drift": 1e-2 / max(network.dim / 2, 1) ** 0.5}
    rates |= {"volatility": 1e-3} if volatility else {}
    corrects = (folds.through(layer) if attracts else folds).fit(networks, _elbo, rates)

    if attracts and held and not corrects:  # Nothing rests on the layer, so it may see every row.
        cross_fitting(order, order[:0], STEPS // 10).fit(layer, _log_prob, {"": 2e-2})
    return Density(
        transform,
        layer.double()(mixture) if attracts else mixture,
        networks.double().requires_grad_(False) if corrects else None,
    )


@dataclass(frozen=True)
class CrossFitting:
    """A task's rows in folds, each beside the mixture of the others, and perhaps held-out rows."""

    folds: list[Episode]
    check: Episode | None
    steps: int
    trainer: Trainer

    def fit(
        self,
        module: nn.Module,
        objective: Callable[[Any, Tensor, torch.Generator], Tensor],
        rates: dict[str, float],
    ) -> bool:
        """Train `module`, which turns a mixture into a better law, and say whether to keep it.

        `rates` names the parts that learn. A gain counts if it exceeds its standard error.
        """

        def optimiser(live: nn.Module) -> torch.optim.Optimizer:
            groups = [
                {"params": live.get_submodule(name).parameters(), "lr": rate}
                for name, rate in rates.items()
            ]
            return torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=0.03, fused=True)

        def losses(live: nn.Module, step: int, rng: torch.Generator) -> Iterator[Tensor]:
            rows, mixture = self.folds[step % len(self.folds)]
            rows = rows[positions(len(rows), 64, rng)]
            yield -objective(live(mixture), rows, rng).mean()

        validate = None if self.check is None else lambda live: -float(self._gains(live).mean())
        self.trainer.run(
            module,
            Stage(
                "task's networks",
                self.steps,
                optimiser,
                losses,
                validate,
                schedule=warmup_and_decay,
                max_norm=5.0,
                average=recent_average,
            ),
        )
        if self.check is None:
            return True
        gains = self._gains(module)
        return bool(gains.mean() > gains.std() / len(gains) ** 0.5)

    def through(self, layer: LearnedComponents) -> "CrossFitting":
        """The same rows, with `layer` applied to every mixture."""
        folds = [(rows, layer(mixture)) for rows, mixture in self.folds]
        check = self.check and (self.check[0], layer(self.check[1]))
        return CrossFitting(folds, check, self.steps, self.trainer)

    def _gains(self, module: nn.Module) -> Tensor:
        assert self.check is not None
        rows, mixture = self.check
        return module(mixture).log_prob(rows) - mixture.log_prob(rows)


def _log_prob(mixture: Mixture, rows: Tensor, rng: torch.Generator) -> Tensor:
    """The ELBO of a drift that is a mixture's score: it is tight, and needs no paths."""
    return mixture.log_prob(rows)


def _elbo(diffusion: Any, rows: Tensor, rng: torch.Generator) -> Tensor:
    return diffusion.elbo(rows, 8 if rows.shape[1] <= 6 else 3, rng)
