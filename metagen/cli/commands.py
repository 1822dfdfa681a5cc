"""What each command calls, and where its result goes.

Each checks its output path first, so that no work is lost, and imports torch as late as it can.
"""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import metagen
from metagen.cli.output import check_output, check_plot, leads, note, report, shared
from metagen.datasets import TaskFamily, registry
from metagen.datasets.reading.files import Reader
from metagen.datasets.reading.table import listing
from metagen.datasets.writing import check_csv_name, write_csv
from metagen.errors import InputError, warn
from metagen.files import write_whole


def fit(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.data)
    if arguments.data == "-" and shared():
        raise InputError("several processes cannot share standard input: give DATA as a file")
    family = _family(arguments)
    checkpoint = _checkpoint(arguments)
    from metagen import distributed

    with distributed.launched():
        prior = metagen.MetaPrior(
            seed=arguments.seed,
            steps=arguments.steps,
            device=arguments.device,
            preset=arguments.preset,
            bounds=arguments.bound,
            progress=leads() and not arguments.quiet,
        )
        try:
            prior.fit(family, checkpoint=checkpoint, resume=arguments.resume)
        except KeyboardInterrupt:
            if checkpoint and checkpoint.exists():
                raise KeyboardInterrupt("add --resume to the same command to continue") from None
            raise
    if leads():
        prior.save(arguments.output)
        if checkpoint:
            checkpoint.unlink(missing_ok=True)
        note(arguments, f"wrote {arguments.output}")


def adapt(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.prior, arguments.rows)
    prior = metagen.load(arguments.prior, arguments.device)
    if not isinstance(prior, metagen.MetaPrior):
        raise InputError(f"{arguments.prior} is not a prior: give the file from `metagen fit`")
    model = prior.adapt(_rows(arguments, prior), steps=arguments.steps, seed=arguments.seed)
    model.save(arguments.output)
    note(arguments, f"wrote {arguments.output}, which holds the rows: keep it as private as they")


def sample(arguments: Namespace) -> None:
    _check_csv(arguments.output, arguments.model)
    rows = _model(arguments).sample(arguments.n, seed=arguments.seed, method=arguments.method)
    _write_csv(rows, arguments.output)


def score(arguments: Namespace) -> None:
    _check_csv(arguments.output, arguments.model, arguments.rows)
    model = _model(arguments)
    scores = model.log_prob(_rows(arguments, model, keep_incomplete=True))
    _write_csv(pd.DataFrame({"log_prob": scores}), arguments.output)


def evaluate(arguments: Namespace) -> None:
    check_plot(arguments.plot, arguments.model, arguments.rows)
    model = _model(arguments)
    rows = _rows(arguments, model)
    from metagen.evaluation import plot_samples, save_figure

    report(metagen.evaluate(model, rows, seed=arguments.seed), arguments.json)
    if arguments.plot is not None:
        save_figure(plot_samples(model, rows, seed=arguments.seed), arguments.plot)


def compare(arguments: Namespace) -> None:
    check_plot(arguments.plot, arguments.data)
    family = _family(arguments)
    from metagen.evaluation import save_figure

    comparison = metagen.compare(
        family,
        shots=arguments.shots,
        seed=arguments.seed,
        steps=arguments.steps,
        bounds=arguments.bound,
        progress=not arguments.quiet,
    )
    report(comparison, arguments.json)
    if arguments.plot is not None:
        save_figure(comparison.figure(), arguments.plot)


def datasets(arguments: Namespace) -> None:
    report({name: registry.summary(name) for name in registry.names()})


def info(arguments: Namespace) -> None:
    report(metagen.load(arguments.file).describe(), arguments.json)


def _reader(arguments: Namespace) -> Reader:
    return Reader(
        columns=arguments.columns,
        ignore=arguments.ignore or (),
        decimal=arguments.decimal,
        delimiter=arguments.delimiter,
        encoding=arguments.encoding,
        header=arguments.header,
        sheet=arguments.sheet,
    )


def _family(arguments: Namespace) -> TaskFamily:
    """DATA is a path if there is one, and else a name in the registry."""
    data, known = arguments.data, registry.names()
    if data == "-" or Path(data).exists():
        family = _reader(arguments).family(data, arguments.task)
    elif data in known:
        flags = ("decimal", "delimiter", "encoding", "header", "sheet")
        if given := [flag for flag in flags if getattr(arguments, flag) is not None]:
            raise InputError(f"--{given[0]} is for files, and {data} is a built-in family")
        if arguments.task not in (None, "task"):
            warn(f"--task is not used: the built-in family {data} names its own tasks")
        family = _reader(arguments).registered(data)
    else:
        raise InputError(f"{data} is neither a file, a folder nor one of {', '.join(known)}")
    rows = sum(map(len, family.values()))
    columns = listing(family.columns) if family.columns else family.dim
    note(arguments, f"tasks: {len(family):,}; rows: {rows:,}; columns: {columns}")
    return family


def _checkpoint(arguments: Namespace) -> Path | None:
    """The file beside the output that holds an unfinished fit. A device or a pipe has none."""
    output = Path(arguments.output)
    checkpoint = Path(f"{output}.checkpoint") if output.is_file() or not output.exists() else None
    if checkpoint and checkpoint.exists() and not arguments.resume:
        warn(f"starting afresh; --resume would continue the unfinished fit in {checkpoint}")
    return checkpoint


def _model(arguments: Namespace) -> Any:
    model = metagen.load(arguments.model, arguments.device)
    if not isinstance(model, metagen.MetaPrior | metagen.TaskModel):
        raise InputError(f"{arguments.model} holds a PDE operator: use it with `metagen pde`")
    return model


def _rows(arguments: Namespace, model: Any, keep_incomplete: bool = False) -> np.ndarray:
    return _reader(arguments).rows(arguments.rows, model.columns, model.dim, keep_incomplete)


def _check_csv(path: str, *inputs: str) -> None:
    if path != "-":
        check_csv_name(path)
        check_output(path, *inputs)


def _write_csv(rows: pd.DataFrame | np.ndarray, path: str) -> None:
    if path == "-":
        write_csv(rows, sys.stdout.buffer)
    else:
        with write_whole(path) as file:
            write_csv(rows, file)
