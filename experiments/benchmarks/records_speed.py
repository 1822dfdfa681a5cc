"""Time and memory for 5,000 records of 6 rows and 15 columns, and for one long record."""

import numpy as np
import pandas as pd

import metagen
from experiments.common import harness
from experiments.common.memory import peak_mib

NUMBERS = 10  # that change in time, beside the time, two covariates and two categories


def table(tasks: int, length: int) -> pd.DataFrame:
    """Correlated random walks at irregular times, with a tenth of their cells empty."""
    rng = np.random.default_rng(0)
    gaps = rng.integers(1, 30, (tasks, length))
    size = rng.normal(size=(tasks, 1, 1))
    noise = rng.normal(size=(tasks, length, NUMBERS)) + rng.normal(size=(tasks, length, 1))
    walks = size + (noise * np.sqrt(gaps / 100)[..., None]).cumsum(1) / np.sqrt(1 + length / 100)
    values = walks.reshape(-1, NUMBERS) + 0.2 * rng.normal(size=(tasks * length, NUMBERS))
    rows = pd.DataFrame(values).add_prefix("x").mask(rng.random(values.shape) < 0.1)
    return rows.assign(
        task=np.arange(tasks).repeat(length),
        time=(gaps.cumsum(1) - gaps[:, :1]).ravel(),
        size=size.repeat(length),
        site=rng.choice(list("ABC"), tasks).repeat(length),
        alarm=values[:, 0] + rng.normal(size=len(values)) > 1,
        grade=np.array(list("abc"))[np.digitize(walks[..., 1].ravel(), [-1, 1])],
    )


def costs(quick: bool) -> dict[str, object]:
    """Seconds on one thread. Each question includes adapting."""
    rows = table(20 if quick else 5000, 6)
    prior = metagen.MetaPrior(steps=0 if quick else None, progress=False)
    seconds = {"fit": harness.timed(prior.fit, rows, "task", time="time")[1]}
    peaks = {"fit": peak_mib()}
    seconds["forecast"] = harness.timed(lambda: prior.adapt(rows, task="task").forecast([150]))[1]
    seconds["sample_tasks"] = harness.timed(prior.sample_tasks, 10 if quick else 10_000)[1]
    peaks["all"] = peak_mib()
    for length in (10,) if quick else (1000, 10_000):
        record = table(1, length).drop(columns="task")
        record["time"] *= 150 / record.time.max()
        job = lambda record=record: prior.adapt(record).impute(record, draws=20)  # noqa: E731
        seconds[f"impute {length}"] = harness.timed(job)[1]
        peaks[f"impute {length}"] = peak_mib()
    return {"seconds": seconds, "peak_MiB": peaks}


def run(quick: bool) -> harness.Outcome:
    """Fit, forecast every task, draw new ones, and fill the gaps of long records."""
    return costs(quick) if quick else harness.in_fresh_process(costs, quick), None


if __name__ == "__main__":
    harness.main("records_speed", run)
