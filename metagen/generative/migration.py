"""How the files of earlier formats are read."""

import re
from dataclasses import replace

from metagen.storage import Record

FORMAT_1_NAMES = {
    "chart": "transform",
    "dials": "hyperparameters",
    "frames": "hierarchy",
    "freedom": "dof",
    "kernels": "kde",
    "memory": "moments",
    "root": "scale_tril",
}


def current_key(key: str) -> str:
    """Return today's key for a tensor that format 1 kept under `key`."""
    return re.sub(r"\w+", lambda word: FORMAT_1_NAMES.get(word[0], word[0]), key)


def upgraded(record: Record) -> Record:
    """Return the record of a prior, a model or a checkpoint, with today's tensor keys."""
    if record.format > 1:
        return record
    return replace(record, tensors={current_key(k): v for k, v in record.tensors.items()})
