"""How a task's rows are split, and when a gain on the held-out ones counts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from metagen.stochastic.seeding import permutation

FOLDS = 5
MAX_HELD_OUT = 400


@dataclass(frozen=True)
class Split:
    """A random rank for each row. Equal rows share theirs, so that none is tested on its copy."""

    ranks: Tensor
    distinct: int

    @classmethod
    def of(cls, x: Tensor, rng: torch.Generator) -> "Split":
        """Split the rows `x` (n, d)."""
        values, groups = x.unique(dim=0, return_inverse=True)
        return cls(permutation(len(values), rng).to(x.device)[groups], len(values))

    @property
    def held_out(self) -> Tensor:
        """Marks the rows on which no network trains: the first fold, or 400 of it."""
        return (self.ranks % FOLDS == 0) & (self.ranks < FOLDS * MAX_HELD_OUT)

    @property
    def folds(self) -> Tensor:
        """Marks the rows of each fold: (folds, n)."""
        return self.ranks % FOLDS == torch.arange(FOLDS, device=self.ranks.device)[:, None]


def is_gain(gains: Tensor, least: float = 0.0) -> bool:
    """Whether the mean of the rows' `gains` exceeds `least`, and its standard error."""
    return bool(gains.mean() > max(least, float(gains.std()) / len(gains) ** 0.5))
