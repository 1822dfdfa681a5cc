"""An equation as its paths see it: in elapsed time, and in coordinates that steady the noise."""

import math
from collections.abc import Sequence
from copy import copy
from functools import cached_property, lru_cache, partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from metagen.errors import InputError, warn
from metagen.pde.equations.conservation import conserves_mass
from metagen.pde.equations.domains import Domain
from metagen.pde.equations.equation import Equation, Source, correlation_tril
from metagen.pde.equations.inputs import all_finite, as_tensor, call
from metagen.pde.equations.timeline import RESOLUTION, Timeline, reads_time, scan, subdivide
from metagen.pde.equations.volatility import Factor, Geometric, Lamperti, MatrixVolatility
from metagen.pde.equations.walls import Walls
from metagen.stochastic.processes import Field, Process
from metagen.stochastic.seeding import generator, normal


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

    Raises:
        InputError: If a function fails, or the time or a point is out of the equation's range.
    """

    change: Lamperti | None
    constant_factor: Factor | None
    domain: Domain | None  # The walls that absorb,
    walls: Walls | None  # and those that do not.

    def __init__(
        self, equation: Equation, t: Any, x: Tensor, watched: Sequence[Field] = ()
    ) -> None:
        self.equation, self.timeline = equation, Timeline()
        self.drift = lambda s, y: self.ito(self._velocity, s, y)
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
            self._scan(watched)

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
            return torch.addcdiv(
                -0.5 * self.factor(s, y).variances(), velocity(self.clock(s), x), x
            )
        x, slope, curvature = self.change.derivatives(y)
        return (
            velocity(self.clock(s), x) - 0.5 * self.factor(s, y).variances() * curvature
        ) / slope

    def factor(self, s: Tensor, y: Tensor) -> Factor:
        """The volatility of Y."""
        if self.constant_factor is not None:
            return self.constant_factor
        x = self.position(y)
        factor = self._volatility(self.clock(s), x)
        return factor if self.change is None else Factor(factor.scale / x, factor.matrix)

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
        return call("source", self.equation.source, u.shape, self.clock(s), self.position(y), u, z)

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
        x, nudge = self.position(y), self.timeline.nudge
        if self.equation.exercise is not None:
            dates = self.x.new_tensor(self.equation.exercise_times)
            return read(dates[(dates - self.clock(s)).abs().argmin()], x)
        if not nudge:
            return read(self.clock(s), x)
        sides = (s - 2 * nudge).clamp_min(-nudge), s.minimum(self.duration - nudge)
        return torch.maximum(*(read(self.clock(side), x) for side in sides))

    def exercisable(self, s: float) -> bool:
        """Whether an obstacle holds after `s` has elapsed."""
        if self.equation.exercise is None:
            return self.equation.obstacle is not None
        misses = (self.elapsed(self.equation.exercise_times) - s).abs()
        return bool(misses.min() <= 4 * RESOLUTION * (self.t + self.duration))

    def step(self, s: Tensor, h: Tensor, y: Tensor, dw: Tensor) -> Tensor:
        return torch.addcmul(y + self.factor(s, y).times(dw), self.drift(s, y), h[..., None])

    def with_drift(self, drift: Field) -> "Dynamics":
        """The process with the same noise and another drift of Y."""
        other = copy(self)
        other.drift = drift
        return other

    # The properties below come from trial calls. They pick a scheme and a first step count, and
    # never stand in for a function: a wrong guess costs steps, which the bias check then adds.

    @cached_property
    def records_graph(self) -> bool:
        """Whether autograd follows the paths, to reach a point, the time or a coefficient."""
        y, span = self.start, self.duration
        return torch.is_grad_enabled() and self.step(0 * span, span, y, y).requires_grad

    @cached_property
    def additive(self) -> bool:
        """Whether the volatility of Y is the same at every state."""
        if self.constant_factor is not None:
            return True
        y = self.trial_states()
        return all(_level(self.factor(s, y).entries(y)) for s in self._instants)

    @cached_property
    def homogeneous(self) -> bool:
        """Whether the coefficients of Y are the same at every time and state."""
        if not (self.autonomous and self.additive and self.linear):
            return False
        y, s = self.trial_states().detach(), self._instants[0]
        drift, noise = self.drift(s, y), self.factor(s, y).variances() / self.duration
        steady = ((drift - drift[:1]).square() <= 1e-10 * (drift.square() + noise)).all()
        rate, source = self.rate(s, y).expand(len(y)), self.source(s, y, y[:, 0], y)
        return bool(steady) and _level(rate) and _level(source)

    @cached_property
    def linear(self) -> bool:
        """Whether the source ignores u and z, both in its graph and in its values."""
        if self.equation.source is None:
            return True
        y = self.trial_states().detach()
        with torch.enable_grad():
            z = (4 * self._scatter).sinh().clamp(-1e9, 1e9).requires_grad_()
            trials = [self.source(s, y, v[:, 0], v) for v in (z, -z, 0 * z) for s in self._instants]
            values = torch.cat(trials).reshape(3, -1)
            total = values.sum() + 0 * torch.ones((), requires_grad=True)
            unused = torch.autograd.grad(total, z, allow_unused=True, retain_graph=True)[0] is None
        return unused and _level(values.nan_to_num())

    @cached_property
    def stiffness(self) -> float:
        """How fast the drift changes with the state, close to the first point."""
        y, offsets, s = self.start[:1], self._scatter[:8], self._instants[0]
        changes = (self.drift(s, y + offsets) - self.drift(s, y)).norm(dim=-1)
        return (changes / offsets.norm(dim=-1)).nan_to_num(0, 0).median().item()

    @cached_property
    @torch.no_grad()
    def spectral_radius(self) -> float:
        """Of the drift's Jacobian at the first point, from two steps of the power method.

        Unlike `stiffness`, it does not grow when the coordinates have very different units.
        """
        y, offsets, s = self.start[:1], self._scatter[:8], self._instants[0]
        level, lengths, growth = self.drift(s, y), offsets.norm(dim=-1, keepdim=True), []
        for _ in range(2):
            changes = self.drift(s, y + offsets) - level
            growth.append(changes.norm(dim=-1, keepdim=True) / lengths)
            offsets = (changes / growth[-1]).nan_to_num(0, 0, 0)
        return (growth[0] * growth[1]).nan_to_num(0, 0).median().sqrt().item()

    @cached_property
    def crossing_time(self) -> float:
        """How long the noise takes from one reflecting or periodic wall to the next.

        Longer steps spread paths evenly whatever the drift is, and two such grids would agree. It
        is infinite where steps of any length are exact.
        """
        y = self.start[:1].detach()
        factor = self.factor(self._instants[0], y)
        plain = self.constant_factor and not (self.change or factor.matrix is not None)
        if self.walls is None or (self.walls.separable and plain and self.equation.drift is None):
            return math.inf
        return self.walls.crossing_time(factor.variances().expand_as(y)[0])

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

    def trial_states(self) -> Tensor:
        """States around the first point, out to several times the reach of its paths."""
        y = self.start[:1].detach().expand_as(self._scatter)
        return y + self.factor(self._instants[0], y).times(self.duration.sqrt() * self._scatter)

    @cached_property
    def _scatter(self) -> Tensor:
        """Trial offsets (32, dim), from tiny to about ten."""
        return self.x.new_tensor(_trial_offsets(self.equation.dim))

    @property
    def _instants(self) -> Tensor:
        """Trial times that no period divides, and one in each of up to 16 cells."""
        spread = self.duration.detach() * self.x.new_tensor([0.0137, 0.3819, 0.7071, 0.9871])
        if self.cells == 1:
            return spread
        return torch.cat(
            [spread, self.grid(2 * self.cells).detach()[1::2][:: 1 + self.cells // 17]]
        )

    @torch.no_grad()
    def _scan(self, watched: Sequence[Field]) -> None:
        """Watch each coefficient at the first and last points, and at some states around them."""
        equation, x = self.equation, self.x[:1]
        named = [(name, getattr(equation, name)) for name in ("rate", "boundary", "obstacle")]
        if conserves_mass(equation):  # Its rate is costly, and changes only when the drift does.
            named.clear()
        named += [("drift", velocity) for velocity in (equation.drift, *watched)]
        fields: list[Field] = [partial(_read, *pair) for pair in named if callable(pair[1])]
        if self.constant_factor is None:
            fields.append(lambda t, x: self._volatility(t, x).entries(x))
        if equation.source is not None:
            u = self.payoff(self.start[:1]).nan_to_num() + 0.1
            fields.append(partial(_read_source, equation.source, u, self._scatter / 8))
        if fields := [field for field in fields if reads_time(field, x)]:
            around = self.trial_states()[[21, 23, 25, 26, 27, 28] if equation.dim <= 16 else [25]]
            x = torch.cat([self.x[[0, -1]], self.position(around)])
        now, span = self.t.item(), self.duration.item()
        first, last = (now, now + span) if equation.initial is None else (0.0, now)
        breaks = equation.break_times + equation.exercise_times
        self.timeline = scan(fields, x, first, last, breaks)
        if not self.timeline.resolved:
            warn(
                "the coefficients change faster in time than a grid can follow, so the result may "
                "be wrong beyond its error bar: shorten the time, or average the fastest cycle"
            )

    def _place(self, t: Any, x: Tensor) -> None:
        equation = self.equation
        self.__dict__.pop("_scatter", None)
        self.x, self.t = x, as_tensor("t", t).to(x)
        self.duration = x.new_ones(()) if equation.elliptic else _duration(equation, self.t)
        self._constants = {
            name: as_tensor(name, 0.0 if value is None else value).to(x)
            for name in ("drift", "rate", "boundary")
            if not callable(value := getattr(equation, name))
        }
        self._place_noise()
        self._try_functions()
        if self.constant_factor is None and self._looks_geometric():
            self.change = Geometric(1.0)
        self.domain, self.walls = None, None
        if equation.domain is not None:
            self.domain, self.walls = equation.domain.placed(x, self.change)
            self._place_in(equation.domain)

    def _place_noise(self) -> None:
        volatility, correlation = self.equation.volatility, self.equation.correlation
        self._correlation_tril = None
        if correlation is not None:
            self._correlation_tril = correlation_tril(correlation, self.equation.dim).to(self.x)
        self.change = volatility if isinstance(volatility, Lamperti) else None
        self.constant_factor = None
        if not (callable(volatility) or isinstance(volatility, MatrixVolatility)):
            scale = self.change.scale if self.change else volatility
            scale, one = as_tensor("volatility", scale).to(self.x), self.x.new_ones(())
            full = scale.ndim == 2
            self.constant_factor = (
                Factor(one, scale) if full else Factor(scale, self._correlation_tril)
            )
        start, exact = self.start, self.change is None or isinstance(self.change, Geometric)
        undone = exact or torch.allclose(self.position(start), self.x, 1e-3, 1e-5)
        if not (undone and all_finite(start)):
            raise InputError(
                "the volatility's change of variable fails at x: Geometric needs positive "
                "points, and Lamperti needs inverse(forward(x)) = x"
            )

    def _place_in(self, domain: Domain) -> None:
        y, equation = self.start.detach(), self.equation
        slack = 1e-6 * (1 + self.x.abs().amax(-1, keepdim=True))
        outside = ~(domain.gaps(self.x) >= -slack)[:, 0]
        if outside.any():
            raise InputError(
                f"{int(outside.sum())} of the points lie outside the domain, such as "
                f"{self.x[outside][0, :6].tolist()}; a Domain's distance is negative inside"
            )
        if self.domain is None:
            if equation.boundary is not None:
                raise InputError("boundary= is u on absorbing walls, and this domain has none")
            if equation.elliptic and self.linear and self._constants.get("rate", 1) <= 0:
                raise InputError(
                    "with no absorbing wall, an elliptic equation needs a positive rate"
                )
        elif equation.elliptic:
            nudged = y + 1e-3 * self._scatter[:1]  # The centre of a ball has no normal.
            variances = self.domain.variances(nudged, self.factor(self._instants[0], y)).detach()
            gaps = self.domain.gaps(y).detach()
            reach = (gaps.square() / variances).nan_to_num(0, 0)
            nearest = reach.where(reach > 0, torch.inf).amin(-1).nan_to_num(0, 0).max()
            self.duration = nearest / self.equation.dim if nearest > 0 else self.duration

    def _try_functions(self) -> None:
        """Call each function once, on a batch whose length cannot be mistaken for `dim`."""
        y = self.start[:1].detach().repeat(2 if self.equation.dim == 3 else 3, 1)
        s = 0.0137 * self.duration.detach()
        for function in (self.drift, self.factor, self.rate, self.boundary):
            function(s, y)
        self.source(s, y, self.payoff(y), torch.zeros_like(y))
        if self.equation.obstacle is not None:
            self.obstacle(s, y)

    def _looks_geometric(self) -> bool:
        """Whether σ is proportional to x and the drift vanishes with x, so paths stay positive."""
        if (
            not (self.x > 0).all()
            or getattr(self.equation.domain, "walls", "absorbing") != "absorbing"
        ):
            return False
        x, small = self.x[:1].detach(), self._scatter <= 0
        spread, near_zero = x * self._scatter.exp(), torch.where(small, 1e-12 * x, x)
        for t in self.clock(self._instants):
            factor = self._volatility(t, spread)
            relative = Factor(factor.scale / spread, factor.matrix).entries(spread)
            leak = self._velocity(t, near_zero).abs() * self.duration / x
            if not (_level(relative) and relative.any() and (leak[small] < 1e-6).all()):
                return False
        return True

    def _scalar(self, name: str, s: Tensor, y: Tensor) -> Tensor:
        if name in self._constants:
            return self._constants[name].reshape(())
        function = getattr(self.equation, name)
        return call(name, function, y.shape[:-1], self.clock(s), self.position(y))

    def _velocity(self, t: Tensor, x: Tensor) -> Tensor:
        if "drift" in self._constants:
            return self._constants["drift"].expand_as(x)
        return call("drift", self.equation.drift, x.shape, t, x)

    def _volatility(self, t: Tensor, x: Tensor) -> Factor:
        volatility = self.equation.volatility
        if isinstance(volatility, MatrixVolatility):
            matrix = call("volatility", volatility.function, (*x.shape, x.shape[-1]), t, x)
            return Factor(x.new_ones(()), matrix)
        return Factor(call("volatility", volatility, x.shape, t, x), self._correlation_tril)


@lru_cache(16)
def _trial_offsets(dim: int) -> np.ndarray:
    sizes = torch.logspace(-2, 0.7, 32, dtype=torch.float32, device="cpu")[:, None]
    return (sizes * normal((32, dim), sizes, generator(0))).numpy()


def _read(name: str, function: Field, t: Tensor, x: Tensor) -> Tensor:
    return call(name, function, x.shape if name == "drift" else x.shape[:1], t, x)


def _read_source(source: Source, u: Tensor, z: Tensor, t: Tensor, x: Tensor) -> Tensor:
    return call("source", source, x.shape[:1], t, x, u.to(x).expand(len(x)), z[-len(x) :].to(x))


def _duration(equation: Equation, t: Tensor) -> Tensor:
    horizon = as_tensor("horizon", t if equation.horizon is None else equation.horizon).to(t)
    if not 0 <= t.item() <= horizon.item() * (1 + 1e-6):
        end = "∞)" if equation.horizon is None else f"{horizon.item():g}]"
        raise InputError(f"t = {t.item():g} is outside the equation's horizon, [0, {end}")
    return t if equation.initial is not None else (horizon - t).clamp_min(0)


def _level(rows: Tensor) -> bool:
    """Whether all rows agree, up to rounding."""
    return torch.allclose(rows, rows[:1], rtol=1e-5, atol=0)
