"""Independent truth for the paper's linear family, by finite differences."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.linalg import lapack
from torch import Tensor


def linear_family(
    c: Tensor, times: list[float], x: Tensor, payoff: Callable = np.sin, spacing: float = 0.01
) -> Tensor:
    """u (times, points) for the drift c₀ + c₁x_j + c₂x_j² and the initial value Σ payoff(x_j).

    The coordinates do not interact, so u is a sum of 1-d solutions. Crank-Nicolson gives those on
    [−5, 8], and a path that runs out at the top has exploded and pays nothing.
    """
    grid = np.arange(-5, 8, spacing)
    drift = np.polynomial.polynomial.polyval(grid, c.detach().double().numpy())
    down, up = (0.5 / spacing**2 + sign * drift / (2 * spacing) for sign in (-1, 1))
    u, now, rows = payoff(grid), 0.0, []
    for time in times:
        steps = max(int(np.ceil((time - now) * 8 / spacing)), 1)
        half = (time - now) / steps / 2
        middle = np.full_like(grid, 1 + half / spacing**2)
        factors = lapack.dgttrf(-half * down[1:], middle, -half * up[:-1])[:-1]
        for _ in range(steps):
            u = 2 * lapack.dgttrs(*factors, u)[0] - u
        now = time
        rows.append(CubicSpline(grid, u)(x.double().numpy()).sum(-1))
    return torch.from_numpy(np.stack(rows)).float()


def relative_error(estimate: Tensor, truth: Tensor) -> float:
    """The relative L2 error over all entries."""
    return ((estimate.detach() - truth).norm() / truth.norm()).item()
