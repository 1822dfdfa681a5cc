"""The presets, by the names that `preset=`, `--preset` and saved files use."""

from typing import Any

from metagen.errors import check_choice
from metagen.generative.presets.base import Preset
from metagen.generative.presets.default.preset import Default, Flow
from metagen.generative.presets.diffusion.preset import TaskDiffusion
from metagen.generative.presets.paper import Paper

PRESETS: dict[str, Any] = {preset.name: preset for preset in (Default, Flow, TaskDiffusion, Paper)}


def as_preset(preset: str | Preset) -> Preset:
    """Return the preset of that name, or `preset` itself if it is one.

    Raises:
        InputError: If it is neither.
    """
    if not isinstance(preset, tuple(PRESETS.values())):
        check_choice("preset", preset, PRESETS)
    return PRESETS[preset]() if isinstance(preset, str) else preset
