"""The fan chart of one task's forecast."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.figure import Figure

from metagen.datasets import Field
from metagen.datasets.codes import Array
from metagen.errors import InputError, check_count, check_seed
from metagen.evaluation.figures import REAL, SAMPLED, label_axis
from metagen.evaluation.rows import schema_of, seen_codes

INNER = 0.5  # the level of the inner band
MAX_PATHS = 100


@dataclass(frozen=True)
class Fan:
    """One column's record and its forecast, as codes.

    Attributes:
        clock: The column of times.
        field: The column that is forecast.
        record: The time and the value of each known cell, (n, 2), in order of time.
        times: The times of the forecast, (m,), in order.
        median: (m,).
        bands: For each level, from the widest, the interval's ends (2, m).
    """

    clock: Field
    field: Field
    record: Array
    times: Array
    median: Array
    bands: dict[float, Array]

    @classmethod
    def of(cls, model: Any, column: Any, times: Any, level: float) -> Self:
        """Ask `model`, the model of one task, for its forecast."""
        schema = schema_of(model)
        if schema.time is None:
            raise InputError("the model has no time to forecast in: fit it with time=")
        if hasattr(model, "keys"):
            raise InputError("a fan chart shows one task: pass models[name]")
        j = schema.find(column)
        field = schema.fields[j]
        clock = schema[schema.time]
        if field.categorical or field.covariate or field is clock:
            raise InputError(f"a fan chart needs a number that changes in time, not {field.name!r}")
        bands = {}
        for chance in (level, INNER) if level > INNER else (level,):
            table = model.forecast(times, level=chance)
            table = table[table["column"] == field.name]
            moments = clock.encode(table[clock.name])
            table = table.iloc[moments.argsort()]
            bands[chance] = np.array([field.encode(table[end]) for end in ("low", "high")])
        record = known_points(seen_codes(model, schema), schema.find(schema.time), j)
        return cls(clock, field, record, np.sort(moments), field.encode(table["median"]), bands)


def known_points(codes: Array, time: int, column: int) -> Array:
    """The time and the value of each known cell of `column`, (n, 2), in order of time."""
    points = codes[~np.isnan(codes[:, column])][:, [time, column]]
    return points[points[:, 0].argsort(kind="stable")]


def plot_forecast(
    model: Any,
    column: Any,
    times: Any,
    level: float = 0.9,
    paths: int = 5,
    seed: int | None = 0,
    held_out: Any = None,
) -> Figure:
    """Draw a fan chart: a task's record, the median and intervals of its forecast, and a few paths.

    Args:
        model: A `TaskModel` whose prior was fitted with `time=`.
        column: A number or a date that changes in time.
        times: The times to forecast, as for `TaskModel.forecast`.
        level: The chance that the outer band should hold. An inner band holds 50%.
        paths: How many sampled paths to draw, up to 100.
        seed: Seeds the paths. None gives fresh noise.
        held_out: Rows of the task that the model has not seen, to draw on top.

    Returns:
        The figure, for `save_figure`.

    Raises:
        InputError: If the model has no time, or `column` is a category or a covariate.
    """
    paths = check_count("paths", paths, low=0, high=MAX_PATHS)
    fan = Fan.of(model, column, times, level)
    schema = model.schema
    place = (schema.find(schema.time), schema.find(column))
    figure = Figure(figsize=(7.2, 4.2), layout="constrained")
    axes = figure.add_subplot()
    for (chance, (low, high)), alpha in zip(fan.bands.items(), (0.18, 0.3), strict=False):
        style: dict[str, Any] = {
            "color": SAMPLED,
            "alpha": alpha,
            "label": f"{100 * chance:g}% interval",
        }
        if len(fan.times) > 1:
            axes.fill_between(fan.times, low, high, linewidth=0, **style)
        else:
            axes.vlines(fan.times, low, high, linewidth=12, **style)
    axes.plot(fan.times, fan.median, color=SAMPLED, linewidth=2, marker=".", label="median")
    if paths:
        drawn = model.sample(paths, seed=check_seed(seed), times=times)
        codes = schema.encode(drawn)
        for k, rows in enumerate(drawn.groupby("path").indices.values()):
            points = known_points(codes[rows], *place)
            axes.plot(*points.T, color="0.35", linewidth=0.6, label=None if k else "sampled paths")
    if len(fan.record):
        axes.plot(*fan.record.T, "k.-", label="rows seen")
    if held_out is not None:
        points = known_points(schema.encode(held_out), *place)
        axes.plot(*points.T, "o", color=REAL, label="held-out rows")
    label_axis(axes.xaxis, fan.clock)
    label_axis(axes.yaxis, fan.field)
    figure.legend(loc="outside upper center", ncols=3)
    return figure
