"""What each command calls, and where its result goes.

Each checks its output path first, so that no work is lost, and imports torch as late as it can.
"""

import sys
from argparse import Namespace
from pathlib import Path

import metagen
from metagen.cli.inputs import adapted, family_of, joined, model_of, rows_of
from metagen.cli.output import (
    check_output,
    check_plot,
    leads,
    note,
    report,
)
from metagen.datasets import registry
from metagen.errors import warn


def schema(arguments: Namespace) -> None:
    """Write the schema of DATA as JSON. If that goes to a file, also print it as a table."""
    if arguments.output != "-":
        check_output(arguments.output, arguments.data)
    found = family_of(arguments).schema
    assert found is not None
    if arguments.output == "-":
        sys.stdout.buffer.write(found.to_json().encode(errors="backslashreplace"))
    else:
        found.save(arguments.output)
        report(found)
        note(arguments, f"wrote {arguments.output}: edit it, and pass it as --schema")


def fit(arguments: Namespace) -> None:
    """Fit a prior on DATA and save it. Under torchrun, the processes share the work."""
    check_output(arguments.output, arguments.data, arguments.schema)
    family = family_of(arguments)
    checkpoint = _checkpoint(arguments)
    with joined():
        prior = metagen.MetaPrior(
            seed=arguments.seed,
            steps=arguments.steps,
            device=arguments.device,
            preset=arguments.preset,
            bounds=arguments.bound,
            progress=True,  # This run is silenced apart, and the file keeps the setting.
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
    """Adapt PRIOR to ROWS, or add them to a model's own, and save the result."""
    check_output(arguments.output, arguments.prior, arguments.rows)
    start = model_of(arguments, arguments.prior)
    model = adapted(arguments, start, rows_of(arguments, start))
    if leads():
        model.save(arguments.output)
        note(
            arguments, f"wrote {arguments.output}, which holds the rows: keep it as private as they"
        )


def evaluate(arguments: Namespace) -> None:
    """Print the scores of MODEL on ROWS, and draw any figures."""
    for path in (arguments.plot, arguments.categories_plot):
        check_plot(path, arguments.model, arguments.rows)
    model = model_of(arguments)
    rows = rows_of(arguments, model)
    seed = arguments.seed
    from metagen.evaluation import plot_categories, plot_samples, save_figure

    report(metagen.evaluate(model, rows, seed=seed), arguments.json)
    if arguments.plot is not None:
        save_figure(plot_samples(model, rows, seed), arguments.plot)
    if arguments.categories_plot is not None:
        save_figure(plot_categories(model, rows, seed), arguments.categories_plot)


def compare(arguments: Namespace) -> None:
    """Print the model's scores on DATA beside those of the baselines."""
    check_plot(arguments.plot, arguments.data)
    family = family_of(arguments)
    from metagen.evaluation import save_figure

    comparison = metagen.compare(
        family,
        shots=arguments.shots,
        seed=arguments.seed,
        steps=arguments.steps,
        bounds=arguments.bound,
        progress=not arguments.quiet,
        impute=arguments.impute,
        column=arguments.column,
        baselines=arguments.baselines,
    )
    report(comparison, arguments.json)
    if arguments.plot is not None:
        save_figure(comparison.figure(), arguments.plot)


def datasets(arguments: Namespace) -> None:
    """List the families in the registry."""
    report({name: registry.summary(name) for name in registry.names()})


def info(arguments: Namespace) -> None:
    """Describe a saved file."""
    saved = metagen.load(arguments.file)
    facts = saved.describe()
    tabled = not arguments.json and facts.pop("schema", None) is not None
    report(facts, arguments.json)
    if tabled:
        report(f"\n{saved.schema}")


def _checkpoint(arguments: Namespace) -> Path | None:
    """The file beside the output that holds an unfinished fit. A device or a pipe has none."""
    output = Path(arguments.output)
    checkpoint = Path(f"{output}.checkpoint") if output.is_file() or not output.exists() else None
    if checkpoint and checkpoint.exists() and not arguments.resume:
        warn(f"starting afresh; --resume would continue the unfinished fit in {checkpoint}")
    return checkpoint
