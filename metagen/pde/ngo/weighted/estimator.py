"""Algorithm 1: draw base paths, let a network weigh them, and average what they pay."""

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.montecarlo.chunks import CHUNK, average
from metagen.pde.montecarlo.noise import Antithetic, Independent
from metagen.pde.montecarlo.weights import normalised, reliable, weighted
from metagen.pde.ngo.weighted.paths import BasePaths, GaussianProposal, LinearView
from metagen.pde.ngo.weighted.semilinear import Linearised
from metagen.pde.ngo.weighted.weights import CorrectedWeights, PaperWeights
from metagen.pde.solvers.solution import Solution
from metagen.stochastic.seeding import generator

Network = CorrectedWeights | PaperWeights


def weigh(
    network: Network, view: LinearView, steps: int, paths: int, seed: int
) -> tuple[Solution, list[str]]:
    """Return u at the points of `view`, and the reasons to doubt it."""
    x, duration = view.dynamics.x, view.dynamics.duration
    sampling = Antithetic if network.guided else Independent
    guide, (groups, size) = (
        GaussianProposal.of(view, duration, network.guided),
        sampling.layout(paths),
    )
    caveats: list[str] = []

    def job(index: int, count: int) -> Tensor:
        rng = generator(seed, index)
        base = BasePaths.draw(
            view, guide, duration, sampling(count, x, rng).draws(size, steps), rng
        )
        features = network.features(base)
        if index == 0 and _unfamiliar(network, base, features):
            caveats.append("the coefficients are outside the range that it was trained on")
        weights = (network(features) + base.log_ratio().sum(0)).double().exp()
        return weighted(weights, base.payouts()).unflatten(1, (len(x), size, count)).mean(2)

    per_chunk = max(1, CHUNK // (size * steps * x.numel()))
    moments = average(job, groups, per_chunk, (4, len(x)), x)
    value, stderr, mass, ess = normalised(moments, groups * size)
    if not network.guided:  # The paper takes the plain mean.
        value, stderr = moments.mean[0], moments.stderr[0]
    if not value.isfinite().all():
        raise InputError("the equation gives NaN or infinity on the NGO's paths: use the default")
    if not reliable(mass, ess, groups * size, slack=0.1).all():
        caveats.append(f"its weights miss the drift's paths (ESS {ess.min():,.0f})")
    return Solution(
        value.to(x), stderr.to(x), None, ess.to(x), "ngo", groups * size, steps
    ), caveats


@torch.no_grad()
def _unfamiliar(network: Network, base: BasePaths, features: Tensor) -> bool:
    """Whether some coordinate of some point is out of range on a third of a few paths."""
    rows = torch.arange(len(base.signs)).reshape(len(base.view.dynamics.x), -1)[:, :32]
    shares = [network.outside(features[:, :, rows]).float().mean((0, 2))]
    if isinstance(base.view, Linearised):
        guess = base.view.network
        read = guess.read(base.view, base.times[1], base.y[1, rows.flatten()])[0]
        shares.append(guess.outside(read).unflatten(0, rows.shape).float().mean(1))
    return bool(torch.stack(shares).max() > 1 / 3)
