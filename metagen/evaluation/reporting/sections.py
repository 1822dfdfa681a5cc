"""The report's numbers about the table, and about the model's answers on real rows."""

from dataclasses import replace
from itertools import cycle, islice
from typing import Any

import numpy as np

import metagen
from metagen.datasets import Field, Schema, TaskFamily
from metagen.datasets.codes import Array
from metagen.datasets.tasks import task_columns
from metagen.evaluation import tasks
from metagen.evaluation.answers import ModelAnswers
from metagen.evaluation.comparison import Contest
from metagen.evaluation.fan import Fan, known_points
from metagen.evaluation.holdout import past_and_future
from metagen.evaluation.imputation import LEVEL
from metagen.evaluation.rows import categorical
from metagen.evaluation.scores import evaluate
from metagen.evaluation.summaries import mean_and_stderr
from metagen.evaluation.verdict import MODEL, PRIOR, significant_sign
from metagen.evaluation.views import value_text

FORECASTS = 6  # charts
FORECAST_ROWS = 100  # on each side of a chart's cut
EVALUATED_ROWS = 2000  # beyond which the distances between samples grow slow
TESTED_ROWS = 10_000  # for outliers, from whole tasks as far as they fit
ODDEST = 10
UNLIKELY = 0.01  # the p-value under which a row is counted


def overview(family: TaskFamily) -> dict[str, Any]:
    """The table's size and its schema."""
    schema = family.schema
    assert schema is not None
    codes = np.concatenate([family.codes(name) for name in family])
    columns = [
        {"column": field.name, "kind": field.kind, "values": _values(schema, field), "empty": empty}
        for field, empty in zip(schema.fields, np.isnan(codes).mean(0), strict=True)
    ]
    return {
        "version": metagen.__version__,
        "task": None if family.task is None else ", ".join(map(str, task_columns(family.task))),
        "time": schema.time,
        "tasks": len(family),
        "rows": len(codes),
        "schema": {
            "columns": columns,
            "ignored": schema.ignored,
            "rules": [str(rule) for rule in (*schema.rules, *schema.conditions)],
        },
    }


def accuracy(contest: Contest) -> dict[str, Any]:
    """Each method's error, and each column's error and coverage at the most shots."""
    result = contest.comparison.imputation or contest.comparison
    columns = result.columns
    assert columns is not None
    rivals = [name for name in result.scores if name not in (MODEL, PRIOR)] or [PRIOR]
    best = min(rivals, key=lambda name: np.nan_to_num(result.scores[name].mean(), nan=np.inf))
    gain, stderr = mean_and_stderr((result.scores[best] - result.scores[MODEL]).mean(1))

    def coverage(j: int | None) -> dict[str, float]:
        return dict(zip(("coverage", "stderr"), columns.coverage(MODEL, -1, j), strict=True))

    by_column = [
        {"column": name, "errors": {k: x[-1, j] for k, x in columns.errors.items()}, **coverage(j)}
        for j, name in enumerate(columns.names)
    ]
    return {
        "job": result.job,
        "shots": result.shots,
        "tasks": len(result.tasks),
        "eligible": result.eligible,
        "errors": {name: scores.mean(0) for name, scores in result.scores.items()},
        "best_baseline": best,
        "gain": gain,
        "gain_stderr": stderr,
        "gain_sign": significant_sign(gain, stderr, len(result.tasks)),
        "columns": by_column,
        **coverage(None),
    }


def evaluation(contest: Contest) -> dict[str, Any] | None:
    """`evaluate` on the held-out tasks, or None with time, where `compare` has done that job."""
    split = contest.split
    if split.schema.time is not None:
        return None
    rng = np.random.default_rng(contest.prior.seed)
    cases = split.cases(rng)
    # One draw of each task, or the rows that one draw asks about would be among another's seen.
    seen, asked = (
        tasks.picked(rows, rows.owners < len(split.names)) for rows in (cases.seen[-1], cases.asked)
    )
    asked = tasks.picked(asked, rng.permutation(len(asked))[:EVALUATED_ROWS])
    if len(asked) < 2:
        return None
    answers = ModelAnswers.adapted(contest.prior, split.schema, seen, contest.prior.seed)
    return evaluate(answers.model, answers.table(asked), contest.prior.seed).to_dict()


