"""What to tell the user about a run: its errors beyond the noise, and when to doubt it."""

from dataclasses import replace

import torch
from torch import Tensor

from metagen.errors import warn
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.run import Run
from metagen.pde.montecarlo.sampler import Sampler
from metagen.pde.montecarlo.schemes import EulerScheme
from metagen.pde.montecarlo.weights import MIN_ESS
from metagen.pde.solvers.accuracy import Unsolved, most_steps, skew_bias
from metagen.pde.solvers.step_error import step_error

PLAIN_PATHS = 4096  # Of the unweighted run that checks a base.
PLAIN_STREAM = 8
CLEARLY = 4.0  # Standard errors.


def measured_bias(run: Run, sampler: Sampler) -> Tensor:
    """The error from the time step, from skewness, from paths with no value, and from rounding."""
    dynamics = sampler.dynamics
    bias = step_error(run, sampler).bound
    large = (bias > torch.maximum(2 * run.stderr, 1e-3 * run.scale)) | (run.diverged > 0.75)
    if run.steps >= most_steps(sampler) and large.any():
        warn(
            f"after {run.steps:,} time steps the bias is still about {bias.max():.2g}: the "
            "coefficients may be stiff or jump; give steps= to take more"
        )
    rounding = (4 + run.steps / 4) * torch.finfo(dynamics.x.dtype).eps
    rounding += dynamics.timeline.nudge / dynamics.duration.item()
    return bias + skew_bias(run) + (run.lost + run.stuck + rounding) * run.scale


def check_run(run: Run, sampler: Sampler) -> None:
    """Warn of paths that gave no value, and of an error bar that rests on few.

    Raises:
        Unsolved: If most paths of a point gave no value.
    """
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
            raise Unsolved(f"{count} {what}: {remedy}", shares > 0.5)
        if share > 0:
            warn(f"{count} {what}, and add no final value to the mean: {remedy}")
    points = slice(None if sampler.stencil is None else 1)
    if sampler.weighted and _weights_fail(run, sampler):
        warn(
            f"the weights leave {run.ess.min():.1f} effective paths of {run.paths:,}, so the "
            "error bar is unreliable: give a base= nearer the drift, or use the default method"
        )
    elif run.paths >= 1000 and (run.stderr > run.scale / 5)[points].any():
        warn(
            "a handful of paths carry the whole estimate, so its error bar is unreliable: the "
            "payoff is rare or the mean is infinite; raise paths= and compare"
        )
    elif sampler.dynamics.domain is None and not run.scale.all():
        warn(
            f"all {run.paths:,} paths from one point paid 0, so its error bar is 0 too: if the "
            "payoff is rare, use method='girsanov' with a base= that leads to it"
        )


@torch.no_grad()
def _weights_fail(run: Run, sampler: Sampler) -> bool:
    """Whether too few paths carry weight, among those that matter to the payoff.

    A base that leads to a rare payoff has very uneven weights, but even ones on the paths that pay.
    It is then sound, unless unweighted paths find a payoff that it misses.
    """
    least = min(MIN_ESS, run.paths / 10)
    uneven = run.ess < least
    if not uneven.any():
        return False
    paying = (run.scale / run.stderr).square().nan_to_num(0, 0)
    if (uneven & (paying < MIN_ESS)).any():
        return True
    unweighted = replace(sampler, scheme=EulerScheme, weighted=False)
    plain = unweighted.run(PLAIN_PATHS, run.steps, stream=PLAIN_STREAM)
    noise = torch.hypot(plain.stderr, run.stderr)
    # Plain paths that miss a rare payoff fall short with no error bar, which proves nothing.
    reached = plain.scale > CLEARLY * plain.stderr
    return bool((uneven & reached & ((plain.value - run.value).abs() > CLEARLY * noise)).any())


def check_payoff_gradient(dynamics: Dynamics) -> None:
    """Warn if a gradient is being recorded through a payoff that has none."""
    if not dynamics.records_graph:
        return
    if dynamics.payoff(dynamics.start.detach().requires_grad_()).requires_grad:
        return
    values = dynamics.payoff(dynamics.trial_states())
    if values.min() < values.max():
        warn(
            "the payoff varies but has no derivative, so gradients miss its jumps: use "
            "pde.derivatives, or smooth it"
        )
