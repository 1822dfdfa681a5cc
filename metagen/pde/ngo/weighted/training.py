"""The losses of the paper's two networks, which need base paths alone."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.montecarlo.noise import Independent
from metagen.pde.ngo.weighted.paths import BasePaths, GaussianProposal, LinearView
from metagen.pde.ngo.weighted.semilinear import PaperGradient
from metagen.pde.ngo.weighted.weights import PaperWeights
from metagen.stochastic.girsanov import log_weight
from metagen.stochastic.seeding import positions, uniform

BACKWARD_STEPS = 8

Loss = Callable[[], Tensor]


def value_loss(
    network: PaperWeights, views: Sequence[LinearView], steps: int, rng: torch.Generator
) -> Loss:
    """The paper's loss: the L1 gap between the network's mean and Girsanov's, on shared paths."""
    pool = []
    for view in views:
        paths = _draw(view, _duration(view, rng), steps, 512, rng)
        exact = log_weight(paths.gap[:-1], paths.w.diff(dim=0), paths.h).sum(0).exp()
        pool.append((network.features(paths).float(), paths.payouts(), exact))
    features, payouts, weights = _joined(pool)
    network.learn_range(_finite(features))

    def loss() -> Tensor:
        tasks = torch.randint(len(views), (16, 1), generator=rng)
        rows = 512 * tasks + torch.randint(512, (16, 4), generator=rng)
        learned = network(features[:, :, rows]).clamp_max(10).exp()
        return (payouts[rows] * (learned - weights[rows])).mean(-1).abs().mean()

    return loss


def backward_loss(
    network: PaperGradient, views: Sequence[LinearView], rng: torch.Generator
) -> Loss:
    """Least squares on û(s) = g + ∫ₛ (f − rû + ẑ·a) dt − ∫ₛ ẑ·dW, which the true u and Z solve."""
    pool = []
    for view in views:
        count = max(512 // view.dynamics.equation.dim, 16)
        paths = _draw(view, view.dynamics.duration, BACKWARD_STEPS, count, rng)
        features, u, terms = paths.along(lambda s, y, view=view: network.read(view, s, y), paths.y)
        gap = paths.along(lambda s, y, view=view: [view.drift(s, y)], paths.y)[0] - paths.velocity
        pool.append((paths, gap, features.movedim(0, 1).float(), u, terms.movedim(0, 1)))
    network.learn_range(_finite(torch.cat([features for _, _, features, _, _ in pool], 2)))

    def loss() -> Tensor:
        paths, gap, *reading = pool[int(positions(len(pool), 1, rng))]
        dynamics, (u, z) = paths.view.dynamics, network(*reading)
        with torch.no_grad():
            (f,) = paths.along(
                lambda s, y, u, z: [dynamics.source(s, y, u, z) - dynamics.rate(s, y) * u],
                paths.y,
                u,
                z,
            )
            f, payoffs = f + torch.linalg.vecdot(z, gap), dynamics.payoff(paths.y[-1])
        gains = (f[:-1] + f[1:]) * paths.h / 2 - torch.linalg.vecdot(z[:-1], paths.w.diff(dim=0))
        errors = payoffs + gains.flip(0).cumsum(0).flip(0) - u[:-1]
        # The paper's û has nothing to learn, so Z must not make up for it.
        errors = errors - errors.mean(-1, keepdim=True)
        return errors.square().mean().sqrt()

    return loss


def _duration(view: LinearView, rng: torch.Generator) -> Tensor:
    """The whole time for half of the equations, and a random part of it for the others."""
    duration = view.dynamics.duration
    return duration * (0.05 + 1.9 * uniform((), duration, rng)).clamp_max(1)


def _draw(
    view: LinearView, duration: Tensor, steps: int, count: int, rng: torch.Generator
) -> BasePaths:
    draws = Independent(count, view.dynamics.x, rng).draws(1, steps)
    return BasePaths.draw(view, GaussianProposal.of(view, duration, False), duration, draws, rng)


def _joined(pool: Sequence[tuple[Tensor, ...]]) -> list[Tensor]:
    """Each column of `pool` along its rows: the only axis, or that before the coordinates."""
    return [torch.cat(part, -2 if part[0].ndim > 1 else 0) for part in zip(*pool, strict=True)]


def _finite(features: Tensor) -> Tensor:
    if not features.isfinite().all():
        raise InputError("the equation gives NaN or infinity on the base paths: keep it finite")
    return features
