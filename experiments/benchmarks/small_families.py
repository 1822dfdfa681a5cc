"""Families of a few dozen tasks of 10 rows, and families of one task or three."""

from itertools import product
from pathlib import Path

import numpy as np

import metagen
from experiments.common import estimators, families, harness
from experiments.common.fewshot import fitted, nats
from metagen.evaluation.baselines import BASELINES

TASKS, ROWS, SHOTS = 30, 10, 5


def gain(train: dict[str, np.ndarray], new: list[np.ndarray], steps: int | None) -> dict:
    """Nats a row over the warped Student-t, with the standard error over the new tasks."""
    prior, rng = fitted(train, steps), np.random.default_rng(0)
    baseline = BASELINES["warped Student-t"](steps=steps, shots=SHOTS).fit(train)

    def once(rows: np.ndarray) -> float:
        seen, rest = np.split(rng.permutation(rows)[:200], [SHOTS])
        return nats(baseline.adapt(seen), rest) - nats(prior.adapt(seen), rest)

    gains = [np.mean([once(rows) for _ in range(1 if steps else 10)]) for rows in new]
    return {"gain": np.mean(gains), "stderr": np.std(gains, ddof=1) / len(gains) ** 0.5}


def gain_from_few(train: list[np.ndarray], new: list[np.ndarray], steps: int | None) -> dict:
    """Nats a row over a default prior, by rows seen. It has its best setting on the scored rows."""
    prior, rng, gains = fitted(dict(enumerate(train)), steps), np.random.default_rng(0), {}
    within = np.mean([np.cov(rows.T) for rows in train], 0)
    shapes = [within + share * (np.diag(within.diagonal()) - within) for share in (0, 0.2)]
    tasks = [rng.permutation(prior.encoder.dequantise(rows, rng))[:250] for rows in new]
    for n in (5, 20):
        trials = [np.split(rows, [n]) for rows in tasks]
        rival = min(
            np.mean([estimators.student_t(*trial, shape, share * prior.dim) for trial in trials])
            for shape, share in product(shapes, (0.1, 0.5, 1, 2))
        )
        gains[n] = rival - np.mean([nats(prior.adapt(seen), rest) for seen, rest in trials])
    return gains


def run(quick: bool, *files: Path) -> harness.Outcome:
    """Cut three families, and any in `files`, to 30 tasks of 10 rows at most, or to a few tasks."""
    names = ["flights"] if quick else ["flights", "routes", "letter"]
    splits, steps = {name: families.split(name) for name in names}, 2 if quick else None
    for file in files:
        train, new = metagen.read_family(file).split(test=0.25, seed=0)
        splits[file.stem] = dict(train), list(new.values())
    numbers, rng = {}, np.random.default_rng(0)
    for name, (train, new) in splits.items():
        short = {key: rng.permutation(train[key])[:ROWS] for key in list(train)[:TASKS]}
        tasks, new = list(train.values()), new[: 2 if quick else 12]
        numbers[name] = gain(short, new, steps)
        if min(map(len, new)) > 50:
            counts = (1,) if quick else (1, 3)
            numbers[name]["few tasks"] = {k: gain_from_few(tasks[:k], new, steps) for k in counts}
    return numbers, None


if __name__ == "__main__":
    harness.main("small_families", run)
