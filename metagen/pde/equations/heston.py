"""Heston's model: its coefficients, and a step that is far more accurate than Euler's."""

from dataclasses import dataclass

import torch
from torch import Tensor

from metagen.pde.equations.equation import Equation


@dataclass(frozen=True, eq=False)
class Heston:
    """dS = growth·S dt + √v S dW and dv = κ(θ − v) dt + ξ√v dB, for states x = (S, v).

    Euler's steps can take v below zero, where the coefficients read it as zero (full truncation).
    """

    growth: Tensor
    kappa: Tensor
    theta: Tensor
    xi: Tensor
    correlation: Tensor

    @property
    def smooth(self) -> bool:
        """Whether `step` is continuous in the state and the parameters, as gradients need."""
        return bool(self.xi**2 < 4 * self.kappa * self.theta)

    @property
    def time_scale(self) -> float:
        """How soon the variance reverts or reaches zero. Longer steps can agree, and be wrong."""
        return min(2 / self.kappa.item(), 8 * (self.theta / self.xi**2).item())

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        """μ, (..., 2)."""
        return _pair(self.growth * x[..., 0], self.kappa * (self.theta - x[..., 1].relu()))

    def volatility(self, t: Tensor, x: Tensor) -> Tensor:
        """The diagonal of σ, (..., 2)."""
        root = safe_root(x[..., 1])
        return _pair(root * x[..., 0], self.xi * root)

    def constants(self, h: Tensor) -> tuple[Tensor, ...]:
        """What `step` needs to know of a step of length `h`."""
        kappa, theta, xi, rho = self.kappa, self.theta, self.xi, self.correlation
        lapse, lever = -torch.expm1(-kappa * h.double()), torch.tanh(kappa * h.double() / 2)
        mean = theta * lapse, 1 - lapse
        half_variance = (
            xi**2 * theta * lapse**2 / (4 * kappa),
            xi**2 * (1 - lapse) * lapse / (2 * kappa),
        )
        apart = 1 - rho**2 * 2 * lever / (kappa * h)  # The price's variance that v′ leaves open.
        tilt = rho * (1 + lever) / xi - (1 - apart) * lever / (2 * kappa)
        noise = apart * theta * (h - 2 * lever / kappa), apart * lever / kappa
        parts = *mean, *half_variance, *noise, tilt, self.growth * h, h.double().rsqrt()
        return torch.stack(parts).to(h).unbind()

    def step(self, x: Tensor, dw: Tensor, constants: tuple[Tensor, ...], smooth: bool) -> Tensor:
        """Andersen's (2008) quadratic-exponential step, which matches two moments of the next v.

        ∫v ds is its regression on the two ends, and the price's mean is made exact.
        """
        m0, m1, s0, s1, n0, n1, tilt, growth, unit = constants
        v, own, z = x[:, 1].relu(), dw[:, 0] * unit, dw[:, 1] * unit
        mean, half_variance = m0.addcmul(m1, v), s0.addcmul(s1, v)
        centre = safe_root(mean.square() - half_variance)
        spread = half_variance / (mean + centre)
        v_next = centre.sqrt().addcmul(spread.sqrt(), z).square()
        room = (1 - 2 * tilt * spread).clamp_min(0.01)
        cumulant = (tilt * centre / room).add(room.log(), alpha=-0.5)  # ln E exp(tilt · v′)
        if not smooth:  # Near zero, the law is an atom there and an exponential tail.
            near = (half_variance - 0.75 * mean.square()).sign().relu()
            scale = mean / 2 + half_variance / mean
            tail = scale * (mean / (scale * torch.special.ndtr(-z).clamp_min(1e-30))).log().relu()
            gain = (tilt * mean / (1 - tilt * scale).clamp_min(0.01)).clamp_min(-0.999).log1p()
            v_next, cumulant = v_next.lerp(tail, near), cumulant.lerp(gain, near)
        variance = n0.addcmul(n1, v + v_next)
        change = (growth - cumulant).addcmul(tilt, v_next).add(variance, alpha=-0.5)
        return _pair(x[:, 0] * change.addcmul(safe_root(variance), own).exp(), v_next)


def heston_model(equation: Equation) -> Heston | None:
    """The model whose drift, volatility and correlation `equation` still has, if there is one."""
    model = getattr(equation.drift, "__self__", None)
    if not isinstance(model, Heston) or equation.correlation is not model.correlation:
        return None
    return (
        model if callable(equation.volatility) and equation.volatility == model.volatility else None
    )


def safe_root(v: Tensor) -> Tensor:
    """√v⁺, with a finite gradient at zero."""
    return v.clamp_min(1e-30).sqrt()


def _pair(first: Tensor, second: Tensor) -> Tensor:
    """Two coordinates, each contiguous in memory: arithmetic on rows of two is slow."""
    return torch.stack([first, second]).movedim(0, -1)
