"""Is the model worth using on this family? Score it against the baselines on held-out tasks."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

import metagen
from metagen.datasets import TaskFamily, as_family
from metagen.datasets.schema import SchemaLike
from metagen.errors import InputError, check_seed, warn
from metagen.evaluation import imputation
from metagen.evaluation.baselines import BASELINES, MIXED_BASELINES
from metagen.evaluation.baselines.base import SHOTS, shot_counts
from metagen.evaluation.verdict import MODEL, PRIOR, Comparison
from metagen.generative.mixed.encoder import SchemaEncoder
from metagen.generative.transforms.encoder import Array, Bounds, TableEncoder
from metagen.progress import progress_bar

MIN_QUERIES, MAX_QUERIES = 5, 200
IMPUTED_ROWS = 40  # of the queries of each draw
MAX_IMPUTED_COLUMNS = 50
MAX_HELD_OUT = 24  # tasks; fewer are drawn from more often, up to MAX_DRAWS times each
MAX_DRAWS = 4


def compare(
    family: Any,
    shots: int | Iterable[int] = SHOTS,
    seed: int | None = 0,
    steps: int | None = None,
    bounds: Bounds | None = None,
    progress: bool = True,
    task: str | None = None,
    schema: SchemaLike = None,
    impute: bool | None = None,
) -> Comparison:
    """Fit the model and every baseline on most tasks, then adapt to and score the others.

    A quarter of the tasks are held out, 24 at most, and up to 200 rows of each are scored. Columns
    that are constant within a task, or that a rule computes from others, are not scored. The
    schema is detected on the whole family, and all methods share it.

    For the imputation error, a quarter of the cells of 40 rows are hidden, and each is drawn 16
    times. A number scores its CRPS and a level its Brier score. Each column is scaled so that draws
    from the pooled training column score 1.

    A baseline stops short of its steps once doubling its training gains under 0.005 nats a cell on
    a fifth of the training tasks. `metagen.evaluation.baselines` shows how to use one alone.

    Args:
        family: Anything that `MetaPrior.fit` takes.
        shots: The numbers of a held-out task's rows to adapt to.
        seed: Seeds the split, the fits and the draws. None draws a fresh seed.
        steps: The most training steps, for every method alike.
        bounds: The limits of columns, as for `MetaPrior`.
        progress: Whether to show progress on stderr.
        task: The column of a long table that names each row's task.
        schema: As for `MetaPrior.fit`. With one, the rivals are the `MIXED_BASELINES`.
        impute: Whether also to hide a quarter of the cells, and score each method's draws of them.
            By default it does up to 50 columns, beyond which the baselines for that grow slow.

    Returns:
        The scores on each held-out task, with a verdict.

    Raises:
        InputError: If the tasks are too few or too small, or for what `MetaPrior.fit` refuses.

    Example:
        >>> family = metagen.datasets.load("gaussians")
        >>> result = compare(family, shots=5, steps=0, progress=False, impute=False)
        >>> result.scores["metagen"].shape
        (2, 1)
    """
    seed = check_seed(seed)
    prior = metagen.MetaPrior(seed=seed, steps=steps, bounds=bounds, progress=progress)
    family, rng = as_family(family, task, schema), np.random.default_rng(seed)
    counts = _spared(shots, family)
    names = _hold_out(family, counts[-1] + MIN_QUERIES, rng)
    split = (_NumericSplit if family.schema is None else _MixedSplit)(family, names, bounds)

    scorers = list(BASELINES if family.schema is None else MIXED_BASELINES)
    impute = family.dim <= MAX_IMPUTED_COLUMNS if impute is None else impute
    imputers = list(MIXED_BASELINES) if impute else []
    methods: dict[str, Any] = {MODEL: prior.fit(split.train)}
    rivals = dict.fromkeys(scorers + imputers)
    with progress_bar("baselines", len(rivals), progress) as advance:
        for name in rivals:
            if name in BASELINES:
                methods[name] = BASELINES[name](seed, steps, bounds, counts).fit(split.train)
            else:
                baseline = MIXED_BASELINES[name](seed, steps, bounds, counts)
                methods[name] = baseline.fit(split.train, schema=split.schema)
            advance(1)

    draws = min(MAX_HELD_OUT // len(names), MAX_DRAWS)
    scores = _Tally(split, [MODEL, PRIOR, *scorers], [MODEL, PRIOR, *imputers] if impute else [])
    with progress_bar("scoring", draws * len(names), progress) as advance:
        for index in [*range(len(names))] * draws:
            rows = rng.permutation(split.held_out[index])[: counts[-1] + MAX_QUERIES]
            few = [split.table(rows[:n]) for n in counts]
            models = {name: list(map(method.adapt, few)) for name, method in methods.items()}
            scores.add(index, models | {PRIOR: [prior]}, rows[counts[-1] :], rng)
            advance(1)
    return scores.comparison(counts, names)


class _NumericSplit:
    """The training family and the held-out tasks' rows, where there is no schema."""

    def __init__(self, family: TaskFamily, names: tuple[str, ...], bounds: Bounds | None) -> None:
        TableEncoder.fit(family, bounds)  # A held-out row that breaks a bound is refused at once.
        self.train = family.subset([name for name in family if name not in names])
        self.encoder = TableEncoder.fit(self.train, bounds)
        self.schema = SchemaEncoder.of_numeric(self.encoder).schema
        self.scored = ~np.isin(range(family.dim), self.encoder.constant)
        # No method has a density for a column that was constant in training, so it is kept so.
        tasks = [family[name] for name in names]
        if lost := [j for j in self.encoder.constant if any(np.ptp(x[:, j]) for x in tasks)]:
            labels = ", ".join(map(self.encoder.label, lost))
            warn(f"the scores leave out what varies only in held-out tasks: {labels}")
        self.held_out = [np.where(self.scored, rows, rows[0]) for rows in tasks]

    def table(self, codes: Array, unadapted: bool = False) -> Any:
        """Rows for a method. For the prior, constant columns take values that it knows."""
        if unadapted:
            codes = codes.copy()
            codes[:, ~self.scored] = self.encoder.levels[0]
        return codes

    def queries(self, codes: Array, rng: np.random.Generator) -> Array:
        """The codes whose density is scored."""
        return self.encoder.dequantise(codes, rng)


