"""Find the sums and the orders that all of enough rows obey."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from metagen.datasets.schema.calendar import RESOLUTIONS
from metagen.datasets.schema.field import Field
from metagen.datasets.schema.rules import Rule, build, is_independent, with_tolerance

MIN_ROWS = 20  # A rule needs this many different rows with all its cells.
# An order is kept if shuffling one of its columns would break it in this many rows, and this share.
MIN_BROKEN, MIN_OVERLAP = 10, 0.02
_LIKE_SPREAD = 2.5  # Two measures in one unit, as a day's low and high, spread about alike.
_NEAR = 0.1  # One value nears another within this share of its size.
_NEAR_ROWS = 2  # One such row may be an outlier.
_SAMPLE = 4000  # Rules are proposed from this many rows, and checked on all.
_WIDEST = 24  # The most columns searched together when few rows are complete.


def detect_rules(
    codes: np.ndarray, fields: Mapping[str, Field], declared: Sequence[Rule], time: str | None
) -> list[Rule]:
    """The rules that `codes`, grouped by task, obey, less those that `declared` ones imply."""
    varying = np.fmax.reduce(codes) > np.fmin.reduce(codes)
    usable = [
        j
        for j, field in enumerate(fields.values())
        if varying[j] and not field.categorical and field.name != time
    ]
    if len(usable) < 2:
        return []
    names = [list(fields)[j] for j in usable]
    sample = codes[np.random.default_rng(0).permutation(len(codes))[:_SAMPLE]][:, usable]
    rules = list(declared)
    with np.errstate(all="ignore"):
        for group in _complete_groups(sample):
            _add_sums(rules, sample[:, group], [names[j] for j in group], codes, fields)
        for rule in _orders(sample, names, codes, fields):
            if not _is_implied(rule, rules, fields):
                rules.append(rule)
    return rules[len(declared) :]


def _complete_groups(sample: np.ndarray) -> list[list[int]]:
    """Sets of columns that enough rows have in full: all columns, or each one's close relatives."""
    known, width = ~np.isnan(sample), sample.shape[1]
    if known.all(1).sum() >= max(width + MIN_ROWS, len(sample) / 2):
        return [list(range(width))]
    scores = np.nan_to_num(
        (sample - np.nanmean(sample, 0)) / np.nanstd(sample, 0), posinf=0, neginf=0
    )
    groups = set()
    for first, likeness in enumerate(np.abs(scores.T @ scores)):
        for order in (np.argsort(-likeness), np.argsort(np.abs(np.arange(width) - first))):
            group, complete = {first}, known[:, first]
            for other in order[:_WIDEST].tolist():
                if (complete & known[:, other]).sum() >= len(group) + MIN_ROWS:
                    group.add(other)
                    complete = complete & known[:, other]
            groups.add(tuple(sorted(group)))
    return [list(group) for group in sorted(groups)]


def _add_sums(
    rules: list[Rule],
    sample: np.ndarray,
    names: list[str],
    codes: np.ndarray,
    fields: Mapping[str, Field],
) -> None:
    """Regress each column on those before it, and try the coefficients near ±1 as a sum.

    The sweep operator (Goodnight 1979) gives all the regressions from one covariance matrix.
    """
    rows = sample[~np.isnan(sample).any(1)]
    if len(rows) < MIN_ROWS:
        return
    spread = rows.std(0)
    scores = np.nan_to_num((rows - rows.mean(0)) / spread, posinf=0, neginf=0)
    matrix = scores.T @ scores / len(rows)
    swept: list[int] = []
    for j, name in enumerate(names):
        unexplained, rule = matrix[j, j], None
        if unexplained < 0.05 and spread[j] > 0:
            slopes = {k: matrix[k, j] * spread[j] / spread[k] for k in swept}
            error = spread[j] * max(unexplained, 1e-14) ** 0.5
            terms = {
                names[k]: -float(np.sign(slope))
                for k, slope in slopes.items()
                if abs(abs(slope) - 1) < 0.3 and spread[k] > error / 2
            }
            rule = _checked_sum(terms | {name: 1.0}, rules, codes, fields) if terms else None
        if rule is not None and is_independent(rule, rules):
            rules.append(rule)
        if rule is None and unexplained > 1e-13:
            pivot = matrix[j] / unexplained
            matrix -= np.outer(matrix[:, j], pivot)
            matrix[j] = pivot
            swept.append(j)


