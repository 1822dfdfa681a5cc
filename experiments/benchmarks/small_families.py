"""Families of a few dozen tasks of 10 rows, beside the warped Student-t that the model contains."""

from pathlib import Path

import numpy as np

import metagen
from experiments.common import families, harness
from experiments.common.fewshot import fitted, nats
from metagen.evaluation.baselines import BASELINES

TASKS, ROWS, SHOTS = 30, 10, 5


def gain(train: dict[str, np.ndarray], new: list[np.ndarray], steps: int | None) -> dict:
    """Nats a row over the baseline after five rows, with the standard error over the new tasks."""
    prior, rng = fitted(train, steps), np.random.default_rng(0)
    baseline = BASELINES["warped Student-t"](steps=steps, shots=SHOTS).fit(train)

    def once(rows: np.ndarray) -> float:
        seen, rest = np.split(rng.permutation(rows)[:200], [SHOTS])
        return nats(baseline.adapt(seen), rest) - nats(prior.adapt(seen), rest)

    gains = [np.mean([once(rows) for _ in range(1 if steps else 10)]) for rows in new]
    return {"gain": np.mean(gains), "stderr": np.std(gains, ddof=1) / len(gains) ** 0.5}


def run(quick: bool, *files: Path) -> harness.Outcome:
    """Cut flights and routes to 30 tasks of 10 rows at most, and so any families in `files`."""
    splits = {name: families.split(name) for name in ("flights", "routes")[: 1 if quick else 2]}
    for file in files:
        train, new = metagen.read_family(file).split(test=0.25, seed=0)
        splits[file.stem] = dict(train), list(new.values())
    numbers, rng = {}, np.random.default_rng(0)
    for name, (train, new) in splits.items():
        short = {key: rng.permutation(train[key])[:ROWS] for key in list(train)[:TASKS]}
        numbers[name] = gain(short, new[: 2 if quick else 12], 2 if quick else None)
    return numbers, None


if __name__ == "__main__":
    harness.main("small_families", run)
