"""Priors and models of formats 1 and 2, laid out as format 3. All of them hold a density law."""

from typing import Any

import torch

from metagen.legacy.renaming import renamed
from metagen.storage import Record, prefixed, under

LAST_FORMAT = 2


def upgraded(record: Record) -> Record:
    """Return the record of a prior or a model as today's release would have written it."""
    if record.format > LAST_FORMAT or record.kind not in ("prior", "model"):
        return record
    record = renamed(record)
    old = record.settings
    columns = old["columns"]
    law = {"preset": old["preset"], "options": old["options"], "columns": columns, "layout": None}
    settings = {
        "law": "density" if "schema" in columns else "numeric",
        "law_settings": law,
        "schema": columns.get("schema"),
        "preset": old["preset"],
        "options": old["options"],
        "task_column": old.get("task_column"),
        "task_types": [],
        "time_span": None,
        "progress": True,
    }
    if record.kind == "prior":
        law["layout"] = old["layout"]
        settings |= {name: old[name] for name in ("seed", "steps", "tasks")}
        settings["bounds"] = _bounds(columns)
        return Record(record.kind, settings, prefixed("law.", record.tensors))

    # A model's file had the task's density and columns, and nothing else of the prior's network.
    task = {"layout": old["layout"], "columns": {}}
    settings |= {"adapted_schema": None, "batch": {"steps": None, "seed": 0, "tasks": [task]}}
    codes = record.tensors["rows"].view(old["rows"], -1)
    tensors = prefixed("law.mixed.", under("mixed.", record.tensors))
    tensors |= prefixed("batch.0.weights.", under("weights.", record.tensors))
    tensors["batch.0.coordinates"] = record.tensors.get("coordinates", torch.empty(0))
    tensors["rows.codes"] = codes
    tensors["rows.owners"] = torch.zeros(len(codes), dtype=torch.int64)
    tensors["rows.labels"] = torch.arange(len(codes))
    return Record(record.kind, settings, tensors)


def _bounds(columns: dict[str, Any]) -> list[list[Any]]:
    """The caller's bounds, which only a prior without a schema kept apart from detected ones."""
    if "schema" in columns:
        return []
    names = columns["names"]
    return [
        [names[column["index"]] if names else column["index"], column["low"], column["high"]]
        for column in columns["varying"]
        if (column["low"], column["high"]) != (None, None)
    ]
