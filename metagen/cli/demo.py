"""The whole job on flights from New York: fit, adapt to a route never seen, and ask questions."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import metagen
from metagen import evaluation
from metagen.cli.output import check_output, note, report, write_table
from metagen.errors import InputError
from metagen.evaluation.baselines import MIXED_BASELINES
from metagen.evaluation.scores import bits_per_dim

SHOTS = 20
STEPS = 1000  # for every method: a quarter of a full fit, to keep the wait short
SHOWN = ["airline", "maker", "hour", "temp", "dew_point", "rain", "dep_delay", "arr_delay"]


def demo(arguments: Namespace) -> None:
    """Print the answers and the scores, and leave files for the other commands."""
    folder, seed = Path(arguments.output), arguments.seed
    steps = STEPS if arguments.steps is None else arguments.steps
    prior = metagen.MetaPrior(seed=seed, steps=steps, progress=not arguments.quiet)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from error
    check_output(folder / "prior.safetensors")

    train, test = metagen.datasets.load("trips").split(test=0.1, seed=seed)
    note(arguments, f"fitting on {len(train)} routes from New York; {len(test)} are held out")
    prior.fit(train)
    shuffled = {k: v.sample(frac=1, random_state=0, ignore_index=True) for k, v in test.items()}
    routes = {name: (rows[:SHOTS], rows[SHOTS:]) for name, rows in shuffled.items()}
    route, (few, rest) = next(iter(routes.items()))
    model = prior.adapt(few, seed=seed)

    report(f"The unseen route {route}, learned from {SHOTS} of its flights")
    _ask(model, rest.dropna()[:4].reset_index(drop=True), seed)
    report(f"\nevaluate: on its other flights\n{metagen.evaluate(model, rest, seed)}")

    prior.save(folder / "prior.safetensors")
    model.save(folder / "model.safetensors")
    for name, rows in {"rows": few, "held_out": rest, "samples": model.sample(1000, seed)}.items():
        write_table(rows, str(folder / f"{name}.csv"))
    for name, figure in {
        "samples": evaluation.plot_samples(model, rest, seed),
        "categories": evaluation.plot_categories(model, rest, seed),
        "predictions": evaluation.plot_predictions(model, rest, "arr_delay", seed=seed),
    }.items():
        evaluation.save_figure(figure, folder / f"{name}.png")

    note(arguments, "fitting the baselines")
    rivals = {name: kind(seed, steps, shots=SHOTS) for name, kind in MIXED_BASELINES.items()}
    methods = {"metagen": prior} | {name: rival.fit(train) for name, rival in rivals.items()}
    # One route's few rows can flatter any method, so every held-out route is scored.
    report(f"\nBits per dimension from {SHOTS} flights (lower is better)")
    report(f"{'':22}{route:>10}{f'all {len(test)} unseen routes':>24}")
    for name, method in methods.items():
        bits = [bits_per_dim(method.adapt(few), rest)[0] for few, rest in routes.values()]
        report(f"{name:22}{bits[0]:10.3f}{np.mean(bits):24.3f}")
    report(f"\nWrote the prior, the model, its rows, samples and three figures to {folder}")


def _ask(model: Any, rows: pd.DataFrame, seed: int) -> None:
    """Put each question to `model`, about four real and complete `rows`."""

    def show(title: str, table: pd.DataFrame) -> None:
        report(f"\n{title}\n{table.to_string(index=False)}")

    show("sample: new flights", model.sample(3, seed)[SHOWN])

    cases: dict[str, dict[str, Any]] = {
        "a dry morning": {"rain": 0, "hour": (None, 10)},
        "a wet evening": {"rain": (0.01, None), "hour": (17, None)},
    }
    report("\nsample(given=): the chance of leaving 15 minutes late or more")
    for name, given in cases.items():
        report(f"  on {name}: {(model.sample(2000, seed, given=given).dep_delay >= 15).mean():.0%}")

    hidden = ["maker", "dew_point", "dep_delay"]
    filled = model.impute(rows.assign(**dict.fromkeys(hidden)), seed=seed)
    beside = {
        name: filled[name].astype(str) + " (" + rows[name].astype(str) + ")" for name in hidden
    }
    show(
        "impute: three emptied columns, with the real values in brackets",
        rows[SHOWN].assign(**beside),
    )

    predicted = model.predict(rows, "arr_delay")[["low", "median", "high"]]
    table = pd.concat([rows[["airline", "dep_delay", "air_time"]], predicted], axis=1)
    show("predict: the arrival delay, with a 90% interval", table.assign(actual=rows.arr_delay))

    rows = rows.assign(arr_delay=rows.arr_delay + np.array([120, 0, 0, 0]))
    table = pd.concat(
        [rows[["dep_delay", "arr_delay", "air_time"]], model.outliers(rows, seed)], axis=1
    )
    show("outliers: the first flight's arrival was typed two hours late", table.round(4))
