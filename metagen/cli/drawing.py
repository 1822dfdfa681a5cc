"""The commands that need no rows to answer about: samples and forecasts."""

from argparse import Namespace
from typing import Any

import metagen
from metagen.cli.conditions import conditions
from metagen.cli.inputs import adapted, joined, model_of, rows_of
from metagen.cli.output import check_plot, check_table, leads, note, write_table
from metagen.datasets.reading.table import listing
from metagen.errors import InputError


def sample(arguments: Namespace) -> None:
    """Write rows, paths or new tasks drawn from MODEL, under any conditions."""
    check_table(arguments.output, arguments.model)
    model = model_of(arguments)
    given = conditions(arguments.given or (), model.working_schema)
    if arguments.tasks is None:
        with joined():
            rows = model.sample(
                arguments.n, arguments.seed, arguments.method, given, arguments.times
            )
    elif not isinstance(model, metagen.MetaPrior):
        raise InputError(
            f"{arguments.model} is not a prior: give --tasks the file from `metagen fit`"
        )
    elif arguments.times is not None:
        raise InputError("new tasks draw times of their own: give --times with -n")
    else:
        rows = model.sample_tasks(arguments.tasks, arguments.seed, given)
    write_table(rows, arguments.output)


def forecast(arguments: Namespace) -> None:
    """Write the forecasts of MODEL, which is first adapted to any ROWS."""
    check_table(arguments.output, arguments.model, arguments.rows)
    check_plot(arguments.plot, arguments.model, arguments.rows)
    model = model_of(arguments)
    if arguments.rows is not None:
        model = adapted(arguments, model, rows_of(arguments, model))
    elif arguments.task is not None and isinstance(model, metagen.MetaPrior):
        raise InputError("--task names a column of ROWS: give the table after the prior")
    with joined():
        table = model.forecast(arguments.times, arguments.level)
    names = table["column"]
    column = names.iloc[0]
    if arguments.column is not None:
        column = model.columns[model.schema.find(arguments.column)]
        if column not in set(names):
            raise InputError(f"{column!r} is not forecast: choose from {listing(names.unique())}")
        table = table[names == column]
    if arguments.plot is not None and leads():
        from metagen.evaluation import plot_forecast, save_figure

        one = _task_to_plot(arguments, model)
        save_figure(plot_forecast(one, column, arguments.times, arguments.level), arguments.plot)
    write_table(table, arguments.output)


def _task_to_plot(arguments: Namespace, model: Any) -> Any:
    if not isinstance(model, metagen.TaskModels):
        return model
    name = arguments.plot_task
    if name is None:
        name = next(iter(model))
        note(arguments, f"the figure shows task {name!r}: choose another with --plot-task")
    if name not in model:
        raise InputError(f"there is no task {name!r} to plot")
    return model[name]
