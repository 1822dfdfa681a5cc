"""What a preset must do."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, ClassVar, Protocol

from torch import Tensor

from metagen.errors import InputError
from metagen.generative.density import Density
from metagen.nn.trainer import Trainer

Layout = dict[str, Any]
QUIET_SECONDS = 1.0  # a stage of adapting that ends sooner shows no progress


class Preset(Protocol):
    """A preset. A layout is what, besides the tensors, rebuilds a network or a density."""

    name: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def fit(self, tasks: Sequence[Tensor], steps: int | None, trainer: Trainer) -> Any:
        """Return the prior's network, trained on the `tasks`.

        Args:
            tasks: Each task's standardised rows in random order, (n, d) in float32.
            steps: The most steps of all stages together. None leaves it to the preset.
            trainer: Runs the stages, and holds the seed and the checkpoint.
        """

    def unadapted(self, network: Any) -> Density:
        """Return the density of a row from an unseen task, under the fitted `network`."""

    def adapt(
        self,
        network: Any,
        x: Tensor,
        steps: int | None,
        seed: int,
        progress: bool = False,
        codes: Tensor | None = None,
    ) -> Density:
        """Return the density of the task whose rows are `x`.

        Args:
            network: What `fit` returned. It is left as it is.
            x: The task's standardised rows, (n, d) in float64.
            steps: How long the task's drift and diffusion networks train. With 0 nothing
                trains, and None leaves it to the preset.
            seed: Seeds the training.
            progress: Whether a stage that takes over a second shows its progress.
            codes: The cells within which `x` was drawn, (n, columns). They show which rows are
                copies of each other, and cannot test each other.
        """

    def layout(self, module: Any) -> Layout:
        """Return the sizes that a saved file needs to rebuild `module`."""

    def blank_network(self, dim: int, layout: Layout) -> Any:
        """Return a network of `dim` coordinates and that `layout`, for a file's tensors to fill."""

    def blank_density(self, dim: int, layout: Layout) -> Density:
        """Return a density of `dim` coordinates and that `layout`, for a file's tensors to fill."""


def check_switches(preset: Preset) -> None:
    """Refuse anything but True or False for a preset's on/off settings."""
    for field in fields(preset):
        if field.type is bool:
            check_switch(field.name, getattr(preset, field.name))


def check_switch(name: str, value: object) -> None:
    """Refuse a `value` that is not True or False."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, not {value!r}")
