"""The Neural Girsanov Operator: a trained network weighs Brownian paths for any drift."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import nn

from metagen import distributed, storage
from metagen.errors import InputError, MetagenWarning, check_choice, check_count, warn
from metagen.files import PathLike
from metagen.nn.trainer import Trainer, adam_stage
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.equation import MAX_DIM, Equation
from metagen.pde.equations.family import DriftFamily, check_family
from metagen.pde.equations.inputs import as_points, as_tensor
from metagen.pde.ngo import training
from metagen.pde.ngo.estimator import weigh
from metagen.pde.ngo.paths import LinearView
from metagen.pde.ngo.semilinear import Linearised, LookAhead, PaperGradient
from metagen.pde.ngo.weights import CorrectedWeights, PaperWeights
from metagen.pde.solvers.solution import Solution
from metagen.pde.solvers.solver import solve
from metagen.stochastic.seeding import check_device, generator

MAX_STEPS = 1024
MAX_MEMBERS = 128  # Equations to train on.
MAX_ERROR = 0.02
START, MEMBERS, TRAINING = range(3)  # Random streams.


@dataclass(frozen=True)
class Range:
    """What an operator was trained on, and its relative `error` on other such equations."""

    dim: int
    duration: float
    semilinear: bool
    error: float = 0.0


class NGO:
    """Once fitted, a `method=` for `pde.solve`.

    - `preset`: "default" corrects an analytic weight on a coarse grid, and serves any dimension.
      "paper" has the paper's networks, loss and driftless paths, and serves one dimension.
    - `steps`: time steps on a path; 2 unless given, or 10 for "paper". The default preset doubles
      them for a source or a varying rate, and takes 8 times as many if a linear equation varies in
      time.
    - `iterations`: of training, for each network.

    `weights` is the network for the log weight, and `guess` the one for u and Z, if there is one.
    """

    def __init__(
        self,
        preset: str = "default",
        *,
        steps: int | None = None,
        iterations: int = 1000,
        seed: int = 0,
        device: str | torch.device = "cpu",
        progress: bool = True,
    ) -> None:
        check_choice("preset", preset, ("default", "paper"))
        usual = 2 if preset == "default" else 10
        self.preset, self.device, self.progress = preset, check_device(device), progress
        self.steps = check_count("steps", usual if steps is None else steps, high=MAX_STEPS)
        self.iterations = check_count("iterations", iterations, low=0)
        self.seed = check_count("seed", seed, low=0)
        self._range: Range | None = None

    @torch.no_grad()
    def fit(
        self,
        equation: Equation | Callable[[int], Equation],
        family: DriftFamily | None = None,
        t: Any = None,
        x: Any = None,
    ) -> "NGO":
        """Train on the members of `family`, or on what `equation(seed)` returns for many seeds.

        Paths start from the points `x`, and run for any time up to the one that `t` needs.
        """
        count = min(MAX_MEMBERS, 4 + self.iterations // 8)
        tasks = self._tasks(equation, family, t, x, count + 1 + count // 8)
        duration = max(task.duration.item() for task in tasks)
        if not duration:
            raise InputError("at this t the solution is the given condition: choose another t")
        trained = Range(tasks[0].equation.dim, duration, not all(task.linear for task in tasks))
        tasks, held_out = tasks[:count], tasks[count:]
        if trained.semilinear:  # Each costs ten times as much, to train on and to check.
            tasks, held_out = tasks[: count // 2], held_out[: 1 + count // 64]
        self._range = None
        self._adopt(self._networks(trained))
        rng, rate = generator(self.seed, TRAINING), 1e-2 if self.preset == "default" else 1e-3
        views = [self._view(task) for task in tasks]
        trainer = Trainer(self.seed, self.progress)
        if self.guess is not None:
            loss = training.backward_loss(self.guess, views, rng)
            trainer.run(self.guess, adam_stage("guess", self.iterations, rate, loss))
        if isinstance(self.weights, PaperWeights):
            loss = training.value_loss(self.weights, views, self.steps, rng)
        else:
            loss = training.bridge_loss(self.weights, views, self._steps(tasks[0]), rng)
        trainer.run(self.weights, adam_stage("weights", self.iterations, rate, loss))
        self._range = replace(trained, error=self._validated(held_out))
        return self

    def estimate(self, dynamics: Dynamics, paths: int, seed: int) -> Solution:
        """Return u at the points of `dynamics`. `pde.solve` calls this."""
        trained, dim = self._trained(), dynamics.equation.dim
        if self.preset == "paper" and dim != trained.dim:
            raise InputError(
                f"this NGO has the paper's networks for dim={trained.dim}, and cannot serve "
                f"dim={dim}: fit another, or use the default preset, which serves any dimension"
            )
        if not (dynamics.linear or trained.semilinear):
            raise InputError("this NGO was fitted on linear equations: fit one on semi-linear ones")
        solution, caveats = self._estimate(dynamics, paths, seed)
        if dynamics.duration > 1.001 * trained.duration:
            caveats.append(
                f"the time {dynamics.duration:g} is outside the range that it was trained on, "
                f"up to {trained.duration:g}"
            )
        if caveats and distributed.rank() == 0:
            warn(f"the NGO may be off: {'; '.join(caveats)}. Compare with pde.solve's default")
        return replace(solution, bias=trained.error * solution.value.detach().abs())

    def describe(self) -> dict[str, Any]:
        """The settings, the range of training and the error measured after it, as JSON values."""
        size = sum(parameter.numel() for parameter in self._modules.parameters())
        return {"kind": "ngo", **self._settings(), **asdict(self._trained()), "parameters": size}

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, which `metagen.load` reads."""
        settings = {"operator": self._settings(), "range": asdict(self._trained())}
        storage.write(path, storage.Record("ngo", settings, self._modules.state_dict()))

    @classmethod
    def from_record(cls, record: storage.Record, device: torch.device) -> "NGO":
        ngo = cls(**record.settings["operator"], device=device)
        ngo._range = trained = Range(**record.settings["range"])
        check_count("dim", trained.dim, high=MAX_DIM)
        ngo._adopt(record.restore(lambda: ngo._networks(trained)))
        return ngo

    def _estimate(self, dynamics: Dynamics, paths: int, seed: int) -> tuple[Solution, list[str]]:
        return weigh(self.weights, self._view(dynamics), self._steps(dynamics), paths, seed)

    def _validated(self, tasks: list[Dynamics]) -> float:
        """The relative L2 gap to the direct solver, less what the noise of both explains."""
        excess, noise, size = 0.0, 0.0, 1e-300
        for seed, task in enumerate(tasks):
            mine = self._estimate(task, 8000 if self.preset == "default" else 2000, seed)[0]
            paths = 8000 if task.linear else 1000
            with warnings.catch_warnings(action="ignore", category=MetagenWarning):
                truth = solve(task.equation, task.t, task.x, paths=paths, steps=32, seed=seed)
            excess += (mine.value - truth.value).square().item()
            noise += (mine.stderr.square() + truth.stderr.square()).item()
            size += truth.value.square().item()
        error = (max(excess - noise, 0) / size) ** 0.5
        if error > MAX_ERROR and excess > 3 * noise and distributed.rank() == 0:
            warn(
                f"after training, the NGO is {error:.1%} off on new equations of the family: give "
                "more steps= or iterations=, or a shorter time"
            )
        return error

    def _tasks(self, equation: Any, family: Any, t: Any, x: Any, count: int) -> list[Dynamics]:
        rng = generator(self.seed, MEMBERS)
        # Seeds this large are not among those that a user would test on.
        seeds = torch.randint(2**32, 2**48, (count,), generator=rng).tolist()
        if callable(equation) and family is None:
            members = [equation(seed) for seed in seeds]
        else:
            check_family(equation, family)
            members = [family.member(equation, c) for c in family.sample(count, seeds[0])]
        if not all(isinstance(each, Equation) and each.dim == members[0].dim for each in members):
            raise InputError("equation(seed) must return a pde.Equation, always of one dimension")
        if x is None or (t is None and members[0].initial is not None):
            raise InputError(f"fit needs {'the points x=' if x is None else 'the time t='}")
        points = as_points(x, members[0].dim).flatten(0, -2).to(self.device)
        times = as_tensor("t", 0.0 if t is None else t).flatten()
        time = times.min() if members[0].initial is None else times.max()
        rows = torch.randint(len(points), (count, 1), generator=rng)
        return [Dynamics(each, time, points[row]) for each, row in zip(members, rows, strict=True)]

    def _networks(self, trained: Range) -> nn.ModuleDict:
        rng, paper, dim = generator(self.seed, START), self.preset == "paper", trained.dim
        depth = 3 if trained.semilinear else 7
        modules = nn.ModuleDict()
        modules["weights"] = PaperWeights(dim, depth, rng) if paper else CorrectedWeights(rng)
        if trained.semilinear:
            modules["guess"] = PaperGradient(dim, rng) if paper else LookAhead(rng)
        return modules

    def _adopt(self, modules: nn.ModuleDict) -> None:
        self._modules = modules.to(self.device).requires_grad_(False)
        self.weights: Any = modules["weights"]
        self.guess: Any = getattr(modules, "guess", None)

    def _view(self, dynamics: Dynamics) -> LinearView:
        return LinearView(dynamics) if dynamics.linear else Linearised(dynamics, self.guess)

    def _steps(self, dynamics: Dynamics) -> int:
        """The network corrects the weight alone, so other integrals need a finer grid."""
        equation = dynamics.equation
        if self.preset == "paper":
            return self.steps
        if dynamics.linear and not dynamics.autonomous:
            return 8 * self.steps
        return self.steps * (2 if equation.source or callable(equation.rate) else 1)

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("preset", "steps", "iterations", "seed")}

    def _trained(self) -> Range:
        if self._range is None:
            raise InputError("this NGO is not trained: call fit first")
        return self._range
