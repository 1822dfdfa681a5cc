"""What a cell holds: a number as people write it, nothing, a word, or a name."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache
from numbers import Real

import numpy as np
import pandas as pd

MISSING = {"", "-", "–", "—", ".", "?", "na", "n/a", "#n/a", "<na>", "nan", "none", "null"}
_PLAIN = re.compile(r"[-+.\deE\s]*")
_DECORATION = str.maketrans("−－．，’\xa0\u202f\u2009", "--.,'   ")
_CURRENCY = re.compile("[$€£¥₹]")
_NEGATIVE = re.compile(r"\( ?([\d.,][^()]*?) ?\)|([\d.,][^()]*?) ?-")  # As in accounts: (5) and 5-.
_HARMLESS = re.compile(r"[-+]?[\d .,'%$€£¥₹]*([eE][-+]?\d+)?")
_FORMULA = r"'*[-=+@\t\r]"
_WIDE = re.compile("[\uff00-\uffef]+")  # Full-width Latin letters, and half-width kana.
_GROUPED = re.compile(r"(?<![\d.,])[1-9]\d{0,2}[.,]\d{3}(?![\d.,])")
UNCOMPUTED = "#UNCOMPUTED!"  # Stands for a sheet's formula whose value was never stored.


class Percentage(float):
    """A sheet's share that is shown as a percentage. It is 0.8, and 80 in a column of those."""

    @property
    def shown(self) -> float:
        """The number before the percent sign."""
        return float(Decimal(repr(self)) * 100)


class Ambiguous(str):
    """A file's cell such as 1.234, which keeps what the file said of its decimal mark.

    Unlike a frame's `attrs`, a cell survives a merge, a join or a concatenation.

    Attributes:
        mark: Its decimal mark, or None if the file left that open.
        delimiter: The file's delimiter.
    """

    mark: str | None = None
    delimiter: str | None = None


def _spelling(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} ']\d{{3}})+)"
    return re.compile(rf"[-+]?(({whole}([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?|inf|infinity)", re.I)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def number(cell: object, mark: str) -> float | None:
    """The value of `cell` under the decimal `mark`: NaN if it is empty, None if it is a word."""
    if not isinstance(cell, str):
        if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            return float(cell) if not isinstance(cell, int) or abs(cell) < 1e308 else math.inf
        return np.nan if cell is None or cell is pd.NA or cell is pd.NaT else None
    text = (cell if cell.isascii() else cell.translate(_DECORATION)).strip()
    if text.lower() in MISSING:
        return np.nan
    if text[-1] in ")-" and (negative := _NEGATIVE.fullmatch(text)):
        text = f"-{negative[1] or negative[2]}"
    if not _SPELLINGS[mark].fullmatch(text):
        return None
    digits = text.replace("," if mark == "." else ".", "").replace(" ", "").replace("'", "")
    return float(digits.replace(",", "."))


