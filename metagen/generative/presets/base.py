"""What a preset must do, and the default one."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from metagen.errors import InputError, check_count
from metagen.generative.density import Density
from metagen.generative.mixture import Mixture
from metagen.generative.presets.default.adapting import adapt_network
from metagen.generative.presets.default.fitting import fit_network
from metagen.generative.presets.default.moments import Memory
from metagen.generative.presets.default.network import FewShotNetwork
from metagen.generative.presets.default.task_networks import TaskNetworks
from metagen.generative.transforms.composed import Chart
from metagen.generative.transforms.whitening import Frame
from metagen.nn.trainer import Trainer
from metagen.stochastic.seeding import generator

Layout = dict[str, Any]


class Recipe(Protocol):
    """A preset. A layout is what, besides the tensors, rebuilds a network or a density."""

    name: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def fit(self, tasks: Sequence[Tensor], steps: int | None, trainer: Trainer) -> Any: ...

    def unadapted(self, network: Any) -> Density: ...

    def adapt(self, network: Any, x: Tensor, steps: int | None, seed: int) -> Density: ...

    def layout(self, module: Any) -> Layout: ...

    def blank_network(self, dim: int, layout: Layout) -> Any: ...

    def blank_density(self, dim: int, layout: Layout) -> Density: ...


def check_switches(recipe: Recipe) -> None:
    """Refuse anything but True or False for a recipe's on/off settings."""
    for field in fields(recipe):
        if field.type is bool and not isinstance(value := getattr(recipe, field.name), bool):
            raise InputError(f"{field.name} must be True or False, not {value!r}")


@dataclass(frozen=True)
class Default:
    """The default model. Switch a part off to measure what it adds."""

    name: ClassVar[str] = "default"
    warp: bool = True
    flow: bool = True
    meta_drift: bool = True
    attractors: bool = True
    task_diffusion: bool = True

    def __post_init__(self) -> None:
        check_switches(self)

    def fit(self, tasks: Sequence[Tensor], steps: int | None, trainer: Trainer) -> FewShotNetwork:
        stages = ["warp"] * self.warp + ["flow"] * self.flow
        return fit_network(tasks, stages, self.meta_drift, steps, trainer)

    def unadapted(self, network: FewShotNetwork) -> Density:
        return Density(network.chart, network.memory.mixture())

    def adapt(self, network: FewShotNetwork, x: Tensor, steps: int | None, seed: int) -> Density:
        return adapt_network(network, x, steps, seed, self.attractors, self.task_diffusion)

    def layout(self, module: Any) -> Layout:
        if isinstance(module, FewShotNetwork):
            sizes = {"largest_support": module.largest, "remembered": len(module.memory.means)}
        else:
            sizes = {"kernels": len(module.start.means), "networks": module.networks is not None}
        return {"stages": list(module.chart), **sizes}

    def blank_network(self, dim: int, layout: Layout) -> FewShotNetwork:
        largest = check_count("largest_support", layout["largest_support"])
        network = FewShotNetwork(dim, largest, layout["stages"], self.meta_drift, generator(0))
        network.memory = Memory.blank(layout["remembered"], dim)
        return network

    def blank_density(self, dim: int, layout: Layout) -> Density:
        chart, kernels = Chart.shared(layout["stages"], dim, generator(0)), layout["kernels"]
        chart["frame"] = Frame(torch.empty(dim), torch.empty(dim, dim), torch.empty(()))
        shapes = (kernels,), (kernels, dim), (kernels, dim, dim)
        networks = TaskNetworks(dim, generator(0)) if layout["networks"] else None
        return Density(chart, Mixture(*map(torch.empty, shapes)), networks)
