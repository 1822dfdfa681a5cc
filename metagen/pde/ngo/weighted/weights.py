"""The operator's first network, which gives each base path the logarithm of its weight."""

import torch
from torch import Tensor, nn

from metagen.nn.layers import mlp
from metagen.pde.ngo.weighted.paths import BasePaths

WIDTH = 16
CACHED = 8192  # Rows whose hidden values fit in the processor's cache.
MARGIN = 0.25  # Of a feature's range in training, which is also served on either side.


class RangedNetwork(nn.Module):
    """A network on features (channels, ..., rows, dim), which knows the values it has seen."""

    low: Tensor
    high: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self, layers: nn.Sequential, channels: int) -> None:
        super().__init__()
        self.layers = layers
        for name in ("low", "high", "centre", "spread"):
            self.register_buffer(name, torch.ones(channels, dtype=torch.float32))

    def learn_range(self, features: Tensor) -> None:
        values = features.flatten(1).to(self.low)
        self.low, self.high = values.aminmax(dim=1)
        self.centre, self.spread = values.mean(1), values.std(1) + 0.02

    def outside(self, features: Tensor) -> Tensor:
        """Where any channel is beyond its range, with shape (..., rows, dim)."""
        values, margin = (
            features.movedim(0, -1).to(self.low),
            MARGIN * (self.high - self.low) + 0.01,
        )
        return ((values < self.low - margin) | (values > self.high + margin)).any(-1)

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


class CorrectedWeights(RangedNetwork):
    """The trapezoid rule for Girsanov's integral, plus a learned correction for a long step.

    The correction is a convolution over neighbouring nodes, shared by the coordinates, so it serves
    any dimension. The step size enters as the unit of each feature, so it serves any time scale.
    """

    guided = True  # Paths follow the drift in mirrored pairs, and their weights are normalised.

    def __init__(self, rng: torch.Generator) -> None:
        super().__init__(mlp([7, WIDTH, 2], rng, Square), 7)

    @staticmethod
    def features(paths: BasePaths) -> Tensor:
        """The drift and its slope at both ends of a step, the increment and the guide.

        The last is the change in the drift that its slope does not explain: the work of time, or
        of other coordinates. A reflection changes no weight, so each guide is made to point up.
        """
        unit = paths.h.sqrt().copysign(paths.velocity)
        a, slope, noise = paths.gap * unit, paths.slopes() * paths.h, paths.w.diff(dim=0) / unit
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
        return (bend * (slope_next - slope) + strength * size).sum(-1) / 16

    def forward(self, features: Tensor) -> Tensor:
        return (self.analytic(features) + self.correction(features)).sum(0)


class PaperWeights(RangedNetwork):
    """The paper's network: `depth` convolutions of kernel size 1 over drift, increment and h."""

    guided = False

    def __init__(self, dim: int, depth: int, rng: torch.Generator) -> None:
        super().__init__(paper_layers(2 * dim + 1, dim, depth, rng), 3)

    @staticmethod
    def features(paths: BasePaths) -> Tensor:
        dw = paths.w.diff(dim=0)
        return torch.stack([paths.gap[:-1], dw, paths.h.expand_as(dw)])

    def forward(self, features: Tensor) -> Tensor:
        # Inputs and outputs of order one let the network train in minutes.
        a, dw, h = features.to(self.low)
        unit = self.high[2].sqrt()
        steps = self.layers(torch.cat([a, dw / unit, h[..., :1] / unit**2], -1))
        return (steps.mean(-1).sum(0) * unit).to(features)


def paper_layers(inputs: int, dim: int, depth: int, rng: torch.Generator) -> nn.Sequential:
    """The layers of the paper's tables. A convolution of kernel size 1 is a linear map a step."""
    layers = mlp([inputs, *[5 * dim + 50] * (depth - 1), dim], rng, nn.Softplus)
    with torch.no_grad():  # At the usual scale, six Softplus layers pass almost no signal.
        for layer in layers[:-1:2].children():
            weight = layer.get_parameter("weight")
            weight.mul_(3).sub_(weight.mean(1, keepdim=True))
    return layers