def numbers(cells: np.ndarray, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's values, and a mask of its words. Words and empty cells are NaN."""
    if mark == "." and set(map(type, cells)) == {str} and _PLAIN.fullmatch("".join(cells)):
        try:
            return np.where(cells == "", "nan", cells).astype(float), np.zeros(len(cells), bool)
        except ValueError:
            pass  # Dates, say: they use the same characters.
    values = [number(cell, mark) for cell in cells]
    return np.array(values, float), np.array([value is None for value in values], bool)


def without_currency(cells: np.ndarray) -> np.ndarray:
    """A column of amounts in one currency, less its sign. ($5) is how accountants write −5."""
    signs = set(_CURRENCY.findall("".join(cell for cell in cells if isinstance(cell, str))))
    if len(signs) != 1:
        return cells
    (sign,) = signs

    def amount(cell: object) -> object:
        if not isinstance(cell, str) or sign not in cell:
            return cell
        before, after = (part.strip() for part in cell.split(sign, 1))
        text = cell if before[-1:].isdigit() and after[:1].isdigit() else before + after
        text = "0" if text == "-" else re.sub(r"^\((.*)\)$", r"-\1", text)
        return text if is_number(text) else cell

    return np.fromiter(map(amount, cells), object, len(cells))


def without_percent(cells: np.ndarray) -> np.ndarray:
    """A column less the percent signs that end its cells."""

    def plain(cell: object) -> object:
        if isinstance(cell, Percentage):
            return cell.shown
        return cell.rstrip().removesuffix("%") if isinstance(cell, str) and "%" in cell else cell

    return np.fromiter(map(plain, cells), object, len(cells))


def bare(cells: np.ndarray) -> np.ndarray:
    """A column less its percent signs and its currency."""
    return without_currency(without_percent(cells))


def is_percentage(cell: object) -> bool:
    """Whether `cell` ends in %, or is shown so in its sheet."""
    return isinstance(cell, Percentage) or (isinstance(cell, str) and cell.rstrip().endswith("%"))


def is_ambiguous(cell: object) -> bool:
    """Whether `cell` holds digits such as 1.234, whose value depends on the decimal mark."""
    return isinstance(cell, str) and _GROUPED.search(cell) is not None


def as_text(cell: object) -> object:
    """A cell of UTF-8 bytes, as old Parquet files hold their strings, as text. Others stay."""
    try:
        return cell.decode() if isinstance(cell, bytes) else cell
    except UnicodeDecodeError:
        return cell


def narrowed(text: str) -> str:
    """`text` with full-width letters as plain ones. Unlike with all of NFKC, m² stays m²."""
    if text.isascii():
        return text
    return _WIDE.sub(lambda wide: unicodedata.normalize("NFKC", wide[0]), text)


def is_number(cell: object) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    values = (number(cell, mark) for mark in ".,")
    return any(value is not None and not math.isnan(value) for value in values)


def is_empty(cell: object) -> bool:
    """Whether `cell` holds nothing, or a marker such as NA."""
    value = number(cell, ".")
    return value is not None and math.isnan(value)


def is_word(cell: object) -> bool:
    """Whether `cell` is neither empty nor a number."""
    return number(cell, ".") is None and number(cell, ",") is None


def mark_evidence(cells: Iterable[object]) -> tuple[int, str | None]:
    """Return how many more cells need a decimal point than a comma, and one that takes either."""
    lead, either = 0, None
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            point, comma = number(cell, "."), number(cell, ",")
            lead += (comma is None) - (point is None)
            if point is not None and comma is not None and abs(point - comma) > 0:
                either = either or cell
            if abs(lead) > 10:
                break
    return lead, either


def name(cell: object) -> str:
    """A cell as the name of a task or a column. It undoes `escape`."""
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, float | np.floating):  # One empty cell turns a column of ids into floats.
        return "" if np.isnan(cell) else str(cell).removesuffix(".0")
    return unescape(unicodedata.normalize("NFC", str(cell)).strip())


def key(label: object) -> str:
    """What two spellings of one column's name have in common."""
    return _key(label if isinstance(label, str) else name(label))


@lru_cache(maxsize=4096)  # Every question looks up the same few names, many times each.
def _key(text: str) -> str:
    return " ".join(narrowed(name(text)).casefold().removeprefix("# ").split())


def escape(text: str) -> str:
    """Mark a name that a spreadsheet would run as a formula, as spreadsheets themselves do."""
    return f"'{text}" if re.match(_FORMULA, text) else text


def escape_cell(cell: object) -> object:
    """As `escape`, but a number such as -5, in any spelling, stays a number."""
    if isinstance(cell, Percentage):
        return f"{name(cell.shown)}%"
    return escape(cell) if isinstance(cell, str) and not _HARMLESS.fullmatch(cell) else cell


def unescape(text: str) -> str:
    """Undo `escape`."""
    return text[1:] if text[:1] == "'" and re.match(_FORMULA, text) else text
