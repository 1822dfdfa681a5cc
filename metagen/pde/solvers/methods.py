"""The built-in methods: which scheme serves an equation, and how its parts add up."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from metagen.errors import InputError, warn
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.heston import Heston, heston_model
from metagen.pde.equations.inputs import as_tensor, call
from metagen.pde.montecarlo.noise import SAMPLINGS
from metagen.pde.montecarlo.roughness import rough_order
from metagen.pde.montecarlo.sampler import Sampler, Stencil
from metagen.pde.montecarlo.schemes import EulerScheme, GirsanovScheme, HestonScheme, HeunScheme
from metagen.pde.solvers import density, semilinear, stopping
from metagen.pde.solvers.accuracy import Z95, Target, Unsolved, multilevel, refined
from metagen.pde.solvers.diagnostics import check_run, measured_bias
from metagen.pde.solvers.solution import Solution, joined
from metagen.stochastic.processes import Process

METHODS = ("second-order", "euler", "girsanov", "multilevel")
LINEAR_FLOOR, REGRESSION_FLOOR = 1e-5, 5e-4


def default_paths(dynamics: Dynamics) -> int:
    """The paths from each point when none are given: fewer where control variates cut the noise."""
    equation = dynamics.equation
    if not dynamics.linear:
        return semilinear.PATHS
    return 20_000 if equation.obstacle is not None and equation.exercise is None else 100_000


@dataclass(frozen=True)
class MonteCarlo:
    """One of the `METHODS`, with the settings of `solve`, and a `stencil` for `derivatives`."""

    name: str
    steps: int | None
    tolerance: float | None
    sampling: str | None
    base: Any
    stencil: Stencil | None = None
    chooses_paths = True

    def estimate(self, dynamics: Dynamics, paths: int | None, seed: int) -> Solution:
        """Return u at each point of `dynamics`, or the outputs of the stencil."""
        thrifty = paths is None and self.tolerance is None
        paths = paths or default_paths(dynamics)
        sampler = self._sampler(dynamics, seed)
        if self.steps is None and not heston_model(dynamics.equation):
            sampler = replace(sampler, rough_order=rough_order(dynamics))
        if dynamics.equation.obstacle is not None:
            density.check_differentiable(dynamics)
            solution = self._stopped(sampler, paths)
        elif not dynamics.linear:
            density.check_differentiable(dynamics)
            solution = self._semilinear(sampler, paths, thrifty)
        else:
            solution = self._linear(sampler, paths)
        if self.tolerance and _radius(solution) > 1.01 * self.tolerance:
            warn(f"the tolerance {self.tolerance:g} was not reached: see .stderr and .bias")
        return solution

    def _sampler(self, dynamics: Dynamics, seed: int) -> Sampler:
        equation = dynamics.equation
        plain = self.name in ("euler", "girsanov")
        usual = "random" if plain or equation.obstacle is not None else "antithetic"
        sampling = SAMPLINGS[self.sampling or usual]
        euler = Sampler(dynamics, EulerScheme, 1, False, sampling, seed, stencil=self.stencil)
        if dynamics.domain is not None and not dynamics.domain.flat:
            euler = replace(euler, width=8)  # Bisection multiplies the rows.
        if self.name == "girsanov":
            scheme = partial(GirsanovScheme, base=self._base(dynamics))
            return replace(euler, scheme=scheme, weighted=True)
        if not plain and (model := _stepped_by_model(dynamics)):
            least = min(math.ceil(2 * dynamics.duration.item() / model.time_scale), 1024)
            euler = replace(euler, order=1 + model.smooth, least_steps=least)
            return replace(euler, scheme=partial(HestonScheme, model=model))
        if not plain and dynamics.additive and dynamics.linear and equation.domain is None:
            return replace(euler, scheme=HeunScheme, order=2)
        if not plain and dynamics.homogeneous and dynamics.crossing_time == math.inf:
            return euler  # Its steps are exact, and extrapolation would only add noise.
        return replace(euler, order=2, extrapolated=True) if self.name == "second-order" else euler

    def _base(self, dynamics: Dynamics) -> Process:
        if not dynamics.linear:
            raise InputError("method='girsanov' needs a source free of u and z: use the default")
        if self.base is None or isinstance(self.base, Process):
            return dynamics.with_drift(self.base.drift if self.base else lambda s, y: 0 * y)
        drift = self.base if callable(self.base) else lambda t, x: as_tensor("base", self.base)
        return dynamics.with_drift(
            partial(dynamics.ito, lambda t, x: call("base", drift, x.shape, t, x))
        )

    def _solution(self, sampler: Sampler, target: Target) -> Solution:
        x = sampler.dynamics.x
        cells = sampler.dynamics.cells
        if self.steps is not None:
            steps = max(self.steps, 2 * cells if cells > 1 else 1)
            run = sampler.run(target.paths, steps + steps % 2 * sampler.extrapolated)
        else:
            run = (multilevel if self.name == "multilevel" else refined)(sampler, target)
        check_run(run, sampler)
        bias = None if self.steps else measured_bias(run, sampler).to(x)
        ess = run.ess.to(x) if sampler.weighted else None
        return Solution(
            run.value.to(x), run.stderr.to(x), bias, ess, self.name, run.paths, run.steps
        )

    def _linear(self, sampler: Sampler, paths: int) -> Solution:
        """One run serves all the points, unless they are of a density and need different paths."""
        target = Target(paths, self.tolerance, LINEAR_FLOOR)
        parts = []
        routes = density.routes(sampler, self.name == "second-order")
        if len(routes) == 1:
            return self._solution(routes[0][1], target)
        for rows, route in routes:
            try:
                parts.append((rows, self._solution(route, target)))
            except Unsolved as error:
                points = torch.arange(len(sampler.dynamics.x), device=rows.device)
                raise Unsolved(str(error), torch.isin(points, rows[error.points])) from None
        return joined(parts)

    def _semilinear(self, sampler: Sampler, paths: int, thrifty: bool) -> Solution:
        """Solve around a surrogate, and add the remainder. A tolerance may need a better one."""
        while True:
            surrogate, activity = semilinear.fit(sampler.dynamics, paths, sampler.seed)
            scheme = partial(semilinear.NewtonScheme, surrogate=surrogate)
            # The control variates leave a noise in proportion to the step, so steps pay twice.
            steps = min(int(16 * activity), semilinear.MAX_SLICES)
            target = Target(
                paths, self.tolerance and 0.7 * self.tolerance, REGRESSION_FLOOR, thrifty
            )
            main = self._solution(
                replace(
                    sampler, scheme=scheme, width=32, least_steps=steps, progress="running paths"
                ),
                target,
            )
            rest = semilinear.remainder(
                self._centres(sampler), surrogate, paths, main.steps, sampler.seed
            )
            correction = rest.mean.to(main.stderr)
            noise = rest.stderr.to(main.stderr)
            # What the correction leaves is of higher order; half its size is a cautious figure.
            shift = correction
            doubt = correction.abs() / 2
            if self.stencil is not None:  # A derivative gets no correction, and all the doubt.
                shift = torch.nn.functional.pad(correction, (0, len(main.value) - 1))
                doubt = 4 * doubt - 3 * shift.abs() / 2
            solution = replace(
                main, value=main.value + shift, stderr=main.stderr.hypot(self._scaled(noise))
            )
            solution = self._widened(solution, doubt)
            if self.tolerance is None or _radius(solution) <= self.tolerance or paths >= 10**6:
                break
            paths *= 8
        if (correction.abs() - 2 * noise).max() > 0.02 * solution.value.abs().max():
            warn(
                f"the regression fits this source poorly, and its correction of up to "
                f"{correction.abs().max():.2g} may be off by as much: raise paths= and compare"
            )
        return solution

    def _stopped(self, sampler: Sampler, paths: int) -> Solution:
        """Price a rule, and add its duality gap to the bias. A tolerance may need a better one."""
        dynamics = sampler.dynamics
        equation = sampler.dynamics.equation
        if self.name in ("girsanov", "multilevel") or not dynamics.linear:
            what = f"method={self.name!r}" if dynamics.linear else "a source that depends on u or z"
            raise InputError(f"an obstacle is not served together with {what}")
        anytime = equation.exercise is None
        if anytime and self.name == "second-order":
            sampler = replace(sampler, order=2, extrapolated=True)
        mover = HeunScheme if sampler.scheme is HeunScheme else EulerScheme
        while True:
            fit = cache(
                partial(stopping.ExerciseRule, dynamics, mover, paths=paths, seed=sampler.seed)
            )

            def rule(steps: int, fit: Any = fit) -> stopping.ExerciseRule:
                return fit(steps if anytime else stopping.fitting_steps(dynamics, mover))

            def scheme(dynamics: Dynamics, y: Tensor, steps: int) -> stopping.StoppedScheme:
                return stopping.StoppedScheme(dynamics, y, rule(steps))

            least = stopping.STEPS if anytime else 0
            target = Target(paths, self.tolerance and self.tolerance / 2, REGRESSION_FLOOR)
            solution = self._solution(
                replace(sampler, scheme=scheme, width=4, least_steps=least), target
            )
            if solution.bias is not None:
                gap = rule(solution.steps).duality_gap(self._centres(sampler), paths)
                solution = self._widened(solution, gap.mean + Z95 * gap.stderr)
            if self.tolerance is None or _radius(solution) <= self.tolerance or paths >= 10**6:
                break
            paths *= 8
        if not dynamics.exercisable(0):
            return solution
        now = dynamics.obstacle(0 * dynamics.duration, dynamics.start)
        now = now if self.stencil is None else self.stencil.weights.to(now) @ now
        stop = (now > solution.value)[: len(self._centres(sampler))]
        return replace(solution, value=now.where(stop, solution.value))

    def _centres(self, sampler: Sampler) -> Tensor:
        """The states at which u itself is wanted."""
        return sampler.dynamics.start[: None if self.stencil is None else 1]

    def _scaled(self, error: Tensor) -> Tensor:
        """An error of u, taken to vary on the scale of the paths' spread, as one of each output."""
        return error if self.stencil is None else error * self.stencil.units.to(error)

    def _widened(self, solution: Solution, error: Tensor) -> Solution:
        if solution.bias is None:
            return solution
        return replace(solution, bias=solution.bias + self._scaled(error).to(solution.bias))


def _stepped_by_model(dynamics: Dynamics) -> Heston | None:
    """Heston's model, if the equation is that and no more, and its step serves any gradient."""
    equation = dynamics.equation
    model = heston_model(equation)
    extras = (equation.source, equation.domain, equation.obstacle)
    if model is None or callable(equation.rate) or any(extra is not None for extra in extras):
        return None
    return model if model.smooth or not dynamics.records_graph else None


def _radius(solution: Solution) -> float:
    return (solution.interval()[1] - solution.value).max().item()
