"""Cells as the numbers that models and scores work on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.int64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Rows:
    """The rows of a batch of tasks, in any order.

    Args:
        codes: The cells, with NaN for an empty one, (n, columns).
        owners: The position of each row's task in the batch, (n,).
    """

    codes: Array
    owners: Index

    def __len__(self) -> int:
        return len(self.codes)
