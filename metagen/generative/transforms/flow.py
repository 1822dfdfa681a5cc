"""The real-NVP that all tasks share."""

import math
from collections.abc import Callable

import torch
from normflows.flows.affine.coupling import AffineCoupling
from torch import Tensor, nn

from metagen.errors import check_count
from metagen.nn.layers import mlp
from metagen.stochastic.seeding import normal, permutation


def standard_normal_log_prob(z: Tensor) -> Tensor:
    """log N(z; 0, I) over the last axis."""
    return -0.5 * (z.square() + math.log(2 * math.pi)).sum(-1)


class Conditioner(nn.Sequential):
    """A coupling's network, in the dtype of its input. It stretches by at most e."""

    def __init__(self, layers: nn.Sequential, reach: float) -> None:
        super().__init__(*layers)
        self.reach = reach  # The largest shift.

    def forward(self, x: Tensor) -> Tensor:
        for layer in self:
            if isinstance(layer, nn.Linear):
                x = nn.functional.linear(x, layer.weight.to(x.dtype), layer.bias.to(x.dtype))
            else:
                x = layer(x)
        # normflows reads shifts and log scales interleaved.
        limit = x.new_tensor([self.reach, 1.0] * (x.shape[1] // 2))
        return limit * torch.tanh(x / limit)


class Coupling(nn.Module):
    """Shift and scale the last coordinates in `order` by a network of the first `kept`.

    At d = 1 none is kept, and the layer is a learned affine map.
    """

    order: Tensor

    def __init__(self, order: Tensor, kept: int, network: nn.Module) -> None:
        super().__init__()
        self.register_buffer("order", order)
        self.kept = kept
        self.affine = AffineCoupling(network)

    def forward(
        self, x: Tensor, jitter: Tensor | None = None, inverse: bool = False
    ) -> tuple[Tensor, Tensor]:
        kept, moved = x.index_select(1, self.order).tensor_split([self.kept], 1)
        seen = kept if jitter is None else kept + jitter[:, self.order[: self.kept]]
        if inverse:  # normflows calls this "forward". Samples need no more than a float32 network.
            (_, moved), log_det = self.affine([seen.float(), moved])
        else:
            (_, moved), log_det = self.affine.inverse([seen, moved])
        return torch.cat([kept, moved], 1).index_select(1, self.order.argsort()), log_det


class RealNVP(nn.Module):
    """Affine couplings from data to noise, in pairs of complementary random halves.

    It starts as the identity. `depth` hidden layers of `width` units make each coupling.
    """

    like: Tensor

    def __init__(
        self,
        dim: int,
        layers: int,
        width: int,
        rng: torch.Generator,
        depth: int = 2,
        activation: Callable[[], nn.Module] = nn.SiLU,
        reach: float = 5.0,
    ) -> None:
        super().__init__()
        self.dim = dim
        self.couplings = nn.ModuleList()
        # An empty tensor that follows the module's dtype and device, even with no layers.
        self.register_buffer("like", torch.empty(0, dtype=torch.float32))
        for layer in range(check_count("layers", layers, low=0, high=256)):
            if layer % 2 == 0:
                order, kept = permutation(dim, rng), dim // 2
            else:
                order, kept = order.flip(0), (dim - kept) % dim
            network = mlp([kept, *[width] * depth, 2 * (dim - kept)], rng, activation)
            self.couplings.append(Coupling(order, kept, Conditioner(network, reach)))

    def forward(self, x: Tensor, jitter: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Map data (..., d) to noise; also return log |∂z/∂x|, of shape (...).

        `jitter` is added to what the networks see, and not to the data.
        """
        z = x.flatten(0, -2)
        jitter = None if jitter is None else jitter.expand_as(x).flatten(0, -2)
        total = z.new_zeros(len(z))
        for coupling in self.couplings:
            z, log_det = coupling(z, jitter)
            total = total + log_det
        return z.view_as(x), total.view(x.shape[:-1])

    def inverse(self, z: Tensor) -> Tensor:
        """Map noise (rows, d) to data."""
        for coupling in reversed(self.couplings):
            z, _ = coupling(z, inverse=True)
        return z

    def log_prob(self, x: Tensor) -> Tensor:
        """The density of `x` when the noise is standard normal."""
        z, log_det = self(x)
        return standard_normal_log_prob(z) + log_det

    def sample(self, n: int, rng: torch.Generator) -> Tensor:
        return self.inverse(normal((n, self.dim), self.like, rng))
