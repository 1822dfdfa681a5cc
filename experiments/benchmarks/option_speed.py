"""Four options by Monte Carlo, beside QuantLib's engines, at equal error and on one thread.

The error is the root mean square of the relative errors over a strip of spots, each with a seed of
its own, so it counts the bias too. Each side tries each of its settings with ever more paths, and
keeps the fastest that is within the target. A time includes building the contract.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from itertools import product
from typing import Any

import numpy as np

from experiments.common import harness
from experiments.common.references import binomial_put
from metagen import pde
from metagen.pde import problems

RATE, SIGMA, BARRIER, VARIANCE = 0.05, 0.3, 85.0, 0.04
SPOTS = {"american": np.linspace(34, 41, 6).tolist()}
SPOTS |= dict.fromkeys(("european", "heston", "barrier"), np.linspace(92, 114, 12).tolist())
TARGETS = {
    "european": (1e-3, 1e-4),
    "heston": (3e-3, 1e-3),
    "barrier": (3e-3, 1e-3),
    "american": (5e-3,),
}
MAX_SECONDS = 1.5  # For one price. A slower setting is dropped.

Pricer = Callable[..., float]


def equation(name: str) -> pde.Equation:
    if name in ("heston", "american"):
        return problems.heston() if name == "heston" else problems.american_put()
    call = problems.black_scholes(1, lambda x: (x[..., 0] - 100).relu())
    return replace(call, domain=pde.Box(low=BARRIER)) if name == "barrier" else call


@cache
def truth(name: str, spot: float) -> float:
    if name == "american":
        return binomial_put(spot, 40, 0.06, 0.2, 1)
    if name == "heston":
        return problems.heston().exact(0, [spot, VARIANCE]).item()
    call, image = problems.black_scholes().exact(0, [spot, BARRIER**2 / spot]).tolist()
    return call - (name == "barrier") * (BARRIER / spot) ** (2 * RATE / SIGMA**2 - 1) * image


def ours(name: str, spot: float, paths: int, seed: int, **settings: Any) -> float:
    x = [spot, VARIANCE] if name == "heston" else [spot]
    return pde.solve(equation(name), 0.0, x, paths=paths, seed=seed, **settings).value.item()


def quantlib(
    name: str, spot: float, paths: int, seed: int, sampling: str, **settings: Any
) -> float:
    """For Heston, its default is Andersen's QE scheme with the martingale correction."""
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rate, sigma = (0.06, 0.2) if name == "american" else (RATE, SIGMA)
    interest, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (rate, 0.0)
    )
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), sigma, days)
    )
    process = ql.BlackScholesMertonProcess(quote, dividend, interest, surface)
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 365)
    option, engine = ql.VanillaOption(payoff, exercise), ql.MCEuropeanEngine
    if name == "heston":
        process = ql.HestonProcess(interest, dividend, quote, VARIANCE, 2.0, 0.04, 0.3, -0.7)
        engine = ql.MCEuropeanHestonEngine
    elif name == "barrier":
        option = ql.BarrierOption(ql.Barrier.DownOut, BARRIER, 0.0, payoff, exercise)
        engine = ql.MCBarrierEngine
    elif name == "american":
        put = ql.PlainVanillaPayoff(ql.Option.Put, 40)
        option = ql.VanillaOption(put, ql.AmericanExercise(today, today + 365))
        engine = ql.MCAmericanEngine
        settings |= {"polynomOrder": 3, "nCalibrationSamples": max(paths // 4, 1024)}
    samples = paths - (sampling == "lowdiscrepancy")  # Its Sobol sequence leaves out the origin.
    option.setPricingEngine(
        engine(process, sampling, requiredSamples=samples, seed=seed + 1, **settings)
    )
    return option.NPV()


def _grid(**choices: list) -> list[dict]:
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


def _noises(steps: list[int], **more: list) -> list[dict]:
    sobol = _grid(
        sampling=["lowdiscrepancy"], antitheticVariate=[False, True], timeSteps=steps, **more
    )
    return sobol + _grid(
        sampling=["pseudorandom"], antitheticVariate=[True], timeSteps=steps, **more
    )


SETTINGS: dict[Pricer, dict[str, list[dict]]] = {
    ours: {
        "european": _grid(sampling=["sobol"], method=["euler"], steps=[1]),
        "heston": _grid(sampling=["sobol"], steps=[8, 4, 16]),
        "barrier": _grid(sampling=["sobol"], method=["euler"], steps=[1]),
        "american": _grid(steps=[8, 4, 16], sampling=["sobol", "random"]),
    },
    quantlib: {
        "european": _noises([1]),
        "heston": _noises([8, 4, 16]),
        "barrier": _noises([1]),
        "american": _grid(
            sampling=["pseudorandom"],
            antitheticVariate=[True],
            timeSteps=[50, 25],
            controlVariate=[False, True],
        )
        + _grid(sampling=["lowdiscrepancy"], timeSteps=[50]),
    },
}


def fastest(pricer: Pricer, name: str, target: float, most: int) -> dict[str, Any]:
    """The quickest setting within the error `target`, with its milliseconds a price."""

    def strip(paths: int, settings: dict) -> float:
        prices = [pricer(name, spot, paths, k, **settings) for k, spot in enumerate(SPOTS[name])]
        return math.sqrt(np.mean((np.array(prices) / truths - 1) ** 2))

    best: dict[str, Any] = {}
    truths = [truth(name, spot) for spot in SPOTS[name]]
    for settings in SETTINGS[pricer][name]:
        pricer(name, SPOTS[name][0], 64, 0, **settings)  # Imports and first calls are not timed.
        for paths in (2**k for k in range(10, most)):
            error, seconds = harness.timed(strip, paths, settings)
            ms, limit = 1000 * seconds / len(truths), best.get("ms", 1000 * MAX_SECONDS)
            if error <= target and ms < limit:
                best = {"ms": ms, "error": error, "paths": paths, **settings}
            if error <= target or 1.8 * ms > limit:
                break
    return best


def race(name: str, target: float, most: int = 24) -> dict[str, Any]:
    """Both sides' best. A side that never meets the target has an empty entry."""
    sides = {"metagen": fastest(ours, name, target, most)}
    if find_spec("QuantLib"):
        sides["QuantLib"] = fastest(quantlib, name, target, most)
    if len(sides) == 2 and all(sides.values()):
        return sides | {"ratio": sides["metagen"]["ms"] / sides["QuantLib"]["ms"]}
    return sides


def early_exercise() -> dict[str, Any]:
    """Default solves. The geometric mean of the five assets moves as the one asset does."""

    def best(x: Any) -> Any:
        return (x.amax(-1) - 100).relu()

    call = problems.black_scholes(2, best, dividend=0.1, volatility=0.2, horizon=3.0)
    bermudan = replace(call, obstacle=lambda t, x: best(x), exercise=np.arange(1, 10) / 3)
    basket = problems.american_put(5, volatility=0.2 * 5**0.5, dividend=-0.08)
    numbers = {}
    for name, option, spot, reference in (
        ("american put", problems.american_put(), 36.0, 4.4867),
        ("american put on five", basket, 36.0, 4.4867),
        ("bermudan call on two", bermudan, 100.0, 13.902),
    ):
        solution, seconds = harness.timed(pde.solve, option, 0.0, [spot] * option.dim)
        value, interval = solution.value.item(), [end.item() for end in solution.interval()]
        numbers[name] = {"reference": reference, "value": value, "interval": interval}
        numbers[name] |= {"error": abs(value / reference - 1), "seconds": seconds}
    return numbers


def run(quick: bool) -> harness.Outcome:
    """Time a European, a Heston, a barrier and an American option at one or two errors each."""
    if quick:
        return {name: race(name, 0.1, 11) for name in ("european", "barrier")}, None
    numbers = {name: {e: race(name, e) for e in errors} for name, errors in TARGETS.items()}
    return numbers | {"early exercise": early_exercise()}, None


if __name__ == "__main__":
    harness.main("option_speed", run)
