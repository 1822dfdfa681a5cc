"""How often a 95% interval holds the truth, over seeded random equations of many kinds."""

import warnings
import zlib
from collections.abc import Iterable

import numpy as np
import torch
from matplotlib.figure import Figure

from experiments.benchmarks import calibration_reuse, calibration_solve
from experiments.common import harness
from metagen import InputError, MetagenWarning

KINDS = calibration_solve.KINDS | calibration_reuse.KINDS
# These get a third of the cases.
SLOW = ("small_obstacle", "semilinear", "distant_source", "volatility_jump")
FIRST_SEED = 1000  # Lower seeds are for tests and for finding faults, so that these stay unseen.


def scores(kind: str, seed: int) -> list[float]:
    """Each answer's error in half-widths of its interval. NaN if it was warned of or refused."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            solution, truth = KINDS[kind](np.random.default_rng([zlib.crc32(kind.encode()), seed]))
        except InputError:
            return [np.nan]
    low, high = solution.interval()
    score = 2 * (solution.value.detach() - torch.as_tensor(truth)).abs() / (high - low)
    flagged = solution.stderr.isinf()  # A warning that names no answer counts against them all.
    if not flagged.any() and any(issubclass(each.category, MetagenWarning) for each in caught):
        flagged = ~flagged
    return score.nan_to_num(0, 1e9).masked_fill(flagged, np.nan).flatten().tolist()


def summary(cases: Iterable[list[float]]) -> dict[str, float]:
    """Each equation counts once, however many answers it has.

    If the bars are exact, half of them cover 67% of the answers.
    """
    cases = list(cases)
    values = np.concatenate(cases)
    weights = np.concatenate([np.full(len(case), 1 / len(case)) for case in cases])
    given = max(weights[~np.isnan(values)].sum(), 1e-9)
    return {
        "equations": len(cases),
        "warned": weights[np.isnan(values)].sum() / len(cases),
        "covered": weights[values <= 1].sum() / given,
        "covered by half the bar": weights[values <= 0.5].sum() / given,
        "worst": np.nan_to_num(values).max(),
    }


def draw(found: dict[str, list[list[float]]]) -> Figure:
    figure, (axes,) = harness.panels(1, (7, 6))
    for row, cases in enumerate(found.values()):
        values = np.concatenate(cases)
        axes.plot(values, np.full(len(values), row), "|", color="C0")
    axes.axvline(1, color="0.4")
    axes.set_yticks(range(len(found)), [name.replace("_", " ") for name in found])
    axes.set(xlabel="error, in half-widths of the 95% interval")
    return figure


def run(quick: bool) -> harness.Outcome:
    """Solve 30 equations of each kind, and count the intervals that hold the truth."""
    counts = {kind: 10 if kind in SLOW else 30 for kind in KINDS}
    counts = dict.fromkeys(["barrier", "greeks"], 2) if quick else counts
    found = {kind: [scores(kind, FIRST_SEED + k) for k in range(n)] for kind, n in counts.items()}
    numbers = {kind: summary(cases) for kind, cases in found.items()}
    return {"all": summary(case for cases in found.values() for case in cases)} | numbers, draw(
        found
    )


if __name__ == "__main__":
    harness.main("pde_calibration", run)
