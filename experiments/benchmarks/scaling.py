"""Time and memory as `letter` grows tenfold in tasks or rows, and as the support grows."""

import numpy as np

import metagen
from experiments.common import harness
from experiments.common.fewshot import fitted
from experiments.common.harness import timed, typical
from experiments.common.memory import peak_mib


def fit_cost(tasks: int, rows: int, steps: int | None) -> dict[str, float | None]:
    """Fit on `letter` with its tasks and its rows repeated. Peak memory is known on Linux alone."""
    letter = metagen.datasets.load("letter")
    family = {f"{k}{i}": np.tile(x, (rows, 1)) for k, x in letter.items() for i in range(tasks)}
    return {"seconds": timed(fitted, family, steps)[1], "peak_MiB": peak_mib()}


def run(quick: bool) -> harness.Outcome:
    """Time default fits, each in a process of its own, and then the jobs of one model."""
    sizes = {"letter": (1, 1)} | ({} if quick else {"10 × tasks": (10, 1), "10 × rows": (1, 10)})
    steps = 2 if quick else None
    fits = {name: harness.in_fresh_process(fit_cost, *size, steps) for name, size in sizes.items()}
    letter = metagen.datasets.load("letter")
    prior = fitted(letter, 2 if quick else 400)
    rows = prior.adapt(letter["A"], steps=0).sample(200 if quick else 200_000).to_numpy()
    counts = (20, 200) if quick else (20, 200, 2000, 20_000, 200_000)
    model = prior.adapt(rows[:20])
    jobs = {
        "adapt, steps=0": lambda n: prior.adapt(rows[:n], steps=0),
        "log_prob": lambda n: model.log_prob(rows[:n]),
        "sample": model.sample,
    }
    seconds = {name: {n: typical(3, job, n)[1] for n in counts} for name, job in jobs.items()}
    seconds["adapt"] = {n: timed(prior.adapt, rows[:n])[1] for n in counts[: 1 if quick else -1]}
    return {"fit": fits, "seconds_by_rows": seconds}, None


if __name__ == "__main__":
    harness.main("scaling", run)
