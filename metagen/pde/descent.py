"""The training loop of the operator and of the policy."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from tqdm import tqdm

Loss = Callable[[], Tensor]


def descend(network: nn.Module, loss: Loss, rate: float, iterations: int, progress: bool) -> int:
    """Adam, with a rate that falls to zero. Return how many steps had no finite gradient to use."""
    parameters, skipped = list(network.requires_grad_(True).parameters()), 0
    optimiser = torch.optim.Adam(parameters, rate)
    for iteration in tqdm(range(iterations), "training", disable=not progress, leave=False):
        optimiser.param_groups[0]["lr"] = rate * min(1, 2 * (1 - iteration / iterations))
        optimiser.zero_grad()
        with torch.enable_grad():
            loss().backward(inputs=parameters)
        if nn.utils.clip_grad_norm_(parameters, 1.0).isfinite():
            optimiser.step()
        else:
            skipped += 1
    network.requires_grad_(False).zero_grad()
    return skipped
