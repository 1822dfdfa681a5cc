"""Which tasks `compare` holds out, which of their rows a method sees, and which it is asked."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from metagen.datasets import Schema, TaskFamily
from metagen.datasets.codes import Array, Index, Mask, Rows
from metagen.datasets.encoder import Bounds, TableEncoder
from metagen.errors import InputError, warn
from metagen.evaluation import tasks
from metagen.evaluation.baselines.base import SHOTS, shot_counts

FEW_SHOTS = (1, 2)  # stand in for the default shots where most tasks are too short for those
MIN_ELIGIBLE = 4  # tasks that must have a row to spare: two to hold out, and two to train on
MAX_QUERIES = 200  # rows of a task that are scored
LONG_TASKS = 24  # the most that are held out; if fewer are, each is drawn from more often
SHORT_TASKS = 250  # the same, where it takes more to reach MIN_SCORED rows
MIN_SCORED = 1000
MAX_DRAWS = 4


class Cases(NamedTuple):
    """Draws of the held-out tasks' rows. Each draw counts as a task of its own.

    Attributes:
        seen: The rows to adapt to, for each number of shots.
        asked: The rows to score.
        task: The held-out task behind each owner.
    """

    seen: list[Rows]
    asked: Rows
    task: Index


@dataclass(frozen=True)
class HoldOut:
    """A family, split into training tasks and held-out ones.

    Attributes:
        train: The training tasks.
        schema: The family's, or that of its numeric columns if it has none.
        encoder: Without a schema, the training tasks' columns. Else None.
        shots: The numbers of rows to adapt to.
        names: The held-out tasks.
        held_out: Their codes.
        eligible: How many tasks were long enough to be held out.
        scored: The columns that vary within a task, and that no rule computes from others.
    """

    train: TaskFamily
    schema: Schema
    encoder: TableEncoder | None
    shots: tuple[int, ...]
    names: tuple[str, ...]
    held_out: list[Array]
    eligible: int
    scored: Mask

    @classmethod
    def of(
        cls,
        family: TaskFamily,
        shots: int | Iterable[int],
        bounds: Bounds | None,
        rng: np.random.Generator,
    ) -> Self:
        """Hold out a quarter of the tasks, from those that have more rows than any of `shots`."""
        if len(family) < 2:
            raise InputError("compare needs at least 2 tasks: one to fit on and one to hold out")
        sizes = {name: _usable_rows(family, name) for name in sorted(family)}
        counts = _spared(shot_counts(shots), list(sizes.values()), family.time is not None)
        eligible = [name for name, size in sizes.items() if size > counts[-1]]
        queries = np.mean([sizes[name] - counts[-1] for name in eligible])
        most = int(np.clip(MIN_SCORED / queries, LONG_TASKS, SHORT_TASKS))
        count = min(max(round(len(family) / 4), 2), len(eligible) // 2, most)
        names = tuple(sorted(eligible[i] for i in rng.permutation(len(eligible))[:count]))
        train = family.subset([name for name in family if name not in names])
        held_out = [family.codes(name) for name in names]

        if family.schema is None:
            TableEncoder.fit(family, bounds)  # A held-out row out of bounds is refused at once.
            encoder = TableEncoder.fit(train, bounds)
            schema = encoder.to_schema()
            held_out = _kept_constant(encoder, held_out)
        else:
            encoder = None
            schema = family.schema
        pooled = np.concatenate([train.codes(name) for name in train])
        varies = np.fmin.reduce(pooled) < np.fmax.reduce(pooled)
        scored = tasks.measured(schema) & varies & ~derived(schema)
        if not scored.any():
            raise InputError("every column is constant within its task: there is nothing to score")
        return cls(train, schema, encoder, counts, names, held_out, len(eligible), scored)

    @property
    def training_rows(self) -> Rows:
        """The codes of the training tasks."""
        return tasks.stacked([self.train.codes(name) for name in self.train])

    def cases(self, rng: np.random.Generator) -> Cases:
        """Rows at random or, with time, each task's future and the rows just before it."""
        time = tasks.time_position(self.schema)
        most = self.shots[-1]
        if time is None:
            draws = int(np.clip(LONG_TASKS // len(self.names), 1, MAX_DRAWS))
            parts = [np.split(rng.permutation(rows), [most]) for rows in self.held_out * draws]
            seen = [tasks.stacked([few[:n] for few, _ in parts]) for n in self.shots]
        else:
            parts = [list(past_and_future(rows, time, most)) for rows in self.held_out]
            seen = [tasks.stacked([past[-n:] for past, _ in parts]) for n in self.shots]
        asked = tasks.stacked([rest[:MAX_QUERIES] for _, rest in parts])
        return Cases(seen, asked, np.arange(len(parts)) % len(self.names))


def past_and_future(rows: Array, time: int, least: int = 1) -> tuple[Array, Array]:
    """Cut one record after half of its distinct times, or after `least` if that is later."""
    rows = rows[rows[:, time].argsort(kind="stable")]
    moments = np.unique(rows[:, time])
    last = moments[min(max(len(moments) // 2, least), len(moments)) - 1]
    return rows[rows[:, time] <= last], rows[rows[:, time] > last]


def derived(schema: Schema) -> Mask:
    """A mask (columns,) with one column of each sum, which the sum's other columns give away."""
    mask = np.zeros(len(schema.fields), bool)
    sums = np.zeros((0, len(mask)))
    for rule in schema.rules:
        if rule.equality:
            weights = dict(rule.terms)
            sums = np.vstack([sums, [weights.get(name, 0) for name in schema.columns]])
    leading = [schema.find(rule.terms[0][0]) for rule in schema.rules if rule.equality]
    for j in dict.fromkeys([*leading, *np.flatnonzero(sums.any(0))]):
        mask[j] = True
        mask[j] = np.linalg.matrix_rank(sums[:, mask]) == mask.sum()
    return mask


def _usable_rows(family: TaskFamily, name: str) -> int:
    """A task's rows or, with time, its distinct times: rows at one time cannot be parted."""
    codes = family.codes(name)
    time = None if family.schema is None else tasks.time_position(family.schema)
    return len(codes if time is None else np.unique(codes[:, time]))


def _spared(asked: tuple[int, ...], sizes: list[int], timed: bool) -> tuple[int, ...]:
    """The shot counts that leave a row to score in enough tasks.

    The default counts must suit half of the tasks, and with time leave half of each to forecast.
    """
    sizes = sorted(sizes, reverse=True)
    most = sizes[int(np.clip(len(sizes) // 2, 2, MIN_ELIGIBLE)) - 1] - 1
    if asked == SHOTS and most > 0:
        middle = sizes[(len(sizes) - 1) // 2]
        usual = max(min(middle // 2 if timed else middle - 1, most), 1)
        return tuple(n for n in (SHOTS if usual >= SHOTS[0] else FEW_SHOTS) if n <= usual)
    limit = f"the tasks can spare at most {most} shots, with a row left to score"
    if asked[0] > most:
        remedy = "ask for fewer shots" if most > 0 else "it takes tasks of two rows or more"
        raise InputError(f"cannot compare at {asked[0]} shots: {limit}; {remedy}")
    if asked[-1] > most:
        warn(f"left out {', '.join(str(n) for n in asked if n > most)} shots: {limit}")
    return tuple(n for n in asked if n <= most)


def _kept_constant(encoder: TableEncoder, held_out: list[Array]) -> list[Array]:
    """No method has a density for a column that was constant in training, so it is kept so."""
    if lost := [j for j in encoder.constant if any(np.ptp(x[:, j]) for x in held_out)]:
        labels = ", ".join(map(encoder.label, lost))
        warn(f"the scores leave out what varies only in held-out tasks: {labels}")
    constant = np.isin(range(encoder.dim), encoder.constant)
    return [np.where(constant, rows[0], rows) for rows in held_out]