class _MixedSplit:
    """The same under a schema, where a column is left unscored by emptying it."""

    def __init__(self, family: TaskFamily, names: tuple[str, ...], bounds: Bounds | None) -> None:
        assert family.schema is not None
        self.train = family.subset([name for name in family if name not in names])
        self.schema, self.held_out = family.schema, [family.codes(name) for name in names]
        tasks = [self.train.codes(name) for name in self.train]
        encoder = SchemaEncoder.fit(self.schema, tasks, bounds)
        free = [c.index for c in encoder.discrete if c.constant] + encoder.constraints.derived
        self.scored = ~np.isin(range(family.dim), free)
        if not self.scored.any():
            raise InputError("every column is constant within its task: there is nothing to score")

    def table(self, codes: Array, unadapted: bool = False) -> Any:
        return self.schema.decode(codes)

    def queries(self, codes: Array, rng: np.random.Generator) -> Array:
        return np.where(self.scored, codes, np.nan)


class _Tally:
    """Gathers the losses of the methods named in `scorers` and `imputers`, task by task."""

    def __init__(
        self, split: _NumericSplit | _MixedSplit, scorers: list[str], imputers: list[str]
    ) -> None:
        self.split, self.scorers, self.imputers = split, scorers, imputers
        self.pooled = np.concatenate([split.train.codes(name) for name in split.train])
        self.cells = np.zeros(len(split.held_out))
        self.reference = np.zeros((len(self.cells), len(split.scored)))
        self.nats: dict[str, Any] = defaultdict(float)
        self.losses: dict[str, Any] = defaultdict(float)

    def add(
        self, task: int, models: dict[str, list], rows: Array, rng: np.random.Generator
    ) -> None:
        """Score each method's `models`, one for each shot count, on the `rows` of one task."""
        split, place = self.split, np.arange(len(self.cells)) == task
        queries = split.queries(rows, rng)
        self.cells[task] += (~np.isnan(queries[:, split.scored])).sum()
        for name in self.scorers:
            table = split.table(queries, name == PRIOR)
            nats = [-model.log_prob(table).sum() for model in models[name]]
            self.nats[name] += np.where(place[:, None], nats, 0)

        rows = rows[:IMPUTED_ROWS]
        hidden = split.scored & (rng.random(rows.shape) < imputation.HIDDEN)
        truth, seed = np.where(hidden, rows, np.nan), int(rng.integers(2**62))
        self.reference[task] += imputation.pooled_losses(split.schema, self.pooled, truth)
        shown = np.where(
            hidden, np.nan, rows if split.train.schema is None else queries[: len(rows)]
        )
        for name in self.imputers:
            table = split.table(shown, name == PRIOR)
            filled = [model.impute(table, imputation.DRAWS, seed) for model in models[name]]
            losses = [imputation.draw_losses(split.schema, tables, truth) for tables in filled]
            self.losses[name] += np.where(place[:, None, None], losses, 0)

    def comparison(self, shots: tuple[int, ...], tasks: tuple[str, ...]) -> Comparison:
        """All the scores, with the prior's repeated for each shot count."""
        known, ones = self.cells > 0, np.ones(len(shots))
        tasks = tuple(name for name, has_cells in zip(tasks, known, strict=True) if has_cells)
        unit = math.log(2) * self.cells[known, None]
        bits = {name: ones * nats[known] / unit for name, nats in self.nats.items()}
        errors = {
            name: ones * imputation.relative_errors(losses[known], self.reference[known])
            for name, losses in self.losses.items()
        }
        filling = Comparison(shots, tasks, errors, measure="error") if errors else None
        return Comparison(shots, tasks, bits, filling)


def _spared(shots: int | Iterable[int], family: TaskFamily) -> tuple[int, ...]:
    """The shot counts, in order, that leave rows to score in four tasks, or in half of a few."""
    asked = shot_counts(shots)
    if len(family) < 2:
        raise InputError("compare needs at least 2 tasks: one to fit on and one to hold out")
    sizes = sorted((len(family.codes(name)) for name in family), reverse=True)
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
    large = sorted(name for name in family if len(family.codes(name)) >= rows)
    count = min(max(round(len(family) / 4), 2), len(large) // 2, MAX_HELD_OUT)
    return tuple(sorted(large[index] for index in rng.permutation(len(large))[:count]))