def _checked_sum(
    terms: dict[str, float], rules: list[Rule], codes: np.ndarray, fields: Mapping[str, Field]
) -> Rule | None:
    """The rule that these signed columns add up to a constant, if every row obeys it."""
    dated = [fields[name] for name in terms if fields[name].kind == "date"]
    if len({(field.resolution, field.phase) for field in dated}) > 1:
        return None
    columns = list(fields)
    parts = codes[:, [columns.index(name) for name in terms]] * list(terms.values())
    parts = parts[~np.isnan(parts).any(1)]
    totals = parts.sum(1)
    # Rounding is no excuse for columns that vary by little more than their step.
    if len(_evidence(parts)) < MIN_ROWS or totals.std() > 0.25 * np.sort(parts.std(0))[-2]:
        return None
    computed = [rule.terms[0][0] for rule in rules if rule.equality]
    middle = np.median(totals)
    for constant in dict.fromkeys(
        [0.0, *(float(f"{middle:.{digits}g}") for digits in range(1, 13))]
    ):
        rule = with_tolerance(build(terms, True, constant, fields, computed), codes, fields)
        biased = abs(totals.mean() - constant) > totals.std() + 1e-6 * np.abs(parts).max()
        if not biased and np.abs(totals - constant).max() <= rule.tolerance:
            return rule
    return None


def _evidence(rows: np.ndarray) -> np.ndarray:
    """`rows` less those like the one before, as covariates give evidence once a task."""
    return rows[np.diff(rows, axis=0, prepend=np.nan).any(1)]


def _orders(
    sample: np.ndarray, names: list[str], codes: np.ndarray, fields: Mapping[str, Field]
) -> Iterator[Rule]:
    """The rules a <= b that hold although the ranges overlap, less those that chains imply."""
    columns = list(fields)
    # Numbers are compared with numbers, and dates with dates in one unit.
    dated = [fields[name].resolution if fields[name].kind == "date" else "" for name in names]
    scales = np.array([RESOLUTIONS.get(unit) or 1 for unit in dated], float)
    groups = np.array(["days" if RESOLUTIONS.get(unit) else unit for unit in dated])
    groups = np.char.add(groups, [str(fields[name].phase) for name in names])
    sample = sample * scales
    ordered = [np.sort(column[~np.isnan(column)]) for column in sample.T]
    holds = np.zeros((len(names), len(names)), bool)
    for a in range(len(names)):
        possible = ~(sample[:200, [a]] > sample[:200]).any(0) & (groups == groups[a])
        for b in np.flatnonzero(possible):
            if a == b or not len(ordered[a]) or not len(ordered[b]):
                continue
            if ordered[a][-1] <= ordered[b][0]:  # Their ranges alone keep the order.
                continue
            overlap = np.searchsorted(ordered[b], ordered[a]).mean() / len(ordered[b])
            if overlap >= MIN_OVERLAP:
                low, high = (codes[:, columns.index(names[k])] * scales[k] for k in (a, b))
                holds[a, b] = _is_order(low, high, is_dated=bool(dated[a]))
    chained = holds.astype(np.float32) @ holds.astype(np.float32) > 0
    for a, b in np.argwhere(holds & ~chained):
        rule = build({names[a]: 1.0, names[b]: -1.0}, False, 0.0, fields)
        yield with_tolerance(rule, codes, fields)


def _is_order(low: np.ndarray, high: np.ndarray, is_dated: bool) -> bool:
    if (low > high).any() or not (low < high).any():
        return False
    both = low <= high
    low, high = _evidence(np.c_[low[both], high[both]]).T
    broken = np.searchsorted(np.sort(high), low).sum() / len(high)
    if broken < max(MIN_BROKEN, MIN_OVERLAP * len(low)) or len(low) < MIN_ROWS:
        return False
    return is_dated or _are_comparable(low, high)


def _are_comparable(low: np.ndarray, high: np.ndarray) -> bool:
    """Whether columns are in one unit. Weeks and kilograms that grow together keep an order too."""
    smaller, larger = sorted([low.std(), high.std()])
    if larger <= _LIKE_SPREAD * smaller:
        return True
    # A part and its whole differ in spread, but then the part sometimes nears the whole.
    sizes = np.maximum(np.abs(low), np.abs(high))
    shortfalls = (high - low)[sizes > 0] / sizes[sizes > 0]
    return bool((shortfalls < _NEAR).sum() >= _NEAR_ROWS)


def _is_implied(order: Rule, rules: Sequence[Rule], fields: Mapping[str, Field]) -> bool:
    """Whether `rules` and the bounds already force `order`, as with a part and its total."""
    if not any(rule.equality or rule.declared for rule in rules):
        return False
    from scipy.optimize import linprog  # Slow to import, and most tables have no such rule.

    def row(rule: Rule) -> list[float]:
        return [dict(rule.terms).get(name, 0.0) for name in fields]

    sides = [(rule, sign) for rule in rules for sign in ((1, -1) if rule.equality else (1,))]
    worst = linprog(
        -np.array(row(order)),
        [sign * np.array(row(rule)) for rule, sign in sides],
        [sign * rule.constant for rule, sign in sides],
        bounds=[(field.low, field.high) for field in fields.values()],
    )
    return worst.status == 0 and -worst.fun <= 1e-9
