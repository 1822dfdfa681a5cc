"""The step that a column's numbers were recorded in, such as 0.1, 0.5 or 25."""

from decimal import Decimal
from functools import lru_cache

import numpy as np

_CHANCE = np.log(1e-4)  # A pattern counts once luck would give it less often than this.
_RECURRENCES = 25  # With so many rows to each value, a missing multiple would have shown,
_SHARING_TASKS = 3  # unless each value belongs to fewer tasks than this.
_RARE = 0.1  # With any true step, about half of the values or more use its last decimal.
_NOISE = 1e-3  # Arithmetic moves a value by less than this share of its last digit.


def detect_step(values: np.ndarray, tasks: np.ndarray) -> float | None:
    """The largest step that all values are multiples of, or None if they are continuous.

    Args:
        values: The column's known values, of shape (n,).
        tasks: Each value's task, of shape (n,).
    """
    rows = values
    values = np.unique(rows)
    # Values that recur this often, and in several tasks, are likely to be all that there are.
    repeated = len(rows) >= _RECURRENCES * len(values)
    if repeated:
        pairs = np.unique(tasks * len(values) + np.searchsorted(values, rows))
        repeated = len(pairs) >= _SHARING_TASKS * len(values)
    largest = np.abs(values).max()
    for digits in range(23):
        scale = 10.0**digits
        if largest * scale > (1e12 if digits else 2.0**53):
            break
        counts = (values * scale).round()
        slack = min(1e-11 * largest * scale, 1e-3) + scale * float32_error(values, each=False)
        if (np.abs(values * scale - counts) > slack).any():
            continue
        exact = (values * scale == counts).all() and not digits
        if not exact and np.log(np.minimum(2 * slack[values != 0], 1)).sum() > _CHANCE:
            break
        divisor = max(int(np.gcd.reduce(counts.astype(np.int64))), 1)
        # Where a few values have more decimals than the rest, only those few are evidence.
        finest = np.count_nonzero(counts % 10)
        is_rare = digits > 0 and finest < _RARE * len(counts)
        telling = finest if is_rare else np.count_nonzero(counts)
        sure = -telling * np.log(divisor) < _CHANCE or repeated
        return (divisor if sure and len(values) > 1 else 1) / scale
    return None


def float32_error(values: np.ndarray, each: bool = True) -> np.ndarray:
    """How far values may be from their decimals, if they (`each`, or all) were once float32."""
    with np.errstate(over="ignore"):
        single = (values.astype(np.float32) == values) | np.isnan(values)
    return np.where(single if each else single.all(), 1.2e-7 * np.abs(values), 0.0)


def nearest(values: np.ndarray, step: float) -> np.ndarray:
    """The nearest multiples of `step`, as clean decimals: 0.3 rather than 0.30000000000000004."""
    digits = _decimals(step)
    counts = (values / step).round() + 0.0  # Adding zero turns -0.0 into 0.0.
    return counts * round(step * 10**digits) / 10**digits if 0 < digits <= 12 else counts * step


def snapped(values: np.ndarray, step: float | None) -> np.ndarray:
    """`values` less their floating-point noise. A value that is truly off the step stays so."""
    if step is None:
        return values
    multiples = nearest(values, step)
    misses = np.abs(values - multiples)
    if not (misses > 0).any():
        return multiples
    slack = noise(step) + (float32_error(values) if step % 1 else 0)
    return np.where(misses <= slack, multiples, values)


def noise(step: float) -> float:
    """How far a value may lie from a multiple of `step`, and still be that multiple."""
    return _NOISE * min(step, 1.0)  # 1001 is no 1000, however large the step.


@lru_cache(maxsize=256)
def _decimals(step: float) -> int:
    return -int(Decimal(repr(float(step))).normalize().as_tuple().exponent)
