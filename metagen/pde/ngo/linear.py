"""Linear equations: a few paths of the true drift, and many of a Gaussian base that mimics them.

The base is the linear drift that fits the paths best. Its end point has a law in closed form, so a
draw of it takes no time step and no call of the drift. Driven by a path's own noise, it is a
control variate (Peherstorfer, Willcox and Gunzburger's multifidelity Monte Carlo).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.chunks import CHUNK
from metagen.pde.montecarlo.noise import SCRAMBLINGS, Antithetic, Sobol
from metagen.pde.montecarlo.schemes import OVERFLOW
from metagen.pde.ngo.scheme import Paths, StepNetwork, coarsened, simulate

MAX_BASE_DIM = 128  # Past it, the base's matrices cost more than they save.
COST_RATIO = 150  # Of a path of a costly drift to a draw of the base, roughly.
THINNING = 4  # One pair of paths in this many also runs on the coarser grid.


@dataclass(frozen=True)
class GaussianBase:
    """For each point, the end `mean` + Σ dWₙ·`loadings`ₙ of a process with a linear drift."""

    mean: Tensor  # (points, 1, dim)
    loadings: Tensor  # (steps, points, dim, dim)
    scale_tril: Tensor  # (points, dim, dim): of the end's covariance.

    @classmethod
    def fit(cls, dynamics: Dynamics, paths: Paths) -> "GaussianBase":
        """Regress the drift on the state, over all the nodes of each point's paths."""
        points, dim = dynamics.x.shape
        y, drift = (each[1:].unflatten(1, (points, -1)) for each in (paths.y, paths.drift))
        mean = y[-1].mean(1, keepdim=True)
        y, drift = (
            (each - each.mean(2, keepdim=True)).transpose(0, 1).flatten(1, 2) for each in (y, drift)
        )
        gram, h = (y.mT @ y).double(), paths.times.diff()
        slope = torch.linalg.solve_ex(_ridged(gram, 1e-4), (y.mT @ drift).double())[0].to(y)
        middles, identity = paths.times[:-1] + h / 2, torch.eye(dim).to(y)
        noise = torch.stack([dynamics.factor(s, identity).times(identity) for s in middles])
        left = (dynamics.duration - middles)[:, None, None, None]
        loadings = noise[:, None] @ torch.linalg.matrix_exp(left * slope.nan_to_num(0, 0, 0))
        covariance = torch.tensordot(h.double(), loadings.double().mT @ loadings.double(), 1)
        return cls(mean, loadings, torch.linalg.cholesky_ex(_ridged(covariance, 1e-10))[0].to(y))

    def driven_by(self, dw: Tensor) -> Tensor:
        """The ends (points, count, dim) for the increments (steps, count, dim)."""
        return self.mean + (dw[:, None] @ self.loadings).sum(0)

    def ends(self, draws: Tensor) -> Tensor:
        """The ends (points, count, dim) for standard normal `draws` (count, dim)."""
        return self.mean + draws @ self.scale_tril.mT


