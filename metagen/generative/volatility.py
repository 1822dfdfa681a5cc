"""The diffusion network."""

import torch
from torch import nn

from metagen.stochastic.processes import Schedule

MAX_LOG_RATE = 4  # σ² stays within e⁻⁴ and e⁴, so that a wild step cannot overflow a path


class Volatility(nn.Module):
    """σ(s) for each coordinate, from a network of time. It starts at 1 and stays positive.

    Args:
        network: Maps a share of the horizon (knots, 1) to d outputs, which start at zero.
        horizon: The last time.
        knots: The times at which the network is read.
    """

    def __init__(self, network: nn.Sequential, horizon: float, knots: int) -> None:
        super().__init__()
        self.network = network
        self.horizon = horizon
        self.knots = knots

    def forward(self) -> Schedule:
        """Return the schedule that the network gives."""
        weight = next(self.parameters())
        times = torch.linspace(0, 1, self.knots, dtype=weight.dtype, device=weight.device)
        log_rates = MAX_LOG_RATE * (self.network(times[:, None]) / MAX_LOG_RATE).tanh()
        return Schedule(log_rates.exp(), self.horizon)
