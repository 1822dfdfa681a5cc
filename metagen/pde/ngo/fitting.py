"""Fit a guess of u and ∇u at every node, backwards along a cloud of paths, and judge it.

The gradient p = ∇u solves the adjoint equation. So the targets of both are one step of their
equations from the next node's guess, averaged over a step and its mirror image, which cancels the
noise of first order.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.linearisation import Linearisation
from metagen.pde.ngo.guess import Guess, Probes, Value, adjoint_terms, payoff_at, source_at
from metagen.pde.ngo.scheme import LearnedScheme, State
from metagen.pde.ngo.steering import Node, Weights, expansion, steered, unheld
from metagen.stochastic.seeding import normal

SHIFT = 0.7  # Of the paths' final spread: enough to change a feature, but not its kind.
SHIFTED_FEATURES = 32  # The payoff is read at enough shifts to give about this many,
MAX_SHIFTS = 6  # each of which costs a call.
MAX_STEERING = 1.0  # Of a step's noise in each coordinate. A poor guess could ask for far more.
ROUNDS = 3
MAX_DIVERGENCE = 1.0  # Past it, the guess would be read far from where it was fitted.
PROBED_SHARE = 0.5  # The noisy residuals are scaled by this, towards the size of the true errors.

SEGMENTS = 16  # At each node, along which autograd's gradients are integrated,
PIECES = 32  # by a trapezoid rule that then errs by about 0.1% if the function is smooth.
MAX_MISMATCH = 0.03  # More than kinks explain.


class Fitted(NamedTuple):
    """The guess at each node, and how good it is.

    Attributes:
        nodes: One for each time.
        remainder: The size of the error that the guess leaves in the Newton step.
        divergence: Kullback and Leibler's, between the cloud and the paths that the guess steers.
    """

    nodes: list[Node]
    remainder: Tensor
    divergence: Tensor


class Step(NamedTuple):
    """What the fit found at the start of one step."""

    s: Tensor
    y: Tensor
    held: Linearisation
    weights: Weights
    guess: Guess


@torch.no_grad()
def fit(scheme: LearnedScheme, times: Tensor, paths: int, rng: torch.Generator) -> Fitted | None:
    """Fit the guesses for the one point of `scheme`.

    The payoff steers the first cloud of paths. If the fit would steer them elsewhere, it steers a
    new cloud and is made again, as in policy iteration.

    Args:
        scheme: Steps the paths.
        times: The nodes.
        paths: In a cloud.
        rng: Draws their noise.

    Returns:
        The fit, or None if paths explode, if the cloud does not settle, or if the equation's
        functions jump in the state.
    """
    earlier = None
    for _ in range(ROUNDS):
        fitted = _backward(scheme, times, paths, rng, earlier)
        if fitted is None or fitted.divergence <= MAX_DIVERGENCE:
            return fitted
        earlier = fitted.nodes
    return None


def _backward(
    scheme: LearnedScheme,
    times: Tensor,
    paths: int,
    rng: torch.Generator,
    earlier: Sequence[Node] | None,
) -> Fitted | None:
    dynamics = scheme.dynamics
    payoff = partial(payoff_at, dynamics)
    cloud, steerings = _cloud(scheme, times, paths, rng, earlier)
    ends = cloud[-1].y
    final = payoff(ends)
    typical = Value(final.u.median(), final.p.mean(0))
    if not final.u.isfinite().all() or not _differentiable(dynamics, times, cloud, typical):
        return None

    dim = ends.shape[-1]
    count = min(max(SHIFTED_FEATURES // dim, 1), MAX_SHIFTS)
    offsets = SHIFT * ends.std(0) * normal((count, dim), ends, rng)
    nodes = [Node(payoff, ends.new_zeros(dim, dim))]
    steps: list[Step] = []
    for n in reversed(range(len(times) - 1)):
        y = cloud[n].y
        centre = y.mean(0)
        shifts = torch.cat([torch.zeros_like(centre)[None], ends.mean(0) - centre + offsets])
        probes = Probes(dynamics, times[n], centre, shifts, typical)
        features = probes(y)
        predicted = steps[-1].guess.given(features) if steps else payoff(y)
        held = expansion(dynamics, times[n], y, predicted)
        later = nodes[-1].guess
        targets, hessian = _targets(scheme, times[n : n + 2], cloud[n], predicted, held, later, rng)
        if not (targets.u.isfinite().all() and targets.p.isfinite().all()):
            return None
        guess = Guess(probes, features, targets, normal((paths, 1), y, rng).sign())
        nodes.append(Node(guess, hessian))
        steps.append(Step(times[n], y, held, Weights.of(held.df_du, times.diff()[n]), guess))
    changes = torch.stack([step.held.df_dz for step in reversed(steps)]) - steerings
    divergence = times.diff() @ changes.square().sum(-1).mean(-1) / 2
    return Fitted(nodes[::-1], _remainder(dynamics, steps), divergence)


def _cloud(
    scheme: LearnedScheme,
    times: Tensor,
    paths: int,
    rng: torch.Generator,
    earlier: Sequence[Node] | None,
) -> tuple[list[State], Tensor]:
    """States at every node, about where the final paths will be, and the β that steered them."""
    dynamics = scheme.dynamics
    states = [scheme.start(paths)]
    steerings = []
    for n, h in enumerate(times.diff()):
        y = states[-1].y
        guess = earlier[n].guess(y) if earlier else payoff_at(dynamics, y)
        held = expansion(dynamics, times[n], y, guess)
        limit = MAX_STEERING / h.sqrt()
        held = held._replace(df_dz=held.df_dz.clamp(-limit, limit))
        dw = h.sqrt() * normal(y.shape, y, rng)
        states.append(steered(scheme, states[-1], times[n], h, dw, held))
        steerings.append(held.df_dz)
    return states, torch.stack(steerings)


def _targets(
    scheme: LearnedScheme,
    ends: Tensor,
    state: State,
    predicted: Value,
    held: Linearisation,
    later: Callable[[Tensor], Value],
    rng: torch.Generator,
) -> tuple[Value, Tensor]:
    """Noisy u and ∇u at the start of the step between two times, and the mean Hessian over it."""
    dynamics = scheme.dynamics
    s = ends[0]
    h = ends[1] - s
    end = dynamics.just_before(ends[1])
    weights = Weights.of(held.df_du, h)
    dw = h.sqrt() * normal(state.y.shape, state.y, rng)

    u = weights.start * held.intercept
    p = weights.start[:, None] * adjoint_terms(dynamics, s, state.y, predicted)[2]
    changes = []
    for side in (dw, -dw):
        y = steered(scheme, state, s, h, side, held).y
        guess = later(y)
        z = dynamics.factor(end, y).transposed_times(guess.p)
        f, df_du, pull = adjoint_terms(dynamics, end, y, guess)
        pull = pull + (df_du - held.df_du)[:, None] * guess.p
        u = u + (weights.discount * guess.u + weights.end * unheld(held, guess.u, z, f)) / 2
        p = p + (weights.discount[:, None] * guess.p + weights.end[:, None] * pull) / 2
        changes.append(z.mT @ side)
    return Value(u, p), (changes[0] + changes[1]) / (2 * h * len(dw))


def _remainder(dynamics: Dynamics, steps: Sequence[Step]) -> Tensor:
    """The size of what the linearised source leaves out, from the `steps`, last one first.

    A guess errs by the sum of the errors of the fits after it. One part is the regressions' noise,
    of which each fit has a draw. The other is what the features cannot follow. It lies in the
    residuals under far more noise, but it alone is common to the even and the odd steps, so the
    source's mixed second difference along those two sums isolates it.
    """
    y = steps[0].y
    noise = y.new_zeros(len(y), 1 + y.shape[-1])  # Errors of u and ∇u, side by side.
    halves = y.new_zeros(2, *noise.shape)
    from_noise = y.new_zeros(len(y))
    from_features = y.new_zeros(len(y))
    for n, step in enumerate(steps):
        discount = step.weights.discount
        noise = discount[:, None] * noise + torch.column_stack(step.guess.noise)
        halves = discount[:, None] * halves
        halves[n % 2] += PROBED_SHARE * torch.column_stack(step.guess.residuals)
        errors = torch.stack([noise, halves[0] + halves[1], halves[0] - halves[1]])
        noisy, together, opposed = _curvature(dynamics, step, errors)
        length = step.weights.start + step.weights.end
        from_noise = discount * from_noise + length * (noisy - step.held.f)
        from_features = discount * from_features + length * (together - opposed) / PROBED_SHARE**2
    unsure = from_features.std() / len(y) ** 0.5
    return from_noise.mean().abs() + from_features.mean().hypot(unsure)


def _curvature(dynamics: Dynamics, step: Step, errors: Tensor) -> Tensor:
    """For each of the `errors`, the mean of the source at the guess plus and minus it."""
    both = torch.cat([errors, -errors])
    y = step.y.repeat(len(both), 1)
    u = (step.held.u + both[..., 0]).flatten()
    dz = dynamics.factor(step.s, y).transposed_times(both[..., 1:].flatten(0, 1))
    z = step.held.z.repeat(len(both), 1) + dz
    f = (dynamics.source(step.s, y, u, z) - dynamics.rate(step.s, y) * u).view(2, len(errors), -1)
    return f.mean(0).where(f.isfinite().all(0), step.held.f)


def _differentiable(
    dynamics: Dynamics, times: Tensor, cloud: Sequence[State], typical: Value
) -> bool:
    """Whether autograd's gradients add up to the changes in the payoff and in the source.

    They do not if a function jumps, or hides from autograd. The adjoint equation is then wrong, and
    its own residuals would not show it.
    """

    def source(s: Tensor, y: Tensor) -> Value:
        f, gradient = source_at(dynamics, s, typical, y)
        return Value(f + dynamics.drift(s, y) @ typical.p, gradient)

    sizes = _line_integrals(partial(payoff_at, dynamics), cloud[-1].y, len(times) * SEGMENTS)
    for s, h, state in zip(times, times.diff(), cloud[1:], strict=False):
        sizes = sizes + h * _line_integrals(partial(source, s + h / 2), state.y, SEGMENTS)
    change, mismatch = sizes
    return bool(mismatch <= MAX_MISMATCH * change)


def _line_integrals(function: Callable[[Tensor], Value], y: Tensor, segments: int) -> Tensor:
    """The typical change in `function` between two states, and what its gradient misses of it."""
    starts, ends = y[: 2 * min(segments, len(y) // 2)].chunk(2)
    shares = torch.linspace(0, 1, PIECES + 1).to(y)[:, None, None]
    found = function(starts.lerp(ends, shares).flatten(0, 1))
    values = found.u.view(PIECES + 1, -1)
    slopes = vecdot(found.p.view(PIECES + 1, *starts.shape), ends - starts)
    changes = values[-1] - values[0]
    mismatches = changes - torch.trapezoid(slopes, dim=0) / PIECES
    return torch.stack([changes, mismatches]).square().mean(-1).sqrt()
