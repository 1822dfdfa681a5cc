"""The default preset: its options, and how its saved files are rebuilt."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from metagen.errors import check_count
from metagen.generative.density import Density
from metagen.generative.mixture import Mixture
from metagen.generative.presets.base import Layout, Preset
from metagen.generative.presets.default.adapting import adapt_network
from metagen.generative.presets.default.fitting import fit_network
from metagen.generative.presets.default.moments import TaskMoments
from metagen.generative.presets.default.network import FewShotNetwork
from metagen.generative.presets.default.options import Options
from metagen.generative.presets.task_networks import TaskNetworks
from metagen.generative.transforms.composed import ComposedTransform
from metagen.generative.transforms.spline import Spline
from metagen.generative.transforms.whitening import WHITENING, StudentTWhitening
from metagen.nn.trainer import Trainer
from metagen.stochastic.modes import outside_inference
from metagen.stochastic.seeding import generator

FORMAT_1_STEPS = 24  # of the ODE, in files that do not name them


class Default(Options, Preset):
    """The default model. Switch a part off to measure what it adds.

    Args:
        warp: Learn a monotone map of each column from the family.
        flow: Learn a real-NVP from the family.
        meta_drift: Learn the network that lays a Gaussian over each of a task's rows.
        attractors: Another name for `stacking`. Either one switches it off.
        task_diffusion: Whenever a free drift trains, train a diffusion network beside it.
        fine_tuning: Go on training the meta drift's network and the flow on a task's rows.
        spline: While fine-tuning, give each of the task's columns a spline of its own.
        task_drift: Train a free drift when `adapt` is given `steps`, or when `stacking` is off. A
            plain `adapt` trains none: for that, choose `preset="diffusion"`.
        stacking: Join mixtures fitted to the task alone to the family's, as far as they help.

    Raises:
        InputError: If an option is not True or False.

    Example:
        >>> Default(flow=False).flow
        False
    """

    name: ClassVar[str] = "default"

    @outside_inference()
    def fit(self, tasks: Sequence[Tensor], steps: int | None, trainer: Trainer) -> FewShotNetwork:
        stages = ["warp"] * self.warp + ["flow"] * self.flow
        return fit_network(tasks, stages, self.meta_drift, steps, trainer)

    def unadapted(self, network: FewShotNetwork) -> Density:
        return Density(network.transform, network.moments.mixture())

    @outside_inference()
    def adapt(
        self,
        network: FewShotNetwork,
        x: Tensor,
        steps: int | None,
        seed: int,
        progress: bool = False,
        codes: Tensor | None = None,
    ) -> Density:
        return adapt_network(network, x, codes, steps, seed, self, progress)

    def layout(self, module: Any) -> Layout:
        if isinstance(module, FewShotNetwork):
            sizes = {"largest_support": module.largest, "remembered": len(module.moments.means)}
        else:
            sizes = {"kernels": len(module.start.means), "networks": module.networks is not None}
            if module.networks is not None:
                sizes["ode_steps"] = module.networks.ode_steps
            if "spline" in module.transform:
                sizes["knots"] = module.transform["spline"].knots.shape[1]
        return {"stages": list(module.transform), **sizes}

    def blank_network(self, dim: int, layout: Layout) -> FewShotNetwork:
        largest = check_count("largest_support", layout["largest_support"])
        network = FewShotNetwork(dim, largest, layout["stages"], self.meta_drift, generator(0))
        network.moments = TaskMoments.blank(layout["remembered"], dim)
        return network

    def blank_density(self, dim: int, layout: Layout) -> Density:
        stages: dict[str, Any] = dict(ComposedTransform.shared(layout["stages"], dim, generator(0)))
        stages["spline"] = Spline(torch.empty(dim, layout.get("knots", 2)))
        stages[WHITENING] = StudentTWhitening(*map(torch.empty, [(dim,), (dim, dim), ()]))
        transform = ComposedTransform({name: stages[name] for name in layout["stages"]})
        kernels = layout["kernels"]
        networks = None
        if layout["networks"]:
            ode_steps = check_count("ode_steps", layout.get("ode_steps", FORMAT_1_STEPS), high=1000)
            networks = TaskNetworks(dim, generator(0), ode_steps)
        shapes = (kernels,), (kernels, dim), (kernels, dim, dim)
        return Density(transform, Mixture(*map(torch.empty, shapes)), networks)


class Flow(Default):
    """The flow and the kernel mixture, with or without a schema. Its options are `Default`'s."""

    name: ClassVar[str] = "flow"
