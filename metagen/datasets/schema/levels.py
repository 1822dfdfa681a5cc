"""The levels of a category: which cells are one level, and which are empty."""

import ast
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells

Level = str | bool | int | float
UNKNOWN = -1.0
# These mark an empty cell among numbers, but among levels they may be North America or no pet.
DOUBTFUL = {"na", "n/a", "none", "-", "–", "—"}
TRUTH = {
    **dict.fromkeys(("false", "f", "no", "n", "0"), False),
    **dict.fromkeys(("true", "t", "yes", "y", "1"), True),
}


def as_level(cell: Any) -> Level:
    """A cell as a JSON value."""
    if isinstance(cell, np.bool_ | np.integer | np.floating | np.str_):
        cell = cell.item()
    if isinstance(cell, Decimal):
        # A float cannot tell ids of 18 digits apart.
        cell = int(cell) if cell.is_finite() and cell == cell.to_integral_value() else float(cell)
    if isinstance(cell, cells.Ambiguous | cells.Percentage):
        cell = str(cell) if isinstance(cell, str) else float(cell)
    if isinstance(cell, float) and not math.isfinite(cell):
        return str(cell)
    return cell if isinstance(cell, str | bool | int | float) else str(cell)


def key(level: Level) -> str:
    """What the spellings of one level have in common: `Yes`, `yes ` and `YES`, or 3 and 3.0."""
    return " ".join(cells.narrowed(cells.name(level)).casefold().split())


def is_missing(level: Level) -> bool:
    """Whether a cell is blank or a marker that names no level, such as NaN, NULL or ?."""
    return key(level) in cells.MISSING - DOUBTFUL and level != "Nan"


def merged(counts: Iterable[tuple[Level, int]]) -> dict[str, Level]:
    """The commonest spelling of each level, by its key."""
    totals: Counter[Level] = Counter()
    for level, count in counts:
        totals[level.strip() if isinstance(level, str) else level] += count
    spellings: dict[str, Level] = {}
    for level in sorted(totals, key=lambda level: (-totals[level], str(level))):
        spellings.setdefault(key(level), level)
    return spellings


def in_order(levels: Iterable[Level]) -> tuple[Level, ...]:
    """Numbers by value, then text by the alphabet, with "item 2" before "item 10"."""

    def place(level: Level) -> tuple[Any, ...]:
        if not isinstance(level, str):
            return (0, level)
        return (1, re.sub(r"\d+", lambda digits: digits[0].zfill(20), key(level)), level)

    return tuple(sorted(levels, key=place))


def are_codes(levels: Iterable[Level]) -> bool:
    """Whether the levels are abbreviations such as EU and APAC, among which NA is at home."""
    return all(re.fullmatch("[A-Z]{2,5}", str(level)) for level in levels)


class Lookup:
    """Finds a cell among levels: as it is spelled if it can, and else by what it means."""

    def __init__(self, levels: Sequence[Level], empty: Sequence[Level], boolean: bool) -> None:
        coded = list(enumerate(levels))[::-1]  # The first of two alike wins.
        self.exact = {level: code for code, level in coded}
        self.keys = {key(_as_meant(level)): code for code, level in coded}
        self.numbers = {cells.number(level, "."): code for code, level in coded}
        # Format 2 holds a Decimal level as a float.
        self.rounded = {level: code for code, level in coded if isinstance(level, float)}
        self.empty = set(map(key, empty))
        self.boolean = boolean

    def __call__(self, cell: Any) -> float:
        """The code of `cell`: NaN if it is empty, and `UNKNOWN` if it is a new level."""
        if cell is None:
            return math.nan
        level = cell if type(cell) is str else as_level(cell)
        if level in self.exact:
            return self.exact[level]
        if isinstance(cell, Decimal) and float(cell) in self.rounded:
            return self.rounded[float(cell)]
        if isinstance(level, str) and level.strip() in self.exact:
            return self.exact[level.strip()]
        if (spelling := key(level)) in self.keys:
            return self.keys[spelling]
        if self.boolean and spelling in TRUTH:
            return float(TRUTH[spelling])
        if spelling in self.empty or (spelling in cells.MISSING and spelling not in ("na", "none")):
            return math.nan
        # A frame may hold the code 02134 as a number, and a file holds every number as text.
        values = (cells.number(level, mark) for mark in ".,")
        value = next((value for value in values if value is not None), math.nan)
        codes = self.exact if isinstance(level, str) else self.numbers
        return codes.get(value, UNKNOWN) if abs(value) < 2**53 else UNKNOWN


def _as_meant(level: Level) -> Level:
    """Format 2 holds a level of bytes as Python prints it, such as "b'red'"."""
    if not isinstance(level, str) or not re.fullmatch(r"b('.*'|\".*\")", level):
        return level
    try:
        return str(cells.as_text(ast.literal_eval(level)))
    except (SyntaxError, ValueError):
        return level


def as_index(levels: Sequence[Level], dtype: str) -> pd.Index:
    """`levels` in the type `dtype`, or in a wider one if some do not fit it."""
    if dtype == "object":
        return pd.Index(levels, dtype=object)
    inferred = pd.Index(list(levels))
    try:
        if dtype.startswith("interval"):  # As pd.cut makes them: "(0, 10]".
            ends: Any = [tuple(map(float, str(level)[1:-1].split(","))) for level in levels]
            return pd.IntervalIndex.from_tuples(
                ends, "left" if "left" in dtype else "right"
            ).astype(dtype)
        index = inferred if dtype in ("", "str") else inferred.astype(dtype)
    except (ImportError, OverflowError, TypeError, ValueError):
        return inferred
    return index if list(map(as_level, index.tolist())) == list(levels) else inferred
