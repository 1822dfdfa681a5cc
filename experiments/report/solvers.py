"""The figures of docs/pde-benchmarks.md."""

import statistics
from collections.abc import Iterator
from typing import Any

from experiments.report.text import duration, ms, outcome, percent, recorded, rounded, span, table

OPTIONS = {
    "european": "European call",
    "heston": "Heston call",
    "barrier": "Down-and-out call",
    "american": "American put",
}
EXERCISE = (
    "American put",
    "On five assets' geometric mean",
    "Bermudan call on the better of two",
)
NAMES = {"hjb": "HJB", "allen_cahn": "Allen-Cahn", "default_risk": "Default risk"}
FAMILY_GOAL = 0.01
FAMILY_SECONDS = 2


def calibration() -> Iterator[str]:
    kinds = recorded("pde_calibration")
    total, groups = kinds.pop("all"), {"The direct solver": [], "The bank": [], "The NGO": []}
    for name, kind in kinds.items():
        groups[f"The {name.split(',')[0] if ',' in name else 'direct solver'}"].append(kind)
    rows = []
    for title, group in groups.items():
        count = sum(x["equations"] for x in group)
        given = [x["equations"] * (1 - x["warned"]) for x in group]
        covered = sum(n * x["covered"] for n, x in zip(given, group, strict=True)) / sum(given)
        shares = 1 - sum(given) / count, covered, min(x["covered"] for x in group)
        rows.append([title, count, *(f"{share:.0%}" for share in shares)])
    yield table("Method | Equations | Warned | Coverage otherwise | Lowest kind's coverage", rows)
    yield f"The worst error is {rounded(total['worst'])} half-widths"
    yield f"would cover {total['covered by half the bar']:.0%}"


def options() -> Iterator[str]:
    runs, rows = recorded("option_speed"), []
    for name, title in OPTIONS.items():
        for goal, x in runs[name].items():
            times = ms(x["QuantLib"]), ms(x["metagen"])
            rows.append([title, f"{100 * float(goal):g}%", *times, rounded(x["ratio"])])
    yield table("Option | Relative error | QuantLib | metagen | metagen/QuantLib", rows)
    rows, price = [], "{:.3f}".format
    for title, x in zip(EXERCISE, runs["early exercise"].values(), strict=True):
        prices = price(x["reference"]), price(x["value"]), span(x["interval"], price)
        rows.append([title, *prices, duration(x["seconds"])])
    yield table("Default settings | Reference | Value | 95% interval | Time", rows)


def solver_speed() -> Iterator[str]:
    run, ours = recorded("pde_speed"), ("metagen, steps chosen", "metagen, steps given")
    yield table(
        "Relative error | torchsde, Euler | metagen | With `steps=` given",
        (
            [f"{float(goal):.1%}", ms(x["torchsde"])]
            + [f"{ms(x[name])} ({rounded(x[name]['speedup'])}×)" for name in ours]
            for goal, x in run["equal_error"].items()
            if {"torchsde", *ours} <= set(x)
        ),
    )
    yield f"at most {max(x['ratio'] for x in run['memory'].values()):.2f} times the peak memory"


def path_bank() -> Iterator[str]:
    run = recorded("path_bank")
    euler = run.pop("direct")["Euler-Maruyama"]
    rows = [["Euler-Maruyama, 4,000 paths of 40 steps", percent(euler["error"]), ms(euler)]]
    for name, bank in run.items():
        rows.append(
            [
                name.capitalize().replace("4000", "4,000"),
                percent(bank["error"]),
                ms(bank),
                duration(bank["build ms"] / 1000),
                rounded(bank["the same, with the build"]),
                rounded(over_direct(bank)),
                bank["scenarios to pay, against direct"],
            ]
        )
    titles = "Times faster than Euler-Maruyama | Than direct | Scenarios to break even"
    yield table(f"| Error | Time/scenario | Build | {titles}", rows)


def over_direct(bank: dict[str, Any], scenarios: int = 2000) -> float:
    """A bank's speed-up over the direct solver at equal error, with its build counted."""
    share = bank["ms"] / (bank["ms"] + bank["build ms"] / scenarios)
    return bank["speed-up over direct at equal error"] * share


def ngo_speed() -> Iterator[str]:
    runs, rows = recorded("ngo_speed"), []
    goals = {"wells": 0.02, "semi-linear": 0.005, "costly": 0.01}
    for group, goal in goals.items():
        for name, x in runs[group].items():
            first, *dim = name.split(", ")
            title = {
                "wells": f"Double well, {name}",
                "semi-linear": ", ".join([NAMES.get(first, first.title()), *dim]),
                "costly": f"Costly drift, {name}".replace("|x|", "‖x‖"),
            }[group]
            tuned = [
                ms(x[k]) + f" (missed: {percent(x[k]['error'])})" * (x[k]["error"] > goal)
                for k in ("NGO", "direct")
            ]
            plain = [outcome(x[f"{k}, no settings"]) for k in ("NGO", "direct")]
            rows.append([title, *tuned, rounded(x["speed-up"]), *plain])
    yield table("| NGO | Direct | Times faster | NGO, no settings | Direct, no settings", rows)


def ngo_families() -> Iterator[str]:
    runs = recorded("ngo_speed")
    methods = {"NGO": "NGO", "NGO, no fit": "NGO with no fit", "direct": "direct"}
    rows = []
    for family, title in (("manufactured", "Manufactured"), ("mixture", "Mixture")):
        for key, method in methods.items():
            solves = runs[family][key]
            errors = [abs(x["error"]) for x in solves]
            rows.append(
                [
                    f"{title}, {method}",
                    len(solves),
                    sum(error <= FAMILY_GOAL for error in errors),
                    f"{percent(statistics.median(errors))}, {percent(max(errors))}",
                    sum(abs(x["error"]) <= x["half-width"] for x in solves),
                    percent(statistics.median(x["half-width"] for x in solves)),
                    sum(x["warned"] for x in solves),
                    duration(statistics.median(x["seconds"] for x in solves)),
                ]
            )
    errors = "Within 1% | Median and worst error"
    yield table(f"| Solves | {errors} | Interval holds | Half-width | Warned | Time", rows)
    yield f"{accurate_and_quick(runs['manufactured']['NGO'])} are within 1% and take under 2 s"


def accurate_and_quick(solves: list[dict[str, Any]]) -> int:
    """How many of a family's solves meet both its goals."""
    return sum(abs(x["error"]) <= FAMILY_GOAL and x["seconds"] < FAMILY_SECONDS for x in solves)


def ngo_ablation() -> Iterator[str]:
    steps, features = (list(part.values()) for part in recorded("ngo_ablation").values())
    titles = "NGO", "Without its network", "Direct, second order", "Girsanov's weight on one base"
    rows = []
    for title, key in zip(titles, steps[0], strict=True):
        errors = [percent(case[key]["error"]) for case in steps]
        rows.append([title, ", ".join(errors[:3]), *errors[3:]])
    yield table("Step | Double well, 1-d, 5-d, 20-d | The paper's drift | Costly drift", rows)
    titles, rows = ("NGO", "Without its network", "With an untrained one"), []
    for title, key in zip(titles, features[0], strict=True):
        errors = [percent(case[key]) for case in features]
        rows.append([title, ", ".join(errors[:3]), ", ".join(errors[3:])])
    yield table("Features | HJB, 2-d, 5-d, 10-d | Burgers, 2-d, 5-d, 10-d", rows)


PAGE = "docs/pde-benchmarks.md"
QUOTES = (calibration, options, solver_speed, path_bank, ngo_speed, ngo_families, ngo_ablation)
