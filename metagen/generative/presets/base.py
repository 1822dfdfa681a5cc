"""What a preset must do, and the default one."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, ClassVar, Protocol

from torch import Tensor

from metagen.errors import InputError
from metagen.generative.density import Density
from metagen.nn.trainer import Trainer

Layout = dict[str, Any]


class Preset(Protocol):
    """A preset. A layout is what, besides the tensors, rebuilds a network or a density."""

    name: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def fit(self, tasks: Sequence[Tensor], steps: int | None, trainer: Trainer) -> Any: ...

    def unadapted(self, network: Any) -> Density: ...

    def adapt(self, network: Any, x: Tensor, steps: int | None, seed: int) -> Density: ...

    def layout(self, module: Any) -> Layout: ...

    def blank_network(self, dim: int, layout: Layout) -> Any: ...

    def blank_density(self, dim: int, layout: Layout) -> Density: ...


def check_switches(preset: Preset) -> None:
    """Refuse anything but True or False for a preset's on/off settings."""
    for field in fields(preset):
        if field.type is bool and not isinstance(value := getattr(preset, field.name), bool):
            raise InputError(f"{field.name} must be True or False, not {value!r}")
