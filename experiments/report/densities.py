"""The densities without a schema, in docs/benchmarks.md."""

from collections.abc import Iterator

from experiments.report.text import duration, fixed, recorded, rounded, span, table


def accuracy() -> Iterator[str]:
    rows = []
    for name, run in recorded("accuracy").items():
        cells = zip(run["gain_in_nats_a_row"], run["gain"], run["gain_stderr"], strict=True)
        gains = [f"{fixed(nats)} ± {nats / bits * stderr:.2f}" for nats, bits, stderr in cells]
        rows.append([f"`{name}`", *gains, ", then ".join(dict.fromkeys(run["best_baseline"]))])
    yield table("Family | 5 rows seen | 20 | 50 | Best baseline", rows)


def learning_curve() -> Iterator[str]:
    rows = []
    for name, run in recorded("learning_curve").items():
        n, mixture, flow, seconds = run["rivals"].values()
        ours, plain, time = (run[key][str(n)] for key in ("default", "steps=0", "seconds"))
        scores = [f"{ours:.2f}, {duration(time)}", plain, f"{flow:.2f}, {duration(seconds)}"]
        rows.append([f"`{name}`, {n:,}", *scores, mixture])
    yield table("Rows seen | metagen | `steps=0` | Spline flow (`zuko`) | Gaussian mixture", rows)


def small_families() -> Iterator[str]:
    rows = []
    for name, run in recorded("small_families").items():
        few = [" / ".join(map(fixed, x.values())) for x in run.get("few tasks", {}).values()]
        rows.append([f"`{name}`", f"{fixed(run['gain'])} ± {run['stderr']:.2f}", *few])
    yield table("Family | 10-row tasks | One task, 5 / 20 rows seen | Three tasks", rows)


def known_truths() -> Iterator[str]:
    runs, counts = recorded("known_truths"), ("1", "10", "30", "100", "500", "10000", "truth")
    yield f"within {span(runs.pop('100-d Gaussians').values())} nats"
    yield table(
        "Rows seen | 1 | 10 | 30 | 100 | 500 | 10,000 | Truth | KDE, 30 | KDE, 100",
        ([k.title(), *(run[n] for n in counts), *run["KDE"].values()] for k, run in runs.items()),
    )
    yield f"finds that out in at most {duration(max(runs['Gaussian']['seconds'].values()))}"


def ablations() -> Iterator[str]:
    yield table(
        "| No rows seen | Frame | + warp | + flow | + meta drift",
        ([f"`{k}`", x.pop("no rows seen"), *x.values()] for k, x in recorded("ablation").items()),
    )
    runs = recorded("task_ablation")
    parts = {
        "The mixture's network and the flow, fine-tuned": "fine-tuned networks",
        "+ spline": "+ spline",
        "+ stacking: the default": "+ stacking",
        "The free drift and diffusion, alone": "free drift and diffusion alone",
    }
    yield table(
        "| " + " | ".join(f"`{name}`" for name in runs),
        ([title, *(run[key] for run in runs.values())] for title, key in parts.items()),
    )


def numeric_speed() -> Iterator[str]:
    run, rows = recorded("speed"), []
    for job, title in {"adapt": "Adapt to 20 rows", "sample": "Sample 10,000 rows"}.items():
        first = [title, duration(run[job].pop("metagen")["seconds"])]
        for rival, found in run[job].items():
            rows.append([*first, f"{rival}: {duration(found['seconds'])}", rounded(found["ratio"])])
            first = ["", ""]
    yield table("Job | metagen | Rival | Times faster", rows)

    plain, _, _, drift = runs = list(recorded("density_speed").values())
    yield f"500 rows take {duration(plain['seconds'])}"
    yield f"{duration(drift['seconds'])} with a free drift"
    yield f"by at most {rounded(max(x.get('largest_error', 0) for x in runs))} nats"

    run = recorded("scaling")
    yield table(
        "Fit | `letter`, 20,000 rows | Ten times the tasks | Ten times the rows",
        [
            ["Time", *(duration(fit["seconds"]) for fit in run["fit"].values())],
            ["Peak memory", *(f"{rounded(fit['peak_MiB'])} MiB" for fit in run["fit"].values())],
        ],
    )
    yield table(
        "Rows | 200 | 2,000 | 20,000 | 200,000",
        (
            [f"`{job.replace(', steps=0', '(steps=0)')}`", *map(duration, list(times.values())[1:])]
            for job, times in run["seconds_by_rows"].items()
        ),
    )


PAGE = "docs/benchmarks.md"
QUOTES = (
    accuracy,
    learning_curve,
    small_families,
    known_truths,
    ablations,
    numeric_speed,
)
