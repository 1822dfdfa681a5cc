"""The whole job, from one long table of flights: a report, the questions, and then a forecast."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import metagen
from metagen import evaluation
from metagen.cli.output import check_output, note, report, write_table
from metagen.errors import InputError

FLIGHTS = 32  # of each route's 250, which keeps the wait short
SHOTS = 20
BASELINES = ["mixed model"]  # `metagen report` also trains three networks, which takes minutes.
SHOWN = ["airline", "maker", "hour", "temp", "dew_point", "rain", "dep_delay", "arr_delay"]
CONTINENT = "Americas"
COUNTRY = "Chile"
LAST_SEEN = 1982  # the year from which its future is forecast


def demo(arguments: Namespace) -> None:
    """Print the answers and the scores, and leave files for the other commands."""
    folder = Path(arguments.output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from error
    check_output(folder / "prior.safetensors")
    settings = {"seed": arguments.seed, "steps": arguments.steps, "progress": not arguments.quiet}

    flights = _long_table("trips", "route").sample(frac=1, random_state=0, ignore_index=True)
    table = flights.groupby("route").head(FLIGHTS)
    write_table(table, str(folder / "flights.csv"))
    note(arguments, f"one table of {len(table):,} flights from New York; a task is a route")
    found = metagen.report(table, task="route", baselines=BASELINES, **settings)
    found.save(folder / "report.html")
    found.prior.save(folder / "prior.safetensors")
    report(f"report: can it be trusted on this table?\n{found}\n\n{found.comparison.imputation}")
    _unseen_routes(found.prior, flights[flights.route.isin(found.comparison.tasks)], folder)

    note(arguments, "a table in time: each country's health and wealth, every five years")
    _forecast(metagen.MetaPrior(**settings), folder)
    report(f"\nOpen {folder / 'report.html'}. The models, rows and figures are beside it.")


def _long_table(name: str, task: str) -> pd.DataFrame:
    family = metagen.datasets.load(name)
    return pd.concat(dict(family), names=[task, None]).reset_index(task).reset_index(drop=True)


def _show(title: str, table: pd.DataFrame) -> None:
    report(f"\n{title}\n{table.to_string(index=False)}")


def _unseen_routes(prior: Any, flights: pd.DataFrame, folder: Path) -> None:
    """Adapt to a few flights of each route at once, and look closely at the first route."""
    seed = prior.seed
    is_seen = flights.groupby("route").cumcount() < SHOTS
    models = prior.adapt(flights[is_seen], task="route", seed=seed)
    route = min(flights.route)
    model = models[route]
    few, rest = (flights[part & (flights.route == route)] for part in (is_seen, ~is_seen))
    rest = rest.drop(columns="route")

    report(f"\nadapt: {len(models)} unseen routes, from {SHOTS} flights each. This is {route}.")
    _ask(model, rest.dropna()[:4].reset_index(drop=True), seed)
    report(f"\nevaluate: on its other flights\n{metagen.evaluate(model, rest, seed)}")

    model.save(folder / "model.safetensors")
    tables = {
        "rows": few.drop(columns="route"),
        "held_out": rest,
        "samples": model.sample(1000, seed),
    }
    for name, rows in tables.items():
        write_table(rows, str(folder / f"{name}.csv"))
    figures = {
        "samples": evaluation.plot_samples(model, rest, seed),
        "categories": evaluation.plot_categories(model, rest, seed),
        "predictions": evaluation.plot_predictions(model, rest, "arr_delay", seed=seed),
    }
    for name, figure in figures.items():
        evaluation.save_figure(figure, folder / f"{name}.png")


def _forecast(prior: Any, folder: Path) -> None:
    """Fit on the continent's other countries, and forecast one from its early record."""
    table = _long_table("countries", "country")
    table = table[table.continent == CONTINENT].drop(columns="continent")
    prior.fit(table[table.country != COUNTRY], task="country", time="year")
    record = table[table.country == COUNTRY].drop(columns="country")
    model = prior.adapt(record[record.year <= LAST_SEEN])
    future = record[record.year > LAST_SEEN]

    column = "life_expectancy"
    forecast = model.forecast(future.year)
    shown = forecast[forecast["column"] == column][["year", "low", "median", "high"]]
    _show(
        f"forecast: life expectancy in {COUNTRY} as seen from {LAST_SEEN}, with a 90% interval",
        shown.assign(actual=future[column].to_numpy()).round(1),
    )
    figure = evaluation.plot_forecast(model, column, future.year, seed=prior.seed, held_out=future)
    evaluation.save_figure(figure, folder / "forecast.png")


def _ask(model: Any, rows: pd.DataFrame, seed: int) -> None:
    """Put each question to `model`, about four real and complete `rows`."""
    _show("sample: new flights", model.sample(3, seed)[SHOWN])

    cases: dict[str, dict[str, Any]] = {
        "a dry morning": {"rain": 0, "hour": (None, 10)},
        "a wet evening": {"rain": (0.01, None), "hour": (17, None)},
    }
    report("\nsample(given=): the chance of leaving 15 minutes late or more")
    for name, given in cases.items():
        report(f"  on {name}: {(model.sample(1000, seed, given=given).dep_delay >= 15).mean():.0%}")

    hidden = ["maker", "dew_point", "dep_delay"]
    filled = model.impute(rows.assign(**dict.fromkeys(hidden)), seed=seed)
    beside = {
        name: filled[name].astype(str) + " (" + rows[name].astype(str) + ")" for name in hidden
    }
    _show(
        "impute: three emptied columns, with the real values in brackets",
        rows[SHOWN].assign(**beside),
    )

    predicted = model.predict(rows, "arr_delay")[["low", "median", "high"]]
    table = pd.concat([rows[["airline", "dep_delay", "air_time"]], predicted], axis=1)
    _show("predict: the arrival delay, with a 90% interval", table.assign(actual=rows.arr_delay))

    rows = rows.assign(arr_delay=rows.arr_delay + np.array([120, 0, 0, 0]))
    table = pd.concat(
        [rows[["dep_delay", "arr_delay", "air_time"]], model.outliers(rows, seed)], axis=1
    )
    _show("outliers: the first flight's arrival was typed two hours late", table.round(4))
