"""What a column holds: measurements, or text, dates, ids or a saved index."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

MEASUREMENT, INDEX = "numbers", "no name, whole numbers"
NAMELESS = re.compile(r"Unnamed: \d+")
ID_NAME = re.compile(r"(?i:(^|[\W_])id$|^id[\W_]|^(index|row|level_0)$)|[a-z](Id|ID)$")
_DATE_NAME = re.compile(r"(?i:(^|[\W_])date($|[\W_])|^(day|datum|fecha)$)|[a-z]Date$")


class Numbers(NamedTuple):
    """A column's values, NaN where a cell is empty or a word, and a mask of the words."""

    values: np.ndarray
    words: np.ndarray


def kind_of(label: Hashable, parts: list[Numbers]) -> str:
    """`MEASUREMENT`, or what else a column is, in a warning's words. Each table gives a part."""
    values = np.concatenate([part.values for part in parts])
    values = values[~np.isnan(values)]
    words = sum(int(part.words.sum()) for part in parts)
    whole = bool((values == values.round()).all())
    if NAMELESS.match(str(label)):
        return INDEX if whole and not words else "no name"
    if words > len(values):
        return "text or dates"
    if not len(values):
        return "empty"
    if whole and isinstance(label, str):
        if counts_rows(values) or ID_NAME.search(label):
            return "ids"
        if are_dates(label, values):
            return "dates"
    return MEASUREMENT


def counts_rows(values: np.ndarray) -> bool:
    """Whether whole numbers number the rows, even after some rows were dropped or moved."""
    if len(values) < 20:
        return False
    gaps = np.diff(np.sort(values))
    in_order = (np.diff(values) > 0).mean() >= 0.8
    return bool(gaps.all() and (gaps == 1).mean() >= (1 / 3 if in_order else 0.9))


def are_dates(label: str, values: np.ndarray) -> bool:
    """Whether numbers are dates: all like 20240131, or like Excel's 45322 under a date's name."""
    if _DATE_NAME.search(label) and (abs(values - 4e4) < 2e4).all():
        return True
    if not (np.abs(values) < 1e8).all() or (values % 1).any():
        return False
    parts = ((values // 10_000, 1900, 2100), (values // 100 % 100, 1, 12), (values % 100, 1, 31))
    return all(low <= part.min() and part.max() <= high for part, low, high in parts)
