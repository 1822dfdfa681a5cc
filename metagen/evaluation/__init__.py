"""How good a model is: scores on held-out rows, baselines to beat, and figures."""

from metagen.evaluation import baselines
from metagen.evaluation.comparison import Comparison, compare
from metagen.evaluation.distances import wasserstein2
from metagen.evaluation.figures import plot_samples, save_figure
from metagen.evaluation.scores import Evaluation, evaluate

__all__ = [
    "Comparison",
    "Evaluation",
    "baselines",
    "compare",
    "evaluate",
    "plot_samples",
    "save_figure",
    "wasserstein2",
]
