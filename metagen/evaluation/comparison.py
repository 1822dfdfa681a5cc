"""Is the model worth using on this family? Score it against the baselines on held-out tasks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from tqdm import tqdm

import metagen
from metagen.datasets import TaskFamily, as_family
from metagen.errors import InputError, warn
from metagen.evaluation.baselines import BASELINES, SHOTS, shot_counts
from metagen.evaluation.figures import plot_scores
from metagen.evaluation.scores import mean_and_stderr, strict_json, with_error
from metagen.generative.transforms.encoder import Array, Bounds, TableEncoder

MODEL, PRIOR = "metagen", "unadapted prior"
MIN_QUERIES, MAX_QUERIES = 5, 200
MAX_HELD_OUT = 24  # tasks; fewer are drawn from more often, up to MAX_DRAWS times each
MAX_DRAWS = 4


@dataclass(frozen=True, eq=False)
class Comparison:
    """Bits per dimension of each method, as an array (held-out tasks, shots); lower is better."""

    shots: tuple[int, ...]
    tasks: tuple[str, ...]
    scores: dict[str, Array]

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
                "bits_per_dim": {name: mean for name, (mean, _) in means.items()},
                "bits_per_dim_stderr": {name: stderr for name, (_, stderr) in means.items()},
                "best_baseline": rivals,
                "gain": gains,
                "gain_stderr": gain_errors,
                "verdict": self.verdict,
            }
        )

    def figure(self) -> Figure:
        """Score against shots, a line for each method."""
        return plot_scores(
            self.shots,
            {name: _by_shots(scores)[0] for name, scores in self.scores.items()},
            {name: _by_shots(self._behind(name))[1] for name in self.scores},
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
        title = f"Bits per dimension on {tasks} (lower is better; ± one standard error)"
        return "\n".join([title, *lines, self.verdict])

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


def compare(
    family: Any,
    shots: int | Iterable[int] = SHOTS,
    seed: int = 0,
    steps: int | None = None,
    bounds: Bounds | None = None,
    progress: bool = True,
    task: str | None = None,
) -> Comparison:
    """Fit the model and every baseline on most tasks, then adapt to and score the others.

    `family` is anything that `MetaPrior.fit` takes. `steps` limits every method's training alike.
    """
    prior = metagen.MetaPrior(seed=seed, steps=steps, bounds=bounds, progress=progress)
    family = as_family(family, task)
    TableEncoder.fit(
        family, bounds
    )  # A held-out row that breaks a bound is refused before training.
    rng = np.random.default_rng(seed)
    counts = _spared(shots, family)
    names = _hold_out(family, counts[-1] + MIN_QUERIES, rng)
    train = TaskFamily({k: rows for k, rows in family.items() if k not in names}, family.columns)
    encoder = TableEncoder.fit(train, bounds)
    held_out = _hold_constants([family[name] for name in names], encoder)

    methods: dict[str, Any] = {}
    for name in tqdm(BASELINES, "baselines", disable=not progress, leave=False):
        methods[name] = BASELINES[name](seed, steps, bounds, counts).fit(train)
    methods[MODEL] = prior.fit(train)

    draws = min(MAX_HELD_OUT // len(names), MAX_DRAWS)
    nats = {name: np.zeros((len(names), len(counts))) for name in (MODEL, PRIOR, *BASELINES)}
    for index in tqdm([*range(len(names))] * draws, "scoring", disable=not progress, leave=False):
        rows = rng.permutation(held_out[index])[: counts[-1] + MAX_QUERIES]
        queries = encoder.dequantise(rows[counts[-1] :], rng)
        nats[PRIOR][index] -= prior.log_prob(_with_levels(queries, encoder)).mean()
        for name, method in methods.items():
            nats[name][index] -= [method.adapt(rows[:n]).log_prob(queries).mean() for n in counts]
    unit = draws * math.log(2) * len(encoder.varying)
    return Comparison(counts, names, {name: total / unit for name, total in nats.items()})


def _spared(shots: int | Iterable[int], family: TaskFamily) -> tuple[int, ...]:
    """The shot counts, in order, that leave rows to score in four tasks, or in half of a few."""
    asked = shot_counts(shots)
    if len(family) < 2:
        raise InputError("compare needs at least 2 tasks: one to fit on and one to hold out")
    sizes = sorted(map(len, family.values()), reverse=True)
    most = sizes[min(max(len(family) // 2, 2), 4) - 1] - MIN_QUERIES
    limit = f"the tasks can spare at most {max(most, 0)} shots, with {MIN_QUERIES} rows to score"
    if asked[0] > most:
        remedy = "ask for fewer shots" if most > 0 else "it takes larger tasks"
        raise InputError(f"cannot compare at {asked[0]} shots: {limit}; {remedy}")
    if asked[-1] > most:
        warn(f"left out {', '.join(str(n) for n in asked if n > most)} shots: {limit}")
    return tuple(n for n in asked if n <= most)


def _hold_out(family: TaskFamily, rows: int, rng: np.random.Generator) -> tuple[str, ...]:
    """A quarter of the tasks, from those with `rows` rows, of which half stay for training."""
    large = sorted(name for name in family if len(family[name]) >= rows)
    count = min(max(round(len(family) / 4), 2), len(large) // 2, MAX_HELD_OUT)
    return tuple(sorted(large[index] for index in rng.permutation(len(large))[:count]))


def _hold_constants(tasks: list[Array], encoder: TableEncoder) -> list[Array]:
    """Keep constant the columns that were so in training: no method has a density for them."""
    lost = [j for j in encoder.constant if any(np.ptp(rows[:, j]) for rows in tasks)]
    if lost:
        labels = ", ".join(map(encoder.label, lost))
        warn(f"the scores leave out what varies only in held-out tasks: {labels}")
    return [np.where(np.isin(range(encoder.dim), lost), rows[0], rows) for rows in tasks]


def _with_levels(rows: Array, encoder: TableEncoder) -> Array:
    """Give constant columns values that the prior knows, so that it is scored on the rest alone."""
    rows = rows.copy()
    rows[:, list(encoder.constant)] = encoder.levels[0]
    return rows
