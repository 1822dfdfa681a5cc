"""Few-shot diffusion models for families of small data sets, and PDEs from shared paths."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from metagen.errors import InputError, MetagenWarning

if TYPE_CHECKING:
    from metagen import datasets, evaluation, generative, pde
    from metagen.datasets import TaskFamily, read_family
    from metagen.evaluation import compare, evaluate, report
    from metagen.generative import MetaPrior, TaskModel, TaskModels
    from metagen.loading import load

__version__ = "0.3.0"
__all__ = [
    "InputError",
    "MetaPrior",
    "MetagenWarning",
    "TaskFamily",
    "TaskModel",
    "TaskModels",
    "compare",
    "datasets",
    "evaluate",
    "evaluation",
    "generative",
    "load",
    "pde",
    "read_family",
    "report",
]

# Names resolve on first use, so that `metagen --help` does not wait for torch.
_HOMES = {
    "MetaPrior": "generative",
    "TaskFamily": "datasets",
    "TaskModel": "generative",
    "TaskModels": "generative",
    "compare": "evaluation",
    "evaluate": "evaluation",
    "load": "loading",
    "read_family": "datasets",
    "report": "evaluation",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"metagen.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"metagen.{name}")
    raise AttributeError(f"module 'metagen' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
