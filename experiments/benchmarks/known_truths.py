"""Tasks whose density is known: 100-d Gaussians, and 2-d shapes that the family never showed."""

import numpy as np

import metagen
from experiments.common import estimators, harness
from experiments.common.fewshot import (
    RING_CENTRES,
    RING_SPREAD,
    fitted,
    moons,
    nats,
    ring,
    true_nats,
)
from metagen.evaluation.figures import COLOURS, MARKERS

COUNTS = (1, 3, 10, 30, 100, 500, 2000, 10_000)
ARC = np.exp(1j * np.linspace(0, np.pi, 500)).view(float).reshape(-1, 2)


def gaussian(n: int, seed: int, mean: float = 3.5, dim: int = 2) -> np.ndarray:
    return np.random.default_rng(seed).normal(mean, 1, (n, dim))


TASKS = {  # Each one's sampler, and the centres and spread of its Gaussians.
    "Gaussian": (gaussian, np.full((1, 2), 3.5), 1.0),
    "moons": (moons, np.concatenate([ARC, np.array([1, 0.5]) - ARC]), 0.1),
    "ring": (ring, RING_CENTRES, RING_SPREAD),
}


def wide_gaussians(dim: int, steps: int | None) -> dict[str, float]:
    """Nats a row above the truth, after 20 rows around a new mean."""
    prior, gaps = fitted(metagen.datasets.load("gaussians", dim=dim), steps), {}
    for seed, mean in enumerate((0.5, 4.5, 7.3, 10.0), start=1):
        few, rest = np.split(gaussian(1020, seed, mean, dim), [20])
        truth = true_nats(rest, np.full((1, dim), mean), 1.0)
        gaps[f"mean {mean}"] = nats(prior.adapt(few), rest) - truth
    return gaps


def run(quick: bool) -> harness.Outcome:
    """Score against the true density, from 1 to 10,000 rows. Up to 100, it is a mean of 3 draws."""
    steps, counts, seeds = (2, COUNTS[:2], [1]) if quick else (None, COUNTS, [1, 2, 3])
    numbers: dict = {"100-d Gaussians": wide_gaussians(10 if quick else 100, steps)}
    prior = fitted(metagen.datasets.load("gaussians"), steps)
    figure, (axes,) = harness.panels(1, (6, 3.8))
    for (name, (draw, *law)), colour, marker in zip(TASKS.items(), COLOURS, MARKERS, strict=False):
        rest = draw(4000, 0)
        draws = {n: [draw(n, seed) for seed in seeds[: 3 if n <= 100 else 1]] for n in counts}
        adapted = {n: [harness.timed(prior.adapt, rows) for rows in draws[n]] for n in counts}
        scores = {n: np.mean([nats(model, rest) for model, _ in adapted[n]]) for n in counts}
        numbers[name] = scores | {
            "truth": true_nats(rest, *law),
            "KDE": {n: np.mean([estimators.kde(x, rest) for x in draws[n]]) for n in counts[3:5]},
            "seconds": {n: adapted[n][0][1] for n in counts},
        }
        gaps = np.array(list(scores.values())) - numbers[name]["truth"]
        axes.semilogx(counts, gaps, color=colour, marker=marker, label=name)
    axes.set(xlabel="rows seen", ylabel="nats a row above the truth", title="A prior of Gaussians")
    axes.legend()
    return numbers, figure


if __name__ == "__main__":
    harness.main("known_truths", run)
