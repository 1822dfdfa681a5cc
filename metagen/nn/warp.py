"""A monotone map of each column, which removes skew and heavy tails."""

import torch
from torch import Tensor, nn

TERMS = 6
REACH = 4.0  # of the inverse's table
CELLS = 8192
MIN_LOOKED_UP = 2048
MIN_SLOPE = 0.01  # keeps the inverse from growing exponentially far from the data


class Warp(nn.Module):
    """y = w₀x + Σ wₖ asinh((x − cₖ)/sₖ), with positive weights, shifted so that 0 maps to 0.

    Args:
        dim: The number of columns, each of which has its own weights.
    """

    def __init__(self, dim: int) -> None:
        super().__init__()
        # Files are loaded on the meta device, where `linspace` and `repeat` import sympy.
        spread = torch.linspace(-1.5, 1.5, TERMS, dtype=torch.float32, device="cpu")
        centres = torch.empty(dim, TERMS, dtype=torch.float32).copy_(spread)
        self.centres = nn.Parameter(centres)
        self.log_widths = nn.Parameter(centres.new_zeros(dim, TERMS))
        self.logits = nn.Parameter(centres.new_zeros(dim, TERMS + 1))
        self._kept: list[Tensor] = []

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Map (..., d); also return the log-determinant, of shape (...)."""
        y, slope = self._evaluate(x)
        return y, slope.log().sum(-1)

    def inverse(self, y: Tensor) -> Tensor:
        """Map (rows, d) back. Many rows are looked up in an even table, which spares a search."""
        if len(y) < MIN_LOOKED_UP:
            return _interpolated(y, *self._knots(y))
        (table, *knots), places = self._tables(y), (y.T + REACH).mul_(CELLS / (2 * REACH))
        cells = places.long().clamp_(0, CELLS - 1)
        x = table.gather(1, cells).lerp_(table[:, 1:].gather(1, cells), places - cells).T
        if len(far := (y.abs().amax(1) > REACH).nonzero()[:, 0]):
            x[far] = _interpolated(y[far], *knots)
        return x

    def _tables(self, like: Tensor) -> list[Tensor]:
        """The inverse on an even grid (d, CELLS + 1), and `_knots`, kept until a weight changes."""
        weights = nn.utils.parameters_to_vector(self.parameters()).detach().to(like).cpu()
        kept = self._kept
        if not (kept and kept[0].dtype == like.dtype and kept[0].equal(weights)):
            grid = torch.linspace(-REACH, REACH, CELLS + 1, dtype=like.dtype, device=like.device)
            knots = [part.detach() for part in self._knots(like)]
            table = _interpolated(grid[:, None].expand(-1, like.shape[1]), *knots).T.contiguous()
            kept = self._kept = [weights, table, *knots]
        return [part.to(like) for part in kept[1:]]

    def _knots(self, like: Tensor) -> list[Tensor]:
        """Points that crowd where each term bends, and the value and the slope at each."""
        spread = torch.linspace(-14, 14, 201, dtype=like.dtype, device=like.device).sinh()
        knots = self.centres[..., None] + self._widths[..., None] * spread
        knots = knots.flatten(1).sort().values
        return [knots, *(part.T.contiguous() for part in self._evaluate(knots.T))]

    @property
    def _widths(self) -> Tensor:
        return self.log_widths.exp() + 1e-3

    def _evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        weights, widths = self.logits.softmax(-1), self._widths
        linear, weights = weights[:, 0] + MIN_SLOPE, weights[:, 1:]
        # The terms lead, so that the long axes are the contiguous ones.
        shape = (TERMS, *[1] * (x.dim() - 1), -1)
        centres, widths, weights = (p.T.reshape(shape) for p in (self.centres, widths, weights))
        bent, root = _asinh((x - centres) / widths)
        at_zero = torch.asinh(-centres / widths)
        y = linear * x + (weights * (bent - at_zero)).sum(0)
        return y, linear + (weights / widths / root).sum(0)


def _interpolated(y: Tensor, knots: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """Invert (rows, d) by cubic interpolation, and linearly beyond the knots."""
    target = y.T.contiguous()
    inside = target.clamp(values[:, :1], values[:, -1:])
    left = (torch.searchsorted(values, inside) - 1).clamp(0, knots.shape[1] - 2)
    x0, y0, m0 = (part.gather(1, left) for part in (knots, values, slopes))
    x1, y1, m1 = (part[:, 1:].gather(1, left) for part in (knots, values, slopes))
    rise, run = y1 - y0, x1 - x0
    t = (inside - y0) / rise.clamp_min(1e-30)
    bend = torch.lerp(rise / m0 - run, run - rise / m1, t)
    return (x0 + t * (run + (1 - t) * bend) + (target - inside) / m1).T


def _asinh(t: Tensor) -> tuple[Tensor, Tensor]:
    """Return asinh(t) and √(1 + t²). `torch.asinh` is not vectorised, and takes far longer."""
    root = (1 + t.square()).sqrt()
    sign = torch.ones_like(t).copysign(t.detach())
    return sign * (sign * t + root).log(), root
