"""Every method's error and time against T, dimension and paths, for one of the paper's families."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from torch import Tensor

from experiments.common import harness
from experiments.common.harness import timed
from experiments.common.operators import STYLES, DeepONet, points, race, solver
from metagen import pde

UNSEEN = 10**6  # Seeds from here on are for training alone.


@dataclass
class Study(ABC):
    """Each sweep varies one of `dim`, `horizon` and `paths`, and holds the other two."""

    sweeps: dict[str, tuple[Any, ...]]
    cases: int
    iterations: int
    dim: int = 10
    horizon: float = 0.25
    paths: int = 4000
    _trained: dict[Any, Any] = field(default_factory=dict)
    _truths: dict[Any, Any] = field(default_factory=dict)

    @abstractmethod
    def equation(self, dim: int, horizon: float, seed: int) -> pde.Equation:
        """A member of the family."""

    @abstractmethod
    def truth(self, dim: int, horizon: float, seed: int, x: Tensor) -> Tensor:
        """Its reference values."""

    @abstractmethod
    def labels(self, dim: int, horizon: float, seed: int, x: Tensor) -> Tensor:
        """Its values for DeepONet to learn from."""

    @abstractmethod
    def direct(self, horizon: float, paper: pde.NGO) -> dict[str, dict[str, Any]]:
        """The settings of `pde.solve` for Girsanov, and the direct solver of each order."""

    @abstractmethod
    def canonical(self) -> dict[str, tuple[pde.Equation, float]]:
        """Equations with exact solutions, and the shift from the paper's box to their points."""

    def run(self) -> harness.Outcome:
        usual = {"dim": self.dim, "horizon": self.horizon, "paths": self.paths}
        middle = self.measure(**usual) if self.sweeps else None
        numbers: dict[str, Any] = {
            name: {
                v: middle if v == usual[name] else self.measure(**usual | {name: v}) for v in values
            }
            for name, values in self.sweeps.items()
        }
        numbers["canonical"] = {}
        for name, (equation, shift) in self.canonical().items():
            x = points(self.cases, self.dim, seed=1) + shift
            truth = equation.exact(_time(equation, self.horizon), x).split(1)
            methods = self._methods([equation] * self.cases, self.horizon, x, self.paths)
            numbers["canonical"][name] = race(methods, truth)
        return numbers, _figure(numbers)

    def measure(self, dim: int, horizon: float, paths: int) -> dict[str, Any]:
        x, seeds = points(self.cases, dim, seed=1), range(self.cases)
        if (dim, horizon) not in self._truths:
            found = [timed(self.truth, dim, horizon, k, x[k : k + 1])[0] for k in seeds]
            self._truths[dim, horizon] = found
        equations = [self.equation(dim, horizon, seed) for seed in seeds]
        return race(self._methods(equations, horizon, x, paths), self._truths[dim, horizon])

    def _methods(
        self, equations: list[pde.Equation], horizon: float, x: Tensor, paths: int
    ) -> dict[str, Callable[[int], Tensor]]:
        key = x.shape[-1], max(horizon, self.horizon)  # An operator also serves shorter times.
        if key not in self._trained:
            self._trained[key] = timed(self._train, *key)[0]
        ngo, paper, deeponet = self._trained[key]
        settings = {"NGO": {"method": ngo}, "NGO, paper": {"method": paper}}
        t = _time(equations[0], horizon)
        methods = {
            name: solver(equations, t, x, paths=paths, **options)
            for name, options in (settings | self.direct(horizon, paper)).items()
        }
        return methods | {"DeepONet": lambda k: deeponet.solve(equations[k], horizon, x[k, None])}

    def _train(self, dim: int, horizon: float) -> tuple[pde.NGO, pde.NGO, DeepONet]:
        t = _time(self.equation(dim, horizon, 0), horizon)
        ngo, paper = (
            pde.NGO(pretrained=True),
            pde.NGO("paper", iterations=self.iterations, progress=False),
        )
        paper.fit(lambda seed: self.equation(dim, horizon, seed), t=t, x=points(64, dim, seed=0))
        equations, where, labels = [], [], []
        for seed in range(UNSEEN, UNSEEN + 2 + self.iterations // 2):
            duration, x = horizon * min((1 + seed % 8) / 5, 1), points(16, dim, seed)
            equations.append(self.equation(dim, duration, seed))
            where.append(torch.nn.functional.pad(x, (1, 0), value=duration))
            labels.append(self.labels(dim, duration, seed, x))
        data = equations, torch.stack(where), torch.stack(labels)
        return ngo, paper, DeepONet(dim).fit(*data, 2 * self.iterations)


def _time(equation: pde.Equation, horizon: float) -> float:
    return 0.0 if equation.initial is None else horizon


def _figure(numbers: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    grid = figure.subplots(2, len(numbers), sharex="col", squeeze=False)
    for row in grid:  # The canonical equations keep their own scale, for DeepONet's sake.
        for axes in row[1:-1]:
            axes.sharey(row[0])
    labels = {"horizon": "time $T$", "dim": "dimension", "canonical": "canonical equation"}
    for (top, bottom), (sweep, results) in zip(grid.T, numbers.items(), strict=True):
        _draw(top, results, "error", joined=sweep != "canonical")
        _draw(bottom, results, "ms", joined=sweep != "canonical")
        bottom.set(xlabel=labels.get(sweep, sweep))
    grid[0, 0].set(ylabel="relative error")
    grid[1, 0].set(ylabel="CPU time an equation (ms)")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=8)
    return figure


def _draw(axes: Axes, results: dict[Any, Any], quantity: str, joined: bool) -> None:
    for name in (name for name in STYLES if name in next(iter(results.values()))):
        values = [result[name][quantity] for result in results.values()]
        axes.semilogy(list(results), values, ls="-" if joined else "", label=name, **STYLES[name])
    if joined:
        axes.set_xscale("log")
        axes.set_xticks(list(results), [f"{value:g}" for value in results])
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.margins(x=0.5)
    axes.grid(alpha=0.3)
