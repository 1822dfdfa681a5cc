"""Linear rules between columns, such as `low <= high` and `a + b = c`, and their text."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from metagen.datasets.reading import cells
from metagen.datasets.reading.names import listing
from metagen.datasets.schema import steps
from metagen.datasets.schema.calendar import RESOLUTIONS
from metagen.datasets.schema.field import Field
from metagen.errors import InputError

Terms = tuple[tuple[str, float], ...]
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TERM = re.compile(rf"\s*([-+])\s*(?:(?:({_NUMBER})\s*\*?\s*)?\0(\d+)\0|({_NUMBER}))\s*")


@dataclass(frozen=True)
class Rule:
    """The rule that sum(coefficient * column) is at most, or equals, a constant, in codes.

    Attributes:
        terms: Pairs of a column's name and its coefficient. In an equality, the first is the
            column that is best computed from the others: the total, or the last share.
        equality: Whether the sum equals the constant, rather than being at most it.
        constant: The right-hand side.
        tolerance: How far a row may miss the rule, by rounding.
        declared: Whether the user declared it. A detected rule is a guess.
        text: How it is written, if that differs from what the codes suggest.

    Example:
        >>> print(Rule((("c", 1), ("a", -1), ("b", -1)), equality=True))
        a + b = c
    """

    terms: Terms
    equality: bool
    constant: float = 0.0
    tolerance: float = 0.0
    declared: bool = False
    text: str = field(default="", compare=False, repr=False)

    def __str__(self) -> str:
        if self.text:
            return self.text
        terms, constant = self.terms, self.constant
        if self.equality:  # The first term is written last.
            terms = (*terms[1:], terms[0])
            if terms[-1][1] * (1 if len({c > 0 for _, c in terms}) > 1 else -1) > 0:
                terms, constant = tuple((name, -c) for name, c in terms), -constant
        left, right = (
            " + ".join(_written(name, sign * c) for name, c in terms if sign * c > 0)
            for sign in (1, -1)
        )
        if constant or not right:
            right = (
                f"{right} + {constant + 0:.15g}".replace("+ -", "- ")
                if right
                else f"{constant + 0:.15g}"
            )
        return f"{left or 0} {'=' if self.equality else '<='} {right}"

    def excess(self, codes: NDArray[np.float64], columns: Sequence[str]) -> NDArray[np.float64]:
        """Return by how much each row misses the rule.

        Args:
            codes: Shape (..., len(columns)).
            columns: The names of the columns of `codes`.

        Returns:
            Shape (...,). A row breaks the rule where this is above `tolerance`. It is NaN where a
            cell of the rule is empty.
        """
        total = np.sum([c * codes[..., columns.index(name)] for name, c in self.terms], axis=0)
        return np.abs(total - self.constant) if self.equality else total - self.constant


def build(
    terms: Mapping[str, float],
    equality: bool,
    constant: float,
    fields: Mapping[str, Field],
    computed: Sequence[str] = (),
) -> Rule:
    """A rule from coefficients in the columns' own units, with dates in their finest resolution.

    An equality's first term is none of those `computed` from other equalities, if it can be.
    """
    names = sorted(terms, key=list(fields).index)
    if equality:

        def suits(name: str) -> tuple[bool, bool]:
            alone = sum((c > 0) == (terms[name] > 0) for c in terms.values()) == 1
            return name not in computed, alone

        names.insert(0, names.pop(names.index(max(reversed(names), key=suits))))
    else:
        names.sort(key=lambda name: terms[name] < 0)
    sign = -1.0 if equality and terms[names[0]] < 0 else 1.0
    rule = Rule(
        tuple((name, sign * terms[name]) for name in names), equality, sign * constant + 0.0
    )
    units = {name: fields[name].resolution for name in names if fields[name].kind == "date"}
    if len({(unit, fields[name].phase) for name, unit in units.items()}) < 2:
        return rule
    if not (finest := min(RESOLUTIONS[unit] for unit in units.values())):
        raise InputError(f'the rule {rule} mixes calendar units: give its dates one "resolution"')
    scales = {name: RESOLUTIONS[unit] / finest for name, unit in units.items()}
    scaled = tuple((name, c * scales.get(name, 1)) for name, c in rule.terms)
    phases = sum(c * fields[name].phase for name, c in rule.terms) * RESOLUTIONS["minute"] / finest
    return replace(rule, terms=scaled, constant=rule.constant + phases, text=str(rule))


def parse(text: str, fields: Mapping[str, Field], computed: Sequence[str] = ()) -> list[Rule]:
    """The rules in `text`, such as "a + b = c" or "low <= 2 * mid <= high"."""
    names = sorted(fields, key=len, reverse=True)
    bare = [re.escape(name) for name in names if not re.fullmatch(_NUMBER, name)]

    def mark(found: re.Match[str]) -> str:
        name = found[1] or found[0]
        alike = [other for other in names if cells.key(other) == cells.key(name)]
        return f"\0{names.index(name if name in names else alike[0])}\0" if alike else name

    pattern = "|".join(["`([^`]+)`", *(rf"(?<![\w.]){name}(?!\w)" for name in bare)])
    marked = re.sub(pattern, mark, text.replace("\0", ""), flags=re.IGNORECASE)
    parts = re.split(r"(<=|>=|==|[=<>≤≥])", marked.replace("−", "-"))
    sides = [_side(part, names) for part in parts[::2]]
    if len(parts) < 3 or None in sides:
        raise InputError(
            f'cannot read the rule {text!r}: write a sum or an order, such as "a + b = c" or '
            f'"a <= b", of the modelled columns {listing(list(fields))}'
        )
    rules = []
    for sign, (left, right) in zip(parts[1::2], pairwise(filter(None, sides)), strict=True):
        left, right = (right, left) if sign[0] in ">≥" else (left, right)
        terms = {n: c for n in left | right if (c := left.get(n, 0.0) - right.get(n, 0.0))}
        constant = -terms.pop("", 0.0)
        if len(terms) < 2 or not np.isfinite([constant, *terms.values()]).all():
            raise InputError(
                f'the rule {text!r} needs two columns: bound one with "low" and "high"'
            )
        if levels := [name for name in terms if fields[name].categorical]:
            raise InputError(
                f"the rule {text!r} names the category {levels[0]!r}: rules hold between numbers "
                "or dates, so change the column's kind or remove the rule"
            )
        if sign in "<>":
            constant = _just_below(constant, terms, fields)
        rules.append(build(terms, sign[0] == "=", constant, fields, computed))
    return rules


def with_tolerance(rule: Rule, codes: NDArray[np.float64], fields: Mapping[str, Field]) -> Rule:
    """`rule`, allowing for floating-point noise, and for rounding if many rows show it."""
    columns = list(fields)
    noise = rounding = 0.0
    for name, coefficient in rule.terms:
        values, step = codes[:, columns.index(name)], fields[name].step
        error = (
            1e-15 * np.abs(values)
            if step
            else 1e-12 * np.abs(values) + 4 * steps.float32_error(values, each=False)
        )
        noise += abs(coefficient) * np.nanmax(error, initial=0.0)
        rounding += abs(coefficient) * (step or 0.0) / 2
    excess = rule.excess(codes, columns)
    rounded = rule.equality and (excess > noise).sum() > 0.05 * np.isfinite(excess).sum()
    return replace(rule, tolerance=float(noise + rounded * rounding))


def is_independent(rule: Rule, others: Sequence[Rule]) -> bool:
    """Whether `rule` is an inequality, or an equality that those among `others` do not imply."""
    rows = [dict(each.terms) for each in (*others, rule) if each.equality]
    names = sorted(set().union(*rows))
    matrix = np.array([[row.get(name, 0.0) for name in names] for row in rows])
    return not rule.equality or int(np.linalg.matrix_rank(matrix)) == len(rows)


def _just_below(constant: float, terms: Mapping[str, float], fields: Mapping[str, Field]) -> float:
    """The greatest value below `constant` that a sum of stepped columns can take."""
    if not all(fields[name].step for name in terms):
        return constant
    lengths = {n: RESOLUTIONS[fields[n].resolution] or 1 for n in terms if fields[n].kind == "date"}
    finest = min(lengths.values(), default=1)
    moves = [
        Fraction(str(c)) * Fraction(str(fields[name].step)) * lengths.get(name, finest) / finest
        for name, c in terms.items()
    ]
    denominator = math.lcm(*(move.denominator for move in moves))
    grain = Fraction(math.gcd(*(int(move * denominator) for move in moves)), denominator)
    return float((math.ceil(Fraction(str(constant)) / grain) - 1) * grain)


def _side(text: str, names: Sequence[str]) -> dict[str, float] | None:
    """The coefficients of a sum, with its constant under ""."""
    text = text if text.lstrip()[:1] in ("+", "-") else f"+{text}"
    if _TERM.sub("", text):
        return None
    terms: dict[str, float] = {}
    for sign, factor, column, number in _TERM.findall(text):
        name = names[int(column)] if column else ""
        terms[name] = terms.get(name, 0.0) + float(sign + (factor or number or "1"))
    return terms


def quoted(name: str) -> str:
    """A column's name as a rule spells it: in backticks, unless it is one plain word."""
    return name if name.isidentifier() else f"`{name}`"


def _written(name: str, coefficient: float) -> str:
    return quoted(name) if coefficient == 1 else f"{coefficient:.15g} * {quoted(name)}"
