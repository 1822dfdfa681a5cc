"""What each part that the family teaches adds, after 20 rows of a new task."""

import numpy as np

import metagen
from experiments.common import harness
from experiments.common.fewshot import fitted, nats
from metagen.generative import Default

PRESETS = {
    "frame": Default(warp=False, flow=False, meta_drift=False),
    "+ warp": Default(flow=False, meta_drift=False),
    "+ flow": Default(meta_drift=False),
    "+ meta drift": Default(),
}
SHOTS, FIRST_SCORED = 20, 400


def run(quick: bool) -> harness.Outcome:
    """Add the parts one by one, on letter and on flights."""
    rng, numbers = np.random.default_rng(0), {}
    for name in ("flights",) if quick else ("letter", "flights"):
        train, test = metagen.datasets.load(name).split(test=0.25, seed=0)
        tasks = [rng.permutation(rows) for rows in test.values()][: 1 if quick else None]
        scores = numbers[name] = {}
        for part, preset in PRESETS.items():
            prior = fitted(train, 2 if quick else None, preset)
            scores[part] = np.mean([nats(prior.adapt(x[:SHOTS]), x[FIRST_SCORED:]) for x in tasks])
        scores["no rows seen"] = np.mean([nats(prior, x[FIRST_SCORED:]) for x in tasks])
    return numbers, None


if __name__ == "__main__":
    harness.main("ablation", run)
