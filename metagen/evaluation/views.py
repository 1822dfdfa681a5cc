"""How columns are shown: their bins, and which pairs of them tell most."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

from metagen.datasets import Field, Schema
from metagen.datasets.codes import Array, Index
from metagen.evaluation.rows import level_shares

TAIL = 0.01  # the share of values at each end that may lie beyond an axis
FEW_TAIL = 0.1  # the same among few values, of which one wild one is more than that
MANY_VALUES = 100
RARE = 0.005  # the share under which a level gets no bar
RANK_BINS = 6  # of a number, where its association with another column is measured
PAIR_ROWS = 2000  # that measure an association
OTHERS = "(all others)"


def bulk(*columns: Array) -> tuple[float, float]:
    """A range that holds most of each set of values, whatever its wildest ones."""
    ends: list[float] = []
    for column in columns:
        x = column[~np.isnan(column)]
        tail = TAIL if len(x) > MANY_VALUES else FEW_TAIL
        ends += np.quantile(x, [tail, 1 - tail], method="nearest").tolist() if len(x) else []
    return (min(ends), max(ends)) if ends else (0.0, 0.0)


def number_edges(field: Field, low: float, high: float, most: int) -> Array:
    """At most `most` bins from `low` to `high`. Each holds equally many of the column's steps."""
    if field.step is None:
        return np.linspace(low, high if high > low else low + 1, most + 1)
    count = round((high - low) / field.step) + 1
    each = math.ceil(count / most)
    return low + field.step * (each * np.arange(math.ceil(count / each) + 1) - 0.5)


def shown_levels(field: Field, most: int, *columns: Array) -> Index:
    """The codes of the commonest levels in `columns`, in their own order if they have one."""
    shares = sum((level_shares(x, len(field.levels)) for x in columns), np.zeros(len(field.levels)))
    common = np.argsort(-shares, kind="stable")[: min((shares > RARE).sum() or most, most)]
    return common if field.kind == "category" else np.sort(common)


def value_text(field: Field, code: float) -> str:
    """One value, as short as a label must be."""
    if math.isnan(code):
        return ""
    if field.categorical:
        return str(field.levels[int(code)])
    if field.kind == "date":
        return str(field.decode([round(code)]).iloc[0]).replace(" 00:00:00", "")
    if abs(code) >= 1e4 and abs(code) < 1e15:
        return f"{code:,.0f}"
    return f"{code:z.4g}" if abs(code) < 1e3 or abs(code) >= 1e15 else f"{code:.0f}"


@dataclass(frozen=True)
class Bins:
    """The bars of one column: ranges of a number, or levels of a category.

    Attributes:
        labels: What each bin holds.
        edges: A number's edges. Values beyond them count in the first or the last bin.
        levels: A category's codes. A last bin holds the other levels, if there are any.
    """

    labels: list[str]
    edges: Array | None = None
    levels: Index | None = None

    @classmethod
    def of(cls, field: Field, most: int, *columns: Array) -> Self:
        """About `most` bins that suit each of `columns`, which are codes of `field`."""
        if field.categorical:
            levels = shown_levels(field, most, *columns)
            rest = any((~np.isnan(x) & ~np.isin(x, levels)).any() for x in columns)
            return cls([value_text(field, k) for k in levels] + [OTHERS] * rest, levels=levels)
        edges = number_edges(field, *bulk(*columns), most)
        starts = edges[:-1] + (field.step or 0) / 2
        labels = [value_text(field, x) for x in starts]
        if any((x > starts[-1] + (field.step or 0) / 2).any() for x in columns):
            labels[-1] += "+"
        return cls(labels, edges=edges)

    def places(self, codes: Array) -> Index:
        """The bin of each known value in `codes` (n,), and −1 for an empty one."""
        if self.edges is not None:
            found = np.searchsorted(self.edges[1:-1], codes, "right")
        else:
            assert self.levels is not None
            matches = codes[:, None] == self.levels
            found = np.where(matches.any(1), matches.argmax(1), len(self.levels))
        return np.where(np.isnan(codes), -1, found)

    def shares(self, codes: Array) -> Array:
        """Each bin's share of the known values in `codes` (n,)."""
        return level_shares(self.places(codes).astype(float), len(self.labels))


def associations(schema: Schema, codes: Array) -> Array:
    """Cramér's V of each pair of columns, less its bias (Bergsma, 2013), (d, d).

    It is 0 for unrelated columns, and 1 where one gives the other. Numbers are cut at quantiles.
    """
    codes = codes[:: math.ceil(len(codes) / PAIR_ROWS)]
    marks = [_indicators(field, x) for field, x in zip(schema.fields, codes.T, strict=True)]
    strengths = np.zeros((len(marks), len(marks)))
    for i, j in combinations(range(len(marks)), 2):
        counts = marks[i].T @ marks[j]
        counts = counts[counts.any(1)][:, counts.any(0)]
        if min(counts.shape) > 1:
            chance = np.prod(np.subtract(counts.shape, 1)) / max(counts.sum() - 1, 1)
            phi = (np.square(counts) / np.outer(counts.sum(1), counts.sum(0))).sum() - 1 - chance
            strengths[i, j] = strengths[j, i] = math.sqrt(max(phi, 0) / (min(counts.shape) - 1))
    return strengths


def _indicators(field: Field, x: Array) -> Array:
    if field.categorical or np.isnan(x).all():
        bins = Bins.of(field, RANK_BINS, x)
    else:
        edges = np.nanquantile(x, np.linspace(0, 1, RANK_BINS + 1))
        # Just above a heap such as zero, so that the heap has a bin to itself.
        bins = Bins([""] * RANK_BINS, edges=np.nextafter(edges, np.inf))
    return (bins.places(x)[:, None] == np.arange(len(bins.labels))).astype(float)
