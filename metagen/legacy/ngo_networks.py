"""The two networks of format 1's operator. Their sizes and constants are those of its files."""

import torch
from torch import Tensor, nn
from torch.linalg import vecdot

from metagen.legacy.ngo_paths import GuidedPaths
from metagen.nn.layers import mlp
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.linearisation import linearise
from metagen.pde.ngo.paper.networks import TINY, PayoffTerms, RangedNetwork, at_payoff
from metagen.pde.ngo.paper.paths import LinearView
from metagen.stochastic.seeding import generator, normal

WIDTH = 16
CACHED = 8192  # Rows whose hidden values fit in the processor's cache.
CORRECTION_UNIT = 1 / 16  # The size of the trapezoid rule's error, for gates of order one.


class CoordinateNetwork(RangedNetwork):
    """Layers that all coordinates share, so that they serve any dimension."""

    def outputs(self, features: Tensor) -> Tensor:
        """The layers' result, channels first, for each coordinate's features held in range."""
        parts = [self._through(part) for part in features.flatten(1).to(self.low).split(CACHED, 1)]
        return torch.cat(parts, 1).to(features).unflatten(1, features.shape[1:])

    def _through(self, values: Tensor) -> Tensor:
        values = values.maximum(self.low[:, None]).minimum(self.high[:, None])  # Beats clamp.
        values = (values - self.centre[:, None]) / self.spread[:, None]
        for layer in self.layers:  # Layers this narrow are twice as fast with the rows last.
            if isinstance(layer, nn.Linear):
                values = layer.bias[:, None].addmm(layer.weight, values)
            else:
                values = layer(values)
        return values


class Square(nn.Module):
    """The errors of a quadrature rule are polynomials, which this activation gives cheaply."""

    def forward(self, values: Tensor) -> Tensor:
        return values * values


class CorrectedWeights(CoordinateNetwork):
    """The trapezoid rule for Girsanov's integral, plus a learned correction for a long step.

    The step size enters as the unit of each feature, so the network serves any time scale.
    """

    def __init__(self, rng: torch.Generator) -> None:
        super().__init__(mlp([7, WIDTH, 2], rng, Square), channels=7)

    @staticmethod
    def features(paths: GuidedPaths) -> Tensor:
        """The drift and its slope at both ends of a step, the increment and the guide.

        The last is the change in the drift that its slope does not explain: the work of time, or
        of other coordinates. A reflection changes no weight, so each guide is made to point up.
        """
        unit = paths.h.sqrt().copysign(paths.velocity)
        a = paths.drift * unit
        slope = paths.slopes() * paths.h
        noise = paths.w.diff(dim=0) / unit
        guide = (paths.velocity * unit).expand_as(noise)
        unexplained = a.diff(dim=0) - (slope[:-1] + slope[1:]) * (noise + guide) / 2
        return torch.stack([a[:-1], a[1:], slope[:-1], slope[1:], noise, guide, unexplained])

    @staticmethod
    def analytic(features: Tensor) -> Tensor:
        """Each step's ∫ a∘dW − ½∫ (|a|² + ∇·a) ds, which is log dP/dQ in Stratonovich's form.

        ∇·a is read at the step's end: that cancels the first-order error of the ∘dW trapezoid.
        """
        a, a_next, _, slope_next, noise = features[:5]
        return ((a + a_next) * noise - (a * a + a_next * a_next) / 2 - slope_next).sum(-1) / 2

    def correction(self, features: Tensor) -> Tensor:
        """Two gates on the sizes of the rule's errors. A constant drift has none, and is exact."""
        a, a_next, slope, slope_next = features[:4]
        bend, strength = self.outputs(features)
        size = a * a + a_next * a_next + slope * slope + slope_next * slope_next
        return (bend * (slope_next - slope) + strength * size).sum(-1) * CORRECTION_UNIT

    def forward(self, features: Tensor) -> Tensor:
        """The logarithm of each path's weight."""
        return (self.analytic(features) + self.correction(features)).sum(0)


class LookAhead(CoordinateNetwork):
    """Reads the payoff and the source where a path is heading, and learns how to combine them.

    Its features have no units, and its outputs are gates on terms that have the units of u or z.
    """

    def __init__(self, rng: torch.Generator) -> None:
        super().__init__(mlp([9, WIDTH, WIDTH, 8], rng), channels=9)

    @staticmethod
    def read(view: LinearView, s: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The features, a first guess of u, and the terms that the gates scale."""
        left = (view.dynamics.duration - s).clamp_min(0)
        root = left.sqrt()
        here = at_payoff(view, s, y)
        drift = view.drift(s, y)

        # Two probes lie on either side of where the path is heading, as far as its noise reaches.
        signs = normal(y.shape[-1:], y, generator(0)).sign()
        ahead = y + view.factor.times(left * (drift + here.df_dz))
        probes = torch.cat([ahead + view.factor.times(side * root * signs) for side in (1, -1)])
        probed = at_payoff(view, s, probes)
        mean = PayoffTerms(*(each.unflatten(0, (2, -1)).mean(0) for each in probed))

        def change(values: Tensor) -> Tensor:
            up, down = values.chunk(2)
            return (up - down) * (signs / 2)

        terms = torch.stack([mean.z, here.z - mean.z, change(probed.z), left * mean.df_dw])
        shares = terms / (terms.square().sum(0).sqrt() + TINY)
        growth = root * mean.df_du[:, None].expand_as(y)
        rates = [drift, change(view.drift(s, probes)), here.df_dz, change(probed.df_dz), growth]
        u = mean.u + left * (mean.f - vecdot(here.df_dz, mean.z))
        return torch.cat([shares, root * torch.stack(rates)]), u, torch.cat([terms, root * terms])

    def forward(self, features: Tensor, u: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
        """The guesses of u and z."""
        for_z, for_u = (self.outputs(features) * terms).chunk(2)
        return u + for_u.sum((0, -1)), terms[0] + for_z.sum(0)


class Linearised(LinearView):
    """A semi-linear equation, expanded around the guess of `network`."""

    def __init__(self, dynamics: Dynamics, network: LookAhead) -> None:
        super().__init__(dynamics)
        self.network = network

    def coefficients(self, s: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with torch.no_grad():
            u, z = self.network(*self.network.read(self, s, y.detach()))
        expansion = linearise(self.dynamics, s, y, u, z)
        drift = self.drift(s, y) + expansion.df_dz
        rate = self.dynamics.rate(s, y) - expansion.df_du
        return drift, rate, expansion.intercept

    def unfamiliar(self, s: Tensor, y: Tensor) -> Tensor:
        return self.network.outside(self.network.read(self, s, y)[0])
