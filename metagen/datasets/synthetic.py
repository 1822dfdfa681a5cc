"""Families drawn from known distributions."""

import numpy as np

from metagen.datasets.reading.frames import check_size
from metagen.errors import check_count, check_seed


def gaussians(
    dim: int = 2, tasks: int = 10, rows: int = 60, seed: int | None = 0
) -> dict[str, np.ndarray]:
    """The paper's Gaussians: task k has mean k·(1, …, 1) and unit covariance.

    Args:
        dim: The number of columns.
        tasks: The number of tasks.
        rows: The number of rows in each.
        seed: Fixes the rows. None draws fresh ones.

    Returns:
        Each task's rows, of shape (rows, dim).
    """
    rng = _generator(dim, tasks, rows, seed)
    return {str(k): k + rng.standard_normal((rows, dim)) for k in range(tasks)}


def shapes(tasks: int = 24, rows: int = 300, seed: int | None = 0) -> dict[str, np.ndarray]:
    """Moons, rings and mixtures in 2-d, each turned, scaled and moved at random.

    Args:
        tasks: The number of tasks.
        rows: The number of rows in each.
        seed: Fixes the rows. None draws fresh ones.

    Returns:
        Each task's rows, of shape (rows, 2).
    """
    rng = _generator(2, tasks, rows, seed)
    kinds = [("moons", _moons), ("ring", _ring), ("mixture", _mixture)]
    family = {}
    for index in range(tasks):
        name, draw = kinds[index % len(kinds)]
        # A point is a complex number, so that one product turns and scales it.
        turn = rng.uniform(0.7, 1.4) * np.exp(2j * np.pi * rng.random())
        points = turn * draw(rows, rng) + _noise(1, 1.0, rng)
        family[f"{name}-{index // len(kinds)}"] = np.column_stack([points.real, points.imag])
    return family


def _moons(rows: int, rng: np.random.Generator) -> np.ndarray:
    arc = np.exp(1j * np.pi * rng.random(rows)) - (0.5 + 0.25j)
    return rng.choice([-1, 1], rows) * arc + _noise(rows, 0.1, rng)


def _ring(rows: int, rng: np.random.Generator) -> np.ndarray:
    return np.exp(2j * np.pi * rng.random(rows)) + _noise(rows, 0.1, rng)


def _mixture(rows: int, rng: np.random.Generator) -> np.ndarray:
    modes = rng.integers(2, 6)
    return np.exp(2j * np.pi * rng.integers(modes, size=rows) / modes) + _noise(rows, 0.2, rng)


def _noise(rows: int, scale: float, rng: np.random.Generator) -> np.ndarray:
    return scale * (rng.standard_normal(rows) + 1j * rng.standard_normal(rows))


def _generator(dim: int, tasks: int, rows: int, seed: int | None) -> np.random.Generator:
    total = check_count("tasks", tasks) * check_count("rows", rows)
    check_size(total, check_count("dim", dim), "the family")
    return np.random.default_rng(check_seed(seed))
