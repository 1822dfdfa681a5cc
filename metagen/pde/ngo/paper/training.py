"""The losses of the paper's two networks, which need base paths alone."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.linalg import vecdot

from metagen.errors import InputError
from metagen.pde.montecarlo.noise import Independent
from metagen.pde.ngo.paper.networks import GradientNetwork, WeightNetwork
from metagen.pde.ngo.paper.paths import BasePaths, LinearView, brownian_paths
from metagen.stochastic.girsanov import log_weight
from metagen.stochastic.seeding import positions, uniform

STORED_PATHS = 512  # Of each equation. The gradient network gets this many numbers a node.
MIN_STORED_PATHS = 16
BATCH_EQUATIONS = 16
BATCH_PATHS = 4  # Of each equation in a batch.
BACKWARD_STEPS = 8
MAX_LOG_WEIGHT = 10  # Keeps the loss finite while the network is far off.
SHORTEST = 0.05  # Share of the time that a training path may cover.

Loss = Callable[[], Tensor]


def value_loss(
    network: WeightNetwork, views: Sequence[LinearView], steps: int, rng: torch.Generator
) -> Loss:
    """The paper's loss: the L1 gap between the network's mean and Girsanov's, on shared paths."""
    pool = [_draw(view, _duration(view, rng), steps, STORED_PATHS, rng) for view in views]
    features = torch.cat([network.features(paths).float() for paths in pool], -2)
    payouts = torch.cat([paths.payouts() for paths in pool])
    weights = torch.cat([_girsanov_weights(paths) for paths in pool])
    network.learn_range(_finite(features))

    def loss() -> Tensor:
        equations = torch.randint(len(views), (BATCH_EQUATIONS, 1), generator=rng)
        paths = torch.randint(STORED_PATHS, (BATCH_EQUATIONS, BATCH_PATHS), generator=rng)
        rows = STORED_PATHS * equations + paths
        learned = network(features[:, :, rows]).clamp_max(MAX_LOG_WEIGHT).exp()
        return (payouts[rows] * (learned - weights[rows])).mean(-1).abs().mean()

    return loss


def backward_loss(
    network: GradientNetwork, views: Sequence[LinearView], rng: torch.Generator
) -> Loss:
    """Least squares on û(s) = g + ∫ₛ (f − rû + ẑ·a) dt − ∫ₛ ẑ·dW, which the true u and Z solve."""
    pool = []
    for view in views:
        count = max(STORED_PATHS // view.dynamics.equation.dim, MIN_STORED_PATHS)
        paths = _draw(view, view.dynamics.duration, BACKWARD_STEPS, count, rng)
        features, u = paths.along(partial(network.features, view), paths.y)
        drift = torch.stack(list(map(view.drift, paths.times, paths.y)))
        pool.append((paths, drift, features.movedim(0, 1).float(), u))
    network.learn_range(_finite(torch.cat([features for _, _, features, _ in pool], 2)))

    def loss() -> Tensor:
        paths, drift, features, u = pool[int(positions(len(pool), 1, rng))]
        dynamics = paths.view.dynamics
        z = network(features).to(u)

        def source(s: Tensor, y: Tensor, u: Tensor, z: Tensor) -> Tensor:
            return dynamics.source(s, y, u, z) - dynamics.rate(s, y) * u

        with torch.no_grad():
            f = torch.stack(list(map(source, paths.times, paths.y, u, z))) + vecdot(z, drift)
            payoffs = dynamics.payoff(paths.y[-1])
        gains = (f[:-1] + f[1:]) * paths.h / 2 - vecdot(z[:-1], paths.w.diff(dim=0))
        errors = payoffs + gains.flip(0).cumsum(0).flip(0) - u[:-1]
        # The paper's û has nothing to learn, so Z must not make up for it.
        errors = errors - errors.mean(-1, keepdim=True)
        return errors.square().mean().sqrt()

    return loss


def _girsanov_weights(paths: BasePaths) -> Tensor:
    return log_weight(paths.drift[:-1], paths.w.diff(dim=0), paths.h).sum(0).exp()


def _duration(view: LinearView, rng: torch.Generator) -> Tensor:
    """The whole time for half of the equations, and a random part of it for the others."""
    duration = view.dynamics.duration
    share = SHORTEST + 2 * (1 - SHORTEST) * uniform((), duration, rng)
    return duration * share.clamp_max(1)


def _draw(
    view: LinearView, duration: Tensor, steps: int, count: int, rng: torch.Generator
) -> BasePaths:
    x = view.dynamics.x
    paths = brownian_paths(view, duration, Independent(count, x, rng).draws(1, steps))
    uniform((count, x.shape[-1]), x, rng)  # Skipped, so that a seed trains as in every release.
    return paths


def _finite(features: Tensor) -> Tensor:
    if not features.isfinite().all():
        raise InputError("the equation gives NaN or infinity on the base paths: keep it finite")
    return features
