"""Work out a column's kind and its field from its cells, and from what the user declared."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells, dates, kinds
from metagen.datasets.schema import markers, steps
from metagen.datasets.schema.bounds import detect_bounds
from metagen.datasets.schema.categories import categorical_field, is_boolean
from metagen.datasets.schema.dating import date_field
from metagen.datasets.schema.field import CATEGORICAL, HABITS, Field
from metagen.datasets.schema.profile import Profile
from metagen.errors import InputError, warn

MAX_LEVELS = 5000
_LEADING_ZERO = re.compile(r"\s*0\d+\s*")
_SERIAL = re.compile(r"(^|[\W_])(key|no|nr|number|serial|uid)\.?$", re.IGNORECASE)
_POSTCODE = re.compile(r"(^|[\W_])(zip|(zip|post|postal)[\W_]?code)$", re.IGNORECASE)


def detect_kind(column: Profile) -> str:
    """The kind of a column that is not empty. The settings that it was given hint at it."""
    entry, dtype = column.entry, column.dtype
    if "kind" in entry:
        return entry["kind"]
    if entry.keys() & {"day_first", "first_year", "resolution"}:
        return "date"
    if column.is_time:
        return _time_kind(column)
    if isinstance(dtype, pd.CategoricalDtype):
        return "ordered" if dtype.ordered else "category"
    if "levels" in entry:
        return "category"
    if dtype.kind in "mM" or (dtype.kind not in "biuf" and _holds_dates(column)):
        return "date"
    if dtype.kind not in "iuf" and (dtype.kind == "b" or not _holds_numbers(column)):
        return "boolean" if "empty" not in entry and is_boolean(column) else "category"
    is_named = column.table.named and entry.keys() <= {"empty", *HABITS}
    if is_named and kinds.are_dates(column.name, column.numbers):
        return "date"
    if not _holds_integers(column) or (entry.get("step", 1) or 0.5) % 1:
        return "number"
    if is_named and (kinds.ID_NAME.search(column.name) or _POSTCODE.search(column.name)):
        return "category"
    return "integer"


def reason_to_ignore(column: Profile, kind: str) -> str | None:
    """Why a column of this `kind` cannot be modelled, in a warning's words, or None if it can."""
    if kind == "integer" and column.table.named:
        is_serial = _SERIAL.search(column.name) and len(column.cells) == len(column.numbers) >= 100
        return "ids" if is_serial or kinds.counts_rows(column.numbers) else None
    if kind not in CATEGORICAL:
        return None
    # The share of rows whose value is unique estimates the chance of a new one (Good 1953).
    novelty, levels = (column.counts == 1).sum() / column.counts.sum(), len(column.counts)
    words = np.mean([len(str(cell).split()) for cell in column.cells[:100]])
    if (novelty > 0.7 and levels >= 10) or (novelty > 0.3 and kinds.ID_NAME.search(column.name)):
        return "free text" if words >= 3 else "ids"
    if novelty > 0.2 and levels >= 20 and words >= 5:
        return "free text"
    return f"over {MAX_LEVELS:,} levels" if levels > MAX_LEVELS else None


def detect_field(column: Profile, kind: str) -> Field:
    """The field of a column of this `kind`, with detected levels, bounds and step."""
    if kind in CATEGORICAL:
        return categorical_field(column, kind)
    return date_field(column) if kind == "date" else _numeric_field(column, kind)


def _time_kind(column: Profile) -> str:
    """A time is a date or a number, whatever its name. Reading it names any other cell."""
    if column.dtype.kind in "mM" or (column.dtype.kind not in "biuf" and _holds_dates(column)):
        return "date"
    if not len(column.numbers):
        row = int(column.table.column(column.label).words.argmax())
        raise InputError(
            f"{column.table.cite(row, column.label)} is no time; write a number, or a date such "
            "as 2024-01-31"
        )
    if column.table.named and kinds.are_dates(column.name, column.numbers):
        return "date"
    return "integer" if _holds_integers(column) else "number"


