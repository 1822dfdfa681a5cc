"""Is the model worth using on this family? Score it against the baselines on held-out tasks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import metagen
from metagen.datasets import TaskFamily, as_family
from metagen.datasets.codes import Array, Mask, Rows
from metagen.datasets.encoder import Bounds
from metagen.datasets.schema import SchemaLike
from metagen.datasets.tasks import TaskColumns
from metagen.errors import InputError, check_choice
from metagen.evaluation import imputation, tasks
from metagen.evaluation.answers import Answers, ModelAnswers
from metagen.evaluation.baselines import BASELINES, MIXED_BASELINES, TABLE_BASELINES
from metagen.evaluation.baselines.base import SHOTS
from metagen.evaluation.holdout import Cases, HoldOut, derived
from metagen.evaluation.verdict import MODEL, PRIOR, ColumnScores, Comparison
from metagen.progress import progress_bar

IMPUTED_ROWS = 40  # of each draw of a task
MAX_IMPUTED_COLUMNS = 50

Adapted = dict[str, list[Answers]]  # each method's answers, for each number of shots


def compare(
    family: Any,
    shots: int | Iterable[int] = SHOTS,
    seed: int | None = 0,
    steps: int | None = None,
    bounds: Bounds | None = None,
    progress: bool = True,
    task: TaskColumns | None = None,
    schema: SchemaLike = None,
    impute: bool | None = None,
    time: str | None = None,
    column: str | int | None = None,
    baselines: str | Iterable[str] | None = None,
    preset: Any = "default",
) -> Comparison:
    """Fit the model and every baseline on most tasks, then adapt to and score the others.

    A quarter of the tasks are held out, from those that have a row left to score: 24 at most, or
    250 if they are short. Up to 200 rows of each are scored. Covariates are not scored, nor are
    columns that a rule computes from others. The schema is detected on the whole family, and all
    methods share it.

    For the imputation error, a quarter of the cells of 40 rows are hidden, and each is drawn 19
    times. A number scores its CRPS and a level its Brier score. Each column is scaled so that draws
    from the pooled training column score 1. With `column` or `time`, that error is the only score.

    A baseline stops short of its steps once doubling its training gains under 0.005 nats a cell on
    a fifth of the training tasks. `metagen.evaluation.baselines` shows how to use one alone.

    Args:
        family: Anything that `MetaPrior.fit` takes.
        shots: The numbers of a held-out task's rows to adapt to. Of the default ones, those that
            half of the tasks can spare are used, or else 1 and 2.
        seed: Seeds the split, the fits and the draws. None draws a fresh seed.
        steps: The most training steps, for every method alike.
        bounds: The limits of columns, as for `MetaPrior`.
        progress: Whether to show progress on stderr.
        task: The column of a long table that names each row's task, or a list of columns.
        schema: As for `MetaPrior.fit`. With one, the rivals are the `MIXED_BASELINES`.
        impute: Whether also to hide a quarter of the cells, and score each method's draws of them.
            By default it does up to 50 columns, beyond which the baselines for that grow slow.
        time: The column of times. Each held-out task's later half is then forecast from the rows
            just before it, and the rivals are the last value and a mixed model.
        column: The one column to score. Without time, it is predicted from the rest of its row.
        baselines: The names of the rivals to fit. By default, all that suit the job.
        preset: The model's method, as for `MetaPrior`.

    Returns:
        The scores on each held-out task, with a verdict.

    Raises:
        InputError: If the tasks are too few or too small, `column` is a covariate, a baseline does
            not suit the job, or for what `MetaPrior.fit` refuses.

    Example:
        >>> family = metagen.datasets.load("gaussians")
        >>> result = compare(family, shots=5, steps=0, progress=False, impute=False)
        >>> result.scores["metagen"].shape
        (2, 1)
    """
    prior = metagen.MetaPrior(seed, steps, preset=preset, bounds=bounds, progress=progress)
    family = as_family(family, task, schema, time)
    return Contest.run(prior, family, shots, impute, column, baselines).comparison


@dataclass(frozen=True)
class Contest:
    """A finished `compare`, with the split behind it and the prior that was fitted."""

    prior: Any
    split: HoldOut
    comparison: Comparison

    @classmethod
    def run(
        cls,
        prior: Any,
        family: TaskFamily,
        shots: int | Iterable[int],
        impute: bool | None,
        column: str | int | None,
        baselines: str | Iterable[str] | None,
    ) -> "Contest":
        """Fit `prior`, and the baselines with its settings. The rest is as for `compare`."""
        rng = np.random.default_rng(prior.seed)
        split = HoldOut.of(family, shots, prior.bounds, rng)
        target = None if column is None else _target(split, column)
        scorers, imputers = _rivals(family, impute, target, baselines)

        methods = _fitted(prior, split, [*scorers, *imputers])
        cases = split.cases(rng)
        adapted: Adapted = {}
        with progress_bar("adapting", len(methods) + 1, prior.progress) as advance:
            adapted[MODEL] = [
                ModelAnswers.adapted(prior, split.schema, seen, prior.seed) for seen in cases.seen
            ]
            advance(1)
            if family.time is None:
                adapted[PRIOR] = [_unadapted(prior, split)]
            for name, method in methods.items():
                adapted[name] = [method.adapt_codes(seen) for seen in cases.seen]
                advance(1)

        def among(names: list[str]) -> Adapted:
            return {name: adapted[name] for name in (MODEL, PRIOR, *names) if name in adapted}

        scorer = _Scorer(split, cases, rng, prior.progress)
        if family.time is not None or target is not None:
            return cls(prior, split, scorer.errors(among(imputers), target))
        bits = scorer.bits(among(scorers))
        if _imputes(family, impute):
            bits = replace(bits, imputation=scorer.errors(among(imputers), None))
        return cls(prior, split, bits)


@dataclass(frozen=True)
class _Scorer:
    """Puts the same questions about the held-out rows to each method."""

    split: HoldOut
    cases: Cases
    rng: np.random.Generator
    progress: bool

    def bits(self, adapted: Adapted) -> Comparison:
        """Bits for each known cell of the scored columns."""
        split = self.split
        asked = self.cases.asked
        if split.encoder is None:
            asked = Rows(np.where(split.scored, asked.codes, np.nan), asked.owners)
        else:
            asked = Rows(split.encoder.dequantise(asked.codes, self.rng), asked.owners)
        cells = self._by_task((~np.isnan(asked.codes[:, split.scored])).sum(1), asked)
        scores = {}
        with progress_bar("densities", len(adapted), self.progress) as advance:
            for name, answers in adapted.items():
                nats = np.column_stack([-each.log_density(asked) for each in answers])
                totals = self._by_task(nats, asked)[cells > 0]
                scores[name] = totals / (math.log(2) * cells[cells > 0, None])
                advance(1)
        return self._comparison(scores, cells > 0)

    def errors(self, adapted: Adapted, target: int | None) -> Comparison:
        """The error of draws of hidden cells: of the future, of one column, or of a quarter."""
        schema = self.split.schema
        asked, hidden, scored = self._hidden(target)
        truth = np.where(scored, asked.codes, np.nan)
        shown = Rows(np.where(hidden, np.nan, asked.codes), asked.owners)
        pooled = self.split.training_rows.codes
        seed = int(self.rng.integers(2**62))
        reference = self._by_task(imputation.pooled_losses(schema, pooled, truth), asked)
        cells = self._by_task(~np.isnan(truth) * 1.0, asked)
        used = self._by_task((~np.isnan(asked.codes[:, scored.any(0)])).sum(1), asked) > 0

        losses: dict[str, Array] = {}
        covered: dict[str, Array] = {}
        with progress_bar("hidden cells", len(adapted), self.progress) as advance:
            for name, answers in adapted.items():
                draws = (each.draw(shown, imputation.DRAWS, seed) for each in answers)
                marks = np.array([imputation.cell_scores(schema, x, truth, pooled) for x in draws])
                sums = self._by_task(marks.transpose(2, 1, 0, 3), asked)[used]
                sums = sums * np.ones((len(self.split.shots), 1))
                losses[name] = sums[:, 0]
                covered[name] = sums[:, 1]
                advance(1)
        scores = {k: imputation.relative_errors(x, reference[used]) for k, x in losses.items()}
        return replace(
            self._comparison(scores, used),
            measure="error",
            job="forecast" if schema.time else "imputation" if target is None else "prediction",
            columns=ColumnScores.of(schema, losses, reference[used], covered, cells[used]),
        )

    def _hidden(self, target: int | None) -> tuple[Rows, Mask, Mask]:
        """The rows to ask about, their cells to hide, and those of them to score."""
        schema = self.split.schema
        asked = self.cases.asked
        scored = self.split.scored if target is None else np.arange(len(schema.fields)) == target
        if schema.time is not None:
            hidden = tasks.measured(schema)
        elif target is not None:
            hidden = scored
        else:
            place = np.arange(len(asked)) - np.searchsorted(asked.owners, asked.owners)
            asked = tasks.picked(asked, place < IMPUTED_ROWS)
            scored = scored & (self.rng.random(asked.codes.shape) < imputation.HIDDEN)
            hidden = scored | derived(schema)
        shape = asked.codes.shape
        return asked, np.broadcast_to(hidden, shape), np.broadcast_to(scored, shape)

    def _by_task(self, values: np.ndarray, asked: Rows) -> Array:
        return tasks.task_sums(values, self.cases.task[asked.owners], len(self.split.names))

    def _comparison(self, scores: dict[str, Array], used: Mask) -> Comparison:
        """The prior's one score is repeated for each number of shots."""
        split = self.split
        return Comparison(
            split.shots,
            tuple(name for name, kept in zip(split.names, used, strict=True) if kept),
            {name: values * np.ones(len(split.shots)) for name, values in scores.items()},
            eligible=split.eligible,
            total=len(split.train) + len(split.names),
        )


