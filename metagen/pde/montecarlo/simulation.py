"""Run one batch of paths to its end, on several time grids that share their noise."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.inputs import all_finite
from metagen.pde.montecarlo.integration import integrate
from metagen.pde.montecarlo.noise import Independent
from metagen.pde.montecarlo.schemes import NEGLIGIBLE, OVERFLOW, Scheme, coupled

MAX_GRIDS = 512
MAX_GROWTH = 40.0  # An elliptic path is given up after e⁴⁰ times the time scale of its start.


@dataclass(frozen=True)
class Outcome:
    """What each path gave, (grids, rows). One that is `lost` to overflow has a `value` of zero."""

    value: Tensor
    lost: Tensor
    stuck: Tensor
    log_ratio: Tensor
    diverged: Tensor  # (rows,): whether the two finest grids end far apart.


def time_grids(dynamics: Dynamics, steps: int) -> Iterator[Tensor]:
    """Yield time grids of `steps` steps. A parabolic equation needs one.

    An elliptic one goes on until its paths exit. Its steps grow with the time elapsed, so every
    scale of exit time costs the same, up to the length at which the drift would be unstable.
    """
    if not dynamics.equation.elliptic:
        yield dynamics.grid(steps)
        return
    unit = torch.linspace(0, 1, steps + 1, dtype=torch.float64)
    longest = min(
        2 / dynamics.stiffness if dynamics.stiffness else math.inf, dynamics.crossing_time
    )
    scale = min(dynamics.duration.item(), longest)
    bend = math.log(longest / scale)
    for count in range(MAX_GRIDS if bend < MAX_GROWTH else int(MAX_GROWTH)):
        early = (count + unit).clamp_max(bend)
        yield (scale * (early.exp() * (1 + count + unit - early) - 1)).to(dynamics.x)


def simulate(
    schemes: Sequence[Scheme],
    grids: Iterator[Tensor],
    draws: Iterable[Tensor],
    rng: torch.Generator,
) -> Outcome:
    """Walk the first grid with `draws`; then the others, with the paths that are still inside."""
    dynamics, origin = schemes[0].dynamics, schemes[0].y
    steps = coupled(schemes)
    integrate(steps, next(grids), draws)
    log_ratio = _stack([scheme.log_ratio for scheme in schemes])
    lost, stuck = torch.zeros((2, *log_ratio.shape), dtype=torch.bool, device=origin.device)
    if dynamics.equation.elliptic:
        rows = torch.arange(len(origin), device=origin.device)
        value, log_ratio = torch.stack([each.earned for each in schemes]), log_ratio.clone()
        for times in grids:
            inside = _inside(schemes).any(0)
            if not inside.any():
                break
            rows = rows[inside]
            for scheme in schemes:
                scheme.keep(inside)
            integrate(steps, times, Independent(len(rows), origin, rng).draws(1, len(times) - 1))
            value = value.index_add(1, rows, torch.stack([each.earned for each in schemes]))
            log_ratio[:, rows] += torch.stack([each.log_ratio for each in schemes]).detach()
        stuck[:, rows] = _inside(schemes)
        lost[:, rows] = ~torch.stack([scheme.weight for scheme in schemes]).isfinite()
    else:
        value = _stack(
            [each.earned.addcmul(each.weight, dynamics.payoff(each.y)) for each in schemes]
        )
        lost = _stack([_exploded(scheme.y.detach(), origin.detach()) for scheme in schemes])
    if not all_finite(value) or lost.view(torch.uint8).max():
        lost = lost | ~value.isfinite()
        value = value.masked_fill(lost, 0)
    diverged = torch.zeros_like(lost[0])
    if len(schemes) > 1 and dynamics.equation.domain is None and not schemes[0].stable:
        fine, coarse = schemes[0].y, schemes[1].y
        apart, moved = (_squared_length(fine - other) for other in (coarse, origin))
        diverged = ~((4 * apart <= moved) | lost[0])
    return Outcome(value, lost, stuck, log_ratio.detach(), diverged)


def _stack(rows: list[Tensor]) -> Tensor:
    return torch.stack(rows) if len(rows) > 1 else rows[0][None]


def _squared_length(v: Tensor) -> Tensor:
    return v.square() @ v.new_ones(v.shape[-1])  # Far faster than a sum over a short last axis.


def _inside(schemes: Sequence[Scheme]) -> Tensor:
    return torch.stack([scheme.weight for scheme in schemes]) > NEGLIGIBLE


def _exploded(y: Tensor, origin: Tensor) -> Tensor:
    """Rows that overflowed, or that dwarf the typical row and would overflow in another step."""
    low, high = y.aminmax()
    if low.item() > -1e4 and high.item() < 1e4:
        return y.new_zeros(len(y), dtype=torch.bool)
    size = y.abs().amax(-1).nan_to_num(torch.inf)
    typical = torch.maximum(size.median(), origin.abs().max())
    return size >= (1e4 * (1 + typical)).clamp_max(OVERFLOW)
