"""All that a family's records share, and the cells that it draws for some of them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Literal, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from metagen.datasets import Schema
from metagen.generative.law import Array, Index, Mask, Rows
from metagen.generative.records import paths, repair
from metagen.generative.records.columns import Columns
from metagen.generative.records.correction import FAR, Cells, Correction, describe
from metagen.generative.records.dynamics import PARTS, TIME_FEATURES, Dynamics
from metagen.generative.records.kalman import Evidence, Filtered, run_filter, smoothed
from metagen.generative.records.levels import Chain
from metagen.generative.records.timeline import (
    NO_ROW,
    Grid,
    Timeline,
    after,
    at,
    before,
    nearest_known,
)
from metagen.stochastic.seeding import generator

GRID_VALUES = 8_000_000  # the numbers that the places of one grid may hold, about

Levels = Literal["all", "shared", "none"]


class RecordModel(nn.Module):
    """The equation of the numbers, its correction, and a chain for each category.

    Args:
        schema: The family's.
        columns: The part that each column plays.
        timeline: The family's times.
        rng: Draws the first weights.
    """

    def __init__(
        self, schema: Schema, columns: Columns, timeline: Timeline, rng: torch.Generator
    ) -> None:
        super().__init__()
        self.columns = columns
        self.timeline = timeline
        numbers = len(columns.numbers)
        covariates = columns.covariates(np.empty((0, len(columns.fixed)))).shape[1]
        context = covariates + TIME_FEATURES
        indicated = [dict(columns.indicated)[j] for j in columns.categories]
        context += sum(map(len, indicated))
        self.dynamics = Dynamics(timeline, numbers, covariates, rng)
        self.correction = Correction(numbers, context)
        self.chains = nn.ModuleList(
            Chain(len(schema.fields[j].levels), levels, numbers + context - len(levels))
            for j, levels in zip(columns.categories, indicated, strict=True)
        )

    def panels(
        self,
        schema: Schema,
        rows: Rows,
        offsets: Array,
        draws: int,
        asked: Mask | None = None,
        levels: Levels = "all",
        visits: bool = False,
    ) -> Iterator["Panel"]:
        """Lay records out in batches that have room for as many `draws`.

        Args:
            schema: What the codes are of.
            rows: All the records' rows.
            offsets: Each owner's fixed columns, as `Columns.offsets` gives them.
            draws: The draws of each cell that will be held at once.
            asked: Marks the rows that will be drawn, if not all. Earlier places need no such room.
            levels: As `Panel.draw` will be given them.
            visits: Whether each row ends a step, as the family's do, even if it holds no evidence.
        """
        width = len(schema.fields)
        width += sum(len(schema.fields[j].levels) for j in self.columns.categories)
        filtering = (PARTS * self.dynamics.numbers + 1) ** 2 + width
        drawing = draws * width
        room = GRID_VALUES // 2
        places = room // (filtering + drawing if asked is None else filtering)
        times = rows.codes[:, self.columns.time]
        blank = None if visits else self.columns.blank(rows.codes)
        for grid in self.timeline.grids(times, rows.owners, places, blank):
            codes = grid.spread(rows.codes)
            is_filler = grid.rows == NO_ROW
            codes[is_filler, self.columns.time] = grid.times[is_filler]
            panel = Panel(self, schema, grid, codes, offsets[grid.owners])
            if asked is None:
                yield panel
                continue
            length = grid.times.shape[1]
            drawn = length - int(panel.supported(panel.marked(asked), levels).any(0).argmax())
            yield from panel.split(max(room // (length * filtering + drawn * drawing), 1))

    def chain(self, k: int) -> Chain:
        """The chain of the `k`th category."""
        return cast(Chain, self.chains[k])

    def tensor(self, values: np.ndarray) -> Tensor:
        """`values` on the model's device."""
        return torch.tensor(values, device=self.dynamics.skew.device)


class Drawn(NamedTuple):
    """Draws of some rows of a panel.

    Attributes:
        rows: Their positions among the rows that were laid out, (n,).
        codes: Shape (n, draws, columns).
        chances: For each category's position, the mean chance of its levels, (n, levels).
    """

    rows: Index
    codes: Array
    chances: dict[int, Array]


