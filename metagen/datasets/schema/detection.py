"""Work out one column's field from its cells, and from what the user declared about it."""

import datetime as dt
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells, dates, kinds
from metagen.datasets.reading.table import Table, listing
from metagen.datasets.schema import calendar, levels, steps
from metagen.datasets.schema.bounds import detect_bounds
from metagen.datasets.schema.field import CATEGORICAL, Field
from metagen.datasets.schema.levels import Level
from metagen.errors import InputError, warn

MAX_LEVELS = 5000
_LEADING_ZERO = re.compile(r"\s*0\d+\s*")


@dataclass(frozen=True)
class Detector:
    """Looks at one column.

    Attributes:
        table: The rows of all tasks.
        label: The column's label in `table`.
        tasks: Each row's task, as a whole number.
        entry: The user's settings for the column, which may be none.
    """

    table: Table
    label: Hashable
    tasks: np.ndarray
    entry: Mapping[str, Any]

    @property
    def name(self) -> str:
        """The column's name in the schema."""
        return str(self.label)

    def reason_to_ignore(self) -> str | None:
        """Why the column cannot be modelled, in a warning's words, or None if it can."""
        if kinds.NAMELESS.match(self.name):
            return kinds.kind_of(self.label, [self.table.column(self.label)])
        if self.is_empty():
            return "empty"
        counts = self._counts[self._filled]
        once, named = (counts == 1).sum() / counts.sum(), kinds.ID_NAME.search(self.name)
        if self._kind == "integer" and self.table.named and kinds.counts_rows(self._numbers):
            return "ids"
        if self._kind not in CATEGORICAL:
            return None
        if (once > 0.7 and len(counts) >= 10) or (named and once > 0.3):
            is_text = np.mean([len(str(cell).split()) for cell in self._cells[:100]]) >= 3
            return "free text" if is_text else "ids"
        if len(counts) > MAX_LEVELS:
            return f"over {MAX_LEVELS:,} levels"
        is_prose = np.mean([len(str(cell).split()) for cell in self._cells[:100]]) >= 5
        return "free text" if is_prose and once > 0.2 and len(counts) >= 20 else None

    def is_empty(self) -> bool:
        """Whether no cell holds a value."""
        return not self._filled.any()

    def field(self) -> Field:
        """The column's field, with detected bounds and step."""
        if self._kind in CATEGORICAL:
            return self._categorical()
        return self._date() if self._kind == "date" else self._numeric()

    @cached_property
    def _series(self) -> pd.Series:
        return self.table.series(self.label)

    @cached_property
    def _counts(self) -> np.ndarray:
        """How often each distinct cell comes up."""
        index, distinct = self.table.distinct(self.label)
        return np.bincount(index, minlength=len(distinct))

    @cached_property
    def _filled(self) -> np.ndarray:
        """Which distinct cells are neither empty nor a marker such as NA."""
        distinct = self.table.distinct(self.label)[1]
        if self._series.dtype.kind in "biufmM":
            return np.arange(len(distinct)) < len(distinct) - 1
        return np.array(
            [
                not isinstance(c, str) or c.strip().lower() not in cells.MISSING
                for c in distinct[:-1]
            ]
            + [False]
        )

    @cached_property
    def _cells(self) -> np.ndarray:
        return self.table.distinct(self.label)[1][self._filled]

    @cached_property
    def _percent(self) -> bool:
        is_text = self._series.dtype.kind not in "biuf"
        return is_text and any(isinstance(c, str) and c.rstrip()[-1] == "%" for c in self._cells)

    @cached_property
    def _numbers(self) -> np.ndarray:
        values = self.table.column(self.label, self._percent).values
        return values[~np.isnan(values)]

    @cached_property
    def _kind(self) -> str:
        entry, dtype = self.entry, self._series.dtype
        if "kind" in entry:
            return entry["kind"]
        if {"day_first", "resolution"} & set(entry):
            return "date"
        if isinstance(dtype, pd.CategoricalDtype):
            return "ordered" if dtype.ordered else "category"
        if {"levels", "empty"} & set(entry):
            return "category"
        if dtype.kind in "mM" or (dtype.kind not in "biuf" and self._holds_dates()):
            return "date"
        if dtype.kind == "b" or not self._holds_numbers():
            return "boolean" if self._holds_truths() else "category"
        values, step = self._numbers, entry.get("step")
        large = (
            dtype.kind == "f"
            or self.table.inexact_row(self.label, self.table.column(self.label).values) is None
        )
        if (
            (values != values.round()).any()
            or (step or 1) % 1
            or (large and np.abs(values).max() > 2.0**53)
        ):
            return "number"
        if self.table.named and not entry:
            if kinds.are_dates(self.name, values):
                return "date"
            if kinds.ID_NAME.search(self.name):
                return "category"
        return "integer"

    def _holds_dates(self) -> bool:
        some = self._cells[:: max(len(self._cells) // 40, 1)]
        return sum(map(dates.is_date, some)) > 0.6 * len(some)

    def _holds_numbers(self) -> bool:
        if self._series.dtype.kind in "iuf":
            return True
        words = self.table.column(self.label, self._percent).words
        if self.entry.keys() & {"low", "high", "step"}:
            return bool(len(self._numbers))
        distinct = np.unique(self._numbers)
        whole = not (distinct != distinct.round()).any()
        if whole and any(isinstance(c, str) and _LEADING_ZERO.fullmatch(c) for c in self._cells):
            return False
        if not words.any():
            return True
        strays = len(np.unique(self.table.distinct(self.label)[0][words]))
        if len(distinct) <= 2 * strays or (strays > 20 and whole):
            return False
        if whole and len(distinct) <= 20:  # 1, 2, 3, 4 and "5+", or a slip of the hand?
            warn(
                f"{self.table.cite(int(words.argmax()), self.label)} is not a number, so the "
                'column is read as a category; correct the cell, or declare it a "category"'
            )
            return False
        return True  # Reading it will name the stray word.

    def _holds_truths(self) -> bool:
        if len(self._cells) > 20:
            return False
        words = {levels.key(levels.as_level(cell)) for cell in self._cells}
        if words <= {"true", "false"}:
            return True
        alike = words <= {"yes", "no", "y", "n", "true", "false"} or words <= {
            "t",
            "f",
            "true",
            "false",
        }
        both = alike and len({levels.TRUTH[word] for word in words}) == 2
        return both and not self._markers()[0]

    def _numeric(self) -> Field:
        dtype: Any = self._series.dtype
        field = Field(self.name, self._kind, percent=self._percent)
        field = replace(field, dtype=str(dtype) if dtype.kind in "iuf" else "")
        codes = field.read(self.table, self.label)
        known = ~np.isnan(codes)
        if self._percent:
            self._refuse_bare_numbers(codes)
        distinct = np.unique(codes[known])
        varies = len(np.unique(self.tasks[known] + 1j * codes[known])) >= 3 * len(distinct)
        step = steps.detect_step(distinct, repeated=varies and known.sum() >= 25 * len(distinct))
        if self._kind == "integer" and (step is None or step % 1):
            step = 1.0
        if self._kind == "number" and (step or 0) >= 1 and step % 1 == 0 and "kind" in self.entry:  # type: ignore[operator]
            step = None  # The user says that these whole numbers need not be whole.
        values = steps.snapped(codes[known], step)
        low, high = detect_bounds(self.name, values, self.tasks[known], step, self._percent)
        if dtype.kind in "iu":  # Pixels fill their type's range, and must stay within it.
            limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
            if limits.bits < 32 and high is None and values.max() > limits.max / 2:
                high = float(limits.max // (step or 1) * (step or 1))
        if field.kind == "integer" and not field.dtype and not known.all():
            field = replace(field, dtype="Int64")
        return replace(field, low=low, high=high, step=step)

    def _refuse_bare_numbers(self, codes: np.ndarray) -> None:
        bare = ~self.table.column(self.label).words & (np.abs(codes) > 0) & (np.abs(codes) < 1)
        for row in np.flatnonzero(bare)[:1]:
            raise InputError(
                f"{self.table.cite(row, self.label)} may be a share or a percentage, as other "
                "cells end in %; write all cells alike"
            )

    def _date(self) -> Field:
        declared = self.entry.get("day_first")
        values, form, day_first = dates.read(self.table, self.label, declared)
        if declared is not None and day_first != declared:
            raise InputError(
                f"the dates in column {self.name!r} have the {'day' if day_first else 'month'} "
                'first: correct "day_first" in the schema'
            )
        resolution = self.entry.get("resolution") or calendar.detect_resolution(values, form)
        dtype = {"datetime": "", "time": "time", "duration": "timedelta64[us]"}[form]
        if self._series.dtype.kind in "mM" or isinstance(self._series.dtype, pd.PeriodDtype):
            dtype = str(self._series.dtype)
        elif all(type(cell) is dt.date for cell in self._cells):
            dtype = "date"
        zone = calendar.zone_name(values)
        field = Field(self.name, "date", step=1.0, dtype=dtype, resolution=resolution, zone=zone)
        if form != "datetime" and values.min() >= dates.EPOCH:
            day = calendar.RESOLUTIONS["day"] // max(calendar.RESOLUTIONS[resolution], 1)
            field = replace(field, low=0.0, high=day - 1.0 if form == "time" else None)
        return replace(field, day_first=day_first)

    def _categorical(self) -> Field:
        dtype: Any = self._series.dtype
        field = Field(self.name, self._kind, dtype="" if self.table.untyped else str(dtype))
        if isinstance(dtype, pd.CategoricalDtype):
            found = tuple(map(levels.as_level, dtype.categories.tolist()))
            field = replace(field, dtype=f"category:{dtype.categories.dtype}")
        else:
            found, empty = self._levels()
            field = replace(field, empty=empty)
        if "levels" in self.entry:
            found = tuple(self.entry["levels"])
            if "NA" not in found and "NA" not in field.empty and "detected" not in self.entry:
                field = replace(field, empty=("NA", *field.empty))
        elif self._kind == "boolean":
            found = self._false_and_true(found)
        elif (
            self._kind == "ordered"
            and not getattr(dtype, "ordered", False)
            and any(isinstance(level, str) and len(level) > 2 for level in found)
        ):
            warn(f'ordered column {self.name!r} as {listing(found)}; "levels" sets the order')
        if (
            self._kind == "ordered"
            and not isinstance(dtype, pd.CategoricalDtype)
            and self.table.untyped
        ):
            field = replace(field, dtype="category:")
        return replace(field, levels=found, empty=tuple(self.entry.get("empty", field.empty)))

    def _levels(self) -> tuple[tuple[Level, ...], tuple[str, ...]]:
        """The levels in order, and the markers of an empty cell."""
        kept, empty = ((), ("NA", "None")) if self._kind == "boolean" else self._markers(aloud=True)
        counted = list(
            zip(map(levels.as_level, self._cells), self._counts[self._filled].tolist(), strict=True)
        )
        dropped = set(map(levels.key, self.entry.get("empty", ())))
        counted = [(level, n) for level, n in counted if levels.key(level) not in dropped]
        if self.table.untyped and not kept:
            counted = self._typed(counted)
        spellings = levels.merged([*counted, *((marker, 1) for marker in kept)])
        found = {level.strip() if isinstance(level, str) else level for level, _ in counted}
        short = levels.in_order(
            v for v in found - set(spellings.values()) if len(levels.key(v)) < 3
        )
        if short and self._kind != "boolean" and "levels" not in self.entry:
            if len(spellings) == 1:  # The genotypes AA, Aa and aa.
                return levels.in_order(found), empty
            warn(
                f"column {self.name!r}: {short[0]!r} was read as "
                f"{spellings[levels.key(short[0])]!r}"
                '; if letter case tells levels apart, list them under "levels" in the schema'
            )
        return levels.in_order(spellings.values()), empty

    def _typed(self, counted: list[tuple[Level, int]]) -> list[tuple[Level, int]]:
        """A file's levels as booleans or integers, if that loses nothing of their spelling."""
        keys = [levels.key(level) for level, _ in counted]
        if set(keys) <= {"true", "false"}:
            return [(key == "true", n) for key, (_, n) in zip(keys, counted, strict=True)]
        if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", key) for key in keys):
            return [(int(key), n) for key, (_, n) in zip(keys, counted, strict=True)]
        return counted

    def _markers(self, aloud: bool = False) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Split markers such as NA into those that are levels here, and those that are empty.

        One is a level unless the table's numbers use it for their empty cells.
        """
        distinct = self.table.distinct(self.label)[1]
        seen = {c.strip() for c in distinct[~self._filled] if c and not levels.is_missing(c)}
        at_home = {"NA"} if levels.are_codes(self._cells) else set()
        if "empty" in self.entry or "levels" in self.entry:
            empty = {
                m
                for m in seen
                if m in self.entry.get("empty", seen) and m not in self.entry.get("levels", ())
            }
        else:
            has_blanks = any(
                n and not str(c or "").strip() for c, n in zip(distinct, self._counts, strict=True)
            )
            doubtful = seen & self._markers_among_numbers() if seen and not has_blanks else set()
            empty = doubtful - at_home
            for marker in sorted(doubtful) if aloud else ():
                remedy = "[]" if marker in empty else f'["{marker}"]'
                warn(
                    f"column {self.name!r}: {marker!r} was read as "
                    f"{'an empty cell' if marker in empty else 'a level'}; if that is wrong, put "
                    f'{{"{self.name}": {{"empty": {remedy}}}}} in the schema'
                )
        return tuple(sorted(seen - empty)), tuple(sorted(empty | ({"NA"} - seen - at_home)))

    def _markers_among_numbers(self) -> set[str]:
        markers = set()
        for label in self.table.labels:
            if self.table.series(label).dtype.kind == "O":
                values, words = self.table.column(label, percent=True)
                if not words.any() and not np.isnan(values).all():
                    index, distinct = self.table.distinct(label)
                    markers |= {
                        str(c).strip() for c in distinct[np.unique(index[np.isnan(values)])] if c
                    }
        return markers

    def _false_and_true(self, found: tuple[Level, ...]) -> tuple[Level, ...]:
        truths = [levels.TRUTH.get(levels.key(level)) for level in found]
        if None in truths:
            if len(found) == 2:
                return found
            raise InputError(
                f"column {self.name!r} is not a boolean, as it holds {listing(found, 5)}: make it "
                'a "category" in the schema'
            )
        spelled = dict(zip(truths, found, strict=True))
        if len(spelled) == 1 and not isinstance(found[0], bool):
            words = {"yes": ("No", "Yes"), "no": ("No", "Yes")}.get(
                levels.key(found[0]), ("False", "True")
            )
            spelled = dict(enumerate(words if isinstance(found[0], str) else (0, 1))) | spelled  # type: ignore[assignment]
        return spelled.get(False, False), spelled.get(True, True)
