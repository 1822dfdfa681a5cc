"""What the NGO's network adds to its analytic part, and how it fares against simulation."""

import torch
from torch import Tensor

from experiments.common import harness
from experiments.common.harness import timed
from experiments.common.operators import analytic_part, plain_girsanov, points, race, solver
from experiments.common.references import linear_family
from metagen import pde

T, PATHS = 0.25, 4000


def contest(dim: int, cases: int, iterations: int) -> dict:
    family, base = pde.DriftFamily.polynomial(), pde.problems.random_linear(dim, [0, 0, 0])
    c, x = family.sample(cases, seed=1), points(cases, dim, seed=1)
    truth: list[Tensor] = [
        linear_family(row, [T], at[None])[0] for row, at in zip(c, x, strict=True)
    ]
    equations, methods = [pde.problems.random_linear(dim, row) for row in c], {}
    for steps in (1, 2):
        ngo = pde.NGO(steps=steps, iterations=iterations, progress=False)
        _, seconds = timed(ngo.fit, base, family, T, points(64, dim, seed=0))
        parts = {"NGO": ngo, "analytic part": analytic_part(ngo), "Girsanov": plain_girsanov(ngo)}
        for name, method in parts.items():
            methods[f"{name}, steps={steps}"] = solver(equations, T, x, method, paths=PATHS)
    methods["Euler-Maruyama"] = solver(equations, T, x, "euler", paths=PATHS, steps=40)
    methods["direct"] = solver(equations, T, x, "second-order", paths=PATHS, steps=4)
    with torch.no_grad():
        return {**race(methods, truth), "training seconds": seconds}


def run(quick: bool) -> harness.Outcome:
    """Errors on new drifts at 4,000 paths. Each NGO's ablations weigh the very same paths."""
    if quick:
        return {"2-d": contest(2, cases=2, iterations=10)}, None
    return {f"{dim}-d": contest(dim, cases=60, iterations=1000) for dim in (1, 2, 10)}, None


if __name__ == "__main__":
    harness.main("ngo_ablation", run)
