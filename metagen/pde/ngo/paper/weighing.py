"""Algorithm 1: draw base paths, let a network weigh them, and average what they pay."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.chunks import CHUNK, average
from metagen.pde.montecarlo.moments import Moments
from metagen.pde.montecarlo.noise import Independent
from metagen.pde.montecarlo.weights import normalised, reliable, weighted
from metagen.pde.ngo.estimator import Estimate
from metagen.pde.ngo.paper.paths import BasePaths
from metagen.pde.solvers.solution import Solution
from metagen.stochastic.seeding import generator

STEPS_PER_CELL = 8  # Even steps cannot end on a cycle's cuts, so each part of it needs several.
MASS_SLACK = 0.1  # A learned weight has a mean of only about 1.
CHECKED_PATHS = 32  # From each point, whose features are compared with those of training.
MAX_UNFAMILIAR = 1 / 3  # The share of them that may be out of range, as tails always are.


class Base(NamedTuple):
    """Where paths come from: a kind of noise, and `draw(draws, rng)`, which makes paths of it."""

    sampling: type[Independent]
    draw: Callable[[Iterable[Tensor], torch.Generator], BasePaths]


class Weighed(NamedTuple):
    """The `moments` of the `weighted` payouts of `paths` paths from each point of `x`."""

    x: Tensor
    moments: Moments
    paths: int
    steps: int
    caveats: list[str]

    def plain_mean(self, error: float) -> Estimate:
        """The mean of weight times payout, with the relative bias `error`."""
        return self._estimate(self.moments.mean[0], self.moments.stderr[0], error)

    def normalised_mean(self, error: float) -> Estimate:
        """That mean over the mean weight, with the relative bias `error`."""
        value, stderr, _, _ = normalised(self.moments, self.paths)
        return self._estimate(value, stderr, error)

    def _estimate(self, value: Tensor, stderr: Tensor, error: float) -> Estimate:
        if not value.isfinite().all():
            raise InputError(
                "the equation gives NaN or infinity on the NGO's paths: use the default"
            )
        _, _, mass, ess = normalised(self.moments, self.paths)
        caveats = list(self.caveats)
        if not reliable(mass, ess, self.paths, MASS_SLACK).all():
            caveats.append(f"its weights miss the drift's paths (ESS {ess.min():,.0f})")
        value, stderr, ess = (each.to(self.x) for each in (value, stderr, ess))
        bias = error * value.detach().abs()
        return Estimate(Solution(value, stderr, bias, ess, "ngo", self.paths, self.steps), caveats)


def weigh(
    network: Any, dynamics: Dynamics, base: Base, paths: int, steps: int, seed: int
) -> Weighed:
    """Average over about `paths` paths of `base`, whose log weights are given by `network`."""
    x = dynamics.x
    if dynamics.cells > 1:
        steps = max(steps, STEPS_PER_CELL * dynamics.cells)
    groups, size = base.sampling.layout(paths)
    caveats: list[str] = []

    def job(index: int, count: int) -> Tensor:
        rng = generator(seed, index)
        drawn = base.draw(base.sampling(count, x, rng).draws(size, steps), rng)
        features = network.features(drawn)
        if index == 0 and _unfamiliar(network, drawn, features):
            caveats.append("the coefficients are outside the range that it was trained on")
        weights = (network(features) + drawn.log_ratio()).double().exp()
        return weighted(weights, drawn.payouts()).unflatten(1, (len(x), size, count)).mean(2)

    per_chunk = max(1, CHUNK // (size * steps * x.numel()))
    moments = average(job, groups, per_chunk, (4, len(x)), x)
    return Weighed(x, moments, groups * size, steps, caveats)


@torch.no_grad()
def _unfamiliar(network: Any, paths: BasePaths, features: Tensor) -> bool:
    """Whether some coordinate of some point is out of range on many of its first paths."""
    points = len(paths.view.dynamics.x)
    rows = torch.arange(paths.w.shape[1]).reshape(points, -1)[:, :CHECKED_PATHS]
    for_weights = network.outside(features[:, :, rows]).float().mean((0, 2))
    outside = paths.view.unfamiliar(paths.times[1], paths.y[1, rows.flatten()])
    for_guess = outside.unflatten(0, rows.shape).float().mean(1)
    return bool(for_weights.maximum(for_guess).max() > MAX_UNFAMILIAR)
