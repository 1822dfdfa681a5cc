"""The PDE solver against torchsde, its semi-linear errors and times, and its peak memory."""

import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from experiments.common import harness
from experiments.common.harness import timed
from experiments.common.references import linear_family, relative_error
from metagen import pde
from metagen.pde import problems
from metagen.stochastic.seeding import generator

TIME, POINT = 0.25, torch.full((1, 10), 0.3)
TARGETS = (0.005, 0.002, 0.001)
SEMILINEAR = {  # The equation, each coordinate of the point, and u(0, x).
    "hjb": (problems.hjb, 0.0, 4.590162),
    "allen_cahn": (problems.allen_cahn, 0.0, 0.05278),
    "default_risk": (problems.default_risk, 100.0, 57.3),
}
PEAK = """
import sys
from experiments.common.memory import peak_mib
from metagen import pde

equation = getattr(pde.problems, sys.argv[1])()
pde.solve(equation, 0.25, [0.3] * equation.dim, paths=int(sys.argv[2]))
print(peak_mib())
"""

Solver = Callable[[Tensor, int, Any, int], Tensor]


def ours(c: Tensor, paths: int, steps: int | None, seed: int) -> Tensor:
    equation = problems.random_linear(10, c)
    return pde.solve(equation, TIME, POINT, paths=paths, steps=steps, seed=seed).value[0]


def torchsde_euler(c: Tensor, paths: int, steps: int, seed: int) -> Tensor:
    """Diagonal noise, and a Brownian motion that is told the step, which speeds it up."""
    import torchsde

    start, dt = POINT.repeat(paths, 1), TIME / steps
    ones = torch.ones_like(start)
    sde = SimpleNamespace(
        noise_type="diagonal",
        sde_type="ito",
        f=lambda t, x: c[0] + x * (c[1] + c[2] * x),
        g=lambda t, x: ones,
    )
    noise = torchsde.BrownianInterval(0.0, TIME, start.shape, start.dtype, entropy=seed, dt=dt)
    ends = torchsde.sdeint(sde, start, [0.0, TIME], noise, "euler", dt)[-1]
    return ends.sin().sum(-1).nanmean()


def linear(scenarios: int, ladders: dict[str, tuple[Solver, list]]) -> dict[str, list[dict]]:
    """The error and the time a scenario of each solver, at each of its (paths, steps)."""
    coefficients = torch.rand(scenarios, 3, generator=generator(0))
    truth = torch.cat([linear_family(c, [TIME], POINT)[0] for c in coefficients])

    def measure(solver: Solver, paths: int, steps: int | None) -> dict:
        solver(coefficients[0], 100, steps, 0)  # Imports and first calls are not timed.
        runs = [timed(solver, c, paths, steps, seed) for seed, c in enumerate(coefficients)]
        values, seconds = zip(*runs, strict=True)
        ms = 1000 * sum(seconds) / scenarios
        error = relative_error(torch.stack(values), truth)
        return {"paths": paths, "steps": steps, "error": error, "ms": ms}

    return {
        name: [measure(solver, *rung) for rung in rungs]
        for name, (solver, rungs) in ladders.items()
    }


def at_equal_error(rows: dict[str, list[dict]], target: float) -> dict[str, Any]:
    """Each solver's fastest setting within the `target` error, and how far it outruns torchsde."""
    enough = {name: [row for row in rows[name] if row["error"] <= target] for name in rows}
    best = {name: min(fit, key=lambda row: row["ms"]) for name, fit in enough.items() if fit}
    if "torchsde" not in best:
        return best
    return {
        name: row | {"speedup": best["torchsde"]["ms"] / row["ms"]} for name, row in best.items()
    }


def semilinear(name: str, paths: int | None = None) -> dict[str, Any]:
    """Solve in 100 dimensions, with any closed form taken off the equation."""
    build, coordinate, reference = SEMILINEAR[name]
    equation = replace(build(), exact=None)
    solution, seconds = timed(pde.solve, equation, 0, [coordinate] * 100, paths=paths)
    return {
        "seconds": seconds,
        "reference": reference,
        "error": abs(solution.value.item() / reference - 1),
        **{key: getattr(solution, key).item() for key in ("value", "stderr", "bias")},
    }


def peak_memory(name: str, paths: int) -> dict[str, Any]:
    """The peak resident size of a fresh process, on Linux, at `paths` and at ten times as many."""
    before, after = (
        float(subprocess.check_output([sys.executable, "-c", PEAK, name, str(count)]))
        for count in (paths, 10 * paths)
    )
    return {"paths": paths, "MiB": [before, after], "ratio": after / before}


def draw(rows: dict[str, list[dict]]) -> Figure:
    figure, (axes,) = harness.panels(1, (6, 4))
    for (name, ladder), marker in zip(rows.items(), "os^", strict=False):
        points = [(row["ms"], 100 * row["error"]) for row in ladder]
        axes.loglog(*zip(*points, strict=True), marker, label=name)
    axes.set(xlabel="time a scenario (ms)", ylabel="relative error (%)", title="10-d linear family")
    axes.legend()
    return figure


def run(quick: bool) -> harness.Outcome:
    """Time the solver beside torchsde at equal error, and on three 100-d semi-linear equations."""
    counts = [500, 1000] if quick else [500, 1000, 2000, 4000, 8000, 16_000]
    ladders: dict[str, tuple[Solver, list]] = {
        "metagen, steps given": (ours, [(paths, steps) for paths in counts for steps in (2, 4, 6)]),
        "metagen, steps chosen": (ours, [(paths, None) for paths in counts]),
    }
    if find_spec("torchsde"):
        rungs = [(paths, steps) for paths in (4000, 8000, 16_000, 32_000) for steps in (10, 20)]
        rungs += [(4000, 40), (32_000, 40), (64_000, 20), (128_000, 40)]
        ladders["torchsde"] = torchsde_euler, rungs[:1] if quick else rungs
    rows = linear(2 if quick else 20, ladders)
    numbers = {"linear": rows, "equal_error": {e: at_equal_error(rows, e) for e in TARGETS}}
    if quick:
        return numbers | {"hjb": semilinear("hjb", paths=100)}, draw(rows)
    numbers |= {name: semilinear(name) for name in SEMILINEAR}
    memory = {"random_linear": peak_memory("random_linear", 10**5), "hjb": peak_memory("hjb", 1000)}
    return numbers | {"memory": memory}, draw(rows)


if __name__ == "__main__":
    harness.main("pde_speed", run)
