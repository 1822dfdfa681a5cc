"""A model set against held-out rows: its samples, its category shares and its predictions."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from metagen.datasets import Field, Schema, as_frame
from metagen.datasets.codes import Array, Mask
from metagen.errors import InputError, check_seed
from metagen.evaluation.figures import REAL, SAMPLED, label_axis
from metagen.evaluation.rows import categorical, has_schema, held_out_codes, schema_of, seen_codes
from metagen.evaluation.views import Bins, associations, bulk, number_edges

MAX_COLUMNS = 4  # numbers in the grid of pairs
MAX_CATEGORIES = 9
MAX_LEVELS = 8
LABEL_LENGTH = 24
BINS = 30
MAX_STEPS = 20  # that get a pair of bars each; with more, the bars are too thin to compare
JITTER = 0.35  # of a step, so that a gap stays between two values
POINTS = 500  # of each set in a scatter
INTERVALS = 150
MARGIN = 0.1  # of an axis's range, at each end


def plot_samples(model: Any, held_out: Any, seed: int | None = 0) -> Figure:
    """Draw the rows that `model` was adapted to, its samples and `held_out` rows together.

    Up to four numbers or dates are shown, each alone and in pairs, and under them up to three
    categories. They are those that tell most: the most related to each other, and those whose
    samples are least like the real rows. Coarse steps and levels are drawn as bars. In a pair,
    values on a step are jittered, within their range. A model that has no number gets
    `plot_categories`.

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
    rng = np.random.default_rng(seed)
    schema, sets = _three_sets(model, held_out, 4 * POINTS, seed)
    real, drawn, _ = sets = [rng.permutation(rows)[: 4 * POINTS] for rows in sets]
    varies = (np.fmin.reduce(drawn) < np.fmax.reduce(drawn)) & ~np.isnan(real).all(0)
    if not (varies & ~categorical(schema)).any():
        return plot_categories(model, held_out, seed)
    strengths = associations(schema, real)
    misfits = np.array([_misfit(f, real[:, j], drawn[:, j]) for j, f in enumerate(schema.fields)])
    shown = _telling(strengths, misfits, varies & ~categorical(schema), MAX_COLUMNS)
    levels = _telling(strengths, misfits, varies & categorical(schema), max(len(shown) - 1, 1))

    side = max(4.8, 2.2 * len(shown))
    below = 2.2 if levels else 0
    figure = Figure(figsize=(side + 0.6, side + below), layout="constrained")
    parts = figure.add_gridspec(1 + bool(levels), height_ratios=[side, below][: 1 + bool(levels)])
    grid = parts[0].subgridspec(len(shown), len(shown))
    limits = {j: _limits(*(rows[:, j] for rows in sets)) for j in shown}
    spread = [_jittered(schema, rows[:POINTS], np.vstack(sets), rng) for rows in sets]
    for row, i in enumerate(shown):
        for place, j in enumerate(shown[: row + 1]):
            axes = figure.add_subplot(grid[row, place], xlim=limits[j])
            label_axis(axes.xaxis, schema.fields[j])
            if i == j:
                _one_column(axes, schema.fields[j], *(rows[:, j] for rows in sets))
            else:
                axes.set_ylim(limits[i])
                label_axis(axes.yaxis, schema.fields[i])
                _two_columns(axes, *(rows[:, [j, i]] for rows in spread))
    if levels:
        panel = figure.add_subfigure(parts[1])
        for axes, j in zip(panel.subplots(1, len(levels), squeeze=False)[0], levels, strict=True):
            _one_category(axes, schema.fields[j], *(rows[:, j] for rows in sets))
    _legend(figure)
    if len(shown + levels) < varies.sum():
        figure.supxlabel(f"{len(shown + levels)} of {len(varies)} columns", fontsize="medium")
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
    schema, sets = _three_sets(model, held_out, 8 * POINTS, check_seed(seed))
    columns = [j for j, field in enumerate(schema.fields) if field.categorical]
    if not columns:
        remedy = "" if has_schema(model) else ': fit it with a schema, such as "auto"'
        raise InputError(f"the model has no categorical column to draw{remedy}")
    shown = columns[:MAX_CATEGORIES]
    width = len(shown) if len(shown) < 4 else 2 if len(shown) == 4 else 3
    height = math.ceil(len(shown) / width)
    figure = Figure(figsize=(1.6 + 3.2 * width, 0.6 + 2.6 * height), layout="constrained")
    for place, j in enumerate(shown, start=1):
        axes = figure.add_subplot(height, width, place)
        _one_category(axes, schema.fields[j], *(rows[:, j] for rows in sets))
    _legend(figure)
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
        model: A `TaskModel`, a `TaskModels` or a fitted `MetaPrior`.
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
    j = schema.find(column)
    field = schema.fields[j]
    codes = schema.encode(held_out)
    known = np.flatnonzero(~np.isnan(codes[:, j]))
    if not len(known):
        raise InputError(f"no row holds a value of {field.name!r} to set the predictions against")
    picks = np.random.default_rng(check_seed(seed)).permutation(known)[:POINTS]
    predicted = model.predict(as_frame(held_out, len(schema.fields)).iloc[picks], column, level)
    figure = Figure(figsize=(5.4, 5.2), layout="constrained")
    axes = figure.add_subplot()
    actual = codes[picks, j]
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


