"""A table's schema: its fields and its rules."""

import json
import os
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Union

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from metagen.datasets.reading.frames import check_size
from metagen.datasets.reading.table import Table, listing
from metagen.datasets.schema.field import LIMITS, Field
from metagen.datasets.schema.rules import Rule
from metagen.errors import InputError
from metagen.files import PathLike, write_whole

SchemaLike = Union["Schema", Mapping[Any, Any], str, os.PathLike[str], None]
DECLARED_RULES, DETECTED_RULES = "declared rules", "detected rules"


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
      least 10 rows and 2% of them.
    - A sum, such as `a + b = c` or `a + b + c = 1`, must hold in all rows that have its cells, at
      least 20, exactly or up to their rounding.
    - A date's resolution is from a year, through month ends and weeks, to a microsecond.
    - Text of 10 or more levels is ignored if over 70% of its rows hold a unique value. Fewer are
      enough for long texts, and under a name like `id`.

    Attributes:
        fields: The modelled columns, in the table's order.
        ignored: The names of the columns that are left out.
        rules: The sums and orders that every sample obeys. The equalities are independent.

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

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the fields."""
        return tuple(field.name for field in self.fields)

    def __getitem__(self, name: str) -> Field:
        """The field called `name`."""
        return {field.name: field for field in self.fields}[name]

    def __repr__(self) -> str:
        rows = [("column", "kind", "values")]
        rows += [(field.name, field.kind, _summary(field)) for field in self.fields]
        rows += [(name, "ignore", "") for name in self.ignored]
        first, second = (max(len(row[j]) for row in rows) for j in (0, 1))
        lines = [f"{a:{first}}  {b:{second}}  {c}".rstrip() for a, b, c in rows]
        lines += [f"{'declared' if r.declared else 'detected'} rule: {r}" for r in self.rules]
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

    def extended(self, rows: Any) -> "Schema":
        """Add the levels that `rows` bring.

        Args:
            rows: Anything that `as_frame` takes. Columns that it lacks bring no levels.

        Returns:
            A schema with the new levels appended, so that old codes keep their meaning.
        """
        table = self._table(rows)
        by_name = any(map(table.has, self.columns)) and table.named
        positions = self.locate(table, self.columns if by_name else ())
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
            InputError: If a column is absent, or a cell is not of its column's kind.
        """
        table = self._table(rows)
        codes = np.full((len(table.frame), len(self.fields)), np.nan)
        for k, (field, j) in enumerate(zip(self.fields, self.locate(table, optional), strict=True)):
            if j is not None and field.name not in optional:
                codes[:, k] = field.read(table, table.labels[j])
        return codes

    def decode(self, codes: ArrayLike) -> pd.DataFrame:
        """Return the rows that codes stand for.

        Args:
            codes: Shape (n, len(fields)), with NaN for an empty cell.

        Returns:
            A frame with the input's types.
        """
        columns = np.asarray(codes, float).reshape(-1, len(self.fields)).T.copy()
        decoded = map(Field.decode, self.fields, columns)
        return pd.DataFrame(dict(zip(self.columns, decoded, strict=True)), copy=False)

    def to_dict(self) -> dict[str, Any]:
        """Return everything as JSON values, for a saved file. `from_dict` restores it exactly."""
        fields = [asdict(field) | {"declared": sorted(field.declared)} for field in self.fields]
        rules = [asdict(rule) for rule in self.rules]
        return json.loads(json.dumps({"fields": fields, "ignored": self.ignored, "rules": rules}))

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Schema":
        """Return the schema that `to_dict` gave as `saved`."""
        kinds: dict[str, Any] = {"levels": tuple, "empty": tuple, "declared": frozenset}
        fields = (
            Field(**f | {k: kind(f[k]) for k, kind in kinds.items()}) for f in saved["fields"]
        )
        rules = (Rule(**r | {"terms": tuple(map(tuple, r["terms"]))}) for r in saved["rules"])
        return cls(tuple(fields), tuple(saved["ignored"]), tuple(rules))

    def to_json(self) -> str:
        """Return the text to edit and pass back as `schema=`, with a line for each column.

        A setting that still equals its copy under "detected" stays a guess. Any other is declared.
        """
        entries: dict[str, Any] = {field.name: _entry(field) for field in self.fields}
        entries |= dict.fromkeys(self.ignored, "ignore")
        entries[DECLARED_RULES] = [str(rule) for rule in self.rules if rule.declared]
        entries[DETECTED_RULES] = [str(rule) for rule in self.rules if not rule.declared]
        lines = (json.dumps({k: v}, ensure_ascii=False)[1:-1] for k, v in entries.items())
        return "{\n  " + ",\n  ".join(lines) + "\n}\n"

    def save(self, path: PathLike) -> None:
        """Write `to_json()` to the file `path`, whole or not at all."""
        with write_whole(path) as file:
            file.write(self.to_json().encode(errors="backslashreplace"))

    def _table(self, rows: Any) -> Table:
        table = Table.of(rows, "the input", len(self.fields))
        check_size(len(table.frame), len(self.fields), table.source)
        return table


def _entry(field: Field) -> dict[str, Any]:
    entry: dict[str, Any] = {"kind": field.kind}
    if field.categorical:
        entry |= {"levels": list(field.levels), "empty": list(field.empty)}
        return entry | {"detected": {"kind": field.kind}}
    limits = LIMITS[:2] if field.kind == "date" else LIMITS
    entry |= {limit: field.limit(limit) for limit in limits}
    if field.kind == "date":
        entry |= {"resolution": field.resolution, "day_first": field.day_first}
    guesses = [
        limit for limit in limits if limit not in field.declared and entry[limit] is not None
    ]
    return entry | {"detected": {key: entry[key] for key in ("kind", *guesses)}}


def _summary(field: Field) -> str:
    if field.categorical:
        shown = (" < " if field.kind == "ordered" else ", ").join(map(str, field.levels[:6]))
        return shown if len(field.levels) <= 6 else f"{shown}, … ({len(field.levels):,} levels)"
    low, high, step = map(field.limit, LIMITS)
    ends = [f"from {low}"] * (low is not None) + [f"to {high}"] * (high is not None)
    parts = [" ".join(ends) if low is not None or high is None else f"up to {high}"]
    if field.kind == "date":
        parts += [f"by the {field.resolution}", field.zone or ""]
    elif step is not None and (step != 1 or field.kind == "number"):
        parts.append(f"in steps of {step}")
    return ", ".join(filter(None, [*parts, "in %" * field.percent]))
