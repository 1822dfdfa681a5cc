"""A control problem, and its paths under a mixture of scenarios."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from metagen.errors import InputError, check_count
from metagen.pde.equations.equation import MAX_DIM, Payoff
from metagen.pde.equations.inputs import as_tensor, call
from metagen.pde.montecarlo.integration import integrate
from metagen.pde.montecarlo.noise import Antithetic
from metagen.stochastic.girsanov import log_weight
from metagen.stochastic.processes import Field
from metagen.stochastic.seeding import positions

MAX_SCENARIOS = 256


@dataclass(frozen=True, eq=False)
class Control:
    """Choose a(t, X) to maximise E[utility(X) at `horizon` + ∫ reward(t, X, a) dt], where

        dX = drift(t, X, a) dt + shock(t, X, a, dW),    X₀ = start.

    Args:
        start: The state at time 0: a number, or (dim,).
        horizon: The time at which the utility is paid.
        drift: `drift(t, x, a)`, with the shape of `x`, (rows, dim).
        shock: `shock(t, x, a, dw)`: the volatility times `dw`, with the shape of `x`.
        utility: `utility(x)`, (rows,).
        reward: `reward(t, x, a)`, a number or (rows,). There is none by default.
        actions: The length of `a`. Scale the actions to be of order one, and bound them inside
            your functions if they have limits.
        noises: The length of `dw`.

    Raises:
        InputError: If an argument has the wrong type, shape or sign.
    """

    start: Any
    _: KW_ONLY
    horizon: float
    drift: Callable[[Tensor, Tensor, Tensor], Tensor]
    shock: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
    utility: Payoff
    reward: Callable[[Tensor, Tensor, Tensor], Tensor | float] = lambda t, x, a: 0.0
    actions: int = 1
    noises: int = 1

    def __post_init__(self) -> None:
        start, horizon = as_tensor("start", self.start), as_tensor("horizon", self.horizon)
        if start.ndim > 1 or not start.numel():
            raise InputError(f"start has shape {tuple(start.shape)}, but must be one state")
        if horizon.ndim or horizon <= 0:
            raise InputError(f"horizon must be a positive number, not {self.horizon!r}")
        for name in ("actions", "noises"):
            check_count(name, getattr(self, name), high=MAX_DIM)
        for name in ("drift", "shock", "utility", "reward"):
            if not callable(getattr(self, name)):
                raise InputError(f"{name} must be a function, not {getattr(self, name)!r}")


class ControlledSDE:
    """A control problem whose paths each follow one scenario, and are weighted for all of them.

    Against this mixture no weight exceeds the number of scenarios, however far apart they are.
    """

    def __init__(self, control: Control, scenarios: Any, steps: int, device: torch.device) -> None:
        if not isinstance(control, Control):
            raise InputError(f"a policy needs a pde.Control, not {type(control).__name__}")
        if not (hasattr(scenarios, "__len__") and len(scenarios)):
            raise InputError(f"scenarios must be a list of drifts of the noise, not {scenarios!r}")
        check_count("the number of scenarios", len(scenarios), high=MAX_SCENARIOS)
        self.control, self.steps = control, steps
        self.start = as_tensor("start", control.start).detach().float().reshape(-1).to(device)
        self.scenarios = [each if callable(each) else self._constant(each) for each in scenarios]

    def simulate(self, policy: Field, pairs: int, rng: torch.Generator) -> tuple[Tensor, ...]:
        """Return each path's gain, its weights (scenarios, paths) and its last state."""
        control, rows, count = self.control, torch.arange(2 * pairs), len(self.scenarios)
        own = positions(count, pairs, rng).repeat(2)
        x = self.start.expand(len(rows), -1)
        gains, logs = x.new_zeros(len(x)), x.new_zeros(count, len(x))

        def step(t: Tensor, h: Tensor, db: Tensor) -> None:
            nonlocal x, gains, logs
            a = policy(t, x)
            thetas = torch.stack([call("a scenario", f, db.shape, t, x) for f in self.scenarios])
            logs = logs + log_weight(thetas - thetas[own, rows], db, h)
            dw = db + h * thetas[own, rows]
            gains = gains + h * self._call("reward", gains.shape, t, x, a)
            drift = self._call("drift", x.shape, t, x, a)
            x = x + h * drift + self._call("shock", x.shape, t, x, a, dw)

        times = control.horizon * torch.linspace(0, 1, self.steps + 1).to(x)
        draws = Antithetic(pairs, x.new_empty(control.noises), rng).draws(2, self.steps)
        integrate([step], times, draws)
        return gains + call("utility", control.utility, gains.shape, x), count * logs.softmax(0), x

    def _call(self, name: str, shape: torch.Size, t: Tensor, x: Tensor, *rest: Tensor) -> Tensor:
        return call(name, lambda t, x: getattr(self.control, name)(t, x, *rest), shape, t, x)

    def _constant(self, scenario: Any) -> Field:
        theta = as_tensor("a scenario", scenario)
        return lambda t, x: theta


def finite(gains: Tensor) -> Tensor:
    """Return `gains`, or raise an `InputError` if one is NaN or infinite."""
    if not gains.isfinite().all():
        raise InputError(
            "the utility is NaN or infinite on some paths: keep the state in its range"
        )
    return gains
