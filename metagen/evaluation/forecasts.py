"""A model of records, set against the future of each: for `evaluate`."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

import metagen
from metagen.datasets import Schema, has_task
from metagen.datasets.codes import Array, Rows
from metagen.errors import InputError, warn
from metagen.evaluation import imputation, tasks
from metagen.evaluation.answers import ModelAnswers, blanked
from metagen.evaluation.baselines import LastValue, MixedModel
from metagen.evaluation.holdout import past_and_future
from metagen.evaluation.rows import categorical
from metagen.evaluation.summaries import mean_and_stderr
from metagen.evaluation.verdict import MODEL


@dataclass(frozen=True)
class Future:
    """Each task's rows up to some time, its later rows, and the model that has seen the first."""

    schema: Schema
    seen: Rows
    asked: Rows
    answers: ModelAnswers

    @classmethod
    def of(cls, model: Any, schema: Schema, rows: Any, seed: int) -> Self:
        """A prior is adapted to the first half of each record. Any other model has its own past."""
        time = schema.find(schema.time)
        if not isinstance(model, metagen.MetaPrior):
            return cls._after_own_rows(model, schema, rows, time)
        task = model.task_column or "task"
        owners, names = pd.factorize(tasks.task_names(rows, task if has_task(rows, task) else None))
        codes = schema.encode(rows)
        groups = tasks.positions_by_task(owners, len(names))
        halves = [past_and_future(codes[own], time) for own in groups]
        halves = [(past, future) for past, future in halves if len(future)]
        if not halves:
            raise InputError("no task has rows at two times, so none has a future to hold out")
        seen, asked = (tasks.stacked(parts) for parts in zip(*halves, strict=True))
        return cls(schema, seen, asked, ModelAnswers.adapted(model, schema, seen, seed))

    @classmethod
    def _after_own_rows(cls, model: Any, schema: Schema, rows: Any, time: int) -> Self:
        task = model.task_column if isinstance(model, metagen.TaskModels) else None
        adapted = model.rows
        both = np.append(tasks.task_names(adapted, task), tasks.task_names(rows, task))
        owners, names = pd.factorize(both)
        seen = Rows(schema.encode(adapted), owners[: len(adapted)])
        asked = Rows(schema.encode(rows), owners[len(adapted) :])
        latest = np.full(len(names), -np.inf)
        np.maximum.at(latest, seen.owners, seen.codes[:, time])
        later = asked.codes[:, time] > latest[asked.owners]
        if not later.any():
            raise InputError(
                "no row is later than those that the model was adapted to: give later rows, or "
                "evaluate the prior, which holds out the future of each record itself"
            )
        if not later.all():
            warn(f"left out {(~later).sum():,} rows that are no later than their task's last one")

        def table(part: Rows) -> pd.DataFrame:
            if task is None:
                return schema.decode(part.codes)
            return tasks.long_table(schema, part, task, list(names))

        return cls(schema, seen, tasks.picked(asked, later), ModelAnswers(model, schema, table))

    def scores(self, drawn: Array, train: Any, seed: int) -> dict[str, Any]:
        """The fields of an `Evaluation` for the model's draws (m, n, d) of the later rows.

        The baselines learn from the family `train`, or else from the rows seen.
        """
        schema = self.schema
        known = self.seen if train is None else _training_rows(schema, train)
        truth = np.where(tasks.measured(schema), self.asked.codes, np.nan)
        draws = {MODEL: drawn}
        for name, kind in (("mixed model", MixedModel), ("last value", LastValue)):
            answers = kind(seed).fit_codes(schema, known).adapt_codes(self.seen)
            draws[name] = answers.draw(blanked(schema, self.asked), len(drawn), seed)
        marks = [imputation.cell_scores(schema, x, truth, known.codes) for x in draws.values()]
        _, owners = np.unique(self.asked.owners, return_inverse=True)
        losses = tasks.task_sums(np.stack([m.losses for m in marks], 1), owners, owners.max() + 1)
        errors = imputation.relative_errors(losses, losses[:, -1])
        means, stderrs = zip(*map(mean_and_stderr, errors.T), strict=True)
        numbers = (~np.isnan(truth) & ~categorical(schema)).sum()
        return {
            "forecast_error": dict(zip(draws, means, strict=True)),
            "forecast_error_stderr": dict(zip(draws, stderrs, strict=True)),
            "coverage": float(marks[0].covered.sum() / numbers) if numbers else np.nan,
        }


def _training_rows(schema: Schema, train: Any) -> Rows:
    if isinstance(train, metagen.TaskFamily):
        return tasks.stacked([schema.encode(rows) for rows in train.values()])
    raise InputError(
        f"train must be a TaskFamily, not a {type(train).__name__}: make one of a long table with "
        "metagen.datasets.as_family(table, task, time=...)"
    )
