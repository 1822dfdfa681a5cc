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
        self.dynamics, self.proposal, x = dynamics, proposal, dynamics.x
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
        points, h = len(self.values), self.paths.times.diff().detach()[:, None]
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
        (times, y, _, dw), nodes = self.paths, self.starts
        spread = self.spread / self._discounts.mean(0)
        unit = torch.nn.functional.normalize
        dz = unit(unit(nodes.z, dim=-1) + unit(dw, dim=-1), dim=-1) * spread[:, None]
        du, dz = self.residuals.flip(0).cumsum(0).flip(0), dz / times[-1].sqrt()
        u, z = nodes.u + du, nodes.z + dz
        moved = torch.stack(list(map(self._source, times, y, u, z)))
        rest = moved - nodes.f - nodes.alpha * du - vecdot(nodes.beta, dz)
        total = times.diff() @ (self._discounts * rest.abs().nan_to_num(0, 0))
        return total.view_as(self.values)

    @torch.no_grad()
    def better_proposal(self) -> AffineProposal:
        """The b₀ that is closest to ∂f/∂z where the weighted paths went, with one slope a point."""
        points, y = len(self.values), self.paths.y[:-1]
        shares = (self.paths.times.diff()[:, None, None] * self.weights.sqrt())[..., None]
        shares = shares / shares.sum((0, 2), keepdim=True)
        b = self.starts.beta + torch.stack([self.proposal(each) for each in y])
        scale = noise_unit(self.dynamics)
        b, x = b.unflatten(1, (points, -1)), (y / scale).unflatten(1, (points, -1))
        level, centre = ((shares * each).sum((0, 2))[:, None] for each in (b, x))
        x = x - centre
        slope = (shares * x * b).sum((0, 2, 3)) / (shares * x * x).sum((0, 2, 3))
        # An outward slope is capped, as b is seldom linear as far out as it would lead the paths.
        slope = slope.nan_to_num(0, 0, 0).clamp_max(0.5 / self.paths.times[-1])[:, None, None]
        return AffineProposal((level - slope * centre).nan_to_num(0, 0, 0), slope / scale)

    def _backward(self, basis: Basis) -> tuple[Node, Node]:
        """The nodes at the start and at the end of each step, stacked over the steps.

        The gradient p = ∇u solves the adjoint equation, so its targets are far quieter than the
        usual u·dW/h. They are one step of that equation from the guess at the next node.
        """
        dynamics, (times, y, _, dw) = self.dynamics, self.paths
        u, p = dynamics.payoff(y[-1]), basis.final_gradient
        starts: list[Node] = []
        ends: list[Node] = []
        for n in reversed(range(len(dw))):
            s, h, later = times[n], times[n + 1] - times[n], dynamics.just_before(times[n + 1])
            fresh = not starts or dynamics.timeline.nudge
            ends.append(end := self._node(later, y[n + 1], u, p) if fresh else starts[-1])
            with torch.no_grad():
                pull = self._pull(later, y[n + 1], end, p) + end.alpha[:, None] * p
                tilt = log_weight(end.beta, dw[n], h).clamp(-2, 2).exp()
            p = basis.fit_gradient(n, p + h.detach() * pull, tilt)
            z = dynamics.factor(s, y[n]).transposed_times(p)
            u = basis.fit_value(n, end.u + h * end.f - vecdot(z, dw[n]), p)
            starts.append(self._node(s, y[n], u, p))
        return _stacked(starts[::-1]), _stacked(ends[::-1])

    def _newton_step(self, basis: Basis, end: Node) -> None:
        """Solve the linear equation for u − û, with α and β held over each step."""
        start, h, points = self.starts, self.paths.times.diff()[:, None], len(self.dynamics.x)
        alpha, beta = start.alpha, start.beta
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
        expansion, rate, b = linearise(dynamics, s, y, u, z), dynamics.rate(s, y), self.proposal(y)
        u = u + (expansion.u - u).detach()  # It differs only where the source is undefined at û.
        f = expansion.f - rate * expansion.u - vecdot(b, expansion.z)
        return Node(u, z, f, expansion.df_du - rate.detach(), expansion.df_dz - b.detach())

    def _source(self, s: Tensor, y: Tensor, u: Tensor, z: Tensor) -> Tensor:
        dynamics = self.dynamics
        return dynamics.source(s, y, u, z) - dynamics.rate(s, y) * u - vecdot(self.proposal(y), z)

    def _pull(self, s: Tensor, y: Tensor, node: Node, p: Tensor) -> Tensor:
        """The gradient in y of f − r·u + μ·p, with the guess held."""
        dynamics, u, z, p = self.dynamics, node.u.detach(), node.z.detach(), p.detach()
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            terms = dynamics.source(s, y, u, z) - dynamics.rate(s, y) * u
            return derivative(terms + vecdot(dynamics.drift(s, y), p), y).nan_to_num(0, 0, 0)


def _stacked(nodes: list[Node]) -> Node:
    return Node(*map(torch.stack, zip(*nodes, strict=True)))
