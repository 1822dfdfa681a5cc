"""The built-in methods: which scheme serves an equation, and what to say about the result."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from metagen.errors import InputError, warn
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.inputs import as_tensor, call
from metagen.pde.montecarlo.noise import SAMPLINGS
from metagen.pde.montecarlo.sampler import Run, Sampler
from metagen.pde.montecarlo.schemes import EulerScheme, GirsanovScheme, HeunScheme
from metagen.pde.solvers import semilinear
from metagen.pde.solvers.accuracy import MAX_CHOSEN_STEPS, Target, multilevel, refined, step_bias
from metagen.pde.solvers.solution import Solution
from metagen.stochastic.processes import Process

METHODS = ("second-order", "euler", "girsanov", "multilevel")
LINEAR_FLOOR, SEMILINEAR_FLOOR = 1e-5, 5e-4


@dataclass(frozen=True)
class MonteCarlo:
    """One of the `METHODS`, with the settings of `solve`."""

    name: str
    steps: int | None
    tolerance: float | None
    sampling: str | None
    base: Any

    def estimate(self, dynamics: Dynamics, paths: int, seed: int) -> Solution:
        _check_payoff_gradient(dynamics)
        sampler = self._sampler(dynamics, seed)
        if dynamics.linear:
            solution = self._solution(sampler, Target(paths, self.tolerance, LINEAR_FLOOR))
        else:
            solution = self._semilinear(sampler, paths)
        if (
            self.tolerance
            and (solution.interval()[1] - solution.value).max() > 1.01 * self.tolerance
        ):
            warn(f"the tolerance {self.tolerance:g} was not reached: see .stderr and .bias")
        return solution

    def _sampler(self, dynamics: Dynamics, seed: int) -> Sampler:
        plain = self.name in ("euler", "girsanov")
        sampling = SAMPLINGS[self.sampling or ("random" if plain else "antithetic")]
        euler = Sampler(dynamics, EulerScheme, 1, False, sampling, seed)
        if self.name == "girsanov":
            return replace(euler, scheme=partial(GirsanovScheme, base=self._base(dynamics)))
        if not plain and dynamics.additive and dynamics.linear and dynamics.domain is None:
            return replace(euler, scheme=HeunScheme, order=2)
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
        if self.steps is not None:
            cells = sampler.dynamics.cells
            steps = max(self.steps, 2 * cells if cells > 1 else 1)
            steps += steps % 2 if sampler.extrapolated else 0
            run = sampler.run(target.paths, steps)
        else:
            run = (multilevel if self.name == "multilevel" else refined)(sampler, target)
        _check_paths(run)
        if self.name == "girsanov" and run.ess.min() < min(100, run.paths / 10):
            warn(
                f"the weights leave {run.ess.min():.1f} effective paths of {run.paths:,}, so the "
                "error bar is unreliable: give a base= nearer the drift, or use the default method"
            )
        elif run.paths >= 1000 and (run.stderr > run.scale / 5).any():
            warn(
                "a handful of paths carry the whole estimate, so its error bar is unreliable: the "
                "payoff is rare or the mean is infinite; raise paths= and compare"
            )
        elif (
            sampler.dynamics.equation.domain is None
            and ((run.scale == 0) & (sampler.dynamics.duration.flatten() > 0)).any()
        ):
            warn(
                f"all {run.paths:,} paths from one point paid 0, so its error bar is 0 too: if the "
                "payoff is rare, use method='girsanov' with a base= that leads to it"
            )
        bias = None if self.steps else self._bias(run, sampler).to(x)
        ess = run.ess.to(x) if self.name == "girsanov" else None
        return Solution(
            run.value.to(x), run.stderr.to(x), bias, ess, self.name, run.paths, run.steps
        )

    def _bias(self, run: Run, sampler: Sampler) -> Tensor:
        """From the time step, from the paths that gave no value, and from rounding."""
        bias = step_bias(run, sampler.order)
        large = bias > torch.maximum(2 * run.stderr, 1e-3 * run.scale)
        if run.steps >= MAX_CHOSEN_STEPS and large.any():
            warn(
                f"after {run.steps:,} time steps the bias is still about {bias.max():.2g}: the "
                "coefficients may be stiff or jump; give steps= to take more"
            )
        dynamics = sampler.dynamics
        rounding = (
            4 * torch.finfo(dynamics.x.dtype).eps
            + dynamics.timeline.nudge / dynamics.duration.detach()
        )
        return bias + (run.lost + run.stuck + rounding) * run.scale

    def _semilinear(self, sampler: Sampler, paths: int) -> Solution:
        """Solve around a surrogate, and add the remainder. A tolerance may need a better one."""
        while True:
            surrogate, activity = semilinear.fit(sampler.dynamics, paths, sampler.seed)
            scheme = partial(semilinear.NewtonScheme, surrogate=surrogate)
            # The control variates leave a noise in proportion to the step, so steps pay twice.
            steps = min(int(16 * activity), semilinear.MAX_SLICES)
            target = Target(paths, self.tolerance and 0.7 * self.tolerance, SEMILINEAR_FLOOR, steps)
            main = self._solution(replace(sampler, scheme=scheme, width=32), target)
            rest = semilinear.remainder(surrogate, paths, main.steps, sampler.seed)
            correction, noise = rest.mean.to(main.stderr), rest.stderr.to(main.stderr)
            # What the correction leaves is of higher order; half its size is a cautious figure.
            bias = None if main.bias is None else main.bias + correction.abs() / 2
            stderr = main.stderr.hypot(noise)
            solution = replace(main, value=main.value + correction, stderr=stderr, bias=bias)
            radius = (solution.interval()[1] - solution.value).max()
            if self.tolerance is None or radius <= self.tolerance or paths >= 10**6:
                break
            paths *= 8
        if (correction.abs() - 2 * noise).max() > 0.02 * solution.value.abs().max():
            warn(
                f"the regression fits this source poorly, and its correction of up to "
                f"{correction.abs().max():.2g} may be off by as much: raise paths= and compare"
            )
        return solution


def _check_paths(run: Run) -> None:
    faults = (
        (
            run.lost,
            "exploded or met a NaN",
            "shorten the time, give more steps=, or keep the functions finite (clamp under a root)",
        ),
        (run.stuck, "never left the domain", "bound the domain, or give a positive rate"),
    )
    for shares, what, remedy in faults:
        share = shares.max().item()
        count = f"{round(share * run.paths):,} of {run.paths:,} paths from one point"
        if share > 0.5:
            raise InputError(f"{count} {what}: {remedy}")
        if share > 0:
            warn(f"{count} {what}, and add no final value to the mean: {remedy}")


def _check_payoff_gradient(dynamics: Dynamics) -> None:
    if not torch.is_grad_enabled():
        return
    y = dynamics.start
    moved = dynamics.step(0 * dynamics.duration, dynamics.duration, y, torch.ones_like(y))
    if not moved.requires_grad or dynamics.payoff(moved).requires_grad:
        return
    values = dynamics.payoff(dynamics.trial_states())
    if values.min() < values.max():
        warn(
            "the payoff varies but has no derivative, so gradients miss its jumps: smooth it, or "
            "take differences of solves with one seed"
        )
