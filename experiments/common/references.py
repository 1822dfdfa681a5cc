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

    The coordinates do not interact, so u is built from 1-d solutions. Crank-Nicolson gives those
    on [−5, 12]. A path with a coordinate that runs out at the top has exploded and pays nothing.
    """
    grid = np.arange(-5, 12, spacing)
    drift = np.polynomial.polynomial.polyval(grid, c.detach().double().numpy())
    # Exponential fitting keeps the scheme monotone where the drift is strong.
    peclet = np.maximum(np.abs(drift) * spacing, 1e-9)
    spread = 0.5 * peclet / np.tanh(peclet) / spacing**2
    down, up = spread - drift / (2 * spacing), spread + drift / (2 * spacing)
    u, now, rows = np.stack([payoff(grid), np.ones_like(grid)], 1), 0.0, []
    for time in times:
        steps = max(int(np.ceil((time - now) * 4 / spacing)), 8)
        half = (time - now) / steps / 2
        factors = lapack.dgttrf(-half * down[1:], 1 + 2 * half * spread, -half * up[:-1])[:-1]
        for _ in range(steps):
            u = 2 * lapack.dgttrs(*factors, u)[0] - u
        now = time
        paid, survival = np.moveaxis(CubicSpline(grid, u)(x.double().numpy()), -1, 0)
        rows.append((paid / survival).sum(-1) * survival.prod(-1))
    return torch.from_numpy(np.stack(rows)).float()


def relative_error(estimate: Tensor, truth: Tensor) -> float:
    """The relative L2 error over all entries."""
    return ((estimate.detach() - truth).norm() / truth.norm()).item()


def binomial_put(
    spot: float, strike: float, rate: float, volatility: float, horizon: float, steps: int = 2000
) -> float:
    """An American put on Cox, Ross and Rubinstein's tree: the mean of an odd and an even depth."""

    def price(depth: int) -> float:
        up, growth = np.exp(volatility * np.sqrt(horizon / depth)), np.exp(rate * horizon / depth)
        chance = (growth - 1 / up) / (up - 1 / up)
        prices = spot * up ** np.arange(-depth, depth + 1.0, 2)
        values = np.maximum(strike - prices, 0)
        for _ in range(depth):
            prices = prices[:-1] * up
            held = (chance * values[1:] + (1 - chance) * values[:-1]) / growth
            values = np.maximum(held, strike - prices)
        return values.item()

    return (price(steps) + price(steps + 1)) / 2
