"""The generative half: a prior over a family of tasks, and the models adapted from it."""

from metagen.generative.diffusion import Diffusion
from metagen.generative.model import MAX_SAMPLES, TaskModel
from metagen.generative.presets.default.preset import Default, Flow
from metagen.generative.presets.diffusion.preset import TaskDiffusion
from metagen.generative.presets.paper import Paper
from metagen.generative.prior import MetaPrior
from metagen.generative.questions import Bound
from metagen.generative.task_models import TaskModels

__all__ = [
    "MAX_SAMPLES",
    "Bound",
    "Default",
    "Diffusion",
    "Flow",
    "MetaPrior",
    "Paper",
    "TaskDiffusion",
    "TaskModel",
    "TaskModels",
]
