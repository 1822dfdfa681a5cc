"""A family of drifts that is linear in its coefficients."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from metagen.errors import InputError, check_count
from metagen.pde.equations.equation import Equation
from metagen.pde.equations.inputs import as_tensor, call
from metagen.stochastic.processes import Field
from metagen.stochastic.seeding import generator, uniform

MAX_TERMS = 64


class DriftFamily:
    """The drifts μ + Σ c_k basis_k(t, x), where μ is an equation's own and low ≤ c ≤ high.

    Args:
        basis: Up to 64 functions of (t, x) that each return a velocity, as a drift does.
        low: The least coefficients: a number, or one for each function.
        high: The greatest, likewise.

    Raises:
        InputError: If `basis` is not a list of functions, or the limits do not fit it.
    """

    def __init__(self, basis: Sequence[Field], low: Any = 0.0, high: Any = 1.0) -> None:
        if not (isinstance(basis, Sequence) and basis and all(map(callable, basis))):
            raise InputError(f"basis must be a list of functions of (t, x), not {basis!r}")
        check_count("the number of basis functions", len(basis), high=MAX_TERMS)
        self.basis = tuple(basis)
        self.low, self.high = self._limit("low", low), self._limit("high", high)
        if (self.low > self.high).any():
            raise InputError(f"low, {self.low.tolist()}, exceeds high, {self.high.tolist()}")

    @classmethod
    def polynomial(cls, degree: int = 2, low: Any = 0.0, high: Any = 1.0) -> "DriftFamily":
        """μ_j = c₀ + c₁x_j + c₂x_j² + …; the defaults give the paper's family.

        Args:
            degree: The highest power.
            low: The least coefficients: a number, or one for each power.
            high: The greatest, likewise.

        Returns:
            A family of degree + 1 functions.
        """
        powers = range(check_count("degree", degree, 0, MAX_TERMS - 1) + 1)
        return cls([partial(_power, power) for power in powers], low, high)

    def sample(self, count: int, seed: int | None = 0) -> Tensor:
        """Draw coefficients uniformly between `low` and `high`.

        Args:
            count: How many rows.
            seed: Equal seeds give equal rows. None gives fresh noise.

        Returns:
            A float64 tensor, (count, terms).
        """
        shape = (check_count("count", count), len(self.basis))
        return self.low.lerp(self.high, uniform(shape, self.low, generator(seed)))

    def member(self, equation: Equation, coefficients: Any) -> Equation:
        """Pick one drift of the family.

        Args:
            equation: Whose own drift is μ.
            coefficients: One row, (terms,).

        Returns:
            The equation with that drift, and no `exact`.

        Raises:
            InputError: If the coefficients have another shape.
        """
        rows = scenarios(self, coefficients)
        if len(rows) > 1:
            raise InputError(f"a member has one row of coefficients, not {len(rows)}")
        own = equation.drift
        if not (own is None or callable(own)):
            own = partial(_constant, as_tensor("drift", own))

        def drift(t: Tensor, x: Tensor) -> Tensor:
            total = torch.zeros_like(x) if own is None else call("drift", own, x.shape, t, x)
            for c, term in zip(rows[0].to(x), terms(self, t, x), strict=True):
                total = torch.addcmul(total, c, term)
            return total

        return replace(equation, drift=drift, exact=None)

    def _limit(self, name: str, value: Any) -> Tensor:
        limit = as_tensor(name, value).detach().double().cpu()
        if limit.shape not in ((), (len(self.basis),)):
            raise InputError(
                f"{name} has shape {tuple(limit.shape)}: give one number, or one for each of the "
                f"{len(self.basis)} basis functions"
            )
        return limit.expand(len(self.basis))


def check_family(equation: object, family: object) -> None:
    """Refuse anything but an `Equation` and a `DriftFamily`."""
    if not (isinstance(equation, Equation) and isinstance(family, DriftFamily)):
        given = f"{type(equation).__name__} and {type(family).__name__}"
        raise InputError(f"give a pde.Equation and then a pde.DriftFamily, not {given}")


def terms(family: DriftFamily, t: Tensor, x: Tensor) -> list[Tensor]:
    """Each basis function's velocity, with the shape of `x`."""
    return [call(f"basis[{k}]", term, x.shape, t, x) for k, term in enumerate(family.basis)]


def scenarios(family: DriftFamily, coefficients: Any) -> Tensor:
    """Coefficients as (scenarios, terms). A flat list is one scenario, unless there is one term."""
    given, count = as_tensor("coefficients", coefficients), len(family.basis)
    rows = given if given.ndim > 1 else given.reshape((-1, 1) if count == 1 else (1, -1))
    if rows.ndim != 2 or rows.shape[1] != count or not len(rows):
        raise InputError(
            f"coefficients has shape {tuple(given.shape)}, but a family of {count} basis "
            f"functions needs ({count},) or (scenarios, {count})"
        )
    return rows


def _power(power: int, t: Tensor, x: Tensor) -> Tensor:
    return x**power


def _constant(value: Tensor, t: Tensor, x: Tensor) -> Tensor:
    return value
