"""What is known of some rows, as a box in the model's coordinates."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from metagen.generative.law import Array
from metagen.generative.mixed.joint import Joint, warped

POINT, INTERVAL, OPEN, SOLVED = range(4)  # what a coordinate is, in the order of drawing


@dataclass(frozen=True)
class Evidence:
    """One entry for each row.

    Args:
        rows: Its place among the caller's rows.
        low: The least code of each column, (n, columns). A known value has `low == high`.
        high: The greatest.
        levels: The positions of the discrete columns' levels, (n, discrete).
        start: The lower end of each coordinate, (n, d).
        end: The upper end.
        roles: Whether each coordinate is a `POINT`, lies in an `INTERVAL`, is `OPEN` within its
            bounds, or is `SOLVED` from the others by an equality.
        log_scale: Turns the integral over the other coordinates into the known cells' density.
    """

    rows: np.ndarray
    low: Array
    high: Array
    levels: Tensor
    start: Tensor
    end: Tensor
    roles: Tensor
    log_scale: Tensor

    @classmethod
    def of(cls, joint: Joint, low: Array, high: Array) -> "Evidence":
        """The evidence that rows lie from `low` to `high`, each (n, columns) of codes."""
        encoder = joint.encoder
        constraints = joint.encoder.constraints
        device = joint.device
        eliminations, which = constraints.patterns(low != high)
        log_scale = -np.array([elimination.log_det for elimination in eliminations])[which]
        codes = constraints.completed(np.where(low == high, low, np.nan))
        unknown = np.isnan(codes)
        low = np.where(unknown, low, codes)
        high = np.where(unknown, high, codes)
        cells = encoder.cells(low, high)
        roles = np.full(cells.start.shape, OPEN)
        eliminations, which = constraints.patterns(unknown)
        for j, column in enumerate(encoder.varying):
            i = column.index
            roles[(low[:, i] > constraints.low[i]) | (high[:, i] < constraints.high[i]), j] = (
                INTERVAL
            )
            roles[~unknown[:, i], j] = INTERVAL
            narrow = np.maximum(column.narrow, 1e-6 * (1 + np.abs(cells.start[:, j])))
            roles[~unknown[:, i] & (cells.end[:, j] - cells.start[:, j] <= narrow), j] = POINT
            roles[np.array([i in e.pivots for e in eliminations])[which], j] = SOLVED
        start, end = (warped(joint.warp, edge, device) for edge in cells[:2])
        role = torch.as_tensor(roles, device=device)
        widths = torch.where(role == POINT, end - start, 1).log().sum(1)
        scale = widths + torch.as_tensor(log_scale - cells.log_size.sum(1), device=device)
        levels = torch.as_tensor(encoder.levels(codes), device=device)
        return cls(np.arange(len(low)), low, high, levels, start, end, role, scale)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> "Evidence":
        return Evidence(*(getattr(self, field.name)[index] for field in fields(self)))

    @property
    def unknown(self) -> np.ndarray:
        """Marks of the cells (n, columns) whose value is not known."""
        return self.low != self.high

    @property
    def centre(self) -> Tensor:
        """The middle of each point's cell (n, d), and 0 for the other coordinates."""
        return torch.where(self.roles == POINT, (self.start + self.end) / 2, 0)
