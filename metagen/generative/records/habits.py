"""How a family keeps its records: when a row comes, when they end, and what is left empty."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import expit, logit

from metagen.generative.law import Array, Index, Mask
from metagen.generative.records.timeline import MAX_KNOTS, places_in_runs, starts

MAX_BINS = 32
BIN_ROWS = 20  # a bin is to hold as many, so that no single task shows in it
GAP_QUANTILES = 64
LAST_PLACE = GAP_QUANTILES - 1.001  # among them, that still has a quantile on its right
PSEUDO_ROWS = 0.02  # of the pooled rate, in each bin: a panel's last time must still end it
MAX_RISK = 2.0  # by how much a task's state may move the log odds that its record ends
NEWTON_STEPS = 25
RIDGE = 2.0
MAX_CHANCE = 1 - 1e-9  # It keeps the log odds of a certainty finite.
EMPTY_GAIN = 3  # on the features of emptiness, whose effects are often large
SHARED_TIME = 5  # rows at each time, on average, in a family whose times are a common grid


@dataclass(frozen=True)
class Habits:
    """Binned tables, and logistic regressions on top of them.

    A key is one of a row's time, its place in its record, the time since the record began, and
    the gap before it. Each table takes the key that explains it best.

    Attributes:
        keys: The positions of the keys for the gaps and for the ends.
        gap_edges: Where that key's bins meet.
        gaps: Quantiles of the gap after a row, (bins, GAP_QUANTILES).
        end_edges: The same for the ends.
        end_odds: The log odds that a row is its record's last, (bins,).
        risks: The effect of the row's numbers on those, with an intercept first.
        limits: The longest record, and the last time.
        grid: The times that the tasks share, or none.
        empty_at_first: Marks the changing columns that some first row leaves empty.
        empty_edges: Where the bins of time meet, for empty cells.
        empty_odds: The log odds that a changing cell is empty, (columns, bins).
        empty_weights: The effects of `_empty_features` on those, (columns, features).
    """

    keys: Index
    gap_edges: Array
    gaps: Array
    end_edges: Array
    end_odds: Array
    risks: Array
    limits: Array
    grid: Array
    empty_at_first: Mask
    empty_edges: Array
    empty_odds: Array
    empty_weights: Array

    @classmethod
    def fit(cls, times: Array, owners: Index, states: Array, empty: Mask) -> "Habits":
        """Learn from rows that are sorted by their owners and then by time.

        Args:
            times: Shape (n,).
            owners: Shape (n,).
            states: The numbers' last known coordinates, (n, numbers).
            empty: Marks the empty cells of the changing columns, (n, columns).
        """
        first = starts(owners)
        last = np.roll(first, -1)
        place = places_in_runs(first)
        before = np.diff(times, prepend=0) * ~first
        keys = np.stack([times, place, times - times[np.arange(len(times)) - place], before])
        gaps = np.roll(before, -1)[~last]
        ranks = np.searchsorted(np.sort(gaps), gaps) / max(len(gaps), 1)
        gap_key, gap_edges = _best_key(keys[:, ~last], ranks)
        bins = np.searchsorted(gap_edges, keys[gap_key, ~last], "right")
        levels = (np.arange(GAP_QUANTILES) + 0.5) / GAP_QUANTILES
        quantiles = [np.quantile(gaps[bins == b], levels) for b in np.unique(bins)]
        end_key, end_edges = _best_key(keys, last)
        end_odds, offsets = _binned_odds(keys[end_key], end_edges, last)
        risks = _logistic(np.c_[np.ones(len(states)), states], last, offsets)

        grid = np.unique(times)
        is_shared = len(grid) <= min(MAX_KNOTS, len(times) / SHARED_TIME)
        empty_edges = _edges(times[~first])
        counts = empty.cumsum(0) - empty
        so_far = (counts - counts[np.arange(len(times)) - place]) / place.clip(1)[:, None]
        odds, weights = [], []
        for j, marks in enumerate(empty[~first].T):
            features = _empty_features(j, empty, np.roll(empty, 1, 0), so_far, place)[~first]
            binned, offsets = _binned_odds(times[~first], empty_edges, marks)
            odds.append(binned)
            weights.append(_logistic(features, marks, offsets))
        return cls(
            np.array([gap_key, end_key]),
            gap_edges,
            np.array(quantiles or [np.zeros(GAP_QUANTILES)]),
            end_edges,
            end_odds,
            risks,
            np.array([place.max() + 1, times.max()], float),
            grid if is_shared else grid[:0],
            np.asarray(empty[first].any(0)),
            empty_edges,
            np.array(odds),
            np.array(weights),
        )

    def arrays(self) -> dict[str, Any]:
        """Everything, by the names that the constructor takes."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def draw_times(
        self, firsts: Array, step: float | None, rng: np.random.Generator
    ) -> tuple[Array, Index, Array]:
        """Times for records that begin at `firsts` (count,), as long as the safest state allows.

        Returns:
            The times and their owners, sorted by owner and then by time, and for each row the
            risk above which it is the last. `kept` applies those.
        """
        longest, latest = self.limits
        owners = np.arange(len(firsts))
        times = self._on_grid(firsts, step)
        firsts = times
        before = np.zeros(len(times))
        drawn = []
        for place in range(int(longest)):
            keys = (times, np.full(len(times), place), times - firsts[owners], before)
            gap_key, end_key = (keys[k] for k in self.keys)
            odds = self.end_odds[np.searchsorted(self.end_edges, end_key, "right")]
            margins = rng.logistic(size=len(times)) - odds
            drawn.append((times, owners, margins))
            bins = np.searchsorted(self.gap_edges, gap_key, "right")
            level = rng.uniform(-0.5, GAP_QUANTILES - 0.5, len(times)).clip(0, LAST_PLACE)
            left = level.astype(int)
            low = self.gaps[bins, left]
            high = self.gaps[bins, left + 1]
            later = times + low + (level - left) * (high - low)
            going = (margins > -MAX_RISK) & (times < latest) & (later <= latest + (high - low))
            later = self._on_grid(later, step)
            before = (later - times)[going]
            times = later[going]
            owners = owners[going]
            if not len(times):
                break
        times, owners, margins = map(np.concatenate, zip(*drawn, strict=True))
        order = np.argsort(owners, kind="stable")
        return times[order], owners[order], margins[order]

    def kept(self, owners: Index, margins: Array, states: Array) -> Mask:
        """Mark the rows of `draw_times` up to each record's end, given their `states`."""
        ends = (self.risks[0] + states @ self.risks[1:]).clip(-MAX_RISK, MAX_RISK) > margins
        earlier = ends.cumsum() - ends
        return earlier == earlier[np.arange(len(owners)) - places_in_runs(starts(owners))]

    def draw_empty(
        self, times: Array, owners: Index, firsts: Mask, rng: np.random.Generator
    ) -> Mask:
        """Mark empty cells (n, columns) of sorted rows, given those of the first rows."""
        place = places_in_runs(starts(owners))
        empty = np.zeros((len(times), firsts.shape[1]), bool)
        empty[place == 0] = firsts & self.empty_at_first
        counts = empty.astype(float)
        bins = np.searchsorted(self.empty_edges, times, "right")
        order = np.argsort(place, kind="stable")
        possible = [j for j, odds in enumerate(self.empty_odds) if np.isfinite(odds).any()]
        for rows in np.split(order, np.bincount(place).cumsum()[:-1])[1:]:
            so_far = counts[rows - 1] / place[rows, None]
            for j in possible:
                features = _empty_features(j, empty[rows], empty[rows - 1], so_far, place[rows])
                odds = self.empty_odds[j, bins[rows]] + features @ self.empty_weights[j]
                empty[rows, j] = rng.logistic(size=len(rows)) < odds
            counts[rows] = counts[rows - 1] + empty[rows]
        return empty

    def _on_grid(self, times: Array, step: float | None) -> Array:
        if len(self.grid):
            return self.grid[np.searchsorted((self.grid[1:] + self.grid[:-1]) / 2, times)]
        return np.round(times / step) * step if step else times


