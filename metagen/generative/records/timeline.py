"""A family's times, and the padded grids on which records are filtered."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from metagen.generative.law import Array, Index, Mask

NO_ROW = -1
MAX_KNOTS = 64
ROWS_PER_SHARED_TIME = 8  # with as many, each time of a panel gets a knot of its own
ROWS_PER_KNOT = 200  # where times are not shared
USUAL = 0.9  # the share of gaps, and of first times, that need no filler
MAX_STEPS = 200  # across one gap between rows: a longer gap takes longer steps
EVEN_STEPS = 1000  # after a record's last row, each of a typical gap
GROWTH = 1.1  # of each step after those, so that any time is reached in a few hundred more
SAME_TIME = 1e-6  # of a typical gap: times that differ by less differ by rounding
MAX_FIRST_STEPS = 32  # from the family's start to a record's first row
SHORT_GAP = 0.1  # of a typical one: it is added to a gap before a network reads its log
MAX_PADDING = 2.0  # the longest record of a grid over the shortest, unless both are short
SHORT = 96  # places


class Grid(NamedTuple):
    """Some records side by side, each in the order of time.

    A filler is a row without cells. Fillers cut long gaps into steps that a drift can take, and
    pad the shorter records at their last time.

    A node is a place that ends a step. The nodes follow from the record's evidence alone. Any other
    place lies within a step and changes nothing, so no answer depends on the other times asked.

    Attributes:
        owners: Each record's number, (records,).
        times: Shape (records, length).
        rows: Each place's position among the rows that were laid out, or `NO_ROW` for a filler.
        nodes: Marks the nodes.
    """

    owners: Index
    times: Array
    rows: Index
    nodes: Mask

    def spread(self, values: np.ndarray, blank: object = np.nan) -> np.ndarray:
        """Put the rows' `values` (n, ...) in their places, (records, length, ...)."""
        placed = values[self.rows]
        placed[self.rows == NO_ROW] = blank
        return placed

    @property
    def closing(self) -> Index:
        """The node that ends each place's step, (records, length). A node ends its own."""
        return np.where(self.nodes, np.arange(self.nodes.shape[1]), after(self.nodes))


class Places(NamedTuple):
    """Places of several records, each (n,), with the meanings that they have in `Grid`."""

    owners: Index
    times: Array
    rows: Index
    nodes: Mask

    @classmethod
    def merged(cls, *parts: "Places") -> "Places":
        """The `parts` together, sorted by owner and then by time. Ties keep their order."""
        places = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return places.take(np.lexsort((places.times, places.owners)))

    @classmethod
    def fillers(cls, owners: Index, times: Array) -> "Places":
        """Nodes without rows."""
        return cls(owners, times, np.full(len(times), NO_ROW), np.ones(len(times), bool))

    def take(self, chosen: Index | Mask) -> "Places":
        """Some of the places."""
        return Places._make(part[chosen] for part in self)


