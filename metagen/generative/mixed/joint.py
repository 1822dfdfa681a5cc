"""The law of a whole row: the density of its numbers, times the chances of its levels."""

import copy
import math
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from metagen.generative.density import Density
from metagen.generative.discrete import MISSING
from metagen.generative.law import Array
from metagen.generative.mixed.categories import TaskCategories
from metagen.generative.mixed.encoder import SchemaEncoder
from metagen.generative.mixture import Mixture
from metagen.generative.mixture_fitting import iterated
from metagen.nn.warp import Warp
from metagen.stochastic.seeding import generator, uniform

REFERENCE_ROWS = 8192
MAX_COMPONENTS = 12
ROWS_PER_PARAMETER = 30  # reference rows for each coordinate of each of the surrogate's parts
EM_ROUNDS = 10  # Importance weights correct whatever the surrogate still lacks.
REACH = 8  # standard deviations, beyond which a draw no longer widens the surrogate
NORMAL_MAD = 0.67  # the median absolute deviation of a standard normal
JITTER = 1e-9  # of each variance, so that coordinates that repeat each other have a root
BROAD_SHARE = 0.02  # of the surrogate's last part, which keeps the weights of far draws bounded
BROAD_VARIANCE = 4

_FLOAT32: WeakKeyDictionary[nn.Module, nn.Module] = WeakKeyDictionary()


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
        self.encoder = encoder
        self.categories = categories
        self.device = device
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
        stages = list(self.density.transform.values())
        copies: dict[int, Any] = {id(stage): _in_float32(stage) for stage in stages}
        return copy.deepcopy(self.density, copies).float()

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
        return _fit_mixture(
            x, min(max(len(x) // (ROWS_PER_PARAMETER * x.shape[1]), 1), MAX_COMPONENTS)
        )


def warped(warp: Warp | None, z: Array, device: torch.device) -> Tensor:
    """Coordinates (..., d) after the warp, if there is one. Infinite ones stay so."""
    x = torch.as_tensor(z, device=device)
    return x if warp is None else torch.where(x.isinf(), x, warp(x.clamp(-1e100, 1e100))[0])


def _in_float32(stage: nn.Module) -> nn.Module:
    """A copy of a transform's stage. The tasks that share the family's flow share its copy too."""
    if stage not in _FLOAT32:
        _FLOAT32[stage] = copy.deepcopy(stage).float()
    return _FLOAT32[stage]


def _fit_mixture(x: Tensor, components: int) -> Mixture:
    """Fit a mixture to the draws `x` (n, d) once they are whitened, and add a broad part."""
    n, dim = x.shape
    centre = x.median(0).values
    reach = REACH * (x - centre).abs().median(0).values / NORMAL_MAD
    x = (x - centre).clamp(-reach, reach)
    eye = torch.eye(dim, dtype=x.dtype, device=x.device)
    overall = x.T @ x / n
    root = torch.linalg.cholesky(overall + JITTER * overall * eye)
    white = torch.linalg.solve_triangular(root, x.T, upper=False).T
    if components == 1:  # It takes every row, so the n · d² products of EM are not needed.
        fitted = _shrunk(x.new_full((1, 1), n), white.sum(0)[None], (white.T @ white)[None])
    else:
        white = white.float()
        starts = white[:components] / 2
        log_joint = starts @ white.T - starts.square().sum(1, keepdim=True) / 2
        fitted = iterated(white, white.new_ones(1, n), log_joint[None], _shrunk, EM_ROUNDS).at(0)
    shares = torch.cat(
        [fitted.logits.softmax(0) * (n + components), x.new_tensor([BROAD_SHARE * n])]
    )
    means = torch.cat([fitted.means, x.new_zeros(1, dim)])
    covariances = torch.cat([fitted.covariances, BROAD_VARIANCE * eye[None]])
    return Mixture(shares.log(), centre + means @ root.T, root @ covariances @ root.T)


def _shrunk(counts: Tensor, totals: Tensor, products: Tensor) -> Mixture:
    """The M step in which each component also has one row's worth of the standard normal."""
    means = totals / (counts + 1)
    eye = torch.eye(totals.shape[-1], dtype=totals.dtype, device=totals.device)
    scatters = products - (counts + 2)[..., None] * means[..., None] * means[..., None, :]
    return Mixture((counts[..., 0] + 1).log(), means, (scatters + eye) / (counts + 1)[..., None])
