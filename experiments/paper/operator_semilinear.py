"""Every method on the paper's semi-linear family, HJB and Black-Scholes-Barenblatt."""

from typing import Any

from torch import Tensor

from experiments.common import harness
from experiments.common.operators import plain_girsanov
from experiments.common.sweeps import UNSEEN, Study
from metagen import pde
from metagen.pde import problems


class Semilinear(Study):
    def equation(self, dim: int, horizon: float, seed: int) -> pde.Equation:
        return problems.random_semilinear(dim, seed=seed, horizon=horizon)

    def truth(self, dim: int, horizon: float, seed: int, x: Tensor) -> Tensor:
        equation = self.equation(dim, horizon, seed)
        return pde.solve(equation, 0, x, paths=2 * self.paths, seed=UNSEEN).value

    def labels(self, dim: int, horizon: float, seed: int, x: Tensor) -> Tensor:
        """The NGO's own estimates, which are within 1%: the direct solver's would take too long."""
        equation = self.equation(dim, horizon, seed)
        return pde.solve(equation, 0, x, "ngo", paths=128, steps=4, seed=seed).value

    def direct(self, horizon: float, paper: pde.NGO) -> dict[str, dict[str, Any]]:
        """Girsanov is Algorithm 2 with the stochastic exponential for its first network."""
        return {
            "Girsanov": {"method": plain_girsanov(paper)},
            "direct, first order": {"method": "euler", "steps": 16},
            "direct, second order": {"method": "second-order", "steps": 8},
        }

    def canonical(self) -> dict[str, tuple[pde.Equation, float]]:
        return {
            "HJB": (problems.hjb(self.dim, self.horizon), 0.0),
            "Barenblatt": (problems.barenblatt(self.dim, horizon=self.horizon), 0.65),
        }


class OperatorsAlone(Semilinear):
    """The quick size: a direct solve takes seconds, however few its paths."""

    def direct(self, horizon: float, paper: pde.NGO) -> dict[str, dict[str, Any]]:
        return {"Girsanov": super().direct(horizon, paper)["Girsanov"]}


def run(quick: bool) -> harness.Outcome:
    """Error and CPU time against T, dimension and paths, and on two canonical equations."""
    if quick:
        return OperatorsAlone({}, cases=1, iterations=2, dim=10, horizon=0.1, paths=100).run()
    # By T = 0.4 the quadratic drift blows paths up, and the direct solver gives no reference.
    sweeps = {"horizon": (0.1, 0.25), "dim": (2, 10), "paths": (1000, 4000)}
    return Semilinear(sweeps, cases=3, iterations=400).run()


if __name__ == "__main__":
    harness.main("operator_semilinear", run)
