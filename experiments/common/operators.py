"""What the operator experiments share: the NGO's ablations, DeepONet, and a fair race."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from experiments.common.harness import timed
from experiments.common.references import linear_family, relative_error
from metagen import InputError, pde
from metagen.nn.layers import mlp
from metagen.nn.trainer import Trainer, adam_stage
from metagen.stochastic.girsanov import log_weight
from metagen.stochastic.seeding import generator

SENSORS = 100
STYLES = {
    "NGO": {"color": "#0072B2", "marker": "o"},
    "NGO, paper": {"color": "#56B4E9", "marker": "D"},
    "DeepONet": {"color": "#CC79A7", "marker": "P"},
    "FNO": {"color": "#882255", "marker": "*"},
    "Girsanov": {"color": "#E69F00", "marker": "v"},
    "Euler-Maruyama": {"color": "#D55E00", "marker": "s"},
    "direct, first order": {"color": "#D55E00", "marker": "s"},
    "bank": {"color": "#009E73", "marker": "^"},
    "direct, second order": {"color": "#000000", "marker": "x"},
}


def points(count: int, dim: int, seed: int) -> Tensor:
    """Uniform in the paper's box, [0.1, 0.6] in each coordinate."""
    return 0.1 + 0.5 * torch.rand(count, dim, generator=generator(seed))


def solver(
    equations: Sequence[pde.Equation], t: float, x: Tensor, method: Any, **options: Any
) -> Callable[[int], Tensor]:
    """For `race`: case k is the k-th equation at the k-th point, with paths of its own."""
    return lambda k: pde.solve(equations[k], t, x[k], method, seed=k, **options).value


def attempt(method: Callable[[int], Tensor], case: int) -> Tensor:
    """A method that refuses an equation gives NaN."""
    try:
        return method(case).detach()
    except InputError:
        return torch.tensor([torch.nan])


def race(methods: Mapping[str, Callable[[int], Tensor]], truth: Sequence[Tensor]) -> dict[str, Any]:
    """Each method's error and mean time over the cases. They take turns, so load falls on all."""
    rounds = [
        [timed(attempt, each, case) for each in methods.values()] for case in range(len(truth))
    ]
    results = {}
    for name, runs in zip(methods, zip(*rounds, strict=True), strict=True):
        values, seconds = zip(*runs, strict=True)
        error = relative_error(torch.cat(values), torch.cat(list(truth)))
        results[name] = {"error": error, "ms": 1000 * sum(seconds) / len(seconds)}
    return results


def double_well(dim: int) -> tuple[pde.Equation, list[float], float]:
    """The equation of E|X|² for dX = (X − X³) dt + dW, a point, and the true value at t = 2."""
    equation = pde.Equation(
        dim, initial=lambda x: x.square().sum(-1), drift=lambda t, x: x * (1 - x * x)
    )
    x = points(1, dim, seed=1)
    truth = linear_family(torch.tensor([0, 1, 0, -1]), [2.0], x, np.square)
    return equation, x[0].tolist(), truth.item()


def neural_drift(dim: int) -> Callable[[Tensor, Tensor], Tensor]:
    """−x/2 plus a random tanh network of about 100,000 weights, whose outputs are of order one."""
    network = mlp([dim, 310, 310, dim], generator(0), nn.Tanh, False).requires_grad_(False)
    for layer in network[::2]:
        layer.weight.mul_(2)
    return lambda t, x: network(x) - x / 2


def analytic_part(ngo: pde.NGO) -> pde.NGO:
    """The default operator with no correction to its step, and with no learned features."""
    other = copy.deepcopy(ngo)
    other.weights.forward = lambda features: 0 * features[:, :4]
    if other.guess is not None:
        other.guess.forward = lambda inputs: inputs[:0]
    return other


def plain_girsanov(paper: pde.NGO) -> pde.NGO:
    """The paper's operator with the discrete stochastic exponential for its first network."""
    other = copy.deepcopy(paper)
    other.weights.forward = lambda f: log_weight(f[0], f[1], f[2, ..., 0]).sum(0)
    return other


class DeepONet(nn.Module):
    """The paper's branch and trunk. The branch reads the drift and the source at fixed sensors."""

    def __init__(self, dim: int, seed: int = 0) -> None:
        super().__init__()
        self.rng, self.dim = generator(seed), dim
        self.branch = mlp([SENSORS, *[5 * dim + 70] * 4, 32], self.rng, nn.Tanh, False)
        self.trunk = mlp([dim + 1, *[5 * dim + 50] * 4, 32], self.rng, nn.Tanh, False)

    def sense(self, equation: pde.Equation) -> Tensor:
        count = SENSORS if equation.source is None else SENSORS // 2
        x, u, z = (4 * points(count, self.dim, seed) - 1 for seed in range(3))
        t = x.new_zeros(())
        readings = [equation.drift(t, x)[:, 0] if equation.drift else 0 * x[:, 0]]
        if equation.source is not None:
            readings.append(equation.source(t, x, 4 * u[:, 0], z) / self.dim)
        return torch.cat(readings)

    def forward(self, sensed: Tensor, where: Tensor) -> Tensor:
        """u (equations, points), for rows (duration, x) in `where` (equations, points, 1 + dim)."""
        trunk = self.trunk(4 * (where - 0.3))
        return self.dim * (self.branch(sensed)[:, None] * trunk).mean(-1)

    def fit(
        self, equations: list[pde.Equation], where: Tensor, labels: Tensor, iterations: int
    ) -> "DeepONet":
        """Adam on the L1 loss."""
        sensed = torch.stack([self.sense(equation) for equation in equations])

        def loss() -> Tensor:
            rows = torch.randint(len(labels), (16, 1), generator=self.rng)
            columns = torch.randint(labels.shape[1], (16, 8), generator=self.rng)
            estimate = self(sensed[rows[:, 0]], where[rows, columns])
            return (estimate - labels[rows, columns]).abs().mean()

        Trainer(0).run(self, adam_stage("DeepONet", iterations, 2e-3, loss))
        return self

    def solve(self, equation: pde.Equation, duration: float, x: Tensor) -> Tensor:
        where = nn.functional.pad(x, (1, 0), value=duration)
        return self(self.sense(equation)[None], where[None])[0]
