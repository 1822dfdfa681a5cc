"""Which of an equation's functions to watch for jumps and cycles in time, and at which states."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from metagen.errors import warn
from metagen.pde.equations import probes
from metagen.pde.equations.conservation import transport_of
from metagen.pde.equations.inputs import call
from metagen.pde.equations.timeline import Timeline, reads_time, scan
from metagen.stochastic.processes import Field

if TYPE_CHECKING:
    from metagen.pde.equations.dynamics import Dynamics

# Which of the first point's trial states to watch: those about as far out as its paths go.
AROUND = (21, 23, 25, 26, 27, 28)
AROUND_IF_COSTLY = (25,)
COSTLY_DIM = 17  # From here on, each state that is watched adds noticeably to a small solve.
TRIAL_U = 0.1  # Added to the payoff, so that a source in proportion to u does not vanish.
TRIAL_Z = 0.125  # Of the trial offsets, which makes z of about unit size.


@torch.no_grad()
def find_timeline(dynamics: "Dynamics", velocities: Sequence[Field]) -> Timeline:
    """Watch each coefficient, and more `velocities`, at every point and at a few other states."""
    equation = dynamics.equation
    x = dynamics.x[:1]
    fields = [field for field in _fields(dynamics, velocities) if reads_time(field, x)]
    if fields:
        chosen = AROUND if equation.dim < COSTLY_DIM else AROUND_IF_COSTLY
        around = dynamics.position(dynamics.trial_states()[list(chosen)])
        x = torch.cat([probes.probed(dynamics.x), around])
    now = dynamics.t.item()
    first = now if equation.initial is None else 0.0
    last = now + dynamics.duration.item() if equation.initial is None else now
    timeline = scan(fields, x, first, last, equation.break_times + equation.exercise_times)
    if not timeline.resolved:
        warn(
            "the coefficients change faster in time than a grid can follow, so the result may "
            "be wrong beyond its error bar: shorten the time, or average the fastest cycle"
        )
    return timeline


def _fields(dynamics: "Dynamics", velocities: Sequence[Field]) -> list[Field]:
    """The coefficients that are functions, each as a function of (t, x) alone."""
    equation = dynamics.equation
    named = {name: getattr(equation, name) for name in ("rate", "boundary", "obstacle")}
    drift = equation.drift
    if transport := transport_of(equation):
        # Its own drift and rate are costly, and change only when the velocity or the noise does.
        del named["rate"]
        drift = transport.velocity
    pairs = [*named.items(), *(("drift", velocity) for velocity in (drift, *velocities))]
    fields: list[Field] = [partial(_read, *pair) for pair in pairs if callable(pair[1])]
    if dynamics.constant_factor is None:
        fields.append(lambda t, x: dynamics.coefficients.volatility(t, x).entries(x))
    if (source := equation.source) is not None:
        u = dynamics.payoff(probes.probed(dynamics.start)).nan_to_num() + TRIAL_U
        z = TRIAL_Z * probes.offsets(dynamics.x).flip(0)

        def read_source(t: Tensor, x: Tensor) -> Tensor:
            rows = torch.arange(len(x), device=x.device)
            trial_u = u[rows.where(rows < len(u), 0)].to(x)  # The others lie around the first.
            trial_z = z[rows % probes.NEAR_OFFSETS].to(x)
            return call("source", source, x.shape[:1], t, x, trial_u, trial_z)

        fields.append(read_source)
    return fields


def _read(name: str, function: Field, t: Tensor, x: Tensor) -> Tensor:
    return call(name, function, x.shape if name == "drift" else x.shape[:1], t, x)
