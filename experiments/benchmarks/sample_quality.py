"""Samples from 20 rows: their calibration, and their W2 beside a copula, CTGAN and TVAE."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import metagen
from experiments.common import harness, peers
from metagen.evaluation import wasserstein2
from metagen.evaluation.distances import coverage

SHOTS, SAMPLES = 20, 2000
COMPARED = 240  # rows on each side of a W2; a route has room for two such sets
DRAWS = 10  # of the 20 rows from each task, for calibration
PEER_TASKS = 4  # CTGAN takes ten seconds a fit
MODEL, FLOOR = "metagen", "real rows (the floor)"


def calibration(prior: metagen.MetaPrior, tasks: list[np.ndarray], draws: int) -> dict[str, Any]:
    """The share of held-out rows in the samples' central 90% range, averaged over tasks.

    Integers tie with the ends of the range. `coverage` counts those in part; "inclusive" in full.
    """
    rng, shares, inclusive = np.random.default_rng(0), [], []
    for seed, rows in enumerate(tasks * draws):
        few, rest = np.split(rng.permutation(rows), [SHOTS])
        drawn = np.asarray(prior.adapt(few).sample(SAMPLES, seed), dtype=float)
        low, high = np.quantile(drawn, [0.05, 0.95], axis=0)
        shares.append(coverage(drawn, rest))
        inclusive.append(((low <= rest) & (rest <= high)).mean())
    columns = np.mean(shares, axis=0)
    return {
        "tasks": len(tasks),
        "coverage": columns.mean(),
        "least_and_most_covered_column": [columns.min(), columns.max()],
        "inclusive": np.mean(inclusive),
    }


def on_one_task(
    prior: metagen.MetaPrior, rows: np.ndarray, unit: np.ndarray, rivals: tuple[str, ...], seed: int
) -> dict[str, tuple[float, float]]:
    """Each method's W2 from held-out rows, in `unit`s, and its coverage, from the same few rows."""
    rng = np.random.default_rng(seed)
    few, real, others = np.split(rng.permutation(rows), [SHOTS, SHOTS + COMPARED])
    samples = {
        MODEL: np.asarray(prior.adapt(few).sample(SAMPLES, seed), dtype=float),
        # Both families hold integers, so the peers' samples are rounded as ours are.
        **{name: peers.fit(name, few, seed)(SAMPLES).round() for name in rivals},
        "the 20 rows, resampled": rng.choice(few, SAMPLES),
        FLOOR: others,
    }

    def distance(drawn: np.ndarray) -> float:
        sets = drawn[: len(drawn) // COMPARED * COMPARED].reshape(-1, *real.shape)
        return float(np.mean([wasserstein2(each / unit, real / unit) for each in sets]))

    return {name: (distance(x), coverage(x, real).mean()) for name, x in samples.items()}


def on_family(name: str, quick: bool) -> dict[str, Any]:
    train, test = metagen.datasets.load(name).split(test=0.25, seed=0)
    prior = metagen.MetaPrior(steps=10 if quick else None, progress=False).fit(train)
    tasks, unit = list(test.values()), np.concatenate(list(train.values())).std(0)
    scores = [
        on_one_task(prior, rows, unit, () if quick else peers.NAMES, seed)
        for seed, rows in enumerate(tasks[: 1 if quick else PEER_TASKS])
    ]
    by_method = {method: np.array([each[method] for each in scores]).T for method in scores[0]}
    return {
        "calibration": calibration(prior, *((tasks[:2], 1) if quick else (tasks, DRAWS))),
        "methods": {
            method: {"w2": w2.mean(), "w2_by_task": w2.tolist(), "coverage": covered.mean()}
            for method, (w2, covered) in by_method.items()
        },
    }


def draw(numbers: dict[str, Any]) -> Figure:
    figure, panels = harness.panels(len(numbers), (8, 3.2), sharey=True)
    for axes, (family, result) in zip(panels, numbers.items(), strict=True):
        for method, score in reversed(result["methods"].items()):
            bar = axes.barh(method, score["w2"], color="#D55E00" if method == MODEL else "0.75")
            dots = axes.plot(score["w2_by_task"], [method] * len(score["w2_by_task"]), "k.")
        axes.set(title=family, xlabel="W2 (standard deviations; lower is better)")
    figure.legend([bar, *dots], ["mean", "one task"], loc="outside lower center", ncols=2)
    return figure


def run(quick: bool) -> harness.Outcome:
    """Measure calibration and W2 at 20 shots on held-out tasks of letter and flights."""
    if not quick:
        peers.require()
    numbers = {name: on_family(name, quick) for name in ["letter", "flights"][quick:]}
    return numbers, draw(numbers)


if __name__ == "__main__":
    harness.main("sample_quality", run)
