"""What all figures share. They are drawn without pyplot, so no backend is chosen."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axis import Axis
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from metagen.datasets import Field
from metagen.errors import check_choice
from metagen.evaluation.views import value_text
from metagen.files import PathLike, write_whole

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = (
    "#D55E00",
    "#999999",
    "#009E73",
    "#56B4E9",
    "#0072B2",
    "#CC79A7",
    "#E69F00",
    "#000000",
    "#882255",
)
SAMPLED = COLOURS[0]
REAL = COLOURS[4]
MARKERS = "oXs^vDP<>"

Curve = tuple[Sequence[float], Sequence[float]]  # a mean and an error bar for each shot count


def plot_scores(shots: Sequence[int], panels: Mapping[str, Mapping[str, Curve]]) -> Figure:
    """Draw each method's scores against the number of shots, or as a list if there is one number.

    Args:
        shots: The numbers of rows seen.
        panels: For the name of each measure, each method's curve.

    Returns:
        A figure with a panel for each measure.
    """
    figure = Figure(figsize=(3 + 4.2 * len(panels), 4.2), layout="constrained")
    names = list(dict.fromkeys(name for curves in panels.values() for name in curves))
    bars = {}
    for axes, measure in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        label = f"{measure} (lower is better)"
        for place, (name, (means, errors)) in enumerate(panels[measure].items()):
            k = names.index(name) % len(COLOURS)
            style: dict = {"color": COLOURS[k], "marker": MARKERS[k], "label": name}
            values = np.where(np.isfinite(means), means, np.nan)
            if len(shots) > 1:
                bars[name] = axes.errorbar(shots, values, errors, **style)
            else:
                axes.errorbar(values, [place], xerr=errors, **style)
        if len(shots) > 1:
            axes.set(xscale="log", xlabel="rows seen of the new task")
            axes.set_ylabel(label, parse_math=False)
            axes.set_xticks(shots, [str(n) for n in shots])
            axes.minorticks_off()
        else:
            axes.set_yticks(range(len(panels[measure])), list(panels[measure]))
            axes.set_xlabel(label, parse_math=False)
            axes.set_ylim(len(panels[measure]) - 0.5, -0.5)
            axes.grid(axis="y", color="0.92")
    seen = "" if len(shots) > 1 else f"From {shots[0]} row{'s' * (shots[0] > 1)} of the new task. "
    figure.suptitle(f"{seen}Bars: standard error of the difference from metagen", fontsize="medium")
    if bars:
        figure.legend(bars.values(), bars, loc="outside right center")
    return figure


def label_axis(axis: Axis, field: Field, prefix: str = "") -> None:
    """Name an axis whose positions are codes of `field`, and write its dates as dates."""
    is_position = len(field.name) < 4 and field.name.isdecimal()
    axis.set_label_text(prefix + "column " * is_position + field.name, parse_math=False)
    if field.kind == "date":
        axis.set_major_locator(MaxNLocator(2, integer=True))
        axis.set_major_formatter(lambda code, _: value_text(field, code).replace(" ", "\n"))
    elif field.kind == "integer":
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def figure_format(path: PathLike) -> str:
    """The format that the suffix of `path` names; PNG if it has none.

    Raises:
        InputError: If matplotlib cannot write that format.
    """
    suffix = Path(path).suffix[1:].lower() or "png"
    known = set(FigureCanvasBase.get_supported_filetypes()) - {"pgf"}  # pgf needs TeX.
    check_choice("figure format", suffix, sorted(known))
    return suffix


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write `figure` whole or not at all, in the format that the suffix of `path` names.

    Args:
        figure: Any matplotlib figure.
        path: The file to write, such as a .png, .pdf or .svg.

    Raises:
        InputError: If the format is unknown, or the file cannot be written.
    """
    kind = figure_format(path)
    with write_whole(path) as file:
        figure.savefig(file, format=kind, dpi=110)
