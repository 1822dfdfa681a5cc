"""The first-order expansion of a source around a guess of u and z."""

from typing import NamedTuple

import torch
from torch import Tensor

from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.volatility import derivative


class Linearisation(NamedTuple):
    """f(u′, z′) ≈ intercept + df_du·u′ + df_dz·z′, which is exact at the guess (u, z).

    With it the equation is linear: its drift is μ + σ·df_dz, its rate r − df_du and its source
    the intercept. The error of its solution is of second order in the error of the guess.
    """

    u: Tensor
    z: Tensor
    f: Tensor
    df_du: Tensor
    df_dz: Tensor

    @property
    def intercept(self) -> Tensor:
        """The linear equation's source, (rows,)."""
        return self.f - self.df_du * self.u - torch.linalg.vecdot(self.df_dz, self.z)


def linearise(dynamics: Dynamics, s: Tensor, y: Tensor, u: Tensor, z: Tensor) -> Linearisation:
    """Expand the source around a guess, as one step of Newton's method does.

    Args:
        dynamics: The equation.
        s: The elapsed time.
        y: The states, (rows, dim).
        u: The guess of u, (rows,). Where f is undefined at it, as √u can be, the payoff is used.
        z: The guess of σᵀ∇u, (rows, dim).

    Returns:
        The expansion. Only `f` carries a graph: by the envelope theorem, first derivatives of the
        solution need none through the guess or the slopes.
    """
    u, z, at = u.detach().requires_grad_(), z.detach().requires_grad_(), y.detach()
    with torch.enable_grad():
        f = dynamics.source(s, at, u, z)
        if f.isnan().any():
            u = torch.where(f.isnan(), dynamics.payoff(at), u).detach().requires_grad_()
            f = dynamics.source(s, at, u, z)
        df_du, df_dz = (derivative(f, each).nan_to_num(0, 0, 0) for each in (u, z))
    u, z = u.detach(), z.detach()
    f = dynamics.source(s, y, u, z) if torch.is_grad_enabled() else f.detach()
    return Linearisation(u, z, f, df_du, df_dz)
