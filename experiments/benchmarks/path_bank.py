"""The path bank against direct simulation, on 2,000 drifts of the paper's 10-d linear family."""

import math
import statistics

import torch
from torch import Tensor

from experiments.common import harness
from experiments.common.harness import timed
from experiments.common.operators import points, race, solver
from experiments.common.references import linear_family, relative_error
from metagen import pde
from metagen.stochastic.seeding import generator

T, DIM, PATHS = 0.25, 10, 4000


def bare_euler(c: Tensor, x: Tensor, seed: int) -> Tensor:
    """Euler-Maruyama as a plain loop, with none of the solver's checks."""
    (c0, c1, c2), y, rng = c.tolist(), x.expand(PATHS, -1), generator(seed)
    for _ in range(40):
        y = (
            y
            + (c0 + y * (c1 + c2 * y)) * (T / 40)
            + torch.randn(y.shape, generator=rng) * (T / 40) ** 0.5
        )
    return y.sin().sum(-1).mean()[None]


def run(quick: bool) -> harness.Outcome:
    """Error and CPU time a scenario, and the number of scenarios at which a bank pays."""
    scenarios, checked, repeats = (100, 1, 1) if quick else (2000, 60, 10)
    family, x = pde.DriftFamily.polynomial(), points(1, DIM, seed=1)
    c = family.sample(scenarios, seed=1)
    truth = [linear_family(row, [T], x)[0] for row in c[:checked]]
    equations = [pde.problems.random_linear(DIM, row) for row in c[:checked]]
    base, at = pde.problems.random_linear(DIM, [0, 0, 0]), x.expand(checked, -1)
    methods = {
        "Euler-Maruyama": solver(equations, T, at, "euler", paths=PATHS, steps=40),
        "Euler-Maruyama, bare loop": lambda k: bare_euler(c[k], x, k),
    }
    for paths, steps in ((1000, 2), (PATHS, 2), (PATHS, 4), (4 * PATHS, 4), (8 * PATHS, 8)):
        options = {"paths": paths, "steps": steps}
        methods[f"direct, {paths} x {steps}"] = solver(equations, T, at, "second-order", **options)
    for paths in (1024, 4096):
        options = {"paths": paths, "steps": 4, "sampling": "sobol"}
        methods[f"direct, Sobol {paths} x 4"] = solver(equations, T, at, "second-order", **options)
    direct = race(methods, truth)
    numbers = {"direct": direct}
    for paths in (500, PATHS):
        errors, builds, answers = [], [], []
        for seed in range(repeats):  # The scenarios of one bank share their error.
            bank, build = timed(pde.PathBank, base, family, T, x, paths=paths, seed=seed)
            solution, answer = timed(bank.solve, c)
            errors.append(relative_error(solution.value[:checked], torch.stack(truth)))
            builds.append(1000 * build)
            answers.append(1000 * answer / scenarios)
        error = math.sqrt(statistics.mean(each**2 for each in errors))
        build, ms = statistics.median(builds), statistics.median(answers)
        # The direct solver's cheapest way to this error: more paths, as if it had no bias at all.
        rival = min(
            result["ms"] * max(result["error"] / error, 1) ** 2
            for name, result in direct.items()
            if name.startswith("direct")
        )
        euler = direct["Euler-Maruyama"]["ms"]
        numbers[f"bank, {paths} paths"] = {
            "error": error,
            "ms": ms,
            "build ms": build,
            "median ESS": solution.ess.median().item(),
            "served": solution.sound.float().mean().item(),
            "speed-up over Euler-Maruyama": euler / ms,
            "the same, with the build": euler / (ms + build / scenarios),
            "speed-up over the bare loop": direct["Euler-Maruyama, bare loop"]["ms"] / ms,
            "speed-up over direct at equal error": rival / ms,
            "scenarios to pay, against Euler-Maruyama": math.ceil(build / (euler - ms)),
            "scenarios to pay, against direct": math.ceil(build / (rival - ms)),
        }
    return numbers, None


if __name__ == "__main__":
    harness.main("path_bank", run)
