"""Open any file that metagen saved."""

from pkgutil import resolve_name
from typing import Any

import torch

from metagen import storage
from metagen.errors import InputError
from metagen.files import PathLike
from metagen.legacy.densities import upgraded
from metagen.stochastic.modes import outside_inference
from metagen.stochastic.seeding import check_device

# Each entry has `from_record(record, device)`. A file picks from this table and names no code.
_READERS = {
    "prior": "metagen.generative:MetaPrior",
    "model": "metagen.generative:TaskModel",
    "models": "metagen.generative:TaskModels",
    "ngo": "metagen.legacy.ngo",
    "policy": "metagen.pde:SharedPolicy",
}


@outside_inference()
def load(path: PathLike, device: str | torch.device = "cpu") -> Any:
    """Open a file that this release, or any earlier one, saved. No code in it is run.

    Args:
        path: The file.
        device: Where its tensors go, whichever device it was fitted on.

    Returns:
        A `MetaPrior`, `TaskModel`, `TaskModels`, `pde.NGO` or `pde.SharedPolicy`.

    Raises:
        InputError: If the file is absent, damaged, not metagen's, or from a later release.
    """
    device = check_device(device)
    with storage.reading(path) as record:
        if record.kind not in _READERS:
            raise InputError(f"{path} holds a {record.kind}, not a prior, model, NGO or policy")
        return resolve_name(_READERS[record.kind]).from_record(upgraded(record), device)
