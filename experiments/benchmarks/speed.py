"""Adapting, sampling and fitting on `letter`, beside TVAE and a fine-tuned flow."""

import statistics
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import metagen
from experiments.common import harness, peers
from experiments.common.harness import timed, typical
from metagen.evaluation.baselines import FineTunedFlow
from metagen.evaluation.scores import bits_per_dim

SHOTS, QUERIES, SAMPLES = 20, 200, 10_000
LADDER = (0, 10, 25, 50, 100, 200, 400, 800)  # steps of `fit`


def score(method: Any, tasks: list[np.ndarray]) -> float:
    """Bits per dimension, on each task's later rows after adapting to its first ones."""
    return statistics.mean(
        bits_per_dim(method.adapt(rows[:SHOTS]), rows[SHOTS:])[0] for rows in tasks
    )


def race(train: Any, tasks: list[np.ndarray], target: float, ladder: tuple[int, ...]) -> list[dict]:
    """Ever longer fits, each from the start, up to the first that scores the `target`."""
    rungs = []
    for steps in ladder:
        prior = metagen.MetaPrior(steps=steps, progress=False)
        _, seconds = timed(prior.fit, train)
        rungs.append({"steps": steps, "seconds": seconds, "bits_per_dim": score(prior, tasks)})
        if rungs[-1]["bits_per_dim"] <= target:
            break
    return rungs


def on_a_new_task(prior: Any, flow: FineTunedFlow, few: np.ndarray, quick: bool) -> dict[str, Any]:
    """Seconds to adapt to the `few` rows and to sample, and each rival's time over ours.

    The jobs take turns, so that a change in the machine's speed falls on all.
    """
    rivals = () if quick else ("TVAE", "Gaussian copula")
    model, samplers = prior.adapt(few), {name: peers.fit(name, few) for name in rivals}
    jobs = {  # Each with the number of calls in a turn.
        ("adapt", "metagen"): (3 if quick else 201, prior.adapt, few),
        ("adapt", "flow, 20 steps"): (1 if quick else 7, flow.adapt, few, 20),
        **{("adapt", name): (1, peers.fit, name, few) for name in rivals},
        ("sample", "metagen"): (1 if quick else 5, model.sample, SAMPLES),
        **{("sample", name): (5, samplers[name], SAMPLES) for name in rivals},
    }
    turns = [{key: typical(*job)[1] for key, job in jobs.items()} for _ in range(1 if quick else 5)]
    numbers: dict[str, Any] = {"adapt": {}, "sample": {}}
    for job, name in jobs:
        numbers[job][name] = {
            "seconds": statistics.median(turn[job, name] for turn in turns),
            "ratio": statistics.median(turn[job, name] / turn[job, "metagen"] for turn in turns),
        }
    return numbers


def draw(fits: list[dict], flow: dict) -> Figure:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(xscale="log", title=f"letter, {SHOTS} shots")
    for name, rows, style in (("metagen", fits, "o-"), ("fine-tuned flow", [flow], "s")):
        points = [(row["seconds"], row["bits_per_dim"]) for row in rows]
        axes.plot(*zip(*points, strict=True), style, label=name)
    axes.axhline(flow["bits_per_dim"], color="0.6", linestyle=":")
    axes.set(xlabel="time to fit (CPU seconds)", ylabel="bits per dimension (lower is better)")
    axes.legend()
    return figure


def run(quick: bool) -> harness.Outcome:
    """Time adapting, sampling and fitting on letter, beside TVAE and a fine-tuned flow."""
    if not quick:
        peers.require()
    train, test = metagen.datasets.load("letter").split(test=0.25, seed=0)
    rng = np.random.default_rng(0)
    tasks = [rng.permutation(rows)[: SHOTS + QUERIES] for rows in test.values()]
    tasks = tasks[:1] if quick else tasks + [rows[::-1] for rows in tasks]
    prior = metagen.MetaPrior(steps=10, progress=False).fit(train)  # Imports are not timed.

    flow, seconds = timed(FineTunedFlow(0, 2 if quick else None, shots=SHOTS).fit, train)
    rival = {"steps": flow.steps_taken, "seconds": seconds, "bits_per_dim": score(flow, tasks)}
    fits = race(train, tasks, rival["bits_per_dim"], LADDER[:1] if quick else LADDER)
    reached = fits[-1]["bits_per_dim"] <= rival["bits_per_dim"]
    numbers = {
        "flow": rival,
        "short_fits": fits,
        "share_of_the_flows_time": fits[-1]["seconds"] / seconds if reached else None,
    }
    if not quick:
        prior, seconds = timed(metagen.MetaPrior(progress=False).fit, train)
        numbers["default_fit"] = {"seconds": seconds, "bits_per_dim": score(prior, tasks)}
        fits = [*fits, numbers["default_fit"]]
    return numbers | on_a_new_task(prior, flow, tasks[0][:SHOTS], quick), draw(fits, rival)


if __name__ == "__main__":
    harness.main("speed", run)
