"""Networks whose first weights come from a given generator, not the global one."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import nn


def seeded_layer(
    kind: type[nn.Module], inputs: int, *sizes: Any, rng: torch.Generator, **options: Any
) -> Any:
    """Return a float32 linear or convolutional layer, uniform within ±1/√fan_in.

    Args:
        kind: The layer's class, such as `nn.Linear`.
        inputs: Its input features or channels, which may be 0.
        *sizes: Its other positional arguments.
        rng: Draws the weights.
        **options: Its keyword arguments.
    """
    layer: Any = kind(max(inputs, 1), *sizes, device="meta", dtype=torch.float32, **options)
    bound = layer.weight.shape[1:].numel() ** -0.5
    if inputs == 0:  # torch warns of a layer that it builds so.
        layer.weight, layer.in_features = nn.Parameter(layer.weight[:, :0]), 0
    for name, blank in list(layer.named_parameters()):
        values = torch.empty(blank.shape, dtype=torch.float32)
        setattr(layer, name, nn.Parameter(values.uniform_(-bound, bound, generator=rng)))
    return layer


def mlp(
    widths: Sequence[int],
    rng: torch.Generator,
    activation: Callable[[], nn.Module] = nn.SiLU,
    zero_output: bool = True,
) -> nn.Sequential:
    """Return a float32 perceptron.

    Args:
        widths: The units of each layer, from the input to the output.
        rng: Draws the weights.
        activation: Makes the nonlinearity between two layers.
        zero_output: Whether it starts as the zero function.
    """
    layers: list[Any] = []
    for fan_in, fan_out in pairwise(widths):
        layers += [seeded_layer(nn.Linear, fan_in, fan_out, rng=rng), activation()]
    if zero_output:
        nn.init.zeros_(layers[-2].weight)
        nn.init.zeros_(layers[-2].bias)
    return nn.Sequential(*layers[:-1])
