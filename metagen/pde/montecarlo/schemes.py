"""Time-stepping schemes: each moves a batch of paths and keeps their Feynman-Kac accounts."""

import math
from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor

from metagen.pde.equations.domains import Domain
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.heston import Heston
from metagen.pde.equations.inputs import all_finite
from metagen.pde.equations.walls import Walls
from metagen.pde.montecarlo.crossing import Bridges, Crossing
from metagen.pde.montecarlo.integration import Step
from metagen.stochastic.girsanov import log_weight
from metagen.stochastic.processes import Process

OVERFLOW = 1e12
NEGLIGIBLE = 1e-7  # A weight under which a path counts as having left.


class Scheme:
    """A batch of paths and their accounts, so that u = E[earned + weight · payoff(y)] at the end.

    Args:
        dynamics: The equation.
        y: The first states, (rows, dim).
        steps: Of the grid, for a scheme that prepares for it.

    Attributes:
        weight: Each row's discount, likelihood ratio and chance of not having left the domain.
        earned: Its part of u so far, from the source and the boundary.
        pieces: The lengths and the noise of the finest grid's steps within the present one.
    """

    stable = False  # Whether steps of any length keep paths bounded.

    def __init__(self, dynamics: Dynamics, y: Tensor, steps: int = 0) -> None:
        self.dynamics, self.y = dynamics, y
        self.weight = y.new_ones(len(y))
        self.earned = self.log_ratio = y.new_zeros(len(y))
        self.pieces: deque[tuple[Tensor, Tensor]] = deque()

    def advance(self, s: Tensor, h: Tensor, dw: Tensor) -> None:
        """Take one step from `s` to `s + h`, with the Brownian increments `dw` (rows, dim)."""
        raise NotImplementedError

    def keep(self, rows: Tensor) -> None:
        """Go on with `rows` alone, and with empty accounts."""
        self.y, self.weight = self.y[rows], self.weight[rows]
        self.earned = self.log_ratio = torch.zeros_like(self.weight)


def coupled(schemes: Sequence[Scheme]) -> list[Step]:
    """The steps for `integrate`, with each coarser scheme told of the finest one's noise."""
    domain = schemes[0].dynamics.domain
    if domain is None or domain.flat:
        return [scheme.advance for scheme in schemes]
    for level, scheme in enumerate(schemes):
        scheme.pieces = deque(maxlen=2**level)

    def finest(s: Tensor, h: Tensor, dw: Tensor) -> None:
        for scheme in schemes:
            scheme.pieces.append((h, dw))
        schemes[0].advance(s, h, dw)

    return [finest, *(scheme.advance for scheme in schemes[1:])]


