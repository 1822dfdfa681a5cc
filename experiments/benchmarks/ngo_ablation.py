"""What the pretrained NGO's networks add to its analytic parts, on equations that it never saw."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from experiments.common import harness
from experiments.common.operators import analytic_part, double_well, neural_drift, points
from experiments.common.references import linear_family
from metagen import pde
from metagen.pde import problems
from metagen.pde.ngo.regression import FeatureNetwork
from metagen.stochastic.seeding import generator


def step_errors(equation: pde.Equation, t: float, x: Any, truth: float, steps: int, paths: int):
    """The relative error of each way to take a step, with paths enough to leave mostly bias."""
    ngo, heun = pde.NGO(steps=steps, pretrained=True), {"steps": steps // 2}
    methods = {
        "NGO": (ngo, {}),
        "analytic step": (analytic_part(ngo), {}),
        "direct, as many drift calls": ("second-order", heun),
        "Girsanov's weight on one base": ("girsanov", {"steps": steps}),
    }
    results = {}
    for name, (method, options) in methods.items():
        found = pde.solve(equation, t, x, method, paths=paths, **options)
        error, stderr = found.value.item() / truth - 1, found.stderr.item() / abs(truth)
        results[name] = {"error": error, "stderr": stderr}
    return results


def feature_errors(equation: pde.Equation, x: Tensor, paths: int, seeds: int) -> dict[str, float]:
    """The root mean square relative error over seeds and points, at four steps."""
    ngo, untrained = (pde.NGO(steps=4, pretrained=True) for _ in range(2))
    untrained.guess = FeatureNetwork(generator(0)).requires_grad_(False)
    methods = {"NGO": ngo, "analytic features": analytic_part(ngo), "untrained network": untrained}
    truth, results = equation.exact(0.0, x), {}
    for name, method in methods.items():
        runs = [pde.solve(equation, 0.0, x, method, paths=paths, seed=k) for k in range(seeds)]
        errors = torch.stack([each.value for each in runs]) - truth
        results[name] = (errors.norm() / truth.norm()).item() / math.sqrt(seeds)
    return results


@torch.no_grad()
def run(quick: bool) -> harness.Outcome:
    """The step network on linear equations, and the feature network on semi-linear ones."""
    scale, seeds = (0.001, 1) if quick else (1, 40)
    steps: dict[str, Any] = {}
    for dim in (1,) if quick else (1, 5, 20):
        equation, x, truth = double_well(dim)
        paths = int(scale * 400_000 / dim)
        steps[f"double well, {dim}-d"] = step_errors(equation, 2.0, x, truth, 16, paths)
    makers: dict[str, Callable[[int], pde.Equation]] = {"HJB": problems.hjb}
    if not quick:
        c, x = torch.tensor([0.5, 0.5, 0.3]), points(1, 10, seed=1)
        equation, truth = problems.random_linear(10, c), linear_family(c, [0.5], x).item()
        steps["paper's family, 10-d"] = step_errors(equation, 0.5, x, truth, 2, 100_000)
        equation = pde.Equation(10, initial=lambda x: x.square().sum(-1), drift=neural_drift(10))
        truth = pde.solve(equation, 1.0, x, paths=2**15, steps=12, sampling="sobol").value.item()
        steps["neural drift, 10-d"] = step_errors(equation, 1.0, x, truth, 4, 40_000)
        makers["Burgers"] = problems.burgers
    features = {
        f"{name}, {dim}-d": feature_errors(make(dim), points(1, dim, seed=1), 512, seeds)
        for name, make in makers.items()
        for dim in ((2,) if quick else (2, 5, 10))
    }
    return {"step network": steps, "feature network": features}, None


if __name__ == "__main__":
    harness.main("ngo_ablation", run)
