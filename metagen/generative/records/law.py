"""The record law: what a family in time shares, and how it is fitted, saved and drawn from."""

from dataclasses import asdict, dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
import torch

from metagen import storage
from metagen.datasets import Schema
from metagen.generative.law import Array, Asked, Boxes, Rows, Saved
from metagen.generative.records.columns import Columns, middles
from metagen.generative.records.correction import FAR
from metagen.generative.records.entry import Entry
from metagen.generative.records.habits import Habits
from metagen.generative.records.model import RecordModel
from metagen.generative.records.tasks import RecordTasks
from metagen.generative.records.timeline import Timeline, places_in_runs, starts
from metagen.generative.records.training import PIECE, fit_model
from metagen.nn.trainer import Trainer
from metagen.stochastic.seeding import generator

CALIBRATION_ROWS = 1500  # of the family, whose surprises calibrate `outliers`
CALIBRATION_PLACES = 15_000  # Each of those rows costs a pass through its record.


@dataclass(frozen=True)
class RecordLaw:
    """Implements `law.Law` for rows in time.

    Args:
        schema: The family's columns.
        model: How a record moves.
        entry: How it begins.
        habits: When it is written, and what is left empty.
        usual: The sorted surprises of the family's rows, each given the rest of its record.
    """

    name: ClassVar[str] = "records"

    schema: Schema
    model: RecordModel
    entry: Entry
    habits: Habits
    usual: Array

    @classmethod
    def fit(
        cls,
        schema: Schema,
        rows: Rows,
        count: int,
        steps: int | None,
        trainer: Trainer,
        device: torch.device,
    ) -> "RecordLaw":
        """Learn from the `rows` of `count` tasks, with at most `steps` steps in any stage."""
        times = rows.codes[:, schema.find(schema.time)]
        order = np.lexsort((times, rows.owners))
        rows = Rows(rows.codes[order], rows.owners[order])
        model = fit_model(schema, rows, steps, trainer, device)
        columns = model.columns
        entry = Entry.fit(schema, columns, rows, steps, trainer, device)
        empty = np.isnan(rows.codes[:, columns.changing])
        habits = Habits.fit(times[order], rows.owners, _states(columns, rows), empty)
        law = cls(schema, model, entry, habits, np.empty(0))
        return replace(law, usual=law._usual_surprises(rows, np.random.default_rng(trainer.seed)))

    def adapt(
        self, schema: Schema, rows: Rows, count: int, steps: int | None, seed: int, progress: bool
    ) -> RecordTasks:
        """The batch of `count` tasks with these `rows`. Nothing trains, whatever the `steps`."""
        return RecordTasks(schema, rows, count, self.model, self.entry, self.usual)

    def restore_tasks(self, schema: Schema, rows: Rows, count: int, saved: Saved) -> RecordTasks:
        """The batch of `count` tasks with these `rows`."""
        return self.adapt(schema, rows, count, 0, 0, False)

    def sample_tasks(self, count: int, given: Boxes | None, seed: int) -> Rows:
        """New records: a first row, then times, a path through them, an end, and empty cells."""
        columns = self.model.columns
        rng = np.random.default_rng(seed)
        firsts = self.entry.sample(count, given, seed)
        step = self.schema.fields[columns.time].step
        # The table law leaves out a first time that would give a single task away.
        entered = np.nan_to_num(firsts[:, columns.time], nan=columns.origin)
        times, owners, margins = self.habits.draw_times(entered, step, rng)
        codes = np.full((len(times), firsts.shape[1]), np.nan)
        codes[starts(owners)] = firsts
        codes[:, columns.time] = times
        rows = Rows(codes.copy(), owners)
        noise = generator(seed, 0)
        offsets = columns.offsets(self.schema, rows, count)
        for panel in self.model.panels(self.schema, rows, offsets, 1, visits=True):
            drawn = panel.draw(panel.marked(np.ones(len(rows), bool)), 1, noise, levels="shared")
            codes[drawn.rows] = drawn.codes[:, 0]

        kept = self.habits.kept(owners, margins, _states(columns, Rows(codes, owners)))
        codes = codes[kept]
        empty = self.schema.inapplicable(codes)
        first_empty = np.isnan(firsts[:, columns.changing])
        empty[:, columns.changing] |= self.habits.draw_empty(
            times[kept], owners[kept], first_empty, rng
        )
        return Rows(np.where(empty, np.nan, codes), owners[kept])

    def saved(self) -> Saved:
        """What a file needs to rebuild the law, besides the schema."""
        entry, entry_tensors = self.entry.saved()
        settings = {
            "columns": self.model.columns.to_dict(),
            "timeline": asdict(self.model.timeline),
            "networks": list(self.model.dynamics.networks),
            "entry": entry,
        }
        tensors = {f"habits.{k}": torch.tensor(v) for k, v in self.habits.arrays().items()}
        tensors |= storage.prefixed("entry.", entry_tensors)
        tensors["usual"] = torch.tensor(self.usual)
        return settings, tensors | self.model.state_dict(prefix="model.")

    @classmethod
    def restore(cls, schema: Schema, saved: Saved, device: torch.device) -> "RecordLaw":
        """Invert `saved`, with the networks on `device`."""
        settings, tensors = saved
        columns = Columns.from_dict(settings["columns"])
        timeline = Timeline(
            **settings["timeline"] | {"knots": tuple(settings["timeline"]["knots"])}
        )
        record = storage.Record(cls.name, {}, tensors)
        model = record.restore(
            lambda: RecordModel(schema, columns, timeline, generator(0)), "model."
        )
        model.dynamics.networks = tuple(settings["networks"])
        entry = Entry.restore(schema, (settings["entry"], storage.under("entry.", tensors)), device)
        habits = Habits(**{k: v.numpy() for k, v in storage.under("habits.", tensors).items()})
        model = model.requires_grad_(False).to(device)
        return cls(schema, model, entry, habits, tensors["usual"].numpy())

    def _usual_surprises(self, rows: Rows, rng: np.random.Generator) -> Array:
        """The sorted surprises of some of the sorted `rows`, each left out of its own piece."""
        pieces = np.cumsum(places_in_runs(starts(rows.owners)) % PIECE == 0) - 1
        chosen = rng.permutation(len(rows))[:CALIBRATION_ROWS]
        chosen = chosen[np.bincount(pieces)[pieces[chosen]].cumsum() <= CALIBRATION_PLACES]
        tasks = self.adapt(self.schema, Rows(rows.codes, pieces), pieces[-1] + 1, 0, 0, False)
        asked = Asked(rows.codes[chosen], pieces[chosen], chosen)
        return np.sort(tasks.surprises(asked, int(rng.integers(2**62)))[0])


def _states(columns: Columns, rows: Rows) -> Array:
    """The last known coordinate of each number in sorted `rows`, (n, numbers), or 0."""
    values = np.empty((len(rows), len(columns.numbers)))
    for k, marginal in enumerate(columns.numbers):
        values[:, k] = middles(marginal, rows.codes[:, marginal.index])[0]
    filled = pd.DataFrame(values).groupby(rows.owners).ffill().to_numpy(float)
    return np.nan_to_num(filled).clip(-FAR, FAR)
