"""The whole job on flight delays: fit, adapt to a route never seen, score and sample."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import metagen
from metagen.cli.output import check_output, note, report
from metagen.datasets.writing import write_csv
from metagen.errors import InputError
from metagen.evaluation import baselines, plot_samples, save_figure
from metagen.evaluation.scores import bits_per_dim
from metagen.files import write_whole

SHOTS = 20
STEPS = 1000  # Short of a full fit, to keep the wait short. The baselines train in full.
BOUNDS = {"air_time": (0, None)}


def demo(arguments: Namespace) -> None:
    folder, seed, steps = Path(arguments.output), arguments.seed, arguments.steps
    length = STEPS if steps is None else steps
    prior = metagen.MetaPrior(seed=seed, steps=length, bounds=BOUNDS, progress=not arguments.quiet)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from error
    check_output(folder / "prior.safetensors")

    train, test = metagen.datasets.load("flights").split(test=0.1, seed=seed)
    note(arguments, f"fitting on {len(train)} routes from New York; {len(test)} are held out")
    prior.fit(train)
    methods: dict[str, Any] = {
        "metagen": prior,
        "warped Student-t": baselines.WarpedStudentT(seed, steps, BOUNDS).fit(train),
        "KDE": baselines.KDE(seed, steps, BOUNDS).fit(train),
    }
    rng = np.random.default_rng(seed)
    routes = {name: np.split(rng.permutation(rows), [SHOTS]) for name, rows in test.items()}
    # One route's few rows can flatter any method, so every held-out route is scored.
    bits = {
        name: [bits_per_dim(method.adapt(few), rest, seed)[0] for few, rest in routes.values()]
        for name, method in methods.items()
    }
    route, (few, rest) = next(iter(routes.items()))
    model = prior.adapt(few)

    prior.save(folder / "prior.safetensors")
    model.save(folder / "model.safetensors")
    save_figure(plot_samples(model, rest, seed), folder / "samples.png")
    tables = {"rows": few, "held_out": rest, "samples": model.sample(1000, seed=seed)}
    for name, rows in tables.items():
        with write_whole(folder / f"{name}.csv") as file:
            write_csv(pd.DataFrame(rows, columns=test.columns).astype(int), file)

    report(f"The unseen route {route}, from {SHOTS} of its flights")
    report(metagen.evaluate(model, rest, seed))
    report(f"\nBits per dimension from {SHOTS} flights (lower is better)")
    report(f"{'':18}{route:>10}{f'all {len(test)} unseen routes':>24}")
    for name, scores in bits.items():
        report(f"{name:18}{scores[0]:10.3f}{np.mean(scores):24.3f}")
    report(f"\nWrote samples.csv, samples.png, the prior, the model and its rows to {folder}")
