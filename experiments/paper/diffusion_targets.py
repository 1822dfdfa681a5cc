"""preset="diffusion" on tasks whose density is known, from a prior of the paper's Gaussians."""

from statistics import mean

import numpy as np

import metagen
from experiments.benchmarks.known_truths import TASKS, gaussian
from experiments.common import harness
from experiments.common.fewshot import nats, true_nats
from experiments.paper.meta_prior import MEANS, SHOTS, prior_of
from metagen.evaluation import wasserstein2

SHAPE_ROWS = 500
TEST_ROWS = 1000
W2_ROWS = 200


def gap(prior: metagen.MetaPrior, rows: np.ndarray, rest: np.ndarray, *law: object) -> dict:
    """The nats a row above the truth on `rest`, and the seconds of adapting to `rows`."""
    model, seconds = harness.timed(prior.adapt, rows)
    return {"gap": nats(model, rest) - true_nats(rest, *law), "seconds": seconds}


def w2_ratio(prior: metagen.MetaPrior, centre: float, seed: int, n: int) -> float:
    """The W2 from samples to real rows, over that from other real rows."""
    rows, real, other = np.split(gaussian(SHOTS + 2 * n, seed, centre, prior.dim), [SHOTS, -n])
    return wasserstein2(prior.adapt(rows).sample(n), real) / wasserstein2(other, real)


def run(quick: bool) -> harness.Outcome:
    """Score Gaussians from 60 rows in 2-d and 100-d, and moons and five Gaussians from 500."""
    prior = prior_of("diffusion", 2, quick)
    centres = MEANS[:1] if quick else MEANS * 3
    test_rows = 5 if quick else TEST_ROWS
    runs = []
    for seed, centre in enumerate(centres):
        rows, rest = np.split(gaussian(SHOTS + test_rows, seed, centre), [5 if quick else SHOTS])
        runs.append(gap(prior, rows, rest, np.full((1, 2), centre), 1.0))
    numbers: dict = {"2-d": {key: [each[key] for each in runs] for key in runs[0]}}
    numbers["2-d"]["mean gap"] = mean(numbers["2-d"]["gap"])
    if quick:
        return numbers, None
    for name in ("moons", "ring"):
        draw, *law = TASKS[name]
        runs = [gap(prior, draw(SHAPE_ROWS, seed), draw(test_rows, 0), *law) for seed in (2, 3)]
        numbers[name] = {key: [each[key] for each in runs] for key in runs[0]}
    wide = prior_of("diffusion", 100, quick)
    numbers["100-d"] = [w2_ratio(wide, centre, seed, W2_ROWS) for seed, centre in enumerate(MEANS)]
    return numbers, None


if __name__ == "__main__":
    harness.main("diffusion_targets", run)
