"""What a caller settles about a fit, whichever law is fitted."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path

import torch

from metagen import distributed, storage
from metagen.datasets.encoder import Bounds
from metagen.files import PathLike
from metagen.generative.presets.base import Preset
from metagen.legacy.renaming import renamed
from metagen.nn.checkpoint import Checkpoint
from metagen.nn.trainer import Trainer


@dataclass(frozen=True)
class Training:
    """The arguments of `MetaPrior` and of its `fit`."""

    preset: Preset
    seed: int
    steps: int | None
    bounds: Bounds | None
    device: torch.device
    progress: bool
    checkpoint: PathLike | None
    resume: bool

    def resumes_density(self) -> bool:
        """Whether the fit goes on from a density's checkpoint, as all of version 0.2 are."""
        if not (self.resume and self.checkpoint and Path(self.checkpoint).exists()):
            return False
        with storage.reading(self.checkpoint) as record:
            return "law" not in record.settings.get("identity", {})

    def trainer(self, data: bytes, law: str | None = None) -> Trainer:
        """The trainer of a fit on `data`. It resumes only a checkpoint of that very fit.

        A density leaves the name of its `law` out.
        """
        identity = {
            "data": hashlib.sha256(data).hexdigest(),
            "seed": self.seed,
            "steps": self.steps,
            "preset": json.dumps([self.preset.name, asdict(self.preset)]),
            "processes": distributed.size(),
        }
        identity |= {} if law is None else {"law": law}
        checkpoint = Checkpoint(self.checkpoint, identity, self.resume, renamed)
        return Trainer(self.seed, self.progress, checkpoint, shared=True)
