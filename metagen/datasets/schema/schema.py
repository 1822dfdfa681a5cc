"""A table's schema: its fields and its rules."""

import json
import os
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Union

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from metagen.datasets.reading.frames import check_size, frame_of
from metagen.datasets.reading.names import Names, listing
from metagen.datasets.reading.table import Table
from metagen.datasets.schema import within
from metagen.datasets.schema.conditions import Condition
from metagen.datasets.schema.display import entry_of, summary_of
from metagen.datasets.schema.field import HABITS, Field
from metagen.datasets.schema.rules import Rule
from metagen.errors import InputError
from metagen.files import PathLike, write_whole

SchemaLike = Union["Schema", Mapping[Any, Any], str, os.PathLike[str], None]
DECLARED_RULES, DETECTED_RULES = "declared rules", "detected rules"
# A saved schema holds these only where they are set, so one without them is as format 2 has it.
_OPTIONAL = (*HABITS, "period", "origin", "first_year", "phase", "conditions", "time")


@dataclass(frozen=True)
class Schema:
    """What a table's columns hold, and the rules between them. It prints as a table.

    A family or a prior makes one when it is given `schema=`. To change it, edit its JSON and pass
    that back.

    Detection goes by the training rows:

    - A column that is never negative, or never positive, is bounded by 0. Shares, percentages,
      hours, weekdays, months and narrow integer types get their natural bounds. Another limit is a
      cap if 20 rows would be expected to cross it, and none does.
    - `a <= b` must hold in all rows, at least 20, and shuffling one column must break it in at
      least 10 rows and 2% of them. Columns of unlike spread must also come close to each other.
    - A sum, such as `a + b = c` or `a + b + c = 1`, must hold in all rows that have its cells, at
      least 20, exactly or up to their rounding.
    - A column is a covariate if no task changes it, and luck would give that under once in 100.
      With a time, it is monotone if it moves one way only, 20 times and in 3 tasks.
    - `a is empty when b = 0` must hold in at least 20 rows, where `a` is mostly known elsewhere. A
      task that never records `a` counts as one row.
    - A date's resolution is from a year, through month ends and weeks, to a microsecond.
    - Text of 10 or more levels is ignored if over 70% of its rows hold a unique value. Fewer are
      enough for long texts, and under a name like `id`.

    Attributes:
        fields: The modelled columns, in the table's order.
        ignored: The names of the columns that are left out.
        rules: The sums and orders that every sample obeys. The equalities are independent.
        conditions: The rules that say which cells do not apply, and so stay empty.
        time: The name of the field that orders each task's rows, or None.

    Example:
        >>> from metagen import TaskFamily
        >>> rows = {"wind": ["N", "S", "N"], "rain": [0.0, 1.2, None]}
        >>> schema = TaskFamily({"Perth": rows}, schema="auto").schema
        >>> schema
        column  kind      values
        wind    category  N, S
        rain    number    from 0, in steps of 0.1
        >>> schema.encode({"rain": [0.4], "wind": ["S"]})
        array([[1. , 0.4]])
    """

    fields: tuple[Field, ...]
    ignored: tuple[str, ...] = ()
    rules: tuple[Rule, ...] = ()
    conditions: tuple[Condition, ...] = ()
    time: str | None = None

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The names of the fields."""
        return tuple(field.name for field in self.fields)

    @property
    def covariates(self) -> list[int]:
        """The positions of the fields that are constant within each task."""
        return [j for j, field in enumerate(self.fields) if field.covariate]

    def find(self, name: object) -> int:
        """Return the position of a field, in any letter case unless the case tells two apart.

        Raises:
            InputError: If there is no field `name`.
        """
        return self._names.find(name)

    def __getitem__(self, name: str) -> Field:
        """The field called `name`."""
        return {field.name: field for field in self.fields}[name]

    def __repr__(self) -> str:
        rows = [("column", "kind", "values")]
        rows += [(field.name, field.kind, summary_of(field, self.time)) for field in self.fields]
        rows += [(name, "ignore", "") for name in self.ignored]
        first, second = (max(len(row[j]) for row in rows) for j in (0, 1))
        lines = [f"{a:{first}}  {b:{second}}  {c}".rstrip() for a, b, c in rows]
        lines += [f"{'declared' if r.declared else 'detected'} rule: {r}" for r in self._all_rules]
        return "\n".join(lines)

    def locate(self, rows: Any, optional: Collection[str] = ()) -> list[int | None]:
        """Find each field's column in `rows`: by name, or by position if they have no names.

        Args:
            rows: Anything that `as_frame` takes.
            optional: The fields that may be absent.

        Returns:
            For each field, its column's position in `as_frame(rows)`, or None if it is absent.

        Raises:
            InputError: If another column is absent, or there are no rows.
        """
        table = self._table(rows)
        needed = [name for name in self.columns if name not in optional]
        if table.matches_by_name(needed):
            found = (name in needed or table.has(name) for name in self.columns)
            return [
                table.find(n) if has else None for n, has in zip(self.columns, found, strict=True)
            ]
        for names in (self.columns, needed):
            if len(table.labels) == len(names):
                return [names.index(name) if name in names else None for name in self.columns]
        raise InputError(
            f"{table.source} has {len(table.labels)} columns, but {len(self.fields)} are expected "
            f"({listing(self.columns)})"
        )

    def absent(self, rows: Any) -> list[str]:
        """Return the names of the fields that `rows`, in any form that `as_frame` takes, lack."""
        table = self._table(rows)
        by_name = table.named and any(map(table.has, self.columns))
        return [name for name in self.columns if by_name and not table.has(name)]

    def extended(self, rows: Any) -> "Schema":
        """Add the levels that `rows` bring.

        Args:
            rows: Anything that `as_frame` takes. Columns that it lacks bring no levels.

        Returns:
            A schema with the new levels appended, so that old codes keep their meaning.
        """
        table = self._table(rows)
        positions = self.locate(table, self.absent(table))
        fields = tuple(
            field if j is None else field.extended(table, table.labels[j])
            for field, j in zip(self.fields, positions, strict=True)
        )
        return self if fields == self.fields else replace(self, fields=fields)

    def encode(self, rows: Any, optional: Collection[str] = ()) -> NDArray[np.float64]:
        """Return the codes of rows. No row is dropped, and no bound or rule is checked.

        Args:
            rows: Anything that `as_frame` takes. Other columns than the fields are ignored.
            optional: Fields that may be absent, and that are not read if they are there.

        Returns:
            Shape (n, len(fields)), with NaN for an empty cell and -1 for an unknown level.

        Raises:
            InputError: If a column is absent, a cell is not of its column's kind, or a time is
                empty.
        """
        table = self._table(rows)
        codes = np.full((len(table.frame), len(self.fields)), np.nan)
        for k, (field, j) in enumerate(zip(self.fields, self.locate(table, optional), strict=True)):
            if j is not None and field.name not in optional:
                codes[:, k] = field.read(table, table.labels[j])
                if field.name == self.time and (empty := np.isnan(codes[:, k])).any():
                    raise InputError(
                        f"{table.place(int(empty.argmax()))} has no time in column "
                        f"{table.labels[j]!r} ({empty.sum():,} of {len(codes):,} rows); fill it "
                        "in, or leave the row out"
                    )
        return codes

    def inapplicable(self, codes: ArrayLike) -> NDArray[np.bool_]:
        """Find the cells that must be empty, by the `conditions`.

        Args:
            codes: Shape (..., len(fields)). An empty cell decides nothing.

        Returns:
            A mask of the same shape.
        """
        codes = np.asarray(codes, float)
        mask = np.zeros(codes.shape, bool)
        for condition in self.conditions:
            mask[..., self.columns.index(condition.column)] |= condition.holds(codes, self.columns)
        return mask

    def task_breaks(
        self, codes: NDArray[np.float64], owners: NDArray[np.int64]
    ) -> dict[tuple[int, str], NDArray[np.bool_]]:
        """Find the rows in which a covariate changes, or a monotone column turns back.

        Args:
            codes: Shape (n, len(fields)), in any order.
            owners: Each row's task, as a whole number from 0, of shape (n,).

        Returns:
            A mask of shape (n,) for each field's position and "covariate" or "monotone", where
            some row breaks that.
        """
        masks = {}
        for j, field in enumerate(self.fields):
            if field.covariate:
                masks[j, "covariate"] = within.outvoted(codes[:, j], owners)
            if field.monotone and self.time is not None:
                times = codes[:, self.find(self.time)]
                masks[j, "monotone"] = within.falls(field.monotone * codes[:, j], owners, times)
        return {key: mask for key, mask in masks.items() if mask.any()}

    def decode(self, codes: ArrayLike) -> pd.DataFrame:
        """Return the rows that codes stand for.

        Args:
            codes: Shape (n, len(fields)), with NaN for an empty cell.

        Returns:
            A frame with the input's types.
        """
        columns = np.asarray(codes, float).reshape(-1, len(self.fields)).T.copy()
        return frame_of(list(map(Field.values, self.fields, columns)), self._labels.copy())

    def to_dict(self) -> dict[str, Any]:
        """Return everything as JSON values, for a saved file. `from_dict` restores it exactly."""
        fields = [_saved(field) | {"declared": sorted(field.declared)} for field in self.fields]
        return json.loads(json.dumps(_saved(replace(self, fields=())) | {"fields": fields}))

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Schema":
        """Return the schema that `to_dict` gave as `saved`."""
        kinds: dict[str, Any] = {"levels": tuple, "empty": tuple, "declared": frozenset}
        fields = (
            Field(**f | {k: kind(f[k]) for k, kind in kinds.items()}) for f in saved["fields"]
        )
        rules = (Rule(**r | {"terms": tuple(map(tuple, r["terms"]))}) for r in saved["rules"])
        conditions = (
            Condition(**c | {"codes": tuple(c["codes"])}) for c in saved.get("conditions", ())
        )
        return cls(
            tuple(fields),
            tuple(saved["ignored"]),
            tuple(rules),
            tuple(conditions),
            saved.get("time"),
        )

    def to_json(self) -> str:
        """Return the text to edit and pass back as `schema=`, with a line for each column.

        A setting that still equals its copy under "detected" stays a guess. Any other is declared.
        """
        entries: dict[str, Any] = {field.name: entry_of(field) for field in self.fields}
        if self.time is not None:
            entries[self.time] = {"time": True} | entries[self.time]
        entries |= dict.fromkeys(self.ignored, "ignore")
        entries[DECLARED_RULES] = [str(rule) for rule in self._all_rules if rule.declared]
        entries[DETECTED_RULES] = [str(rule) for rule in self._all_rules if not rule.declared]
        lines = (json.dumps({k: v}, ensure_ascii=False)[1:-1] for k, v in entries.items())
        return "{\n  " + ",\n  ".join(lines) + "\n}\n"

    def save(self, path: PathLike) -> None:
        """Write `to_json()` to the file `path`, whole or not at all."""
        with write_whole(path) as file:
            file.write(self.to_json().encode(errors="backslashreplace"))

    @property
    def _all_rules(self) -> tuple[Rule | Condition, ...]:
        return (*self.rules, *self.conditions)

    @cached_property
    def _labels(self) -> pd.Index:
        return pd.Index(self.columns)

    @cached_property
    def _names(self) -> Names:
        return Names(self.columns, "the model")

    def _table(self, rows: Any) -> Table:
        table = Table.of(rows, "the input", len(self.fields))
        check_size(len(table.frame), len(self.fields), table.source)
        return table


def _saved(part: Field | Schema) -> dict[str, Any]:
    """The attributes of `part`, less those of `_OPTIONAL` that are at their defaults."""
    unset = [
        k for k in _OPTIONAL if hasattr(part, k) and getattr(part, k) == getattr(type(part), k)
    ]
    return {name: value for name, value in asdict(part).items() if name not in unset}
