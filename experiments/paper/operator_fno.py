"""Table 1: the NGO against a Fourier neural operator, which needs the `fno` extra."""

import sys
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from experiments.common import harness
from experiments.common.harness import timed
from experiments.common.operators import STYLES, points
from experiments.common.references import linear_family
from metagen import pde
from metagen.nn.trainer import Trainer, adam_stage
from metagen.stochastic.seeding import generator

TIMES = [0.002, 0.01, 0.03, 0.1]  # The payoff's waves have died out by the last.
SIDE = 16
FAMILY = pde.DriftFamily.polynomial()


def grid(dim: int) -> Tensor:
    return torch.cartesian_prod(*[torch.linspace(0.1, 0.6, SIDE)] * dim).reshape(-1, dim)


def solutions(c: Tensor, dim: int) -> Tensor:
    """(drifts, times, grid points), from the authors' initial value Σ sin 6πx_j."""
    return torch.stack(
        [linear_family(row, TIMES, grid(dim), lambda x: np.sin(6 * np.pi * x), 0.004) for row in c]
    )


def drifts(c: Tensor, dim: int) -> Tensor:
    """FNO's input: (drifts, dim, *grid)."""
    c0, c1, c2 = c.float().T[..., None, None]
    return (c0 + grid(dim).T * (c1 + c2 * grid(dim).T)).unflatten(-1, [SIDE] * dim)


def fitted_fno(inputs: Tensor, targets: Tensor, iterations: int, seed: int) -> nn.Module:
    from neuralop.models import FNO

    dim, rng = inputs.shape[1], generator(seed)
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        fno = FNO((SIDE // dim,) * dim, dim, len(TIMES), hidden_channels=20)

    def loss() -> Tensor:
        rows = torch.randint(len(inputs), (8,), generator=rng)
        return (fno(inputs[rows]).flatten(2) - targets[rows]).abs().mean()

    Trainer(0).run(fno, adam_stage("FNO", iterations, 1e-2, loss))
    return fno


def scores(estimate: Tensor, truth: Tensor, seconds: float, parameters: int) -> dict[str, float]:
    return {
        "normalised loss": ((estimate - truth).square().mean() / truth.abs().mean()).item(),
        "relative error": ((estimate - truth).norm() / truth.norm()).item(),
        "ms a value": 1000 * seconds,
        "parameters": parameters,
    }


def episode(dim: int, seed: int, data: Any, cases: int, iterations: int) -> dict[str, Any]:
    """Train each operator, and test it on new drifts at one random grid point each."""
    base = pde.Equation(dim, initial=lambda x: (6 * torch.pi * x).sin().sum(-1))
    c, results = FAMILY.sample(cases, seed=100 + seed), {}
    at = torch.randint(SIDE**dim, (cases,), generator=generator(seed))
    truth = solutions(c, dim)[torch.arange(cases), :, at]
    paper = pde.NGO("paper", iterations=iterations, seed=seed, progress=False)
    timed(paper.fit, base, FAMILY, TIMES[-1], points(64, dim, seed))
    for name, ngo in (("NGO", pde.NGO(pretrained=True)), ("NGO, paper", paper)):
        runs = [
            timed(
                pde.solve,
                FAMILY.member(base, row),
                TIMES,
                x,
                ngo,
                paths=4000,
                seed=cases * seed + k,
            )
            for k, (row, x) in enumerate(zip(c, grid(dim)[at], strict=True))
        ]
        estimate, seconds = torch.stack([s.value for s, _ in runs]), sum(s for _, s in runs)
        results[name] = scores(
            estimate, truth, seconds / truth.numel(), ngo.describe()["parameters"]
        )
    if data is not None:
        fno = timed(fitted_fno, *data, iterations, seed)[0]
        field, seconds = timed(fno, drifts(c, dim))
        size = sum(p.numel() * (1 + p.is_complex()) for p in fno.parameters())
        estimate = field.flatten(2)[torch.arange(cases), :, at]
        results["FNO"] = scores(estimate, truth, seconds / field.numel(), size)
    return results


def run(quick: bool) -> harness.Outcome:
    """Mean and standard error over five trainings, in 1-d and 2-d. The quick size has no FNO."""
    dims, seeds, cases, iterations = ((1,), 2, 1, 2) if quick else ((1, 2), 5, 6, 500)
    with_fno = not quick and find_spec("neuralop") is not None
    if not (quick or with_fno):
        print("FNO is left out: run `make peers`, and use .venv/peers", file=sys.stderr)
    figure, panels = harness.panels(len(dims), (7, 3), sharey=True)
    numbers = {}
    for dim, axes in zip(dims, panels, strict=True):
        c = FAMILY.sample(128)
        data = (drifts(c, dim), solutions(c, dim)) if with_fno else None
        episodes = [episode(dim, seed, data, cases, iterations) for seed in range(seeds)]
        numbers[f"{dim}-d"] = table = {}
        for name, first in episodes[0].items():
            columns = {key: [each[name][key] for each in episodes] for key in first}
            table[name] = {
                k: [np.mean(v), np.std(v, ddof=1) / seeds**0.5] for k, v in columns.items()
            }
            axes.semilogy([name] * seeds, columns["relative error"], ls="", **STYLES[name])
        axes.set(title=f"{dim}-d", xlabel="operator")
        axes.margins(x=0.25)
    figure.axes[0].set(ylabel="relative error, each seed")
    return numbers, figure


if __name__ == "__main__":
    harness.main("operator_fno", run)
