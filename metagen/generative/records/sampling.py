"""Lone rows of records, each at a random time, which meet some conditions."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from metagen.datasets import Schema
from metagen.errors import InputError
from metagen.generative.law import NO_TWIN, Array, Asked, Boxes, Index, Rows
from metagen.generative.records.model import Drawn, RecordModel
from metagen.generative.records.worlds import Worlds, joined, of_tasks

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
            tasks, which, needs = np.unique(
                owners[waiting], return_inverse=True, return_counts=True
            )
            accepted = (len(owners) - len(waiting) + 1) / (tried + 1)
            if accepted < MIN_ACCEPTED and tried > MIN_TRIED:
                raise InputError(
                    "hardly any row meets the conditions of given=: widen them, and see that they "
                    "agree with the task's covariates"
                )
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
        low = given.low.min(0)
        high = given.high.max(0)
        if (given.low[:, time] == given.high[:, time]).all():
            times = np.unique(given.low[:, time])
        else:
            times = self._times_between(low[time], high[time])
        templates = np.tile(np.where(low == high, low, np.nan), (len(times), 1))
        templates[:, time] = times
        return templates

    def _times_between(self, low: float, high: float) -> Array:
        """Times that are spread like the family's, or the end that is nearest to those."""
        knots = self.model.timeline.knots
        first = np.clip(knots[0], low, high)
        last = np.clip(knots[-1], low, high)
        places = np.arange(len(knots))
        start, end = np.interp([first, last], knots, places)
        times: Array = np.interp(np.linspace(start, end, SAMPLED_TIMES), places, knots)
        if step := self.schema.fields[self.model.columns.time].step:
            times = np.round(times / step) * step
        return np.unique(times.clip(first, last))

    def _candidates(
        self, tasks: Index, templates: Array, draws: int, rng: np.random.Generator
    ) -> Array:
        """Independent rows (tasks, draws, columns), each filled in from one of the `templates`."""
        count = len(tasks) * len(templates)
        codes = np.tile(templates, (len(tasks), 1))
        owners = tasks.repeat(len(templates))
        pinned = (~np.isnan(codes)).sum(1) > 1
        # A fixed cell that the task rules out takes the task's value, and its rows are rejected.
        columns = self.model.columns
        offsets = of_tasks(self.schema, columns, self.adapted, owners)
        span = self.model.timeline.span
        codes[columns.contradictions(self.schema, codes, offsets, span)] = np.nan
        asked = Asked(codes, owners, np.full(count, NO_TWIN))
        worlds = joined(self.adapted, asked, np.arange(count) % len(templates) * pinned)
        chosen = rng.integers(len(templates), size=(len(tasks), draws))
        candidates = np.empty((len(tasks), draws, codes.shape[1]))
        for rows, drawn, _ in self.drawn(worlds, draws, int(rng.integers(2**62))):
            task, template = np.divmod(rows, len(templates))
            row, draw = np.nonzero(chosen[task] == template[:, None])
            candidates[task[row], draw] = drawn[row, draw]
        return candidates
