"""Fit a `RecordModel`: the linear equation, its networks, the correction, and the chains."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from metagen.datasets import Schema
from metagen.generative.law import Array, Index, Mask, Rows
from metagen.generative.records.columns import Columns
from metagen.generative.records.committee import FOLDS
from metagen.generative.records.correction import RANK_POINTS, RANK_REACH, Cells
from metagen.generative.records.equation import EquationFit
from metagen.generative.records.kalman import Evidence
from metagen.generative.records.levels import History, history
from metagen.generative.records.model import Panel, RecordModel
from metagen.generative.records.timeline import NO_ROW, Grid, Timeline, places_in_runs, starts
from metagen.nn.trainer import Outcome, Trainer, warn_if_cut_short
from metagen.stochastic.seeding import generator

PIECE = 48  # steps: a longer record is trained on in pieces
MIN_JUDGES = 2 * FOLDS  # with fewer pieces, none is held out and the equation stays linear
CORRECTION_STEPS = 500
CHAIN_STEPS = 300
EXAMPLE_ROWS = 24_000  # rows, counted each time that they are hidden anew
MAX_HIDINGS = 24
EXAMPLE_DRAWS = 12
MAX_HIDDEN = 0.5  # the greatest share of a record's cells that an example hides at random
WHOLE_ROWS = 0.2  # the share of those examples that hide whole rows
STICKY = 0.05  # the share of repeated values from which a number may hold its value
NETWORKS = ("diffusion", "drift")
PARTS = (*NETWORKS, "correction")


class Family(NamedTuple):
    """The training rows, in the order of their pieces and then of time.

    Attributes:
        rows: Each is owned by its piece.
        offsets: Each piece's fixed columns.
        folds: Each piece's fold. A task's pieces share one if there are tasks enough.
    """

    schema: Schema
    rows: Rows
    offsets: Array
    folds: Index


def fit_model(
    schema: Schema,
    rows: Rows,
    steps: int | None,
    trainer: Trainer,
    device: torch.device,
    parts: tuple[str, ...] = PARTS,
) -> RecordModel:
    """Fit on `rows`, which are sorted by their owners and then by time.

    Args:
        schema: The family's.
        rows: The training tasks'.
        steps: The most steps of any stage, or None for each stage's own.
        trainer: Runs the stages.
        device: Where to train.
        parts: Which of `PARTS` to try. An ablation leaves some out.
    """
    columns = Columns.fit(schema, rows)
    times = rows.codes[:, columns.time]
    timeline = Timeline.fit(times, rows.owners)
    rng = np.random.default_rng(trainer.seed)
    family = _in_pieces(schema, rows, columns, timeline, rng)
    timeline = replace(timeline, start=Timeline.fit(times, family.rows.owners).start)
    model = RecordModel(schema, columns, timeline, generator(trainer.seed)).requires_grad_(False)
    model.to(device)

    def most(default: int) -> int:
        return default if steps is None else min(steps, default)

    outcomes = []
    if columns.numbers:
        evidence, sizes = _all_evidence(model, family)
        held = torch.from_numpy(family.folds == 0) & (len(sizes) >= MIN_JUDGES)
        fit = EquationFit(evidence, sizes, len(rows), most, trainer)
        outcomes += fit.train(model.dynamics, held, [p for p in NETWORKS if p in parts])
    if columns.numbers and "correction" in parts and len(family.folds) >= MIN_JUDGES:
        outcomes += _fit_correction(model, family, most(CORRECTION_STEPS), trainer, rng)
    for k, j in enumerate(columns.categories):
        chain = model.chain(k)
        holdings = np.unique(np.column_stack([rows.codes[:, j], rows.owners]), axis=0)[:, :1]
        holders = (holdings == np.arange(len(chain.shared))).sum(0)
        chain.shared.copy_(model.tensor(holders > 1))
    outcomes += _fit_chains(model, family, most(CHAIN_STEPS), trainer, rng)
    warn_if_cut_short(steps, CORRECTION_STEPS, outcomes)
    return model


def _in_pieces(
    schema: Schema, rows: Rows, columns: Columns, timeline: Timeline, rng: np.random.Generator
) -> Family:
    first = starts(rows.owners)
    walked = timeline.steps(np.diff(rows.codes[:, columns.time], prepend=0) * ~first).cumsum()
    walked -= np.maximum.accumulate(walked * first)
    begins = first | starts(walked // PIECE)
    tasks = rows.owners[begins]
    offsets = columns.offsets(schema, rows, tasks.max() + 1)[tasks]
    groups = np.cumsum(starts(tasks)) - 1 if first.sum() >= MIN_JUDGES else np.arange(len(tasks))
    folds = rng.permutation(groups.max() + 1)[groups] % FOLDS
    return Family(schema, Rows(rows.codes, begins.cumsum() - 1), offsets, folds)


def _all_evidence(model: RecordModel, family: Family) -> tuple[Evidence, Tensor]:
    """Every piece on one grid, and each one's length. The trend makes its first guess from them."""
    times = family.rows.codes[:, model.columns.time]
    (grid,) = model.timeline.grids(times, family.rows.owners, np.iinfo(int).max)
    grid = Grid._make(part[np.argsort(grid.owners)] for part in grid)
    codes = grid.spread(family.rows.codes)
    real = grid.rows != NO_ROW
    values = model.columns.readings(family.schema, codes).values[real]
    covariates = model.columns.covariates(family.offsets)
    model.dynamics.trend.initialise(times, family.rows.owners, values, covariates)
    sizes = real.shape[1] - real[:, ::-1].argmax(1)
    panel = Panel(model, family.schema, grid, codes, family.offsets)
    return panel.evidence, torch.from_numpy(sizes)


