"""Base processes dY = b(s, Y) ds + σ(s) dW. Times broadcast against `y[..., 0]`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from metagen.stochastic.seeding import normal

Field = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Schedule:
    """A diagonal volatility σ(s), whose square is linear between evenly spaced knots.

    Its integral is exact, so any network's output can serve as a volatility and keep the
    Gaussian marginals in closed form.

    Args:
        rates: σ² at the knots, of shape (knots, d) or (knots, 1).
        horizon: The time of the last knot. The first is at 0.

    Example:
        >>> Schedule.constant(torch.tensor([2.0])).clock(torch.tensor(0.5))
        tensor([2.])
    """

    rates: Tensor
    horizon: float

    @classmethod
    def constant(cls, volatility: Tensor, horizon: float = 1.0) -> "Schedule":
        """Return the schedule that stays at `volatility`, of shape (), (1) or (d)."""
        return cls(volatility.square().reshape(1, -1).expand(2, -1), horizon)

    def rate(self, s: Tensor) -> Tensor:
        """Return σ²(s), of shape (..., d), for times `s` (...)."""
        knot, fraction = self._locate(s)
        return torch.lerp(self.rates[knot], self.rates[knot + 1], fraction)

    def clock(self, s: Tensor) -> Tensor:
        """Return ∫₀ˢ σ², of shape (..., d), for times `s` (...)."""
        knot, fraction = self._locate(s)
        whole = self.rates.cumsum(0) - (self.rates + self.rates[0]) / 2
        before = self.rates[knot]
        part = fraction * (before + torch.lerp(before, self.rates[knot + 1], fraction)) / 2
        return (whole[knot] + part) * self.horizon / (len(self.rates) - 1)

    def _locate(self, s: Tensor) -> tuple[Tensor, Tensor]:
        position = s * (len(self.rates) - 1) / self.horizon
        knot = position.long().clamp(0, len(self.rates) - 2)
        return knot, (position - knot)[..., None].to(self.rates)


@dataclass(frozen=True)
class Step:
    """One step of a path: from `y` at time `s`, by the increment `dw`, to `y_next` at `s + h`."""

    s: Tensor
    h: Tensor
    y: Tensor
    dw: Tensor
    y_next: Tensor


class Process:
    """A diffusion with a given drift, stepped by Euler-Maruyama.

    Override `step` for another scheme.

    Args:
        drift: b(s, y), from times (...) and points (..., d) to (..., d).
        schedule: The volatility σ(s).
    """

    def __init__(self, drift: Field, schedule: Schedule) -> None:
        self.drift = drift
        self.schedule = schedule

    def step(self, s: Tensor, h: Tensor, y: Tensor, dw: Tensor) -> Tensor:
        """Advance `y` (..., d) from `s` to `s + h` with the Brownian increment `dw` (..., d)."""
        return y + self.drift(s, y) * h[..., None] + self.schedule.rate(s).sqrt() * dw

    def walk(self, y: Tensor, times: Tensor, rng: torch.Generator) -> Iterator[Step]:
        """Simulate paths, holding one step at a time.

        Args:
            y: Where the paths start, (..., d).
            times: The increasing times of the grid, (steps + 1).
            rng: Draws the Brownian increments.

        Yields:
            Each `Step` in turn.
        """
        for s, end in pairwise(times):
            h = end - s
            dw = h.sqrt()[..., None] * normal(y.shape, y, rng)
            step = Step(s, h, y, dw, self.step(s, h, y, dw))
            yield step
            y = step.y_next


class HeunProcess(Process):
    """A `Process` stepped by Heun's scheme, of weak order two, with the noise's exact variance."""

    def step(self, s: Tensor, h: Tensor, y: Tensor, dw: Tensor) -> Tensor:
        """Average the drift at `y` and at the end of an Euler step."""
        clock, length = self.schedule.clock, h[..., None]
        noise = ((clock(s + h) - clock(s)) / length).sqrt() * dw
        first = length * self.drift(s, y)
        return y + (first + length * self.drift(s + h, y + first + noise)) / 2 + noise


class GaussianProcess(Process):
    """The drift b = −reversion · σ² y, whose transitions are Gaussian in closed form.

    Args:
        reversion: The pull towards 0, from 0 for Brownian motion.
        schedule: The volatility σ(s).
    """

    def __init__(self, reversion: float, schedule: Schedule) -> None:
        super().__init__(lambda s, y: -reversion * schedule.rate(s) * y, schedule)
        self.reversion = reversion

    def transition(self, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        """Return (decay, variance) with Y_end | Y_start ~ N(decay · Y_start, variance)."""
        return self._after(self.schedule.clock(end) - self.schedule.clock(start))

    def since_start(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `transition` from time 0 to `s`."""
        return self._after(self.schedule.clock(s))

    def _after(self, elapsed: Tensor) -> tuple[Tensor, Tensor]:
        if self.reversion == 0:
            return torch.ones_like(elapsed), elapsed
        exponent = -self.reversion * elapsed
        return exponent.exp(), -torch.expm1(2 * exponent) / (2 * self.reversion)

    def marginal(self, s: Tensor, x: Tensor, noise: Tensor) -> Tensor:
        """Y_s given Y_0 = x, from standard normal `noise`, with no time steps."""
        decay, variance = self.since_start(s)
        return decay * x + variance.clamp_min(1e-20).sqrt() * noise

    def step(self, s: Tensor, h: Tensor, y: Tensor, dw: Tensor) -> Tensor:
        """Take the exact transition, with `dw` as its noise."""
        decay, variance = self.transition(s, s + h)
        return decay * y + (variance / h[..., None]).sqrt() * dw


def brownian(schedule: Schedule) -> GaussianProcess:
    """dY = σ dW."""
    return GaussianProcess(0.0, schedule)


def ornstein_uhlenbeck(schedule: Schedule) -> GaussianProcess:
    """dY = −½σ²Y ds + σ dW, which leaves N(0, I) unchanged."""
    return GaussianProcess(0.5, schedule)
