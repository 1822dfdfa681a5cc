"""Semi-linear equations: a backward regression, one Newton step on the PDE, and its remainder.

Around a surrogate (û, ẑ), with a = ∂f/∂u and b = ∂f/∂z there, the source is

    f(u, z) = f(û, ẑ) + a (u − û) + b·(z − ẑ) + R.

Without R the equation is linear, with drift μ + σb and rate r − a, so the linear solver serves it.
R is of second order in the surrogate's error, and nested paths estimate it.
"""

import math
from itertools import chain, islice

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.linearisation import linearise
from metagen.pde.montecarlo.chunks import CHUNK, average, late_progress
from metagen.pde.montecarlo.integration import integrate
from metagen.pde.montecarlo.moments import Moments
from metagen.pde.montecarlo.noise import Independent
from metagen.pde.montecarlo.schemes import EulerScheme, coupled
from metagen.pde.montecarlo.simulation import simulate, time_grids
from metagen.pde.solvers.surrogate import Basis, Surrogate
from metagen.stochastic.seeding import generator, normal, uniform

PATHS = 10_000  # The default.
MAX_DIM = 1000
MAX_SLICES = 128
MAX_SWEEPS = 4
NEWTON_STEPS = 5
NODES = 8
BRANCHES = 8
FIT, REMAINDER = 2, 3  # Random streams.


