"""The meta drift: the score of a Gaussian mixture that a network lays over the support rows."""

import math

import torch
from torch import Tensor, nn

from metagen.generative.mixture import NEGLIGIBLE, Mixture, soft_weights
from metagen.nn.layers import mlp

BANDWIDTHS = (0.1, 0.3, 1.0)
MIN_VARIANCE = 1e-3  # in the whitening's units, so that no kernel can copy its row


class AdaptiveKDE(nn.Module):
    """One Gaussian for each row, placed and shaped by its neighbours, and one for the whole task.

    A kernel's covariance sums the whitening's, the family's, its neighbours' scatter and a ray from
    the centre, with weights that the network reads from how crowded the row's surroundings are.

    Args:
        dim: The number of coordinates.
        rng: Draws the network's first weights.
    """

    def __init__(self, dim: int, rng: torch.Generator) -> None:
        super().__init__()
        self.network = mlp([2 + 2 * (2 + len(BANDWIDTHS)), 32, 32, 9], rng)
        self.shear = nn.Parameter(torch.zeros(dim, dim, dtype=torch.float32))

    def forward(self, u: Tensor, weights: Tensor, family_tril: Tensor, size: Tensor) -> Mixture:
        """Return each task's mixture of n + 1 Gaussians.

        Args:
            u: The whitened rows, (tasks, n, d).
            weights: Each row's weight, with a mean of 1, (tasks, n).
            family_tril: The Cholesky factor of the family's covariance there, (tasks, d, d).
            size: The `size_features` of the tasks' rows.
        """
        n, dim = u.shape[-2:]
        eye = torch.eye(dim, dtype=u.dtype, device=u.device)
        lengths = u.square().sum(-1)
        distances = (lengths[..., None] + lengths[:, None] - 2 * u @ u.mT).clamp_min(0) / dim
        distances = distances + 100 * torch.eye(n, dtype=u.dtype, device=u.device)
        outputs = self.network(_features(lengths / dim, distances, size))
        keep, shift, logit, whole = outputs[..., :4].unbind(-1)
        start = u.new_tensor([0.3, 0.2, 0.1, 0.02, 1.0])
        scales = start * (6 * (outputs[..., 4:] / 6).tanh()).exp()
        own, family, local, ray, sharpness = scales[..., None].unbind(-2)

        neighbours = soft_weights(-sharpness * dim**0.5 * distances, -1)
        nearby = neighbours @ u
        squares = (u[..., None] * u[..., None, :]).flatten(-2)
        cross = u[..., None] * nearby[..., None, :]
        sheared = family_tril @ (eye + self.shear)
        covariances = (
            (own + MIN_VARIANCE) * eye.flatten()
            + family * (sheared @ sheared.mT).flatten(-2)[:, None]
            + local * (neighbours @ squares - (cross + cross.mT).flatten(-2))
            + (local + ray) * squares
        ).unflatten(-1, (dim, dim))
        means = (0.6 + keep[..., None]) * u + shift[..., None] * nearby
        return Mixture(
            torch.cat([2 * logit + (weights / n).log(), 2 * whole.mean(-1, keepdim=True)], -1),
            torch.cat([means, torch.zeros_like(u[:, :1])], 1),
            torch.cat([covariances, eye.expand_as(covariances[:, :1])], 1),
        )


def _features(lengths: Tensor, distances: Tensor, size: Tensor) -> Tensor:
    """Each row's distance from the centre and its neighbours, their task means, and the size."""
    n = lengths.shape[-1]
    near = [(distances / -width).clamp_min(NEGLIGIBLE).exp().sum(-1) for width in BANDWIDTHS]
    crowding = [(count + 0.1).log() for count in near]
    nearest = distances.amin(-1).clamp_max(10) + 0.01
    own = torch.stack([(lengths + 0.1).log(), nearest.log(), *crowding], -1)
    own = own - own.new_tensor([0, 0, 0, 0, math.log(n) / 2])
    task = own.mean(-2, keepdim=True).expand_as(own)
    return torch.cat([own - task, task / 2, size[1:].expand(*lengths.shape, -1)], -1)
