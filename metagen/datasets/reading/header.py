"""Find the header among the first rows of a sheet or a text file."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells
from metagen.datasets.reading.frames import NoRowsError
from metagen.datasets.reading.kinds import NAMELESS
from metagen.errors import InputError, check_count, warn

Grid = dict[int, list[Any]]  # The rows that are not blank, by their number in the file.
_TOTAL = re.compile(r"(grand )?(totals?|sum):? *", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].{0,20}[)\]]|[a-zµμ]{1,4}[23]?/[a-z]{1,4}[23]?|[%‰$€£]|\w{0,4}[°²³]\w?|[kcmnµμ]?[gmlsvw]"
    r"|h|hrs?|mins?|secs?|(second|minute|hour|day|year|met[er]{2}|mile|degree|count|pixel|unit)s?"
    r"|[hk]?pa|k?hz|kwh|mph|kph|bpm|mmhg|ppm|db|lbs?|ft|in|deg ?[cf]?|usd|eur|px",
    re.IGNORECASE,
)
MAX_PADDING = 20_000_000  # The empty cells that short rows may stand for.


def framed(grid: Grid, source: str, header: int | None, expected: Sequence[str]) -> pd.DataFrame:
    """The rows below the header, labelled by it. Without a header, columns count from 0.

    `header` is the header's row number, 0 for none, or None to find it. The names that the caller
    has `expected` tell a header from a title or from data.
    """
    if not grid:
        raise NoRowsError(f"{source} is empty")
    if header is None:
        header = _find(dict(islice(grid.items(), 40)), source, expected)
    elif check_count("header", header, low=0) and header not in grid:
        raise InputError(f"{source} has nothing in row {header}, which --header names")
    names = [cells.name(cell) for cell in grid.get(header, [])]
    body = {number: row for number, row in grid.items() if number > header}
    totals = [n for n, row in body.items() if isinstance(row[0], str) and _TOTAL.fullmatch(row[0])]
    if totals == [max(grid)]:
        warn(f"{source}: left out the last row, which looks like totals")
        body.popitem()
    if not body:
        raise NoRowsError(f"{source} is empty: it has no rows below its header")
    if names and all(len(row) == len(names) + 1 and row[-1] != "" for row in body.values()):
        names.insert(0, "")  # R writes no header cell above its row names.
        firsts = [cells.name(row[0]) for row in body.values()]
        if not any(firsts == [str(n + k) for n in range(len(body))] for k in (0, 1)):
            warn(
                f"{source}: every row has one cell more than the header, and its first was taken "
                "for a row name; if not, quote the cells that hold the delimiter"
            )
    if names and _holds_units(list(islice(body.values(), 40))):
        warn(f"{source}: left out row {min(body)}, which looks like units")
        del body[min(body)]
    width = len(names) or Counter(map(len, body.values())).most_common(1)[0][0]
    names = ["" if NAMELESS.match(name) else name for name in names or [""] * width]
    used, block = _block(body, names, source)
    for index, cell in enumerate(block.ravel()):
        if type(cell) is str and cell[:1] == "'":
            block.flat[index] = cells.unescape(cell)
    labels = [names[j] or f"Unnamed: {j}" for j in used]
    # pandas writes 0, 1, 2, … above columns that have no names, and nothing above its index.
    counted = [str(j) for j in range(len(used))]
    if header and len(used) > 1 and labels == ["Unnamed: 0", *counted[:-1]]:
        return pd.DataFrame(block[:, 1:], list(body), dtype=object)
    named = header and labels != counted
    return pd.DataFrame(block, list(body), labels if named else None, dtype=object)


def check_padding(rows: int, columns: int, cells: int, source: str) -> None:
    """Refuse a table that a few `cells` would stretch to very many."""
    if rows * columns - cells > MAX_PADDING:
        raise InputError(
            f"{source} spans {rows:,} rows and {columns:,} columns, nearly all empty: remove the "
            "stray cells"
        )


def _block(body: Grid, names: list[str], source: str) -> tuple[list[int], np.ndarray]:
    """The columns that have a name or a cell, and their cells. Short rows end in empty cells."""
    width, held = len(names), {j for j, name in enumerate(names) if name}
    for number, row in body.items():
        if any(map(cells.name, row[width:])):
            raise InputError(
                f"{source}, row {number}: {len(row)} cells where {width} are expected; quote the "
                "cells that hold the delimiter, or set --delimiter or --header"
            )
        if len(held) < width:
            held.update(j for j, c in enumerate(row) if j not in held and c != "" and cells.name(c))
    used = sorted(held)
    check_padding(len(body), len(used), sum(map(len, body.values())), source)
    rows = [
        row if len(row) == len(used) == width else [row[j] if j < len(row) else "" for j in used]
        for row in body.values()
    ]
    return used, np.array(rows, object).reshape(len(rows), len(used))


def _holds_units(rows: list[list[Any]]) -> bool:
    """Whether the first of `rows` has words, and no number, above the others' numbers."""
    first, *others = rows
    if others and len(first) > 1 and {*map(cells.name, first)} <= {"", "-", "–", "—"}:
        return True  # Columns that have no unit.
    columns = [[row[j] for row in others if j < len(row)] for j in range(min(len(first), 1000))]
    words = []
    for cell, below in zip(first, columns, strict=False):
        if cells.is_number(cell):
            return False
        if sum(map(cells.is_number, below)) > sum(map(cells.is_word, below)):
            words += [cell] * cells.is_word(cell)
        elif cells.is_word(cell) and cell in below:  # A task or a level: this is a row of data.
            return False
    return len(words) > 1 or any(map(_is_unit, words))


def _is_unit(cell: object) -> bool:
    return bool(_UNIT.fullmatch(cells.name(cell)))


def _find(top: Grid, source: str, expected: Sequence[str]) -> int:
    wanted = {cells.key(name) for name in expected}
    hits = {n: wanted.intersection(map(cells.key, row)) for n, row in top.items()}
    words = {n: {j for j, cell in enumerate(row) if cells.is_word(cell)} for n, row in top.items()}
    best = max(top, key=lambda n: (len(hits[n]), len(words[n])))
    # `--task 0` points into a table without a header, whose cells may well be 0.
    if not all(map(cells.is_number, hits[best])) or len(hits[best]) == len(top[best]):
        return best

    held = {n: {j for j, cell in enumerate(row) if cells.is_number(cell)} for n, row in top.items()}
    numeric = set().union(*list(held.values())[len(top) // 2 :])
    data = (n for n in top if len(held[n] & numeric) >= max(len(numeric) / 2, 1))
    first = next((n for n in data if not words[n] & numeric), None)
    if first is None:
        return max(top, key=lambda n: len(words[n]))
    if above := [n for n in top if n < first]:
        best = max(above, key=lambda n: (len(words[n]), n))
        units = sum(map(_is_unit, top[best]))
        if 2 * units > len(words[best]) and len(words.get(best - 1, ())) >= len(words[best]):
            return best - 1
        # Or is it data with a stray word?
        if held[best] & numeric or (len(top[best]) == 1 and words.get(best - 1)):
            warn(f"{source}: row {best} was read as the header; if it is another, set --header")
        return best

    # The first row looks like data, as does a header such as 0, 1, 2 or 2019, 2020.
    row = [name for name in map(cells.name, top[first]) if cells.is_number(name)]
    if len(row) > 1 and row == [str(j) for j in range(len(row))]:
        return first
    if all(map(str.isdecimal, row)) and all(float(a) < float(b) for a, b in pairwise(row)):
        warn(f"{source}: row {first} was read as data; if it is the header, pass --header {first}")
    return 0
