"""The base paths that an operator reads, and an equation's coefficients along them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.equations.dynamics import Dynamics


class LinearView:
    """A linear equation whose paths have a constant volatility σ, with drifts in units of σ."""

    def __init__(self, dynamics: Dynamics) -> None:
        y = dynamics.start[:1]
        self.dynamics = dynamics
        self.factor = dynamics.factor(0 * dynamics.duration, y)
        times = dynamics.grid(4 * dynamics.cells + 3)  # Odd, so that no cycle hides between them.
        first = self.factor.entries(y)
        steady = all(torch.allclose(dynamics.factor(s, y).entries(y), first) for s in times)
        if dynamics.timeline.nudge or not steady:
            raise InputError(
                "the paper's NGO, and one from a file of format 1, take even steps and need a "
                "constant volatility and coefficients with no jump in time: use method='ngo'"
            )

    def drift(self, s: Tensor, y: Tensor) -> Tensor:
        """The equation's own σ⁻¹μ."""
        self.dynamics.factor(s, y)  # This notices a volatility that differs where the paths go.
        return self.factor.solve(self.dynamics.drift(s, y))

    def coefficients(self, s: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The drift, the rate and the source that the operator is to integrate."""
        source = self.dynamics.source(s, y, torch.zeros_like(y[:, 0]), torch.zeros_like(y))
        return self.drift(s, y), self.dynamics.rate(s, y), source

    def unfamiliar(self, s: Tensor, y: Tensor) -> Tensor:
        """Where a network behind the coefficients is outside its range, in the shape of `y`."""
        return torch.zeros_like(y, dtype=torch.bool)


@dataclass(frozen=True)
class BasePaths:
    """Y = start + σW at evenly spaced `times`, drawn without calling the drift.

    `w` holds W as (nodes, rows, dim), where the rows run through each point's paths in turn.
    """

    view: LinearView
    times: Tensor
    w: Tensor

    @property
    def h(self) -> Tensor:
        return self.times[1]

    @cached_property
    def y(self) -> Tensor:
        return self.for_rows(self.view.dynamics.start) + self.view.factor.times(self.w)

    @cached_property
    def coefficients(self) -> list[Tensor]:
        """The drift, the rate and the source at every node."""
        return self.along(self.view.coefficients, self.y)

    @property
    def drift(self) -> Tensor:
        """The equation's drift less the base's, at every node."""
        return self.coefficients[0]

    def log_ratio(self) -> Tensor:
        """Each path's log density if W were Brownian, less that under the base.

        It is zero here, but carries the derivative in the time, of which `w` has none.
        """
        ratio = self.h.detach() / self.h
        squares = self.w.diff(dim=0).square() / self.h.detach()
        return (squares * (1 - ratio) + ratio.log()).sum((0, -1)) / 2

    def payouts(self) -> Tensor:
        """The discounted payoff and source of each path, by the trapezoid rule."""
        _, rates, sources = self.coefficients
        rates = torch.cumulative_trapezoid(rates.reshape(len(rates), -1), dim=0) * self.h
        discounts = torch.cat([0 * rates[:1], -rates]).exp()
        payoffs = discounts[-1] * self.view.dynamics.payoff(self.y[-1])
        return payoffs + torch.trapezoid(discounts * sources, dim=0) * self.h

    def along(self, function: Callable[..., Iterable[Tensor]], *nodes: Tensor) -> list[Tensor]:
        """Each result of `function(s, ...)`, stacked over the nodes."""
        results = [function(*arguments) for arguments in zip(self.times, *nodes, strict=True)]
        return [torch.stack(column) for column in zip(*results, strict=True)]

    def for_rows(self, points: Tensor) -> Tensor:
        """Each point's entry, once for each of its paths."""
        return points.repeat_interleave(self.w.shape[1] // len(points), 0)


def even_times(duration: Tensor, steps: int) -> Tensor:
    """The nodes of `steps` equal steps."""
    return duration * torch.linspace(0, 1, steps + 1).to(duration)


def brownian_paths(view: LinearView, duration: Tensor, draws: Iterable[Tensor]) -> BasePaths:
    """Paths from every point on the same standard normal `draws`, one (count, dim) a step."""
    noise = torch.stack(list(draws)).repeat(1, len(view.dynamics.x), 1)
    times = even_times(duration, len(noise))
    w = (times[1].detach().sqrt() * noise).cumsum(0)
    return BasePaths(view, times, torch.cat([torch.zeros_like(w[:1]), w]))