class NewtonScheme(EulerScheme):
    """Euler paths of the linearised equation, with û's Taylor terms as control variates.

    They are ẑ·dW and ½(dWᵀH dW − εᵀHε) for H = σᵀ∇²û σ. With ε = √h sign(dW), the second has mean
    zero, and takes one Hessian-vector product where tr H would take `dim` of them.
    """

    def __init__(
        self, dynamics: Dynamics, y: Tensor, steps: int = 0, *, surrogate: Surrogate
    ) -> None:
        super().__init__(dynamics, y)
        self.surrogate = surrogate
        self.activity = y.new_zeros(len(y))  # ∫ |a| + |b|² ds: how many time scales f spans.

    def move(self, s: Tensor, h: Tensor, dw: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        dynamics, y = self.dynamics, self.y
        signs = h.sqrt() * dw.sign()
        u, z, curvature = self.surrogate(s, y, dw + signs)
        line = linearise(dynamics, s, y, u, z)
        # These limits keep a wild corner of û from throwing a path; they vanish as h does.
        limit = 4 / h.item() ** 0.5
        a, b = line.df_du.clamp_max(1 / h.item()), line.df_dz.clamp(-limit, limit)
        rate = dynamics.rate(s, y) - a
        control = torch.linalg.vecdot(z, dw) + torch.linalg.vecdot(curvature, dw - signs) / 2
        self.earned = self.earned - self.weight * torch.exp(-rate * h) * control
        self.activity = self.activity + h.detach() * (a.abs() + torch.linalg.vecdot(b, b))
        return dynamics.step(s, h, y, dw + b * h), rate, line._replace(df_du=a, df_dz=b).intercept

    def keep(self, rows: Tensor) -> None:
        super().keep(rows)
        self.activity = self.activity[rows]


@torch.no_grad()
def fit(dynamics: Dynamics, paths: int, seed: int) -> tuple[Surrogate, float]:
    """Regress u along paths. The sample, the basis and the time grid all grow with `paths`.

    If the fitted drift σb leads paths away from where the fit was made, fit again along them.
    Also returns how many time scales of the source a typical path spans.
    """
    dim, duration = dynamics.equation.dim, dynamics.duration.item()
    if dim > MAX_DIM:
        raise InputError(f"dim is {dim:,}, but the limit for a semi-linear equation is {MAX_DIM:,}")
    rng, effort = generator(seed, FIT), max(paths / PATHS, 0.1) ** (1 / 6)
    rows, width = int((8192 if dim <= 8 else 4096) * effort), int(80 * effort)
    slices = min(int(max(16 * effort, 3 * dynamics.stiffness * duration)), MAX_SLICES)
    slices = max(slices, 2 * dynamics.cells)
    states = led = _visited(EulerScheme(dynamics, _scattered(dynamics, rows, rng)), slices, rng)
    for sweep in range(MAX_SWEEPS):
        sample = states[torch.arange(rows) % len(states), torch.arange(rows)]
        sample = sample[sample.isfinite().all(-1)]
        basis = Basis(dynamics, sample, width, rng)
        if dynamics.equation.elliptic:
            return _iterate(Surrogate(basis, sample, 0), sample, rng), 0.0
        surrogate = _sweep(Surrogate(basis, sample, slices), states, rng)
        pilot = NewtonScheme(dynamics, _scattered(dynamics, 512, rng), surrogate=surrogate)
        shift = _separation(_visited(pilot, slices, rng)[-1], led[-1])
        activity = pilot.activity.nan_to_num(0, 0).quantile(0.75).item()
        needed = min(int(4 * activity), MAX_SLICES)
        if sweep == MAX_SWEEPS - 1 or (shift < 1.5 and needed <= 1.5 * slices):
            break
        slices, (free, guided) = max(slices, needed), _scattered(dynamics, rows, rng).chunk(2)
        led = _visited(NewtonScheme(dynamics, guided, surrogate=surrogate), slices, rng)
        states = torch.cat([_visited(EulerScheme(dynamics, free), slices, rng), led], 1)
    return surrogate, activity


def _scattered(dynamics: Dynamics, rows: int, rng: torch.Generator) -> Tensor:
    """Starts around the points, at every distance up to half the paths' reach, to learn ∇u.

    In a few dimensions single paths stray far from the rest, so some starts lie farther out.
    """
    y = dynamics.start[torch.arange(rows) % len(dynamics.x)]
    share = uniform((rows, 1), y, rng)
    reach = dynamics.duration.sqrt() * (share / 2 + 3 / dynamics.equation.dim * share**4)
    moved = y + dynamics.factor(y.new_zeros(()), y).times(reach * normal(y.shape, y, rng))
    moved = moved if dynamics.walls is None else dynamics.walls.confine(moved)
    if dynamics.domain is None:
        return moved
    return moved.where(dynamics.domain.gaps(moved).amin(-1, keepdim=True) > 0, y)


def _visited(scheme: EulerScheme, slices: int, rng: torch.Generator) -> Tensor:
    """The states at the start of each step, (steps, rows, dim)."""
    states, draws = [], Independent(len(scheme.y), scheme.y, rng).draws

    def step(s: Tensor, h: Tensor, dw: Tensor) -> None:
        states.append(scheme.y)
        scheme.advance(s, h, dw)

    for times in islice(time_grids(scheme.dynamics, slices), 3):
        integrate([step], times, draws(1, slices))
    return torch.stack(states)


def _separation(new: Tensor, old: Tensor) -> Tensor:
    """The distance between two clouds' medians in standard deviations, less its noise."""
    centre = old.nanmedian(0).values
    spread = 1.48 * (old - centre).abs().nanmedian(0).values
    squared = ((new.nanmedian(0).values - centre) / spread).nan_to_num(0).square().sum()
    return (squared - 2 * new.shape[-1] / len(new)).clamp_min(0).sqrt()


def _sweep(surrogate: Surrogate, states: Tensor, rng: torch.Generator) -> Surrogate:
    """Dynamic programming: each slice is fitted to paths that end on the next.

    Twice the value of two half steps, less that of a whole one, is of second order in the step.
    """
    dynamics = surrogate.dynamics
    with late_progress("fitting u", len(states)) as advance:
        for index in reversed(range(len(states))):
            # Paths read a slice from a step before its time, so a quarter of its data is there.
            early = torch.arange(states.shape[1], device=states.device)[:, None] % 4 == 0
            y = states[max(index - 1, 0)].where(early, states[index])
            schemes = [NewtonScheme(dynamics, y, surrogate=surrogate) for _ in range(2)]
            times = surrogate.times[index].lerp(
                surrogate.times[index + 1], y.new_tensor([0, 0.5, 1])
            )
            integrate(coupled(schemes), times, Independent(len(y), y, rng).draws(1, 2))
            fine, coarse = (w.earned + w.weight * surrogate.value(times[-1], w.y) for w in schemes)
            surrogate.fit(index, y, 2 * fine - coarse)
            advance(1)
    return surrogate


def _iterate(surrogate: Surrogate, y: Tensor, rng: torch.Generator) -> Surrogate:
    """Newton's method for an elliptic equation: refit to whole paths of the linearised one."""
    for _ in range(NEWTON_STEPS):
        scheme = NewtonScheme(surrogate.dynamics, y, surrogate=surrogate)
        draws = Independent(len(y), y, rng).draws(1, 16)
        outcome = simulate([scheme], time_grids(surrogate.dynamics, 16), draws, rng)
        surrogate.fit(0, y, outcome.value[0].masked_fill(outcome.lost[0], torch.nan))
    return surrogate


@torch.no_grad()
def remainder(start: Tensor, surrogate: Surrogate, paths: int, steps: int, seed: int) -> Moments:
    """E ∫ weight · R ds from each state in `start`, where a path branches at one of eight times."""
    dynamics, points = surrogate.dynamics, len(start)
    stride = 2 * math.ceil(max(min(steps, MAX_SLICES), surrogate.slices) / (2 * NODES))

    def job(index: int, count: int) -> Tensor:
        rng = generator(seed, REMAINDER, index)
        scheme = NewtonScheme(dynamics, start.repeat_interleave(count, 0), surrogate=surrogate)
        total = torch.zeros_like(scheme.weight)
        turns = torch.randint(NODES, total.shape, generator=rng).to(total.device)
        draws, half = Independent(len(total), scheme.y, rng).draws, stride // 2
        for times in islice(time_grids(dynamics, NODES * stride), 8):
            for turn, leg in enumerate(times.unfold(0, stride + 1, stride)):
                integrate([scheme.advance], leg[: half + 1], draws(1, half))
                rows, span = (
                    (scheme.weight > 1e-4) & (turns == turn),
                    NODES * (leg[-1] - leg[0]),
                )
                if rows.any():
                    rest = _nested(surrogate, leg[half], scheme.y[rows], 2 * NODES * stride, rng)
                    total[rows] += (scheme.weight[rows] * rest * span).nan_to_num(0, 0, 0)
                integrate([scheme.advance], leg[half:], draws(1, half))
            if not (scheme.weight > 1e-4).any():
                break
        return total.reshape(points, count)

    per_chunk = max(1, CHUNK // (points * max(dynamics.equation.dim, 16)))
    return average(job, max(paths // 64, 128), per_chunk, (points,), dynamics.x, "correcting u")


def _nested(surrogate: Surrogate, s: Tensor, y: Tensor, steps: int, rng: torch.Generator) -> Tensor:
    """R at the states `y`, from pairs of paths that differ only in the sign of their first step.

    A pair's mean estimates u, and its difference z − ẑ. Noise in those would inflate R, so the
    jackknife takes off what the two halves of the sample show of that.
    """
    dynamics = surrogate.dynamics
    grids = time_grids(dynamics, steps)
    times = next(grids)
    if not dynamics.equation.elliptic:
        times = times[int((times - s).abs().argmin()) :]
    draws = Independent(BRANCHES * len(y), y, rng).draws(1, len(times) - 1)
    first = next(draws)
    paired = chain([torch.cat([first, -first])], (draw.repeat(2, 1) for draw in draws))
    scheme = NewtonScheme(dynamics, y.repeat(2 * BRANCHES, 1), surrogate=surrogate)
    outcome = simulate([scheme], chain([times], grids), paired, rng)
    up, down = outcome.value.masked_fill(outcome.lost, torch.nan).reshape(2, 2, -1, len(y))
    u, z, f, a, b = linearise(dynamics, s, y, *surrogate(s, y)[:2])
    u_errors = ((up + down) / 2).mean(1) - u
    slopes = (up - down) / (2 * (times[1] - times[0]).sqrt())
    z_errors = (slopes[..., None] * first.reshape(*slopes.shape, -1)).mean(1)

    def rest(du: Tensor, dz: Tensor) -> Tensor:
        return dynamics.source(s, y, u + du, z + dz) - f - a * du - torch.linalg.vecdot(b, dz)

    halves = rest(u_errors[0], z_errors[0]) + rest(u_errors[1], z_errors[1])
    return 2 * rest(u_errors.mean(0), z_errors.mean(0)) - halves / 2
