"""Figures, drawn without pyplot so that no backend is chosen and no window opens."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from metagen.errors import check_choice, check_count
from metagen.evaluation.scores import held_out_rows
from metagen.files import PathLike, write_whole
from metagen.generative.transforms.encoder import Array

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#D55E00", "#999999", "#009E73", "#56B4E9", "#0072B2", "#CC79A7")
MARKERS = "oXs^vD"
SAMPLED, REAL = COLOURS[0], COLOURS[4]
MAX_COLUMNS = 4
POINTS = 500


def plot_samples(model: Any, held_out: Any, seed: int = 0) -> Figure:
    """Draw the rows that `model` was adapted to, its samples and `held_out` rows together.

    The first four varying columns are shown, each alone and in pairs. Integers are jittered.
    """
    rng = np.random.default_rng(check_count("seed", seed, low=0))
    real, drawn, seen = (
        model.encoder.dequantise(rng.permutation(rows)[: 4 * POINTS], rng)
        for rows in (
            held_out_rows(model, held_out),
            np.asarray(model.sample(4 * POINTS, seed=seed), dtype=float),
            model.rows,
        )
    )
    shown = [column.index for column in model.encoder.varying][:MAX_COLUMNS]
    names = model.encoder.names or [f"column {j}" for j in range(model.encoder.dim)]
    limits = {j: _limits(real[:, j], drawn[:, j], seen[:, j]) for j in shown}
    side = max(4.8, 2.2 * len(shown))
    figure = Figure(figsize=(side + 0.6, side), layout="constrained")
    grid = figure.add_gridspec(len(shown), len(shown))
    for row, i in enumerate(shown):
        for place, j in enumerate(shown[: row + 1]):
            axes = figure.add_subplot(grid[row, place], xlim=limits[j])
            if i == j:
                _one_column(axes, real[:, j], drawn[:, j], seen[:, j])
            else:
                axes.set_ylim(limits[i])
                _two_columns(axes, real[:, [j, i]], drawn[:, [j, i]], seen[:, [j, i]])
            axes.set_xlabel(names[j], parse_math=False)
            axes.set_ylabel("density" if i == j else names[i], parse_math=False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    if len(shown) < len(model.encoder.varying):
        figure.supxlabel(f"{len(shown)} of {model.encoder.dim} columns", fontsize="medium")
    return figure


def _limits(*columns: Array) -> tuple[float, float]:
    """A range that shows the bulk of every set of values, whatever its wildest ones."""
    ends = [
        np.quantile(x, [0.01, 0.99] if len(x) > 100 else [0.1, 0.9], method="nearest")
        for x in columns
        if len(x)
    ]
    low, high = float(np.min(ends)), float(np.max(ends))
    margin = 0.1 * (high - low) or 0.5
    return low - margin, high + margin


def _one_column(axes: Axes, real: Array, drawn: Array, seen: Array) -> None:
    edges = np.linspace(*axes.get_xlim(), 31)
    heights = [np.histogram(x, edges)[0] / (len(x) * (edges[1] - edges[0])) for x in (real, drawn)]
    axes.stairs(heights[0], edges, fill=True, color=REAL, alpha=0.4, label="held-out rows")
    axes.stairs(heights[1], edges, color=SAMPLED, linewidth=1.5, label="samples")
    if len(seen):
        axes.plot(seen, np.zeros(len(seen)), "kx", markersize=5, label="rows seen")
    axes.set_ylim(bottom=-0.04 * axes.get_ylim()[1])


def _two_columns(axes: Axes, real: Array, drawn: Array, seen: Array) -> None:
    for rows, colour in ((real, REAL), (drawn, SAMPLED)):
        axes.plot(*rows[:POINTS].T, ".", color=colour, alpha=0.4, markersize=5, markeredgewidth=0)
    axes.plot(*seen[:POINTS].T, "kx", markersize=5)


def plot_scores(
    shots: Sequence[int],
    scores: Mapping[str, Sequence[float]],
    errors: Mapping[str, Sequence[float]],
) -> Figure:
    """Draw each method's bits per dimension against the number of shots."""
    figure = Figure(figsize=(7.6, 4.2), layout="constrained")
    axes = figure.add_subplot(xscale="log")
    for (name, values), colour, marker in zip(scores.items(), COLOURS, MARKERS, strict=False):
        axes.errorbar(shots, values, errors[name], color=colour, marker=marker, label=name)
    axes.set_xticks(shots, [str(n) for n in shots])
    axes.minorticks_off()
    axes.set(xlabel="rows seen of the new task", ylabel="bits per dimension (lower is better)")
    axes.set_title("Bars: standard error of the difference from metagen", fontsize="medium")
    figure.legend(loc="outside right center")
    return figure


def figure_format(path: PathLike) -> str:
    """The format that the suffix of `path` names; PNG if it has none."""
    suffix = Path(path).suffix[1:].lower() or "png"
    known = set(FigureCanvasBase.get_supported_filetypes()) - {"pgf"}  # pgf needs TeX.
    check_choice("figure format", suffix, sorted(known))
    return suffix


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write `figure` whole or not at all, in the format that the suffix of `path` names."""
    kind = figure_format(path)
    with write_whole(path) as file:
        figure.savefig(file, format=kind, dpi=110)
