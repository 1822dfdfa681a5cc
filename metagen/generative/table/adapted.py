"""A batch's adapted rows, and the contexts in which its questions are answered."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metagen.generative.law import NO_TWIN, Array, Asked, Index, Mask
from metagen.generative.table.answering import Answerer
from metagen.generative.table.experts import Experts
from metagen.generative.table.kernel import MAX_NEIGHBOURS
from metagen.generative.table.network import MaskedNetwork
from metagen.generative.table.support import PADDING, alike, padded, runs
from metagen.generative.table.variables import Variables
from metagen.generative.table.vetting import BELIEFS, Vetting

MAX_CONTEXT = 4096  # rows of one task; more are left out at random
LEAVE_ONE_OUT = 64  # A longer task leaves a row out with the rest of its fold.
FOLDS = 16
# Numbers in the largest arrays of a group of contexts, or of a chunk of rows. With fewer, the
# overhead of each call outweighs its arithmetic.
ENTRIES = 2**22
DRAW_ENTRIES = 1500  # that the network needs for one draw, whatever the table
CHANCE_COPY = 1e-2  # A repeated row is a copy if chance would give fewer such rows than this.
WHOLE_TASK = -1  # in place of a fold that is left out


class Chunk(NamedTuple):
    """Some asked rows, from a group of whole tasks.

    Attributes:
        rows: Their positions among the asked rows.
        answerer: Of them.
        tasks: Each one's task, numbered within the group.
        task_count: The tasks in the group.
        group: The group's number.
    """

    rows: Index
    answerer: Answerer
    tasks: Index
    task_count: int
    group: int


@dataclass(frozen=True)
class Adapted:
    """The rows of `count` tasks, as `values` (n, V) with their `owners` (n,).

    Tasks that are the family's own, or drawn from it, need no `vetting` and are spared its cost.
    """

    variables: Variables
    experts: Experts
    network: MaskedNetwork
    values: Array
    owners: Index
    count: int
    vetting: bool = True

    def covariates(self, asked: Asked) -> Array:
        """What the other rows of each asked row's task say of its covariates, (n, V), or NaN."""
        values, counts = self._covariates
        owners = np.minimum(asked.owners, self.count)
        others = counts[owners]
        twins = np.flatnonzero(asked.twins != NO_TWIN)
        others[twins] -= ~np.isnan(self.values[asked.twins[twins]])
        return np.where(others > 0, values[owners], np.nan)

    def chunks(self, asked: Asked, draws: int = 1) -> Iterator[Chunk]:
        """Yield the asked rows with their contexts. An adapted row is left out of its own."""
        order, starts, sizes, ranks = self._layout
        tasks, task_of_row, rows_asked = np.unique(asked.owners, False, True, True)
        tasks = np.minimum(tasks, self.count)  # All tasks without rows share the empty context.
        lengths = sizes[tasks]
        folds = np.where(lengths > LEAVE_ONE_OUT, FOLDS, lengths.clip(1))
        is_twin = asked.twins != NO_TWIN
        fold_of_row = np.full(len(asked), WHOLE_TASK)
        fold_of_row[is_twin] = ranks[asked.twins[is_twin]] % folds[task_of_row[is_twin]]

        contexts_asked = np.minimum(np.bincount(task_of_row, is_twin), folds) + 1
        squares = sum(len(block.places) ** 2 for block in self.experts.blocks)
        levels = len(self.experts.shares.family)
        costs = contexts_asked * ((lengths + 4) * (squares + len(self.variables)) + 8 * levels)
        costs = costs * (lengths > 0) + rows_asked * draws * len(self.variables)
        by_task = np.argsort(task_of_row, kind="stable")
        firsts = np.cumsum(rows_asked) - rows_asked
        for group, members in enumerate(alike(lengths, costs, ENTRIES)):
            within = np.repeat(np.arange(len(members)), rows_asked[members])
            before = np.cumsum(rows_asked[members]) - rows_asked[members]
            rows = by_task[(firsts[members] - before)[within] + np.arange(len(within))]
            keys = tasks[members][within] * (LEAVE_ONE_OUT + 1) + fold_of_row[rows] + 1
            _, examples, which = np.unique(keys, True, True)
            owners = members[within[examples]]
            support = runs(order, starts[tasks[owners]], lengths[owners])
            fold = np.arange(support.shape[1]) % folds[owners, None]
            support[fold == fold_of_row[rows[examples], None]] = PADDING
            contexts = self.experts.contexts(padded(self._points, support), support != PADDING)
            beliefs = self._beliefs(tasks[members], within[examples])
            size = self._chunk_size(support.shape[1], draws)
            for part in (slice(start, start + size) for start in range(0, len(rows), size)):
                answerer = Answerer(
                    self.variables, self.experts, self.network, contexts, which[part], beliefs
                )
                yield Chunk(rows[part], answerer, within[part], len(members), group)

    def _beliefs(self, tasks: Index, task_of_context: Index) -> Callable[[int], Array]:
        """An `Answerer`'s `beliefs`, for contexts that each belong to one of `tasks`."""
        order, starts, sizes, _ = self._layout
        support = runs(order, starts[tasks], sizes[tasks] * self.vetting)
        size = self._chunk_size(support.shape[1], len(BELIEFS))
        vetting = Vetting(
            self.variables, self.experts, self.network, self.filled, self._points, support, size
        )
        return lambda v: vetting.beliefs(v)[task_of_context, None]

    def _chunk_size(self, context: int, draws: int) -> int:
        neighbours = min(context, MAX_NEIGHBOURS)
        squares = sum(len(block.places) ** 2 for block in self.experts.blocks)
        widest = max([1, *(len(level.values) for level in self.variables.levels)])
        of_draw = DRAW_ENTRIES + 20 * len(self.variables) + 8 * neighbours + 16 * widest
        of_row = 6 * squares + 4 * neighbours * len(self.variables)
        return max(2 * ENTRIES // (of_row + draws * of_draw), 1)

    @cached_property
    def filled(self) -> Array:
        """`values`, with each empty covariate taken from the other rows of its task."""
        return with_covariates(self.variables, self.values, self.owners)

    @cached_property
    def _points(self) -> Array:
        """The rows as contexts hold them, without covariates: a question supplies those."""
        return np.where(self.variables.is_covariate, np.nan, self.variables.points(self.values))

    @cached_property
    def _covariates(self) -> tuple[Array, Index]:
        """Each task's covariates, and the rows that know each. A last task has no rows."""
        return task_covariates(self.variables, self.values, self.owners, self.count + 1)

    @cached_property
    def _layout(self) -> tuple[Index, Index, Index, Index]:
        """The distinct rows by task, each task's start and size, and each row's rank in it."""
        originals = first_copies(self.variables, self.experts, self.values, self.owners)
        order = np.flatnonzero(originals == np.arange(len(originals)))
        order = order[np.argsort(self.owners[order], kind="stable")]
        owners = self.owners[order]
        sizes = np.bincount(owners, minlength=self.count + 1)
        starts = np.cumsum(sizes) - sizes
        places = np.arange(len(order)) - starts[owners]
        # The kernel reads a task's first rows, which must be typical, and the same in any batch.
        luck = np.random.default_rng(0).random(sizes.max())[places]
        order = order[np.lexsort((luck, owners))]
        ranks = np.empty(len(originals), np.int64)
        ranks[order] = places
        return order, starts, sizes.clip(max=MAX_CONTEXT), ranks[originals]


def task_covariates(
    variables: Variables, values: Array, owners: Index, count: int
) -> tuple[Array, Index]:
    """The covariates (count, V) that most of each task's rows hold, and how many rows know each."""
    agreed = np.full((count, len(variables)), np.nan)
    counts = np.zeros(agreed.shape, np.int64)
    for v in np.flatnonzero(variables.is_covariate & ~variables.is_flag):
        known = np.flatnonzero(~np.isnan(values[:, v]))
        counts[:, v] = np.bincount(owners[known], minlength=count)
        # A value that most rows hold is their median.
        ranked = known[np.lexsort((values[known, v], owners[known]))]
        tasks = np.flatnonzero(counts[:, v])
        middles = np.cumsum(counts[tasks, v]) - counts[tasks, v] // 2 - 1
        agreed[tasks, v] = values[ranked[middles], v]
        votes = np.bincount(owners[known], values[known, v] == agreed[owners[known], v], count)
        agreed[2 * votes <= counts[:, v], v] = np.nan
    return agreed, counts


def with_covariates(variables: Variables, values: Array, owners: Index) -> Array:
    """`values` (n, V), with each empty covariate taken from the other rows of its task."""
    agreed, _ = task_covariates(variables, values, owners, owners.max(initial=0) + 1)
    values = np.where(np.isnan(values), agreed[owners], values)
    return np.where(variables.is_covariate, variables.with_flags(values), values)


def first_copies(variables: Variables, experts: Experts, values: Array, owners: Index) -> Index:
    """For each row, the row of its task that it is a copy of, or itself, (n,).

    A copy is no second measurement. Rows of few coarse cells also repeat by chance, and stay.
    """
    positions = np.arange(len(values))
    cells = np.nan_to_num(values, nan=np.pi) + 0.0
    keys = np.ascontiguousarray(np.column_stack([owners, cells]))
    _, firsts, kinds = np.unique(keys.view(f"V{keys[0:1].nbytes or 8}").ravel(), True, True)
    repeats = np.flatnonzero(firsts[kinds] != positions)
    if len(repeats):
        expected = (
            _chance(variables, experts, values[repeats])
            * np.bincount(owners[firsts])[owners[repeats]]
        )
        copies = repeats[expected < CHANCE_COPY]
        positions[copies] = firsts[kinds[copies]]
    return positions


def distinct_rows(variables: Variables, experts: Experts, values: Array, owners: Index) -> Mask:
    """Mark the rows of `values` (n, V) that are no copy of another."""
    return first_copies(variables, experts, values, owners) == np.arange(len(values))


def _chance(variables: Variables, experts: Experts, values: Array) -> Array:
    """Roughly the chance (n,) that another row of the task has the same numbers."""
    chance = np.ones(len(values))
    varying: Mask = ~variables.is_covariate[: experts.numbers]
    for v in np.flatnonzero(varying).tolist():
        known = ~np.isnan(values[:, v])
        start, end, _ = variables.cells(v, values[known, v], values[known, v])
        chance[known] *= ((end - start) / experts.spreads[v]).clip(max=1)
    return chance
