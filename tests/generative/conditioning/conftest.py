"""Models that are built by hand, so that their conditionals are known exactly."""

import numpy as np
import pytest
import torch
from torch import nn

from metagen import TaskModel
from metagen.datasets.encoder import NumericColumn, TableEncoder
from metagen.generative import Default
from metagen.generative.density import Density
from metagen.generative.mixture import Mixture
from metagen.generative.transforms.composed import ComposedTransform


class Bend(nn.Module):
    """Takes y = x² + 0.2 · noise to the noise."""

    def forward(self, v):
        x, y = v.unbind(-1)
        return torch.stack([x, (y - x**2) / 0.2], -1), torch.full_like(x, np.log(5))

    def inverse(self, u):
        x, noise = u.unbind(-1)
        return torch.stack([x, x**2 + 0.2 * noise], -1)


class Shift(nn.Module):
    """Stands for a task's networks: it moves every coordinate's mean to 0.4."""

    def forward(self, start):
        return Shifted(start.logits, start.means + 0.4, start.covariances)

    def stand_in(self, start):
        return start


class Shifted(Mixture):
    def sample(self, n, rng, method):
        return super().sample(n, rng)


def model_of(covariance, networks=None, **stages):
    dim, covariance = len(covariance), torch.tensor(np.array([covariance]), dtype=torch.float64)
    columns = tuple(NumericColumn(j, False, None, None, 1.0, None) for j in range(dim))
    encoder = TableEncoder(tuple("xyz"[:dim]), columns, (), ((),))
    start = Mixture(0 * covariance[:, 0, 0], 0 * covariance[:, 0], covariance)
    density = Density(ComposedTransform(stages), start, networks)
    return TaskModel(encoder, density, np.empty((0, dim)), Default(), torch.device("cpu"))


@pytest.fixture(scope="session")
def gaussian():
    """A chain x - y - z of standard normals, with correlations 0.8 and 0.6."""
    return model_of([[1, 0.8, 0.48], [0.8, 1, 0.6], [0.48, 0.6, 1]])


@pytest.fixture(scope="session")
def shifted():
    """Two normals with a correlation of 0.5, whose mean of 0.4 comes from the networks alone."""
    return model_of([[1, 0.5], [0.5, 1]], Shift())


@pytest.fixture(scope="session")
def parabola():
    """x is standard normal, and y is x² with noise of 0.2."""
    return model_of(np.eye(2), bend=Bend())
