"""A schema's bounds and rules, as linear constraints on a row's codes."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from metagen.datasets import Schema
from metagen.generative.law import Array, Mask

ROUNDING = 1e-12  # of a value, that floating-point sums may lose
MIN_PIVOT = 1e-9  # A smaller coefficient is what an earlier elimination left of a zero.


class Elimination(NamedTuple):
    """The cells that equalities fix: codes[:, pivots] = codes @ matrix + offset.

    `log_det` is the log of the factor by which the equalities stretch those cells.
    """

    pivots: list[int]
    matrix: Array
    offset: Array
    log_det: float

    def apply(self, codes: Array) -> Array:
        """Overwrite the pivots of `codes` (..., columns). One that needs an empty cell is NaN."""
        if self.pivots:
            solved = np.nan_to_num(codes) @ self.matrix + self.offset
            codes[..., self.pivots] = np.where(np.isnan(codes) @ (self.matrix != 0), np.nan, solved)
        return codes


class Constraints:
    """The bounds `low` and `high` of each column, and the rules `matrix @ codes ≤ or = constants`.

    Each equality makes one column `derived`: it has no coordinate, and is computed from the rest.

    Args:
        schema: Holds the bounds and the rules.
        fixed: The positions of the columns that may not be computed from others.
    """

    def __init__(self, schema: Schema, fixed: Collection[int] = ()) -> None:
        self.schema = schema
        self.rules = schema.rules
        names = list(schema.columns)
        self.low = np.array([-np.inf if f.low is None else f.low for f in schema.fields])
        self.high = np.array([np.inf if f.high is None else f.high for f in schema.fields])
        self.matrix = np.zeros((len(self.rules), len(names)))
        for row, rule in zip(self.matrix, self.rules, strict=True):
            for name, coefficient in rule.terms:
                row[names.index(name)] += coefficient
        self.constants = np.array([rule.constant for rule in self.rules])
        self.tolerances = np.array([rule.tolerance for rule in self.rules])
        self.equal = np.array([rule.equality for rule in self.rules], bool)
        sums = [[names.index(name) for name, _ in r.terms] for r in self.rules if r.equality]
        preferred = dict.fromkeys([s[0] for s in sums] + [j for s in sums for j in s])
        self._order = [j for j in preferred if j not in fixed]
        self._system = np.column_stack([self.matrix, self.constants])[self.equal]
        self.derived, matrix, offset, _ = self.eliminate(np.ones(len(names), bool))
        self._system = np.column_stack([np.eye(len(names))[self.derived] - matrix.T, offset])
        self._order.sort(key=lambda j: j not in self.derived)

    def eliminate(self, unknown: Mask) -> Elimination:
        """Solve the equalities for as many of the `unknown` columns as they fix."""
        system = self._system.copy()
        pivots: dict[int, int] = {}
        log_det = 0.0
        for j in (j for j in self._order if unknown[j]):
            free = [
                i for i, row in enumerate(system) if i not in pivots and abs(row[j]) > MIN_PIVOT
            ]
            if free:
                log_det += np.log(abs(system[free[0], j]))
                row = system[free[0]] / system[free[0], j]
                system -= np.outer(system[:, j], row)
                system[free[0]] = row
                pivots[free[0]] = j
        matrix = -system[list(pivots), :-1].T
        matrix[list(pivots.values())] = 0
        return Elimination(list(pivots.values()), matrix, system[list(pivots), -1], log_det)

    def patterns(self, unknown: Mask) -> tuple[list[Elimination], np.ndarray]:
        """The distinct eliminations for rows with `unknown` cells (n, columns), and each row's."""
        if not self.equal.any():
            return [self.eliminate(np.zeros(len(self.low), bool))], np.zeros(len(unknown), int)
        involved = unknown & self.matrix[self.equal].any(0)
        distinct, which = np.unique(involved, axis=0, return_inverse=True)
        return [self.eliminate(pattern) for pattern in distinct], which.ravel()

    def completed(self, codes: Array) -> Array:
        """A copy of `codes` (n, columns) with the empty cells that the known ones fix."""
        codes = codes.copy()
        if not self.equal.any():
            return codes
        eliminations, which = self.patterns(np.isnan(codes))
        for k, elimination in enumerate(eliminations):
            codes[which == k] = elimination.apply(codes[which == k])
        return codes

    def excess(self, codes: Array) -> Array:
        """By how much rows (..., columns) miss each rule; 0 if they keep it or lack its cells."""
        if not self.rules:
            return np.zeros((*codes.shape[:-1], 0))
        misses = np.stack([rule.excess(codes, self.schema.columns) for rule in self.rules], -1)
        rounding = ROUNDING * np.abs(np.nan_to_num(codes)) @ np.abs(self.matrix).T
        slack = self.equal * (self.tolerances + rounding)
        return np.fmax(misses - slack, 0)

    def broken(self, codes: Array) -> Mask:
        """Mark the rules that the known cells of rows (n, columns) break beyond rounding."""
        return self.excess(codes) > ~self.equal * self.tolerances

    def outside(self, codes: Array) -> Mask:
        """Mark the cells of rows (..., columns) that lie beyond their bounds."""
        rounding = ROUNDING * np.abs(codes)
        return (codes + rounding < self.low) | (codes - rounding > self.high)

    def limits(self, codes: Array) -> tuple[Array, Array]:
        """The least and the most that each cell can be: its value, or if empty its bounds."""
        empty = np.isnan(codes)
        return np.where(empty, self.low, codes), np.where(empty, self.high, codes)
