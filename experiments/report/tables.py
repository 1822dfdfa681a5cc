"""The questions about whole tables, in docs/benchmarks.md."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments.report.text import duration, recorded, rounded, span, table

RELEASED = Path(__file__).parents[1] / "released"
ERROR_FLOOR = 0.01  # keeps a column that both sides nearly know from ruling the mean of ratios
QUESTIONS = {
    "impute": "error",
    "predict": "error / interval score / coverage",
    "outliers": "AUC, swapped / shifted",
    "sample": "detection / coverage",
}


def error_ratio(ours: dict[str, float], theirs: dict[str, float]) -> float:
    """The mean over columns of our error over a rival's."""
    return np.mean([(ours[k] + ERROR_FLOOR) / (theirs[k] + ERROR_FLOOR) for k in theirs])


def _spreads(ratios: dict[str, float]) -> str:
    return span(ratios.values(), "{:.2f}".format)


def unseen() -> Iterator[str]:
    peers = recorded("unseen_peers")
    predictions, samples = [], []
    for name, run in recorded("unseen").items():
        ours, trees = run["predict"], peers[name]["LightGBM"]
        wins = sum(ours["errors"][k] < error for k, error in trees["errors"].items())
        predictions.append(
            [
                f"`{name}`",
                error_ratio(ours["errors"], trees["errors"]),
                f"{wins} of {len(trees['errors'])}",
                f"{duration(run['fit_seconds'])} / {duration(trees['fit_seconds'])}",
                f"{duration(ours['row_seconds'])} / {duration(trees['row_seconds'])}",
            ]
        )
        both = [run["sample"] | {"fit_seconds": run["fit_seconds"]}, peers[name]["TabularARGN"]]
        samples.append(
            [
                f"`{name}`",
                " / ".join(f"{x['detection']:.2f}" for x in both),
                peers[name]["other tasks' rows"]["detection"],
                " / ".join(_spreads(x["spreads"]) for x in both),
                " / ".join(duration(x["fit_seconds"]) for x in both),
                " / ".join(duration(x["row_seconds"]) for x in both),
            ]
        )
    yield table("Table | Our error over LightGBM's | Columns won | Fit | A row", predictions)
    yield table("Table | Detection | Other tasks' rows | Spreads | Fit | A row", samples)


def new_tasks() -> Iterator[str]:
    peers = recorded("new_task_peers")
    rows = []
    for name, ours in recorded("new_tasks").items():
        methods = {"metagen": ours} | {k: peers[name][k] for k in ("mixed model", "GPBoost")}
        for method, run in methods.items():
            cells = ["{error:.3f} / {coverage:.0%}".format(**run[shots]) for shots in "0125"]
            title = f"`{name}`, {run['tasks']}" * (method == "metagen")
            rows.append([title, method, *cells, duration(run["fit_seconds"])])
    yield table("Table, new tasks | Method | No rows | 1 | 2 | 5 | Fit", rows)


def imputation() -> Iterator[str]:
    rows = []
    for name, run in (recorded("imputation") | recorded("imputation_peers")).items():
        errors = [f"{error:+z.0%}".replace("-", "−") for error in run["errors"].values()]
        seconds = [duration(run["seconds"])] if "seconds" in run else []
        rows.append([name, run["studies"], *errors, f"{run['coverage']:.0%}", *seconds])
    yield table(
        "Method | Studies | Intercept | x | c | var b₀ | var b₁ | var e | Coverage | A study", rows
    )


def questions() -> Iterator[str]:
    runs, rows = recorded("questions"), []
    for question, measures in QUESTIONS.items():
        for method in runs["trips"][question]:
            cells = [
                " / ".join(f"{x:.0%}" if k == "coverage" else f"{x:.3f}" for k, x in scores.items())
                for scores in (run[question][method] for run in runs.values())
            ]
            rows.append([f"`{question}`: {measures}" * (method == "metagen"), method, *cells])
    yield table("Question | Method | `trips` | `letter`", rows)
    draws = [each for run in runs.values() for each in run["calibration"].values()]
    measures = {
        "Within the 90% interval": ("coverage", ".1%"),
        "p under 0.05": ("p_under_0.05", ".1%"),
        "p under 0.01": ("p_under_0.01", ".1%"),
        "Kolmogorov distance of p from uniform": ("p_distance_from_uniform", ".2f"),
    }
    yield table(
        "Rows seen | `trips`, 5 | 20 | 50 | `letter`, 5 | 20 | 50",
        (
            [title, *(format(x[key], form) for x in draws)]
            for title, (key, form) in measures.items()
        ),
    )
    yield table(
        "Family | Least and greatest ratio | Columns off by over a quarter",
        (
            [
                f"`{name}`",
                _spreads(run["spreads"]),
                ", ".join(f"`{k}`" for k, x in run["spreads"].items() if abs(x - 1) > 0.25)
                or "None",
            ]
            for name, run in runs.items()
            if "spreads" in run
        ),
    )


def _times(run: dict[str, Any]) -> dict[str, str]:
    return {job[0].upper() + job[1:]: duration(seconds) for job, seconds in run["seconds"].items()}


def _memory(mib: float) -> str:
    return f"{rounded(mib)} MiB"


def table_speed() -> Iterator[str]:
    runs = recorded("table_speed")
    long = runs["long tasks"]
    before = json.loads((RELEASED / "table_speed-0.2.json").read_text("utf-8"))["1 × rows"]
    rows = []
    for (job, seconds), title in zip(long["seconds"].items(), _times(long), strict=True):
        old = before["seconds"].get(job)
        rows.append(
            [title, duration(seconds), *([duration(old), rounded(old / seconds)] if old else [])]
        )
    rows.append(["Peak memory", _memory(long["peak_MiB"]), _memory(before["peak_MiB"]["all"])])
    yield table("Job | Time | Release 0.2 | Times faster", rows)

    sizes = [runs["short tasks"], runs["ten times the tasks"]]
    rows = [[job, *(_times(run).get(job, "") for run in sizes)] for job in _times(sizes[0])]
    rows.append(["Peak memory", *(_memory(run["peak_MiB"]) for run in sizes)])
    yield table("Job | 5,000 tasks | 50,000 tasks", rows)

    yield table("Wide table | Time", _times(runs["wide tables"]).items())
    commands = {f"`{job}`": duration(x) for job, x in runs["start-up"]["seconds"].items()}
    yield table("On the clock | Time", (_times(runs["threads"]) | commands).items())


PAGE = "docs/benchmarks.md"
QUOTES = (unseen, new_tasks, imputation, questions, table_speed)
