"""Every method on the paper's linear family, Fokker-Planck and Black-Scholes."""

import math
from typing import Any

import torch
from torch import Tensor

from experiments.common import harness
from experiments.common.harness import timed
from experiments.common.operators import points
from experiments.common.references import linear_family, relative_error
from experiments.common.sweeps import Study
from metagen import pde
from metagen.pde import problems

FAMILY = pde.DriftFamily.polynomial()


class Linear(Study):
    def equation(self, dim: int, horizon: float, seed: int) -> pde.Equation:
        return problems.random_linear(dim, FAMILY.sample(1, seed)[0])

    def truth(self, dim: int, horizon: float, seed: int, x: Tensor) -> Tensor:
        return linear_family(FAMILY.sample(1, seed)[0], [horizon], x)[0]

    def labels(self, dim: int, horizon: float, seed: int, x: Tensor) -> Tensor:
        return self.truth(dim, horizon, seed, x)

    def direct(self, horizon: float, paper: pde.NGO) -> dict[str, dict[str, Any]]:
        return {
            "Girsanov": {"method": "girsanov", "steps": 40},
            "Euler-Maruyama": {"method": "euler", "steps": 40},
            "direct, second order": {"method": "second-order", "steps": math.ceil(64 * horizon**2)},
        }

    def canonical(self) -> dict[str, tuple[pde.Equation, float]]:
        return {
            "Fokker-\nPlanck": (problems.fokker_planck(self.dim), 0.0),
            "Black-\nScholes": (problems.best_of_call(self.dim, 1.0, horizon=self.horizon), 0.65),
        }

    def measure(self, dim: int, horizon: float, paths: int) -> dict[str, Any]:
        """Add the bank. Its time has a share of its build, and of simulating what it declines."""
        results, scenarios = super().measure(dim, horizon, paths), 100 * self.cases
        base, x = problems.random_linear(dim, [0, 0, 0]), points(self.cases, dim, seed=1)
        values = []
        for k in range(self.cases):
            bank, build = timed(pde.PathBank, base, FAMILY, horizon, x[k], paths=paths, seed=k)
            values.append(timed(bank.solve, FAMILY.sample(1, k), fresh=True)[0].value[0])
        solution, answers = timed(bank.solve, FAMILY.sample(scenarios))
        served = solution.sound.float().mean().item()
        declined = (1 - served) * results["direct, second order"]["ms"]
        ms = 1000 * (build + answers) / scenarios + declined
        error = relative_error(torch.cat(values), torch.cat(self._truths[dim, horizon]))
        return results | {"bank": {"error": error, "ms": ms, "served": served}}


def run(quick: bool) -> harness.Outcome:
    """Error and CPU time against T, dimension and paths, and on two canonical equations."""
    if quick:
        return Linear({"paths": (100, 200)}, cases=1, iterations=4, dim=2, paths=200).run()
    sweeps = {"horizon": (0.1, 0.25, 0.5), "dim": (1, 10), "paths": (250, 1000, 4000)}
    return Linear(sweeps, cases=12, iterations=1000).run()


if __name__ == "__main__":
    harness.main("operator_linear", run)
