"""The parts of the default model that can be switched off."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    """The fields of `Default`, which describes them."""

    warp: bool = True
    flow: bool = True
    meta_drift: bool = True
    attractors: bool = True
    task_diffusion: bool = True
    fine_tuning: bool = True
    spline: bool = True
    task_drift: bool = True
