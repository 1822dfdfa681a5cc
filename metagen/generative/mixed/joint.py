"""The law of a whole row: the density of its numbers, times the chances of its levels."""

import copy
import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from metagen.generative.density import Density
from metagen.generative.discrete import MISSING
from metagen.generative.law import Array
from metagen.generative.mixed.categories import TaskCategories
from metagen.generative.mixed.encoder import SchemaEncoder
from metagen.generative.mixture import Mixture
from metagen.nn.warp import Warp
from metagen.stochastic.seeding import generator, uniform

REFERENCE_ROWS = 8192
MAX_COMPONENTS = 12


class Joint:
    """p(x) · p(levels | x), cut down to the rows that keep the schema's bounds and rules.

    Here `x` is a row's coordinates after the density's warp. The warp maps each coordinate alone,
    so a cell is still an interval of `x`.
    """

    def __init__(
        self,
        encoder: SchemaEncoder,
        density: Density,
        categories: TaskCategories,
        device: torch.device,
    ) -> None:
        self.encoder, self.categories, self.device = encoder, categories, device
        self.warp, self.density = density.split_warp()

    def draw(self, n: int, rng: torch.Generator, method: str = "ode") -> tuple[Tensor, Tensor]:
        """Draw coordinates (n, d) and levels (n, discrete), heedless of bounds and rules."""
        x = self.density.sample(n, rng, method)
        shape = n, len(self.encoder.discrete)
        missing = torch.full(shape, MISSING, device=self.device)
        return x, self.categories.draw(x, missing, uniform(shape, x, rng))[0]

    def log_density(self, x: Tensor) -> Tensor:
        """log p(x) for draws (..., d), in float32: far more precise than sampling, and faster."""
        flat = x.flatten(0, -2).clamp(-1e9, 1e9).float()
        return self._single.log_prob(flat).view(x.shape[:-1]).to(x)

    def decode(self, x: Tensor, levels: Tensor) -> Array:
        """The codes (..., columns) of `x` (..., d) and `levels`. Derived columns are NaN."""
        z = x.flatten(0, -2) if self.warp is None else self.warp.inverse(x.flatten(0, -2))
        codes = self.encoder.decode(z.cpu().numpy(), levels.flatten(0, -2).cpu().numpy())
        return codes.reshape(*x.shape[:-1], -1)

    def rows(self, x: Tensor, levels: Tensor) -> tuple[Array, np.ndarray]:
        """The whole codes (n, columns) of draws, and marks of those that keep every constraint."""
        constraints = self.encoder.constraints
        codes = constraints.eliminate(np.ones(self.encoder.dim, bool)).apply(self.decode(x, levels))
        return codes, constraints.outside(codes).sum(1) + constraints.excess(codes).sum(1) == 0

    @cached_property
    def plain(self) -> "Joint":
        """This law without the task's drift network: near it, and with no ODE to solve."""
        if self.density.networks is None:
            return self
        density = self.density.plain()
        plain = Joint(self.encoder, density, self.categories, self.device)
        plain.warp = self.warp
        return plain

    @cached_property
    def _single(self) -> Density:
        return copy.deepcopy(self.density).float()

    @cached_property
    def reference(self) -> tuple[Tensor, Tensor, np.ndarray]:
        """A fixed set of draws: their coordinates, their levels, and marks of the valid ones."""
        count = REFERENCE_ROWS if self.density.networks is None else REFERENCE_ROWS // 4
        x, levels = self.draw(count, generator(0, 1))
        return x, levels, self.rows(x, levels)[1]

    @cached_property
    def log_normaliser(self) -> float:
        """The log of the chance that a draw keeps every constraint, by Monte Carlo."""
        constraints = self.encoder.constraints
        if not constraints.rules and np.isinf([constraints.low, constraints.high]).all():
            return 0.0
        return math.log(max(self.reference[2].mean(), 1 / REFERENCE_ROWS))

    @cached_property
    def surrogate(self) -> Mixture:
        """A Gaussian mixture near p(x), whose conditionals are known. Its last part is broad."""
        x = self.plain.reference[0]
        return _fit_mixture(x, min(max(len(x) // (30 * x.shape[1]), 1), MAX_COMPONENTS))


def warped(warp: Warp | None, z: Array, device: torch.device) -> Tensor:
    """Coordinates (..., d) after the warp, if there is one. Infinite ones stay so."""
    x = torch.as_tensor(z, device=device)
    return x if warp is None else torch.where(x.isinf(), x, warp(x.clamp(-1e100, 1e100))[0])


def _fit_mixture(x: Tensor, components: int) -> Mixture:
    """Expectation-maximisation from the first rows, in whitened float32 coordinates."""
    (n, dim), centre = x.shape, x.median(0).values
    reach = 8 * (x - centre).abs().median(0).values / 0.67
    x = (x - centre).clamp(-reach, reach)
    eye = torch.eye(dim, dtype=x.dtype, device=x.device)
    overall = x.T @ x / n
    root = torch.linalg.cholesky(overall + 1e-9 * overall * eye)
    white, eye = torch.linalg.solve_triangular(root, x.T, upper=False).float(), eye.float()
    means, scales = white.T[:components] / 2, eye.expand(components, -1, -1)
    counts = white.new_ones(components)
    for _ in range(10):
        noise = torch.linalg.solve_triangular(scales, eye, upper=False) @ (white - means[..., None])
        peaks = counts.log() - scales.diagonal(0, -2, -1).log().sum(-1)
        shares = (peaks[:, None] - noise.square().sum(1) / 2).softmax(0).clamp_min(1e-12)
        counts = shares.sum(1) + 1
        means = shares @ white.T / counts[:, None]
        offsets = (white - means[..., None]) * shares.sqrt()[:, None]
        scales = torch.linalg.cholesky((offsets @ offsets.mT + eye) / counts[:, None, None])
    scales = root @ torch.cat([scales, 2 * eye[None]]).to(root)
    means = centre + torch.cat([means, 0 * means[:1]]).to(root) @ root.T
    counts = torch.cat([counts, counts.new_tensor([n / 50])])
    return Mixture(counts.log().to(root), means, scales @ scales.mT)
