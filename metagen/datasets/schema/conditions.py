"""Cells that do not apply, as in `debt is empty when loans = 0`: the rule, its text, its search."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from metagen.datasets.reading.names import Names
from metagen.datasets.schema.field import Field
from metagen.datasets.schema.levels import UNKNOWN
from metagen.datasets.schema.rules import quoted
from metagen.errors import InputError

MIN_CASES = 20  # A value must empty a column in this many independent cases.
MAX_CHANCE = 1e-9  # Luck must do so less often than this, as thousands of pairs are tried.
MAX_EMPTY_ELSEWHERE = 0.5  # A column that is mostly empty anyway shows no rule.
MAX_VALUES = 30  # A column of more values than this controls others only by its zero.
_TEXT = re.compile(r"\s*(`[^`]+`|.+?) is empty (?:when|if) (`[^`]+`|.+?) ?(?:==?| is ) ?(.+)", re.S)
_VALUE = re.compile(r'\s*(?:("(?:[^"\\]|\\.)*")|\'([^\']*)\'|(.+?))\s*(?: or |$)', re.S)


@dataclass(frozen=True)
class Condition:
    """The rule that a column is empty in the rows where another has one of some values.

    Attributes:
        column: The name of the column whose cells do not apply.
        controller: The name of the column that decides.
        codes: The controller's codes at which `column` is empty.
        declared: Whether the user declared it. A detected condition is a guess.
        text: How it is written.
    """

    column: str
    controller: str
    codes: tuple[float, ...]
    declared: bool = False
    text: str = field(default="", compare=False, repr=False)

    def __str__(self) -> str:
        return self.text or _written(self.column, self.controller, self.codes)

    def holds(self, codes: NDArray[np.float64], columns: Sequence[str]) -> NDArray[np.bool_]:
        """Mark the rows of `codes`, whose last axis is `columns`, where `column` must be empty."""
        return np.isin(codes[..., columns.index(self.controller)], self.codes)

    def broken(self, codes: NDArray[np.float64], columns: Sequence[str]) -> NDArray[np.bool_]:
        """As `holds`, for the rows of `codes` over `columns` where `column` is not empty."""
        return self.holds(codes, columns) & ~np.isnan(codes[..., columns.index(self.column)])


def is_condition(text: str) -> bool:
    """Whether the text of a rule is that of a condition, rather than of a sum or an order."""
    return bool(_TEXT.fullmatch(text))


def parse(text: str, fields: Sequence[Field], declared: bool) -> Condition:
    """The condition in `text`, such as `lender is empty when home = "rent" or "other"`."""
    found = _TEXT.fullmatch(text)
    assert found is not None
    names = Names([each.name for each in fields], f"the table of the rule {text!r}")
    column, controller = (fields[names.find(name.strip("`"))] for name in found.group(1, 2))
    try:
        values = [
            json.loads(double) if double else single or bare
            for double, single, bare in _VALUE.findall(found[3])
        ]
        codes = controller.encode(values)
    except ValueError:
        codes = np.array([np.nan])
    if np.isnan(codes).any() or (controller.categorical and UNKNOWN in codes):
        raise InputError(
            f"the rule {text!r} names a value that column {controller.name!r} cannot hold: write "
            'it as `a is empty when b = 0`, or as `a is empty when b = "x" or "y"`'
        )
    if column is controller:
        raise InputError(f"the rule {text!r} needs two different columns")
    return _condition(column, controller, codes, declared)


def detect_conditions(
    codes: np.ndarray,
    owners: np.ndarray,
    fields: Sequence[Field],
    controllers: Sequence[int],
    declared: Sequence[Condition],
) -> list[Condition]:
    """The conditions that explain the empty cells which the `declared` ones leave.

    Args:
        codes: The training rows, (n, len(fields)).
        owners: Each row's task, (n,).
        fields: The columns.
        controllers: The positions of the columns that may decide.
        declared: The user's conditions.
    """
    empty = np.isnan(codes)
    if not empty.any():
        return []
    emptied: dict[int, dict[int, list[float]]] = {}  # By column and then by controller, its values.
    for k, value in _candidates(codes, controllers):
        rows = np.flatnonzero(codes[:, k] == value)
        # Most columns have a known cell in the first few rows, and need no look at the others.
        for j in np.flatnonzero(empty[rows[:MIN_CASES]].all(0)).tolist():
            if empty[rows, j].all():
                emptied.setdefault(j, {}).setdefault(k, []).append(value)
    names = [each.name for each in fields]
    found = []
    for j, emptying in sorted(emptied.items()):
        unexplained = np.ones(len(codes), bool)
        for condition in declared:
            if condition.column == names[j]:
                unexplained &= ~condition.holds(codes, names)
        # The controller that explains most goes first, and leaves its near-copies nothing.
        while emptying:
            chances = {
                k: _log_chance(empty[:, j], codes[:, k], at, owners, unexplained)
                for k, at in emptying.items()
            }
            best = min(chances, key=chances.__getitem__)
            if chances[best] > np.log(MAX_CHANCE):
                break
            found.append(_condition(fields[j], fields[best], np.array(emptying.pop(best)), False))
            unexplained &= ~found[-1].holds(codes, names)
    return found


def _candidates(codes: np.ndarray, controllers: Sequence[int]) -> Iterator[tuple[int, float]]:
    """Each column's position with each of its values that is common enough to show a rule."""
    for k in controllers:
        values, counts = np.unique(codes[:, k], return_counts=True)
        common = (counts >= MIN_CASES) & ~np.isnan(values)
        if len(values) > MAX_VALUES:
            common &= values == 0
        yield from ((k, value) for value in values[common].tolist())


def _log_chance(
    empty: np.ndarray,
    controller: np.ndarray,
    values: list[float],
    owners: np.ndarray,
    unexplained: np.ndarray,
) -> float:
    """The log of the chance that luck empties all rows with these `values`, or 0 if too few."""
    ruled = np.isin(controller, values)
    others = unexplained & ~ruled & ~np.isnan(controller)
    rate = (empty[others].sum() + 1) / (others.sum() + 2)
    # A task that never records the column is one case, however many rows it has.
    records = np.bincount(owners, ~empty) > 0
    rows = np.bincount(owners, ruled & unexplained)
    cases = np.where(records, rows, rows > 0).sum()
    if cases < MIN_CASES or rate >= MAX_EMPTY_ELSEWHERE:
        return 0.0
    return float(cases * np.log(rate))


def _condition(column: Field, controller: Field, codes: np.ndarray, declared: bool) -> Condition:
    codes = np.unique(codes)
    values = controller.decode(codes).tolist()
    text = _written(column.name, controller.name, values)
    return Condition(column.name, controller.name, tuple(codes.tolist()), declared, text)


def _written(column: str, controller: str, values: Sequence[object]) -> str:
    spelled = (json.dumps(v, ensure_ascii=False, default=str).removesuffix(".0") for v in values)
    return f"{quoted(column)} is empty when {quoted(controller)} = {' or '.join(spelled)}"
