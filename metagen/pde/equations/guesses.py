"""Guesses about an equation's form, which allow a faster scheme and are checked on its paths.

Trial calls around the points make each guess. From then on, every call of the function concerned
tests it again, at the states that the paths really visit. If one fails, the solve starts afresh
without it.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from metagen import distributed
from metagen.errors import InputError
from metagen.pde.equations import probes
from metagen.pde.equations.volatility import Factor

if TYPE_CHECKING:
    from metagen.pde.equations.dynamics import Dynamics

LINEAR = "the source ignores u and z"
ADDITIVE = "the volatility does not depend on the state"
GEOMETRIC = "the volatility is proportional to x"

ROUNDING = 1e-5  # The relative difference that float32 can leave between equal values.
NEAR_ZERO = 1e-12  # Of a coordinate's size: where a geometric equation's drift must have vanished,
MAX_LEAK = 1e-6  # so that in the whole time it moves the coordinate by less than this share.
LARGEST_TRIAL = 1e9  # Of u and z: past any threshold in a source, yet its square is finite.

# What a source may do with u or z without reading its values.
_READ_SHAPE = {"shape", "size", "ndim", "dim", "numel", "__len__", "dtype", "device"}
_COPY_SHAPE = {"zeros_like", "ones_like", "full_like", "empty_like"}
_COPY_TYPE = {"new_zeros", "new_ones", "new_full", "new_empty", "new_tensor"}
_MATCH_ARGUMENT = {"to", "type_as", "expand_as", "view_as", "reshape_as"}


class WrongGuess(InputError):
    """The paths disproved a guess that their scheme relied on."""


class Guesses:
    """Which guesses a solve relies on, and which of them its paths have disproved.

    Args:
        ruled_out: Those that are not to be made.
    """

    def __init__(self, ruled_out: frozenset[str] = frozenset()) -> None:
        self.ruled_out = ruled_out
        self.relied_on: set[str] = set()
        self.disproved: set[str] = set()

    def make(self, guess: str, trial: Callable[[], bool]) -> bool:
        """Rely on `guess` from now on, if it is not ruled out and passes its `trial`."""
        holds = guess not in self.ruled_out and trial()
        if holds:
            self.relied_on.add(guess)
        return holds

    def unsettled(self, *guesses: str) -> set[str]:
        """Those of `guesses` that are relied on, and still stand."""
        return self.relied_on.intersection(guesses) - self.disproved

    def confirm(self) -> None:
        """Raise `WrongGuess` if any process has disproved one. Every process must call this."""
        if distributed.size() > 1 and self.relied_on:
            names = sorted(self.relied_on)
            counts = distributed.total(torch.tensor([int(n in self.disproved) for n in names]))
            self.disproved.update(name for name, count in zip(names, counts, strict=True) if count)
        if self.disproved:
            raise WrongGuess(f"near the points {min(self.disproved)}, but not on their paths")


class _ValuesRead(Exception):
    """A function read the values of a `_Sealed` tensor."""


class _Sealed(Tensor):
    """A tensor that gives its shape and its type, and raises if its values are read."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        on_sealed = bool(args) and isinstance(args[0], cls)
        if name == "__getitem__" and on_sealed:
            return super().__torch_function__(func, types, args, kwargs)
        harmless = _READ_SHAPE | _COPY_SHAPE | _COPY_TYPE if on_sealed else _MATCH_ARGUMENT
        if name not in harmless:
            raise _ValuesRead
        result = super().__torch_function__(func, types, args, kwargs)
        return result.as_subclass(Tensor) if isinstance(result, cls) else result


def without_reading(
    source: Callable[[Tensor, Tensor], Tensor], u: Tensor, z: Tensor
) -> Tensor | None:
    """`source(u, z)`, or None if it reads the values of either.

    No trial values could show that a source ignores u: it may react to a narrow range alone.
    """
    try:
        value = source(u.as_subclass(_Sealed), z.as_subclass(_Sealed))
    except InputError as error:
        if isinstance(error.__cause__, _ValuesRead):
            return None
        raise
    return None if isinstance(value, _Sealed) else value


def same_factor(factor: Factor, reference: Factor) -> bool:
    """Whether a volatility at many states is its `reference` at one. NaN counts as the same."""
    pairs = [(factor.scale, reference.scale)]
    if factor.matrix is not None and reference.matrix is not None and factor.matrix.ndim > 2:
        pairs.append((factor.matrix, reference.matrix))
    return not any(((each - one).abs() > ROUNDING * one.abs()).any() for each, one in pairs)


def looks_linear(dynamics: "Dynamics") -> bool:
    """Whether the source ignores u and z at the trial states."""
    y = dynamics.trial_states().detach()
    z = (4 * probes.offsets(y)).sinh().clamp(-LARGEST_TRIAL, LARGEST_TRIAL)
    z = z.repeat(len(y) // len(z), 1)
    for s in probes.instants(dynamics):

        def source(u: Tensor, z: Tensor, s: Tensor = s) -> Tensor:
            return dynamics.source(s, y, u, z)

        value = without_reading(source, z[:, 0], z)
        if value is None:
            return False
        # Compiled code can read a sealed tensor unnoticed, so the values are compared too.
        others = [source(other[:, 0], other) for other in (-z, 0 * z)]
        if not _level(torch.stack([value, *others]).nan_to_num()):
            return False
    return True


def looks_additive(dynamics: "Dynamics") -> bool:
    """Whether the volatility of the paths is the same at all the trial states."""
    y = dynamics.trial_states()
    return all(_level(dynamics.factor(s, y).entries(y)) for s in probes.instants(dynamics))


def looks_homogeneous(dynamics: "Dynamics") -> bool:
    """Whether the drift, the rate and the source are the same at all the trial states.

    The paths need not check this: it only chooses Euler's scheme, whose error is measured anyway.
    """
    y = dynamics.trial_states().detach()
    s = probes.first_instant(dynamics)
    drift = dynamics.drift(s, y)
    squared_speed = drift.square() + dynamics.factor(s, y).variances() / dynamics.duration
    steady = ((drift - drift[:1]).square() <= ROUNDING**2 * squared_speed).all()
    rate = dynamics.rate(s, y).expand(len(y))
    source = dynamics.source(s, y, y[:, 0], y)
    return bool(steady) and _level(rate) and _level(source)


def looks_geometric(dynamics: "Dynamics") -> bool:
    """Whether σ is proportional to x and the drift vanishes with x, so that paths stay positive."""
    only_absorbing = getattr(dynamics.equation.domain, "walls", "absorbing") == "absorbing"
    if not ((dynamics.x > 0).all() and only_absorbing):
        return False
    points = probes.probed(dynamics.x)
    x = points.repeat_interleave(probes.OFFSETS, 0)
    offsets = probes.offsets(x).repeat(len(points), 1)
    spread = x * offsets.exp()
    shrunk = offsets <= 0
    near_zero = torch.where(shrunk, NEAR_ZERO * x, x)
    for t in dynamics.clock(probes.instants(dynamics)):
        factor = dynamics.coefficients.volatility(t, spread)
        relative = Factor(factor.scale / spread, factor.matrix).entries(spread)
        leak = dynamics.coefficients.velocity(t, near_zero).abs() * dynamics.duration / x
        if not (_level(relative) and relative.any() and (leak[shrunk] < MAX_LEAK).all()):
            return False
    return True


def _level(rows: Tensor) -> bool:
    """Whether all rows agree, up to rounding."""
    return torch.allclose(rows, rows[:1], rtol=ROUNDING, atol=0)
