"""The learned parts that a schema adds to a prior, and how a task's rows pass through them."""

import numpy as np
import torch
from torch import nn

from metagen.generative.density import Density
from metagen.generative.law import Array
from metagen.generative.mixed.categories import Categories, Rows, TaskCategories
from metagen.generative.mixed.encoder import SchemaEncoder
from metagen.generative.mixed.filling import RandomEffects
from metagen.generative.mixed.joint import Joint, warped
from metagen.stochastic.seeding import generator


class MixedParts(nn.Module):
    """`effects` gives every cell a coordinate, and `categories` models the levels."""

    def __init__(self, encoder: SchemaEncoder) -> None:
        super().__init__()
        self.effects = RandomEffects(encoder)
        self.categories = Categories.blank(encoder.coordinates, encoder.discrete, generator(0))
        self.requires_grad_(False)

    def joint(
        self, encoder: SchemaEncoder, density: Density, codes: Array, z: Array, device: torch.device
    ) -> Joint:
        """The law of the task whose rows are `codes` (n, columns), at coordinates `z` (n, d)."""
        rows = classifier_rows(encoder, density, codes, z, device)
        categories = TaskCategories(self.categories.to(device), encoder.discrete, rows)
        return Joint(encoder, density, categories, device)


def classifier_rows(
    encoder: SchemaEncoder, density: Density, codes: Array, z: Array, device: torch.device
) -> Rows:
    """What the classifiers read of `codes` (n, columns) and their coordinates `z` (n, d)."""
    warp = density.split_warp()[0]
    x = torch.cat([warped(warp, part, device) for part in np.split(z, range(2**14, len(z), 2**14))])
    filled = np.zeros(z.shape, np.float32)
    filled[:, : len(encoder.varying)] = np.isnan(codes[:, [c.index for c in encoder.varying]])
    marks, levels = (torch.as_tensor(a, device=device) for a in (filled, encoder.levels(codes)))
    return Rows(x.clamp(-10, 10).float(), marks, levels)
