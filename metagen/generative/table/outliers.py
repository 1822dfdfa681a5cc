"""How unusual each cell is, and a p-value for its row.

A cell is tested twice: given the rest of its row, and alone, which finds a row that is odd as a
whole. The least of those p-values is then ranked among those of held-out rows.
"""

import numpy as np

from metagen.generative.law import Array, Index
from metagen.generative.table.answering import Answerer
from metagen.generative.table.chain import Chain

MID_P = (0.4, 0.6)  # A level or a step counts about half of its own chance, and no two rows tie.
TAIL = 0.04  # the share of held-out rows through which an exponential tail is laid
TAIL_SCALES = (1.0, 2.5)  # 1 is the scale for an exact model; wild held-out rows could give any
ALONE_WEIGHT = (
    0.5  # of a cell's own surprise, in naming one of two cells that contradict each other
)
MAX_SURPRISE = 690.0  # nats: that of the least chance that a float holds


def cell_surprises(answerer: Answerer, values: Array, uniform: Array) -> Array:
    """−log p of each of `values` (n, V), given the rest of its row and alone, (2, n, V).

    An unknown value gets NaN. `uniform` (n, V) breaks the ties of levels and steps.
    """
    variables = answerer.variables
    surprises = np.full((2, *values.shape), np.nan)
    tested = ~np.isnan(values) & ~variables.is_flag

    # With a total beside its parts, each of them would be certain.
    given = Chain.start(answerer, np.where(variables.is_total, np.nan, values))
    only_covariates = np.where(variables.is_covariate & ~variables.is_flag, given.points, np.nan)
    everything = np.arange(len(values))
    alone = answerer.ask(everything, only_covariates, given.gaps, slice(None))
    for v in np.flatnonzero(tested.any(0)).tolist():
        rows = np.flatnonzero(tested[:, v])
        if not variables.is_covariate[v]:
            p_values = alone.law(v).p_value(np.nan_to_num(values[:, [v]]), uniform[:, [v]])
            surprises[1, rows, v] = -np.log(p_values[rows, 0])
        if not variables.is_total[v]:
            law = given.ask_as_hidden(v, rows).law(v)
            p_values = law.p_value(values[rows, v, None], uniform[rows, v, None])
            surprises[0, rows, v] = -np.log(p_values[:, 0])
    return surprises


def row_surprises(surprises: Array) -> tuple[Array, Index]:
    """Each row's greatest surprise, corrected for its number of tests, and its oddest variable.

    A row with no test has a surprise of 0, and the variable −1.
    """
    tests = (~np.isnan(surprises)).sum((0, 2))
    known = np.nan_to_num(surprises, nan=0, posinf=MAX_SURPRISE).clip(1e-9, MAX_SURPRISE)
    least = np.exp(-known.max((0, 2)))
    corrected = -np.log(-np.expm1(tests.clip(1) * np.log1p(-least)))  # Šidák's correction
    blame = np.where(np.isnan(surprises).all(0), -1, known[0] + ALONE_WEIGHT * known[1])
    return np.where(tests > 0, corrected, 0), np.where(tests > 0, blame.argmax(1), -1)


def p_values(surprises: Array, usual: Array) -> Array:
    """The share of the sorted `usual` surprises above each of `surprises`, with a smooth tail."""
    shares = 1 - (np.arange(len(usual)) + 1) / (len(usual) + 1)
    last = int((1 - TAIL) * (len(usual) - 1))
    scale = np.clip(np.median(usual[last:] - usual[last]) / np.log(2), *TAIL_SCALES)
    inside = np.interp(surprises, np.r_[0, usual[: last + 1]], np.r_[1, shares[: last + 1]])
    return inside * np.exp(-(surprises - usual[last]).clip(0) / scale)
