"""The bounds that a column's values show. A sample's extremes alone show none."""

import re

import numpy as np

_SHARE = re.compile(r"(?i:(^|[\W_])(share|frac(tion)?|prob(ability)?|prop(ortion)?)($|[\W_]))")
_PERCENT = re.compile(r"%|(?i:(^|[\W_])(pct|percent(age)?)($|[\W_]))")
_CLOCK = {"hour": (0.0, 23.0), "weekday": (0.0, 6.0), "month": (1.0, 12.0)}
_CROWD = 20  # A limit counts once this many rows would be expected beyond it, and none is.
_FEW = 3  # So many suffice for the limit of 1, which is a likely one from the start.


def detect_bounds(
    name: str, values: np.ndarray, tasks: np.ndarray, step: float | None, percent: bool
) -> tuple[float | None, float | None]:
    """Return a column's (low, high), with None for an open end.

    Args:
        name: The column's name, which may say that it is a share, a percentage or an hour.
        values: Its known values, of shape (n,).
        tasks: Each value's task, of shape (n,).
        step: The step that the values are multiples of, or None.
        percent: Whether its cells ended in %.
    """
    least, most = values.min(), values.max()
    first, last = _CLOCK.get(name.lower(), (np.inf, 0.0))
    if step == 1 and first <= least and last - 2 <= most <= last:
        return first, last
    if least < 0:
        if least >= -1 and most <= 1 and _crowd(values, 1, 0.1) and _crowd(-values, 1, 0.1):
            return -1.0, 1.0
        return None, 0.0 if most <= 0 else None
    reaches_one = least < most and len(values) >= _CROWD and crossing(values, 1, 0.1) >= _FEW
    if 0 < most <= 1 and (_SHARE.search(name) or reaches_one):
        return 0.0, 1.0
    if 1 < most <= 100 and (percent or _PERCENT.search(name) or _crowd(values, 100, 5)):
        return 0.0, 100.0
    # A scale's last point, or a cap: many rows sit on it, and not because one task is constant.
    on_top = values == most
    shared = len(np.unique(tasks[on_top])) >= min(3, len(np.unique(tasks)))
    is_round = float(f"{most:.2g}") == most and not 1900 <= most <= 2100
    heaped = least < most and shared and (is_round or least <= 1)
    if heaped and _crowd(values, most, step or 1e-9 * most):
        is_rating = least == step == 1 and _crowd(-values, -1, 1)
        return float(is_rating), float(most)
    return 0.0, None


def crossing(values: np.ndarray, limit: float, width: float) -> float:
    """How many values would lie beyond `limit`, if the tail fell on as over its last two widths."""
    distances = np.floor((limit - values) / width + 1e-6)
    last = int((distances == 0).sum())
    before = int((distances == 1).sum())
    return last * min(last / max(before, 1), 1)


def _crowd(values: np.ndarray, limit: float, width: float) -> bool:
    return crossing(values, limit, width) >= _CROWD
