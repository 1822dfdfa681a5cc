"""The operator's second network, which guesses u and Z, and so makes a source linear."""

import torch
from torch import Tensor

from metagen.nn.layers import mlp
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.linearisation import linearise
from metagen.pde.equations.volatility import derivative
from metagen.pde.ngo.weighted.paths import LinearView
from metagen.pde.ngo.weighted.weights import WIDTH, RangedNetwork, paper_layers
from metagen.stochastic.seeding import generator, normal

Reading = tuple[Tensor, Tensor, Tensor]  # Features, a first guess of u, and first guesses of Z.


class LookAhead(RangedNetwork):
    """Reads the payoff and the source where a path is heading, and learns how to combine them.

    Its features have no units, and its outputs are gates on terms that have the units of u or Z.
    """

    newton = True

    def __init__(self, rng: torch.Generator) -> None:
        super().__init__(mlp([9, WIDTH, WIDTH, 8], rng), 9)

    @staticmethod
    def read(view: LinearView, s: Tensor, y: Tensor) -> Reading:
        left = (view.dynamics.duration - s).clamp_min(0)
        signs, root = normal(y.shape[-1:], y, generator(0)).sign(), left.sqrt()
        _, z, _, _, b, _ = _at_payoff(view, s, y)
        drift = view.drift(s, y)
        ahead = y + view.factor.times(left * (drift + b))
        probes = torch.cat([ahead + view.factor.times(side * root * signs) for side in (1, -1)])
        values = (*_at_payoff(view, s, probes), view.drift(s, probes))
        pairs = [value.unflatten(0, (2, -1)) for value in values]
        g, slope, f, alpha, _, pull, _ = ((up + down) / 2 for up, down in pairs)
        bend, b_change, drift_change = (
            (pairs[k][0] - pairs[k][1]) * (signs / 2) for k in (1, 4, 6)
        )
        terms = torch.stack([slope, z - slope, bend, left * pull])
        shares = terms / (terms.square().sum(0).sqrt() + 1e-30)
        rates = root * torch.stack(
            [drift, drift_change, b, b_change, root * alpha[:, None].expand_as(z)]
        )
        u = g + left * (f - torch.linalg.vecdot(b, slope))
        return torch.cat([shares, rates]), u, torch.cat([terms, root * terms])

    def forward(self, features: Tensor, u: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
        for_z, for_u = (self.outputs(features) * terms).chunk(2)
        return u + for_u.sum((0, -1)), terms[0] + for_z.sum(0)


class PaperGradient(RangedNetwork):
    """The paper's network for Z, on the payoff and the state. The guess of u is an Euler step."""

    newton = False  # Algorithm 2 only adds up f(û, ẑ).

    def __init__(self, dim: int, rng: torch.Generator) -> None:
        super().__init__(paper_layers(dim + 1, dim, 7, rng), 2)

    @staticmethod
    def read(view: LinearView, s: Tensor, y: Tensor) -> Reading:
        g, _, f, *_ = _at_payoff(view, s, y)
        u = g + (view.dynamics.duration - s) * f
        return torch.stack([u[:, None].expand_as(y), y]), u, y[:0]

    def forward(self, features: Tensor, u: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
        level, y = features.to(self.low)
        scale = torch.maximum(-self.low[0], self.high[0]) + 1e-30
        return u, self.layers(torch.cat([level[..., :1] / scale, y], -1)).to(u)


class Linearised(LinearView):
    """A semi-linear equation, expanded around the guess of `network`."""

    def __init__(self, dynamics: Dynamics, network: LookAhead | PaperGradient) -> None:
        super().__init__(dynamics)
        self.network = network

    def coefficients(self, s: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        dynamics = self.dynamics
        with torch.no_grad():
            u, z = self.network(*self.network.read(self, s, y.detach()))
        drift, rate = self.drift(s, y), dynamics.rate(s, y)
        if not self.network.newton:
            return drift, rate, dynamics.source(s, y, u, z)
        expansion = linearise(dynamics, s, y, u, z)
        return drift + expansion.df_dz, rate - expansion.df_du, expansion.intercept


def _at_payoff(view: LinearView, s: Tensor, y: Tensor) -> tuple[Tensor, ...]:
    """Return g, z = σᵀ∇g, then F = f − r·u at (g, z) and its derivatives in u, z and W."""
    dynamics, transposed_times = view.dynamics, view.factor.transposed_times
    with torch.enable_grad():
        y = y.detach().requires_grad_()
        g = dynamics.payoff(y)
        u, z = (each.detach().requires_grad_() for each in (g, transposed_times(derivative(g, y))))
        f = dynamics.source(s, y, u, z) - dynamics.rate(s, y) * u
        alpha, b, pull = torch.autograd.grad(f.sum(), (u, z, y), materialize_grads=True)
    return u.detach(), z.detach(), f.detach(), alpha, b, transposed_times(pull).detach()
