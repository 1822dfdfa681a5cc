"""Adapt the default prior: the frame and the mixture at once, then the task's own networks."""

import os
from collections.abc import Iterator

import torch
from torch import Tensor

from metagen.generative.chart import Chart
from metagen.generative.density import Density
from metagen.generative.mixture import Mixture
from metagen.generative.network import FewShotNetwork
from metagen.generative.task_networks import TaskNetworks
from metagen.generative.training import Stage, Trainer
from metagen.stochastic.seeding import generator


def E(k, v):
    return float(os.environ.get(k, v))


MIN_ROWS = 100  # a fifth of these can tell a gain from noise
STEPS = int(E("as", 1000))
FOLDS = 5
MAX_VALIDATED = 400


@torch.no_grad()
def adapt_network(
    network: FewShotNetwork, x: Tensor, steps: int | None, seed: int, volatility: bool = True
) -> Density:
    """With `steps` at None, the task's networks train only if held-out rows can show a gain."""
    rng = generator(seed)
    z = torch.cat([network.chart(part)[0] for part in x.split(4096)])
    posterior = network.condition(z)
    u, order = posterior.frame(z)[0], torch.randperm(len(x), generator=rng).to(x.device)
    chart = Chart({**network.chart, "frame": posterior.frame})
    mixture = network.attend(u, order, posterior)
    if steps == 0 or (steps is None and len(x) < MIN_ROWS):
        return Density(chart, mixture)

    held = min(len(x) // FOLDS, MAX_VALIDATED) if steps is None else 0
    training, held_out = order.tensor_split([len(x) - held])
    folds = training.tensor_split(min(FOLDS, len(training)))
    # A query row is never among the rows that its mixture attends to.
    episodes = [
        (
            u[fold].float(),
            network.attend(u, training[~torch.isin(training, fold)], posterior).float(),
        )
        for fold in folds
    ]
    networks = TaskNetworks(network.dim, rng).to(x.device)
    check = u[held_out].float(), network.attend(u, training, posterior).float()
    stage = _stage(steps or STEPS, episodes, check if held else None, volatility)
    outcome = Trainer(seed).run(networks, stage)
    if E("v", 0):
        print("   ", outcome, -check[1].log_prob(check[0]).mean())
    if held and not _gains(networks, *check):
        return Density(chart, mixture)
    return Density(chart, mixture, networks.double().requires_grad_(False))


def _stage(
    steps: int,
    episodes: list[tuple[Tensor, Mixture]],
    check: tuple[Tensor, Mixture] | None,
    volatility: bool,
) -> Stage[TaskNetworks]:
    def optimiser(networks: TaskNetworks) -> torch.optim.Optimizer:
        groups = [
            {"params": networks.drift.parameters(), "lr": E("alr", 1e-2) / max(dim / 2, 1) ** 0.5}
        ]
        groups += [{"params": networks.volatility.parameters(), "lr": 1e-3}] * volatility
        return torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=E("awd", 0.1), fused=True)

    def losses(networks: TaskNetworks, step: int, rng: torch.Generator) -> Iterator[Tensor]:
        rows, mixture = episodes[step % len(episodes)]
        rows = rows[torch.randint(len(rows), (64,), generator=rng)]
        yield -networks(mixture).elbo(rows, 8 if dim <= 6 else 3, rng).mean()

    def validate(networks: TaskNetworks) -> float:
        assert check is not None
        return -float(networks(check[1]).log_prob(check[0]).mean())

    dim = episodes[0][0].shape[1]
    return Stage("task's networks", steps, optimiser, losses, validate if check else None)


def _gains(networks: TaskNetworks, rows: Tensor, mixture: Mixture) -> bool:
    """Whether the held-out rows score better by more than their standard error."""
    gain = networks(mixture).log_prob(rows) - mixture.log_prob(rows)
    return bool(gain.mean() > gain.std() / len(gain) ** 0.5)
