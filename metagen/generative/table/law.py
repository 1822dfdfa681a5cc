"""The table law: what a family with a schema shares, and how it is fitted, adapted and saved."""

import copy
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import torch

from metagen import storage
from metagen.datasets import Schema
from metagen.errors import check_count, warn
from metagen.generative.law import NO_TWIN, Array, Asked, Boxes, Index, Mask, Rows, Saved
from metagen.generative.table import extrapolation, synthetic, training
from metagen.generative.table.adapted import Adapted, distinct_rows, with_covariates
from metagen.generative.table.episodes import Episodes
from metagen.generative.table.experts import Experts
from metagen.generative.table.kernel import Kernel
from metagen.generative.table.mixed_model import MIN_TASKS, MixedModel
from metagen.generative.table.network import MaskedNetwork
from metagen.generative.table.shares import Shares
from metagen.generative.table.support import PADDING
from metagen.generative.table.tasks import TUNED, TableTasks
from metagen.generative.table.trees import Trees
from metagen.generative.table.variables import Variables
from metagen.nn.trainer import Trainer, warn_if_cut_short
from metagen.stochastic.seeding import generator

WIDTH = 128
HELD_OUT = 0.15  # the share of tasks, or of rows, that stop the training
MIN_HELD_OUT_TASKS = 2  # With fewer, rows are held out instead.
CALIBRATION_ROWS = (300, 1200)  # fewer held-out rows are joined by the others; more are not needed
CALIBRATION_CELLS = 12_000  # Each costs a pass of the network.
TUNING_ROWS = 300  # of a single task, from which `adapt` tries to train on it
TUNING_STEPS = 600
TUNING_RATE = 0.4  # of the rates of a fit
QUIET_SECONDS = 1.0  # Training in `adapt` shows no progress if it ends sooner.


