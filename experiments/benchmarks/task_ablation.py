"""What each part that a task trains for itself adds to the one-pass model, at 400 rows."""

import copy

import numpy as np

import metagen
from experiments.common import families, harness
from experiments.common.fewshot import fitted, nats
from metagen.generative import Default

PRESETS = {
    "free drift and diffusion alone": Default(fine_tuning=False, attractors=False),
    "fine-tuned networks": Default(spline=False, attractors=False, task_drift=False),
    "+ spline": Default(attractors=False, task_drift=False),
    "+ stacking": Default(),
}
FAMILIES = ("routes", "carriers", "months", "letter", "flights")


def gains(prior: metagen.MetaPrior, rows: np.ndarray, n: int) -> list[float]:
    """Each preset's nats a row over `steps=0`. These parts play no role in fitting."""
    prior, seen, rest = copy.copy(prior), rows[:n], rows[n:][-1500:]
    plain, scores = nats(prior.adapt(seen, steps=0), rest), []
    for prior.preset in PRESETS.values():
        scores.append(nats(prior.adapt(seen), rest))
    return [plain - score for score in scores]


def run(quick: bool) -> harness.Outcome:
    """Add the parts one by one, on three new tasks of each of five real families."""
    numbers = {}
    for name in FAMILIES[-1:] if quick else FAMILIES:
        train, new = families.split(name)
        prior = fitted(train, 2 if quick else None)
        table = [gains(prior, rows, 64 if quick else 400) for rows in new[: 1 if quick else 3]]
        numbers[name] = dict(zip(PRESETS, np.mean(table, 0), strict=True)) | {"by task": table}
    return numbers, None


if __name__ == "__main__":
    harness.main("task_ablation", run)
