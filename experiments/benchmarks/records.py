"""Forecasts, gaps and synthetic records on real families in time, and what each part adds."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import metagen
from experiments.common import harness, records
from metagen.generative.law import NO_TWIN, Asked, Rows
from metagen.generative.records.law import RecordLaw
from metagen.generative.records.training import fit_model
from metagen.nn.trainer import Trainer


def coded(law: RecordLaw, table: pd.DataFrame) -> Rows:
    return Rows(law.schema.encode(table), pd.factorize(table.task)[0])


def filler(law: RecordLaw) -> records.Filler:
    """The draws of a law that no prior holds."""

    def fill(seen: pd.DataFrame, draws: int) -> list[pd.DataFrame]:
        rows = coded(law, seen)
        tasks = law.adapt(law.schema, Rows(rows.codes[:0], rows.owners[:0]), 0, 0, 0, False)
        asked = Asked(rows.codes, rows.owners, np.full(len(rows), NO_TWIN))
        return [law.schema.decode(codes) for codes in tasks.impute(asked, draws, 0)]

    return fill


def on_panel(panel: records.Panel, quick: bool, ablated: bool) -> dict[str, object]:
    steps = 0 if quick else None
    prior = metagen.MetaPrior(seed=0, steps=steps, progress=False)
    _, seconds = harness.timed(prior.fit, panel.train, "task", time="time")
    law = prior._family.law
    result = {"fit_seconds": seconds, "networks": law.model.dynamics.networks}
    result["default"] = panel.scores(records.filler(prior))
    if quick:
        return result
    result["synthetic"] = panel.realism(prior.sample_tasks(records.NEW_TASKS, seed=0))
    if not ablated:
        return result
    uncorrected = copy.deepcopy(law.model)
    for weight in uncorrected.correction.committee.buffers():
        weight.zero_()
    rows = coded(law, panel.train)
    linear = fit_model(law.schema, rows, steps, Trainer(0), torch.device("cpu"), parts=())
    for name, model in {"uncorrected": uncorrected, "linear": linear}.items():
        result[name] = panel.scores(filler(replace(law, model=model)))
    return result


def run(quick: bool, *files: Path) -> harness.Outcome:
    """Score metagen as `records_peers` scored its rivals, and then without some of its parts."""
    panels = records.panels(quick, files).items()
    return {name: on_panel(p, quick, name not in records.UNSEEN) for name, p in panels}, None


if __name__ == "__main__":
    harness.main("records", run)