@dataclass(frozen=True)
class Timeline:
    """What a family's times are like, in the codes of the time column.

    Attributes:
        unit: The median gap between two rows of a record.
        longest: The longest step that the drift takes at once.
        start: A record whose first row is later is taken to have begun at this time.
        knots: Where the family's trend may bend. The ends are its first and its last time.
    """

    unit: float
    longest: float
    start: float
    knots: tuple[float, ...]

    @classmethod
    def fit(cls, times: Array, owners: Index) -> "Timeline":
        """Describe the `times` (n,) of rows that are sorted by their `owners` and then by time."""
        first = starts(owners)
        gaps = np.diff(times, prepend=0)[~first]
        gaps = gaps[gaps > 0]
        if not len(gaps):
            gaps = np.array([np.ptp(times) or 1.0])
        unit = float(np.median(gaps))
        # With steps as long as the mean gap, there are no more fillers than rows.
        longest = max(np.quantile(gaps, USUAL, method="lower"), gaps.mean(), unit)
        knots = np.unique(times)
        if len(knots) > min(MAX_KNOTS, len(times) / ROWS_PER_SHARED_TIME):
            count = min(len(times) // ROWS_PER_KNOT + 2, MAX_KNOTS)
            knots = np.unique(np.quantile(times, np.linspace(0, 1, count)))
        if len(knots) == 1:
            knots = np.append(knots, knots + unit)
        start = np.quantile(times[first], USUAL, method="lower")
        if start > times.min() + longest:  # Records begin at all sorts of times.
            start = times[first].max()
        return cls(unit, float(longest), float(start), tuple(knots.tolist()))

    @property
    def span(self) -> float:
        """From the family's first time to its last."""
        return self.knots[-1] - self.knots[0]

    def steps(self, gaps: Array) -> Index:
        """The number of steps that cross each gap, at least 1."""
        return np.ceil(gaps / self.longest - 1e-6).clip(1, 2**31).astype(np.int64)

    def grids(
        self, times: Array, owners: Index, places: int, blank: Mask | None = None
    ) -> Iterator[Grid]:
        """Lay rows (n,) out on grids of about `places` places, records of like length together.

        The rows marked `blank` hold no evidence, and have no say in where the steps end.
        """
        if not len(times):
            return
        blank = np.zeros(len(times), bool) if blank is None else blank
        given = Places(owners, times, np.arange(len(times)), ~blank)
        unseen = np.setdiff1d(owners, owners[~blank])
        entries = Places.fillers(unseen, np.full(len(unseen), self.start))
        laid = self._with_fillers(Places.merged(given.take(~blank), entries))
        if blank.any():
            laid = self._with_blanks(laid, given.take(blank))
        owners, times, rows, nodes = laid
        firsts = np.flatnonzero(starts(owners))
        sizes = np.diff(firsts, append=len(owners))
        order = np.argsort(-sizes, kind="stable")
        while len(order):
            length = sizes[order[0]]
            chosen = order[: max(places // length, 1)]
            if length > SHORT:
                chosen = chosen[sizes[chosen] * MAX_PADDING >= length]
            order = order[len(chosen) :]
            last = sizes[chosen, None] - 1
            at = firsts[chosen, None] + np.minimum(np.arange(length), last)
            held = np.where(np.arange(length) <= last, rows[at], NO_ROW)
            yield Grid(owners[firsts[chosen]], times[at], held, nodes[at])

    def _with_fillers(self, sorted_nodes: Places) -> Places:
        """Add the fillers that lead to each record's first node, and from each node to the next."""
        owners, times, rows, _ = sorted_nodes
        first = starts(owners)
        gaps = times - np.where(first, np.minimum(times, self.start), np.roll(times, 1))
        steps = np.minimum(self.steps(gaps), np.where(first, MAX_FIRST_STEPS, MAX_STEPS))
        counts = steps + (first & (gaps > 0))
        row = np.repeat(np.arange(len(times)), counts)
        back = counts.cumsum()[row] - 1 - np.arange(len(row))
        fillers = Places.fillers(owners[row], times[row] - back * (gaps / steps)[row])
        return fillers._replace(rows=np.where(back == 0, rows[row], NO_ROW))

    def _with_blanks(self, sorted_nodes: Places, blanks: Places) -> Places:
        """Put each of the `blanks` within its step, or in the place of a filler at its time."""
        rounding = SAME_TIME * self.unit
        early = blanks._replace(times=blanks.times - rounding)
        places = Places.merged(early, sorted_nodes, self._future(sorted_nodes, early))
        closing = after(places.nodes[None])[0]
        within = np.flatnonzero(~places.nodes)
        ends = places.times[closing[within]]
        own = blanks.times[np.searchsorted(blanks.rows, places.rows[within])]
        places.times[within] = np.minimum(own, ends)
        is_last = closing[within] == within + 1
        on_filler = is_last & (places.rows[closing[within]] == NO_ROW) & (ends - own < rounding)
        moved = within[on_filler]
        places.rows[moved + 1] = places.rows[moved]
        return places.take(np.delete(np.arange(len(closing)), moved))

    def _future(self, sorted_nodes: Places, blanks: Places) -> Places:
        """The fillers after each record's last node, until they pass the last of its `blanks`."""
        last = sorted_nodes.take(np.roll(starts(sorted_nodes.owners), -1))
        horizons = last.times.copy()
        np.maximum.at(horizons, np.searchsorted(last.owners, blanks.owners), blanks.times)
        distances = (horizons - last.times) / self.unit
        growing = math.ceil(math.log1p(distances.max()) / math.log(GROWTH))
        lengths = np.r_[np.ones(EVEN_STEPS), GROWTH ** np.arange(1, growing + 1)]
        reached = np.r_[0, lengths.cumsum()]
        counts = np.searchsorted(reached, distances)
        # Rounding may leave the last filler a hair short.
        counts += last.times + self.unit * reached[counts] < horizons
        record = np.repeat(np.arange(len(counts)), counts)
        ahead = reached[1 + places_in_runs(starts(record))]
        return Places.fillers(last.owners[record], last.times[record] + self.unit * ahead)


def starts(keys: np.ndarray) -> Mask:
    """Mark where each run of equal `keys` (n,) begins."""
    return np.r_[True, keys[1:] != keys[:-1]][: len(keys)]


def places_in_runs(first: Mask) -> Index:
    """Number the members of each run from 0, where `first` (n,) marks the runs' beginnings."""
    positions = np.arange(len(first))
    return positions - np.maximum.accumulate(positions * first)


def before(known: Mask) -> Index:
    """The last earlier place along axis 1 that is `known`, or −1."""
    places = np.arange(known.shape[1]).reshape(-1, *[1] * (known.ndim - 2))
    latest = np.maximum.accumulate(np.where(known, places, -1), axis=1)
    return np.concatenate([np.full_like(latest[:, :1], -1), latest[:, :-1]], 1)


def after(known: Mask) -> Index:
    """The first later place along axis 1 that is `known`, or −1."""
    mirrored = before(known[:, ::-1])[:, ::-1]
    return np.where(mirrored < 0, -1, known.shape[1] - 1 - mirrored)


def at(values: Array, places: Index) -> Array:
    """The `values` at `places` along axis 1, and NaN for the place −1."""
    return np.where(places < 0, np.nan, np.take_along_axis(values, places, 1))


def nearest_known(values: Array, times: Array) -> Array:
    """The known one of `values` that is nearest in `times` along axis 1, besides itself, or NaN."""
    known = ~np.isnan(values)
    earlier = before(known)
    later = after(known)
    is_later = (earlier < 0) | (at(times, later) - times < times - at(times, earlier))
    return at(values, np.where(is_later, later, earlier))
