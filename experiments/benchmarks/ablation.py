"""What each part of the default model adds, one at a time."""

import copy

import numpy as np

import metagen
from experiments.common import harness
from experiments.common.fewshot import fitted, moons, nats
from metagen.generative import Default

SHARED = {
    "frame": Default(warp=False, flow=False, meta_drift=False),
    "+ warp": Default(flow=False, meta_drift=False),
    "+ flow": Default(meta_drift=False),
    "+ meta drift": Default(),
}
OWN = {
    "+ task drift": Default(attractors=False, task_diffusion=False),
    "+ task diffusion": Default(attractors=False),
    "+ attractors": Default(),
}
FEW, MANY = 20, 400


def on_family(train: metagen.TaskFamily, tasks: list[np.ndarray], quick: bool) -> dict:
    """Nats a row after `FEW` rows of every task, and after `MANY` rows of the first two."""

    chosen = {FEW: tasks, MANY: tasks[:2]}

    def score(prior: metagen.MetaPrior, n: int, steps: int | None) -> float:
        return np.mean([nats(prior.adapt(rows[:n], steps), rows[MANY:]) for rows in chosen[n]])

    priors = {name: fitted(train, 2 if quick else None, preset) for name, preset in SHARED.items()}
    whole = priors["+ meta drift"]
    table = {
        n: {"no rows seen": np.mean([nats(whole, rows[MANY:]) for rows in chosen[n]])}
        | {name: score(prior, n, 0) for name, prior in priors.items()}
        for n in chosen
    }
    for name, preset in OWN.items():
        prior = copy.copy(whole)
        prior.preset = preset  # These parts play no role in fitting.
        table[MANY][name] = score(prior, MANY, 1 if quick else None)
    return {f"{n} rows": scores for n, scores in table.items()}


def run(quick: bool) -> harness.Outcome:
    """Add the parts one by one, on letter, on flights, and on moons from a prior of Gaussians."""
    rng, numbers = np.random.default_rng(0), {}
    for name in () if quick else ("letter", "flights"):
        train, test = metagen.datasets.load(name).split(test=0.25, seed=0)
        numbers[name] = on_family(train, [rng.permutation(rows) for rows in test.values()], quick)
    tasks = [moons(MANY + (20 if quick else 2000), seed) for seed in range(1 if quick else 8)]
    numbers["moons"] = on_family(metagen.datasets.load("gaussians"), tasks, quick)
    return numbers, None


if __name__ == "__main__":
    harness.main("ablation", run)
