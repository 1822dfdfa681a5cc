"""Semi-linear equations: the paper's Algorithm 2, with conditional means and a Newton step.

Going back along one set of paths, least squares on a network's features give a guess (û, ẑ) at each
node. Around it the source is linear, with the slopes α = ∂f/∂u and b = ∂f/∂z. Girsanov's weight
turns the same paths into those of the drift σb, so the error is of second order in the guess's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.linearisation import linearise
from metagen.pde.equations.volatility import derivative
from metagen.pde.ngo.regression import Basis, FeatureNetwork, controlled
from metagen.pde.ngo.scheme import StepNetwork, noise_unit, simulate
from metagen.stochastic.girsanov import log_weight
from metagen.stochastic.seeding import normal

MAX_OUTWARD_SLOPE = 0.5  # Over the duration: b is seldom linear as far out as more would lead.
MAX_LOG_TILT = 2  # Of a path's weight in one regression, so that a few paths cannot decide it.


class Networks(NamedTuple):
    """The default operator's two networks. None leaves the analytic part alone."""

    step: StepNetwork | None
    features: FeatureNetwork | None


@dataclass(frozen=True)
class AffineProposal:
    """The drift σb₀ that paths add to the equation's own, for b₀ = `level` + `slope`·y.

    The nearer b₀ is to ∂f/∂z, the more even are the weights. Both parts are (points, 1, dim).
    """

    level: Tensor
    slope: Tensor

    @classmethod
    def none(cls, dynamics: Dynamics) -> "AffineProposal":
        """The proposal that adds no drift."""
        zeros = torch.zeros_like(dynamics.x)[:, None]
        return cls(zeros, zeros)

    def __call__(self, y: Tensor) -> Tensor:
        """b₀ at the states `y`, (rows, dim), whose rows run through each point's paths in turn."""
        grouped = y.unflatten(0, (len(self.level), -1))
        return torch.addcmul(self.level, self.slope, grouped).flatten(0, 1)


class Node(NamedTuple):
    """The guess at one time, and the equation's terms there. Each entry has a row for each path."""

    u: Tensor
    z: Tensor
    f: Tensor  # The source less r·û and b₀·ẑ.
    alpha: Tensor  # Its derivative in u,
    beta: Tensor  # and in z.


