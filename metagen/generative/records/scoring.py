"""The density of a row given its task's other rows, and how surprising each of its cells is.

The row is hidden, and the smoother gives the mean and covariance of its numbers. For the row that
comes next in a record, this is the law by which the equation was trained.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import log_ndtr

from metagen.datasets import Schema
from metagen.generative.law import Array, Asked, Index, Mask, Rows
from metagen.generative.records.columns import middles
from metagen.generative.records.levels import History, history
from metagen.generative.records.model import Panel, RecordModel
from metagen.generative.records.timeline import NO_ROW
from metagen.generative.records.worlds import joined

TIE_BREAK = 0.01  # in normal scores: rounded values would otherwise share their p-values
POINT = 1e-4  # in normal scores: the density is flat across a narrower cell
MIN_UNROUNDED = 1e-6  # the share of a variance that is left when its rounding is taken out
JITTER = 1e-9  # in squared steps: a long smoother may leave a variance a hair under zero


class Hidden(NamedTuple):
    """Some asked rows, each at a place of a panel that holds nothing but its time.

    Attributes:
        rows: Their positions among the asked rows, (n,).
        codes: Their cells, (n, columns).
        where: Marks their places. Rows at one time share a place.
        slots: Each row's position among the marked places, (n,).
    """

    panel: Panel
    rows: Index
    codes: Array
    where: Mask
    slots: Index


def hidden_rows(
    model: RecordModel, schema: Schema, adapted: Rows, asked: Asked, turns: Index
) -> Iterator[Hidden]:
    """Put the `asked` rows in the worlds of their `turns`, with their fixed columns alone."""
    columns = model.columns
    keys = np.column_stack([asked.owners, turns, asked.twins, asked.codes[:, columns.time]])
    _, firsts, slot = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    blank = asked.codes[firsts]
    blank[:, columns.changing] = np.nan
    worlds = joined(adapted, Asked(blank, asked.owners[firsts], asked.twins[firsts]), turns[firsts])
    places = worlds.places[slot.ravel()]
    offsets = worlds.offsets(schema, columns, adapted)
    for panel in model.panels(schema, worlds.rows, offsets, 1):
        where = panel.marked(worlds.asked)
        slots = np.full(len(worlds.rows), NO_ROW)
        slots[panel.grid.rows[where]] = np.arange(where.sum())
        rows = np.flatnonzero(slots[places] != NO_ROW)
        yield Hidden(panel, rows, asked.codes[rows], where, slots[places[rows]])


def log_density(hidden: Hidden, ignored: list[int]) -> Array:
    """The log density (n,) of the rows' changing cells, less the columns that are `ignored`."""
    panel = hidden.panel
    numbers = _Numbers.of(hidden, ignored)
    factor = np.linalg.cholesky(numbers.covariance)
    whitened = np.linalg.solve(factor, numbers.residuals[..., None])[..., 0]
    pivots = np.diagonal(factor, axis1=1, axis2=2)
    # Each number is scored given those before it, by the chance of its whole cell.
    centres = numbers.coordinates - whitened * pivots
    spreads = np.sqrt((pivots**2 - numbers.blur).clip(MIN_UNROUNDED * pivots**2))
    starts, ends, sizes = np.zeros((3, *centres.shape))
    for k, marginal in enumerate(panel.columns.numbers):
        known = numbers.known[:, k]
        x = numbers.codes[known, k]
        start, end, sizes[known, k] = marginal.cells(x, x)
        field = panel.schema.fields[marginal.index]
        if marginal.step and not field.period:  # Draws beyond a bound land on it.
            if field.low is not None:
                start = np.where(x - marginal.step < field.low, -np.inf, start)
            if field.high is not None:
                end = np.where(x + marginal.step > field.high, np.inf, end)
        starts[known, k] = start
        ends[known, k] = end
    low, high = (_normal_scores(panel, (edge - centres) / spreads) for edge in (starts, ends))
    total = np.where(numbers.known, _log_mass(low, high) - sizes, 0).sum(1)
    for k, j in enumerate(panel.columns.categories):
        _, own = _level_chances(hidden, k, numbers.coordinates, later=False)
        total += np.where(np.isnan(hidden.codes[:, j]), 0, np.log(own))
    return total


