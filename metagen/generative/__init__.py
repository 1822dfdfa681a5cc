"""The generative half: a prior over a family of tasks, and the models adapted from it."""

from metagen.generative.diffusion import Diffusion
from metagen.generative.model import MAX_SAMPLES, Bound, TaskModel
from metagen.generative.paper import Paper
from metagen.generative.prior import MetaPrior
from metagen.generative.recipe import Default

__all__ = ["MAX_SAMPLES", "Bound", "Default", "Diffusion", "MetaPrior", "Paper", "TaskModel"]