class Sweep:
    """One pass back along `2 · pairs` paths from each point.

    Attributes:
        values: (points, 2 · pairs), whose mean estimates u.
        weights: Each path's Girsanov weight, in the same shape.
        residuals: What the guess leaves unexplained in each step, (steps, rows).
        spread: Their centred sum along each path, less its terms of higher degree in the noise.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        networks: Networks,
        proposal: AffineProposal,
        steps: int,
        pairs: int,
        rng: torch.Generator,
    ) -> None:
        self.dynamics = dynamics
        self.proposal = proposal
        x = dynamics.x
        guided = dynamics.with_drift(
            lambda s, y: dynamics.drift(s, y) + dynamics.factor(s, y).times(proposal(y))
        )
        draws = normal((steps, 2 * pairs, x.shape[-1]), x, rng)
        self.paths = simulate(guided, networks.step, dynamics.grid(steps), draws)
        basis = Basis(dynamics, self.paths, networks.features)
        self.starts, ends = self._backward(basis)
        self._newton_step(basis, ends)

    def sample(self) -> dict[str, Tensor]:
        """Tensors (points, pairs), whose means are the estimate's `value` and its diagnostics."""
        points = len(self.values)
        h = self.paths.times.diff().detach()[:, None]
        rates = (h * self.starts.alpha).square().mean(0).view(points, -1).median(1).values.sqrt()
        found = {
            "value": self.values,
            "scale": self.starts.u[-1].detach().abs().view(points, -1),
            "remainder": self.remainder(),
            "weight": self.weights,
            "square": self.weights.square(),
        }
        found = {name: each.view(points, 2, -1).mean(1) for name, each in found.items()}
        return found | {"stiffness": self.paths.stiffness(self.dynamics).maximum(rates)[:, None]}

    @torch.no_grad()
    def remainder(self) -> Tensor:
        """The size of what the linear source leaves out, in the shape of `values`.

        By Itô's isometry, the variance of `spread` is at least ∫|z − ẑ|² ds, and what a path has
        yet to leave unexplained has the mean u − û. So the source is read at errors of those sizes.
        """
        times, y, _, dw = self.paths
        nodes = self.starts
        spread = self.spread / self._discounts.mean(0)
        unit = torch.nn.functional.normalize
        dz = unit(unit(nodes.z, dim=-1) + unit(dw, dim=-1), dim=-1) * spread[:, None]
        dz = dz / times[-1].sqrt()
        du = self.residuals.flip(0).cumsum(0).flip(0)
        moved = torch.stack(list(map(self._source, times, y, nodes.u + du, nodes.z + dz)))
        rest = moved - nodes.f - nodes.alpha * du - vecdot(nodes.beta, dz)
        total = times.diff() @ (self._discounts * rest.abs().nan_to_num(0, 0))
        return total.view_as(self.values)

    @torch.no_grad()
    def better_proposal(self) -> AffineProposal:
        """The b₀ that is closest to ∂f/∂z where the weighted paths went, with one slope a point."""
        points = len(self.values)
        y = self.paths.y[:-1]
        shares = (self.paths.times.diff()[:, None, None] * self.weights.sqrt())[..., None]
        shares = shares / shares.sum((0, 2), keepdim=True)
        b = self.starts.beta + torch.stack([self.proposal(each) for each in y])
        scale = noise_unit(self.dynamics)
        b = b.unflatten(1, (points, -1))
        x = (y / scale).unflatten(1, (points, -1))
        level = (shares * b).sum((0, 2))[:, None]
        centre = (shares * x).sum((0, 2))[:, None]
        x = x - centre
        slope = (shares * x * b).sum((0, 2, 3)) / (shares * x * x).sum((0, 2, 3))
        steepest = MAX_OUTWARD_SLOPE / self.paths.times[-1]
        slope = slope.nan_to_num(0, 0, 0).clamp_max(steepest)[:, None, None]
        return AffineProposal((level - slope * centre).nan_to_num(0, 0, 0), slope / scale)

    def _backward(self, basis: Basis) -> tuple[Node, Node]:
        """The nodes at the start and at the end of each step, stacked over the steps.

        The gradient p = ∇u solves the adjoint equation, so its targets are far quieter than the
        usual u·dW/h. They are one step of that equation from the guess at the next node.
        """
        dynamics = self.dynamics
        times, y, _, dw = self.paths
        u = dynamics.payoff(y[-1])
        p = basis.final_gradient
        starts: list[Node] = []
        ends: list[Node] = []
        for n in reversed(range(len(dw))):
            s = times[n]
            h = times[n + 1] - s
            later = dynamics.just_before(times[n + 1])
            fresh = not starts or dynamics.timeline.nudge
            ends.append(end := self._node(later, y[n + 1], u, p) if fresh else starts[-1])
            with torch.no_grad():
                pull = self._pull(later, y[n + 1], end, p) + end.alpha[:, None] * p
                tilt = log_weight(end.beta, dw[n], h).clamp(-MAX_LOG_TILT, MAX_LOG_TILT).exp()
            p = basis.fit_gradient(n, p + h.detach() * pull, tilt)
            z = dynamics.factor(s, y[n]).transposed_times(p)
            u = basis.fit_value(n, end.u + h * end.f - vecdot(z, dw[n]), p)
            starts.append(self._node(s, y[n], u, p))
        return _stacked(starts[::-1]), _stacked(ends[::-1])

    def _newton_step(self, basis: Basis, end: Node) -> None:
        """Solve the linear equation for u − û, with α and β held over each step."""
        points = len(self.dynamics.x)
        h = self.paths.times.diff()[:, None]
        start = self.starts
        alpha = start.alpha
        beta = start.beta
        logs = log_weight(beta, self.paths.dw, h)
        dw = self.paths.dw - beta * h[..., None]  # A Brownian increment under the weights.
        first, last = (
            n.f - alpha * n.u.detach() - vecdot(beta, n.z.detach()) for n in (start, end)
        )
        gain = end.u + h / 2 * last - vecdot(start.z, dw)
        self.residuals = (alpha * h).exp() * gain + h / 2 * first - start.u
        self._discounts = ((logs + alpha * h).cumsum(0) - alpha * h).exp()
        total = (self._discounts * self.residuals).sum(0).view(points, -1)
        linear, higher = basis.controls(dw / h[..., None].sqrt(), start.z, self._discounts * h)
        self.values = start.u[0].view(points, -1) + controlled(total, torch.cat([linear, higher]))
        # The linear controls would hide an error in ẑ, so the spread is measured without them.
        self.spread = controlled(total - total.mean(1, keepdim=True), higher).flatten()
        self.weights = logs.detach().sum(0).exp().view(points, -1)

    def _node(self, s: Tensor, y: Tensor, u: Tensor, p: Tensor) -> Node:
        dynamics = self.dynamics
        z = dynamics.factor(s, y).transposed_times(p)
        expansion = linearise(dynamics, s, y, u, z)
        rate = dynamics.rate(s, y)
        b = self.proposal(y)
        u = u + (expansion.u - u).detach()  # It differs only where the source is undefined at û.
        f = expansion.f - rate * expansion.u - vecdot(b, expansion.z)
        return Node(u, z, f, expansion.df_du - rate.detach(), expansion.df_dz - b.detach())

    def _source(self, s: Tensor, y: Tensor, u: Tensor, z: Tensor) -> Tensor:
        dynamics = self.dynamics
        return dynamics.source(s, y, u, z) - dynamics.rate(s, y) * u - vecdot(self.proposal(y), z)

    def _pull(self, s: Tensor, y: Tensor, node: Node, p: Tensor) -> Tensor:
        """The gradient in y of f − r·u + μ·p, with the guess held."""
        dynamics = self.dynamics
        u = node.u.detach()
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            terms = dynamics.source(s, y, u, node.z.detach()) - dynamics.rate(s, y) * u
            terms = terms + vecdot(dynamics.drift(s, y), p.detach())
            return derivative(terms, y).nan_to_num(0, 0, 0)


def _stacked(nodes: list[Node]) -> Node:
    return Node(*map(torch.stack, zip(*nodes, strict=True)))