def surprises(hidden: Hidden, ignored: list[int], rng: np.random.Generator) -> Array:
    """−log p of each changing cell given all the others, (n, columns), and NaN for the rest."""
    panel = hidden.panel
    numbers = _Numbers.of(hidden, ignored)
    precision = np.linalg.inv(numbers.covariance)
    diagonal = np.diagonal(precision, axis1=1, axis2=2)
    pulls = (precision @ numbers.residuals[..., None])[..., 0]
    scores = _normal_scores(panel, pulls / np.sqrt(diagonal))
    scores += rng.normal(0, TIE_BREAK, scores.shape)
    result = np.full(hidden.codes.shape, np.nan)
    tails = -log_ndtr(-np.abs(scores)) - np.log(2)
    result[:, panel.columns.diffusing] = np.where(numbers.known, tails, np.nan)
    for k, j in enumerate(panel.columns.categories):
        chances, own = _level_chances(hidden, k, numbers.coordinates, later=True)
        p_values = (chances * (chances < own[:, None])).sum(1) + own * (1 - rng.random(len(own)))
        result[:, j] = np.where(np.isnan(hidden.codes[:, j]), np.nan, -np.log(p_values))
    return result


class _Numbers(NamedTuple):
    """Hidden rows' numbers, each (n, numbers), and their covariance with ones for empty cells."""

    codes: Array
    known: Mask
    coordinates: Array
    residuals: Array
    blur: Array
    covariance: Array

    @classmethod
    def of(cls, hidden: Hidden, ignored: list[int]) -> "_Numbers":
        panel = hidden.panel
        mean = panel.coordinates[hidden.where][hidden.slots]
        unit = panel.model.dynamics.trend.unit.cpu().numpy()
        in_steps = panel.moments[1].cpu().numpy()[hidden.where][hidden.slots]
        covariance = in_steps * np.outer(unit, unit)
        codes = hidden.codes[:, panel.columns.diffusing]
        values, blur = np.zeros((2, *codes.shape))
        for k, marginal in enumerate(panel.columns.numbers):
            if marginal.index in ignored:
                codes[:, k] = np.nan
            if period := panel.schema.fields[marginal.index].period:
                turns = np.round((codes[:, k] - marginal.decode(mean[:, k])) / period)
                codes[:, k] -= period * turns
            values[:, k], blur[:, k] = middles(marginal, codes[:, k])
        known = ~np.isnan(codes)
        floor = np.where(known, blur + JITTER * unit**2, 1.0)
        both = known[:, None] & known[..., None]
        covariance = covariance * both + floor[:, None] * np.eye(len(unit))
        coordinates = np.where(known, values, mean)
        return cls(codes, known, coordinates, coordinates - mean, blur, covariance)


def _normal_scores(panel: Panel, innovations: Array) -> Array:
    tails = panel.model.dynamics.tails()
    return tails.normal(torch.from_numpy(innovations).to(tails.skew)).cpu().numpy()


def _log_mass(low: Array, high: Array) -> Array:
    """The log chance that a standard normal lies between, exact far out and for thin intervals."""
    mirrored = low + high > 0
    low, high = np.where(mirrored, [-high, -low], [low, high])
    with np.errstate(divide="ignore", invalid="ignore"):
        wide = log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))
        thin = np.log(high - low) - ((low + high) ** 2 / 4 + np.log(2 * np.pi)) / 2
    return np.where(high - low < POINT, thin, wide)


def _level_chances(hidden: Hidden, k: int, coordinates: Array, later: bool) -> tuple[Array, Array]:
    """The chances (n, levels) of the `k`th category, and that of each row's own level (n,).

    It sees the row's earlier categories, and with `later` all the others. A level that the schema
    lacks is as likely as the least likely one.
    """
    panel = hidden.panel
    j = panel.columns.categories[k]
    size = len(panel.schema.fields[j].levels)
    own = hidden.codes[:, panel.columns.categories]
    unseen = np.isnan(own) | ((np.arange(own.shape[1]) > k) & (not later))
    levels = np.where(unseen, panel.levels[hidden.where][hidden.slots], own)
    places = tuple(index[hidden.slots] for index in np.nonzero(hidden.where))
    context = panel.chain_context(k, places, coordinates[:, None], levels[:, None])[:, 0]
    past = history(panel.codes[..., j], panel.clock, size, hidden.where)
    past = History(*(part[hidden.slots] for part in past))
    chances = panel.model.chain(k).chances(past, context)
    padded = np.column_stack([chances, chances.min(1)])
    return chances, padded[np.arange(len(own)), np.nan_to_num(own[:, k]).astype(int)]
