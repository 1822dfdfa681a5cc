"""The Neural Girsanov Operator: two small networks that serve many equations."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from metagen import distributed, storage
from metagen.errors import InputError, check_choice, check_count, check_seed, warn
from metagen.nn.trainer import Trainer
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.equation import MAX_DIM, Equation
from metagen.pde.equations.family import DriftFamily, check_family
from metagen.pde.equations.inputs import as_points, as_tensor
from metagen.pde.ngo import estimator, training
from metagen.pde.ngo.regression import FeatureNetwork
from metagen.pde.ngo.scheme import StepNetwork
from metagen.pde.ngo.weighted import operator as weighted
from metagen.pde.solvers.solution import Solution
from metagen.pde.solvers.solver import NAMED_METHODS
from metagen.stochastic.seeding import check_device, generator

PRETRAINED = Path(__file__).with_name("pretrained.safetensors")
MAX_STEPS = 1024
MAX_MEMBERS = 128  # Equations to train on.
START, MEMBERS, TRAINING = range(3)  # Random streams.


@dataclass(frozen=True)
class TrainingRange:
    """What an operator was trained on, and its relative `error` on other such equations.

    The pretrained operator saw every dimension and time scale, and has None for both.
    """

    dim: int | None
    duration: float | None
    semilinear: bool
    error: float = 0.0


class NGO(storage.Saveable):
    """The Neural Girsanov Operator of Xu, Hasan, Ding and Tarokh (2024): a `method` for `solve`.

    `method="ngo"` uses the pretrained one. Make your own to fit it to a family of equations. It
    serves parabolic equations with no wall or obstacle. Their volatility must not depend on the
    state, unless it is a `Geometric`, a `Lamperti`, or a function that is solved as a `Geometric`.

    The paper weighs whole paths of one Gaussian process, and over a long time a few paths take all
    the weight. Weighing one Gaussian step is the same as shifting it, so this operator shifts each
    step instead. The shift is a trapezoid rule that calls the drift once, and the first network
    corrects it when the step is long.

    For a linear equation in up to 128 dimensions, a linear drift is fitted to the paths. Its end
    points can be drawn without calling the true drift, so many of them serve as a control variate.
    For a semi-linear equation, u and z are regressed backwards along the paths on the second
    network's features. The source is linearised around that guess, so the error is of second order
    in the guess's.

    Unless `paths` is given, it aims for a standard error of 0.3% of the value with up to 100,000
    paths, or 0.2% with up to 16,384 if the equation is semi-linear. Unless `steps` is given, it
    takes up to 512, until their bias is about as small. `bias` adds a third of the gap from a grid
    of half the steps, an estimate of what the linearised source leaves out, and an allowance for
    the first network's own error, which grows with the stiffness of a step.

    It warns if a step is stiffer than those of its training; if the step or the source adds a bias
    of over 2% of a payout; if paths explode or few of them pay; if a semi-linear equation's
    effective sample size is under a tenth of the paths; or if the time is longer than in `fit`.

    The "paper" preset, and operators from files of format 1, weigh whole paths. They refuse a
    volatility that varies in time and coefficients that jump in time, and their `bias` is their
    error on the family that they were trained on.

    Args:
        preset: "default" serves any dimension, and measures its error on each equation. "paper"
            has the paper's networks, loss and driftless paths, and serves only the dimension that
            it was fitted in.
        steps: Time steps on a path. Unless given, they are chosen for each equation, or 10 for
            "paper". The default preset rounds up to an even number, and to 4 if semi-linear.
        iterations: Of training, for each network.
        seed: Of the first weights and of training, or None for fresh noise.
        device: Where the networks live.
        progress: Whether training shows its progress on stderr.
        pretrained: Whether to start from the shipped operator, which needs no `fit`.

    Attributes:
        weights: The network that corrects a step's Girsanov weight.
        guess: The network for the guess of u and z, or None if it was fitted on linear equations.

    Raises:
        InputError: If a setting is out of range.

    Example:
        >>> from metagen import pde
        >>> burgers = pde.problems.burgers(10)
        >>> round(pde.solve(burgers, x=[0.0] * 10, method="ngo").value.item(), 2)
        0.5
        >>> ngo = pde.NGO(iterations=2, progress=False, pretrained=True)
        >>> ngo = ngo.fit(lambda seed: pde.problems.random_linear(1, seed=seed), t=0.25, x=[0.3])
        >>> ngo.describe()["duration"]
        0.25
    """

    kind = "ngo"

    def __init__(
        self,
        preset: str = "default",
        *,
        steps: int | None = None,
        iterations: int = 1000,
        seed: int | None = 0,
        device: str | torch.device = "cpu",
        progress: bool = True,
        pretrained: bool = False,
    ) -> None:
        check_choice("preset", preset, ("default", "paper"))
        if pretrained and preset == "paper":
            raise InputError("only the default preset is pretrained: fit the paper's yourself")
        self.preset, self.device, self.progress = preset, check_device(device), progress
        steps = 10 if steps is None and preset == "paper" else steps
        self.steps = None if steps is None else check_count("steps", steps, high=MAX_STEPS)
        self.iterations = check_count("iterations", iterations, low=0)
        self.seed, self.pretrained = check_seed(seed), bool(pretrained)
        self._range: TrainingRange | None = None
        if pretrained:
            self._adopt(deepcopy(_shipped()._modules), _shipped()._range)

    @property
    def chooses_paths(self) -> bool:
        """Whether `estimate` can choose the paths, so that `solve` need not."""
        return self._range is None or isinstance(self.weights, StepNetwork)

    def fit(
        self,
        equation: Equation | Callable[[int], Equation],
        family: DriftFamily | None = None,
        t: Any = None,
        x: Any = None,
    ) -> "NGO":
        """Train on a family of equations, from simulated paths alone.

        In the default preset, the first network learns to match many short steps on the same noise,
        and the second to reduce the variance that the regressions leave. Training starts from the
        shipped operator if `pretrained`, and otherwise from random weights. It replaces any earlier
        fit, including one from a file of format 1. It ends by comparing the operator with the
        direct solver on new members of the family, and warns if it is over 2% off.

        Args:
            equation: The equation that `family` adds its drifts to, or a function that returns an
                equation for a seed.
            family: The drifts, unless `equation` is a function.
            t: The time to solve at; 0 unless given, but an initial-value equation needs it.
            x: The points that paths start from, (points, dim).

        Returns:
            This operator.

        Raises:
            InputError: If the operator does not serve the equations, or they are not finite.
        """
        count = min(MAX_MEMBERS, 4 + self.iterations // 8)
        tasks = self._tasks(equation, family, t, x, count + 1 + count // 8)
        duration = max(task.duration.item() for task in tasks)
        if not duration:
            raise InputError("at this t the solution is the given condition: choose another t")
        semilinear = not all(task.linear for task in tasks)
        trained = TrainingRange(tasks[0].equation.dim, duration, semilinear or self.pretrained)
        tasks, held_out = tasks[:count], tasks[count:]
        if semilinear:  # Each costs ten times as much, to train on and to check.
            tasks, held_out = tasks[: count // 2], held_out[: 1 + count // 64]
        return self._train(tasks, held_out, trained)

    def estimate(self, dynamics: Dynamics, paths: int | None, seed: int) -> Solution:
        """Return u at the points of `dynamics`. `pde.solve` calls this.

        Args:
            dynamics: The equation at one time and some points.
            paths: From each point. With None, the default preset chooses them.
            seed: Of the paths.

        Returns:
            A solution with one entry a point.

        Raises:
            InputError: If the operator is not trained, or does not serve the equation.
        """
        trained = self._trained()
        _check_served(dynamics)
        if self.preset == "paper" and dynamics.equation.dim != trained.dim:
            raise InputError(
                f"this NGO has the paper's networks for dim={trained.dim}, and cannot serve "
                f"dim={dynamics.equation.dim}: fit another, or use the default preset, which "
                "serves any dimension"
            )
        if not (dynamics.linear or self.guess is not None):
            raise InputError("this NGO was fitted on linear equations: fit one on semi-linear ones")
        solution, caveats = self._estimate(dynamics, paths, seed)
        if trained.duration and dynamics.duration > 1.001 * trained.duration:
            caveats.append(
                f"the time {dynamics.duration:g} is outside the range that it was trained on, "
                f"up to {trained.duration:g}"
            )
        if caveats and distributed.rank() == 0:
            warn(f"the NGO may be off: {'; '.join(caveats)}. Compare with pde.solve's default")
        if solution.bias is None:  # A weighted operator knows only its error on the family.
            return replace(solution, bias=trained.error * solution.value.detach().abs())
        return solution

    @classmethod
    def from_record(cls, record: storage.Record, device: torch.device) -> "NGO":
        """Rebuild on `device` the operator in a file's `record`. `metagen.load` calls this."""
        settings = dict(record.settings["operator"])
        pretrained = bool(settings.pop("pretrained", False))
        ngo, trained = cls(**settings, device=device), TrainingRange(**record.settings["range"])
        ngo.pretrained = pretrained
        check_count("dim", trained.dim or 1, high=MAX_DIM)
        one_base = "weights.low" in record.tensors
        ngo._adopt(record.restore(lambda: ngo._networks(trained, one_base)), trained)
        return ngo

    def _saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings = {"operator": self._settings(), "range": asdict(self._trained())}
        return settings, self._modules.state_dict()

    def _summary(self) -> dict[str, Any]:
        trained = asdict(self._trained())
        size = sum(parameter.numel() for parameter in self._modules.parameters())
        return {**self._settings(), **trained, "parameters": size}

    def _estimate(
        self, dynamics: Dynamics, paths: int | None, seed: int
    ) -> tuple[Solution, list[str]]:
        if isinstance(self.weights, StepNetwork):
            return estimator.estimate(dynamics, (self.weights, self.guess), paths, self.steps, seed)
        assert paths is not None
        return weighted.estimate(dynamics, self.weights, self.guess, paths, self.steps or 2, seed)

    @torch.no_grad()
    def _train(
        self, tasks: Sequence[Dynamics], held_out: Sequence[Dynamics], trained: TrainingRange
    ) -> "NGO":
        """A fit that fails leaves the operator as it was."""
        for task in tasks:
            _check_served(task)
        paper, rng = self.preset == "paper", generator(self.seed, TRAINING)
        modules = (
            deepcopy(_shipped()._modules) if self.pretrained else self._networks(trained, paper)
        )
        modules, trainer = modules.to(self.device), Trainer(self.seed, self.progress)
        weights, guess = modules.requires_grad_(False)["weights"], getattr(modules, "guess", None)
        if paper:
            weighted.train(weights, guess, tasks, self.steps or 10, self.iterations, trainer, rng)
        else:
            rate = 2e-3 if self.pretrained else 1e-2
            training.train(weights, guess, tasks, self.iterations, rate, trainer, rng)
        self._adopt(modules, trained)
        self._range = replace(trained, error=training.validated(self._estimate, held_out))
        return self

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
        points = as_points(x, members[0].dim).detach().flatten(0, -2).to(self.device)
        times = as_tensor("t", 0.0 if t is None else t).detach().flatten()
        time = times.min() if members[0].initial is None else times.max()
        rows = torch.randint(len(points), (count, 1), generator=rng)
        return [Dynamics(each, time, points[row]) for each, row in zip(members, rows, strict=True)]

    def _networks(self, trained: TrainingRange, one_base: bool) -> nn.ModuleDict:
        rng = generator(self.seed, START)
        if one_base:
            return weighted.networks(self.preset, trained.dim or 1, trained.semilinear, rng)
        modules = nn.ModuleDict({"weights": StepNetwork(rng)})
        if trained.semilinear:
            modules["guess"] = FeatureNetwork(rng)
        return modules

    def _adopt(self, modules: nn.ModuleDict, trained: TrainingRange | None) -> None:
        self._modules, self._range = modules.to(self.device).requires_grad_(False), trained
        self.weights: Any = modules["weights"]
        self.guess: Any = getattr(modules, "guess", None)

    def _settings(self) -> dict[str, Any]:
        names = ("preset", "steps", "iterations", "seed", "pretrained")
        return {name: getattr(self, name) for name in names}

    def _trained(self) -> TrainingRange:
        if self._range is None:
            raise InputError("this NGO is not trained: call fit first, or give pretrained=True")
        return self._range


def _check_served(dynamics: Dynamics) -> None:
    equation = dynamics.equation
    if equation.domain is not None or equation.obstacle is not None:
        raise InputError(
            "an NGO serves equations with no boundary, wall or obstacle: use pde.solve's default"
        )
    if not dynamics.additive:
        raise InputError(
            "an NGO needs a volatility that does not depend on the state: give one that does as a "
            "pde.Geometric or a pde.Lamperti, or use pde.solve's default method"
        )


@cache
def _shipped() -> NGO:
    with torch.inference_mode(False), storage.reading(PRETRAINED) as record:
        return NGO.from_record(record, torch.device("cpu"))


def _named(steps: int | None) -> NGO:
    """The shipped operator, with no copy made of its networks."""
    ngo = NGO(steps=steps)
    ngo._adopt(_shipped()._modules, _shipped()._range)
    return ngo


NAMED_METHODS["ngo"] = _named