def _three_sets(model: Any, held_out: Any, n: int, seed: int) -> tuple[Schema, list[Array]]:
    """The codes of the held-out rows, of about `n` samples, and of the rows seen."""
    schema, real = held_out_codes(model, held_out)
    each = math.ceil(n / len(model)) if isinstance(model, Mapping) else n
    return schema, [real, schema.encode(model.sample(each, seed=seed)), seen_codes(model, schema)]


def _legend(figure: Figure) -> None:
    handles, names = figure.axes[0].get_legend_handles_labels()
    found = dict(zip(names, handles, strict=True))
    shown = [name for name in ("held-out rows", "samples", "rows seen") if name in found]
    figure.legend([found[name] for name in shown], shown, loc="outside upper center", ncols=3)


def _misfit(field: Field, real: Array, drawn: Array) -> float:
    """How far the samples of a column are from its real values, from 0 to 1."""
    real = real[~np.isnan(real)]
    drawn = drawn[~np.isnan(drawn)]
    if not len(real) or not len(drawn):
        return 0.0
    if field.categorical:
        bins = Bins.of(field, MAX_LEVELS, real, drawn)
        return np.abs(bins.shares(real) - bins.shares(drawn)).sum() / 2
    return stats.ks_2samp(real, drawn, method="asymp").statistic


def _telling(strengths: Array, misfits: Array, allowed: Mask, most: int) -> list[int]:
    """Up to `most` columns, in order. Each counts by its misfit and its closest tie to another."""
    left = np.flatnonzero(allowed).tolist()
    chosen: list[int] = []
    while left and len(chosen) < most:
        partners = chosen if chosen and len(chosen) == most - 1 else chosen + left
        worth = misfits[left] + strengths[left][:, partners].max(1)
        chosen.append(left.pop(int(worth.argmax())))
    return sorted(chosen)


def _jittered(schema: Schema, rows: Array, everything: Array, rng: np.random.Generator) -> Array:
    """Values on a step spread over it, but folded back at the least and the greatest of all."""
    steps = np.array([field.step or 0 for field in schema.fields])
    moves = steps * rng.uniform(-JITTER, JITTER, rows.shape)
    outside = (rows + moves < np.fmin.reduce(everything)) | (
        rows + moves > np.fmax.reduce(everything)
    )
    return rows + np.where(outside, -moves, moves)


def _limits(*columns: Array) -> tuple[float, float]:
    low, high = bulk(*columns)
    margin = MARGIN * (high - low) or 0.5
    return low - margin, high + margin


def _one_column(axes: Axes, field: Field, real: Array, drawn: Array, seen: Array) -> None:
    edges = number_edges(field, *bulk(real, drawn, seen), BINS)
    shares = [np.histogram(x, edges)[0] / max((~np.isnan(x)).sum(), 1) for x in (real, drawn)]
    if field.step is None or edges[-1] - edges[0] > MAX_STEPS * field.step:
        axes.stairs(shares[0], edges, fill=True, color=REAL, alpha=0.55, label="held-out rows")
        axes.stairs(shares[1], edges, color=SAMPLED, linewidth=1.5, label="samples")
    else:
        middles = (edges[:-1] + edges[1:]) / 2
        width = 0.42 * (edges[1] - edges[0])
        axes.bar(middles - width / 2, shares[0], width, color=REAL, label="held-out rows")
        axes.bar(middles + width / 2, shares[1], width, color=SAMPLED, label="samples")
        axes.set_xlim(min(edges[0], axes.get_xlim()[0]), max(edges[-1], axes.get_xlim()[1]))
    if len(seen):
        axes.plot(seen, np.zeros(len(seen)), "kx", markersize=5, label="rows seen")
    axes.set(ylabel="share", ylim=(-0.04 * axes.get_ylim()[1], None))


def _two_columns(axes: Axes, real: Array, drawn: Array, seen: Array) -> None:
    few = len(real) < POINTS / 4
    axes.plot(*real.T, ".", color=REAL, alpha=0.85, ms=9 if few else 6, mew=0, zorder=3)
    axes.plot(*drawn.T, ".", color=SAMPLED, alpha=0.4, ms=6, mew=0, zorder=2)
    axes.plot(*seen.T, "kx", markersize=5, zorder=4)


def _one_category(axes: Axes, field: Field, real: Array, drawn: Array, seen: Array) -> None:
    bins = Bins.of(field, MAX_LEVELS, real, drawn)
    names = [label[:LABEL_LENGTH] for label in bins.labels]
    bars = [bins.shares(x) for x in (real, drawn, seen)]
    places = np.arange(len(names))
    count = max((real >= 0).sum(), 1)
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
        rows = rows & drawn
        x = actual[rows]
        axes.vlines(x, low[rows], high[rows], color=colour, alpha=0.35, linewidth=1.2)
        axes.plot(x, median[rows], ".", color=colour, label=f"median; the interval {name}")
    ends = _limits(actual, low, high)
    axes.set(xlim=ends, ylim=ends)
    label_axis(axes.xaxis, field, "actual ")
    label_axis(axes.yaxis, field, "predicted ")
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
