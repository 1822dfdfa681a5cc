"""An equation as its paths see it: in elapsed time, and in coordinates that steady the noise."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.equations import guesses, placement, probes
from metagen.pde.equations.coefficients import Coefficients
from metagen.pde.equations.conservation import transport_of, with_own_noise
from metagen.pde.equations.domains import Domain
from metagen.pde.equations.equation import Equation
from metagen.pde.equations.events import find_timeline
from metagen.pde.equations.guesses import ADDITIVE, GEOMETRIC, LINEAR, Guesses
from metagen.pde.equations.inputs import as_tensor, call
from metagen.pde.equations.timeline import RESOLUTION, Timeline, subdivide
from metagen.pde.equations.volatility import Factor, Geometric, Lamperti
from metagen.pde.equations.walls import Walls
from metagen.stochastic.processes import Field, Process

DATE_TOLERANCE = 4 * RESOLUTION  # The timeline merges knots up to three resolutions apart.


class Dynamics(Process):
    """The process dY = drift(s, Y) ds + factor(s, Y) dW behind u(t, x), for points x (n, dim).

        u(t, x) = E[ D(duration) payoff(Y) + ∫ D(s) source ds ],    D(s) = exp(−∫₀ˢ rate)

    Paths leave `start` at s = 0. Coefficients are read at `clock(s)`: t + s in terminal-value
    form, t − s in initial-value form. Y is X itself, or ψ(X) under a change of variable. For an
    elliptic equation, `duration` is only the time scale on which paths begin to exit.

    Args:
        equation: The equation.
        t: One time.
        x: The points, (n, dim).
        watched: More velocities `v(t, x)` whose events and cycles the time grid must follow.
        ruled_out: The `guesses` that are not to be made.

    Attributes:
        change: The change of variable ψ, given or guessed.
        constant_factor: The volatility of Y, unless the equation gives a function.
        domain: The walls that absorb, in path coordinates.
        walls: Those that reflect or are periodic.
        transport: What moves the probability, if u is a density.

    Raises:
        InputError: If a function fails, or the time or a point is out of the equation's range.
    """

    change: Lamperti | None
    domain: Domain | None
    walls: Walls | None

    def __init__(
        self,
        equation: Equation,
        t: Any,
        x: Tensor,
        watched: Sequence[Field] = (),
        ruled_out: frozenset[str] = frozenset(),
    ) -> None:
        self.equation = with_own_noise(equation)
        self.transport = transport_of(self.equation)
        self.timeline = Timeline()
        self.guesses = Guesses(ruled_out)
        self.drift = lambda s, y: self.ito(self.coefficients.velocity, s, y)
        try:
            self._place(t, x)
        except InputError as error:
            if not isinstance(error.__cause__, RuntimeError):
                raise
            # A function that multiplies by a matrix of its own accepts one precision only.
            try:
                self._place(t, x.float() if x.dtype == torch.float64 else x.double())
            except InputError:
                raise error from error.__cause__
        if not equation.elliptic:
            self.timeline = find_timeline(self, watched)

    @property
    def cells(self) -> int:
        """The parts into which breaks, events and cycles cut the time.

        A grid needs that many steps; twice as many if every other node is to serve as a second.
        """
        return len(self.timeline.knots) + 1

    @property
    def autonomous(self) -> bool:
        """Whether the coefficients are the same at every time."""
        return self.timeline.autonomous

    def grid(self, steps: int) -> Tensor:
        """The elapsed times of max(steps, cells) steps, among which are the ends of every cell.

        Steps are even within a cell. `grid(2 * n)[::2]` is `grid(n)`, if n is at least `cells`.
        """
        if self.cells == 1:
            return self.duration * torch.linspace(0, 1, steps + 1, dtype=torch.float64).to(self.x)
        knots = self.elapsed(self.timeline.knots).sort().values
        return subdivide(torch.cat([0 * knots[:1], knots, self.duration[None]]), steps)

    def elapsed(self, times: Sequence[float]) -> Tensor:
        """How long paths take to reach each of `times` on the equation's clock."""
        ahead = self.x.new_tensor(times) - self.t
        return ahead if self.equation.initial is None else -ahead

    def just_before(self, s: Tensor) -> Tensor:
        """Where to read the coefficients for a step that ends at `s`, in case they jump there."""
        return s - 2 * self.timeline.nudge if self.timeline.nudge else s

    @property
    def start(self) -> Tensor:
        """The points in path coordinates."""
        return self.x if self.change is None else self.change.forward(self.x)

    def clock(self, s: Tensor) -> Tensor:
        """The equation's own time after `s` has elapsed along a path: past any jump at `s`."""
        if self.equation.elliptic:
            return torch.zeros_like(s)
        s = s + self.timeline.nudge if self.timeline.nudge else s
        return self.t + s if self.equation.initial is None else (self.t - s).clamp_min(0)

    def position(self, y: Tensor) -> Tensor:
        """The point x that the path coordinate `y` stands for."""
        return y if self.change is None else self.change.inverse(y)

    def push(self, y: Tensor, velocity: Tensor) -> Tensor:
        """What adding `velocity` to the equation's drift adds to the drift of Y."""
        return velocity if self.change is None else velocity / self.change.derivatives(y)[1]

    def ito(self, velocity: Field, s: Tensor, y: Tensor) -> Tensor:
        """The drift of Y when X has the drift `velocity(t, x)`, by Itô's lemma."""
        if self.change is None:
            return velocity(self.clock(s), y)
        if self.change.inverse is torch.exp:  # The same formula, in half the operations.
            x = y.exp()
            correction = 0.5 * self.factor(s, y).variances()
            return torch.addcdiv(-correction, velocity(self.clock(s), x), x)
        x, slope, curvature = self.change.derivatives(y)
        correction = 0.5 * self.factor(s, y).variances() * curvature
        return (velocity(self.clock(s), x) - correction) / slope

    def factor(self, s: Tensor, y: Tensor) -> Factor:
        """The volatility of Y."""
        if self.constant_factor is not None:
            return self.constant_factor
        factor = self._varying_factor(s, y)
        if unsettled := self.guesses.unsettled(ADDITIVE, GEOMETRIC):
            with torch.no_grad():
                if not guesses.same_factor(factor, self._varying_factor(s, self.start[:1])):
                    self.guesses.disproved |= unsettled
        return factor

    def rate(self, s: Tensor, y: Tensor) -> Tensor:
        """r, with shape () or y.shape[:-1]."""
        return self._scalar("rate", s, y)

    def boundary(self, s: Tensor, y: Tensor) -> Tensor:
        """u on the domain's surface, with shape () or y.shape[:-1]."""
        return self._scalar("boundary", s, y)

    def source(self, s: Tensor, y: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """f, with shape y.shape[:-1]. A change of variable leaves z = σᵀ∇u as it is."""
        if self.equation.source is None:
            return torch.zeros_like(u)
        read = partial(
            call, "source", self.equation.source, u.shape, self.clock(s), self.position(y)
        )
        if self.guesses.unsettled(LINEAR):
            if (value := guesses.without_reading(read, u, z)) is not None:
                return value
            self.guesses.disproved.add(LINEAR)
        return read(u, z)

    def payoff(self, y: Tensor) -> Tensor:
        """The initial or terminal condition, with shape y.shape[:-1]. Zero if there is none.

        It is no less than an obstacle that holds at that time.
        """
        if self.equation.elliptic:
            return y.new_zeros(y.shape[:-1])
        name = "terminal" if self.equation.initial is None else "initial"
        payoff = call(name, getattr(self.equation, name), y.shape[:-1], self.position(y))
        if not self.exercisable(self.duration.item()):
            return payoff
        return payoff.maximum(self.obstacle(self.duration, y))

    def obstacle(self, s: Tensor, y: Tensor) -> Tensor:
        """What stopping pays, with shape y.shape[:-1]. At a jump it is the better side's value."""
        read = partial(call, "obstacle", cast(Field, self.equation.obstacle), y.shape[:-1])
        x = self.position(y)
        nudge = self.timeline.nudge
        if self.equation.exercise is not None:
            dates = self.x.new_tensor(self.equation.exercise_times)
            return read(dates[(dates - self.clock(s)).abs().argmin()], x)
        if not nudge:
            return read(self.clock(s), x)
        before = (s - 2 * nudge).clamp_min(-nudge)
        after = s.minimum(self.duration - nudge)
        return torch.maximum(read(self.clock(before), x), read(self.clock(after), x))

    def exercisable(self, s: float) -> bool:
        """Whether an obstacle holds after `s` has elapsed."""
        if self.equation.exercise is None:
            return self.equation.obstacle is not None
        misses = (self.elapsed(self.equation.exercise_times) - s).abs()
        return bool(misses.min() <= DATE_TOLERANCE * (self.t + self.duration))

    def step(self, s: Tensor, h: Tensor, y: Tensor, dw: Tensor) -> Tensor:
        return torch.addcmul(y + self.factor(s, y).times(dw), self.drift(s, y), h[..., None])

    def with_drift(self, drift: Field) -> "Dynamics":
        """The process with the same noise and another drift of Y."""
        other = copy(self)
        other.drift = drift
        return other

    def at(self, rows: Tensor) -> "Dynamics":
        """The same equation at some of the points."""
        return self.around(self.x[rows])

    def around(self, x: Tensor) -> "Dynamics":
        """The same equation at other points, which are near these and inside the domain."""
        other = copy(self)
        other.x = x
        for name in ("stiffness", "spectral_radius"):
            other.__dict__.pop(name, None)
        return other

    def corrected(self) -> "Dynamics":
        """The same equation and points, without the guesses that the paths disproved."""
        ruled_out = self.guesses.ruled_out | self.guesses.disproved
        return Dynamics(self.equation, self.t, self.x, ruled_out=ruled_out)

    def trial_states(self) -> Tensor:
        """States around each point, out to several times the reach of its paths."""
        return probes.trial_states(self)

    @cached_property
    def records_graph(self) -> bool:
        """Whether autograd follows the paths, to reach a point, the time or a coefficient."""
        y = self.start
        span = self.duration
        return torch.is_grad_enabled() and self.step(0 * span, span, y, y).requires_grad

    @cached_property
    def additive(self) -> bool:
        """Whether the volatility of Y is the same at every state. `factor` checks this guess."""
        if self.constant_factor is not None:
            return True
        return self.guesses.make(ADDITIVE, partial(guesses.looks_additive, self))

    @cached_property
    def linear(self) -> bool:
        """Whether the source ignores u and z. `source` checks this guess."""
        if self.equation.source is None:
            return True
        return self.guesses.make(LINEAR, partial(guesses.looks_linear, self))

    @cached_property
    def homogeneous(self) -> bool:
        """Whether the coefficients of Y are the same at every time and state."""
        simple = self.autonomous and self.additive and self.linear
        return simple and guesses.looks_homogeneous(self)

    @cached_property
    def stiffness(self) -> float:
        """How fast the drift changes with the state, near the points."""
        return probes.stiffness(self)

    @cached_property
    def spectral_radius(self) -> float:
        """Of the drift's Jacobian, at the points."""
        return probes.spectral_radius(self)

    @cached_property
    def crossing_time(self) -> float:
        """How long the noise takes from wall to wall; infinite if steps of any length are exact."""
        return probes.crossing_time(self)

    def _place(self, t: Any, x: Tensor) -> None:
        """Set everything that depends on the precision of `x`."""
        equation = self.equation
        self.x = x
        self.t = as_tensor("t", t).to(x)
        self.duration = x.new_ones(())
        if not equation.elliptic:
            self.duration = placement.time_to_condition(equation, self.t)
        self.coefficients = Coefficients(equation, x)
        self.constant_factor = self.coefficients.constant_factor
        self.change = self.coefficients.change
        placement.check_inside(equation, x)
        if self.change is not None:
            placement.check_change(self.change, x)
        placement.try_functions(self)
        looks_geometric = partial(guesses.looks_geometric, self)
        if self.constant_factor is None and self.guesses.make(GEOMETRIC, looks_geometric):
            self.change = Geometric(1.0)
        self.domain = self.walls = None
        if equation.domain is None:
            return
        self.domain, self.walls = equation.domain.placed(x, self.change)
        if self.domain is None:
            placement.check_without_exit(self)
        elif equation.elliptic:
            self.duration = placement.exit_time_scale(self)

    def _varying_factor(self, s: Tensor, y: Tensor) -> Factor:
        x = self.position(y)
        factor = self.coefficients.volatility(self.clock(s), x)
        return factor if self.change is None else Factor(factor.scale / x, factor.matrix)

    def _scalar(self, name: str, s: Tensor, y: Tensor) -> Tensor:
        if name in self.coefficients.constants:  # This spares each step the change of variable.
            return self.coefficients.constants[name].reshape(())
        return self.coefficients.scalar(name, self.clock(s), self.position(y))