def _copies(family: Family, rng: np.random.Generator) -> tuple[Rows, Index]:
    """The pieces over and over, or a sample of them, to `EXAMPLE_ROWS`; and each copy's piece."""
    sizes = np.bincount(family.rows.owners)
    rounds = min(math.ceil(EXAMPLE_ROWS / len(family.rows)), MAX_HIDINGS)
    pieces = np.concatenate([rng.permutation(len(sizes)) for _ in range(rounds)])
    pieces = pieces[sizes[pieces].cumsum() <= EXAMPLE_ROWS]
    owners = np.repeat(np.arange(len(pieces)), sizes[pieces])
    rows = (sizes.cumsum() - sizes)[pieces][owners] + places_in_runs(starts(owners))
    return Rows(family.rows.codes[rows], owners), pieces


def _hidden(rows: Rows, time: int, rng: np.random.Generator) -> Mask:
    """Cells to hide: half of the copies lose their future, and the others cells or rows."""
    count = rows.owners.max() + 1
    sizes = np.bincount(rows.owners)
    forecast = (rng.random(count) < 0.5)[rows.owners]
    cut = np.floor(sizes * rng.beta(2, 2, count))[rows.owners]
    late = places_in_runs(starts(rows.owners)) >= cut
    share = rng.uniform(0, MAX_HIDDEN, count)[rows.owners, None]
    whole = (rng.random(count) < WHOLE_ROWS)[rows.owners, None]
    luck = np.where(whole, rng.random((len(rows), 1)), rng.random(rows.codes.shape))
    hidden = np.where(forecast[:, None], late[:, None], luck < share)
    hidden[:, time] = False
    return hidden


