"""The names that format 1 gave to tensors and options."""

import json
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
ADDED_OPTIONS = {"default": {"fine_tuning": True, "spline": True, "task_drift": True}}


def current_key(key: str) -> str:
    """Return today's key for a tensor that format 1 kept under `key`."""
    return re.sub(r"\w+", lambda word: FORMAT_1_NAMES.get(word[0], word[0]), key)


def renamed(record: Record) -> Record:
    """Return the record of a prior, a model or a checkpoint, with today's names."""
    if record.format > 1:
        return record
    settings = record.settings
    if record.kind == "checkpoint":  # Its preset is compared as text, and has gained options.
        name, options = json.loads(settings["identity"]["preset"])
        options |= ADDED_OPTIONS.get(name, {})
        identity = settings["identity"] | {"preset": json.dumps([name, options])}
        settings = settings | {"identity": identity}
    return replace(
        record, settings=settings, tensors={current_key(k): v for k, v in record.tensors.items()}
    )
