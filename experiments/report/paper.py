"""The measurements in docs/paper.md."""

import math
from collections.abc import Iterator
from statistics import mean

from experiments.report.text import (
    duration,
    fixed,
    outcome,
    percent,
    recorded,
    rounded,
    span,
    table,
)

# Table 1 of the paper: the normalised loss and the parameters.
PUBLISHED = {
    ("1-d", "NGO, paper"): "0.0450, 15.7K",
    ("1-d", "FNO"): "0.0444, 19.9K",
    ("2-d", "NGO, paper"): "0.0510, 18.8K",
    ("2-d", "FNO"): "0.0610, 2.0M",
}


def generative() -> Iterator[str]:
    nats = [run["nats"] for run in recorded("shared_base").values()]
    yield (
        "the diffusion preset scores {:.2f} and {:.2f} nats a row, the recipe {:.2f} and {:.2f}, "
        "and the default {:.2f} and {:.2f}"
    ).format(*nats)

    runs = recorded("meta_prior").values()
    yield table(
        "Mean over targets | ELBO, bits/dimension, 2-d | 100-d | W2 of the samples, 2-d | 100-d",
        (
            [name[0].upper() + name[1:], *(mean(run[name]["elbo_bits"]) for run in runs)]
            + [fixed(mean(run[name]["w2_of_samples"]), 1) for run in runs]
            for name in next(iter(runs))
        ),
    )
    yield f"The truth is {math.log2(2 * math.pi * math.e) / 2:.2f} bits"

    runs = recorded("elbo_bounds").values()
    once, grid = ([duration(x["seconds"][k]) for x in runs] for k in ("random time", "grid"))
    yield "takes {} with ELBO_IS and {} with ELBO_direct".format(*once)
    yield "they take {} and {}".format(*grid)
    yield "orders of the error are {:.1f} and {:.1f}".format(*(run["order"] for run in runs))


def diffusion() -> Iterator[str]:
    run = recorded("diffusion_targets")
    tasks = {"2-d": "A Gaussian, 60", "moons": "Moons, 500", "ring": "Five Gaussians, 500"}
    yield table(
        "Task, rows | Draws | Nats a row above the truth | The worst draw | Time to adapt",
        (
            [
                title,
                len(run[name]["gap"]),
                mean(run[name]["gap"]),
                max(run[name]["gap"]),
                duration(mean(run[name]["seconds"])),
            ]
            for name, title in tasks.items()
        ),
    )
    yield f"{span(run['100-d'], fixed)} times that"

    families = recorded("diffusion_ablation").values()
    yield table(
        "Nats a row, by steps | Moons, 0 | 30 | 100 | `flights`, 0 | 30 | 100",
        (
            [name.capitalize(), *(mean(x) for runs in families for x in runs[name].values())]
            for name in next(iter(families))
        ),
    )


def operators() -> Iterator[str]:
    runs = [recorded(f"operator_{kind}") for kind in ("linear", "semilinear")]
    families = [run["paths"]["4000"] for run in runs]
    canonical = [case for run in runs for case in run["canonical"].values()]
    rows = []
    for name in dict.fromkeys([*families[0], *families[1]]):
        timed = [outcome(x[name]) if name in x else "" for x in families]
        errors = [x[name]["error"] if name in x else None for x in canonical]
        errors = ["" if e is None else ">100%" if e > 1 else percent(e) for e in errors]
        rows.append([name[0].upper() + name[1:], *timed, *errors])
    titles = "Fokker-Planck | Black-Scholes | HJB | Barenblatt"
    yield table(f"| Linear family | Semi-linear family | {titles}", rows)

    run = recorded("fokker_planck")
    names = "NGO", "bank", "direct, second order", "Euler-Maruyama", "Girsanov", "NGO, paper"
    yield (
        "{} for the NGO, {} for the bank, {} for the direct solver, {} for Euler-Maruyama, "
        "{} for Girsanov and {} for the paper's NGO"
    ).format(*(percent(run[name]) for name in names))


def fno() -> Iterator[str]:
    yield table(
        "| Parameters | Normalised loss | Relative error | Time/value | Paper's loss, parameters",
        (
            [
                f"{dim} {name}",
                f"{x['parameters'][0] / 1000:.1f}K",
                " ± ".join(map(rounded, x["normalised loss"])),
                percent(x["relative error"][0]),
                duration(x["ms a value"][0] / 1000),
                PUBLISHED.get((dim, name), ""),
            ]
            for dim, run in recorded("operator_fno").items()
            for name, x in run.items()
        ),
    )


def uniform_convergence() -> Iterator[str]:
    for time, run in recorded("uniform_convergence").items():
        slopes = (run[name]["slope"] for name in ("Girsanov", "NGO", "bank"))
        yield f"At T = {time} the slopes are {span(slopes, fixed)}"


PAGE = "docs/paper.md"
QUOTES = (generative, diffusion, operators, fno, uniform_convergence)
