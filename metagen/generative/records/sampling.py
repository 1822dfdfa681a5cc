"""Lone rows of records, each at a random time, which meet some conditions."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from metagen.datasets import Schema
from metagen.errors import InputError
from metagen.generative.law import NO_TWIN, Array, Asked, Boxes, Index, Rows
from metagen.generative.records.model import Drawn, RecordModel
from metagen.generative.records.worlds import Worlds, joined

SAMPLED_TIMES = 16  # among which the time of a lone row is drawn
MAX_ROUND = 2048  # candidates for each task and time, in one round of sampling
MIN_ACCEPTED = 1e-3  # conditions that fewer candidates meet are given up
MIN_TRIED = 8000  # but not before as many were tried


@dataclass(frozen=True)
class RowSampler:
    """A value that the conditions name is evidence, and a range is met by rejection.

    Args:
        schema: The batch's.
        model: The family's.
        adapted: The batch's rows.
        drawn: Gives draws of the asked rows of some worlds, from their number and a seed.
    """

    schema: Schema
    model: RecordModel
    adapted: Rows
    drawn: Callable[[Worlds, int, int], Iterator[Drawn]]

    def sample(self, owners: Index, given: Boxes | None, seed: int) -> Array:
        """One row for each of `owners` (n,), as codes (n, columns)."""
        rng = np.random.default_rng(seed)
        width = len(self.schema.fields)
        given = given or Boxes(np.full((1, width), -np.inf), np.full((1, width), np.inf))
        templates = self._templates(given)
        result = np.full((len(owners), width), np.nan)
        waiting = np.arange(len(owners))
        tried = 0
        while len(waiting):
            tasks, which, needs = np.unique(owners[waiting], False, True, True)
            accepted = (len(owners) - len(waiting) + 1) / (tried + 1)
            if accepted < MIN_ACCEPTED and tried > MIN_TRIED:
                raise InputError("hardly any row meets the conditions of given=: widen them")
            draws = int(min(math.ceil(needs.max() / accepted), MAX_ROUND))
            candidates = self._candidates(tasks, templates, draws, rng)
            cells = candidates[:, :, None]
            met = np.asarray(((cells >= given.low) & (cells <= given.high)).all(-1).any(-1))
            queues = np.split(waiting[np.argsort(which, kind="stable")], needs.cumsum()[:-1])
            for queue, rows, marks in zip(queues, candidates, met, strict=True):
                found = rows[marks][: len(queue)]
                result[queue[: len(found)]] = found
            tried += draws * len(tasks)
            waiting = waiting[np.isnan(result[waiting]).all(1)]
        return result

    def _templates(self, given: Boxes) -> Array:
        """Rows (times, columns) that hold a time, and each value that all the boxes name."""
        time = self.model.columns.time
        knots = self.model.timeline.knots
        low = given.low.min(0)
        high = given.high.max(0)
        first = np.clip(knots[0], low[time], high[time])
        last = np.clip(knots[-1], low[time], high[time])
        places = np.arange(len(knots))
        start, end = np.interp([first, last], knots, places)
        times: Array = np.interp(np.linspace(start, end, SAMPLED_TIMES), places, knots)
        if step := self.schema.fields[time].step:
            times = np.round(times / step) * step
        times = np.unique(times.clip(first, last))
        templates = np.tile(np.where(low == high, low, np.nan), (len(times), 1))
        templates[:, time] = times
        return templates

    def _candidates(
        self, tasks: Index, templates: Array, draws: int, rng: np.random.Generator
    ) -> Array:
        """Independent rows (tasks, draws, columns), each filled in from one of the `templates`."""
        count = len(tasks) * len(templates)
        codes = np.tile(templates, (len(tasks), 1))
        asked = Asked(codes, tasks.repeat(len(templates)), np.full(count, NO_TWIN))
        pinned = (~np.isnan(codes)).sum(1) > 1
        worlds = joined(self.adapted, asked, np.arange(count) % len(templates) * pinned)
        chosen = rng.integers(len(templates), size=(len(tasks), draws))
        candidates = np.empty((len(tasks), draws, codes.shape[1]))
        for rows, drawn, _ in self.drawn(worlds, draws, int(rng.integers(2**62))):
            task, template = np.divmod(rows, len(templates))
            row, draw = np.nonzero(chosen[task] == template[:, None])
            candidates[task[row], draw] = drawn[row, draw]
        return candidates
