"""How far bounds and rules let one variable range, given what is known of the others."""

import numpy as np

from metagen.generative.law import Array, Mask
from metagen.generative.table.variables import Variables

ROUNDS = 3  # of passing limits along chains of rules, such as a <= b <= c


def limits(variables: Variables, v: int, values: Array, box: Array) -> tuple[Array, Array]:
    """The least and the most that the variable `v` can be, each (n, r).

    Both are its value if a sum fixes it. Rules that the known values already break are waived.

    Args:
        variables: Of the table.
        v: Its own entry in `values` is not read.
        values: (n, r, V), with NaN for an unknown one.
        box: The least and the most of every variable, which broadcasts to (2, n, r, V).
    """
    box = np.broadcast_to(box, (2, *values.shape))
    constraints = variables.constraints
    matrix = constraints.matrix[:, variables.columns] * variables.is_whole
    if not matrix[:, v].any():
        return box[0, ..., v].copy(), box[1, ..., v].copy()
    ruled = np.flatnonzero(matrix.any(0))
    own = int(np.searchsorted(ruled, v))
    matrix = matrix[:, ruled]
    known = values[..., ruled]
    known[..., own] = np.nan
    low, high = np.where(np.isnan(known), box[..., ruled], known)

    # An equality is two inequalities.
    sides = np.vstack([matrix, -matrix[constraints.equal]])
    constants = np.concatenate([constraints.constants, -constraints.constants[constraints.equal]])
    for _ in range(ROUNDS):
        for side, constant in zip(sides, constants, strict=True):
            _tighten(side, constant, low, high, np.isnan(known))
    is_broken = low[..., own] > high[..., own]
    least, most = np.where(is_broken, box[..., v], [low[..., own], high[..., own]])

    for k in np.flatnonzero(constraints.equal & (matrix[:, own] != 0)):
        others = np.setdiff1d(np.flatnonzero(matrix[k]), own)
        solved = (constraints.constants[k] - known[..., others] @ matrix[k, others]) / matrix[
            k, own
        ]
        least, most = np.where(np.isnan(solved), [least, most], solved)
    return least, most


def _tighten(side: Array, constant: float, low: Array, high: Array, unknown: Mask) -> None:
    """Narrow the `unknown` of `low` and `high` (..., d), in place, so that side · x <= constant."""
    terms = np.flatnonzero(side)
    least = {j: side[j] * (low if side[j] > 0 else high)[..., j] for j in terms}
    for j in terms:
        edge = (constant - sum(least[k] for k in terms if k != j)) / side[j]
        if side[j] > 0:
            np.fmin(high[..., j], edge, out=high[..., j], where=unknown[..., j])
        else:
            np.fmax(low[..., j], edge, out=low[..., j], where=unknown[..., j])