def _target(split: HoldOut, column: str | int) -> int:
    j = split.schema.find(column)
    if not tasks.measured(split.schema)[j]:
        raise InputError(
            f"column {column!r} is a covariate or the time, which every method is given: "
            "score a column that is measured in each row"
        )
    return j


def _imputes(family: TaskFamily, impute: bool | None) -> bool:
    return family.dim <= MAX_IMPUTED_COLUMNS if impute is None else impute


def _rivals(
    family: TaskFamily, impute: bool | None, target: int | None, chosen: str | Iterable[str] | None
) -> tuple[list[str], list[str]]:
    """The names of the baselines whose density is scored, and of those whose draws are."""
    scorers = list(BASELINES if family.schema is None else MIXED_BASELINES)
    imputers = [*MIXED_BASELINES, "mixed model"]
    if family.time is not None:
        scorers = []
        imputers = list(TABLE_BASELINES)
    elif target is not None:
        scorers = []
    elif not _imputes(family, impute):
        imputers = []
    if chosen is None:
        return scorers, imputers
    names = [chosen] if isinstance(chosen, str) else list(chosen)
    if not names:
        raise InputError("baselines is empty: name one or more, or leave it out for all")
    for name in names:
        check_choice("baseline for this job", name, dict.fromkeys(scorers + imputers))
    return [n for n in scorers if n in names], [n for n in imputers if n in names]


