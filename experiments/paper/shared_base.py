"""Figure 1: moons and Gaussians from one shared base."""

import numpy as np
from matplotlib.figure import Figure

import metagen
from experiments.common import harness
from experiments.common.fewshot import fitted, moons, nats, ring
from metagen.evaluation import wasserstein2
from metagen.generative import Paper


def run(quick: bool) -> harness.Outcome:
    """Fit one prior on `shapes`, adapt it to 500 rows of each target, and sample by the SDE."""
    targets = {"moons": moons(1500, 0), "Gaussians": ring(1500, 0) * 0.6}
    recipes = {"paper": (Paper(paths=1 if quick else 15), 1500), "default": ("default", None)}
    figure, numbers = Figure(figsize=(9, 6.2), layout="constrained"), {}
    grid = figure.subplots(2, 3, sharex=True, sharey=True, subplot_kw={"aspect": 1})
    for (name, (preset, steps)), panels in zip(recipes.items(), grid, strict=True):
        prior = fitted(metagen.datasets.load("shapes"), 2 if quick else None, preset)
        panels[0].plot(*np.asarray(prior.sample(1000)).T, ".", color="#D55E00", ms=2)
        panels[0].set(title=f"{name}: the shared base", ylabel="$x_2$", xlim=(-3, 3), ylim=(-3, 3))
        for axes, (target, rows) in zip(panels[1:], targets.items(), strict=True):
            model = prior.adapt(rows[:500], 1 if quick else steps)
            real = rows[500 : 520 if quick else None]
            drawn = np.asarray(model.sample(len(real), method="sde"))
            scores = {"nats": nats(model, real), "w2": wasserstein2(drawn, real)}
            numbers[f"{name}, {target}"] = scores
            axes.plot(*real.T, ".", color="#0072B2", ms=2, label="held-out rows")
            axes.plot(*drawn.T, ".", color="#D55E00", ms=2, label="samples")
            axes.set(title=f"{name}: {target}")
    for axes in grid[1]:
        axes.set(xlabel="$x_1$")
    handles = grid[0, 1].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2, markerscale=5)
    return numbers, figure


if __name__ == "__main__":
    harness.main("shared_base", run)
