"""The Neural Girsanov Operator: a trained network weighs Brownian paths for any drift."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from metagen import distributed, storage
from metagen.errors import InputError, check_choice, check_count, warn
from metagen.files import PathLike
from metagen.pde import ngo_training as training
from metagen.pde.chunks import CHUNK, average
from metagen.pde.dynamics import Dynamics
from metagen.pde.equation import MAX_DIM, Equation
from metagen.pde.family import DriftFamily, check_family
from metagen.pde.inputs import as_points, as_tensor
from metagen.pde.ngo_paths import BasePaths, Guide, LinearView
from metagen.pde.ngo_semilinear import Linearised, LookAhead, PaperGradient
from metagen.pde.ngo_weights import CorrectedWeights, PaperWeights
from metagen.pde.noise import Antithetic, Independent
from metagen.pde.solution import Solution
from metagen.pde.solver import solve
from metagen.pde.weights import reliable
from metagen.stochastic.seeding import check_device, generator

MAX_STEPS = 1024
MAX_MEMBERS = 128  # Equations to train on.
MAX_ERROR = 0.02
START, MEMBERS, TRAINING, PATHS = range(4)  # Random streams.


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
    - `steps`: time steps on a path; 1 unless given, or 10 for "paper". The default preset takes 4
      times as many for a source or a varying rate, and 16 for a linear equation that varies in time.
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
        usual = 1 if preset == "default" else 10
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
        count = min(MAX_MEMBERS, 8 + self.iterations // 4)
        tasks = self._tasks(equation, family, t, x, count + 4)
        duration = max(task.duration.item() for task in tasks)
        if not duration:
            raise InputError("at this t the solution is the given condition: choose another t")
        trained = Range(tasks[0].equation.dim, duration, not all(task.linear for task in tasks))
        self._range = None
        self._adopt(self._networks(trained))
        rng, rate = generator(self.seed, TRAINING), 1e-2 if self.preset == "default" else 1e-3
        views = [self._view(task) for task in tasks[:count]]
        if self.guess is not None:
            loss = training.backward_loss(self.guess, views, rng)
            training.descend(self.guess, loss, rate, self.iterations, self.progress)
        if isinstance(self.weights, PaperWeights):
            loss = training.value_loss(self.weights, views, self.steps, rng)
        else:
            loss = training.bridge_loss(self.weights, views, self._steps(tasks[0]), rng)
        training.descend(self.weights, loss, rate, self.iterations, self.progress)
        self._range = replace(trained, error=self._validated(tasks[count:]))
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
        return solution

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
        view, network, x = self._view(dynamics), self.weights, dynamics.x
        steps, sampling = self._steps(dynamics), Antithetic if network.guided else Independent
        guide = Guide.of(view, dynamics.duration, network.guided)
        groups, size = sampling.layout(paths)
        caveats: list[str] = []

        def job(index: int, count: int) -> Tensor:
            rng = generator(seed, PATHS, index)
            draws = sampling(count, x, rng).draws(size, steps)
            base = BasePaths.draw(view, guide, dynamics.duration, draws, rng)
            features = network.features(base)
            if index == 0 and self._unfamiliar(base, features):
                caveats.append("the coefficients are outside the range that it was trained on")
            weights = (network(features) + base.log_ratio().sum(0)).double().exp()
            paid = weights * base.payouts()
            sums = torch.stack([paid, weights, paid + weights, weights.square()])
            return sums.unflatten(1, (len(x), size, count)).mean(2)

        per_chunk = max(1, CHUNK // (2 * size * steps * x.numel()))
        moments = average(job, groups, per_chunk, (4, len(x)), x)
        value, mass, _, square = moments.mean
        variance, mass_variance, joint, _ = moments.stderr.square()
        if network.guided:  # The delta method, for a ratio of two means.
            value, covariance = value / mass, (joint - variance - mass_variance) / 2
            variance = (variance - 2 * value * covariance + value**2 * mass_variance) / mass**2
        if not value.isfinite().all():
            raise InputError(
                "the equation gives NaN or infinity on the NGO's paths: use the default"
            )
        stderr, ess = (
            variance.detach().clamp_min(0).sqrt(),
            (groups * size * mass**2 / square).detach(),
        )
        if not reliable(mass, ess, groups * size, slack=0.1).all():
            caveats.append(f"its weights miss the drift's paths (ESS {ess.min():,.0f})")
        return Solution(
            value.to(x), stderr.to(x), None, ess.to(x), "ngo", groups * size, steps
        ), caveats

    @torch.no_grad()
    def _unfamiliar(self, base: BasePaths, features: Tensor) -> bool:
        """Whether some coordinate of some point is out of range on a third of a few paths."""
        rows = torch.arange(len(base.signs)).reshape(len(base.view.dynamics.x), -1)[:, :32]
        shares = [self.weights.outside(features[:, :, rows]).float().mean((0, 2))]
        if isinstance(base.view, Linearised):
            guess = base.view.network
            read = guess.read(base.view, base.times[1], base.y[1, rows.flatten()])[0]
            shares.append(guess.outside(read).unflatten(0, rows.shape).float().mean(1))
        return bool(torch.stack(shares).max() > 1 / 3)

    def _validated(self, tasks: list[Dynamics]) -> float:
        """The relative L2 gap to the direct solver, less what the noise of both explains."""
        excess, size = 0.0, 1e-300
        for task in tasks:
            paths = 16_000 if task.linear and self.preset == "default" else 2000
            mine = self._estimate(task, paths, self.seed)[0]
            truth = solve(task.equation, task.t, task.x, paths=paths, seed=self.seed)
            noise = mine.stderr.square() + truth.stderr.square()
            excess += ((mine.value - truth.value).square() - 4 * noise).item()
            size += truth.value.square().item()
        error = (max(excess, 0) / size) ** 0.5
        if error > MAX_ERROR and distributed.rank() == 0:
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
        if dynamics.linear and not dynamics.timeless:
            return 16 * self.steps
        return self.steps * (4 if equation.source or callable(equation.rate) else 1)

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("preset", "steps", "iterations", "seed")}

    def _trained(self) -> Range:
        if self._range is None:
            raise InputError("this NGO is not trained: call fit first")
        return self._range
