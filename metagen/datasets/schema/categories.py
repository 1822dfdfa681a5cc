"""Find the levels of a categorical column."""

import json
import re
import string
import unicodedata
from dataclasses import replace

import pandas as pd

from metagen.datasets.reading import cells
from metagen.datasets.reading.names import listing
from metagen.datasets.schema import levels
from metagen.datasets.schema.field import Field
from metagen.datasets.schema.levels import Level
from metagen.datasets.schema.profile import Profile
from metagen.errors import InputError, warn

# The words of one set may be mixed in a boolean. F and N may not: they are as likely two levels.
_BOOLEAN_WORDS = ({"yes", "no", "y", "n", "true", "false"}, {"t", "f", "true", "false"})


def is_boolean(column: Profile) -> bool:
    """Whether a column holds true and false, or yes and no, and no third level."""
    words = {levels.key(levels.as_level(cell)) for cell in column.cells[:100]}
    if words <= {"true", "false"}:
        return True
    if not any(words <= known for known in _BOOLEAN_WORDS):
        return False
    has_both = len({levels.TRUTH[word] for word in words}) == 2
    return has_both and _doubtful_markers(column) <= _markers_among_numbers(column)


def categorical_field(column: Profile, kind: str) -> Field:
    """The field of a column of the `kind` "category", "ordered" or "boolean"."""
    dtype, entry = column.dtype, column.entry
    if isinstance(dtype, pd.CategoricalDtype):
        found = tuple(map(levels.as_level, dtype.categories.tolist()))
        empty = tuple(entry.get("empty", ()))
        field = Field(column.name, kind, dtype=f"category:{dtype.categories.dtype}", empty=empty)
    else:
        # A file has no types, and only a pandas categorical remembers an order.
        name = str(dtype) if not column.table.untyped else "category:" if kind == "ordered" else ""
        field = Field(column.name, kind, dtype=name, empty=_empty_markers(column, kind))
        found = () if "levels" in entry else _levels(column, field)
    if "levels" in entry:
        return replace(field, levels=tuple(entry["levels"]))
    texts = [level for level in found if isinstance(level, str)]
    are_grades = "".join(texts).lower() in string.ascii_lowercase and len("".join(texts)) == len(
        texts
    )
    if kind == "ordered" and not getattr(dtype, "ordered", False) and not are_grades:
        warn(f'ordered column {column.name!r} as {listing(found)}; its "levels" set another order')
    return replace(field, levels=_false_and_true(column, found) if kind == "boolean" else found)


def _levels(column: Profile, field: Field) -> tuple[Level, ...]:
    counted = list(zip(map(levels.as_level, column.cells), column.counts.tolist(), strict=True))
    counted += [(marker, 1) for marker in _doubtful_markers(column)]
    empty = set(map(levels.key, field.empty))
    counted = [(level, count) for level, count in counted if levels.key(level) not in empty]
    if not counted:
        raise InputError(f'column {column.name!r} has no level: correct "empty" in the schema')
    if column.table.untyped:
        counted = _typed(counted)
    spellings = levels.merged(counted)
    found = {level.strip() if isinstance(level, str) else level for level, _ in counted}
    # Nobody tells Red from RED, but letter case may well matter in a short code.
    kept = {cells.narrowed(str(level)) for level in spellings.values()}
    merged = [level for level in found if cells.narrowed(str(level)) not in kept]
    short = [level for level in merged if len(levels.key(level)) < 3]
    if short and field.kind != "boolean":
        if len(spellings) == 1:  # The genotypes AA, Aa and aa.
            return levels.in_order(found)
        first = levels.in_order(short)[0]
        warn(
            f"column {column.name!r}: {first!r} was read as {spellings[levels.key(first)]!r}; if "
            'letter case tells levels apart, list them under "levels" in the schema'
        )
    return levels.in_order(spellings.values())


def _typed(counted: list[tuple[Level, int]]) -> list[tuple[Level, int]]:
    """A file's levels as booleans or integers, if that loses nothing, and else as plain text."""
    keyed = [(levels.key(level), count) for level, count in counted]
    if all(key in ("true", "false") for key, _ in keyed):
        return [(key == "true", count) for key, count in keyed]
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", key) for key, _ in keyed):
        return [(int(key), count) for key, count in keyed]
    return [(unicodedata.normalize("NFC", v) if isinstance(v, str) else v, n) for v, n in counted]


def _empty_markers(column: Profile, kind: str) -> tuple[str, ...]:
    """The markers, such as NA, that are no level here. In doubt, a warning says what was chosen."""
    if "empty" in column.entry:
        return tuple(column.entry["empty"])
    seen = _doubtful_markers(column)
    if kind == "boolean" or "levels" in column.entry:
        return tuple(sorted((seen | {"NA"}) - set(column.entry.get("levels", ()))))
    at_home = {"NA"} if levels.are_codes(column.cells) else set()
    # A marker is a level, unless it is how this table writes an empty cell.
    suspects = seen & _markers_among_numbers(column) if seen and "" not in column.markers else set()
    for marker in sorted(suspects):
        reading, other = ("a level", [marker]) if marker in at_home else ("an empty cell", [])
        warn(
            f"column {column.name!r}: {marker!r} was read as {reading}; if that is wrong, put "
            f"{json.dumps({column.name: {'empty': other}}, ensure_ascii=False)} in the schema"
        )
    return tuple(sorted((suspects | ({"NA"} - seen)) - at_home))


def _doubtful_markers(column: Profile) -> set[str]:
    return {marker for marker in column.markers if not levels.is_missing(marker)}


def _markers_among_numbers(column: Profile) -> set[str]:
    """How the table's numeric columns spell their empty cells, if `column` has a doubtful one."""
    return column.table.empty_markers if _doubtful_markers(column) else set()


def _false_and_true(column: Profile, found: tuple[Level, ...]) -> tuple[Level, ...]:
    spelled = {levels.TRUTH.get(levels.key(level)): level for level in found}
    if None in spelled:
        if len(found) == 2:
            return found
        raise InputError(
            f"column {column.name!r} is not a boolean, as it holds {listing(found, 5)}: make it a "
            '"category" in the schema'
        )
    usual: tuple[Level, Level] = (False, True) if isinstance(found[0], bool) else (0, 1)
    if isinstance(found[0], str):
        usual = ("No", "Yes") if levels.key(found[0])[0] in "yn" else ("False", "True")
    return spelled.get(False, usual[0]), spelled.get(True, usual[1])