def _fitted(prior: Any, split: HoldOut, names: list[str]) -> dict[str, Any]:
    """Fit `prior` on the training tasks, and return the baselines called `names`, fitted too."""
    prior.fit(split.train)
    settings = (prior.seed, prior.steps, prior.bounds, split.shots)
    methods: dict[str, Any] = dict.fromkeys(names)
    with progress_bar("baselines", len(methods), prior.progress) as advance:
        for name in methods:
            if name in BASELINES:
                methods[name] = BASELINES[name](*settings).fit(split.train)
            elif name in MIXED_BASELINES:
                baseline = MIXED_BASELINES[name](*settings)
                methods[name] = baseline.fit(split.train, schema=split.schema)
            else:
                rival = TABLE_BASELINES[name](prior.seed)
                methods[name] = rival.fit_codes(split.schema, split.training_rows)
            advance(1)
    return methods


def _unadapted(prior: Any, split: HoldOut) -> ModelAnswers:
    """Without a schema, the prior knows only the training tasks' constants, so it gets those."""

    def table(rows: Rows) -> Any:
        codes = rows.codes.copy()
        if split.encoder is not None:
            codes[:, list(split.encoder.constant)] = split.encoder.levels[0]
        return split.schema.decode(codes)

    return ModelAnswers(prior, split.schema, table)
