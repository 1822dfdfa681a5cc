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
from metagen.pde.ngo.scheme import Paths, StepNetwork, coarse_pairs, coarsened, simulate

MAX_BASE_DIM = 128  # Past it, the base's matrices cost more than they save.
COST_RATIO = 150  # Of a path of a costly drift to a draw of the base, roughly.
SLOPE_RIDGE = 1e-4  # For a drift's slope along a direction in which the paths hardly spread.
JITTER = 1e-10  # Gives a singular covariance a Cholesky factor.
TINY = 1e-200
USEFUL = 0.8  # A base that leaves a larger share of the variance does not repay its draws.
# Draws of the base for each pair of paths. A small run may take more, up to `SPARE_DRAWS` in all.
MIN_DRAWS = 2
MAX_DRAWS = 64
SPARE_DRAWS = 2**13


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
        y = paths.y[1:].unflatten(1, (points, -1))
        drift = paths.drift[1:].unflatten(1, (points, -1))
        mean = y[-1].mean(1, keepdim=True)
        y = _centred_over_nodes(y)
        drift = _centred_over_nodes(drift)
        gram = _ridged((y.mT @ y).double(), SLOPE_RIDGE)
        slope = torch.linalg.solve_ex(gram, (y.mT @ drift).double())[0].to(y)

        h = paths.times.diff()
        middles = paths.times[:-1] + h / 2
        identity = torch.eye(dim).to(y)
        noise = torch.stack([dynamics.factor(s, identity).times(identity) for s in middles])
        left = (dynamics.duration - middles)[:, None, None, None]
        loadings = noise[:, None] @ torch.linalg.matrix_exp(left * slope.nan_to_num(0, 0, 0))
        covariance = torch.tensordot(h.double(), loadings.double().mT @ loadings.double(), 1)
        return cls(mean, loadings, torch.linalg.cholesky_ex(_ridged(covariance, JITTER))[0].to(y))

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
        few = coarse_pairs(pairs)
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
    equation = dynamics.equation
    times = paths.times
    y = paths.y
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
    points, pairs = paid.shape
    base = GaussianBase.fit(dynamics, paths)
    twin = _paired(_payoffs(dynamics, base.driven_by(paths.dw[:, : 2 * pairs])), points)

    # Each half of the pairs takes its slope from the other half, which keeps the mean at zero.
    control = _centred_halves(twin)
    target = _centred_halves(paid)
    slope = (control * target).sum(-1) / control.square().sum(-1)
    slope = slope.nan_to_num(0, 0, 0).flip(1)[..., None]
    explained = (slope * control).square().sum((1, 2))
    rest = (target - slope * control).square().sum((1, 2))
    helps = rest < USEFUL * target.square().sum((1, 2))
    if not helps.any():
        return torch.zeros_like(paid)

    # The cheapest split of the variance, in draws for each pair. An exact base would take no end.
    best = (COST_RATIO * explained / rest)[helps].max().sqrt()
    draws = best.clamp(MIN_DRAWS, max(MAX_DRAWS, SPARE_DRAWS // pairs)).item()
    means = _base_means(dynamics, base, math.ceil(pairs * draws), rng)

    # Spread the scramblings' errors over the pairs, so that the pairs' variance includes them.
    groups = means.shape[1]
    mean = means.mean(1, keepdim=True)
    errors = (means - mean)[:, torch.arange(pairs) % groups] * math.sqrt(pairs / (groups - 1))
    level = mean + errors - errors.mean(1, keepdim=True)
    return (helps[:, None, None] * slope * (twin - level).unflatten(1, (2, -1))).flatten(1).to(paid)


def _base_means(dynamics: Dynamics, base: GaussianBase, draws: int, rng: torch.Generator) -> Tensor:
    """The base's mean payoff in each scrambling of about `draws` Sobol points, (points, groups)."""
    groups, size = Sobol.layout(draws)
    room = max(CHUNK // (SCRAMBLINGS * base.mean.numel()), 1)
    piece = min(size, 1 << (room.bit_length() - 1))  # A power of two, which divides `size`.
    noise = Sobol(groups, base.mean, rng)
    means = []
    for _ in range(size // piece):
        payoffs = _payoffs(dynamics, base.ends(next(noise.draws(piece, 1))))
        means.append(payoffs.view(-1, piece, groups).mean(1))
    return torch.stack(means).mean(0)


def _payoffs(dynamics: Dynamics, ends: Tensor) -> Tensor:
    """At the base's `ends` (points, count, dim), which may lie where the payoff is undefined."""
    return dynamics.payoff(ends.flatten(0, 1)).nan_to_num(0, 0, 0).reshape(len(ends), -1)


def _centred_over_nodes(values: Tensor) -> Tensor:
    """(nodes, points, paths, dim), less each node's mean, as (points, nodes · paths, dim)."""
    return (values - values.mean(2, keepdim=True)).transpose(0, 1).flatten(1, 2)


def _centred_halves(values: Tensor) -> Tensor:
    """(points, pairs) as (points, 2, pairs / 2), less each half's mean."""
    halves = values.unflatten(1, (2, -1)).double()
    return halves - halves.mean(-1, keepdim=True)


def _paired(values: Tensor, points: int) -> Tensor:
    """The mean of each path and its mirror image, (points, pairs)."""
    return values.reshape(points, 2, -1).mean(1)


def _ridged(gram: Tensor, strength: float) -> Tensor:
    return gram + torch.diag_embed(strength * gram.diagonal(0, -2, -1) + TINY)
