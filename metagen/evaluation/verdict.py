"""The result of `compare`: a table of scores, a verdict and a figure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from metagen.datasets.codes import Array
from metagen.evaluation.figures import plot_scores
from metagen.evaluation.summaries import mean_and_stderr, strict_json, with_error

MODEL, PRIOR = "metagen", "unadapted prior"
MEASURES = {"bits_per_dim": "bits per dimension", "error": "imputation error"}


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
    """

    shots: tuple[int, ...]
    tasks: tuple[str, ...]
    scores: dict[str, Array]
    imputation: "Comparison | None" = None
    measure: str = "bits_per_dim"

    @property
    def verdict(self) -> str:
        """One line: where the gain over the best other method passes a paired t-test at 95%."""
        if len(self.tasks) < 2:
            return "No verdict: one held-out task gives no error bar. It takes 4 tasks in all."
        if np.isnan(self.scores[MODEL]).any():
            return f"No verdict: {MODEL} could not score some held-out rows."
        threshold = stats.t.ppf(0.975, len(self.tasks) - 1)
        outcomes: dict[str, list[str]] = {}
        for shots, (rival, gain, stderr) in zip(self.shots, self._gains(), strict=True):
            if math.isinf(gain) or abs(gain) > threshold * stderr:
                outcome = "beats every baseline" if gain > 0 else f"loses to the {rival}"
            else:
                outcome = f"is within noise of the {rival}"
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
                self.measure: {name: mean for name, (mean, _) in means.items()},
                f"{self.measure}_stderr": {name: stderr for name, (_, stderr) in means.items()},
                "best_baseline": rivals,
                "gain": gains,
                "gain_stderr": gain_errors,
                "verdict": self.verdict,
            }
            | ({"imputation": self.imputation.to_dict()} if self.imputation else {})
        )

    def figure(self) -> Figure:
        """Score against shots for each method, and beside it their imputation error."""
        return plot_scores(
            self.shots,
            {
                MEASURES[part.measure]: {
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
        tasks = f"{len(self.tasks)} held-out task{'s' * (len(self.tasks) > 1)}"
        title = f"{MEASURES[self.measure].capitalize()} on {tasks}"
        lines = [f"{title} (lower is better; ± one standard error)", *lines, self.verdict]
        return "\n".join(lines + (["", str(self.imputation)] if self.imputation else []))

    def _behind(self, name: str) -> Array:
        """Paired by task, so that how hard each task is cancels."""
        with np.errstate(invalid="ignore"):
            return self.scores[name] - self.scores[MODEL]

    def _gains(self) -> list[tuple[str, float, float]]:
        """For each shot count: the best other method, the gain on it, and its standard error."""
        rivals = [name for name in self.scores if name != MODEL]
        means = np.array([self.scores[name].mean(0) for name in rivals])
        best = [rivals[index] for index in np.where(np.isnan(means), np.inf, means).argmin(0)]
        return [(name, *mean_and_stderr(self._behind(name)[:, k])) for k, name in enumerate(best)]


def _by_shots(scores: Array) -> tuple[Sequence[float], Sequence[float]]:
    means, errors = zip(*map(mean_and_stderr, scores.T), strict=True)
    return means, errors