class Panel:
    """Some records on a grid, and what the model makes of them.

    Args:
        model: The family's.
        schema: What the codes are of.
        grid: The places.
        codes: The cells, (records, length, columns).
        offsets: Each record's fixed columns.
    """

    def __init__(
        self, model: RecordModel, schema: Schema, grid: Grid, codes: Array, offsets: Array
    ) -> None:
        self.model = model
        self.schema = schema
        self.grid = grid
        self.codes = codes
        self.offsets = offsets
        self.columns = model.columns
        self.clock = grid.times / model.timeline.unit

    def marked(self, rows: Mask) -> Mask:
        """The places (records, length) of the laid-out `rows` that are marked, (n,)."""
        return rows[self.grid.rows] & (self.grid.rows != NO_ROW)

    def split(self, records: int) -> Iterator["Panel"]:
        """Panels of at most as many `records`."""
        for first in range(0, len(self.codes), records):
            some = slice(first, first + records)
            grid = Grid._make(part[some] for part in self.grid)
            # Padding that only the other records needed is cut off.
            is_own = (np.diff(grid.times, prepend=-np.inf) > 0) | (grid.rows != NO_ROW)
            own = some, slice(np.flatnonzero(is_own.any(0))[-1] + 1)
            cut = Grid(grid.owners, self.grid.times[own], self.grid.rows[own], self.grid.nodes[own])
            yield Panel(self.model, self.schema, cut, self.codes[own], self.offsets[some])

    @cached_property
    def evidence(self) -> Evidence:
        """The known numbers."""
        tensor = self.model.tensor
        covariates = tensor(self.columns.covariates(self.offsets))
        standard = self.model.dynamics.trend.standardised(covariates)
        values, blur = map(tensor, self.columns.readings(self.schema, self.codes))
        return Evidence(tensor(self.grid.times), standard, values, blur, tensor(self.grid.nodes))

    @cached_property
    def filtered(self) -> Filtered:
        """The filter's pass."""
        return run_filter(self.model.dynamics, self.evidence)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The smoother's mean and covariance."""
        return smoothed(self.filtered)

    @cached_property
    def coordinates(self) -> Array:
        """Each number if it is known, and else the smoother's mean, (records, length, numbers)."""
        mean = self.filtered.trend + self.model.dynamics.trend.unit * self.moments[0]
        return self.evidence.values.where(self.filtered.known > 0, mean).cpu().numpy()

    @cached_property
    def levels(self) -> Array:
        """Each category if it is known, and else its last known level, (records, length, ·)."""
        codes = self.codes[..., self.columns.categories]
        return np.where(np.isnan(codes), at(codes, before(~np.isnan(codes))), codes)

    def chain_context(
        self, k: int, where: Mask | tuple[Index, ...], coordinates: Array, levels: Array
    ) -> Array:
        """What the `k`th category's chain reads of the rows `where`, (n, draws, features).

        Args:
            k: The category's position among the categories.
            where: Marks or indexes n places.
            coordinates: Their numbers, (n, draws, numbers).
            levels: Their categories, (n, draws, categories).
        """
        context = self.filtered.context.cpu().numpy()[where][:, None]
        context = np.broadcast_to(context, (*levels.shape[:2], context.shape[-1]))
        others = self.columns.indicators(levels, without=k)
        return np.concatenate([coordinates.clip(-FAR, FAR), context, others], -1, dtype=np.float32)

    def uncorrected(
        self, wanted: Mask, draws: int, rng: torch.Generator | None
    ) -> tuple[Cells, Tensor]:
        """Describe the `wanted` numbers, and draw them in standard deviations from their mean."""
        dynamics = self.model.dynamics
        marks = self.model.tensor(wanted)
        indicators = self.columns.indicators(self.levels)
        cells = describe(dynamics, self.evidence, self.filtered, self.moments, indicators, marks)
        steps = paths.deviations(dynamics, self.filtered, marks, draws, rng, self.moments[1])
        return cells, steps * (dynamics.trend.unit[cells.number] / cells.spread).float()[:, None]

    def draw(
        self,
        asked: Mask,
        draws: int,
        rng: torch.Generator | None,
        guesses: Array | None = None,
        levels: Levels = "all",
    ) -> Drawn:
        """Draw the empty cells of the rows at the places `asked`, (records, length).

        Args:
            asked: Marks the places.
            draws: The number of paths.
            rng: Draws independent paths. With None they are evenly spread, and always the same.
            guesses: Each path's offsets, (records, draws, fixed), if some are not known.
            levels: Which levels the categories may take: "all", those that several training tasks
                "shared", or "none", which leaves them empty. The numbers do not wait for them.
        """
        columns = self.columns
        shown = asked
        asked = self.supported(asked, levels)
        offsets = self.offsets[:, None] if guesses is None else guesses
        rows = columns.with_fixed(
            self.schema, self.codes[asked][:, None], offsets[np.nonzero(asked)[0]]
        )
        codes = np.broadcast_to(rows.swapaxes(1, 2), (len(rows), rows.shape[2], draws)).copy()

        coordinates = np.repeat(self.coordinates[asked][..., None], draws, -1)
        wanted = np.isnan(self.codes[..., columns.diffusing]) & asked[..., None]
        if wanted.any():
            cells, standard = self.uncorrected(wanted, draws, rng)
            standard = standard[self.model.tensor(self._leaders(wanted))]
            corrected, held = self.model.correction(cells, standard)
            drawn = torch.addcmul(cells.mean[:, None], cells.spread[:, None], corrected.double())
            coordinates[wanted[asked]] = drawn.cpu().numpy()
            self._decode(codes, coordinates, asked, wanted, held.cpu().numpy())

        chances = {}
        if levels != "none":
            rng = rng or generator(0)
            chances = self._draw_levels(codes, coordinates, asked, levels == "shared", rng)
        codes = codes.swapaxes(1, 2)
        repair.keep_schema(self.schema, codes, self.codes, asked, columns.fixed)
        if (extra := ~shown[asked]).any():
            codes = codes[~extra]
            chances = {j: table[~extra] for j, table in chances.items()}
        return Drawn(self.grid.rows[shown], codes, chances)

    def supported(self, asked: Mask, levels: Levels) -> Mask:
        """The `asked` places, and the nodes whose draws theirs depend on.

        A category or a monotone number depends on each node since it was last known.
        """
        chained = [j for j in self.columns.diffusing if self.schema.fields[j].monotone]
        chained += self.columns.categories if levels != "none" else ()
        empty = np.isnan(self.codes[..., chained])
        goals = asked[..., None] & empty
        record, place, column = np.nonzero(goals)
        goals[record, self.grid.closing[record, place], column] = True
        goals &= empty
        leads_to_goal = at(goals.astype(float), after(goals | ~empty)) == 1
        return asked | (self.grid.nodes & (goals | (empty & leads_to_goal)).any(-1))

    def _leaders(self, wanted: Mask) -> Index:
        """For each of the `wanted` numbers (n,), the one whose standard draws it takes.

        That is itself, except in a monotone column. There the cells of one step keep one rank, so
        that they rise together, and none has to be lifted to another that was asked with it.
        """
        own = wanted.cumsum().reshape(wanted.shape) - 1
        leaders = own.copy()
        nodes = self.grid.nodes
        opening = before(nodes)
        for k, j in enumerate(self.columns.diffusing):
            if self.schema.fields[j].monotone:
                cells = np.where(wanted[..., k], own[..., k], np.nan)
                # The step's end leads if it is drawn. Else its first drawn cell does.
                first = np.take_along_axis(after(wanted[..., k]), opening.clip(0), 1)
                first = np.where(opening < 0, wanted[..., k].argmax(1)[:, None], first)
                leader = at(cells, self.grid.closing)
                for places in (opening, first):
                    leader = np.where(np.isnan(leader), at(cells, places), leader)
                leaders[..., k] = np.nan_to_num(leader)
        return leaders[wanted]

    def _decode(
        self, codes: Array, coordinates: Array, asked: Mask, wanted: Mask, held: Mask
    ) -> None:
        """Write the drawn numbers to `codes` (n, columns, draws). A `held` one repeats a cell."""
        numbers = np.nonzero(wanted)[2]
        for k, marginal in enumerate(self.columns.numbers):
            rows = wanted[asked][:, k]
            values = marginal.decode(coordinates[rows, k])
            if self.model.correction.sticky[k]:
                nearest = nearest_known(self.codes[..., marginal.index], self.grid.times)
                known = nearest[wanted[..., k]]
                values = np.where(held[numbers == k], known[:, None], values)
            codes[rows, marginal.index] = values

    def _draw_levels(
        self, codes: Array, coordinates: Array, asked: Mask, shared: bool, rng: torch.Generator
    ) -> dict[int, Array]:
        """Write drawn categories to `codes` (n, columns, draws), and return their chances."""
        levels = np.repeat(self.levels[asked][:, None], codes.shape[-1], 1)
        nodes = self.grid.nodes
        chances = {}
        for k, j in enumerate(self.columns.categories):
            size = len(self.schema.fields[j].levels)
            wanted = asked & np.isnan(self.codes[..., j])
            rows = wanted[asked]
            chances[j] = np.zeros((len(codes), size))
            if rows.any():
                context = self.chain_context(
                    k, wanted, coordinates[rows].swapaxes(1, 2), levels[rows]
                )
                drawn = self.model.chain(k).draw(
                    self.codes[..., j], self.clock, size, wanted, nodes, context, shared, rng
                )
                levels[rows, :, k], chances[j][rows] = drawn
                codes[rows, j] = levels[rows, :, k]
        return chances
