"""The default preset: its options, and how its saved files are rebuilt."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from metagen.errors import check_count
from metagen.generative.density import Density
from metagen.generative.mixture import Mixture
from metagen.generative.presets.base import Layout, check_switches
from metagen.generative.presets.default.adapting import adapt_network
from metagen.generative.presets.default.fitting import fit_network
from metagen.generative.presets.default.moments import TaskMoments
from metagen.generative.presets.default.network import FewShotNetwork
from metagen.generative.presets.default.task_networks import TaskNetworks
from metagen.generative.transforms.composed import ComposedTransform
from metagen.generative.transforms.whitening import StudentTWhitening
from metagen.nn.trainer import Trainer
from metagen.stochastic.seeding import generator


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
        return Density(network.transform, network.moments.mixture())

    def adapt(self, network: FewShotNetwork, x: Tensor, steps: int | None, seed: int) -> Density:
        return adapt_network(network, x, steps, seed, self.attractors, self.task_diffusion)

    def layout(self, module: Any) -> Layout:
        if isinstance(module, FewShotNetwork):
            sizes = {"largest_support": module.largest, "remembered": len(module.moments.means)}
        else:
            sizes = {"kernels": len(module.start.means), "networks": module.networks is not None}
        return {"stages": list(module.transform), **sizes}

    def blank_network(self, dim: int, layout: Layout) -> FewShotNetwork:
        largest = check_count("largest_support", layout["largest_support"])
        network = FewShotNetwork(dim, largest, layout["stages"], self.meta_drift, generator(0))
        network.moments = TaskMoments.blank(layout["remembered"], dim)
        return network

    def blank_density(self, dim: int, layout: Layout) -> Density:
        transform, kernels = (
            ComposedTransform.shared(layout["stages"], dim, generator(0)),
            layout["kernels"],
        )
        transform["frame"] = StudentTWhitening(
            torch.empty(dim), torch.empty(dim, dim), torch.empty(())
        )
        shapes = (kernels,), (kernels, dim), (kernels, dim, dim)
        networks = TaskNetworks(dim, generator(0)) if layout["networks"] else None
        return Density(transform, Mixture(*map(torch.empty, shapes)), networks)
