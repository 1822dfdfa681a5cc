"""Columns that go round, such as a heading or a time of day, cut open into a bounded line."""

import numpy as np

_ARCS = 96  # The circle is searched in this many arcs: a quarter of an hour each, on a clock.
_REACH = 0.1  # A value crowds the places within about this many radians of it.


def wrapped(values: np.ndarray, start: float, period: float) -> np.ndarray:
    """`values`, moved by whole periods into [start, start + period)."""
    moved = values - np.floor((values - start) / period) * period
    return np.where((moved < start) | (moved >= start + period), start, moved)  # By rounding.


def detect_origin(
    values: np.ndarray, period: float, step: float | None, low: float | None
) -> float:
    """Where the user's own turn begins: at 0, at −180 for degrees, or at 1 for months.

    Args:
        values: The column's known values, (n,).
        period: The length of a turn.
        step: What the values are multiples of, or None.
        low: The lower bound that was detected, or None.
    """
    if values.min() < 0:
        start = -period / 2
        return float(np.ceil(start / step) * step) if step else start
    if step and values.min() > 0 and (values.max() == period or low == step):
        return step
    return 0.0


def emptiest(values: np.ndarray, origin: float, period: float, step: float | None) -> float:
    """The start of the turn whose ends lie farthest from `values` (n,), and that moves fewest."""
    turns = (wrapped(values, origin, period) - origin + (step or 0) / 2) / period
    counts = np.bincount((turns * _ARCS).astype(int) % _ARCS, minlength=_ARCS)
    angles = 2 * np.pi * np.arange(_ARCS) / _ARCS
    chords = 2 * np.sin((angles[:, None] - angles - np.pi / _ARCS) / 2)
    # This kernel's long tails find the middle of an empty stretch, and not just any place in it.
    crowding = (1 / (_REACH**2 + chords**2)) @ counts
    share = int(crowding.argmin()) / _ARCS
    if (turns < share).mean() > 0.5:
        share -= 1
    return origin + (round(share * period / step) * step if step else share * period)