@dataclass(frozen=True, eq=False)
class TableLaw:
    """Implements `law.Law` for rows without time.

    Args:
        variables: Of the table.
        experts: The closed-form models.
        network: Joins and corrects them.
        sizes: The training tasks' numbers of rows, sorted.
        seen: In how many rows each variable was known, (V,).
        usual: The sorted surprises of held-out rows, which calibrate `outliers`.
        steps: The limit that the fit was given, if any.
    """

    name: ClassVar[str] = "table"

    variables: Variables
    experts: Experts
    network: MaskedNetwork
    sizes: Index
    seen: Array
    usual: Array
    steps: int | None

    @property
    def schema(self) -> Schema:
        """The family's columns."""
        return self.variables.schema

    @classmethod
    def fit(
        cls,
        schema: Schema,
        rows: Rows,
        count: int,
        steps: int | None,
        trainer: Trainer,
        device: torch.device,
    ) -> "TableLaw":
        """Learn from the `rows` of `count` tasks, in at most `steps` steps."""
        rng = np.random.default_rng(trainer.seed)
        sizes = np.sort(np.bincount(rows.owners, minlength=count))
        if 0 < (sizes > 1).sum() < MIN_TASKS:
            warn(
                f"with fewer than {MIN_TASKS} tasks of several rows, the prior cannot learn how "
                "tasks differ: it assumes that they differ widely"
            )
        rows = _shuffled(rows, count, rng)
        variables = Variables.fit(schema, rows)
        values = with_covariates(variables, variables.values(rows.codes), rows.owners)
        points = variables.points(values)
        experts = Experts.fit(variables, points, rows.owners, rng)
        distinct = distinct_rows(variables, experts, values, rows.owners)
        if not distinct.all():  # It takes fitted experts to tell a copy from a chance repeat.
            rows = Rows(rows.codes[distinct], rows.owners[distinct])
            values = values[distinct]
            experts = Experts.fit(variables, points[distinct], rows.owners, rng)
        network = _untrained(variables, experts, WIDTH, generator(trainer.seed)).to(device)
        network.start_from(experts.shares.family, points[:, : experts.numbers])
        seen = (~np.isnan(values)).sum(0).astype(float)
        law = cls(variables, experts, network, sizes[sizes > 0], seen, np.empty(0), steps)

        held_out = _held_out(rows.owners, rng)
        everything = Episodes(variables, experts, values, rows.owners, np.ones(len(rows), bool))
        allowed = training.default_steps(variables)
        outcome = training.train_validated(
            network, everything, held_out, allowed if steps is None else steps, trainer, "network"
        )
        warn_if_cut_short(steps, allowed, [outcome])
        usual = law._usual_surprises(rows, everything, held_out, rng)
        training.train_on_all(network, everything, outcome, trainer, "network, on all tasks")
        return replace(law, usual=usual)

    def adapt(
        self, schema: Schema, rows: Rows, count: int, steps: int | None, seed: int, progress: bool
    ) -> TableTasks:
        """The batch of `count` tasks with these `rows`.

        Nothing trains, unless `steps` is given or a single task has `TUNING_ROWS` rows. Then a
        copy of the network does, by default only as far as held-out rows gain.
        """
        tasks = self._batch(schema, rows, count)
        adapted = tasks.adapted
        extrapolation.warn_of_tasks(adapted)
        if (
            steps == 0
            or not len(rows)
            or (steps is None and (count > 1 or len(rows) < TUNING_ROWS))
        ):
            return tasks
        values = adapted.filled
        used = distinct_rows(adapted.variables, self.experts, values, rows.owners)
        everything = Episodes(
            adapted.variables, self.experts, values[used], rows.owners[used], used[used]
        )
        trainer = Trainer(seed, progress, delay=QUIET_SECONDS)
        network = copy.deepcopy(self.network)
        if steps is None:
            held_out = np.random.default_rng(seed).random(used.sum()) < HELD_OUT
            if used.sum() < TUNING_ROWS or not training.fine_tune(
                network, everything, held_out, TUNING_STEPS, trainer, TUNING_RATE
            ):
                return tasks
        else:
            network.trust.fill_(1)  # A trunk that the family had no use for could not learn.
            training.train(network, everything, None, steps, trainer, "fine-tuning", TUNING_RATE)
        return replace(tasks, adapted=replace(adapted, network=network), is_tuned=True)

    def restore_tasks(self, schema: Schema, rows: Rows, count: int, saved: Saved) -> TableTasks:
        """The batch whose `TableTasks.saved` gave `saved`."""
        tasks = self._batch(schema, rows, count, quietly=True)
        if not any(name.startswith(TUNED) for name in saved[1]):
            return tasks
        width = self.network.entry.out_features
        network = _loaded(self.variables, self.experts, width, saved, TUNED)
        adapted = replace(tasks.adapted, network=network.to(self.network.trust.device))
        return replace(tasks, adapted=adapted, is_tuned=True)

    def unadapted(self) -> TableTasks:
        """The batch of no tasks, which answers for the family."""
        nothing = Rows(np.empty((0, len(self.schema.fields))), np.empty(0, np.int64))
        return self._batch(self.schema, nothing, 0)

    def sample_tasks(self, count: int, given: Boxes | None, seed: int) -> Rows:
        """New tasks, with their own covariates, sizes and empty cells."""
        return synthetic.sample_tasks(self.unadapted().adapted, self.sizes, count, given, seed)

    def saved(self) -> Saved:
        """What a file needs to rebuild the law, besides the schema."""
        experts = self.experts
        settings = {
            "variables": self.variables.to_dict(),
            "width": self.network.entry.out_features,
            "blocks": len(experts.blocks),
            "steps": self.steps,
        }
        arrays = {name: getattr(self, name) for name in ("sizes", "seen", "usual")}
        arrays["indicators"] = experts.indicators
        parts: dict[str, Any] = {
            "shares": experts.shares,
            "kernel": experts.kernel,
            "trees": experts.trees,
        }
        parts |= {f"blocks.{b}": block for b, block in enumerate(experts.blocks)}
        for prefix, part in parts.items():
            arrays |= {f"{prefix}.{f.name}": getattr(part, f.name) for f in fields(part)}
        tensors = {
            name: torch.tensor(np.ascontiguousarray(a).reshape(np.shape(a)))
            for name, a in arrays.items()
        }
        return settings, tensors | self.network.state_dict(prefix="network.")

    @classmethod
    def restore(cls, schema: Schema, saved: Saved, device: torch.device) -> "TableLaw":
        """Invert `saved`, with the network on `device`."""
        settings, tensors = saved

        def part(kind: Any, prefix: str) -> Any:
            return kind(*(tensors[f"{prefix}.{f.name}"].numpy()[()] for f in fields(kind)))

        variables = Variables.from_dict(schema, settings["variables"])
        blocks = tuple(part(MixedModel, f"blocks.{b}") for b in range(settings["blocks"]))
        experts = Experts(
            len(variables.numbers),
            tensors["indicators"].numpy(),
            blocks,
            part(Shares, "shares"),
            part(Kernel, "kernel"),
            part(Trees, "trees"),
        )
        width = check_count("width", settings["width"])
        network = _loaded(variables, experts, width, saved, "network.").to(device)
        sizes, seen, usual = (tensors[name].numpy() for name in ("sizes", "seen", "usual"))
        return cls(variables, experts, network, sizes, seen, usual, settings["steps"])

    def _batch(self, schema: Schema, rows: Rows, count: int, quietly: bool = False) -> TableTasks:
        values = self.variables.values(rows.codes)
        variables = self.variables.for_tasks(schema, values, quietly)
        adapted = Adapted(variables, self.experts, self.network, values, rows.owners, count)
        return TableTasks(schema, rows, count, adapted, self.seen, self.usual, False)

    def _usual_surprises(
        self, rows: Rows, everything: Episodes, held_out: Mask, rng: np.random.Generator
    ) -> Array:
        """The sorted surprises of held-out `rows`, each in a context of a random size."""
        least, most = CALIBRATION_ROWS
        episodes = replace(everything, askable=held_out) if held_out.sum() >= least else everything
        surprises = []
        count = int(np.clip(CALIBRATION_CELLS // len(self.variables), least // 3, most))
        for asked, context, support in episodes.contexts(count, rng):
            owners, places = np.nonzero(support != PADDING)
            shown = Rows(rows.codes[support[owners, places]], owners)
            batch = self._batch(self.schema, shown, len(support))
            batch = replace(batch, adapted=replace(batch.adapted, vetting=False))
            questions = Asked(rows.codes[asked], context, np.full(len(asked), NO_TWIN))
            seed = int(rng.integers(2**62))
            surprises.append(batch.surprises(questions, seed, progress=False)[0])
        return np.sort(np.concatenate(surprises))


def _shuffled(rows: Rows, count: int, rng: np.random.Generator) -> Rows:
    """The rows by task, with the tasks and each one's rows in random order."""
    owners = rng.permutation(count)[rows.owners]
    order = np.argsort(owners + rng.random(len(rows)))
    owners = np.unique(owners[order], return_inverse=True)[1]
    return Rows(rows.codes[order], owners)


def _held_out(owners: Index, rng: np.random.Generator) -> Mask:
    """Mark the rows of the last tasks, or some rows of each if the tasks are few."""
    tasks = owners[-1] + 1
    count = round(HELD_OUT * tasks)
    if count >= MIN_HELD_OUT_TASKS:
        return owners >= tasks - count
    return rng.permutation(len(owners)) < np.ceil(HELD_OUT * len(owners))


def _untrained(
    variables: Variables, experts: Experts, width: int, rng: torch.Generator
) -> MaskedNetwork:
    hints = 2 * experts.width + len(experts.kernel.numbers)
    return MaskedNetwork(experts.numbers, variables.sizes.tolist(), hints, width, rng)


def _loaded(
    variables: Variables, experts: Experts, width: int, saved: Saved, prefix: str
) -> MaskedNetwork:
    weights = storage.under(prefix, saved[1])
    network = storage.restored(lambda: _untrained(variables, experts, width, generator(0)), weights)
    return network.requires_grad_(False)
