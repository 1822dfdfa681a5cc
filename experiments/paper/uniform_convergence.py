"""The largest error over a drift family, against the number of paths."""

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from experiments.common import harness
from experiments.common.harness import timed
from experiments.common.operators import STYLES
from experiments.common.references import linear_family
from metagen import pde


def study(t: float, axes: Axes, quick: bool) -> dict:
    """The 1-d linear family on a grid of its coefficients, with every drift on the same noise."""
    counts = (100, 400) if quick else (250, 1000, 4000, 16_000)
    side, seeds = (2, 1) if quick else (3, 8)
    c = torch.cartesian_prod(*[torch.linspace(0, 1, side)] * 3)
    family, base, x = pde.DriftFamily.polynomial(), pde.problems.random_linear(1, [0, 0, 0]), [0.35]
    truth = torch.cat([linear_family(row, [t], torch.tensor([x]))[0] for row in c])

    def estimates(name: str, paths: int, seed: int) -> Tensor:
        if name == "bank":
            return pde.PathBank(base, family, t, x, paths=paths, seed=seed).solve(c).value[:, 0]
        options = {"method": "ngo"} if name == "NGO" else {"method": "girsanov", "steps": 40}
        members = (family.member(base, row) for row in c)
        return torch.cat(
            [pde.solve(each, t, x, paths=paths, seed=seed, **options).value for each in members]
        )

    numbers = {"paths": counts}
    for name in ("Girsanov", "NGO", "bank"):
        largest = [
            [(timed(estimates, name, paths, seed)[0] - truth).abs().max() for seed in range(seeds)]
            for paths in counts
        ]
        means = np.mean(largest, axis=1)
        slope = np.polyfit(np.log(counts), np.log(means), 1)[0]
        numbers[name] = {"largest error": means.tolist(), "slope": slope}
        axes.loglog(counts, means, label=f"{name}, slope {slope:.2f}", **STYLES[name])
    axes.loglog(counts, 0.5 / np.sqrt(counts), "--", color="0.5", label="slope −0.5")
    axes.set(title=f"T = {t}", xlabel="paths")
    axes.legend(loc="lower left")
    return numbers


def run(quick: bool) -> harness.Outcome:
    """The largest error over 27 drifts against the paths, at a short time and at a longer one."""
    times = (0.1,) if quick else (0.1, 0.25)
    figure, panels = harness.panels(len(times), (9, 3.8), sharey=True)
    panels[0].set(ylabel="largest absolute error over the drifts", ylim=(1e-6, 0.2))
    return {t: study(t, axes, quick) for t, axes in zip(times, panels, strict=True)}, figure


if __name__ == "__main__":
    harness.main("uniform_convergence", run)
