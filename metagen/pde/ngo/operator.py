"""The Neural Girsanov Operator: two small networks that serve many equations."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from metagen import distributed, storage
from metagen.errors import InputError, check_choice, check_count, check_seed, warn
from metagen.nn.trainer import Trainer
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.equation import MAX_DIM, Equation
from metagen.pde.equations.family import DriftFamily, check_family
from metagen.pde.equations.inputs import as_points, as_tensor
from metagen.pde.ngo.default import DefaultEstimator
from metagen.pde.ngo.estimator import Estimator, Preset, Schedule, TrainingRange
from metagen.pde.ngo.paper.estimator import PaperEstimator
from metagen.pde.ngo.training import validated
from metagen.pde.solvers.solution import Solution
from metagen.stochastic.seeding import check_device, generator

PRETRAINED = Path(__file__).with_name("pretrained.safetensors")
PRESETS: dict[str, type[Preset]] = {"default": DefaultEstimator, "paper": PaperEstimator}
MAX_STEPS = 1024
START, MEMBERS, TRAINING = range(3)  # Random streams.

# The equations to train on grow with the iterations, so that a short fit simulates few.
MIN_MEMBERS = 4
MAX_MEMBERS = 128
ITERATIONS_PER_MEMBER = 8
# Training members for each that is held out. A semi-linear one costs ten times as much to check.
PER_LINEAR_CHECK = 8
PER_SEMILINEAR_CHECK = 64
MEMBER_SEEDS = (2**32, 2**48)  # Seeds this large are not among those that a user would test on.
TIME_SLACK = 1.001  # A time that differs from the trained one by rounding is not longer.

Kind = TypeVar("Kind", bound=Estimator)
Blank = Callable[[TrainingRange, torch.Generator], Kind]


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
    in the guess's. Where a trial puts that error over 0.4% of the value, u and z are regressed anew
    on the gradients of the equation's own payoff and source, and that guess steers the paths. This
    needs functions with no jump in the state, and `paths` that are not given or are 2,048 or more.

    Unless `paths` is given, it aims for a standard error of 0.3% of the value with up to 100,000
    paths, or 0.2% with up to 16,384 if the equation is semi-linear. Steered paths aim for 0.25%,
    and are fewer, the more their steps and coordinates. Unless `steps` is given, it takes up to
    512, until their bias is about as small. `bias` adds a third of the gap from a grid of half the
    steps, an estimate of what the linearised source leaves out, and an allowance for the first
    network's own error, which grows with the stiffness of a step.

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
        check_choice("preset", preset, tuple(PRESETS))
        if pretrained and preset != "default":
            raise InputError("only the default preset is pretrained: fit the paper's yourself")
        if steps is None:
            steps = PRESETS[preset].default_steps
        self.preset = preset
        self.steps = None if steps is None else check_count("steps", steps, high=MAX_STEPS)
        self.iterations = check_count("iterations", iterations, low=0)
        self.seed = check_seed(seed)
        self.device = check_device(device)
        self.progress = progress
        self.pretrained = bool(pretrained)
        self._estimator: Estimator | None = None
        if pretrained:
            self._estimator = deepcopy(_shipped()).to(self.device)

    @property
    def weights(self) -> nn.Module:
        """The network that corrects a step's Girsanov weight."""
        return self._fitted().weights

    @weights.setter
    def weights(self, network: nn.Module) -> None:
        self._fitted().weights = network

    @property
    def guess(self) -> nn.Module | None:
        """The network for the guess of u and z, or None if it was fitted on linear equations."""
        return self._fitted().guess

    @guess.setter
    def guess(self, network: nn.Module | None) -> None:
        self._fitted().guess = network

    @property
    def chooses_paths(self) -> bool:
        """Whether `estimate` can choose the paths, so that `solve` need not."""
        return self._estimator is None or self._estimator.chooses_paths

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
        count = min(MAX_MEMBERS, MIN_MEMBERS + self.iterations // ITERATIONS_PER_MEMBER)
        members = self._tasks(equation, family, t, x, count + 1 + count // PER_LINEAR_CHECK)
        duration = max(task.duration.item() for task in members)
        if not duration:
            raise InputError("at this t the solution is the given condition: choose another t")
        semilinear = not all(task.linear for task in members)
        trained = TrainingRange(members[0].equation.dim, duration, semilinear or self.pretrained)
        tasks = members[:count]
        held_out = members[count:]
        if semilinear:
            tasks = tasks[: count // 2]
            held_out = held_out[: 1 + count // PER_SEMILINEAR_CHECK]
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
        estimator = self._fitted()
        _check_served(dynamics)
        if not dynamics.linear and estimator.guess is None:
            raise InputError("this NGO was fitted on linear equations: fit one on semi-linear ones")
        solution, caveats = estimator.estimate(dynamics, paths, self.steps, seed)
        longest = estimator.trained.duration
        if longest and dynamics.duration > TIME_SLACK * longest:
            caveats.append(
                f"the time {dynamics.duration:g} is outside the range that it was trained on, "
                f"up to {longest:g}"
            )
        if caveats and distributed.rank() == 0:
            warn(f"the NGO may be off: {'; '.join(caveats)}. Compare with pde.solve's default")
        return solution

    @classmethod
    def from_record(cls, record: storage.Record, device: torch.device) -> "NGO":
        """Rebuild on `device` the operator in a file's `record`. `metagen.load` calls this."""
        preset = record.settings["operator"]["preset"]
        check_choice("preset", preset, tuple(PRESETS))
        return restored(record, device, PRESETS[preset].untrained)

    def _saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        estimator = self._fitted()
        settings = {"operator": self._settings(), "range": asdict(estimator.trained)}
        return settings, estimator.state_dict()

    def _summary(self) -> dict[str, Any]:
        estimator = self._fitted()
        size = sum(parameter.numel() for parameter in estimator.parameters())
        return {**self._settings(), **asdict(estimator.trained), "parameters": size}

    @torch.no_grad()
    def _train(
        self, tasks: Sequence[Dynamics], held_out: Sequence[Dynamics], trained: TrainingRange
    ) -> "NGO":
        """A fit that fails leaves the operator as it was."""
        for task in tasks:
            _check_served(task)
        if self.pretrained:
            estimator = deepcopy(_shipped())
            estimator.trained = trained
        else:
            estimator = PRESETS[self.preset].untrained(trained, generator(self.seed, START))
        estimator.to(self.device).requires_grad_(False)
        trainer = Trainer(self.seed, self.progress)
        schedule = Schedule(self.iterations, self.steps, self.pretrained, trainer)
        estimator.learn(tasks, schedule, generator(self.seed, TRAINING))
        estimator.requires_grad_(False)
        estimator.trained = replace(trained, error=validated(estimator, held_out, self.steps))
        self._estimator = estimator
        return self

    def _tasks(self, equation: Any, family: Any, t: Any, x: Any, count: int) -> list[Dynamics]:
        """`count` members of the family, each at one of the points and at the longest time."""
        rng = generator(self.seed, MEMBERS)
        seeds = torch.randint(*MEMBER_SEEDS, (count,), generator=rng).tolist()
        if callable(equation) and family is None:
            members = [equation(seed) for seed in seeds]
        else:
            check_family(equation, family)
            members = [family.member(equation, c) for c in family.sample(count, seeds[0])]
        first = members[0]
        if not all(isinstance(each, Equation) and each.dim == first.dim for each in members):
            raise InputError("equation(seed) must return a pde.Equation, always of one dimension")
        if x is None:
            raise InputError("fit needs the points x=")
        if t is None and first.initial is not None:
            raise InputError("fit needs the time t=")
        points = as_points(x, first.dim).detach().flatten(0, -2).to(self.device)
        times = as_tensor("t", 0.0 if t is None else t).detach().flatten()
        time = times.min() if first.initial is None else times.max()
        rows = torch.randint(len(points), (count, 1), generator=rng)
        return [Dynamics(each, time, points[row]) for each, row in zip(members, rows, strict=True)]

    def _settings(self) -> dict[str, Any]:
        names = ("preset", "steps", "iterations", "seed", "pretrained")
        return {name: getattr(self, name) for name in names}

    def _fitted(self) -> Estimator:
        if self._estimator is None:
            raise InputError("this NGO is not trained: call fit first, or give pretrained=True")
        return self._estimator


def restored(record: storage.Record, device: torch.device, blank: Blank[Estimator]) -> NGO:
    """The operator in `record`, whose tensors fill the estimator that `blank` makes."""
    settings = dict(record.settings["operator"])
    pretrained = bool(settings.pop("pretrained", False))  # The file has the networks.
    ngo = NGO(**settings, device=device)
    ngo.pretrained = pretrained
    ngo._estimator = _estimator_in(record, blank).to(ngo.device)
    return ngo


def _estimator_in(record: storage.Record, blank: Blank[Kind]) -> Kind:
    trained = TrainingRange(**record.settings["range"])
    check_count("dim", trained.dim or 1, high=MAX_DIM)
    return record.restore(lambda: blank(trained, generator(0))).requires_grad_(False)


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
def _shipped() -> Preset:
    with torch.inference_mode(False), storage.reading(PRETRAINED) as record:
        return _estimator_in(record, DefaultEstimator.untrained)


def shipped_operator(steps: int | None) -> NGO:
    """The shipped operator, with no copy made of its networks."""
    ngo = NGO(steps=steps)
    ngo._estimator = _shipped()
    return ngo
