"""How good a model is: scores on held-out rows, baselines to beat, figures and a report."""

from metagen.evaluation import baselines
from metagen.evaluation.comparison import compare
from metagen.evaluation.distances import wasserstein2
from metagen.evaluation.fan import plot_forecast
from metagen.evaluation.figures import save_figure
from metagen.evaluation.plots import plot_categories, plot_predictions, plot_samples
from metagen.evaluation.reporting import Report, report
from metagen.evaluation.scores import Evaluation, evaluate
from metagen.evaluation.verdict import Comparison

__all__ = [
    "Comparison",
    "Evaluation",
    "Report",
    "baselines",
    "compare",
    "evaluate",
    "plot_categories",
    "plot_forecast",
    "plot_predictions",
    "plot_samples",
    "report",
    "save_figure",
    "wasserstein2",
]
