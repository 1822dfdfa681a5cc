"""How a task's rows are split, and when a gain on the held-out ones counts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from metagen.stochastic.seeding import permutation

FOLDS = 5
MAX_HELD_OUT = 400
COPY_ODDS = 5  # times as many equal rows as chance explains show that they are copies


@dataclass(frozen=True)
class Split:
    """A random rank for each row. Copies share theirs, so that none is tested on another."""

    ranks: Tensor
    distinct: int

    @classmethod
    def of(cls, x: Tensor, rng: torch.Generator, codes: Tensor | None = None) -> "Split":
        """Split the rows `x` (n, d), which were drawn within the cells `codes` (n, columns)."""
        originals = x if codes is None else x[first_copies(x, codes)]
        values, groups = originals.unique(dim=0, return_inverse=True)
        return cls(permutation(len(values), rng).to(x.device)[groups], len(values))

    @property
    def held_out(self) -> Tensor:
        """Marks the rows on which no network trains: the first fold, or 400 of it."""
        return (self.ranks % FOLDS == 0) & (self.ranks < FOLDS * MAX_HELD_OUT)

    @property
    def folds(self) -> Tensor:
        """Marks the rows of each fold: (folds, n)."""
        return self.ranks % FOLDS == torch.arange(FOLDS, device=self.ranks.device)[:, None]


def thinned(x: Tensor, codes: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Undo a repetition of the whole table, which would pass for more evidence than there is.

    Each row's copies are divided by those of the typical row, so a row that is more frequent than
    the others stays so. `first_copies` has the arguments.

    Returns:
        What is left of `x` and of `codes`.
    """
    if codes is None:
        return x, codes
    first, order = first_copies(x, codes).sort(stable=True)
    typical = first.unique_consecutive(return_counts=True)[1].median()
    earlier_copies = torch.arange(len(x), device=x.device) - torch.searchsorted(first, first)
    kept = order[earlier_copies % typical == 0].sort().values
    return x[kept], codes.to(x.device)[kept]


def first_copies(x: Tensor, codes: Tensor) -> Tensor:
    """For each row, the position of the first row of which it is a copy, or its own.

    Equal rows have unequal coordinates, as each is drawn anywhere in its cell. On a coarse grid
    they are equal by chance, and each is evidence. Two rows share a cell with a chance of about
    the product, over the coordinates, of the spread within a cell over the spread of all rows.

    Args:
        x: The rows' coordinates, (n, d).
        codes: Their cells, with NaN for an empty one, (n, columns).
    """
    n = len(x)
    own = torch.arange(n, device=x.device)
    cells = codes.to(x.device).nan_to_num(torch.inf)
    _, groups, counts = cells.unique(dim=0, return_inverse=True, return_counts=True)
    if len(counts) == n:
        return own
    first = torch.full_like(counts, n).scatter_reduce(0, groups, own, "amin")[groups]
    within = (x - x[first])[first != own].square().mean(0) / 2
    chance = (within / x.var(0)).nan_to_num(1).clamp_max(1).sqrt().prod()
    equal_pairs = (counts * (counts - 1)).sum()
    return first if equal_pairs > COPY_ODDS * chance * n * (n - 1) else own


def is_gain(gains: Tensor, least: float = 0.0) -> bool:
    """Whether the mean of the rows' `gains` exceeds `least`, and its standard error."""
    return bool(gains.mean() > max(least, float(gains.std()) / len(gains) ** 0.5))
