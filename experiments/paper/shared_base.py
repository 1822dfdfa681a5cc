"""Figure 1: moons and Gaussians from one shared base."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import metagen
from experiments.common import harness
from experiments.common.fewshot import fitted, moons, nats, ring
from metagen.evaluation import wasserstein2
from metagen.generative import Paper

RECIPES = {  # Each one's preset, and its steps on a task.
    "diffusion": ("diffusion", None),
    "paper": (Paper(paths=15), 1500),
    "default": ("default", None),
}
SHOTS = 500


def row(name: str, panels: Sequence[Axes], quick: bool) -> dict[str, dict[str, float]]:
    """Draw one recipe's prior and its samples of each target, and return their scores."""
    preset, steps = RECIPES[name]
    prior = fitted(metagen.datasets.load("shapes"), 2 if quick else None, preset)
    panels[0].plot(*np.asarray(prior.sample(1000)).T, ".", color="#D55E00", ms=2)
    panels[0].set(title=f"{name}: the shared base", ylabel="$x_2$", xlim=(-3, 3), ylim=(-3, 3))
    targets = {"moons": moons(1500, 0), "Gaussians": ring(1500, 0) * 0.6}
    numbers = {}
    for axes, (target, rows) in zip(panels[1:], targets.items(), strict=True):
        model = prior.adapt(rows[:SHOTS], 1 if quick else steps)
        real = rows[SHOTS : SHOTS + 20 if quick else None]
        drawn = np.asarray(model.sample(len(real), method="sde"))
        numbers[f"{name}, {target}"] = {"nats": nats(model, real), "w2": wasserstein2(drawn, real)}
        axes.plot(*real.T, ".", color="#0072B2", ms=2, label="held-out rows")
        axes.plot(*drawn.T, ".", color="#D55E00", ms=2, label="samples")
        axes.set(title=f"{name}: {target}")
    return numbers


def run(quick: bool) -> harness.Outcome:
    """Fit one prior on `shapes`, adapt it to 500 rows of each target, and sample by the SDE."""
    figure = Figure(figsize=(9, 9), layout="constrained")
    grid = figure.subplots(len(RECIPES), 3, sharex=True, sharey=True, subplot_kw={"aspect": 1})
    numbers = {}
    for name, panels in zip(RECIPES, grid, strict=True):
        numbers |= row(name, panels, quick)
    for axes in grid[-1]:
        axes.set(xlabel="$x_1$")
    handles = grid[0, 1].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2, markerscale=5)
    return numbers, figure


if __name__ == "__main__":
    harness.main("shared_base", run)
