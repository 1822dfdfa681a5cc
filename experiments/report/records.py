"""The figures of the page on rows in time."""

from collections.abc import Iterator
from statistics import mean

from experiments.common.records import UNSEEN
from experiments.report.text import duration, fixed, recorded, rounded, table

PAGE = "docs/time.md"
RIVALS = ("mixed model", "boosted trees")
KINDS = ("forecast", "gaps")


def label(name: str) -> str:
    return f"`{name}`" + "*" * (name in UNSEEN)


def errors(scores: dict[str, float]) -> str:
    return " / ".join(fixed(scores[kind], 3) for kind in KINDS)


def accuracy() -> Iterator[str]:
    ours = recorded("records")
    peers = recorded("records_peers")
    rows = (
        [
            label(name),
            *(errors(peers[name][rival]) for rival in RIVALS),
            errors(run["default"]),
            f"{run['default']['coverage']:.0%}",
            duration(run["fit_seconds"]),
        ]
        for name, run in ours.items()
    )
    yield table("Family | Mixed model | Boosted trees | metagen | Coverage | Fit", rows)
    for names in (ours.keys() - UNSEEN.keys(), UNSEEN):
        shares = (
            mean(ours[n]["default"][k] / min(peers[n][r][k] for r in RIVALS) for n in names)
            for k in KINDS
        )
        yield "{:.2f} of the better rival's in forecasts, and {:.2f} in gaps".format(*shares)


def ablation() -> Iterator[str]:
    parts = ("linear", "uncorrected", "default")
    rows = (
        [label(name), ", ".join(run["networks"]) or "none", *(errors(run[p]) for p in parts)]
        for name, run in recorded("records").items()
        if name not in UNSEEN
    )
    yield table("Family | Networks kept | Linear | With networks | And the correction", rows)


def realism() -> Iterator[str]:
    peers = recorded("records_peers")
    rows = (
        [
            label(name),
            *(
                figures[key]
                for key in ("detection", "nearer")
                for figures in (run["synthetic"], peers[name]["training tasks"])
            ),
        ]
        for name, run in recorded("records").items()
    )
    yield table("Family | Detection | Of the training tasks | Nearer | Of the training tasks", rows)


def speed() -> Iterator[str]:
    run = recorded("records_speed")
    jobs = {
        "fit": "Fit 5,000 tasks of 6 rows and 15 columns",
        "forecast": "Adapt to them all, and forecast one time",
        "sample_tasks": "Draw 10,000 new tasks",
        "impute 1000": "Fill a record of 1,000 rows, 20 draws",
        "impute 10000": "Fill a record of 10,000 rows, 20 draws",
    }
    yield table("Job | Time", ([text, duration(run["seconds"][job])] for job, text in jobs.items()))
    yield f"peaks at {rounded(run['peak_MiB']['fit'])} MiB"


QUOTES = (accuracy, ablation, realism, speed)