def forecasts(contest: Contest) -> list[dict[str, Any]]:
    """The forecasts of a few held-out tasks and columns, beside what then happened."""
    split = contest.split
    schema = split.schema
    time = tasks.time_position(schema)
    numbers = np.flatnonzero(split.scored & ~categorical(schema)).tolist()
    if time is None or not numbers:
        return []
    charts = []
    order = np.random.default_rng(contest.prior.seed).permutation(len(split.names))
    for k, j in dict.fromkeys(islice(zip(cycle(order), cycle(numbers)), FORECASTS)):
        past, future = past_and_future(split.held_out[k], time)
        future = future[:FORECAST_ROWS]
        model = contest.prior.adapt(schema.decode(past[-FORECAST_ROWS:]))
        times = schema.fields[time].decode(np.unique(future[:, time]))
        fan = Fan.of(model, schema.columns[j], times, LEVEL)
        charts.append({"task": split.names[k], **_chart(fan, known_points(future, time, j))})
    return charts


def outliers(contest: Contest) -> dict[str, Any]:
    """The rows that fit their tasks worst, each with what was expected of its oddest cell."""
    split = contest.split
    schema = split.schema
    seed = contest.prior.seed
    names = [*split.train, *split.names]
    records = [*map(split.train.codes, split.train), *split.held_out]
    order = np.random.default_rng(seed).permutation(len(names))
    rows = tasks.stacked([records[k] for k in order])
    rows = tasks.picked(rows, np.arange(len(rows)) < TESTED_ROWS)
    answers = ModelAnswers.adapted(contest.prior, schema, rows, seed)
    table = answers.table(rows)
    tested = answers.model.outliers(table, seed)
    p_values = tested["p_value"].to_numpy()
    oddest = []
    for i in p_values.argsort(kind="stable")[: min(ODDEST, tested["column"].count())]:
        cells = dict(
            zip(schema.columns, map(value_text, schema.fields, rows.codes[i]), strict=True)
        )
        column = tested["column"].iloc[i]
        if column in cells:
            oddest.append(
                {
                    "task": names[order[rows.owners[i]]],
                    "p_value": p_values[i],
                    "column": column,
                    "expected": _expected(answers.model, schema, schema[column], table.iloc[[i]]),
                    "cells": cells,
                }
            )
    return {"rows": len(rows), "unlikely": np.mean(p_values < UNLIKELY), "oddest": oddest}


def _values(schema: Schema, field: Field) -> str:
    """What the printed schema says of a column, after its name and its kind."""
    alone = Schema((replace(field, name="x"),), time="x" if field.name == schema.time else None)
    return str(alone).partition("\n")[2].partition(field.kind)[2].strip()


def _expected(models: Any, schema: Schema, field: Field, row: Any) -> str:
    """The likeliest level of one cell, or its 90% interval."""
    if field.covariate or field.name == schema.time:
        return ""
    answer = models.predict(row, field.name, LEVEL)
    if field.categorical:
        return str(answer.iloc[0].idxmax())
    low, high = (value_text(field, field.encode(answer[end])[0]) for end in ("low", "high"))
    return low if low == high else f"{low} to {high}"


def _chart(fan: Fan, actual: Array) -> dict[str, Any]:
    times = np.concatenate([fan.record[:, 0], fan.times])
    values = np.concatenate([fan.record[:, 1], actual[:, 1], fan.bands[LEVEL].ravel()])
    return {
        "column": fan.field.name,
        "record": fan.record,
        "actual": actual,
        "times": fan.times,
        "median": fan.median,
        "bands": [{"level": k, "low": low, "high": high} for k, (low, high) in fan.bands.items()],
        "time_axis": _axis(fan.clock, times),
        "value_axis": _axis(fan.field, values),
    }


def _axis(field: Field, codes: Array) -> dict[str, Any]:
    ends = [np.nanmin(codes), np.nanmax(codes)]
    return {"ends": ends, "labels": [value_text(field, end) for end in ends]}
