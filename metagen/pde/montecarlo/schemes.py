"""Time-stepping schemes: each moves a batch of paths and keeps their Feynman-Kac accounts."""

import torch
from torch import Tensor

from metagen.pde.equations.domains import Domain, crossing
from metagen.pde.equations.dynamics import Dynamics
from metagen.stochastic.girsanov import log_weight
from metagen.stochastic.processes import Process

OVERFLOW = 1e12


class EulerScheme:
    """Euler-Maruyama paths from the states `y` (rows, dim); weak order 1.

    Each row has a `weight` (its discount, likelihood ratio and chance of not having left the
    domain) and the `earned` part of u, from the source and the boundary.
    """

    def __init__(self, dynamics: Dynamics, y: Tensor) -> None:
        self.dynamics, self.y = dynamics, y
        self.weight = y.new_ones(len(y))
        self.earned = self.log_ratio = y.new_zeros(len(y))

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
        """Take one step with the Brownian increments `dw`."""
        y_next, rate, source = self.move(s, h, dw)
        if y_next.requires_grad:  # One infinite row would turn every gradient into NaN.
            y_next = y_next.clamp(-OVERFLOW, OVERFLOW)
        weight, elapsed = self.weight * torch.exp(-rate * h), h
        if self.dynamics.domain is not None:
            stay, elapsed = self._absorb(self.dynamics.domain, s, h, y_next, rate)
            weight = weight * stay
            # A path that has left waits at its last state inside, where the functions are defined.
            y_next = torch.where(weight[:, None] > 0, y_next, self.y)
        if source is not None:
            self.earned = self.earned + self.weight * source * _annuity(rate, elapsed)
        self.y, self.weight = y_next, weight

    def keep(self, rows: Tensor) -> None:
        """Go on with `rows` alone, and with empty accounts."""
        self.y, self.weight = self.y[rows], self.weight[rows]
        self.earned = self.log_ratio = torch.zeros_like(self.weight)

    def _absorb(
        self, domain: Domain, s: Tensor, h: Tensor, y_next: Tensor, rate: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Pay the boundary value on the share that exits. Return the rest, and the time inside."""
        dynamics, y = self.dynamics, self.y
        factor = dynamics.factor(s, y)
        stay, fraction, face = crossing(domain, y, y_next, factor, h)
        if dynamics.equation.boundary is not None:
            exit_point = y
            if callable(dynamics.equation.boundary):
                spread = (h * factor.variances().expand_as(y).amax(-1)).sqrt()
                reach = ((y_next - y).norm(dim=-1) + 2 * spread).detach()
                exit_point = domain.project(y.lerp(y_next, fraction[:, None]), face, reach[:, None])
            paid = dynamics.boundary(s + h / 2, exit_point) * torch.exp(-rate * h * fraction)
            self.earned = self.earned + self.weight * (1 - stay) * paid.where(stay != 1, 0)
        return stay, h * (stay + (1 - stay) * fraction)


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


class GirsanovScheme(EulerScheme):
    """Paths of a `base` process, weighted by dP/dQ up to their exit; weak order 1."""

    def __init__(self, dynamics: Dynamics, y: Tensor, base: Process) -> None:
        super().__init__(dynamics, y)
        self.base = base

    def move(self, s: Tensor, h: Tensor, dw: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        dynamics, y = self.dynamics, self.y
        a = dynamics.factor(s, y).solve(dynamics.drift(s, y) - self.base.drift(s, y))
        change = log_weight(a, dw, h).where(self.weight > 0, 0)
        self.weight, self.log_ratio = self.weight * change.exp(), self.log_ratio + change
        return self.base.step(s, h, y, dw), *self.costs(s, y)


def _annuity(rate: Tensor, time: Tensor) -> Tensor:
    """∫₀ᵗ exp(−rate·s) ds."""
    exponent = rate * time
    small = exponent.abs() < 1e-4
    safe = torch.where(small, 1, exponent)
    return time * torch.where(small, 1 - exponent / 2, -torch.expm1(-safe) / safe)
