"""The paths in a bank: the base that they are drawn from, and the few numbers that sum each up.

Coefficients here are offsets δ from the middle of the family, and W drives the middle drift. With
a_k = σ⁻¹ basis_k, a path's score is A = ∫ a·dW and its information is B = ∫ a aᵀ ds, so that

    log dP_δ/dP_0 = δ·A − ½ δᵀBδ.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.equation import Payoff
from metagen.pde.equations.family import DriftFamily, terms
from metagen.pde.montecarlo.noise import Independent
from metagen.pde.montecarlo.schemes import OVERFLOW, EulerScheme
from metagen.pde.montecarlo.simulation import simulate, time_grids
from metagen.stochastic.girsanov import log_weight
from metagen.stochastic.processes import Field
from metagen.stochastic.seeding import normal

MAX_INFORMATION = 1e4  # In one step. Past it the drifts share no paths, and float32 loses A and B.


def log_ratio(offsets: Tensor, score: Tensor, information: Tensor) -> Tensor:
    """δ·A − ½ δᵀBδ for each row δ of `offsets`, on a new last axis."""
    pairs = (offsets[:, :, None] * offsets[:, None]).flatten(1)
    return score @ offsets.T - information.flatten(-2) @ pairs.T / 2


@dataclass(frozen=True)
class MixtureProposal:
    """The law of paths that each draw their own δ = mean + scale_tril·ξ, for a standard normal ξ.

    Seen as one process, its drift is the mean of the family's drifts given the path so far. No
    single drift covers a wide family as well, and the mixture's density is still in closed form.
    """

    mean: Tensor
    scale_tril: Tensor

    def posterior(self, score: Tensor, information: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each path's log dQ/dP_0, and the mean and the covariance of its ξ."""
        pull = (score - information @ self.mean) @ self.scale_tril
        precision = (
            torch.eye(len(self.scale_tril)).to(score)
            + self.scale_tril.T @ information @ self.scale_tril
        )
        covariance = torch.linalg.inv(precision)
        xi = (covariance * pull[..., None, :]).sum(-1)
        at_mean = log_ratio(self.mean[None], score, information)[..., 0]
        return at_mean + ((pull * xi).sum(-1) - precision.logdet()) / 2, xi, covariance

    def fitted(self, score: Tensor, information: Tensor, offsets: Tensor) -> "MixtureProposal":
        """The base that best serves `offsets`, from pilot paths (rows, ...) of this one.

        The weights' mean second moment is least for a law in proportion to their root mean
        square. Expectation-maximisation fits the mean and the scale to that law.
        """
        squares = 2 * log_ratio(offsets, score, information)
        shares = (squares.logsumexp(-1) / 2 - self.posterior(score, information)[0]).softmax(0)
        base = self
        for _ in range(4):
            _, means, covariances = base.posterior(score, information)
            shift = shares @ means
            spread = covariances + (means - shift)[:, :, None] * (means - shift)[:, None]
            scale = torch.linalg.cholesky(torch.tensordot(shares, spread, 1))
            base = MixtureProposal(base.mean + base.scale_tril @ shift, base.scale_tril @ scale)
        return base


