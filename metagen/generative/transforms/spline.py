"""A task's own monotone spline of each column, for its heaps, gaps and edges."""

import torch
from torch import Tensor, nn

EVEN_SHARE = 0.25  # of the knots' placing that is even; the rest follows the rows' quantiles
PRIOR_SCALE = 0.18  # of the log slopes


class Spline(nn.Module):
    """A quadratic spline, whose slope is linear between the knots and 1 beyond them.

    It starts as the identity. See Müller and others, Neural Importance Sampling, 2019.

    Args:
        knots: Increasing positions for each column, of shape (d, knots).
    """

    knots: Tensor

    def __init__(self, knots: Tensor) -> None:
        super().__init__()
        self.register_buffer("knots", knots)
        self.log_slopes = nn.Parameter(knots.new_zeros(knots[:, 2:].shape))

    @classmethod
    def over(cls, x: Tensor, count: int) -> "Spline":
        """Return the identity, with `count` knots that crowd where the rows `x` (n, d) do."""
        even = torch.linspace(0, 1, count, dtype=x.dtype, device=x.device)
        quantiles = x.sort(0).values[((0.002 + 0.996 * even) * (len(x) - 1)).round().long()].T
        low, high = quantiles[:, :1], quantiles[:, -1:]
        spread = low + (1.4 * even - 0.2) * (high - low + 0.01)
        return cls(quantiles.lerp(spread, EVEN_SHARE).contiguous())

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Map (..., d); also return the log-determinant, of shape (...)."""
        knots, values, slopes, bends = (part.to(x.dtype) for part in self._pieces())
        columns = x.flatten(0, -2).T.contiguous()
        inside, piece = _locate(knots, columns)
        run, start = inside - knots.gather(1, piece), slopes.gather(1, piece)
        slope = start + bends.gather(1, piece) * run
        y = values.gather(1, piece) + run * (start + slope) / 2 + (columns - inside)
        return y.T.reshape(x.shape), slope.log().sum(0).view(x.shape[:-1])

    def inverse(self, y: Tensor) -> Tensor:
        """Map (rows, d) back."""
        knots, values, slopes, bends = self._pieces()
        columns = y.T.contiguous()
        inside, piece = _locate(values, columns)
        rise, start = inside - values.gather(1, piece), slopes.gather(1, piece)
        slope = (start.square() + 2 * bends.gather(1, piece) * rise).clamp_min(0).sqrt()
        return (knots.gather(1, piece) + 2 * rise / (start + slope) + (columns - inside)).T

    def log_prior(self) -> Tensor:
        """A Student-t prior on each column's log slopes: it holds a smooth column's near zero."""
        ratios = self.log_slopes.square().mean(1) / PRIOR_SCALE**2
        return -self.log_slopes.shape[1] / 2 * ratios.log1p().sum()

    def _pieces(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The knots, the value and the slope at each, and the second derivative after it."""
        slopes, widths = nn.functional.pad(self.log_slopes, (1, 1)).exp(), self.knots.diff()
        rises = widths * (slopes[:, 1:] + slopes[:, :-1]) / 2
        values = nn.functional.pad(rises.cumsum(1), (1, 0))
        values = values + (self.knots - values).mean(1, keepdim=True)
        return self.knots, values, slopes, slopes.diff() / widths


def _locate(edges: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest points within the edges, and the pieces that hold them."""
    inside = columns.clamp(edges[:, :1], edges[:, -1:])
    piece = torch.searchsorted(edges.detach(), inside.detach()) - 1
    return inside, piece.clamp(0, edges.shape[1] - 2)
