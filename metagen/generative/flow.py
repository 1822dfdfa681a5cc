"""The real-NVP that all tasks share."""

import math
from collections.abc import Callable

import torch
from normflows.flows.affine.coupling import AffineCoupling
from torch import Tensor, nn

from metagen.errors import check_count
from metagen.stochastic.networks import mlp


def standard_normal_log_prob(z: Tensor) -> Tensor:
    """log N(z; 0, I) over the last axis."""
    return -0.5 * (z.square() + math.log(2 * math.pi)).sum(-1)


class Coupling(nn.Module):
    """Shift and scale half of the coordinates by a network of the other half.

    The network ends in `tanh`, so one layer stretches by at most e and moves by at most `reach`.
    At d = 1 its input is empty, and the layer is a learned affine map.
    """

    order: Tensor

    def __init__(self, order: Tensor, kept: int, network: nn.Module, reach: float) -> None:
        super().__init__()
        self.register_buffer("order", order)
        self.kept, self.network, self.reach = kept, network, reach
        self.affine = AffineCoupling(self._shifts_and_scales)

    def forward(self, x: Tensor, inverse: bool = False) -> tuple[Tensor, Tensor]:
        halves = x.index_select(1, self.order).tensor_split([self.kept], 1)
        # normflows calls the map from noise to data "forward".
        halves, log_det = self.affine(halves) if inverse else self.affine.inverse(halves)
        return torch.cat(halves, 1).index_select(1, self.order.argsort()), log_det

    def _shifts_and_scales(self, kept: Tensor) -> Tensor:
        raw = self.network(kept).unflatten(1, (-1, 2))
        limit = raw.new_tensor([self.reach, 1.0])
        return (limit * torch.tanh(raw / limit)).flatten(1)


class RealNVP(nn.Module):
    """Affine couplings from data to noise, in pairs of complementary random halves.

    It starts as the identity. `depth` hidden layers of `width` units make each coupling.
    """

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
        self.couplings = nn.ModuleList()
        for layer in range(check_count("layers", layers, low=0, high=256)):
            if layer % 2 == 0:
                order, kept = torch.randperm(dim, generator=rng), dim // 2
            else:
                order, kept = order.flip(0), (dim - kept) % dim
            network = mlp([kept, *[width] * depth, 2 * (dim - kept)], rng, activation)
            self.couplings.append(Coupling(order, kept, network, reach))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Map data (..., d) to noise; also return log |∂z/∂x|, of shape (...)."""
        z = x.flatten(0, -2)
        total = z.new_zeros(len(z))
        for coupling in self.couplings:
            z, log_det = coupling(z)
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