class EulerScheme(Scheme):
    """Euler-Maruyama paths, of weak order 1. Other schemes change `move`, and keep the walls."""

    # Noise is mirrored with its path. That leaves its law as it is, and keeps two grids together.
    _signs: Tensor | None = None

    def move(self, s: Tensor, h: Tensor, dw: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the next states, and the rate and the source that hold during the step."""
        return self.dynamics.step(s, h, self.y, dw), *self.costs(s, self.y)

    def costs(self, s: Tensor, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """The rate, and the source of a linear equation if it has one."""
        rate = self.dynamics.rate(s, y)
        if self.dynamics.equation.source is None:
            return rate, None
        zeros = torch.zeros_like(y)
        return rate, self.dynamics.source(s, y, zeros[:, 0], zeros)

    def advance(self, s: Tensor, h: Tensor, dw: Tensor) -> None:
        domain, walls = self.dynamics.domain, self.dynamics.walls
        y_next, rate, source = self.move(s, h, dw if self._signs is None else dw * self._signs)
        if y_next.requires_grad:  # One infinite row would turn every gradient into NaN.
            y_next = y_next.clamp(-OVERFLOW, OVERFLOW)
        if walls is not None:
            y_next = self.reflected(walls, s, h, y_next)
        weight = self.weight * torch.exp(-rate * h)
        elapsed = h
        if domain is not None:
            stay, elapsed = self._absorb(domain, s, (h, dw), y_next, rate)
            weight = weight * stay
            # A path that has left waits at its last state inside, where the functions are defined.
            y_next = _blend(self.y, y_next, weight.detach().sign()[:, None])
        if source is not None:
            self.earned = self.earned + self.weight * source * _annuity(rate, elapsed)
        self.y, self.weight = y_next if walls is None else walls.wrap(y_next), weight

    def reflected(self, walls: Walls, s: Tensor, h: Tensor, y_next: Tensor) -> Tensor:
        """Bring the ends of a step back inside the reflecting walls."""
        dynamics = self.dynamics
        inside, signs = walls.reflect(y_next, dynamics.factor(s, self.y))
        self._signs = signs if signs is None or self._signs is None else signs * self._signs
        if dynamics.transport is not None and walls.mirrors is not None:
            # No probability passes the wall, so there a∇p = 2 advection · p along the normal.
            # The density at a state beyond it is that at its image, times this slope's effect.
            wall = walls.confine(inside.lerp(y_next, 0.5))
            advection = dynamics.transport.advection(dynamics.clock(s), dynamics.position(wall))
            shift = dynamics.factor(s, wall).precision_times(inside - y_next)
            exponent = torch.linalg.vecdot(dynamics.push(wall, advection), shift)
            self.weight = self.weight * torch.exp(-2 * exponent)
        return inside

    def keep(self, rows: Tensor) -> None:
        super().keep(rows)
        self._signs = None if self._signs is None else self._signs[rows]

    def _absorb(
        self, domain: Domain, s: Tensor, step: tuple[Tensor, Tensor], y_next: Tensor, rate: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Pay the boundary value on the share that exits. Return the rest, and the time inside."""
        dynamics, equation, y, h = self.dynamics, self.dynamics.equation, self.y, step[0]
        lengths, noises = zip(*(self.pieces or [step]), strict=True)
        noise = torch.stack(noises, 1) if len(noises) > 1 else noises[0][:, None]
        ends = y, y_next, domain.gaps(y), domain.gaps(y_next)
        spans = torch.stack(lengths).expand(len(y), -1)
        bridges = Bridges(*ends, dynamics.factor(s, y), spans, noise)

        def boundary(point: Tensor) -> Tensor:
            inside = point if dynamics.walls is None else dynamics.walls.confine(point)
            return dynamics.boundary(s + h / 2, inside)

        share = (h / (dynamics.duration + s * equation.elliptic)).item()
        timed = equation.source is not None or equation.boundary is not None
        crossing = Crossing(domain, share, boundary if callable(equation.boundary) else None, timed)
        stay, time, paid = crossing(bridges, self.weight)
        if equation.boundary is not None:
            paid = paid if crossing.boundary else (1 - stay) * dynamics.boundary(s, y)
            discount = torch.exp(-rate * (time / (1 - stay).clamp_min(NEGLIGIBLE)).minimum(h))
            self.earned = self.earned + self.weight * paid * discount
        return stay, h * stay + time if timed else h


class HeunScheme(EulerScheme):
    """The trapezoid rule for every coefficient; weak order 2 if the noise is additive."""

    _costs: tuple[Tensor, Tensor | None] | None = None

    def move(self, s: Tensor, h: Tensor, dw: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        dynamics, y, end = self.dynamics, self.y, self.dynamics.just_before(s + h)
        noise = dynamics.factor(s, y).times(dw)
        if dynamics.constant_factor is None:  # Both ends in time, one in space, as Itô asks.
            noise = (noise + dynamics.factor(end, y).times(dw)) / 2
        halfway = torch.addcmul(y + noise, drift := dynamics.drift(s, y), h / 2)
        guess = torch.addcmul(halfway, drift, h / 2)
        y_next = torch.addcmul(halfway, dynamics.drift(end, guess), h / 2)
        rate, source = self._costs or self.costs(s, y)
        rate_next, source_next = costs = self.costs(end, y_next)
        self._costs = None if dynamics.timeline.nudge else costs
        if source is not None and source_next is not None:
            source = (source + source_next) / 2
        return y_next, (rate + rate_next) / 2, source


class HestonScheme(EulerScheme):
    """The steps of Heston's own `model`, for an equation with a constant rate and no source."""

    stable = True

    def __init__(self, dynamics: Dynamics, y: Tensor, steps: int = 0, *, model: Heston) -> None:
        super().__init__(dynamics, y)
        self.model, self.smooth, self.length = model, model.smooth, math.nan

    def move(self, s: Tensor, h: Tensor, dw: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        if h.requires_grad or not math.isclose(h.item(), self.length, rel_tol=1e-5):
            self.length, self.constants = h.item(), self.model.constants(h)
        return self.model.step(self.y, dw, self.constants, self.smooth), *self.costs(s, self.y)


class GirsanovScheme(EulerScheme):
    """Paths of a `base` process, weighted by dP/dQ up to their exit; weak order 1."""

    def __init__(self, dynamics: Dynamics, y: Tensor, steps: int, base: Process) -> None:
        super().__init__(dynamics, y)
        self.base = base

    def move(self, s: Tensor, h: Tensor, dw: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        dynamics, y = self.dynamics, self.y
        a = dynamics.factor(s, y).solve(dynamics.drift(s, y) - self.base.drift(s, y))
        change = log_weight(a, dw, h).where(self.weight > 0, 0)
        self.weight, self.log_ratio = self.weight * change.exp(), self.log_ratio + change
        return self.base.step(s, h, y, dw), *self.costs(s, y)


def _blend(old: Tensor, new: Tensor, share: Tensor) -> Tensor:
    """`new` where `share` is 1 and `old` where it is 0. If all is finite, lerp is far faster."""
    mixed = old.lerp(new, share)
    return mixed if all_finite(mixed) else new.where(share > 0, old)


def _annuity(rate: Tensor, time: Tensor) -> Tensor:
    """∫₀ᵗ exp(−rate·s) ds."""
    exponent = rate * time
    small = exponent.abs() < 1e-4
    safe = torch.where(small, 1, exponent)
    return time * torch.where(small, 1 - exponent / 2, -torch.expm1(-safe) / safe)
