"""Open an operator from a file of any release."""

import torch

from metagen import storage
from metagen.pde.ngo.operator import NGO


def from_record(record: storage.Record, device: torch.device) -> NGO:
    """Rebuild on `device` the operator in a file of any release."""
    return NGO.from_record(record, device)
