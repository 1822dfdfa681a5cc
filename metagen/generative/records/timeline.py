"""A family's times, and the padded grids on which records are filtered."""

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
MAX_STEPS = 200  # across one gap: a farther forecast takes longer steps
MAX_FIRST_STEPS = 32  # from the family's start to a record's first row
SHORT_GAP = 0.1  # of a typical one: it is added to a gap before a network reads its log
MAX_PADDING = 2.0  # the longest record of a grid over the shortest, unless both are short
SHORT = 96  # places


class Grid(NamedTuple):
    """Some records side by side, each in the order of time.

    A filler is a row without cells. Fillers cut long gaps into steps that a drift can take, and
    pad the shorter records at their last time.

    Attributes:
        owners: Each record's number, (records,).
        times: Shape (records, length).
        rows: Each place's position among the rows that were laid out, or `NO_ROW` for a filler.
    """

    owners: Index
    times: Array
    rows: Index

    def spread(self, values: np.ndarray, blank: object = np.nan) -> np.ndarray:
        """Put the rows' `values` (n, ...) in their places, (records, length, ...)."""
        placed = values[self.rows]
        placed[self.rows == NO_ROW] = blank
        return placed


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

    def grids(self, times: Array, owners: Index, places: int) -> Iterator[Grid]:
        """Lay rows (n,) out on grids of about `places` places, records of like length together."""
        if not len(times):
            return
        times, rows, owners = self._with_fillers(times, owners)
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
            yield Grid(owners[firsts[chosen]], times[at], held)

    def _with_fillers(self, times: Array, owners: Index) -> tuple[Array, Index, Index]:
        """The times, rows and owners of all places, sorted by owner and then by time."""
        order = np.lexsort((times, owners))
        times = times[order]
        first = starts(owners[order])
        gaps = times - np.where(first, np.minimum(times, self.start), np.roll(times, 1))
        steps = np.minimum(self.steps(gaps), np.where(first, MAX_FIRST_STEPS, MAX_STEPS))
        counts = steps + (first & (gaps > 0))
        row = np.repeat(np.arange(len(times)), counts)
        back = counts.cumsum()[row] - 1 - np.arange(len(row))
        held = np.where(back == 0, order[row], NO_ROW)
        return times[row] - back * (gaps / steps)[row], held, owners[order][row]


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
