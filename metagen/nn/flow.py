"""The real-NVP that all tasks share."""

import math
from collections.abc import Callable
from functools import cache

import torch
from normflows.flows.affine.coupling import AffineCoupling
from torch import Tensor, nn

from metagen.errors import check_count
from metagen.nn.layers import mlp
from metagen.stochastic.seeding import normal, permutation

CHUNK = 2048  # rows whose hidden layers fit in a processor's cache


def standard_normal_log_prob(z: Tensor) -> Tensor:
    """log N(z; 0, I) over the last axis."""
    return -0.5 * (z.square() + math.log(2 * math.pi)).sum(-1)


class Conditioner(nn.Sequential):
    """A coupling's network, in the dtype of its input.

    Args:
        layers: A perceptron.
        reach: The largest shift that it gives. The largest stretch is e.
    """

    def __init__(self, layers: nn.Sequential, reach: float) -> None:
        super().__init__(*layers)
        self.reach = reach

    def forward(self, x: Tensor) -> Tensor:
        """Return shifts and log scales, interleaved as normflows reads them."""
        x = x.T
        for layer in self:
            if not isinstance(layer, nn.Linear):
                x = layer.forward(x)
            elif layer.weight.dtype == x.dtype:
                x = torch.addmm(layer.bias.unsqueeze(1), layer.weight, x)
            else:
                x = torch.addmm(layer.bias.to(x).unsqueeze(1), layer.weight.to(x), x)
        low, span, rate = _limits(self.reach, len(x), x.dtype, x.device)
        return torch.addcmul(low, span, (rate * x).sigmoid_()).T  # A fast limit · tanh(x / limit).


@cache
def _limits(reach: float, count: int, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    with torch.inference_mode(False):
        limit = torch.tensor([[reach], [1.0]] * (count // 2), dtype=dtype, device=device)
        return [-limit, 2 * limit, 2 / limit]


class Coupling(nn.Module):
    """Shift and scale some coordinates by a network of the others.

    Points are columns, (d, rows), so that each coordinate is one stretch of memory.

    Args:
        order: A permutation of the coordinates, (d).
        kept: How many of the first in `order` the network reads. At d = 1 there is none, and the
            layer is a learned affine map.
        network: Maps (rows, kept) to (rows, 2 · (d − kept)).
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
        """Return the mapped points (d, rows) and their log-determinants (rows)."""
        reads, writes = self.order.tensor_split([self.kept])
        seen, moved = x.index_select(0, reads), x.index_select(0, writes)
        seen = seen if jitter is None else seen + jitter[reads]
        if inverse:  # normflows calls this "forward". Samples need no more than a float32 network.
            (_, moved), log_det = self.affine.forward([seen.float().T, moved.T])
        else:
            (_, moved), log_det = self.affine.inverse([seen.T, moved.T])
        return x.index_copy(0, writes, moved.T), log_det


class RealNVP(nn.Module):
    """Affine couplings from data to noise, in pairs of complementary random halves.

    It starts as the identity. See Dinh and others, Density Estimation Using Real NVP, 2017.

    Args:
        dim: The number of coordinates.
        layers: The number of couplings, at most 256.
        width: The units in each hidden layer of a coupling's network.
        rng: Draws the halves and the first weights.
        depth: The hidden layers of a coupling's network.
        activation: Makes the layers' nonlinearity.
        reach: The largest shift of one coupling.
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
        z = x.flatten(0, -2).T.contiguous()
        jitter = None if jitter is None else jitter.expand_as(x).flatten(0, -2).T
        total = z.new_zeros(z.shape[1])
        for coupling in self.couplings:
            z, log_det = coupling.forward(z, jitter)
            total = total + log_det
        return z.T.reshape(x.shape), total.view(x.shape[:-1])

    def inverse(self, z: Tensor) -> Tensor:
        """Map noise (rows, d) to data."""
        parts = []
        for part in z.split(CHUNK):
            x = part.T.contiguous()
            for coupling in reversed(self.couplings):
                x, _ = coupling.forward(x, inverse=True)
            parts.append(x)
        return torch.cat(parts, 1).T

    def log_prob(self, x: Tensor) -> Tensor:
        """The density of `x` when the noise is standard normal."""
        z, log_det = self(x)
        return standard_normal_log_prob(z) + log_det

    def sample(self, n: int, rng: torch.Generator) -> Tensor:
        """Draw (n, d) points."""
        return self.inverse(normal((n, self.dim), self.like, rng))