def sample(
    dynamics: Dynamics, network: StepNetwork | None, steps: int, pairs: int, rng: torch.Generator
) -> dict[str, Tensor]:
    """Simulate `pairs` mirrored pairs of paths from each point.

    Returns:
        Tensors (points, pairs), whose means are the estimate's `value`, its `gap` from a grid of
        half the steps, the `scale` of a payout, the share of paths `lost` to explosions, and the
        `stiffness` of a step.
    """
    points, dim = dynamics.x.shape
    times = dynamics.grid(steps)
    draws = torch.stack(list(Antithetic(pairs, dynamics.x, rng).draws(2, steps)))
    paths = simulate(dynamics, network, times, draws)
    paid, lost = (_paired(each, points) for each in payouts(dynamics, paths))
    with torch.no_grad():
        few = min(max(pairs // THINNING, 32), pairs)
        shared = draws.unflatten(1, (2, -1))[:, :, :few].flatten(1, 2)
        # With the network on both grids, their errors could cancel by chance.
        coarse = payouts(dynamics, simulate(dynamics, None, *coarsened(times, shared)))[0]
        gaps = torch.zeros_like(paid)
        gaps[:, :few] = (paid[:, :few] - _paired(coarse, points)) * (pairs / few)
        usable = dim <= MAX_BASE_DIM and not lost.any()
        control = _control(dynamics, paths, paid, rng) if usable else 0
    found = {"value": paid - control, "gap": gaps, "scale": paid.detach().abs(), "lost": lost}
    return found | {"stiffness": paths.stiffness(dynamics)[:, None]}


def payouts(dynamics: Dynamics, paths: Paths) -> tuple[Tensor, Tensor]:
    """Each path's discounted payoff and source by the trapezoid rule, and whether it exploded."""
    times, y, equation = paths.times, paths.y, dynamics.equation
    lost = ~(y.detach().abs().amax((0, 2)) < OVERFLOW)
    if lost.any():
        y = y.where(~lost[:, None], y[0])

    def costs(s: Tensor, y: Tensor) -> Tensor:
        zeros = torch.zeros_like(y)
        source = dynamics.source(s, y, zeros[:, 0], zeros)
        return torch.stack([dynamics.rate(s, y).expand_as(source), source])

    paid = dynamics.payoff(y[-1])
    if equation.source is None and not callable(equation.rate):
        paid = paid * torch.exp(-dynamics.rate(times[0], y[0]) * times[-1])
    else:
        ends = [costs(dynamics.just_before(s), at) for s, at in zip(times[1:], y[1:], strict=True)]
        fresh = len(ends) if dynamics.timeline.nudge else 1
        starts = [*map(costs, times[:fresh], y), *ends[fresh - 1 : -1]]
        h = times.diff()[:, None]
        rate, source = ((torch.stack(starts) + torch.stack(ends)) * h[:, None] / 2).unbind(1)
        discounts = (-rate.cumsum(0)).exp()
        # The mean discount within a step, in a form that is exact for a constant rate.
        within = discounts * (1 + rate / 2 * (1 + rate / 3 * (1 + rate / 4)))
        paid = paid * discounts[-1] + (within * source).sum(0)
    if not (paid.isfinite() | lost).all():
        raise InputError("the equation gives NaN or infinity on the NGO's paths: use the default")
    return paid.masked_fill(lost, 0), lost.to(paid)


def _control(dynamics: Dynamics, paths: Paths, paid: Tensor, rng: torch.Generator) -> Tensor:
    """A term of mean zero that moves with `paid`: the base's payoff less that of other draws."""
    (points, pairs), base = paid.shape, GaussianBase.fit(dynamics, paths)

    def payoff(ends: Tensor) -> Tensor:
        return dynamics.payoff(ends.flatten(0, 1)).nan_to_num(0, 0, 0).reshape(points, -1)

    twin = _paired(payoff(base.driven_by(paths.dw[:, : 2 * pairs])), points)
    # Each half of the pairs takes its slope from the other half, which keeps the mean at zero.
    a, b = (each.unflatten(1, (2, -1)).double() for each in (twin, paid))
    a, b = (each - each.mean(-1, keepdim=True) for each in (a, b))
    slope = ((a * b).sum(-1) / a.square().sum(-1)).nan_to_num(0, 0, 0).flip(1)[..., None]
    explained, rest = (slope * a).square().sum((1, 2)), (b - slope * a).square().sum((1, 2))
    helps = rest < 0.8 * b.square().sum((1, 2))
    if not helps.any():
        return torch.zeros_like(paid)
    # The cheapest split of the variance, in draws for each pair. An exact base would take no end.
    best = (COST_RATIO * explained / rest)[helps].max().sqrt()
    count = math.ceil(pairs * best.clamp(2, max(64, 2**13 // pairs)).item())
    (groups, size), room = Sobol.layout(count), max(CHUNK // (SCRAMBLINGS * base.mean.numel()), 1)
    noise, piece = Sobol(groups, base.mean, rng), min(size, 1 << (room.bit_length() - 1))
    pieces = (payoff(base.ends(next(noise.draws(piece, 1)))) for _ in range(size // piece))
    means = torch.stack([each.view(points, piece, groups).mean(1) for each in pieces]).mean(0)
    # Spread the scramblings' errors over the pairs, so that the pairs' variance includes them.
    mean = means.mean(1, keepdim=True)
    errors = (means - mean)[:, torch.arange(pairs) % groups] * math.sqrt(pairs / (groups - 1))
    level = mean + errors - errors.mean(1, keepdim=True)
    return (helps[:, None, None] * slope * (twin - level).unflatten(1, (2, -1))).flatten(1).to(paid)


def _paired(values: Tensor, points: int) -> Tensor:
    """The mean of each path and its mirror image, (points, pairs)."""
    return values.reshape(points, 2, -1).mean(1)


def _ridged(gram: Tensor, strength: float) -> Tensor:
    return gram + torch.diag_embed(strength * gram.diagonal(0, -2, -1) + 1e-200)
