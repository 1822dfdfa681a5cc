"""A density as the mean, over forward paths, of the density of their last step.

This needs no derivative of a coefficient, keeps the mass by construction, and serves any walls and
any volatility. Its noise grows as the step shrinks, and the faster the more dimensions there are.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.equations import probes
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.guesses import GEOMETRIC
from metagen.pde.equations.inputs import call
from metagen.pde.equations.volatility import Factor
from metagen.pde.montecarlo.chunks import CHUNK
from metagen.pde.montecarlo.forward import ForwardScheme, LastStep, Smoothing
from metagen.pde.montecarlo.importance import GaussianMixture, fit_mixture
from metagen.pde.montecarlo.integration import integrate
from metagen.pde.montecarlo.noise import Antithetic, Independent
from metagen.pde.montecarlo.roughness import rough_order
from metagen.pde.montecarlo.run import Run
from metagen.pde.montecarlo.sampler import Sampler
from metagen.pde.montecarlo.schemes import coupled
from metagen.pde.montecarlo.simulation import Outcome
from metagen.stochastic.seeding import uniform

MAX_DIM = 5  # Above it, too few last steps reach a point.
BRANCHES = 8  # Most of the noise arises late, so each trunk splits into this many paths
BRANCH_SHARE = 1 / 8  # for this last share of the steps.
PATHS_PER_TRUNK = 4, 2  # What a trunk counts as: in one dimension, and in more, which are noisier.
MIN_TRUNKS = 512  # Fewer would leave the error bar itself uncertain.
OFFERS = 4  # Draws from which each path picks its start, so that few start with no weight.
MAX_DENSITIES = 2**21  # Branches × points in one chunk.
PILOT_PATHS = 512
MIN_STEPS = 32  # With fewer, the last step would smooth away much of what the others build.
MAX_FIRST_STEPS = 1024
STEPS_PER_REVERSION = 16  # The coarsest of three grids then has four in the drift's time scale,
STEPS_PER_CROSSING = 32  # and its last step seldom meets two opposite walls.
WEAK_NOISE = 1 / 30  # Of the fastest rate of spreading: a direction with less is smoothed.
FLOOR = 0.01  # Of the mean covariance: smoothing for states at which a varying noise vanishes.
LAYER = 4.0  # Variances of a step: how far from a wall its error reaches, with the coarser grid's.
COLLAPSED = 64  # Roundings of a coordinate. A smaller spread is the rounding itself.
MAX_PRESSED = 0.01  # The share of paths that may run into a reflecting wall with no noise across.


@dataclass(frozen=True)
class Start:
    """The initial density of `dynamics` within its domain, and a `mixture` that resembles it."""

    dynamics: Dynamics
    mixture: GaussianMixture

    def sample(self, count: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        """Independent states (count, dim) in path coordinates, and the mass that each carries."""
        dynamics = self.dynamics
        x, masses = self.mixture.weighted_sample(
            lambda x: _initial(dynamics, x), count * OFFERS, rng
        )
        totals = masses.detach().abs().view(count, OFFERS).cumsum(1)
        passed = totals[:, :-1] <= totals[:, -1:] * uniform((count, 1), totals, rng)
        picks = OFFERS * torch.arange(count, device=x.device) + passed.sum(1)
        sizes = masses[picks].detach().abs()
        mass = masses[picks] / sizes.where(sizes > 0, 1) * totals[:, -1] / OFFERS
        x = x[picks].to(dynamics.x).where(sizes[:, None] > 0, dynamics.x[0].detach())
        return x if dynamics.change is None else dynamics.change.forward(x), mass.to(x)


@dataclass(frozen=True)
class LastStepSampler(Sampler):
    """Paths of the process `dynamics` from `start`. All the points share them."""

    start: Start = field(kw_only=True)
    smoothing: Smoothing = field(kw_only=True)

    def run(self, paths: int, steps: int, compare: bool = False, stream: int = 0) -> Run:
        worth = PATHS_PER_TRUNK[self.dynamics.equation.dim > 1]
        trunks = max(math.ceil(paths / worth), min(paths, MIN_TRUNKS))
        run = super().run(trunks, steps, compare, stream)
        return replace(run, paths=math.ceil(paths * run.paths / trunks))

    @torch.no_grad()
    def unseen_error(self, run: Run) -> Tensor:
        """Within a step of a reflecting wall, the error in √h that a `Stretch` does not remove.

        It is about the relative change of the noise over a step's spread, plus the part of the
        density's slope that the smoothing flattens.
        """
        dynamics = self.dynamics
        walls = dynamics.walls
        if walls is None or walls.mirrors is None:
            return torch.zeros_like(run.scale)
        y = dynamics.start
        s = dynamics.just_before(dynamics.duration)
        h = dynamics.duration / run.steps
        factor = dynamics.factor(s, y)
        noise = factor.covariance(y)
        shares = y.new_zeros(len(y))
        if not walls.separable or factor.matrix is not None:
            for unit in torch.eye(y.shape[-1]).to(y):
                moved = y + h.sqrt() * factor.times(unit.expand_as(y))
                change = dynamics.factor(s, moved).covariance(y) - noise
                shares = shares.maximum(change.norm(dim=(-2, -1)) / noise.norm(dim=(-2, -1)) / 2)
        own = walls.mirrors.variances(y, factor)
        whole = Factor(
            y.new_ones(()), torch.linalg.cholesky_ex(noise + self.smoothing.covariance).L
        )
        rates = walls.mirrors.variances(y, whole)
        slopes = walls.mirrors.across(y, dynamics.drift(s, y)).abs() * (h / rates).sqrt()
        nearness = torch.exp(-walls.mirrors.gaps(y).square() / (LAYER * h * rates))
        errors = nearness * (shares[:, None] + slopes * (1 - own / rates))
        errors = errors.nan_to_num(0, 0).amax(-1)
        return run.scale * (errors if self.stencil is None else errors.max())

    def room(self) -> int:
        points, dim = self.dynamics.x.shape
        return max(2, min(CHUNK // max(dim, self.width), MAX_DENSITIES // points) // BRANCHES * 2)

    def outcome(
        self, draws: Iterator[Tensor], count: int, steps: int, grids: int, rng: torch.Generator
    ) -> Outcome:
        dynamics = self.dynamics
        origin, mass = self.start.sample(count, rng)
        schemes = [ForwardScheme(dynamics, origin, steps >> level, rng) for level in range(grids)]
        advances = coupled(schemes)
        times = dynamics.grid(steps)
        stride = 2 ** (grids - 1)
        split = stride * int((1 - BRANCH_SHARE) * steps / stride)
        integrate(advances, times[: split + 1], (next(draws) for _ in range(split)))
        for scheme in schemes:
            scheme.keep(torch.arange(count, device=origin.device).repeat(BRANCHES))
        fresh = Independent(count * BRANCHES, origin, rng)
        integrate(advances, times[split:], fresh.draws(1, steps - split))

        targets = dynamics.start
        densities = [LastStep(scheme, self.smoothing).density(targets) for scheme in schemes]
        value = mass * torch.stack([d.unflatten(1, (BRANCHES, -1)).mean(1) for d in densities])
        if dynamics.change is not None:
            value = value / dynamics.change.derivatives(targets)[1].prod(-1, keepdim=True)
        finite = torch.stack([scheme.y.isfinite().all(-1) for scheme in schemes])
        lost = ~(finite.unflatten(1, (BRANCHES, -1)).all(1)[:, None] & value.isfinite())
        value = value.masked_fill(lost, 0).flatten(1)
        never = torch.zeros_like(value, dtype=torch.bool)
        return Outcome(value, lost.flatten(1), never, value.detach(), never[0])


def last_step_sampler(
    backward: Sampler, extrapolated: bool, rng: torch.Generator
) -> LastStepSampler | None:
    """The forward sampler for the density that `backward` solves.

    Returns:
        None if there are too many dimensions, or the mass is not found, or most paths explode.

    Raises:
        InputError: If probability piles up on a wall or a point, where it has no density.
    """
    if backward.dynamics.equation.dim > MAX_DIM:
        return None
    dynamics = _forward_dynamics(backward.dynamics)
    with torch.no_grad():
        mixture = fit_mixture(lambda x: _initial(dynamics, x), dynamics.x, rng)
        if mixture is None:
            return None
        start = Start(dynamics, mixture)
        origin, _ = start.sample(PILOT_PATHS, rng)
        steps = _first_steps(dynamics, origin)
        pilot = ForwardScheme(dynamics, origin, steps, rng)
        noise = Independent(PILOT_PATHS, origin, rng)
        integrate(coupled([pilot]), dynamics.grid(steps), noise.draws(1, steps))
        _check_walls_are_noisy(pilot)
        ends = pilot.y[pilot.y.isfinite().all(-1)]
        if len(ends) < PILOT_PATHS / 2:
            return None
        return LastStepSampler(
            dynamics,
            backward.scheme,
            order=1 + extrapolated,
            extrapolated=extrapolated,
            # Mirrored noise gives both paths the same density at a centre of symmetry.
            sampling=Independent if backward.sampling is Antithetic else backward.sampling,
            seed=backward.seed,
            width=backward.width,
            stencil=backward.stencil,
            least_steps=_first_steps(dynamics, ends),
            rough_order=rough_order(dynamics, origin),
            bias_share=1.0,  # More steps add noise here, so the best balance has more bias.
            start=start,
            smoothing=_smoothing(dynamics, ends),
        )


def _forward_dynamics(backward: Dynamics) -> Dynamics:
    """The process itself, from time zero. Its payoff is the initial density."""
    assert backward.transport is not None
    equation = replace(
        backward.equation,
        initial=None,
        terminal=backward.equation.initial,
        horizon=backward.t,
        drift=backward.transport.velocity,
        rate=0.0,
        boundary=None,
    )
    # The points may all be positive although the initial density is not confined to that side.
    return Dynamics(equation, 0.0, backward.x, ruled_out=frozenset([GEOMETRIC]))


def _initial(dynamics: Dynamics, x: Tensor) -> Tensor:
    """The initial density at `x`, and zero where no path can start."""
    x = x.to(dynamics.x)
    inside = torch.ones_like(x[:, 0], dtype=torch.bool)
    if dynamics.equation.domain is not None:
        inside = dynamics.equation.domain.gaps(x)[:, 0] > 0
    if dynamics.change is not None:
        inside &= dynamics.change.forward(x).isfinite().all(-1)
    x = x.where(inside[:, None], dynamics.x[0].detach())
    assert dynamics.equation.terminal is not None
    return call("initial", dynamics.equation.terminal, x.shape[:1], x) * inside


def _first_steps(dynamics: Dynamics, y: Tensor) -> int:
    """Steps that follow the drift at the typical one of the states `y`, and the walls."""
    duration = dynamics.duration.item()
    reversion = probes.typical_spectral_radius(dynamics, y)
    wanted = duration * max(
        STEPS_PER_REVERSION * reversion, STEPS_PER_CROSSING / dynamics.crossing_time
    )
    return 4 * max(math.ceil(min(max(wanted, MIN_STEPS), MAX_FIRST_STEPS) / 4), dynamics.cells)


def _smoothing(dynamics: Dynamics, ends: Tensor) -> Smoothing:
    """What makes the last step as wide in noiseless directions as in noisy ones.

    Widths are relative to the spread of the paths' `ends`, so that units do not matter.
    """
    dim = ends.shape[-1]
    factor = dynamics.factor(dynamics.just_before(dynamics.duration), ends)
    noise = factor.covariance(ends).reshape(-1, dim, dim).double().nanmean(0)
    spread, collapsed = torch.linalg.cholesky_ex(ends.double().T.cov().reshape(dim, dim))
    resolution = COLLAPSED * torch.finfo(ends.dtype).eps * ends.abs().mean(0)
    if collapsed or (spread.diagonal() <= resolution).any():
        raise InputError(
            "by this time the paths have collapsed onto a point or a plane, so they have no "
            "density: shorten the time, or give more coordinates noise"
        )
    whitening = spread.inverse()
    rates, directions = torch.linalg.eigh(whitening @ noise @ whitening.T)
    wanted = max(rates.max().item(), 1 / dynamics.duration.item())
    directions = spread @ directions
    covariance = directions * (wanted * (rates < WEAK_NOISE * wanted)) @ directions.T
    reversion = covariance @ whitening.T @ whitening / 2
    if dynamics.equation.domain is not None:  # A pull would move the paths against the walls.
        reversion = torch.zeros_like(reversion)
    if dynamics.constant_factor is None:
        covariance = covariance + FLOOR * noise
    return Smoothing(covariance.to(ends), reversion.to(ends), ends.mean(0))


def _check_walls_are_noisy(pilot: ForwardScheme) -> None:
    dynamics = pilot.dynamics
    if dynamics.walls is None or (mirrors := dynamics.walls.mirrors) is None:
        return
    s, h = pilot.latest
    crossing = mirrors.gaps(pilot.y + h * dynamics.drift(s, pilot.y)) < 0
    noiseless = mirrors.variances(pilot.y, dynamics.factor(s, pilot.y)) == 0
    if (crossing & noiseless).any(-1).float().mean() > MAX_PRESSED:
        raise InputError(
            "the drift runs into a reflecting wall with no noise across it, so probability piles "
            "up there and has no density: give that coordinate noise, or hold it by a steep drift"
        )
