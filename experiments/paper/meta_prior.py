"""The paper's Gaussians: what the meta prior and the meta drift add, in 2-d and 100-d."""

import math
from functools import cache, partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import metagen
from experiments.common import harness
from experiments.common.fewshot import fitted, nats
from metagen.evaluation import wasserstein2
from metagen.evaluation.figures import COLOURS, MARKERS
from metagen.generative import Paper
from metagen.stochastic.seeding import generator

SHOTS = 60
HELD_OUT = 100
FIT_STEPS = 600
ADAPT_STEPS = 100
MEANS = (4.5, 7.0, 9.5, 12.0)  # The training tasks have 0 to 9.
SMALL = partial(Paper, paths=5)
PRESETS = {
    "default": "default",
    "diffusion": "diffusion",
    "standard Gaussian": SMALL(meta_prior=False),
    "standard Gaussian, meta drift": SMALL(meta_prior=False, meta_drift=True),
    "meta prior": SMALL(),
    "meta prior, meta drift": SMALL(meta_drift=True),
}


def start(prior: metagen.MetaPrior, n: int) -> np.ndarray:
    """Samples of p₀, before any drift moves them."""
    draws = prior.density.start.sample(n, generator(0))
    return prior.encoder.decode(
        prior.density.transform.inverse(draws).numpy(), np.random.default_rng(0)
    )


def on_target(prior: metagen.MetaPrior, mean: float, steps: int | None, n: int) -> dict[str, float]:
    rows = np.random.default_rng(int(2 * mean)).normal(mean, 1, (SHOTS + n, prior.dim))
    model, rest = prior.adapt(rows[:SHOTS], steps), rows[SHOTS:]
    unit = prior.dim * math.log(2)
    return {
        "w2_from_start": wasserstein2(start(prior, n), rest),
        "elbo_bits": -model.elbo(rest, paths=32).value.mean() / unit,
        "ode_bits": nats(model, rest[:50]) / unit,
        "w2_of_samples": wasserstein2(model.sample(n, method="sde"), rest),
    }


@cache
def prior_of(name: str, dim: int, quick: bool) -> metagen.MetaPrior:
    """The paper's recipes take a fixed number of steps, and the other presets choose their own."""
    steps = FIT_STEPS if isinstance(PRESETS[name], Paper) else None
    return fitted(metagen.datasets.load("gaussians", dim=dim), 2 if quick else steps, PRESETS[name])


def scores(name: str, dim: int, quick: bool) -> dict[str, list[float]]:
    """Each measure of `on_target`, for each of the targets."""
    prior = prior_of(name, dim, quick)
    if quick:
        found = [on_target(prior, MEANS[0], 1, 3)]
    else:
        steps = ADAPT_STEPS if isinstance(PRESETS[name], Paper) else None
        found = [on_target(prior, mean, steps, HELD_OUT) for mean in MEANS]
    return {key: [each[key] for each in found] for key in found[0]}


def picture(axes: Axes, prior: metagen.MetaPrior) -> None:
    rows = np.concatenate(list(metagen.datasets.load("gaussians").values()))
    axes.plot(*start(prior, 1000).T, ".", color="#D55E00", ms=3, label="meta prior")
    axes.plot(*rows.T, ".", color="0.3", ms=2, label="its tasks")
    axes.set(xlabel="$x_1$", ylabel="$x_2$", xlim=(-5, 14), ylim=(-5, 14))
    axes.legend(markerscale=3)


def run(quick: bool) -> harness.Outcome:
    """Held-out bits per dimension after 60 rows, against the target's distance from the start."""
    dims = (2,) if quick else (2, 100)
    figure, panels = harness.panels(len(dims) + 1, (11, 4.2))
    numbers: dict[str, Any] = {}
    for dim, axes in zip(dims, panels, strict=False):
        table = {name: scores(name, dim, quick) for name in PRESETS}
        for (name, found), colour, marker in zip(table.items(), COLOURS, MARKERS, strict=False):
            points = found["w2_from_start"], found["elbo_bits"]
            axes.plot(*points, color=colour, marker=marker, label=name)
        axes.axhline(math.log2(2 * math.pi * math.e) / 2, color="0.5", ls=":", label="truth")
        axes.set(title=f"{dim}-d", xlabel="W2 from the start to the target (data units)")
        numbers[f"{dim}-d"] = table
    picture(panels[-1], prior_of("meta prior", 2, quick))
    panels[0].set(ylabel="held-out bits per dimension, by the ELBO")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return numbers, figure


if __name__ == "__main__":
    harness.main("meta_prior", run)
