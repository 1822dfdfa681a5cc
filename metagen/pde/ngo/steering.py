"""Paths that a guess of u and ∇u steers: one Newton step on a semi-linear equation.

Over each step, the slopes α = ∂f/∂u and β = ∂f/∂z are held at their values at its start. The paths
take the drift σβ, so they need no weights, and α discounts them. What is left of the source is read
at the guess, with an error of second order in the guess's.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.linearisation import Linearisation, linearise
from metagen.pde.ngo.guess import Value
from metagen.pde.ngo.regression import controlled
from metagen.pde.ngo.scheme import LearnedScheme, Paths, State, coarse_pairs, coarsened
from metagen.stochastic.seeding import normal

SMALL_EXPONENT = 1e-4  # Stands for smaller ones, whose weights would be lost in rounding.


class Node(NamedTuple):
    """What is known of one time: the `guess` there, and u's mean Hessian σᵀ∇²uσ, (dim, dim)."""

    guess: Callable[[Tensor], Value]
    hessian: Tensor


class Weights(NamedTuple):
    """A step's discount exp(αh), and the weights of its two ends in a discounted integral.

    They are exact for an integrand that is linear in time, however large αh is.
    """

    discount: Tensor
    start: Tensor
    end: Tensor

    @classmethod
    def of(cls, alpha: Tensor, h: Tensor) -> "Weights":
        exponent = (alpha * h).double()
        safe = exponent.where(exponent.abs() > SMALL_EXPONENT, SMALL_EXPONENT)
        mean = safe.expm1() / safe
        start = (mean - 1) / safe
        return cls(exponent.exp().to(h), h * start.to(h), h * (mean - start).to(h))


def expansion(dynamics: Dynamics, s: Tensor, y: Tensor, guess: Value) -> Linearisation:
    """The source less r·u, linearised around the `guess` at the states `y`."""
    z = dynamics.factor(s, y).transposed_times(guess.p)
    terms = linearise(dynamics, s, y, guess.u, z)
    rate = dynamics.rate(s, y)
    return terms._replace(f=terms.f - rate * terms.u, df_du=terms.df_du - rate.detach())


def unheld(held: Linearisation, u: Tensor, z: Tensor, f: Tensor) -> Tensor:
    """The part of the source `f` at (u, z) that the slopes of `held` do not account for."""
    return f - held.df_du * u - vecdot(held.df_dz, z)


def steered(
    scheme: LearnedScheme, state: State, s: Tensor, h: Tensor, dw: Tensor, held: Linearisation
) -> State:
    """One step with the added drift σβ."""
    return scheme.step(state, s, h, dw + h * held.df_dz)


def sample(
    scheme: LearnedScheme, times: Tensor, nodes: Sequence[Node], pairs: int, rng: torch.Generator
) -> dict[str, Tensor]:
    """Simulate `pairs` pairs of independent paths from the one point of `scheme`.

    Returns:
        Tensors (1, pairs), whose means are the estimate's `value`, its `gap` from a grid of half
        the steps, the `scale` of a payout, and the `stiffness` of a step.
    """
    x = scheme.dynamics.x
    draws = normal((len(times) - 1, 2 * pairs, x.shape[-1]), x, rng)
    values, scales, paths = _payouts(scheme, times, nodes, draws)
    with torch.no_grad():
        few = coarse_pairs(pairs)
        coarse_times, coarse_draws = coarsened(times, draws[:, : 2 * few])
        # With the network on both grids, their errors could cancel by chance.
        analytic = LearnedScheme(scheme.dynamics, None)
        coarse = _payouts(analytic, coarse_times, nodes[::2], coarse_draws)[0]
        gaps = torch.zeros_like(values)
        gaps[: 2 * few] = (values[: 2 * few] - coarse) * (pairs / few)
    found = {"value": values, "gap": gaps, "scale": scales}
    found = {name: each.view(1, pairs, 2).mean(-1) for name, each in found.items()}
    return found | {"stiffness": paths.stiffness(scheme.dynamics)[:, None]}


def _payouts(
    scheme: LearnedScheme, times: Tensor, nodes: Sequence[Node], draws: Tensor
) -> tuple[Tensor, Tensor, Paths]:
    """Each path's estimate of u, the size of what it pays, and the paths."""
    dynamics = scheme.dynamics
    states = [scheme.start(draws.shape[1])]
    y = states[0].y
    total = y.new_zeros(len(y))
    discount = y.new_ones(len(y))
    controls = y.new_zeros(4, len(y))
    start = expansion(dynamics, times[0], y, nodes[0].guess(y.detach()))
    for n, draw in enumerate(draws):
        h = times[n + 1] - times[n]
        states.append(steered(scheme, states[-1], times[n], h, h.sqrt() * draw, start))
        y = states[-1].y
        with torch.no_grad():
            guess = nodes[n + 1].guess(y)
        end = expansion(dynamics, dynamics.just_before(times[n + 1]), y, guess)
        weights = Weights.of(start.df_du, h)
        source = weights.start * start.intercept + weights.end * unheld(start, end.u, end.z, end.f)
        with torch.no_grad():
            terms = weights.discount.sqrt() * _martingales(start, nodes[n].hessian, draw, h)
            controls += discount * terms
        total = total + discount * (source - terms[0] - terms[1])
        discount = discount * weights.discount
        start = expansion(dynamics, times[n + 1], y, guess) if dynamics.timeline.nudge else end
    payoff = dynamics.payoff(y)
    values = controlled((total + discount * payoff)[None], controls[:, None])[0]
    scales = payoff.abs().maximum(values.abs()).detach()  # The source may pay all of it.
    return values, scales, Paths.through(times, states, times.diff().sqrt()[:, None, None] * draws)


def _martingales(start: Linearisation, hessian: Tensor, draw: Tensor, h: Tensor) -> Tensor:
    """Terms of mean zero, (4, rows). The first two are u's own Taylor terms in a step's noise."""
    along = vecdot(start.z, draw)
    bend = vecdot(draw @ hessian, draw) - hessian.trace()
    ridge = along.square() - vecdot(start.z, start.z)
    radial = vecdot(draw, draw) - draw.shape[-1]
    return torch.stack([h.sqrt() * along, h / 2 * bend, h * ridge, h * radial])
