"""`metagen report`: from a raw table to one page."""

from argparse import Namespace

import metagen
from metagen.cli import output
from metagen.cli.inputs import family_of
from metagen.errors import recorded_warnings


def report(arguments: Namespace) -> None:
    """Write the page about DATA, and print its verdict or all its numbers."""
    output.check_output(arguments.output, arguments.data, arguments.schema)
    arguments.schema = arguments.schema or "auto"
    with recorded_warnings():  # So that those of reading the file reach the page too.
        found = metagen.report(
            family_of(arguments),
            seed=arguments.seed,
            steps=arguments.steps,
            progress=not arguments.quiet,
            column=arguments.column,
            baselines=arguments.baselines,
        )
    found.save(arguments.output)
    output.report(found, arguments.json)
    output.note(arguments, f"wrote {arguments.output}, which shows some real rows")
