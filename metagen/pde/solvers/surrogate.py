"""A regression estimate of u along the paths, which a semi-linear source is expanded around."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.equations.volatility import derivative
from metagen.pde.solvers.regression import location, ridge
from metagen.stochastic.seeding import normal, positions, uniform

REACH = 12.0  # Standard deviations past which a state is left out of the fit.
DIRECTIONS = 3
RIDGES = [10 ** (k / 2) for k in range(-12, 1)]


class Basis:
    """Functions of the state, placed where the sample `y` (rows, dim) lies.

    They are the payoff and the source; quadratics; sigmoids of single coordinates; and `width`
    random sigmoids. Most of those read a few summaries on which u tends to depend: the payoff,
    the source, the radius, and the directions in which the first two change most. The others
    read the whole state, so the span tends to every function as the width grows.
    """

    def __init__(self, dynamics: Dynamics, y: Tensor, width: int, rng: torch.Generator) -> None:
        self.dynamics, dim = dynamics, y.shape[-1]
        self.centre, self.spread = location(y)
        self.probes = self._probes(y)
        self.levels, self.sizes = location(self._probed(y))
        self.directions = self._directions(y)
        count = min(128 // dim, 24)
        self.knots = (torch.arange(count).to(y) - (count - 1) / 2) * 6 / max(count, 4)
        self.sharpness = max(count, 4) / 6
        self.pairs = torch.triu_indices(dim, dim, 1, device=y.device) if dim <= 20 else None

        state = self._standard(y)
        summary = self._summary(state, self._probed(y))
        self.summary_centre, self.summary_spread = location(summary)
        summary = (summary - self.summary_centre) / self.summary_spread
        shape = (summary.shape[-1], width)
        used = uniform(shape, y, rng) < uniform((width,), y, rng).square()
        used[torch.arange(width) % shape[0], torch.arange(width)] = True
        sharpness = 0.4 * 6 ** uniform((width,), y, rng)
        self.narrow = torch.nn.functional.normalize(normal(shape, y, rng) * used, dim=0) * sharpness
        self.broad = normal((dim, width), y, rng) * (torch.arange(width) % 5 == 0).to(y) / dim**0.5
        anchors = positions(len(y), width, rng)
        self.offsets = -(summary[anchors] @ self.narrow + state[anchors] @ self.broad).diagonal()

    def __call__(self, y: Tensor) -> list[Tensor]:
        """Blocks of columns, (rows, k) each, which are cheaper to use apart than to join."""
        state, probed = self._standard(y), self._probed(y)
        summary = (self._summary(state, probed) - self.summary_centre) / self.summary_spread
        ridges = torch.addmm(torch.addmm(self.offsets, summary, self.narrow), state, self.broad)
        blocks = [(probed - self.levels) / self.sizes, torch.ones_like(y[:, :1]), ridges.tanh()]
        if y.shape[-1] <= 128:
            blocks += [state, state.square()]
        if len(self.knots) > 1:
            blocks.append((self.sharpness * (state[..., None] - self.knots)).tanh().flatten(1))
        if self.pairs is not None:
            blocks.append(state[:, self.pairs[0]] * state[:, self.pairs[1]])
        return blocks

    def covers(self, y: Tensor) -> Tensor:
        return self._standard(y).abs().amax(-1) < REACH

    def _standard(self, y: Tensor) -> Tensor:
        return ((y - self.centre) / self.spread).clamp(-REACH, REACH)

    def _summary(self, state: Tensor, probed: Tensor) -> Tensor:
        radius = state.square().mean(-1, keepdim=True)
        tamed = ((probed - self.levels) / self.sizes).asinh()
        return torch.cat([tamed, radius, state @ self.directions], -1)

    def _probed(self, y: Tensor) -> Tensor:
        return torch.stack([probe(y) for probe in self.probes], -1).nan_to_num(0, 0, 0)

    def _probes(self, y: Tensor) -> list[Callable[[Tensor], Tensor]]:
        """The payoff, then whichever other functions of the equation vary over the sample."""
        dynamics, s = self.dynamics, self.dynamics.duration.detach() / 2
        u, domain = dynamics.payoff(y).nanmedian(), dynamics.domain
        probes = [lambda y: dynamics.source(s, y, u.expand(len(y)), torch.zeros_like(y))]
        if domain is not None:
            probes.append(lambda y: domain.gaps(y).amin(-1))
            probes.append(lambda y: dynamics.boundary(s, y).expand(len(y)))
        return [dynamics.payoff, *(probe for probe in probes if probe(y).std() > 1e-12)]

    def _directions(self, y: Tensor) -> Tensor:
        """The leading principal axes of the probes' gradients, in standard coordinates."""
        with torch.enable_grad():
            at = y[:2048].detach().requires_grad_()
            slopes = torch.stack([derivative(probe(at), at) for probe in self.probes])
        slopes = (slopes * self.spread / self.sizes[:, None, None]).nan_to_num(0, 0, 0)
        slopes = slopes.flatten(0, 1).double()
        return torch.linalg.eigh(slopes.T @ slopes).eigenvectors[:, -DIRECTIONS:].to(y)


