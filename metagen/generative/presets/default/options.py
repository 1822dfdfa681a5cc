"""The parts of the default model that can be switched off."""

from dataclasses import dataclass

from metagen.generative.presets.base import check_switch


@dataclass(frozen=True)
class Options:
    """The fields of `Default`, which describes them. Files know `stacking` as `attractors`."""

    warp: bool = True
    flow: bool = True
    meta_drift: bool = True
    attractors: bool = True
    task_diffusion: bool = True
    fine_tuning: bool = True
    spline: bool = True
    task_drift: bool = True

    def __init__(
        self,
        warp: bool = True,
        flow: bool = True,
        meta_drift: bool = True,
        attractors: bool = True,
        task_diffusion: bool = True,
        fine_tuning: bool = True,
        spline: bool = True,
        task_drift: bool = True,
        *,
        stacking: bool = True,
    ) -> None:
        switches = {
            "warp": warp,
            "flow": flow,
            "meta_drift": meta_drift,
            "attractors": attractors,
            "task_diffusion": task_diffusion,
            "fine_tuning": fine_tuning,
            "spline": spline,
            "task_drift": task_drift,
        }
        for name, value in (switches | {"stacking": stacking}).items():
            check_switch(name, value)
        vars(self).update(switches, attractors=attractors and stacking)

    @property
    def stacking(self) -> bool:
        """Whether mixtures fitted to the task alone may join the family's."""
        return self.attractors
