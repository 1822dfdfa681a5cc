"""Invertible stages, chained from data towards noise."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from metagen.nn.flow import RealNVP
from metagen.nn.warp import Warp


class ComposedTransform(nn.ModuleDict):
    """Named stages in order. Each has `forward(x) -> (z, log_det)` and `inverse(z)`."""

    @classmethod
    def shared(cls, names: Iterable[str], dim: int, rng: torch.Generator) -> "ComposedTransform":
        """Return the named ones of the stages that all tasks share, untrained."""
        makers = {"warp": lambda: Warp(dim), "flow": lambda: RealNVP(dim, 6, 64, rng)}
        return cls({name: make() for name, make in makers.items() if name in names})

    def forward(self, x: Tensor, jitter: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Map (..., d); also return the log-determinant. `jitter` goes to the flow."""
        total = x.new_zeros(x.shape[:-1])
        for name, stage in self.items():
            x, log_det = stage(x, jitter) if name == "flow" else stage(x)
            total = total + log_det
        return x, total

    def inverse(self, z: Tensor) -> Tensor:
        """Map (rows, d) back to the data."""
        stages: list[Any] = list(self.values())
        for stage in reversed(stages):
            z = stage.inverse(z)
        return z
