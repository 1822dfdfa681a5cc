"""A guess of u and ∇u at one time, which can be read at any state.

Its features come from the equation itself: the payoff and the source, with their gradients. Where
the solution is made of the same ridges, wells or modes as they are, in whatever rotation, its
gradient is close to a matrix times theirs. Regression finds the matrices.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.volatility import derivative
from metagen.pde.ngo.scheme import noise_unit

PENALTIES = (1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 10.0, 1e3)  # To choose from, for each path.
LEAST_PENALTY = 1e-4  # For the few slopes that need none, in case their features are collinear.
PATHS_PER_FEATURE = 3  # With fewer, there are no matrices, only slopes that the coordinates share.
CONSTANT = 1e-4  # A feature that varies by a smaller share of its size shows only rounding.
REACH = 1.5  # A feature is held within this many times the largest size that it had in the fit.
TINY = 1e-30


class Value(NamedTuple):
    """A function's values, (rows,), and its gradients, (rows, dim)."""

    u: Tensor
    p: Tensor


def payoff_at(dynamics: Dynamics, y: Tensor) -> Value:
    """The payoff and its gradient, with no graph."""
    with torch.enable_grad():
        y = y.detach().requires_grad_()
        payoff = dynamics.payoff(y)
        return Value(payoff.detach(), derivative(payoff, y).nan_to_num(0, 0, 0))


def adjoint_terms(
    dynamics: Dynamics, s: Tensor, y: Tensor, held: Value
) -> tuple[Tensor, Tensor, Tensor]:
    """At the `held` u and p: f − r·u, its derivative in u, and the gradient of it plus μ·p in y."""
    z = dynamics.factor(s, y).transposed_times(held.p)
    with torch.enable_grad():
        y = y.detach().requires_grad_()
        u = held.u.detach().requires_grad_()
        f = dynamics.source(s, y, u, z) - dynamics.rate(s, y) * u
        total = f.sum() + (dynamics.drift(s, y) * held.p).sum()
        slopes = torch.autograd.grad(total, (u, y), materialize_grads=True)
    df_du, gradient = (slope.detach().nan_to_num(0, 0, 0) for slope in slopes)
    return f.detach(), df_du, gradient


def source_at(dynamics: Dynamics, s: Tensor, typical: Value, y: Tensor) -> tuple[Tensor, Tensor]:
    """f − r·u, and the gradient of it plus μ·p, at one `typical` u and p for all the states."""
    held = Value(typical.u.expand(len(y)), typical.p.expand_as(y))
    f, _, gradient = adjoint_terms(dynamics, s, y, held)
    return f, gradient


class Features(NamedTuple):
    """`vectors` (count, rows, dim), in units of the noise, and `scalars` (rows, count)."""

    vectors: Tensor
    scalars: Tensor


@dataclass(frozen=True)
class Probes:
    """Where the features of the time `s` are read.

    Attributes:
        centre: Of the paths at that time, (dim,).
        shifts: The payoff is read at the state plus each of them, (count, dim). The first is zero.
        typical: The one u and ∇u at which the source is read.
    """

    dynamics: Dynamics
    s: Tensor
    centre: Tensor
    shifts: Tensor
    typical: Value

    def __call__(self, y: Tensor) -> Features:
        unit = noise_unit(self.dynamics)
        payoffs = payoff_at(self.dynamics, (y + self.shifts[:, None]).flatten(0, 1))
        source, pull = source_at(self.dynamics, self.s, self.typical, y)
        gradients = torch.cat([payoffs.p.view(-1, *y.shape), pull[None]]) * unit
        x = (y - self.centre) / unit
        values = payoffs.u.view(-1, len(y))
        slope = gradients[0]
        products = [values[0].square(), vecdot(x, x), vecdot(x, slope), vecdot(slope, slope)]
        scalars = torch.stack([*values, source, *products], -1).nan_to_num(0, 0, 0)
        return Features(torch.cat([gradients, x[None]]), scalars)


class Scaling:
    """Centres features over their rows, and scales them by their spread over some axes."""

    def __init__(self, features: Tensor, together: tuple[int, ...]) -> None:
        self.mean = features.mean(-2, keepdim=True)
        spread = (features - self.mean).square().mean(together, keepdim=True).sqrt()
        self.gain = 1 / (spread + CONSTANT * self.mean.abs().mean(together, keepdim=True) + TINY)
        self.high = REACH * ((features - self.mean) * self.gain).abs().amax(-2, keepdim=True)

    def __call__(self, features: Tensor) -> Tensor:
        return ((features - self.mean) * self.gain).minimum(self.high).maximum(-self.high)


class Fit(NamedTuple):
    """A regression's slopes, and for each row what it would miss if that row were left out.

    `noise` is one draw of the error that the targets' noise leaves in the fitted values.
    """

    slopes: Tensor
    residuals: Tensor
    noise: Tensor


