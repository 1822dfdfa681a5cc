"""A model set against held-out rows: its samples, its category shares and its predictions."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from metagen.datasets import Field, as_frame
from metagen.datasets.codes import Array
from metagen.errors import InputError, check_seed
from metagen.evaluation.figures import COLOURS
from metagen.evaluation.rows import (
    find_column,
    has_schema,
    held_out_codes,
    level_shares,
    model_codes,
    schema_of,
)

SAMPLED, REAL = COLOURS[0], COLOURS[4]
MAX_COLUMNS, MAX_CATEGORIES, MAX_LEVELS = 4, 9, 8
POINTS, INTERVALS = 500, 150


def plot_samples(model: Any, held_out: Any, seed: int | None = 0) -> Figure:
    """Draw the rows that `model` was adapted to, its samples and `held_out` rows together.

    The first four numbers or dates that vary are shown, each alone and in pairs. Values on a step
    are jittered. A model that has none gets `plot_categories`.

    Args:
        model: A `TaskModel` or a fitted `MetaPrior`.
        held_out: Rows of its task that it has not seen.
        seed: Seeds the samples and the jitter. None gives fresh noise.

    Returns:
        The figure, for `save_figure`.

    Raises:
        InputError: If `model` is not a model, or the rows lack its columns.
    """
    seed = check_seed(seed)
    rng, (schema, real) = np.random.default_rng(seed), held_out_codes(model, held_out)
    drawn, seen = model_codes(model, schema, 4 * POINTS, seed)
    varying = [
        j
        for j, field in enumerate(schema.fields)
        if not field.categorical and np.ptp(drawn[:, j]) and not np.isnan(real[:, j]).all()
    ]
    if not varying:
        return plot_categories(model, held_out, seed)
    shown, steps = varying[:MAX_COLUMNS], np.array([field.step or 0 for field in schema.fields])
    real, drawn, seen = (rng.permutation(rows)[: 4 * POINTS] for rows in (real, drawn, seen))
    sets = [rows + steps * rng.uniform(-0.5, 0.5, rows.shape) for rows in (real, drawn, seen)]
    limits = {j: _limits(*(rows[:, j] for rows in sets)) for j in shown}
    side = max(4.8, 2.2 * len(shown))
    figure = Figure(figsize=(side + 0.6, side), layout="constrained")
    grid = figure.add_gridspec(len(shown), len(shown))
    for row, i in enumerate(shown):
        for place, j in enumerate(shown[: row + 1]):
            axes = figure.add_subplot(grid[row, place], xlim=limits[j])
            _label(axes.xaxis, schema.fields[j])
            if i == j:
                axes.set_ylabel("density")
                _one_column(axes, *(rows[~np.isnan(rows[:, j]), j] for rows in sets))
            else:
                axes.set_ylim(limits[i])
                _label(axes.yaxis, schema.fields[i])
                _two_columns(axes, *(rows[:POINTS, [j, i]] for rows in sets))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    if len(shown) < len(varying):
        figure.supxlabel(f"{len(shown)} of {len(schema.fields)} columns", fontsize="medium")
    return figure


def plot_categories(model: Any, held_out: Any, seed: int | None = 0) -> Figure:
    """Draw each level's share among the samples of `model`, beside its share among real rows.

    The first nine categorical columns are shown, each with its eight commonest levels.

    Args:
        model: A `TaskModel` or a `MetaPrior` that was fitted with a schema.
        held_out: Rows of its task that it has not seen. Their bars carry a standard error.
        seed: Seeds the samples. None gives fresh noise.

    Returns:
        The figure, for `save_figure`.

    Raises:
        InputError: If the model has no categorical column, or the rows lack its columns.
    """
    schema, real = held_out_codes(model, held_out)
    columns = [j for j, field in enumerate(schema.fields) if field.categorical]
    if not columns:
        remedy = "" if has_schema(model) else ': fit it with a schema, such as "auto"'
        raise InputError(f"the model has no categorical column to draw{remedy}")
    sets = real, *model_codes(model, schema, 8 * POINTS, check_seed(seed))
    shown = columns[:MAX_CATEGORIES]
    width = len(shown) if len(shown) < 4 else 2 if len(shown) == 4 else 3
    height = math.ceil(len(shown) / width)
    figure = Figure(figsize=(1.6 + 3.2 * width, 0.6 + 2.6 * height), layout="constrained")
    for place, j in enumerate(shown, start=1):
        axes = figure.add_subplot(height, width, place)
        _one_category(axes, schema.fields[j], *(rows[:, j] for rows in sets))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    if len(shown) < len(columns):
        figure.supxlabel(f"{len(shown)} of {len(columns)} categorical columns", fontsize="medium")
    return figure


def plot_predictions(
    model: Any, held_out: Any, column: Any, level: float = 0.9, seed: int | None = 0
) -> Figure:
    """Draw what `model` predicts for `column`, from the rest of each row, against its real value.

    A number or a date gets its median and its interval. A category gets a reliability diagram:
    how often a level came true, against the chance that it was given. Up to 500 rows are used.

    Args:
        model: A `TaskModel` or a fitted `MetaPrior`.
        held_out: Rows of its task that it has not seen, with `column` known in some.
        column: The column to predict.
        level: The chance that each interval should hold.
        seed: Picks the rows, if there are many. None picks afresh.

    Returns:
        The figure, for `save_figure`.

    Raises:
        InputError: If the model has no such column, or no row holds a value of it.
    """
    schema = schema_of(model)
    j = find_column(schema, column)
    field, codes = schema.fields[j], schema.encode(held_out)
    known = np.flatnonzero(~np.isnan(codes[:, j]))
    if not len(known):
        raise InputError(f"no row holds a value of {field.name!r} to set the predictions against")
    picks = np.random.default_rng(check_seed(seed)).permutation(known)[:POINTS]
    predicted = model.predict(as_frame(held_out, len(schema.fields)).iloc[picks], column, level)
    figure = Figure(figsize=(5.4, 5.2), layout="constrained")
    axes, actual = figure.add_subplot(), codes[picks, j]
    if field.categorical:
        _reliability(
            axes, field, predicted.to_numpy(float), field.encode(predicted.columns), actual
        )
    else:
        median, low, high = (field.encode(predicted[name]) for name in ("median", "low", "high"))
        _intervals(axes, field, actual, median, low, high, level)
    axes.axline(
        (actual[0], actual[0]) if not field.categorical else (0, 0),
        slope=1,
        color="0.5",
        linewidth=0.8,
    )
    return figure


def _label(axis: Axis, field: Field, prefix: str = "") -> None:
    name = f"column {field.name}" if len(field.name) < 4 and field.name.isdecimal() else field.name
    axis.set_label_text(prefix + name, parse_math=False)
    if field.kind == "date":
        axis.set_major_locator(MaxNLocator(2, integer=True))
        axis.set_major_formatter(FuncFormatter(lambda code, _: _date(field, code)))


def _date(field: Field, code: float) -> str:
    return str(field.decode([round(code)]).iloc[0]).replace(" 00:00:00", "").replace(" ", "\n")


def _limits(*columns: Array) -> tuple[float, float]:
    """A range that shows the bulk of every set of values, whatever its wildest ones."""
    ends = [
        np.quantile(x, [0.01, 0.99] if len(x) > 100 else [0.1, 0.9], method="nearest")
        for x in (column[~np.isnan(column)] for column in columns)
        if len(x)
    ]
    low, high = float(np.min(ends)), float(np.max(ends))
    margin = 0.1 * (high - low) or 0.5
    return low - margin, high + margin


def _one_column(axes: Axes, real: Array, drawn: Array, seen: Array) -> None:
    edges = np.linspace(*axes.get_xlim(), 31)
    heights = [np.histogram(x, edges)[0] / (len(x) * (edges[1] - edges[0])) for x in (real, drawn)]
    axes.stairs(heights[0], edges, fill=True, color=REAL, alpha=0.55, label="held-out rows")
    axes.stairs(heights[1], edges, color=SAMPLED, linewidth=1.5, label="samples")
    if len(seen):
        axes.plot(seen, np.zeros(len(seen)), "kx", markersize=5, label="rows seen")
    axes.set_ylim(bottom=-0.04 * axes.get_ylim()[1])


def _two_columns(axes: Axes, real: Array, drawn: Array, seen: Array) -> None:
    few = len(real) < POINTS / 4
    axes.plot(*real.T, ".", color=REAL, alpha=0.85, ms=9 if few else 6, mew=0, zorder=3)
    axes.plot(*drawn.T, ".", color=SAMPLED, alpha=0.4, ms=6, mew=0, zorder=2)
    axes.plot(*seen.T, "kx", markersize=5, zorder=4)


def _one_category(axes: Axes, field: Field, real: Array, drawn: Array, seen: Array) -> None:
    shares = np.array([level_shares(x, len(field.levels)) for x in (real, drawn, seen)])
    weights = shares[:2].sum(0)
    order = np.argsort(-weights, kind="stable")[
        : min((weights > 0.005).sum() or MAX_LEVELS, MAX_LEVELS)
    ]
    order = np.sort(order) if field.kind == "ordered" else order
    names, bars = [str(field.levels[k])[:24] for k in order], shares[:, order]
    if (rest := shares.sum(1) - bars.sum(1)).max() > 0.001:
        names, bars = [*names, "(all others)"], np.column_stack([bars, rest])
    places, count = np.arange(len(names)), max((real >= 0).sum(), 1)
    errors = np.sqrt((bars[0] * (1 - bars[0])).clip(0) / count)
    axes.barh(places - 0.2, bars[0], 0.4, xerr=errors, color=REAL, label="held-out rows")
    axes.barh(places + 0.2, bars[1], 0.4, color=SAMPLED, label="samples")
    if len(seen):
        axes.plot(bars[2], places + 0.2, "kx", markersize=5, label="rows seen", clip_on=False)
    axes.set_yticks(places, names, parse_math=False)
    axes.set(xlabel="share", ylim=(max(len(names), 3) - 0.5, -0.5), xlim=(0, None))
    axes.set_title(field.name, fontsize="medium", parse_math=False)


def _intervals(
    axes: Axes, field: Field, actual: Array, median: Array, low: Array, high: Array, level: float
) -> None:
    inside = (low <= actual) & (actual <= high)
    drawn = np.arange(len(actual)) < INTERVALS
    for rows, colour, name in ((inside, REAL, "holds"), (~inside, SAMPLED, "misses")):
        x, rows = actual[rows & drawn], rows & drawn
        axes.vlines(x, low[rows], high[rows], color=colour, alpha=0.35, linewidth=1.2)
        axes.plot(x, median[rows], ".", color=colour, label=f"median; the interval {name}")
    ends = _limits(actual, low, high)
    axes.set(xlim=ends, ylim=ends)
    _label(axes.xaxis, field, "actual ")
    _label(axes.yaxis, field, "predicted ")
    title = f"The {100 * level:g}% intervals hold {inside.mean():.0%} of {len(actual):,} rows"
    axes.set_title(title, fontsize="medium")
    axes.legend(loc="upper left")


def _reliability(axes: Axes, field: Field, chances: Array, levels: Array, actual: Array) -> None:
    happened = actual[:, None] == levels
    bins = np.minimum(10 * chances, 9).astype(int).ravel()
    counts = np.bincount(bins)
    given, seen = (
        np.bincount(bins, x.ravel())[counts > 0] / counts[counts > 0] for x in (chances, happened)
    )
    errors = np.sqrt(given * (1 - given) / counts[counts > 0])
    axes.errorbar(given, seen, errors, color=REAL, marker="o", linestyle="")
    axes.set(xlim=(0, 1), ylim=(0, 1), ylabel="how often it came true (± a standard error)")
    axes.set_xlabel(f"predicted chance of a level of {field.name}", parse_math=False)
    right = happened[np.arange(len(actual)), chances.argmax(1)].mean()
    axes.set_title(
        f"The likeliest level is right in {right:.0%} of {len(actual):,} rows", fontsize="medium"
    )
