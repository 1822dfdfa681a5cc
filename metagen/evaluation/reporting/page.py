"""`report`, and the page and the JSON that it gives."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import metagen
from metagen.datasets import as_family
from metagen.datasets.schema import SchemaLike
from metagen.datasets.tasks import TaskColumns
from metagen.errors import check_seed, recorded_warnings
from metagen.evaluation.baselines.base import SHOTS
from metagen.evaluation.comparison import Contest
from metagen.evaluation.reporting import findings, sections, synthetic
from metagen.evaluation.reporting.markup import rendered
from metagen.evaluation.summaries import strict_json
from metagen.evaluation.verdict import Comparison
from metagen.files import PathLike, write_whole
from metagen.progress import progress_bar


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `report` found. It prints as its verdict.

    The page and the JSON show some real rows, and are as private as those.

    Attributes:
        prior: The prior that was judged. It was fitted without the held-out tasks.
        comparison: The result of `compare`, which names the held-out tasks.
        numbers: Everything on the page, as strict JSON.
    """

    prior: Any
    comparison: Comparison
    numbers: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        """A copy of `numbers`."""
        return json.loads(json.dumps(self.numbers))

    def to_html(self) -> str:
        """The page. It runs no script and loads nothing, and it holds the JSON too."""
        return rendered(self.numbers)

    def save(self, path: PathLike) -> None:
        """Write the page, whole or not at all.

        Args:
            path: The file to write. If its name ends in .json, it gets the numbers instead.

        Raises:
            InputError: If the file cannot be written.
        """
        as_json = Path(path).suffix.lower() == ".json"
        text = json.dumps(self.numbers, indent=1) + "\n" if as_json else self.to_html()
        with write_whole(path) as file:
            file.write(text.encode(errors="backslashreplace"))

    def __repr__(self) -> str:
        verdict = self.numbers["verdict"]
        lines = [f"- {each['topic']}: {each['text']}" for each in verdict["findings"]]
        return "\n".join([verdict["headline"], *lines])


def report(
    data: Any,
    task: TaskColumns | None = None,
    time: str | None = None,
    schema: SchemaLike = "auto",
    seed: int | None = 0,
    steps: int | None = None,
    progress: bool = True,
    column: str | None = None,
    baselines: str | Iterable[str] | None = None,
) -> Report:
    """Find out whether metagen can be trusted on a table, for a reader who wants one page.

    It runs `compare`. With the prior from that it runs `evaluate` on the held-out tasks, draws
    synthetic tasks, and tests the table's rows for odd ones.

    Args:
        data: Anything that `MetaPrior.fit` takes.
        task: The column of a long table that names each row's task, or a list of columns.
        time: The column of times. The future of the held-out tasks is then what is scored.
        schema: As for `MetaPrior.fit`, except that None means "auto" too.
        seed: Seeds the split, the fits and the draws. None draws a fresh seed.
        steps: The most training steps, for every method alike.
        progress: Whether to show progress on stderr.
        column: The one column whose accuracy is scored, as for `compare`. By default, all are.
        baselines: The names of the rivals to fit, as for `compare`.

    Returns:
        The report. `save` writes its page.

    Raises:
        InputError: For what `compare` refuses.

    Example:
        >>> family = metagen.datasets.load("gaussians", rows=10)
        >>> found = report(family, steps=0, progress=False, baselines="mixed model")
        >>> [each["topic"] for each in found.to_dict()["verdict"]["findings"]]
        ['Accuracy', 'Intervals', 'Synthetic tasks', 'Copying']
    """
    seed = check_seed(seed)
    prior = metagen.MetaPrior(seed=seed, steps=steps, progress=progress)
    with recorded_warnings() as warnings:
        family = as_family(data, task, "auto" if schema is None else schema, time)
        contest = Contest.run(prior, family, SHOTS, True, column, baselines)
        numbers = sections.overview(family) | {"seed": seed}
        parts = {
            "accuracy": sections.accuracy,
            "evaluation": sections.evaluation,
            "synthetic": synthetic.realism,
            "forecasts": sections.forecasts,
            "outliers": sections.outliers,
        }
        with progress_bar("report", len(parts), progress) as advance:
            for name, part in parts.items():
                numbers[name] = part(contest)
                advance(1)
    numbers["warnings"] = list(dict.fromkeys(warnings))
    numbers["comparison"] = contest.comparison.to_dict()
    numbers = strict_json(numbers)
    return Report(prior, contest.comparison, {"verdict": findings.verdict(numbers)} | numbers)
