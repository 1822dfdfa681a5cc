"""The pretrained NGO against the direct solver, each at its fastest setting for one error."""

import math
import statistics
import warnings
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import torch

from experiments.benchmarks.ngo_families import Case, manufactured, mixture
from experiments.common import harness
from experiments.common.harness import timed
from experiments.common.operators import double_well, neural_drift
from metagen import InputError, pde
from metagen.pde import problems

FRESH = 1000  # The method was designed on the families' seeds below 20.


def measured(case: Case, seeds: int, **setting: Any) -> dict[str, Any]:
    """The root mean square relative error over the seeds, its mean, and the median time."""
    runs = [timed(pde.solve, *case[:3], seed=seed, **setting) for seed in range(seeds)]
    errors = [solution.value.item() / case.truth - 1 for solution, _ in runs]
    return {
        "error": math.hypot(*errors) / math.sqrt(seeds),
        "mean error": statistics.mean(errors),
        "ms": 1000 * statistics.median(seconds for _, seconds in runs),
        "setting": setting | {"paths": runs[0][0].paths, "steps": runs[0][0].steps},
    }


def fastest(case: Case, goal: float, seeds: int, settings: Iterable[dict]) -> dict[str, Any]:
    """Double each setting's paths until it meets `goal`, or is too biased or too slow to win."""
    tried, best = [], math.inf
    for setting in settings:
        # The direct solver's regression takes the same time at any count below about 1,000.
        regresses = case.equation.source is not None and setting["method"] != "ngo"
        for paths in ((1024 if regresses else 64) * 2**k for k in range(10)):
            try:
                tried.append(found := measured(case, seeds, paths=paths, **setting))
            except InputError:
                break
            best = min(best, found["ms"]) if found["error"] <= goal else best
            noise = math.sqrt(max(found["error"] ** 2 - found["mean error"] ** 2, 0) / seeds)
            biased = not abs(found["mean error"]) - 2 * noise < goal
            if found["error"] <= goal or found["ms"] >= best or biased:
                break
    return min(tried, key=lambda found: (max(found["error"], goal), found["ms"]))


def contest(case: Case, goal: float, seeds: tuple[int, int], ngo: list, direct: list) -> dict:
    results = {
        "NGO, no settings": measured(case, min(seeds[0], 4), method="ngo"),
        "direct, no settings": measured(case, 1),
        "NGO": fastest(case, goal, seeds[0], ({"method": "ngo", "steps": n} for n in ngo)),
        "direct": fastest(case, goal, seeds[1], direct),
    }
    return results | {"speed-up": results["direct"]["ms"] / results["NGO"]["ms"]}


def _settings(*columns: Iterable[Any]) -> list[dict[str, Any]]:
    names = ("method", "sampling", "steps")
    return [dict(zip(names, values, strict=True)) for values in product(*columns)]


def wells(dims: Iterable[int], seeds: int) -> dict:
    """E|X|² at T = 2, to 2%."""
    direct, results = _settings(["second-order"], ["antithetic", "sobol"], [16, 24, 12]), {}
    for dim in dims:
        equation, x, truth = double_well(dim)
        case = Case(equation, 2.0, x, truth)
        results[f"{dim}-d"] = contest(case, 0.02, (seeds, seeds), [16, 24, 12], direct)
    return results


def semilinear() -> dict:
    """To 0.5%. A direct solve takes about a second at any setting, so it has only two seeds."""
    cases = {
        f"{make.__name__}, {dim}-d": Case(equation, 0.0, x, equation.exact(0.0, x).item())
        for make, dim in product((problems.hjb, problems.burgers), (2, 10, 100))
        for equation, x in [(make(dim), [0.0] * dim)]
    }
    cases["barenblatt, 100-d"] = Case(problems.barenblatt(), 0.0, [1.0, 0.5] * 50, 77.104879)
    cases["allen_cahn, 100-d"] = Case(problems.allen_cahn(), 0.0, [0.0] * 100, 0.05278)
    cases["default_risk, 100-d"] = Case(problems.default_risk(), 0.0, [100.0] * 100, 57.3)
    direct = _settings(["second-order"], ["antithetic"], [4, 2, 8])
    return {k: contest(case, 0.005, (16, 2), [4, 8, 16], direct) for k, case in cases.items()}


def costly() -> dict:
    """A drift of 100,000 weights in 10-d at T = 1, to 1%."""
    payoffs = {
        "|x|²": lambda x: x.square().sum(-1),
        "call on x₁": lambda x: x[..., 0].relu(),
        "exp(−|x|²/4)": lambda x: (-x.square().sum(-1) / 4).exp(),
    }
    direct, results = _settings(["second-order"], ["sobol", "antithetic"], [2, 3, 4, 6, 8, 1]), {}
    direct += _settings(["euler"], ["sobol"], [4, 8, 16])
    for name, payoff in payoffs.items():
        equation, x = pde.Equation(10, initial=payoff, drift=neural_drift(10)), [0.3] * 10
        truth = pde.solve(equation, 1.0, x, paths=2**15, steps=10, sampling="sobol", seed=99)
        case = Case(equation, 1.0, x, truth.value.item())
        results[name] = contest(case, 0.01, (12, 12), [4, 6, 2], direct)
    return results


def judged(case: Case, **setting: Any) -> dict[str, Any]:
    """One solve's relative error and half-width, its time, and whether it warned."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution, seconds = timed(pde.solve, *case[:3], **setting)
    radius = (solution.interval()[1] - solution.value).item() / abs(case.truth)
    error = solution.value.item() / case.truth - 1
    return {"error": error, "half-width": radius, "seconds": seconds, "warned": bool(caught)}


def family(cases: Sequence[tuple[Case, str]], raced: int) -> dict[str, list[dict[str, Any]]]:
    """One solve of each equation. The direct solver is slow, and gets only the first `raced`."""

    def solved(count: int, **setting: Any) -> list[dict[str, Any]]:
        return [
            {"equation": name} | judged(case, seed=seed, **setting)
            for seed, (case, name) in enumerate(cases[:count])
        ]

    return {
        "NGO": solved(len(cases), method="ngo"),
        "NGO, no fit": solved(len(cases), method="ngo", paths=2000, steps=12),
        "direct": solved(raced, paths=1024),
    }


def families() -> dict:
    """Under 2,048 paths the NGO fits no guess, and under 1,024 the direct solver saves no time."""
    return {
        "manufactured": family([manufactured(FRESH + k) for k in range(30)], raced=5),
        "mixture": family([(mixture(FRESH + k), "50-d") for k in range(5)], raced=1),
    }


@torch.no_grad()
def run(quick: bool) -> harness.Outcome:
    """Double wells, semi-linear equations that the NGO never saw, a costly drift, two families."""
    if quick:
        case = Case(double_well(20)[0], 0.1, [0.0] * 20, 2.2)
        direct = _settings(["second-order"], ["antithetic"], [2])
        return contest(case, 0.1, (1, 1), [2], direct), None
    races = {"wells": wells((1, 20), 12), "semi-linear": semilinear(), "costly": costly()}
    return races | families(), None


if __name__ == "__main__":
    harness.main("ngo_speed", run)
