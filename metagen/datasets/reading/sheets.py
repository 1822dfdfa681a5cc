"""The cells of an xlsx sheet, as its reader sees them."""

import datetime as dt
import io
import re
import zipfile
from bisect import bisect_left, bisect_right
from typing import Any

from metagen.datasets.reading import cells
from metagen.datasets.reading.formats import require
from metagen.datasets.reading.frames import check_size
from metagen.datasets.reading.header import Grid, check_padding
from metagen.datasets.reading.names import listing
from metagen.errors import check_choice, warn

Rows = dict[int, dict[int, Any]]  # The cells that hold something, by their row and column from 1.

# openpyxl's streaming reader tells of neither, so they are looked up in the sheet's XML.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})"')
_UNCOMPUTED = re.compile(
    rb"<(?:\w+:)?c\s([^<>]*+)>\s*+<(?:\w+:)?f\b[^<>]*+>(?:[^<]*+</(?:\w+:)?f>)?\s*+"
    rb"(<(?:\w+:)?v\s*+(?:/>|></(?:\w+:)?v>))?\s*+</(?:\w+:)?c>"
)
_PLACE = re.compile(rb'\br="([A-Z]{1,3}\d{1,7})"')
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')  # In a number format, these are shown and scale nothing.


def sheet(content: bytes, source: str, title: str | None) -> Grid:
    """The sheet called `title`, or else the longest one that is visible."""
    require("openpyxl", "xlsx")
    from openpyxl import load_workbook  # Through pandas, #DIV/0! would pass for an empty cell.

    pages = load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
    if title is None:
        pages = [page for page in pages if page.sheet_state == "visible"]
    else:
        check_choice("sheet", title, (page.title for page in pages))
        pages = [page for page in pages if page.title == title]
    archive = zipfile.ZipFile(io.BytesIO(content))
    grids = {page.title: _grid(page, archive, source) for page in pages}
    longest = max(grids, key=lambda title: len(grids[title]))
    if sum(map(bool, grids.values())) > 1:
        warn(
            f"{source} has the sheets {listing(list(grids))}, and {longest!r} was read; choose "
            "with --sheet"
        )
    return grids[longest]


def _grid(page: Any, archive: zipfile.ZipFile, source: str) -> Grid:
    """A sheet's rows and columns that hold a cell. One stray cell may lie far from the others."""
    page.reset_dimensions()  # Some programs declare too small a range.
    rows: Rows = {}
    blanks = 0
    for number, row in enumerate(page.rows, 1):
        held = {
            j: _value(cell)
            for j, cell in enumerate(row, 1)
            if cell.value is not None and cells.name(cell.value)
        }
        blanks += len(row) - len(held)
        check_size(number, 1, source)
        check_padding(number, blanks // number, 0, source)
        if held:
            rows[number] = held
    markup = archive.read(page._worksheet_path)
    _mark_uncomputed(rows, markup)
    used = sorted(set().union(*rows.values()))
    check_padding(len(rows), len(used), sum(map(len, rows.values())), source)
    _spread_merged(rows, used, markup)
    return {number: list(map(rows[number].get, used)) for number in sorted(rows)}


def _value(cell: Any) -> Any:
    value = cell.value
    if cell.data_type == "n" and "%" in _LITERAL.sub("", cell.number_format):
        return cells.Percentage(value)
    if isinstance(value, dt.datetime | dt.time) and "[h" in cell.number_format.lower():
        from openpyxl.utils.datetime import to_excel  # Before 3.1.3, a duration comes as a date.

        days = to_excel(value, cell.parent.parent.epoch)
        return dt.timedelta(milliseconds=round(days * 86_400_000))
    return value


def _mark_uncomputed(rows: Rows, markup: bytes) -> None:
    """Mark the formulas that have no stored value, which would otherwise pass for empty cells."""
    from openpyxl.utils.cell import coordinate_to_tuple

    for attributes, stored in _UNCOMPUTED.findall(markup):
        gave_blank_text = stored and b't="str"' in attributes
        if not gave_blank_text and (place := _PLACE.search(attributes)):
            row, column = coordinate_to_tuple(place[1].decode())
            rows.setdefault(row, {})[column] = cells.UNCOMPUTED


def _spread_merged(rows: Rows, used: list[int], markup: bytes) -> None:
    """Copy a merged cell down its rows. Only a number goes across too, unlike a title or a note."""
    from openpyxl.utils.cell import range_boundaries

    numbers = sorted(rows)
    for reference in _MERGED.findall(markup):
        left, top, right, bottom = (end or 0 for end in range_boundaries(reference.decode()))
        value = rows.get(top, {}).get(left)
        if value is None:
            continue
        is_data = cells.is_number(value) and cells.is_number(rows.get(top - 1, {}).get(left))
        columns = _between(used, left, right if is_data else left)
        for number in _between(numbers, top, bottom):
            rows[number] = dict.fromkeys(columns, value) | rows[number]


def _between(ordered: list[int], first: int, last: int) -> list[int]:
    return ordered[bisect_left(ordered, first) : bisect_right(ordered, last)]
