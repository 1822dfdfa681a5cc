"""What to tell the user about a run: its errors beyond the noise, and when to doubt it."""

import torch
from torch import Tensor

from metagen.errors import warn
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.montecarlo.run import Run
from metagen.pde.montecarlo.sampler import Sampler
from metagen.pde.solvers.accuracy import Unsolved, most_steps, skew_bias, step_bias


def measured_bias(run: Run, sampler: Sampler) -> Tensor:
    """The error from the time step, from skewness, from paths with no value, and from rounding."""
    bias, dynamics = step_bias(run, sampler.order), sampler.dynamics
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
    if sampler.weighted and run.ess.min() < min(100, run.paths / 10):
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
