"""The operator's three losses. Each needs base paths alone: no equation is solved or simulated."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.montecarlo.noise import Independent
from metagen.pde.ngo.paths import BasePaths, GaussianProposal, LinearView
from metagen.pde.ngo.semilinear import LookAhead, PaperGradient
from metagen.pde.ngo.weights import CorrectedWeights, PaperWeights
from metagen.stochastic.girsanov import log_weight
from metagen.stochastic.seeding import normal, positions, uniform

SUBSTEPS = 8
BACKWARD_STEPS = 8

Loss = Callable[[], Tensor]


def bridge_loss(
    network: CorrectedWeights, views: Sequence[LinearView], steps: int, rng: torch.Generator
) -> Loss:
    """Fit each step's weight to the mean, given the step's ends, of the weight on a finer grid.

    exp(c) − c·exp(r) is least at c = log E exp(r), so the corrected weight is unbiased.
    """
    pool = []
    for view in views:
        coarse = _draw(view, _duration(view, rng), steps, 256 // steps + 1, True, rng)
        features = network.features(coarse).float()
        finer = torch.stack([network.analytic(network.features(p)) for p in _bridged(coarse, rng)])
        target = finer.unflatten(1, (steps, -1)).sum(2).logsumexp(0) - math.log(len(finer))
        rough = network.analytic(features)
        shares = (rough + coarse.log_ratio()).sum(0).softmax(0)
        importance = (shares * len(shares)).clamp_max(5).expand_as(rough)
        pool.append((features.flatten(1, 2), (target - rough).flatten(), importance.flatten()))
    features, residuals, importances = _joined(pool)
    network.learn_range(_finite(features))
    ratios = residuals.clamp(-2, 2).exp()

    def loss() -> Tensor:
        rows = positions(len(ratios), max(8192 // features.shape[-1], 64), rng)
        correction = network.correction(features[:, rows]).clamp_max(10)
        return (importances[rows] * (correction.exp() - correction * ratios[rows])).mean()

    return loss


def value_loss(
    network: PaperWeights, views: Sequence[LinearView], steps: int, rng: torch.Generator
) -> Loss:
    """The paper's loss: the L1 gap between the network's mean and Girsanov's, on shared paths."""
    pool = []
    for view in views:
        paths = _draw(view, _duration(view, rng), steps, 512, False, rng)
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
    network: LookAhead | PaperGradient, views: Sequence[LinearView], rng: torch.Generator
) -> Loss:
    """Least squares on û(s) = g + ∫ₛ (f − rû + ẑ·a) dt − ∫ₛ ẑ·dW, which the true u and Z solve."""
    pool = []
    for view in views:
        count = max(512 // view.dynamics.equation.dim, 16)
        paths = _draw(view, view.dynamics.duration, BACKWARD_STEPS, count, network.newton, rng)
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
        if not network.newton:  # The paper's û has nothing to learn, so Z must not make up for it.
            errors = errors - errors.mean(-1, keepdim=True)
        return errors.square().mean().sqrt()

    return loss


def _duration(view: LinearView, rng: torch.Generator) -> Tensor:
    """The whole time for half of the equations, and a random part of it for the others."""
    duration = view.dynamics.duration
    return duration * (0.05 + 1.9 * uniform((), duration, rng)).clamp_max(1)


def _draw(
    view: LinearView, duration: Tensor, steps: int, count: int, guided: bool, rng: torch.Generator
) -> BasePaths:
    draws = Independent(count, view.dynamics.x, rng).draws(1, steps)
    return BasePaths.draw(view, GaussianProposal.of(view, duration, guided), duration, draws, rng)


def _bridged(coarse: BasePaths, rng: torch.Generator) -> list[BasePaths]:
    """The paths on a finer grid, with a Brownian bridge over each step and with its mirror image.

    Most of a fine weight's noise is odd in the bridge, so the pair's mean is a far quieter target.
    """
    w = coarse.w
    shares = torch.linspace(0, 1, SUBSTEPS + 1).to(w)[1:, None, None]
    walk = normal((len(w) - 1, SUBSTEPS, *w.shape[1:]), w, rng).cumsum(1)
    bridge = (walk - shares * walk[:, -1:]) * (coarse.h / SUBSTEPS).sqrt()
    line = w[:-1, None].lerp(w[1:, None], shares)
    times = coarse.times[-1] * torch.linspace(0, 1, (len(w) - 1) * SUBSTEPS + 1).to(w)
    return [
        replace(coarse, times=times, w=torch.cat([w[:1], (line + side).flatten(0, 1)]))
        for side in (bridge, -bridge)
    ]


def _joined(pool: Sequence[tuple[Tensor, ...]]) -> list[Tensor]:
    """Each column of `pool` along its rows: the only axis, or that before the coordinates."""
    return [torch.cat(part, -2 if part[0].ndim > 1 else 0) for part in zip(*pool, strict=True)]


def _finite(features: Tensor) -> Tensor:
    if not features.isfinite().all():
        raise InputError("the equation gives NaN or infinity on the base paths: keep it finite")
    return features
