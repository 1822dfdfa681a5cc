"""A mixture of logistic laws: what the network predicts of a number's coordinate."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

# Where the distribution function is tabulated, in each component's scales from its centre.
NODES = (-200.0, -20, -8, -5, -3.2, -2, -1.1, -0.35, 0.35, 1.1, 2, 3.2, 5, 8, 20, 200)
QUADRATURE = 24  # equally likely points of each component
TINY = 1e-300


class LogisticMixture(NamedTuple):
    """A batch of mixtures. Each field has the shape (..., components)."""

    log_weights: Tensor
    centres: Tensor
    scales: Tensor

    def log_mass(self, start: Tensor, width: Tensor) -> Tensor:
        """The log chance (...) of the interval that begins at `start`, exact in either tail."""
        lower = (start[..., None] - self.centres) / self.scales
        reach = width[..., None] / self.scales
        # σ(b) − σ(a) = σ(b) σ(−a) (1 − exp(a − b))
        terms = logsigmoid(lower + reach) + logsigmoid(-lower) + (-torch.expm1(-reach)).log()
        return (self.log_weights + terms).logsumexp(-1)

    def tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The chances below and above each of `x` (..., points)."""
        standard = (x[..., None, :] - self.centres[..., None]) / self.scales[..., None]
        weights = self.log_weights.exp()[..., None]
        return (standard.sigmoid() * weights).sum(-2), ((-standard).sigmoid() * weights).sum(-2)

    def quantiles(self, scores: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """The quantiles at standard normal `scores` (..., points), from `start` to `end` (...).

        The log odds of the distribution function are nearly straight between its nodes.
        """
        nodes = self.centres[..., None] + self.scales[..., None] * self.scales.new_tensor(NODES)
        nodes = nodes.flatten(-2).sort(-1).values
        odds = _log_odds(*self.tails(nodes))
        ends = torch.stack([start, end], -1)
        shares = torch.stack([torch.special.ndtr(-scores), torch.special.ndtr(scores)], -1)
        wanted = _log_odds(*((shares * tail[..., None, :]).sum(-1) for tail in self.tails(ends)))
        right = torch.searchsorted(odds, wanted).clamp(1, nodes.shape[-1] - 1)
        low, high = (nodes.gather(-1, side) for side in (right - 1, right))
        below, above = (odds.gather(-1, side) for side in (right - 1, right))
        x = _interpolated(wanted, below, above, low, high)
        # One step of regula falsi mends the bend between two modes.
        found = _log_odds(*self.tails(x))
        is_short = found < wanted
        x = _interpolated(
            wanted,
            torch.where(is_short, found, below),
            torch.where(is_short, above, found),
            torch.where(is_short, x, low),
            torch.where(is_short, high, x),
        )
        return x.clamp(ends[..., :1], ends[..., 1:])

    def less_dense(self, x: Tensor) -> Tensor:
        """The chance (...) of a point that is less dense than `x` (...), by quadrature.

        Beyond the nodes, a logistic tail holds its density times its scale.
        """
        shares = (torch.arange(QUADRATURE, dtype=x.dtype) + 0.5) / QUADRATURE
        nodes = self.centres[..., None] + self.scales[..., None] * shares.logit()
        points = torch.cat([x[..., None], nodes.flatten(-2)], -1)
        standard = (points[..., None, :] - self.centres[..., None]) / self.scales[..., None]
        weights = self.log_weights.exp()
        share = (-standard.abs()).sigmoid()
        terms = weights[..., None] * share * (1 - share)
        densities = (terms / self.scales[..., None]).sum(-2)
        is_rarer = (densities[..., 1:] < densities[..., :1]).view(nodes.shape)
        inner = (weights * is_rarer.sum(-1)).sum(-1) / QUADRATURE
        return torch.maximum(inner, 2 * terms[..., 0].sum(-1)).clamp(TINY, 1)


def _interpolated(
    wanted: Tensor, below: Tensor, above: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """Where the line from (`low`, `below`) to (`high`, `above`) reaches `wanted`."""
    return torch.lerp(low, high, ((wanted - below) / (above - below).clamp_min(TINY)).clamp(0, 1))


def _log_odds(below: Tensor, above: Tensor) -> Tensor:
    return below.clamp_min(TINY).log() - above.clamp_min(TINY).log()