class Surrogate:
    """û(s, y) = basis(y) · c(s), with c linear between the nodes of a grid of `slices` steps.

    It starts as the payoff at every time. With no slices it does not depend on time.
    """

    def __init__(self, basis: Basis, y: Tensor, slices: int) -> None:
        self.basis, self.dynamics, self.slices = basis, basis.dynamics, slices
        self.times = self.dynamics.grid(max(slices, 1)).detach()
        self._nodes = self.times.tolist()
        self.widths = [block.shape[-1] for block in basis(y[:1])]
        self.coefficients = y.new_zeros(slices + 1, sum(self.widths))
        self.coefficients[:, 0] = basis.sizes[0]
        self.coefficients[:, self.widths[0]] = basis.levels[0]
        payoffs = self.dynamics.payoff(y).nan_to_num(0, 0, 0)
        self.low, self.high = payoffs.min(), payoffs.max()

    def value(self, s: Tensor, y: Tensor) -> Tensor:
        position = float(np.interp(s.item(), self._nodes, range(len(self._nodes))))
        before = min(int(position), self.slices)
        after = min(before + 1, self.slices)
        mixed = self.coefficients[before].lerp(self.coefficients[after], position - before)
        parts = zip(self.basis(y), mixed.split(self.widths), strict=True)
        return torch.stack([block @ part for block, part in parts]).sum(0)

    def __call__(self, s: Tensor, y: Tensor, v: Tensor | None = None) -> tuple[Tensor, ...]:
        """Return û, within the range of values seen, ẑ = σᵀ∇û and σᵀ∇²û σv, with no graph."""
        with torch.no_grad():
            factor = self.dynamics.factor(s, y)
            direction = None if v is None else factor.times(v)
        with torch.enable_grad():
            at = y.detach().requires_grad_()
            u = self.value(s, at)
            slope = derivative(u, at, differentiable=direction is not None)
            curvature = 0 * slope if direction is None else derivative(slope * direction, at)
        with torch.no_grad():
            z, curvature = (
                factor.transposed_times(w.nan_to_num(0, 0, 0)) for w in (slope, curvature)
            )
            return u.clamp(self.low, self.high), z, curvature

    def fit(self, index: int, y: Tensor, targets: Tensor) -> None:
        """Least squares for slice `index` and, as their start, those before it.

        The ridge pulls towards the present coefficients, so û stays as it was far from the data.
        """
        usable = targets.isfinite() & self.basis.covers(y)
        if not usable.any():
            return
        design, targets = torch.cat(self.basis(y[usable]), -1).double(), targets[usable]
        residuals = targets - design @ self.coefficients[index].double()
        # Walls make targets noisy. A fit that followed the noise would have a wild ẑ, and so
        # noisier targets next time. Without walls, any more than the weakest ridge costs accuracy.
        strengths = RIDGES[:1] if self.dynamics.domain is None else RIDGES
        if self.dynamics.walls is not None:
            strengths = RIDGES[6:]
        self.coefficients[: index + 1] += ridge(design, residuals, strengths).to(y)
        self.low, self.high = min(self.low, targets.min()), max(self.high, targets.max())
