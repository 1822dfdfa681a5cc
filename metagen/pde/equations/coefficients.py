"""An equation's coefficients in its own time and coordinates, whatever form they were given in."""

from torch import Tensor

from metagen.pde.equations.equation import Equation, correlation_tril
from metagen.pde.equations.inputs import as_tensor, call
from metagen.pde.equations.volatility import Factor, Lamperti, MatrixVolatility


class Coefficients:
    """The drift, volatility, rate and boundary value of `equation`, in the type of `like`.

    Attributes:
        constants: Those of "drift", "rate" and "boundary" that are not functions.
        change: The change of variable that the volatility was given as, if any.
        constant_factor: The volatility after that change. None if it is a function.
    """

    def __init__(self, equation: Equation, like: Tensor) -> None:
        self.equation = equation
        self.constants = {
            name: as_tensor(name, 0.0 if value is None else value).to(like)
            for name in ("drift", "rate", "boundary")
            if not callable(value := getattr(equation, name))
        }
        self._correlation_tril = None
        if equation.correlation is not None:
            self._correlation_tril = correlation_tril(equation.correlation, equation.dim).to(like)
        self.change = equation.volatility if isinstance(equation.volatility, Lamperti) else None
        self.constant_factor = self._constant_factor(like)

    def velocity(self, t: Tensor, x: Tensor) -> Tensor:
        """μ, with the shape of `x`."""
        if "drift" in self.constants:
            return self.constants["drift"].expand_as(x)
        return call("drift", self.equation.drift, x.shape, t, x)

    def volatility(self, t: Tensor, x: Tensor) -> Factor:
        """σ, before any change of variable."""
        if self.constant_factor is not None:
            if self.change is None:
                return self.constant_factor
            _, slope, _ = self.change.derivatives(self.change.forward(x))
            return Factor(slope * self.constant_factor.scale, self.constant_factor.matrix)
        given = self.equation.volatility
        if isinstance(given, MatrixVolatility):
            matrix = call("volatility", given.function, (*x.shape, x.shape[-1]), t, x)
            return Factor(x.new_ones(()), matrix)
        return Factor(call("volatility", given, x.shape, t, x), self._correlation_tril)

    def scalar(self, name: str, t: Tensor, x: Tensor) -> Tensor:
        """The "rate" or the "boundary" value, with shape () or x.shape[:-1]."""
        if name in self.constants:
            return self.constants[name].reshape(())
        return call(name, getattr(self.equation, name), x.shape[:-1], t, x)

    def _constant_factor(self, like: Tensor) -> Factor | None:
        given = self.equation.volatility
        if callable(given) or isinstance(given, MatrixVolatility):
            return None
        scale = as_tensor("volatility", self.change.scale if self.change else given).to(like)
        if scale.ndim == 2:
            return Factor(like.new_ones(()), scale)
        return Factor(scale, self._correlation_tril)
