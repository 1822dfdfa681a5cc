"""Recognise an asked row as one of the adapted rows, so that it does not vouch for itself."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from metagen.datasets import Schema
from metagen.generative.law import NO_TWIN, Array, Index, Mask, Rows

MIN_FITTING = 0.8  # of the rows with an adapted row's label, or the labels are taken for chance
MAX_TRIES = 8  # rows of one label or one time that are compared with an asked row
MAX_REPEATS = 0.05  # where more of the adapted rows repeat, equal cells prove nothing
MIN_VARIETY = 100  # times as many possible rows as the task has, for a match not to be chance

Test = Callable[[Index, Index], Mask]  # of the positions of asked rows and of their candidates


def index_labels(index: pd.Index) -> Index:
    """A whole number for each label of `index`, which equal labels share in any process."""
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu":
        return np.asarray(index, np.int64)
    if index.dtype == object:  # Any Python object may be a label.
        index = pd.Index([str(label) for label in index], dtype=object)
    return pd.util.hash_pandas_object(index).to_numpy().view(np.int64)


class Twins:
    """Pairs asked rows with adapted rows of their task. Several may be paired with one.

    Args:
        schema: The columns.
        adapted: The rows that the tasks were adapted to.
        asked: The rows of a question.
        target: The column that is predicted, which takes no part.
    """

    def __init__(self, schema: Schema, adapted: Rows, asked: Rows, target: int | None) -> None:
        self.schema = schema
        self.adapted = adapted
        self.asked = asked
        self.compared = np.arange(len(schema.fields)) != target
        varies = [not field.covariate and field.name != schema.time for field in schema.fields]
        self.telling = self.compared & varies
        self.found = np.full(len(asked), NO_TWIN)

    def by_time(self) -> Index:
        """Each row's twin (n,): the row of its time. Repeated times go by cells, then by order."""
        self._pair(*self._cell_keys(), self._anything)
        keys = self._time_keys()
        self._pair(*keys, self._agrees)
        self._pair(*keys, lambda _, candidates: ~np.isin(candidates, self.found))
        self._pair(*keys, self._fits)
        return self.found

    def completions(self) -> Index:
        """Each row's twin (n,): a row of its time that none of its cells contradicts."""
        self._pair(*self._time_keys(), self._fits)
        return self.found

    def by_label(self, own_labels: Index, labels: Index, same_target: Test) -> Index:
        """Each row's twin (n,): the row with its index label and its cells, or its cells alone.

        Args:
            own_labels: The `index_labels` of the adapted rows.
            labels: Those of the asked rows.
            same_target: Whether rows hold the same value in the predicted column. It decides only
                where they share no other telling cell.
        """

        def agrees(rows: Index, candidates: Index) -> Mask:
            fits = self._fits(rows, candidates)
            shown = self._shares(rows, candidates)
            if (undecided := fits & ~shown).any():
                shown[undecided] = same_target(rows[undecided], candidates[undecided])
            return fits & shown

        own_keys = _keys(self.adapted.owners, own_labels[:, None])
        keys = _keys(self.asked.owners, labels[:, None])
        # Two tables that are both numbered from 0 share their labels by accident.
        self._pair(own_keys, keys, self._fits)
        fitting = (self.found != NO_TWIN).sum()
        self.found[:] = NO_TWIN
        if fitting >= MIN_FITTING * np.isin(keys, own_keys).sum():
            self._pair(own_keys, keys, agrees)
        if (self.found == NO_TWIN).any():
            own_keys, keys = self._cell_keys()
            self._pair(own_keys, keys, lambda rows, _: self._is_singular(rows, own_keys))
        return self.found

    def _pair(self, own_keys: Index, keys: Index, accepts: Test) -> None:
        """Pair the unpaired rows with adapted rows of their key: the k-th first with the k-th."""
        order = own_keys.argsort(kind="stable")
        ranked = own_keys[order]
        first = np.searchsorted(ranked, keys)
        counts = np.searchsorted(ranked, keys, "right") - first
        most = counts[self.found == NO_TWIN].max(initial=0)
        ranks = _ranks_among_equals(keys) if most > 1 else np.zeros_like(keys)
        for shift in range(min(most, MAX_TRIES)):
            rows = np.flatnonzero((self.found == NO_TWIN) & (counts > shift))
            candidates = order[first[rows] + (ranks[rows] + shift) % counts[rows]]
            accepted = accepts(rows, candidates)
            self.found[rows[accepted]] = candidates[accepted]

    def _cell_keys(self) -> tuple[Index, Index]:
        return self._keys_of(self.compared)

    def _time_keys(self) -> tuple[Index, Index]:
        return self._keys_of(np.array([name == self.schema.time for name in self.schema.columns]))

    def _keys_of(self, columns: Mask) -> tuple[Index, Index]:
        own_keys = _keys(self.adapted.owners, _bits(self.adapted.codes[:, columns]))
        return own_keys, _keys(self.asked.owners, _bits(self.asked.codes[:, columns]))

    def _anything(self, rows: Index, candidates: Index) -> Mask:
        return np.ones(len(rows), bool)

    def _fits(self, rows: Index, candidates: Index) -> Mask:
        """Whether no cell that both know differs."""
        differences = self.asked.codes[rows] - self.adapted.codes[candidates]
        return np.count_nonzero(np.abs(differences[:, self.compared]) > 0, axis=1) == 0

    def _shares(self, rows: Index, candidates: Index) -> Mask:
        """Whether they have a cell in common that not every row of the task has."""
        equal = self.asked.codes[rows] == self.adapted.codes[candidates]
        return (equal & self.telling).any(1)

    def _agrees(self, rows: Index, candidates: Index) -> Mask:
        return self._fits(rows, candidates) & self._shares(rows, candidates)

    def _is_singular(self, rows: Index, own_keys: Index) -> Mask:
        """Whether another row of the task could hardly have the same cells by chance."""
        if len(np.unique(own_keys)) < (1 - MAX_REPEATS) * len(own_keys):
            return np.zeros(len(rows), bool)
        log_variety = np.zeros(len(self.telling))
        for j in np.flatnonzero(self.telling):
            field = self.schema.fields[j]
            values = self.adapted.codes[:, j]
            values = values[~np.isnan(values)]
            distinct = len(np.unique(values))
            is_continuous = field.step is None and not field.categorical and distinct == len(values)
            log_variety[j] = np.inf if is_continuous else np.log(max(distinct, 1))
        possible = np.where(np.isnan(self.asked.codes[rows]), 0, log_variety).sum(1)
        sizes = np.bincount(self.adapted.owners)[self.asked.owners[rows]]
        return possible >= np.log(MIN_VARIETY * sizes)


def _bits(codes: Array) -> Index:
    """Equal codes as equal integers: NaN has many bit patterns, and zero has two."""
    return np.where(np.isnan(codes), np.inf, codes + 0.0).view(np.int64)


def _keys(owners: Index, cells: Index) -> Index:
    """A 64-bit hash (n,) of each row's owner and `cells` (n, k)."""
    table = np.column_stack([owners, cells]).view(np.uint64)
    salts = _scrambled(np.arange(1, table.shape[1] + 1, dtype=np.uint64))
    return _scrambled(table + salts).sum(1, dtype=np.uint64).view(np.int64)


def _scrambled(x: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014), with Stafford's constants."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def _ranks_among_equals(keys: Index) -> Index:
    """How many earlier entries have each entry's key."""
    order = keys.argsort(kind="stable")
    ranks = np.empty(len(keys), np.int64)
    ranks[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return ranks