def _edges(key: Array) -> Array:
    """The least value of each bin but the first. A key with few values gets a bin for each."""
    distinct = np.unique(key)
    if len(distinct) <= min(MAX_KNOTS, len(key) / SHARED_TIME):
        return distinct[1:]
    bins = int(np.clip(len(key) // BIN_ROWS, 1, MAX_BINS))
    return np.unique(np.sort(key)[np.arange(bins) * len(key) // bins] if len(key) else key)[1:]


def _best_key(keys: Array, target: np.ndarray) -> tuple[int, Array]:
    """The key (keys, n) whose bins best predict `target` (n,), left out, and its edges."""
    errors = []
    for key in keys:
        bins = np.searchsorted(_edges(key), key, "right")
        others = np.bincount(bins, target)[bins] - target
        guesses = others / (np.bincount(bins)[bins] - 1).clip(1)
        errors.append(np.square(target - guesses).sum())
    best = int(np.argmin(errors))
    return best, _edges(keys[best])


def _binned_odds(key: Array, edges: Array, marks: Mask) -> tuple[Array, Array]:
    """The log odds of `marks` (n,) in each bin, and for each row. They are −inf if none is set."""
    bins = np.searchsorted(edges, key, "right")
    hits = np.bincount(bins, marks, len(edges) + 1) + PSEUDO_ROWS * marks.sum() / max(len(key), 1)
    sizes = np.bincount(bins, minlength=len(hits)) + PSEUDO_ROWS
    odds = logit((hits / sizes).clip(0, MAX_CHANCE))
    return odds, odds[bins]


def _logistic(features: Array, marks: Mask, offsets: Array) -> Array:
    """The weights of a ridge logistic regression, by damped Newton steps."""
    weights = np.zeros(features.shape[1])
    for _ in range(NEWTON_STEPS):
        chances = expit(offsets + features @ weights)
        curvature = features.T * (chances * (1 - chances)) @ features + RIDGE * np.eye(len(weights))
        step = np.linalg.solve(curvature, features.T @ (marks - chances) - RIDGE * weights)
        weights += step / max(np.abs(step).max(), 1)
    return weights


def _empty_features(j: int, empty: Mask, previous: Mask, so_far: Array, place: Index) -> Array:
    """What a cell's emptiness follows: its row's earlier cells, and its column's earlier rows."""
    earlier = empty & (np.arange(empty.shape[1]) < j)
    trust = place / (place + 2)
    own = [np.ones(len(place)), previous[:, j], trust, trust * so_far[:, j]]
    return EMPTY_GAIN * np.column_stack([*own, earlier])
