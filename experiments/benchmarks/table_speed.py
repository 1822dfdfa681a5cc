"""Time and memory on long, wide and many-task tables. Each group of jobs has its own process."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import metagen
from experiments.common import harness
from experiments.common.memory import peak_mib

SHORT_TASKS = 5000
SHORT_ROWS = 6
HIDDEN = 0.25
THREAD_STEPS = 100  # of the fits that compare one thread with two

Costs = dict[str, Any]


def trips() -> pd.DataFrame:
    """The shipped `trips`, with four columns that follow from its own and some noise."""
    family = metagen.datasets.load("trips")
    rng = np.random.default_rng(0)
    rows = pd.concat([family[name].assign(route=name) for name in family])
    noise = rng.normal(size=(3, len(rows)))
    return rows.reset_index(drop=True).assign(
        fuel=lambda t: t.air_time.astype(float) * np.exp(3.7 + noise[0] / 10),
        fare=lambda t: (np.exp(noise[1] / 3) * (80 + t.hour * 5)).round(2),
        bags=rng.poisson(60, len(rows)),
        gate=np.array(list("ABCD"))[np.digitize(noise[1] + noise[2], [-1, 0, 1])],
    )


def factors(tasks: int, rows: int, columns: int) -> pd.DataFrame:
    """Numbers that share three factors, each with a part for the task and one for the row."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(3, columns))
    task = np.arange(tasks).repeat(rows)
    causes = rng.normal(size=(tasks, 3))[task] + rng.normal(size=(len(task), 3))
    cells = causes @ loadings / 2 + rng.normal(size=(len(task), columns))
    return pd.DataFrame(cells).add_prefix("x").assign(task=task)


def patients(tasks: int) -> pd.DataFrame:
    """Short tasks of 15 columns: two covariates, a count, two categories and ten numbers."""
    table = factors(tasks, SHORT_ROWS, 15)
    first = table.groupby("task").transform("first")
    return table.assign(
        x0=(55 + 8 * first.x0).round(),
        x1=np.where(first.x1 > 0, "f", "m"),
        x2=np.exp(table.x2 / 2).round(),
        x3=table.x3 > 0,
        x4=np.array(list("ABCD"))[np.digitize(table.x4, [-1, 0, 1])],
    )


def holed(table: pd.DataFrame, task: str) -> pd.DataFrame:
    hidden = np.random.default_rng(0).random(table.shape) < HIDDEN
    return table.mask(hidden & (table.columns != task))


def new_prior(quick: bool) -> metagen.MetaPrior:
    return metagen.MetaPrior(steps=0 if quick else None, progress=False)


def clock(job: Callable[[], Any]) -> float:
    """The seconds on the clock."""
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def long_tasks(path: Path, quick: bool) -> Costs:
    """Fit, save the prior, and ask a fresh model of 20 rows, or the whole table's models."""
    table = trips()[: 300 if quick else None]
    scale = 1 if quick else 100
    prior = new_prior(quick)
    seconds = {"fit": harness.timed(prior.fit, table, "route", schema="auto")[1]}
    prior.save(path)
    task = table[table.route == table.route[0]].drop(columns="route")
    asked = task[20:].sample(10 * scale, replace=True, random_state=0, ignore_index=True)
    gaps = holed(asked, "route")
    questions = {
        "adapt to 20": lambda model: model,
        "sample 10,000": lambda model: model.sample(100 * scale),
        "sample 1,000, given a tail": lambda model: model.sample(
            10 * scale, given={"dep_delay": (3 * scale, None)}
        ),
        "impute 1,000": lambda model: model.impute(gaps),
        "impute 1,000, 32 draws": lambda model: model.impute(gaps, draws=32),
        "predict 1,000": lambda model: model.predict(asked, "arr_delay"),
        "log_prob 1,000": lambda model: model.log_prob(asked),
        "outliers 1,000": lambda model: model.outliers(asked),
    }
    prior.adapt(task[:20]).impute(gaps[:5])  # The first call pays for imports.
    for name, ask in questions.items():
        job = lambda ask=ask: ask(prior.adapt(task[:20]))  # noqa: E731
        seconds[name] = harness.timed(job)[1]
    _, seconds["predict the whole table"] = harness.timed(
        lambda: prior.adapt(table, task="route").predict(table, "arr_delay")
    )
    return {"seconds": seconds, "rows": len(table), "peak_MiB": peak_mib()}


