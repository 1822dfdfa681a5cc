"""What the few-shot experiments share: a score, and tasks from outside the Gaussian family."""

from typing import Any

import numpy as np
from scipy.special import logsumexp
from sklearn.datasets import make_moons

import metagen

RING_CENTRES = 2 * np.array([[np.cos(a), np.sin(a)] for a in np.arange(5) * 2 * np.pi / 5])
RING_SPREAD = 0.25


def fitted(family: Any, steps: int | None = None, preset: Any = "default") -> metagen.MetaPrior:
    return metagen.MetaPrior(steps=steps, preset=preset, progress=False).fit(family)


def nats(model: Any, rows: np.ndarray) -> float:
    """The negative log-likelihood of a row. Integers are spread over their cells first."""
    return -float(model.log_prob(model.encoder.dequantise(rows, np.random.default_rng(0))).mean())


def moons(n: int, seed: int) -> np.ndarray:
    return make_moons(n, noise=0.1, random_state=seed)[0]


def ring(n: int, seed: int) -> np.ndarray:
    """Five Gaussians on a circle."""
    rng = np.random.default_rng(seed)
    return rng.normal(rng.choice(RING_CENTRES, n), RING_SPREAD)


def true_nats(rows: np.ndarray, centres: np.ndarray, spread: float) -> float:
    """What `nats` gives for an even mixture of round Gaussians."""
    squares = np.square((rows[:, None] - centres) / spread).sum(-1)
    log_area = rows.shape[1] / 2 * np.log(2 * np.pi * spread**2) + np.log(len(centres))
    return float(log_area - logsumexp(-squares / 2, axis=1).mean())