class RecordingScheme(EulerScheme):
    """Euler paths, each with its own row of `offsets`, that keep their steps and their sums.

    The sums are A and W (`martingales`), and how fast δ shifts their means (`response`): B and
    ∫ a ds. They stop when a path leaves the domain, or is `lost` because the drifts explode.
    """

    def __init__(self, dynamics: Dynamics, family: DriftFamily, y: Tensor, offsets: Tensor) -> None:
        super().__init__(dynamics, y)
        self.family, self.offsets, self.origin = family, offsets, y
        count, width = len(family.basis), len(family.basis) + y.shape[-1]
        self.squared_widths = (family.high - family.low).square().to(y)
        self.martingales, self.response = (
            y.new_zeros(len(y), width),
            y.new_zeros(len(y), count, width),
        )
        self.lost = torch.zeros_like(self.weight, dtype=torch.bool)
        self.history: list[tuple[Tensor, Tensor, Tensor, Tensor]] = []

    def move(self, s: Tensor, h: Tensor, dw: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        y, a = self.y, self._loadings(s, self.y)
        rates = torch.cat([a @ a.mT, a], -1)
        information = h * rates.diagonal(0, 1, 2) @ self.squared_widths
        self.lost |= ~((information < MAX_INFORMATION) & (y.abs().amax(-1) < OVERFLOW))
        stopped = self.lost | (self.weight == 0)
        if stopped.any():
            y, dw, h = (
                y.where(~self.lost[:, None], self.origin),
                dw * ~stopped[:, None],
                h * ~stopped,
            )
            a, rates = (each.masked_fill(stopped[:, None, None], 0) for each in (a, rates))
        dw = dw + h[..., None] * (self.offsets[:, None] @ a)[:, 0]
        self.martingales += torch.cat([(a * dw[:, None]).sum(-1), dw], -1)
        self.response.addcmul_(h[..., None, None], rates)
        self.history.append((s, h, y, dw))
        return self.dynamics.step(s, h, y, dw), *self.costs(s, y)

    def reweigh(self, drift: Field) -> tuple[Tensor, Tensor]:
        """Return log dP/dP_0 for any `drift(t, x)`, and what it adds to the martingales' means."""
        dynamics, log_weights = self.dynamics, torch.zeros_like(self.weight)
        shift = torch.zeros_like(self.martingales)
        for s, h, y, dw in self.history:
            gap = dynamics.factor(s, y).solve(dynamics.ito(drift, s, y) - dynamics.drift(s, y))
            along = (self._loadings(s, y) * gap[:, None]).sum(-1)
            log_weights = log_weights + log_weight(gap, dw, h)
            shift = shift + h[..., None] * torch.cat([along, gap], -1)
        return log_weights, shift

    def _loadings(self, s: Tensor, y: Tensor) -> Tensor:
        """a, with shape (rows, terms, dim)."""
        dynamics = self.dynamics
        velocities = terms(self.family, dynamics.clock(s), dynamics.position(y))
        solved = dynamics.factor(s, y).solve(dynamics.push(y, torch.stack(velocities)))
        return solved.transpose(0, 1).contiguous()


class Paths:
    """`count` paths of the base from each point, on `steps` steps and on half as many.

    Tensors start with the axes (grids, points, count). The grids and the points share their noise.
    """

    @torch.no_grad()
    def __init__(
        self,
        dynamics: Dynamics,
        family: DriftFamily,
        base: MixtureProposal,
        count: int,
        steps: int,
        rng: torch.Generator,
    ) -> None:
        x, self.count, self.terms = dynamics.x, count, len(family.basis)
        offsets = base.mean + normal((count, self.terms), base.scale_tril, rng) @ base.scale_tril.T
        origin, offsets = (
            dynamics.start.repeat_interleave(count, 0),
            offsets.to(x).repeat(len(x), 1),
        )
        self.grids = [RecordingScheme(dynamics, family, origin, offsets) for _ in range(2)]
        draws = (draw.repeat(len(x), 1) for draw in Independent(count, x, rng).draws(1, steps))
        outcome = simulate(self.grids, time_grids(dynamics, steps), draws, rng)
        self.lost = self.stack(grid.lost for grid in self.grids) | self.stack(iter(outcome.lost))
        self.martingales = self.stack(grid.martingales for grid in self.grids)
        self.response = self.stack(grid.response for grid in self.grids)
        self.score = self.martingales[..., : self.terms].double()
        self.information = self.response[..., : self.terms].double()

    def stack(self, grids: Iterator[Tensor]) -> Tensor:
        """One tensor from each grid's (rows, ...)."""
        return torch.stack(list(grids)).unflatten(1, (-1, self.count))

    def payouts(self, payoff: Payoff) -> Tensor:
        """What each path pays for `payoff(y)`, with its discount and source. A lost one pays 0."""
        ends = (
            grid.y.where(~lost.reshape(-1, 1), grid.origin)
            for grid, lost in zip(self.grids, self.lost, strict=True)
        )
        paid = self.stack(
            grid.earned + grid.weight * payoff(y) for grid, y in zip(self.grids, ends, strict=True)
        )
        return paid.masked_fill(self.lost, 0)