def short_tasks(path: Path, tasks: int, quick: bool) -> Costs:
    """The first call fits and saves the prior, and does the jobs that are not repeated tenfold."""
    seconds = {}
    gaps = holed(patients(tasks), "task")
    is_first = not path.exists()
    if is_first:
        prior, seconds["fit"] = harness.timed(new_prior(quick).fit, gaps, "task", schema="auto")
        prior.save(path)
    prior = metagen.load(path)
    models, seconds["adapt"] = harness.timed(prior.adapt, gaps, task="task")
    _, seconds["impute, 1 draw"] = harness.timed(models.impute, gaps, draws=1)
    if is_first:
        _, seconds["impute, 5 draws"] = harness.timed(models.impute, gaps, draws=5)
        _, seconds["draw 10,000 new tasks"] = harness.timed(prior.sample_tasks, 2 * tasks)
    return {"seconds": seconds, "peak_MiB": peak_mib()}


def wide_tables(quick: bool) -> Costs:
    """1,000 rows in 50 tasks."""
    tasks, shrink = (4, 50) if quick else (50, 1)
    seconds = {}
    for width in (50 // shrink, 200 // shrink):
        table = factors(tasks, 20, width)
        table = (table > 0).assign(task=table.task)
        _, spent = harness.timed(new_prior(quick).fit, table, "task", schema="auto")
        seconds[f"fit {width} yes/no columns"] = spent
    table = factors(tasks, 20, 300 // shrink)
    prior = metagen.MetaPrior(steps=0, progress=False)  # Training changes no question's cost.
    prior.fit(table, "task", schema="auto")
    rows = table[:20].drop(columns="task")
    _, seconds[f"outliers on one row of {300 // shrink} numbers"] = harness.timed(
        lambda: prior.adapt(rows[1:]).outliers(rows[:1])
    )
    return {"seconds": seconds, "peak_MiB": peak_mib()}


@contextmanager
def busy_core() -> Iterator[None]:
    """Keep one core busy with another program."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            yield
        finally:
            other.kill()


def threads() -> Costs:
    """Seconds on the clock for a short fit, by torch's number of threads."""
    table = trips()[::5]
    prior = metagen.MetaPrior(steps=THREAD_STEPS, progress=False)
    metagen.MetaPrior(steps=1, progress=False).fit(table[:200], "route", schema="auto")  # Imports.

    def fit(count: int) -> float:
        torch.set_num_threads(count)
        return clock(lambda: prior.fit(table, "route", schema="auto"))

    seconds = {"fit, one thread": fit(1), "fit, two threads": fit(2)}
    with busy_core():
        seconds |= {"one thread, a core busy": fit(1), "two threads, a core busy": fit(2)}
    return {"seconds": seconds}


def start_up(path: Path) -> Costs:
    """Seconds on the clock for a whole process, as the median of three."""
    commands = {
        "import torch": ["-c", "import torch"],
        "metagen sample -n 3": ["-m", "metagen", "sample", str(path), "-n", "3"],
    }

    def once(words: list[str]) -> float:
        return clock(
            lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True)
        )

    return {"seconds": {k: statistics.median(map(once, [v] * 3)) for k, v in commands.items()}}


def run(quick: bool) -> harness.Outcome:
    """Time fits and questions. The quick size leaves out the jobs that start a process."""
    with tempfile.TemporaryDirectory() as folder:
        long = Path(folder) / "long.safetensors"
        short = Path(folder) / "short.safetensors"
        if quick:
            parts = long_tasks(long, quick), short_tasks(short, 10, quick), wide_tables(quick)
            return dict(zip(("long tasks", "short tasks", "wide tables"), parts, strict=True)), None
        fresh = harness.in_fresh_process
        return {
            "long tasks": fresh(long_tasks, long, quick),
            "short tasks": fresh(short_tasks, short, SHORT_TASKS, quick),
            "ten times the tasks": fresh(short_tasks, short, 10 * SHORT_TASKS, quick),
            "wide tables": fresh(wide_tables, quick),
            "threads": fresh(threads),
            "start-up": start_up(long),
        }, None


if __name__ == "__main__":
    harness.main("table_speed", run)
