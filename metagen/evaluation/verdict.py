"""The result of `compare`: a table of scores, a verdict and a figure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from metagen.datasets import Schema
from metagen.datasets.codes import Array
from metagen.evaluation.figures import plot_scores
from metagen.evaluation.rows import categorical
from metagen.evaluation.summaries import mean_and_stderr, ratio_and_stderr, strict_json, with_error

MODEL = "metagen"
PRIOR = "unadapted prior"
CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False)
class ColumnScores:
    """The draws of hidden cells, scored column by column.

    Attributes:
        names: The columns that were scored.
        errors: Each method's error, of shape (shots, columns). The pooled training column has 1.
        covered: How many numbers lay in each method's 90% intervals, (tasks, shots, columns).
        numbers: How many were hidden, (tasks, columns). A categorical column has none.
    """

    names: tuple[str, ...]
    errors: dict[str, Array]
    covered: dict[str, Array]
    numbers: Array

    @classmethod
    def of(
        cls,
        schema: Schema,
        losses: dict[str, Array],
        reference: Array,
        covered: dict[str, Array],
        cells: Array,
    ) -> "ColumnScores":
        """Keep the scored columns of sums by task: (tasks, shots, d), or (tasks, d) for all."""
        kept = reference.sum(0) > 0
        return cls(
            tuple(name for name, scored in zip(schema.columns, kept, strict=True) if scored),
            {name: x.sum(0)[:, kept] / reference.sum(0)[kept] for name, x in losses.items()},
            {name: x[..., kept] for name, x in covered.items()},
            (cells * ~categorical(schema))[:, kept],
        )

    def coverage(self, method: str, shots: int, column: int | None = None) -> tuple[float, float]:
        """The share of numbers in the intervals, and its standard error over tasks.

        Args:
            method: The method's name.
            shots: A position in the comparison's `shots`.
            column: A position in `names`, or None for all the columns together.
        """
        which = slice(None) if column is None else [column]
        covered = self.covered[method][:, shots][:, which].sum(1)
        return ratio_and_stderr(covered, self.numbers[:, which].sum(1))

    def to_dict(self) -> dict[str, Any]:
        """For each column and method, its error and coverage for each number of shots."""
        return {
            name: {
                method: {
                    "error": errors[:, j],
                    "coverage": [self.coverage(method, k, j)[0] for k in range(len(errors))],
                }
                for method, errors in self.errors.items()
            }
            for j, name in enumerate(self.names)
        }


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` measured. It prints as a table, with a verdict.

    Attributes:
        shots: The numbers of rows that the methods were adapted to.
        tasks: The names of the held-out tasks.
        scores: Each method's score, of shape (tasks, shots). Lower is better.
        imputation: A second `Comparison`, of the error in filling hidden cells, or None. An error
            of 1 is that of draws from the pooled training column, and 0 is perfect.
        measure: What `scores` holds: "bits_per_dim" or "error".
        job: What an error is of: "imputation", "prediction" of one column, or "forecast".
        columns: An error's parts, with the coverage of intervals. None for bits.
        eligible: How many of the family's tasks were long enough to be held out.
        total: How many tasks the family has.
    """

    shots: tuple[int, ...]
    tasks: tuple[str, ...]
    scores: dict[str, Array]
    imputation: "Comparison | None" = None
    measure: str = "bits_per_dim"
    job: str = "imputation"
    columns: ColumnScores | None = None
    eligible: int | None = None
    total: int | None = None

    @property
    def verdict(self) -> str:
        """One line: where the gain over the best other method passes a paired t-test at 95%."""
        if len(self.tasks) < 2:
            return "No verdict: one held-out task gives no error bar. It takes 4 tasks in all."
        if np.isnan(self.scores[MODEL]).any():
            return f"No verdict: {MODEL} could not score some held-out rows."
        outcomes: dict[str, list[str]] = {}
        for shots, gain in zip(self.shots, self._gains(), strict=True):
            outcome = {
                1: "beats every baseline",
                0: f"is within noise of the {gain.rival}",
                -1: f"loses to the {gain.rival}",
            }[significant_sign(gain.size, gain.stderr, len(self.tasks))]
            outcomes.setdefault(outcome, []).append(str(shots))
        clauses = [f"{outcome} at {', '.join(at)} shots" for outcome, at in outcomes.items()]
        return f"{MODEL} {'; '.join(clauses)}."

    def to_dict(self) -> dict[str, Any]:
        """Everything in the table, as strict JSON. Each list has one entry for each of `shots`."""
        rivals, gains, gain_errors = zip(*self._gains(), strict=True)
        means = {name: _by_shots(scores) for name, scores in self.scores.items()}
        return strict_json(
            {
                "shots": self.shots,
                "tasks": self.tasks,
                "eligible_tasks": self.eligible,
                "total_tasks": self.total,
                self.measure: {name: mean for name, (mean, _) in means.items()},
                f"{self.measure}_stderr": {name: stderr for name, (_, stderr) in means.items()},
                "best_baseline": rivals,
                "gain": gains,
                "gain_stderr": gain_errors,
                "verdict": self.verdict,
            }
            | ({"job": self.job, "columns": self.columns.to_dict()} if self.columns else {})
            | ({"imputation": self.imputation.to_dict()} if self.imputation else {})
        )

    def figure(self) -> Figure:
        """Score against shots for each method, and beside it their imputation error."""
        return plot_scores(
            self.shots,
            {
                part._measured: {
                    name: (_by_shots(scores)[0], _by_shots(part._behind(name))[1])
                    for name, scores in part.scores.items()
                }
                for part in (self, self.imputation)
                if part is not None
            },
        )

    def __str__(self) -> str:
        table = {"": [f"{shots} shots" for shots in self.shots]}
        for name, scores in self.scores.items():
            table[name] = list(map(with_error, *_by_shots(scores)))
        table["gain on best baseline"] = [with_error(*gain[1:]) for gain in self._gains()]
        width = 3 + max(len(cell) for cells in table.values() for cell in cells)
        lines = [
            f"{name:22}" + "".join(cell.rjust(width) for cell in cells)
            for name, cells in table.items()
        ]
        title = f"{self._measured[0].upper()}{self._measured[1:]} on {self._sample}"
        lines = [f"{title} (lower is better; ± one standard error)", *lines, self.verdict]
        if self.eligible is not None and self.total is not None and self.eligible < self.total:
            lines.append(
                f"They were drawn from the {self.eligible:,} tasks that have more than "
                f"{self.shots[-1]} rows. The {self.total - self.eligible:,} others were only "
                "trained on."
            )
        return "\n".join(lines + (["", str(self.imputation)] if self.imputation else []))

    @property
    def _measured(self) -> str:
        if self.measure == "bits_per_dim":
            return "bits per dimension"
        names = self.columns.names if self.columns and self.job != "imputation" else ()
        return f"{self.job} error" + (f" of {names[0]}" if len(names) == 1 else "")

    @property
    def _sample(self) -> str:
        count = f"{len(self.tasks):,} held-out task{'s' * (len(self.tasks) > 1)}"
        return count if self.total is None else f"{count} of {self.total:,}"

    def _behind(self, name: str) -> Array:
        """Paired by task, so that how hard each task is cancels."""
        with np.errstate(invalid="ignore"):
            return self.scores[name] - self.scores[MODEL]

    def _gains(self) -> list["Gain"]:
        """For each shot count: the best other method, the gain on it, and its standard error."""
        rivals = [name for name in self.scores if name != MODEL]
        means = np.array([self.scores[name].mean(0) for name in rivals])
        best = [rivals[index] for index in np.where(np.isnan(means), np.inf, means).argmin(0)]
        return [
            Gain(name, *mean_and_stderr(self._behind(name)[:, k])) for k, name in enumerate(best)
        ]


class Gain(NamedTuple):
    """How far metagen's mean score lies under that of the best other method."""

    rival: str
    size: float
    stderr: float


def significant_sign(difference: float, stderr: float, tasks: int) -> int:
    """The sign of a mean over `tasks` if it passes a t-test at 95%, and else 0."""
    threshold = stats.t.ppf((1 + CONFIDENCE) / 2, max(tasks - 1, 1))
    if math.isinf(difference) or abs(difference) > threshold * stderr:
        return 1 if difference > 0 else -1
    return 0


def _by_shots(scores: Array) -> tuple[Sequence[float], Sequence[float]]:
    means, errors = zip(*map(mean_and_stderr, scores.T), strict=True)
    return means, errors
