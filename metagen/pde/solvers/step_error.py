"""The error that the time step leaves in a run, also where it falls more slowly than it should."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from metagen.pde.montecarlo.run import Run
from metagen.pde.montecarlo.sampler import Sampler

LOWEST_ORDER = 0.5  # That of a volatility that jumps. A slower fall is taken to be transient.
SLOW_SHARE = 0.9  # Of the least ratio that the usual estimate covers; above it, little is missed.


class StepError(NamedTuple):
    """The estimated `size` of the error, its `stderr`, and the `bound` to report, one a point."""

    size: Tensor
    stderr: Tensor
    bound: Tensor


def step_error(run: Run, sampler: Sampler) -> StepError:
    """Estimate the error from the gaps between grids.

    At the scheme's order p it is the gap over 2ᵖ − 1. Dividing by p instead leaves room for a rate
    not yet reached. Where halving the step divides the error by a smaller ratio r, the errors still
    to come add up to change/(r − 1), of which extrapolation removes one change.
    """
    size = run.gap.detach().abs() / sampler.order
    stderr = run.gap_stderr / sampler.order
    ratio = _slow_ratio(run, sampler).clamp(2**LOWEST_ORDER, 2**sampler.rough_order)
    changes = (1 / (ratio - 1) - float(sampler.extrapolated)).clamp_min(0)
    slow_size = changes * run.change.abs()
    slow_stderr = changes * run.change_stderr
    # The search for steps ends when noise hides the error, which is then as large as that noise.
    slow_bound = slow_size + slow_stderr
    if sampler.extrapolated:
        # Euler's own error can cancel the slow one in the change, but it is gone from the gap.
        gap = run.gap.detach().abs()
        is_clear = gap > chance_level(len(gap)) * run.gap_stderr
        slow_bound = slow_bound.maximum(is_clear * gap / (ratio - 1))
    slow = slow_bound > size
    bound = slow_bound.where(slow, size) + sampler.unseen_error(run)
    return StepError(slow_size.where(slow, size), slow_stderr.where(slow, stderr), bound)


def chance_level(points: int) -> float:
    """The standard errors that the largest of this many normal errors seldom exceeds."""
    return 1 + math.sqrt(2 * math.log(2 * points))


def with_gaps_of(run: Run, other: Run) -> Run:
    """`run`, with the comparison of grids that `other` made."""
    names = [name + end for name in ("gap", "change", "previous") for end in ("", "_stderr")]
    return replace(run, **{name: getattr(other, name) for name in names})


def _slow_ratio(run: Run, sampler: Sampler) -> Tensor:
    """The ratio of successive changes, where it is clearly too small. Elsewhere it is infinite."""
    order = 1 if sampler.extrapolated else sampler.order
    least = SLOW_SHARE * (1 + order)
    change = run.change.abs()
    previous = run.previous * run.change.sign()
    noise = torch.hypot(run.previous_stderr, least * run.change_stderr)
    slow = previous + chance_level(len(change)) * noise < least * change
    measured = run.previous != 0
    return (previous / change).where(slow & measured, math.inf)
