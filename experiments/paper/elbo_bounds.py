"""ELBO_IS against ELBO_direct: time a step, tightness, and error against the step size.

The last two use dX = −kX dt + σ dW from N(0, 1), whose density and bounds have closed forms.
"""

import math

import numpy as np
import torch

import metagen
from experiments.common import harness
from experiments.common.fewshot import fitted
from experiments.common.harness import timed
from metagen.generative import Diffusion, Paper
from metagen.nn.flow import RealNVP
from metagen.stochastic.processes import Process, Schedule, brownian
from metagen.stochastic.seeding import generator

X, SIGMA, K = 0.5, 0.7, 0.8
STYLES = {"is": {"color": "#0072B2", "marker": "o"}, "direct": {"color": "#D55E00", "marker": "s"}}


@torch.no_grad()
def measured(bound: str, k: float, steps: int, paths: int) -> float:
    schedule = Schedule.constant(torch.tensor([SIGMA]))
    base = brownian(schedule) if bound == "is" else Process(lambda s, y: k * y, schedule)
    noise = RealNVP(1, layers=0, width=1, rng=generator(0))
    diffusion = Diffusion(noise, lambda s, y: -k * y, base, path_steps=steps)
    x = torch.full((paths, 1), X)
    return float(diffusion.log_weight(x, generator(0), martingale=False).double().mean())


def limit(bound: str, k: float) -> float:
    """The bound with no time step."""
    if bound == "is":
        square, cost = X**2 + SIGMA**2, k**2 * (X**2 / SIGMA**2 + 0.5)
    else:
        square, cost = X**2 * math.exp(2 * k) + SIGMA**2 * math.expm1(2 * k) / (2 * k), 0.0
    return k - (math.log(2 * math.pi) + square + cost) / 2


def log_density(k: float) -> float:
    variance = math.exp(-2 * k) - SIGMA**2 * math.expm1(-2 * k) / (2 * k)
    return -(math.log(2 * math.pi * variance) + X**2 / variance) / 2


def step_seconds(bound: str, grid: bool, quick: bool) -> float:
    """One training step of the paper's networks on 60 rows in 2-d, with 75 paths of 40 steps."""
    family = metagen.datasets.load("gaussians", rows=2 if quick else 60)
    prior = fitted(family, 0, Paper(bound, grid=grid, paths=1 if quick else 75))
    steps = 1 if quick else 5
    return timed(prior.adapt, family["4"], steps)[1] / steps


def run(quick: bool) -> harness.Outcome:
    """Time a training step with each bound, and set each beside its closed form."""
    paths, counts = (1000, (2, 4)) if quick else (4_000_000, (2, 4, 8, 16, 32))
    ks = (K,) if quick else (-1.6, -1.2, -0.8, -0.4, 0.1, 0.4, 0.8, 1.2)
    figure, (time, tightness, error) = harness.panels(3, (11, 3.6))
    numbers, sizes = {}, 1 / np.array(counts)
    for place, (bound, style) in enumerate(STYLES.items()):
        seconds = [step_seconds(bound, grid, quick) for grid in (False, True)]
        gaps = {k: log_density(k) - measured(bound, k, 200, paths // 20) for k in ks}
        errors = [abs(measured(bound, K, n, paths) - limit(bound, K)) for n in counts]
        numbers[bound] = {
            "seconds": dict(zip(("random time", "grid"), seconds, strict=True)),
            "gap_by_k": gaps,
            "error_by_steps": dict(zip(counts, errors, strict=True)),
            "order": np.polyfit(np.log(sizes), np.log(errors), 1)[0],
        }
        label = "ELBO_IS" if bound == "is" else "ELBO_direct"
        time.bar(np.arange(2) + 0.4 * place - 0.2, seconds, 0.4, color=style["color"])
        tightness.plot(ks, list(gaps.values()), **style)
        error.loglog(sizes, errors, label=label, **style)
    error.loglog(sizes, 0.08 * sizes, ":", color="0.4", label="O(h)")
    error.loglog(sizes, 0.16 * sizes**2, "--", color="0.4", label="O(h²)")
    error.set_xticks(sizes, [f"1/{n}" for n in counts])
    error.minorticks_off()
    time.set_xticks([0, 1], ["one random time", "all 40 steps"])
    time.set(ylabel="CPU seconds a training step", xlabel="drift evaluated at")
    tightness.set(xlabel="k, for the drift −kx", ylabel="log p − ELBO (nats)")
    error.set(xlabel="step size h", ylabel="time-step error (nats)")
    figure.legend(loc="outside upper center", ncols=4)
    return numbers, figure


if __name__ == "__main__":
    harness.main("elbo_bounds", run)