class Ridge:
    """Ridge regression on a centred `design`. Generalised cross-validation picks the penalty."""

    def __init__(self, design: Tensor) -> None:
        sizes, self.axes = torch.linalg.eigh((design.mT @ design).nan_to_num(0, 0, 0).double())
        self.axes = self.axes.to(design)
        self.sizes = sizes.clamp_min(0).to(design)
        self.rotated = design @ self.axes

    def fit(self, targets: Tensor, signs: Tensor) -> Fit:
        """Fit the centred `targets` (rows, columns). The `signs` (rows, 1) are random."""
        rows = len(targets)
        loads = self.rotated.mT @ targets
        gains = 1 / (self.sizes + rows * self.sizes.new_tensor(PENALTIES)[:, None])
        kept = gains * self.sizes
        left = targets.square().sum() - (gains * (2 - kept)) @ loads.square().sum(-1)
        gain = gains[(left / (rows - kept.sum(-1)).square()).argmin()]

        slopes = gain[:, None] * loads
        leverage = self.rotated.square() @ gain + 1 / rows
        residuals = (targets - self.rotated @ slopes) / (1 - leverage[:, None])
        flipped = signs * residuals  # The wild bootstrap.
        noise = self.rotated @ (gain[:, None] * (self.rotated.mT @ flipped)) + flipped.mean(0)
        return Fit(self.axes @ slopes, residuals, noise)


class Guess:
    """The regression of `targets` on the `features` of the same states.

    A few slopes do most of the work, and are not shrunk: for u, those of the scalars, and for ∇u,
    one for each vector. What they leave is fitted on every feature.

    Attributes:
        residuals: For each state, what the fit would miss without it.
        noise: A draw of the error that the targets' noise leaves at each state.
    """

    def __init__(self, probes: Probes, features: Features, targets: Value, signs: Tensor) -> None:
        self.probes = probes
        self.unit = noise_unit(probes.dynamics)
        self.for_vectors = Scaling(features.vectors, together=(-2, -1))
        self.for_scalars = Scaling(features.scalars, together=(-2,))
        count, rows, dim = features.vectors.shape
        self.has_matrices = PATHS_PER_FEATURE * count * dim <= rows
        vectors, scalars, design = self._designs(features)

        self.level = Value(targets.u.mean(), targets.p.mean(0))
        self.range = targets.u.aminmax()
        self.vector_mean = vectors.mean(1, keepdim=True)
        u = targets.u - self.level.u
        p = (targets.p - self.level.p) * self.unit
        vectors = (vectors - self.vector_mean).flatten(1)
        self.shared = Value(_least_squares(scalars.mT, u), _least_squares(vectors, p.flatten()))

        ridge = Ridge(design)
        for_u = ridge.fit((u - scalars @ self.shared.u)[:, None], signs)
        for_p = ridge.fit(p - (self.shared.p @ vectors).view_as(p), signs)
        self.slopes = torch.cat([for_u.slopes, for_p.slopes], -1)
        self.residuals = Value(for_u.residuals[:, 0], for_p.residuals / self.unit)
        self.noise = Value(for_u.noise[:, 0], for_p.noise / self.unit)

    def __call__(self, y: Tensor) -> Value:
        """The guess at the states `y`, (rows, dim)."""
        return self.given(self.probes(y))

    def given(self, features: Features) -> Value:
        """The guess at the states that have these `features`."""
        vectors, scalars, design = self._designs(features)
        rest = design @ self.slopes
        u = self.level.u + scalars @ self.shared.u + rest[:, 0]
        p = torch.tensordot(self.shared.p, vectors - self.vector_mean, 1) + rest[:, 1:]
        # A guess outside the values seen could leave the range where the source is defined.
        return Value(u.clamp(*self.range), self.level.p + p / self.unit)

    def _designs(self, features: Features) -> tuple[Tensor, Tensor, Tensor]:
        """The vectors with shared slopes, the scalars, and the design of the ridge regression."""
        vectors = self.for_vectors(features.vectors)
        scalars = self.for_scalars(features.scalars)
        design = torch.cat([scalars, *vectors], -1) if self.has_matrices else scalars
        # The payoff's gradient and the state, each times the payoff, follow a curve of the payoff.
        gated = vectors[[0, -1]] * scalars[:, :1]
        return torch.cat([vectors, gated]), scalars, design


def _least_squares(features: Tensor, targets: Tensor) -> Tensor:
    """The slopes (count,) of `targets` (entries,) on standardised `features` (count, entries)."""
    gram = (features @ features.mT).double()
    gram.diagonal().add_(LEAST_PENALTY * len(targets))
    return torch.linalg.solve_ex(gram, (features @ targets).double())[0].to(targets)