def _fit_correction(
    model: RecordModel, family: Family, steps: int, trainer: Trainer, rng: np.random.Generator
) -> list[Outcome]:
    columns = model.columns
    copies, pieces = _copies(family, rng)
    hidden = _hidden(copies, columns.time, rng)
    seen = Rows(np.where(hidden, np.nan, copies.codes), copies.owners)
    noise = generator(trainer.seed, 0)
    examples = []
    for panel in model.panels(family.schema, seen, family.offsets[pieces], EXAMPLE_DRAWS):
        whole = columns.readings(family.schema, panel.grid.spread(copies.codes)).values
        wanted = np.isnan(panel.codes[..., columns.diffusing]) & ~np.isnan(whole)
        if wanted.any():
            cells, draws = panel.uncorrected(wanted, EXAMPLE_DRAWS, noise)
            folds = model.tensor(family.folds[pieces[panel.grid.owners]][np.nonzero(wanted)[0]])
            examples.append((*cells, draws, model.tensor(whole[wanted]), folds))
    joined = [torch.cat(part) for part in zip(*examples, strict=True)]
    if not joined or len(joined[0].unique()) < len(columns.numbers):
        trainer.skip()
        return []
    order = joined[0].argsort(stable=True)
    *described, draws, truth, folds = (part[order] for part in joined)
    values = family.rows.codes[:, columns.diffusing]
    later = ~starts(family.rows.owners)[1:]
    repeats = (values[1:] == values[:-1])[later].sum(0) / (~np.isnan(values)).sum(0)
    model.correction.sticky.copy_(model.tensor(repeats > STICKY))
    ranks = model.tensor(np.stack([*_rank_tables(columns, values)])).float()
    return [model.correction.fit(Cells(*described), draws, truth, folds, ranks, steps, trainer)]


def _rank_tables(columns: Columns, values: Array) -> Iterator[Array]:
    """Each number's mid-rank among the family's `values` (n, numbers), at even coordinates."""
    coordinates = np.linspace(-RANK_REACH, RANK_REACH, RANK_POINTS)
    for marginal, x in zip(columns.numbers, values.T, strict=True):
        distinct, counts = np.unique(x[~np.isnan(x)], return_counts=True)
        ranks = (counts.cumsum() - counts / 2) / counts.sum()
        yield np.interp(marginal.decode(coordinates), distinct, ranks)


def _fit_chains(
    model: RecordModel, family: Family, steps: int, trainer: Trainer, rng: np.random.Generator
) -> list[Outcome]:
    """Each known level is an example, with some of its record hidden, and at times its future."""
    columns = model.columns
    if not columns.categories:
        return []
    copies, pieces = _copies(family, rng)
    share = rng.uniform(-MAX_HIDDEN, MAX_HIDDEN, len(pieces))[copies.owners, None]
    hidden = rng.random(copies.codes.shape) < share
    hidden &= np.isin(np.arange(hidden.shape[1]), columns.categories)
    seen = Rows(np.where(hidden, np.nan, copies.codes), copies.owners)
    examples: list[list[tuple[np.ndarray, ...]]] = [[] for _ in columns.categories]
    for panel in model.panels(family.schema, seen, family.offsets[pieces], 1):
        whole = panel.grid.spread(copies.codes)
        for k, j in enumerate(columns.categories):
            where = ~np.isnan(whole[..., j])
            ahead = rng.random(where.sum()) < 0.5
            size = len(family.schema.fields[j].levels)
            past = history(panel.codes[..., j], panel.clock, size, where, ahead)
            rows = (panel.coordinates[where][:, None], panel.levels[where][:, None])
            context = panel.chain_context(k, where, *rows)[:, 0]
            record, place = np.nonzero(where)
            folds = family.folds[pieces[panel.grid.owners]][record]
            if len(family.folds) < MIN_JUDGES:
                folds = place % FOLDS
            examples[k].append((*past, context, whole[..., j][where], folds))
    outcomes = []
    for k, found in enumerate(examples):
        *histories, context, truth, folds = map(np.concatenate, zip(*found, strict=True))
        if not len(truth):  # The sample of a large family may miss a column that is mostly empty.
            trainer.skip()
            continue
        past = History(*histories)
        chain = model.chain(k)
        outcomes.append(chain.fit(past, context, truth, model.tensor(folds), steps, trainer))
    return outcomes
