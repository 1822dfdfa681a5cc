"""Time and memory on a mixed table of 15 columns and 15,000 rows, and on ten times the rows."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import metagen
from experiments.common import harness
from experiments.common.memory import peak_mib


def table(copies: int) -> pd.DataFrame:
    """The shipped `trips`, with four columns that follow from its own and some noise."""
    family, rng = metagen.datasets.load("trips"), np.random.default_rng(0)
    rows = pd.concat([family[name].assign(route=name) for name in family] * copies)
    noise = rng.normal(size=(3, len(rows)))
    return rows.reset_index(drop=True).assign(
        fuel=lambda t: t.air_time.astype(float) * np.exp(3.7 + noise[0] / 10),
        fare=lambda t: (np.exp(noise[1] / 3) * (80 + t.hour * 5)).round(2),
        bags=rng.poisson(60, len(rows)),
        gate=np.array(list("ABCD"))[np.digitize(noise[1] + noise[2], [-1, 0, 1])],
    )


def seconds(job: Callable[[], Any], repeats: int = 1) -> float:
    """The median time on the clock, with every core, as a user meets it."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def costs(copies: int, quick: bool) -> dict[str, Any]:
    """Each question is put to a fresh model, so its time includes adapting and setting up."""
    rows, scale = table(copies), copies * (1 if quick else 100)
    prior = metagen.MetaPrior(steps=2 if quick else None, progress=False)
    cost = {"fit": seconds(lambda: prior.fit(rows[:: 10 if quick else 1], "route", schema="auto"))}
    peaks = {"fit": peak_mib()}
    task = rows[rows.route == rows.route[0]].drop(columns="route")
    asked = task[20:].sample(10 * scale, replace=True, random_state=0, ignore_index=True)
    gaps = asked.mask(np.random.default_rng(0).random(asked.shape) < 0.25)
    questions = {
        "sample 10,000": lambda model: model.sample(100 * scale),
        "impute 1,000": lambda model: model.impute(gaps),
    }
    if copies == 1:
        cost["adapt to 20"] = seconds(lambda: prior.adapt(task[:20]), 1 if quick else 15)
    if copies == 1 and not quick:
        questions |= {
            "sample 1,000, given a tail": lambda m: m.sample(
                1000, given={"dep_delay": (300, None)}
            ),
            "impute 1,000, 32 draws": lambda model: model.impute(gaps, draws=32),
            "predict 1,000": lambda model: model.predict(asked, "arr_delay"),
            "log_prob 1,000": lambda model: model.log_prob(asked),
            "outliers 1,000": lambda model: model.outliers(asked),
        }
    for name, ask in questions.items():
        repeats = 3 if copies == 1 and not quick else 1
        cost[name] = seconds(lambda ask=ask: ask(prior.adapt(task[:20])), repeats)
    return {"seconds": cost, "peak_MiB": peaks | {"all": peak_mib()}}


def run(quick: bool) -> harness.Outcome:
    """Time the fit and every question, with each size in a process of its own."""
    if quick:
        return costs(1, quick), None
    return {f"{k} × rows": harness.in_fresh_process(costs, k, quick) for k in (1, 10)}, None


if __name__ == "__main__":
    harness.main("table_speed", run)
