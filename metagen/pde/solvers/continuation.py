"""A regression estimate of the value of not stopping, at one date."""

import torch
from torch import Tensor

from metagen.pde.solvers.regression import ridge
from metagen.stochastic.seeding import normal, positions, uniform

KNOTS = 12
RIDGE = 1e-7
MAX_COORDINATES = 12  # Past it, only the summaries of a state are read.


class Continuation:
    """Fits `targets` (rows,) at the states `y` (rows, dim), where stopping pays `reward` (rows,).

    The basis is a quadratic spline along each summary of the state: the reward, the direction in
    which the targets rise, and the largest and the smallest coordinates. Random ridge functions of
    the summaries and the coordinates give the interactions.

    Args:
        y: The states.
        reward: The obstacle there.
        targets: What going on paid from there.
        least: A value that the estimate never falls below.
        width: How many ridge functions.
        rng: The source of their directions.
    """

    def __init__(
        self,
        y: Tensor,
        reward: Tensor,
        targets: Tensor,
        least: Tensor,
        width: int,
        rng: torch.Generator,
    ) -> None:
        self.least, dim = least, y.shape[-1]
        if dim > 1:
            offsets = y - y.mean(0)
            self.direction = ridge(
                offsets.double(), (targets - targets.mean()).double(), [1e-9]
            ).to(y)
        summaries = self._summaries(y, reward)
        self.centre, spread = summaries.mean(1, keepdim=True), summaries.std(1, keepdim=True)
        self.scale = (1 / spread).where(spread > 1e-6 * self.centre.abs(), 0)
        summaries = (summaries - self.centre) * self.scale

        count, splined = len(summaries), 1 if dim == 1 else 4
        axes = torch.eye(count).to(y)[:splined].repeat_interleave(KNOTS, 0)
        levels = torch.special.ndtr(torch.linspace(-2.4, 2.4, KNOTS)) * (min(len(y), 2048) - 1)
        knots = summaries[:splined, :2048].sort(1).values[:, levels.long()].flatten()
        sides = (torch.arange(KNOTS).to(y) - KNOTS / 2 + 0.5).sign().repeat(splined)
        self.weights, self.offsets = axes * sides[:, None], -knots * sides
        if dim > 1:
            used = uniform((width, count), y, rng) < 2 / count
            used[torch.arange(width), torch.arange(width) % min(count, 6)] = True
            weights = torch.nn.functional.normalize(normal((width, count), y, rng) * used, dim=1)
            anchors = (weights * summaries[:, positions(len(y), width, rng)].T).sum(1)
            self.weights = torch.cat([self.weights, weights])
            self.offsets = torch.cat([self.offsets, -anchors])
        design = torch.cat([torch.ones_like(summaries[:1]), summaries, self._hidden(summaries)])
        self.coefficients = ridge(design.T.double(), targets.double(), [RIDGE]).to(y)

    def __call__(self, y: Tensor, reward: Tensor) -> Tensor:
        """The estimate, (rows,)."""
        summaries = (self._summaries(y, reward) - self.centre) * self.scale
        level, slopes, rest = self.coefficients.split([1, len(summaries), len(self.weights)])
        parts = summaries.split(max(1024, 2**17 // len(rest)), 1)
        value = torch.cat([rest @ self._hidden(part) for part in parts])
        return (value + slopes @ summaries + level).maximum(self.least)

    def _hidden(self, summaries: Tensor) -> Tensor:
        return torch.addmm(self.offsets[:, None], self.weights, summaries).relu_().square_()

    def _summaries(self, y: Tensor, reward: Tensor) -> Tensor:
        """(summaries, rows): with the rows last, operations on them are several times faster."""
        if y.shape[-1] == 1:
            return torch.stack([y[:, 0], reward])
        columns = y.T.contiguous()
        (first, second), (last, penultimate) = _two_largest(columns), _two_largest(-columns)
        rows = [self.direction @ columns, reward, first, last, first - second]
        summaries = torch.stack(
            rows + [last - penultimate, second, penultimate] * (len(columns) > 2)
        )
        return torch.cat([summaries, columns]) if len(columns) <= MAX_COORDINATES else summaries


def _two_largest(columns: Tensor) -> tuple[Tensor, Tensor]:
    first, second = columns[0].maximum(columns[1]), columns[0].minimum(columns[1])
    for column in columns[2:]:
        first, second = first.maximum(column), second.maximum(first.minimum(column))
    return first, second
