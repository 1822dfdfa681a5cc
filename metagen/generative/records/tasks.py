"""The answers for a batch of records."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from metagen.datasets import Schema
from metagen.errors import InputError
from metagen.generative import draws as weighted
from metagen.generative.breaches import BREACH_CHANCE, penalties
from metagen.generative.constraints import Constraints
from metagen.generative.law import NO_TWIN, Array, Asked, Boxes, Index, Mask, Rows, Saved
from metagen.generative.records import scoring
from metagen.generative.records.entry import Entry, first_rows
from metagen.generative.records.model import Drawn, Levels, RecordModel
from metagen.generative.records.sampling import RowSampler
from metagen.generative.records.worlds import (
    Worlds,
    apart,
    by_covariates,
    in_batches,
    joined,
    of_tasks,
    parted,
)
from metagen.generative.table.outliers import p_values, row_surprises
from metagen.progress import progress_bar
from metagen.stochastic.seeding import generator

EVEN_DRAWS = 128  # paths behind a prediction, at least
TYPICAL_DRAWS = 64  # and behind a median
SUMMARY_WIDTH = 4  # mean, median, low and high
TAIL_DRAWS = 4  # A wide interval takes enough paths to leave as many on either side,
MAX_EVEN_DRAWS = 4096  # up to this number.
QUIET_SECONDS = 3.0  # a question shows no progress if it ends sooner


@dataclass(frozen=True)
class RecordTasks:
    """Implements `law.Tasks`. Nothing is trained: each question filters the records anew.

    Args:
        schema: The batch's.
        rows: That it was adapted to.
        count: Its tasks.
        model: The family's.
        entry: The law of first rows, for covariates that are empty.
        usual: The sorted surprises of the family's rows.
    """

    schema: Schema
    rows: Rows
    count: int
    model: RecordModel
    entry: Entry
    usual: Array

    def select(self, task: int) -> "RecordTasks":
        """The batch of the one task at this position."""
        codes = self.rows.codes[self.rows.owners == task]
        return replace(self, rows=Rows(codes, np.zeros(len(codes), np.int64)), count=1)

    def impute(self, asked: Asked, draws: int | None, seed: int) -> Array:
        """The rows with their gaps filled, (draws, n, columns). A task's rows are one path."""
        # Rows that share a twin are one row.
        keys = np.where(asked.twins == NO_TWIN, -1 - np.arange(len(asked)), asked.twins)
        cells = np.nan_to_num(asked.codes, nan=np.inf)
        _, kept, copies = np.unique(
            np.c_[keys, cells], return_index=True, return_inverse=True, axis=0
        )
        order = np.argsort(kept)
        distinct = self._completed(asked, kept[order])
        filled = np.empty((draws or 1, *distinct.codes.shape))
        worlds = joined(self._dated, distinct)
        noise = None if draws is None else seed
        # A task's fixed cell is left out only if all of the answer is for the row that told it.
        left_out = np.bincount(worlds.rows.owners[worlds.places])[:, None] == 1
        for rows, codes, _ in self._drawn(worlds, draws or TYPICAL_DRAWS, noise, left_out):
            filled[:, order[rows]] = codes.swapaxes(0, 1) if draws else self._typical(codes)
        filled = filled[:, copies.ravel()]
        return np.where(np.isnan(asked.codes), filled, asked.codes)

    def predict(self, asked: Asked, columns: Sequence[int], level: float) -> list[Array]:
        """The mean, median and interval of each number (n, 4), or each category's chances."""
        parts = self.model.columns
        if parts.time in columns:
            raise InputError(f"{self.schema.time!r} is the time, which answers are given for")
        asked = self._completed(asked)
        groups = by_covariates(parts, asked, self._offsets(asked.owners))
        turns = parted(apart(self._dated, asked, parts), groups)
        fields = [self.schema.fields[j] for j in columns]
        tables = [np.zeros((len(asked), len(field.levels) or SUMMARY_WIDTH)) for field in fields]
        levels: Levels = "all" if set(columns) & set(parts.categories) else "none"
        targets = np.isin(parts.fixed, columns)
        draws = _even_draws(level)
        # From the first to the last of k draws among n lies the chance (k − 1) / (n + 1).
        share = min(level + (1 + level) / draws, 1.0)
        for rows, codes, chances in self._evenly_drawn(asked, turns, draws, targets, levels):
            for j, field, table in zip(columns, fields, tables, strict=True):
                if not field.categorical:
                    weights = np.broadcast_to(1 / draws, codes.shape[:2])
                    values = weighted.unwrapped(field.period, codes[..., j], 1.0)
                    table[rows] = weighted.summary(values, weights, share)
                elif j in chances and not field.monotone:
                    table[rows] = chances[j]
                else:
                    table[rows] = _shares(codes[..., j], len(field.levels))
        return tables

    def outliers(self, asked: Asked, seed: int) -> tuple[Array, Index]:
        """Each row's p-value, and the column of its oddest cell, or −1 if it is empty."""
        surprises, oddest = self.surprises(asked, seed)
        return p_values(surprises, self.usual), oddest

    def surprises(self, asked: Asked, seed: int) -> tuple[Array, Index]:
        """Each row's surprise before calibration, and its oddest column."""
        constraints = Constraints(self.schema)
        columns = self.model.columns
        offsets = self._offsets(asked.owners)
        # Each row is hidden from the filter, so new ones are no evidence for each other.
        blanks = np.where(self._is_time, asked.codes, np.nan)
        turns = apart(self._dated, replace(asked, codes=blanks), columns)
        turns = parted(by_covariates(columns, asked, offsets), turns)
        rng = np.random.default_rng(seed)
        cells = np.full((2, *asked.codes.shape), np.nan)
        for hidden in scoring.hidden_rows(self.model, self.schema, self._dated, asked, turns):
            cells[0, hidden.rows] = scoring.surprises(hidden, constraints.derived, rng)

        new, wrong = self._fixed_cells(asked, offsets)
        fixed = np.where(np.isnan(new), self._at_entry(asked, offsets), new)
        if len(rows := np.flatnonzero(~np.isnan(fixed).all(1))):
            _, firsts, copies = np.unique(
                np.nan_to_num(fixed[rows], nan=np.inf),
                return_index=True,
                return_inverse=True,
                axis=0,
            )
            p, column = self.entry.outliers(self.schema, fixed[rows[firsts]], seed)
            copies = copies.ravel()
            cells[0, rows, column[copies]] = -np.log(p[copies].clip(np.finfo(float).tiny))
        # A breach is rarer than anything that the model has seen, whatever its cells' values.
        breaches = -2 * penalties(constraints, asked.codes) - 2 * math.log(BREACH_CHANCE) * wrong
        is_breach = (breaches > 0) & ~np.isnan(asked.codes)
        cells[0] = np.where(is_breach, np.nan_to_num(cells[0]) + breaches, cells[0])
        return row_surprises(cells)

    def log_prob(self, asked: Asked) -> Array:
        """The log density of each row's known cells, given its time and the adapted rows, (n,)."""
        asked = replace(asked, twins=np.full(len(asked), NO_TWIN))
        offsets = self._offsets(asked.owners)
        turns = by_covariates(self.model.columns, asked, offsets)
        new, wrong = self._fixed_cells(asked, offsets)
        total = wrong.sum(1) * math.log(BREACH_CHANCE)
        derived = Constraints(self.schema).derived
        for hidden in scoring.hidden_rows(self.model, self.schema, self._dated, asked, turns):
            total[hidden.rows] += scoring.log_density(hidden, derived)
        if len(rows := np.flatnonzero(~np.isnan(new).all(1))):
            # What a row adds to its task's covariates is scored given those that were known.
            times = np.where(self._is_time, asked.codes[rows], np.nan)
            known = self.model.columns.with_fixed(self.schema, times, offsets[rows])
            known[:, self._is_time] = np.nan
            both = np.where(np.isnan(known), new[rows], known)
            total[rows] += self.entry.log_prob(self.schema, both)
            total[rows] -= self.entry.log_prob(self.schema, known)
        return total

    def elbo(self, asked: Asked, paths: int, seed: int) -> tuple[Array, Array]:
        """The density is exact, so the bound is `log_prob`, with no error."""
        return self.log_prob(asked), np.zeros(len(asked))

    def sample(self, owners: Index, given: Boxes | None, method: str, seed: int) -> Array:
        """One row for each of `owners` (n,), each from a path of its own, at a random time.

        Raises:
            InputError: If hardly any row meets the conditions.
        """
        sampler = RowSampler(self.schema, self.model, self._dated, self._drawn)
        return sampler.sample(owners, given, seed)

    def saved(self) -> Saved:
        """Nothing: the rows are all that a batch adds to its law."""
        return {}, {}

    @cached_property
    def _dated(self) -> Rows:
        """The adapted rows. One without a time is at its task's first, or the family's."""
        columns = self.model.columns
        times = self.rows.codes[:, columns.time]
        firsts = np.full(self.count, np.nan)
        np.fmin.at(firsts, self.rows.owners, times)
        firsts = np.nan_to_num(firsts, nan=columns.origin)[self.rows.owners]
        undated = np.isnan(self.rows.codes) & self._is_time
        return Rows(np.where(undated, firsts[:, None], self.rows.codes), self.rows.owners)

    @property
    def _is_time(self) -> Mask:
        return np.arange(len(self.schema.fields)) == self.model.columns.time

    def _offsets(self, tasks: Index) -> Array:
        return of_tasks(self.schema, self.model.columns, self._dated, tasks)

    def _completed(self, asked: Asked, rows: Index | slice = slice(None)) -> Asked:
        """Some asked `rows`, with the empty cells that a sum settles."""
        codes = Constraints(self.schema).completed(asked.codes[rows])
        return Asked(codes, asked.owners[rows], asked.twins[rows])

    def _evenly_drawn(
        self, asked: Asked, turns: Index, draws: int, targets: Mask, levels: Levels
    ) -> Iterator[Drawn]:
        """Even draws of the rows in the worlds of their `turns`, with fixed `targets` guessed."""
        for rows in in_batches(self._dated, asked, turns):
            some = Asked(asked.codes[rows], asked.owners[rows], asked.twins[rows])
            worlds = joined(self._dated, some, turns[rows])
            for drawn in self._drawn(worlds, draws, None, targets, levels, bool(targets.any())):
                yield drawn._replace(rows=rows[drawn.rows])

    def _drawn(
        self,
        worlds: Worlds,
        draws: int,
        seed: int | None,
        left_out: Mask | None = None,
        levels: Levels = "all",
        guessing: bool = True,
    ) -> Iterator[Drawn]:
        """Draws of the asked rows, by their positions in the question.

        Without a `seed` they are evenly spread. Without `guessing`, empty covariates stay so.
        `left_out` is that of `Worlds.offsets`.
        """
        columns = self.model.columns
        offsets = worlds.offsets(self.schema, columns, self._dated, left_out)
        rng = None if seed is None else generator(seed)
        is_asked = worlds.asked
        firsts = None
        if guessing and np.isnan(offsets).any():
            # A time that is only asked about is no first row, unless the record has no other.
            is_told = ~(is_asked & columns.blank(worlds.rows.codes))
            is_told |= ~np.isin(worlds.rows.owners, worlds.rows.owners[is_told])
            told = Rows(worlds.rows.codes[is_told], worlds.rows.owners[is_told])
            firsts = first_rows(self.schema, columns, told)
            firsts = columns.with_fixed(self.schema, firsts, offsets)
        with progress_bar("drawing paths", len(worlds.places), delay=QUIET_SECONDS) as advance:
            for panel in self.model.panels(
                self.schema, worlds.rows, offsets, draws, is_asked, levels
            ):
                guesses = None
                if firsts is not None and np.isnan(panel.offsets).any():
                    guesses = self._guesses(firsts[panel.grid.owners], panel.offsets, draws, rng)
                drawn = panel.draw(panel.marked(is_asked), draws, rng, guesses, levels)
                yield drawn._replace(rows=drawn.rows - worlds.places[0])
                advance(len(drawn.rows))

    def _guesses(
        self, firsts: Array, offsets: Array, draws: int, rng: torch.Generator | None
    ) -> Array:
        """Draws (records, draws, fixed) of the `offsets`, from each record's first row."""
        columns = self.model.columns
        lacking = np.isnan(offsets).any(1)
        timeless = np.where(self._is_time, np.nan, firsts[lacking])
        seed = 0 if rng is None else int(torch.randint(2**62, (), generator=rng))
        filled = self.entry.impute(self.schema, timeless, draws, seed)[..., columns.fixed]
        guesses = np.repeat(offsets[:, None], draws, 1)
        drawn = (filled - columns.elapsed(firsts[lacking])).swapaxes(0, 1)
        guesses[lacking] = np.where(np.isnan(guesses[lacking]), drawn, guesses[lacking])
        return guesses

    def _typical(self, codes: Array) -> Array:
        """Medians and likeliest levels of draws (n, draws, columns), moved to keep the rules."""
        typical = np.empty((len(codes), codes.shape[2]))
        for j, field in enumerate(self.schema.fields):
            if field.categorical and not field.monotone:
                typical[:, j] = _shares(codes[..., j], len(field.levels)).argmax(1)
            else:
                values = np.sort(weighted.unwrapped(field.period, codes[..., j], 1.0))
                typical[:, j] = field.wrapped(values[:, values.shape[1] // 2])
        broken = np.flatnonzero(Constraints(self.schema).broken(typical).any(1))
        spread = codes[broken].std(1, keepdims=True) + np.finfo(float).tiny
        distances = (np.abs(codes[broken] - typical[broken, None]) / spread).sum(-1)
        typical[broken] = codes[broken, distances.argmin(1)]
        return typical

    def _fixed_cells(self, asked: Asked, offsets: Array) -> tuple[Array, Mask]:
        """The fixed cells (n, columns) that are news for their task, and the contradictions."""
        columns = self.model.columns
        own = asked.codes[:, columns.fixed]
        new = np.full(asked.codes.shape, np.nan)
        new[:, columns.fixed] = np.where(np.isnan(offsets), own, np.nan)
        span = self.model.timeline.span
        return new, columns.contradictions(self.schema, asked.codes, offsets, span)

    def _at_entry(self, asked: Asked, offsets: Array) -> Array:
        """The tasks' `offsets` as cells of first rows (n, columns), where `asked` holds them.

        The family knows a clock only as it stood in first rows, so it is set back to such a time.
        One that reads the same in all of the family's tasks is left out.
        """
        columns = self.model.columns
        clocks = {j for j, rate in zip(columns.fixed, columns.rates, strict=True) if rate}
        shared = clocks - {marginal.index for marginal in columns.scales}
        firsts = np.full(asked.codes.shape, np.nan)
        firsts[:, columns.time] = columns.origin
        if clocks != shared:
            latest = self.entry.latest(self.schema, columns)
            begins = np.full(max(self.count, asked.owners.max(initial=0) + 1), latest)
            np.minimum.at(begins, self._dated.owners, self._dated.codes[:, columns.time])
            firsts[:, columns.time] = begins[asked.owners].clip(columns.origin)
        firsts = columns.with_fixed(self.schema, firsts, offsets)
        firsts[:, [columns.time, *shared]] = np.nan
        return np.where(np.isnan(asked.codes), np.nan, firsts)


def _even_draws(level: float) -> int:
    """The number of paths behind an interval with the chance `level`."""
    needed = max(2 * TAIL_DRAWS / (1 - level), EVEN_DRAWS)
    return min(2 ** math.ceil(math.log2(needed)), MAX_EVEN_DRAWS)  # Sobol points come in such sets.


def _shares(levels: Array, size: int) -> Array:
    """The share (n, size) of each level among draws (n, draws)."""
    places = np.arange(len(levels))[:, None] * size + levels.astype(int).clip(0)
    counts = np.bincount(places.ravel(), minlength=len(levels) * size)
    return counts.reshape(-1, size) / levels.shape[1]
