"""An equation as its paths see it: in elapsed time, and in coordinates that steady the noise."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.pde.equation import Equation, as_tensor, correlation_root
from metagen.pde.volatility import Factor, Geometric, Lamperti, MatrixVolatility
from metagen.stochastic.processes import Process
from metagen.stochastic.seeding import generator, normal


class Dynamics(Process):
    """The process dY = drift(s, Y) ds + factor(s, Y) dW behind u(t, x), for points x (n, dim).

        u(t, x) = E[ D(duration) payoff(Y) + ∫ D(s) source ds ],    D(s) = exp(−∫₀ˢ rate)

    Paths leave `start` at s = 0. Coefficients are read at `clock(s)`: t + s in terminal-value
    form, t − s in initial-value form. Y is X itself, or ψ(X) under a change of variable.
    """

    def __init__(self, equation: Equation, t: Any, x: Tensor) -> None:
        self.equation = equation
        self.drift = self._drift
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

    def clock(self, s: Tensor) -> Tensor:
        """The equation's own time after `s` has elapsed along a path."""
        return self.t + s if self.equation.initial is None else (self.t - s).clamp_min(0)

    def position(self, y: Tensor) -> Tensor:
        """The point x that the path coordinate `y` stands for."""
        return y if self.change is None else self.change.inverse(y)

    def push(self, y: Tensor, velocity: Tensor) -> Tensor:
        """What adding `velocity` to the equation's drift adds to the drift of Y."""
        return velocity if self.change is None else velocity / self.change.derivatives(y)[1]

    def factor(self, s: Tensor, y: Tensor) -> Factor:
        """The volatility of Y."""
        if self.constant_factor is not None:
            return self.constant_factor
        x = self.position(y)
        factor = self._volatility(s, x)
        return factor if self.change is None else Factor(factor.scale / x, factor.matrix)

    def rate(self, s: Tensor, y: Tensor) -> Tensor:
        """r, with shape () or y.shape[:-1]."""
        if "rate" in self._constants:
            return self._constants["rate"].reshape(())
        return _call("rate", self.equation.rate, y.shape[:-1], self.clock(s), self.position(y))

    def source(self, s: Tensor, y: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """f, with shape y.shape[:-1]. A change of variable leaves z = σᵀ∇u as it is."""
        if self.equation.source is None:
            return torch.zeros_like(u)
        return _call("source", self.equation.source, u.shape, self.clock(s), self.position(y), u, z)

    def payoff(self, y: Tensor) -> Tensor:
        """The initial or terminal condition, with shape y.shape[:-1]."""
        name = "terminal" if self.equation.initial is None else "initial"
        return _call(name, getattr(self.equation, name), y.shape[:-1], self.position(y))

    def step(self, s: Tensor, h: Tensor, y: Tensor, dw: Tensor) -> Tensor:
        return torch.addcmul(y + self.factor(s, y).times(dw), self.drift(s, y), h[..., None])

    # The properties below are read from trial calls. They pick a scheme and a first step count,
    # and never stand in for a function: a wrong guess costs steps, which the bias check then adds.

    @cached_property
    def additive(self) -> bool:
        """Whether the volatility of Y is the same at every state."""
        if self.constant_factor is not None:
            return True
        states = self.start[:1] + self._scatter
        return all(_level(_flat(self.factor(s, states), states)) for s in self._instants)

    @cached_property
    def timeless(self) -> bool:
        """Whether the coefficients are the same at every time."""
        y = self.start[:1] + self._scatter[:4]
        rows = [
            [self.drift(s, y), _flat(self.factor(s, y), y), self.rate(s, y)]
            + [self.source(s, y, y[:, 0], y)]
            for s in self._instants
        ]
        return _level(torch.stack([torch.cat([part.flatten() for part in row]) for row in rows]))

    @cached_property
    def linear(self) -> bool:
        """Whether the source ignores u and z, both in its graph and in its values."""
        if self.equation.source is None:
            return True
        y = self.start[:1].detach().expand_as(self._scatter)
        with torch.enable_grad():
            z = self._scatter.sinh().requires_grad_()
            values = [self.source(s, y, z[:, 0], z) for s in self._instants]
            total = torch.stack(values).sum() + 0 * torch.ones((), requires_grad=True)
            unused = torch.autograd.grad(total, z, allow_unused=True)[0] is None
        return unused and all(bool((value == value[0]).all()) for value in values)

    @cached_property
    def _scatter(self) -> Tensor:
        """Trial offsets (32, dim), from tiny to about ten."""
        sizes = torch.logspace(-2, 0.7, 32).to(self.x)[:, None]
        return sizes * normal((32, self.equation.dim), self.x, generator(0))

    @property
    def _instants(self) -> Tensor:
        """Trial times that no period divides."""
        return self.duration.detach() * self.x.new_tensor([0.0137, 0.3819, 0.7071, 0.9871])

    def _place(self, t: Any, x: Tensor) -> None:
        equation, volatility = self.equation, self.equation.volatility
        self.x, self.t = x, as_tensor("t", t).to(x)
        self.duration = _duration(equation, self.t)
        given = {"drift": equation.drift, "rate": equation.rate}
        self._constants = {
            name: as_tensor(name, 0.0 if value is None else value).to(x)
            for name, value in given.items()
            if not callable(value)
        }
        self._root = None
        if equation.correlation is not None:
            self._root = correlation_root(equation.correlation, equation.dim).to(x)
        self.change = volatility if isinstance(volatility, Lamperti) else None
        self.constant_factor = None
        if not (callable(volatility) or isinstance(volatility, MatrixVolatility)):
            scale = as_tensor("volatility", self.change.scale if self.change else volatility).to(x)
            full = scale.ndim == 2
            self.constant_factor = (
                Factor(x.new_ones(()), scale) if full else Factor(scale, self._root)
            )
        self.start = x
        self._try_functions()
        if self.constant_factor is None and self._looks_geometric():
            self.change = Geometric(1.0)
        if self.change is not None:
            self.start = self.change.forward(x)
            back = self.change.inverse(self.start)
            if not (self.start.isfinite().all() and torch.allclose(back, x, 1e-3, 1e-5)):
                raise InputError(
                    "the volatility's change of variable fails at x: Geometric needs positive "
                    "points, and Lamperti needs inverse(forward(x)) = x"
                )

    def _try_functions(self) -> None:
        """Call each function once, on a batch whose length cannot be mistaken for `dim`."""
        x = self.x[:1].detach().repeat(2 if self.equation.dim == 3 else 3, 1)
        x = x if self.equation.dim != len(x) else x.repeat(2, 1)
        change, self.change, s = self.change, None, self.duration.detach() / 2
        for function in (self.drift, self.factor, self.rate):
            function(s, x)
        self.source(s, x, self.payoff(x), torch.zeros_like(x))
        self.change = change

    def _looks_geometric(self) -> bool:
        """Whether σ is proportional to x and the drift vanishes with x, so paths stay positive."""
        if not (self.x > 0).all():
            return False
        x = self.x[:1].detach()
        spread, near_zero = x * self._scatter.exp(), torch.where(self._scatter > 0, x, 1e-12 * x)
        for s in self._instants:
            factor = self._volatility(s, spread)
            leak = self._velocity(s, near_zero).abs() * self.duration / x
            relative = _flat(Factor(factor.scale / spread, factor.matrix), spread)
            if not (
                _level(relative) and relative.any() and (leak < 1e-6)[self._scatter <= 0].all()
            ):
                return False
        return True

    def _velocity(self, s: Tensor, x: Tensor) -> Tensor:
        if "drift" in self._constants:
            return self._constants["drift"].expand_as(x)
        return _call("drift", self.equation.drift, x.shape, self.clock(s), x)

    def _volatility(self, s: Tensor, x: Tensor) -> Factor:
        volatility, t = self.equation.volatility, self.clock(s)
        if isinstance(volatility, MatrixVolatility):
            matrix = _call("volatility", volatility.function, (*x.shape, x.shape[-1]), t, x)
            return Factor(x.new_ones(()), matrix)
        return Factor(_call("volatility", volatility, x.shape, t, x), self._root)

    def _drift(self, s: Tensor, y: Tensor) -> Tensor:
        """The drift of Y, by Itô's lemma."""
        if self.change is None:
            return self._velocity(s, y)
        x, slope, bend = self.change.derivatives(y)
        return (self._velocity(s, x) - 0.5 * self.factor(s, y).variances() * bend) / slope


def _duration(equation: Equation, t: Tensor) -> Tensor:
    horizon = as_tensor("horizon", t if equation.horizon is None else equation.horizon).to(t)
    if t < 0 or t > horizon * (1 + 1e-6):
        end = "∞)" if equation.horizon is None else f"{horizon.item():g}]"
        raise InputError(f"t = {t.item():g} is outside the equation's horizon, [0, {end}")
    return t if equation.initial is not None else (horizon - t).clamp_min(0)


def _call(name: str, function: Callable[..., Any], shape: tuple[int, ...], *args: Tensor) -> Tensor:
    """Call a user's function, and give its result the `shape` and type that the solver needs."""
    like = args[-1]
    try:
        result = function(*args)
        value = torch.as_tensor(result, dtype=like.dtype, device=like.device)
    except (IndexError, RuntimeError, TypeError) as error:
        given = ", ".join(str(tuple(arg.shape)) for arg in args)
        raise InputError(f"{name} failed on tensors of shape {given}: {error}") from error
    if value.shape == shape:
        return value
    rows = like.shape[:-1]
    if shape == rows and value.shape == (*rows, 1):
        return value[..., 0]
    shared = value.numel() == 1 or value.shape == shape[len(rows) :]
    if shared or (shape == like.shape and value.shape == (*rows, 1)):
        return value.expand(shape) if value.numel() > 1 else value.reshape(()).expand(shape)
    if shape == (*rows, 1) and value.shape == rows:
        return value[..., None]
    hint = "; wrap a function that returns a matrix in pde.MatrixVolatility"
    raise InputError(
        f"{name} returned shape {tuple(value.shape)} for x of shape {tuple(like.shape)}, but must "
        f"return {tuple(shape)}{hint if name == 'volatility' and value.ndim > len(shape) else ''}"
    )


def _flat(factor: Factor, y: Tensor) -> Tensor:
    """The entries of σ that can vary, one row for each state in `y`."""
    scale = factor.scale.expand_as(y)
    if factor.matrix is None or factor.matrix.ndim == 2:
        return scale
    return (scale[..., None] * factor.matrix).flatten(1)


def _level(rows: Tensor) -> bool:
    """Whether all rows agree, up to rounding."""
    return torch.allclose(rows, rows[:1], rtol=1e-5, atol=0)