def _holds_dates(column: Profile) -> bool:
    """Whether most of some cells are dates. Quarters make fair levels, so only a time's count."""
    declared = set(map(cells.key, column.empty))
    spaced = column.cells[:: max(len(column.cells) // 40, 1)]
    some = [cell for cell in spaced if cells.key(cell) not in declared]
    found = [dates.is_date(c) and (column.is_time or not dates.is_quarter(c)) for c in some]
    return sum(found) > 0.6 * len(found)


def _holds_numbers(column: Profile) -> bool:
    """Whether a column of text or objects holds numbers, perhaps with a stray word."""
    table, distinct = column.table, np.unique(column.numbers)
    if column.entry.keys() & {"low", "high", "step", "period"}:
        return bool(len(distinct))
    texts = [cell for cell in column.cells if isinstance(cell, str)]
    whole = bool((distinct == distinct.round()).all())
    if whole and any(map(_LEADING_ZERO.fullmatch, texts)):
        return False
    words = column.parsed.words
    if not words.any():
        if not len(distinct):
            return False
        # Where other columns are typed as numbers, digits were kept as text for a reason.
        is_typed = not table.untyped and any(dtype.kind in "iuf" for dtype in table.frame.dtypes)
        is_plain = (
            not column.empty and len(texts) == len(column.cells) and all(map(str.isdecimal, texts))
        )
        return not (is_typed and is_plain and column.markers <= {""} and len(texts) <= 100)
    strays = len(np.unique(table.distinct(column.label)[0][words]))
    if len(distinct) <= 2 * strays or (whole and strays > 20):
        return False
    if whole and len(distinct) <= 20:  # 1, 2, 3, 4 and "5+", or a slip of the hand?
        warn(
            f"{table.cite(int(words.argmax()), column.label)} is not a number, so the column is "
            'read as a category; correct the cell, or declare it a "category"'
        )
        return False
    return True


def _holds_integers(column: Profile) -> bool:
    """Every float above 2^53 is whole, so those count only if they were written as integers."""
    if (column.numbers != column.numbers.round()).any():
        return False
    values = column.parsed.values
    is_small = np.abs(column.numbers).max() <= 2.0**53
    return is_small or column.table.inexact_row(column.label, values) is not None


def _numeric_field(column: Profile, kind: str) -> Field:
    dtype = column.dtype.subtype if isinstance(column.dtype, pd.SparseDtype) else column.dtype
    name = str(dtype) if dtype.kind in ("iuf" if kind == "integer" else "f") else ""
    field = Field(column.name, kind, dtype=name, empty=column.empty, percent=column.percent)
    codes = field.read(column.table, column.label)
    if column.percent:
        is_bare = column.table.column(column.label).values == codes
        bare = is_bare & (codes != 0) & (np.abs(codes) < 1)
        for row in np.flatnonzero(bare)[:1]:
            raise InputError(
                f"{column.table.cite(row, column.label)} may be a share or a percentage, as other "
                "cells end in %; write all cells alike"
            )
    known = ~np.isnan(codes)
    if not known.any():
        raise InputError(
            f'column {column.name!r} holds only markers: correct "empty" in the schema'
        )
    values = codes[known]
    tasks = column.tasks[known]
    if "empty" not in column.entry:
        markers.warn_of_number(column.name, values)
    step = steps.detect_step(values, tasks)
    if kind == "integer" and (step is None or step % 1):
        step = 1.0
    elif kind == "number" and step is not None and step % 1 == 0:
        step = None  # These happen to be whole, but are not integers.
    low, high = detect_bounds(column.name, steps.snapped(values, step), tasks, step, column.percent)
    if kind == "integer" and step is not None:
        # A sample must fit the column's type, where that is narrow or the values come near its end.
        limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype) if dtype.kind in "iu" else np.int64)
        most = min(limits.max, 2**53) // step * step
        if limits.bits < 32 or np.abs(values).max() > most / 8:
            low = -(min(-limits.min, 2**53) // step * step) if low is None else low
            high = most if high is None else high
    if kind == "integer" and not name and not known.all():
        name = "Int64"
    return replace(field, low=low, high=high, step=step, dtype=name)
