"""Warn of cells far beyond the family's range, such as a marker of −9999 or another unit."""

import numpy as np

from metagen.errors import warn
from metagen.generative.law import Array, Mask
from metagen.generative.table.adapted import Adapted

NAMED_COLUMNS = 5


def warn_of_tasks(adapted: Adapted) -> None:
    """Warn of the tasks that have most of a column's cells far outside the family."""
    if not (far := _far(adapted, adapted.values)).any():
        return
    known = ~np.isnan(adapted.values[:, : far.shape[1]])
    balance = np.zeros((adapted.count, far.shape[1]))
    np.add.at(balance, adapted.owners, 2.0 * far - known)
    if (is_foreign := balance > 0).any():
        some = f"{is_foreign.any(1).sum():,} of the tasks lie"
        warn(
            f"{'this task lies' if adapted.count == 1 else some} far outside the family in "
            f"{_labels(adapted, is_foreign)}: check the units, and trust the model only as far as "
            "held-out rows bear it out"
        )


def warn_of_rows(adapted: Adapted, values: Array, answered: Mask) -> None:
    """Warn of the `answered` (n,) rows of `values` (n, V) that have a far cell.

    A column in which many adapted rows lie as far has had its warning.
    """
    if not (far := _far(adapted, values) & answered[:, None]).any():
        return
    far &= 2 * _far(adapted, adapted.values).sum(0) <= len(adapted.values)
    if far.any():
        warn(
            f"{far.any(1).sum():,} of {len(values):,} rows lie far beyond the model's range in "
            f"{_labels(adapted, far)}, so their answers are extrapolations: check those cells, and "
            "empty any that stand for a missing value"
        )


def _far(adapted: Adapted, values: Array) -> Mask:
    low, high = adapted.variables.spans
    numbers = values[:, : len(low)]
    return (numbers < low) | (numbers > high)


def _labels(adapted: Adapted, marks: Mask) -> str:
    variables = adapted.variables
    columns = np.unique(variables.columns[np.flatnonzero(marks.any(0))])[:NAMED_COLUMNS]
    return ", ".join(f"column {variables.schema.columns[j]!r}" for j in columns)
