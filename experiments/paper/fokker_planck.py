"""The 1-d Fokker-Planck solution by each method, beside the exact one."""

from dataclasses import replace

import torch

from experiments.common import harness
from experiments.common.harness import timed
from experiments.common.operators import STYLES
from experiments.common.references import relative_error
from metagen import pde

T = 0.5


def run(quick: bool) -> harness.Outcome:
    """The density of dX = X dt + dW at t = 0.5. The operators and the bank serve affine drifts."""
    paths, iterations, count = (200, 5, 5) if quick else (4000, 1000, 25)
    equation, x = pde.problems.fokker_planck(1), torch.linspace(-3, 3, count)[:, None]
    base, family = replace(equation, drift=None), pde.DriftFamily.polynomial(1, [-0.5, -1.5], 0.5)
    settings = {"Girsanov": {"method": "girsanov", "steps": 40}}
    settings |= {"Euler-Maruyama": {"method": "euler", "steps": 40}, "direct, second order": {}}
    paper = pde.NGO("paper", iterations=iterations, progress=False).fit(base, family, T, x)
    settings |= {"NGO": {"method": "ngo"}, "NGO, paper": {"method": paper}}
    values = {
        name: timed(pde.solve, equation, T, x, paths=paths, **options)[0].value
        for name, options in settings.items()
    }
    bank = pde.PathBank(base, family, T, x, paths=paths)
    values["bank"] = bank.solve([0.0, -1.0], fresh=True).value[0]
    exact, dense = equation.exact(T, x), torch.linspace(-3, 3, 200)

    figure, (left, right) = harness.panels(2, (9, 3.4))
    left.plot(dense, equation.exact(T, dense), color="0.5", label="exact")
    for name, value in values.items():
        left.plot(x, value, ls="", ms=4, label=name, **STYLES[name])
        right.plot(x, value - exact, lw=1, ms=4, **STYLES[name])
    left.set(xlabel="$x$", ylabel=f"density at $t$ = {T}")
    right.set(xlabel="$x$", ylabel="estimate − exact")
    figure.legend(loc="outside right center")
    return {name: relative_error(value, exact) for name, value in values.items()}, figure


if __name__ == "__main__":
    harness.main("fokker_planck", run)
