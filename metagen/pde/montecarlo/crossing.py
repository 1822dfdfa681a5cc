"""Whether, when and where a path leaves its domain between two nodes of the grid.

Given both ends of a step, the path is a Brownian bridge. Between gaps a and b from a flat wall,
with variance v, it hits the wall with chance exp(−2ab/v). Where the wall is not flat on the scale
of the step, or a second wall is near, the bridge is bisected until it is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from metagen.pde.equations.domains import FAR, Domain
from metagen.pde.equations.volatility import Factor

MAX_DEPTH = 24  # Bisections, which shrink a bridge's spread 4,096 times.
MAX_BRIDGES = 2**19  # At one depth. Past it, a wall that is rough everywhere would fill the memory.


class Bridges(NamedTuple):
    """One step of each path, with what is known of the noise within it.

    Attributes:
        start: The states before the step, (rows, dim).
        end: The states after it.
        before: The gaps at `start`, (rows, faces).
        after: The gaps at `end`.
        factor: The volatility during the step.
        lengths: The durations of its pieces, (rows, pieces): the steps of the finest grid.
        noise: The Brownian increments of those pieces, (rows, pieces, dim).
    """

    start: Tensor
    end: Tensor
    before: Tensor
    after: Tensor
    factor: Factor
    lengths: Tensor
    noise: Tensor

    def take(self, rows: Tensor) -> "Bridges":
        """The bridges at the positions `rows`."""
        parts: list = [p[rows] if isinstance(p, Factor) else p.index_select(0, rows) for p in self]
        return Bridges(*parts)

    def halves(self, domain: Domain) -> "Bridges":
        """The two halves of each in turn. Every grid bisects a path at the same points."""
        lengths, noise, count = self.lengths, self.noise, 2 * len(self.start)
        if lengths.shape[1] == 1:
            swing = lengths[..., None].sqrt() * _normals_from(noise)
            lengths, noise = (
                lengths.repeat(1, 2) / 2,
                torch.cat([noise + swing, noise - swing], 1) / 2,
            )
        lengths, noise = lengths.reshape(count, -1), noise.reshape(count, -1, noise.shape[-1])
        spans, sums = lengths.sum(1, keepdim=True), noise.sum(1)
        share = spans[::2] / (spans[::2] + spans[1::2])
        detour = self.factor.times(sums[::2] - share * (sums[::2] + sums[1::2]))
        middle = self.start.lerp(self.end, share) + detour
        gaps = domain.gaps(middle)
        pairs = (self.start, middle), (middle, self.end), (self.before, gaps), (gaps, self.after)
        start, end, before, after = (torch.stack(pair, 1).flatten(0, 1) for pair in pairs)
        factor = self.factor[torch.arange(count, device=middle.device) // 2]
        return Bridges(start, end, before, after, factor, lengths, noise)


@dataclass(frozen=True)
class Crossing:
    """What becomes of bridges in a domain.

    Attributes:
        domain: The absorbing walls.
        roughness: The most that `Domain.roughness` may be on a bridge that is not bisected. It
            shrinks with the step, so that comparing two grids measures the error that is left.
        boundary: The value paid at points on the wall, if it is wanted.
        timed: Whether the time of the exit, or the value, is wanted.
    """

    domain: Domain
    roughness: float
    boundary: Callable[[Tensor], Tensor] | None
    timed: bool

    def __call__(self, bridges: Bridges, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the chance of staying inside, E[time of exit; exit] and E[boundary value; exit].

        Each is (rows,). No work is spent on rows whose `weight` is zero.
        """
        if self.domain.flat and not self.timed:
            stay = _stay(self._exponents(bridges)[0])
            return stay, *stay.new_zeros(2, 1)  # type: ignore[return-value]
        return self._some(bridges, weight > 0, torch.arange(len(weight), device=weight.device), 0)

    def _exponents(self, bridges: Bridges) -> tuple[Tensor, Tensor, Tensor]:
        """Each face's 2ab/v, then v, and the step's length."""
        h = bridges.lengths if bridges.lengths.shape[1] == 1 else bridges.lengths.sum(1, True)
        middle = bridges.start if self.domain.flat else bridges.start.lerp(bridges.end, 0.5)
        variance = (h * self.domain.variances(middle, bridges.factor)).clamp_min(1e-18)
        exponents = (2 * bridges.before.clamp_min(0) * bridges.after / variance).clamp(0, 40)
        return exponents, variance.expand_as(exponents), h

    def _some(
        self, bridges: Bridges, wanted: Tensor, places: Tensor, depth: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The outcome where `wanted`; the other bridges stay inside.

        The `places` are in order, and hold the number of the path above their last `depth` bits.
        """
        zeros, (rows,) = bridges.start.new_zeros(len(wanted)), wanted.nonzero(as_tuple=True)
        if not len(rows):
            return zeros + 1, zeros, zeros
        bridges = bridges if len(rows) == len(wanted) else bridges.take(rows)
        exponents, variance, h = self._exponents(bridges)
        stay, rough = _stay(exponents), torch.zeros_like(rows, dtype=torch.bool)
        if not self.domain.flat and depth < MAX_DEPTH:
            with torch.no_grad():
                middle, gaps = bridges.start.lerp(bridges.end, 0.5), bridges.before * bridges.after
                roughness, reach = self.domain.roughness(middle, bridges.factor, h, gaps, variance)
            rough = roughness > self.roughness
            rough &= rough.sum() <= MAX_BRIDGES
        parts = stay, *self._exits(bridges, (1 - stay) * ~rough, exponents, variance)
        if rough.any():
            (split,) = rough.nonzero(as_tuple=True)
            finer = self._bisected(
                bridges.take(split), reach[split], places[rows[split]], depth + 1
            )
            parts = tuple(p.index_put((split,), f) for p, f in zip(parts, finer, strict=True))  # type: ignore[assignment]
        stay, time, paid = parts
        return (
            (zeros + 1).index_put((rows,), stay),
            zeros.index_put((rows,), time),
            zeros.index_put((rows,), paid),
        )

    def _exits(
        self, bridges: Bridges, leave: Tensor, exponents: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The time and the value of an exit by the likeliest face, times the chance `leave`."""
        time = paid = torch.zeros_like(leave)
        (rows,) = (leave > math.exp(-FAR)).nonzero(as_tuple=True)
        if not (self.timed and len(rows)):
            return time, paid
        near, face = bridges.take(rows), exponents[rows].argmin(-1, keepdim=True)
        a, b, v = (part.gather(1, face) for part in (near.before, near.after, variance[rows]))
        a, h = a.clamp_min(0), near.lengths.sum(1, keepdim=True)
        length = (a + b.abs()).clamp_min(1e-18)
        mills = math.sqrt(math.pi / 2) * torch.special.erfcx(length / (2 * v).sqrt())
        time = time.index_put((rows,), leave[rows] * (h * a / v.sqrt() * mills)[:, 0])
        if self.boundary is not None:
            spread = (h * near.factor.variances().amax(-1, keepdim=True)).sqrt()
            reach = ((near.end - near.start).norm(dim=-1, keepdim=True) + 2 * spread).detach()
            point = self.domain.project(near.start.lerp(near.end, a / length), face, reach)
            paid = paid.index_put((rows,), leave[rows] * self.boundary(point))
        return time, paid

    def _bisected(
        self, bridges: Bridges, reach: Tensor, places: Tensor, depth: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        halves = bridges.halves(self.domain)
        places = (2 * places[:, None] + torch.arange(2).to(places)).flatten()
        wanted = (4 * halves.before * halves.after < FAR * reach.repeat_interleave(2, 0)).any(-1)
        # Nothing counts after the first point of a path that is known to be outside.
        outside = torch.where(halves.after.amin(-1) <= 0, places, -1).cummax(0).values
        wanted[1:] &= outside[:-1] >> depth != places[1:] >> depth
        stay, time, paid = (
            each.view(-1, 2).T for each in self._some(halves, wanted, places, depth)
        )
        late = time[1] + (1 - stay[1]) * halves.lengths[::2].sum(1)
        return stay[0] * stay[1], time[0] + stay[0] * late, paid[0] + stay[0] * paid[1]


def _stay(exponents: Tensor) -> Tensor:
    stay = -torch.expm1(-exponents)
    return stay.prod(-1) if stay.shape[-1] > 1 else stay[:, 0]


def _normals_from(noise: Tensor) -> Tensor:
    """Standard normal draws that are a hash of `noise`, so that no grid has to store them."""
    bits = noise.detach().float().view(torch.int32).long()
    bits = bits + (bits[..., :1] << 32) + 1_000_003 * torch.arange(bits.shape[-1]).to(bits)
    for multiplier in (-4658895280553007687, -7723592293110705685, -4658895280553007687):
        bits = (bits ^ ((bits >> 31) & (2**33 - 1))) * multiplier  # SplitMix64's multipliers.
    return math.sqrt(2) * (((bits >> 41).to(noise) + 0.5) / 2**22).erfinv()
