"""The commands that answer row by row. Their output keeps every row and column of their input."""

from argparse import Namespace
from typing import Any, Literal

import pandas as pd

import metagen
from metagen.cli.inputs import adapted, joined, model_of, rows_of
from metagen.cli.output import check_plot, check_table, leads, write_table


def impute(arguments: Namespace) -> None:
    """Write ROWS with their empty cells filled. Several draws are stacked, and numbered from 1."""
    model, rows = _asked(arguments)
    with joined():
        filled = model.impute(rows, draws=arguments.draws, seed=arguments.seed)
    if arguments.draws is not None:
        numbers = pd.RangeIndex(1, arguments.draws + 1).repeat(len(rows))
        filled = _beside(pd.concat(filled), pd.DataFrame({"draw": numbers}), "impute")
    write_table(filled, arguments.output)


def predict(arguments: Namespace) -> None:
    """Write ROWS with the columns of `model.predict` after their own."""
    check_plot(arguments.plot, arguments.model, arguments.rows)
    model, rows = _asked(arguments)
    column = arguments.column
    with joined():
        predicted = model.predict(rows, column, level=arguments.level)
    if arguments.plot is not None and leads():
        from metagen.evaluation import plot_predictions, save_figure

        save_figure(plot_predictions(model, rows, column, arguments.level), arguments.plot)
    write_table(_beside(rows, predicted, column), arguments.output)


def outliers(arguments: Namespace) -> None:
    """Write ROWS with the columns of `model.outliers` after their own."""
    model, rows = _asked(arguments)
    with joined():
        found = model.outliers(rows, seed=arguments.seed)
    write_table(_beside(rows, found, "outlier"), arguments.output)


def score(arguments: Namespace) -> None:
    """Write the log density of each of ROWS, and nothing else."""
    model, rows = _asked(arguments, blank="warn")
    with joined():
        scores = model.log_prob(rows)
    write_table(pd.DataFrame({"log_prob": scores}), arguments.output)


def _asked(
    arguments: Namespace, blank: Literal["warn", "keep"] = "keep"
) -> tuple[Any, pd.DataFrame]:
    """The model that answers, and ROWS. With --task, a prior is first adapted to those."""
    check_table(arguments.output, arguments.model, arguments.rows)
    model = model_of(arguments)
    rows = rows_of(arguments, model, blank)
    if arguments.task is not None and isinstance(model, metagen.MetaPrior):
        model = adapted(arguments, model, rows)
    return model, rows


def _beside(rows: pd.DataFrame, added: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """`rows` and then `added`, whose names all take `prefix` if one of them is in use."""
    taken = {str(name).strip().casefold() for name in rows.columns}
    names = list(map(str, added.columns))
    while taken.intersection(name.casefold() for name in names):
        names = [f"{prefix}_{name}" for name in names]
    table = pd.concat([rows, added.set_axis(rows.index).set_axis(names, axis=1)], axis=1)
    table.attrs = rows.attrs  # They hold the file's decimal mark.
    return table
