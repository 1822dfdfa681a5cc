"""Simpler few-shot models, tuned on the training tasks, for `compare` to set metagen against.

`BASELINES` take complete rows of numbers, and `MIXED_BASELINES` take tables with a schema. Both map
names to classes that are used as below. `TABLE_BASELINES` adapt to a whole table, and only impute.

Example:
    >>> from metagen import datasets
    >>> train, test = datasets.load("gaussians").split()
    >>> rows = next(iter(test.values()))
    >>> BASELINES["KDE"](steps=8).fit(train).adapt(rows[:20]).log_prob(rows[20:]).shape
    (40,)
"""

from metagen.evaluation.baselines.base import SHOTS, Baseline
from metagen.evaluation.baselines.mixed import (
    IndependentColumns,
    MaskedNetwork,
    MixedBaseline,
    MixedEffectsCopula,
)
from metagen.evaluation.baselines.mixed_model import MixedModel
from metagen.evaluation.baselines.numeric import (
    KDE,
    FineTunedFlow,
    NumericBaseline,
    StudentT,
    WarpedStudentT,
)
from metagen.evaluation.baselines.tables import LastValue, TableBaseline

__all__ = [
    "BASELINES",
    "KDE",
    "MIXED_BASELINES",
    "SHOTS",
    "TABLE_BASELINES",
    "Baseline",
    "FineTunedFlow",
    "IndependentColumns",
    "LastValue",
    "MaskedNetwork",
    "MixedEffectsCopula",
    "MixedModel",
    "StudentT",
    "WarpedStudentT",
]

BASELINES: dict[str, type[NumericBaseline]] = {
    "KDE": KDE,
    "hierarchical Student-t": StudentT,
    "warped Student-t": WarpedStudentT,
    "fine-tuned flow": FineTunedFlow,
}
MIXED_BASELINES: dict[str, type[MixedBaseline]] = {
    "independent columns": IndependentColumns,
    "mixed-effects copula": MixedEffectsCopula,
    "masked network": MaskedNetwork,
}
TABLE_BASELINES: dict[str, type[TableBaseline]] = {
    "last value": LastValue,
    "mixed model": MixedModel,
}
