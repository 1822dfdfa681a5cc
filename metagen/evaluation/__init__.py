"""How good a model is: scores on held-out rows, baselines to beat, and figures."""

from metagen.evaluation import baselines
from metagen.evaluation.comparison import compare
from metagen.evaluation.distances import wasserstein2
from metagen.evaluation.figures import save_figure
from metagen.evaluation.plots import plot_categories, plot_predictions, plot_samples
from metagen.evaluation.scores import Evaluation, evaluate
from metagen.evaluation.verdict import Comparison

__all__ = [
    "Comparison",
    "Evaluation",
    "baselines",
    "compare",
    "evaluate",
    "plot_categories",
    "plot_predictions",
    "plot_samples",
    "save_figure",
    "wasserstein2",
]
