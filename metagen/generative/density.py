"""A density on the columns' coordinates: a transform, a start density and perhaps a diffusion."""

from typing import Any

import torch
from torch import Tensor, nn

from metagen.errors import InputError
from metagen.generative.mixture import Mixture
from metagen.generative.transforms.composed import ComposedTransform
from metagen.nn.flow import RealNVP
from metagen.nn.warp import Warp
from metagen.stochastic.modes import outside_inference

CHUNK = 2**20  # numbers in the widest tensor of one chunk
GROUP = 16  # paths of the bound that are stratified in time together


class Networks(nn.Module):
    """A task's drift and diffusion networks. Called on a start density, they give a `Diffusion`."""

    def stand_in(self, start: Mixture | RealNVP) -> Mixture | RealNVP:
        """A law near the one at which the diffusion ends, that needs no ODE."""
        return start


class Density(nn.Module):
    """`networks(start)` gives the `Diffusion`. Without networks, `start` is the exact law.

    Every method works in chunks, so memory does not grow with the rows.
    """

    def __init__(
        self,
        transform: ComposedTransform,
        start: Mixture | RealNVP,
        networks: Networks | None = None,
    ) -> None:
        super().__init__()
        self.transform = transform
        self.start = start
        self.networks = networks

    @outside_inference()
    @torch.no_grad()
    def log_prob(self, x: Tensor) -> Tensor:
        law = self.start if self.networks is None else self.networks(self.start)
        result = x.new_empty(len(x))
        for part, out in zip(x.split(self._chunk), result.split(self._chunk), strict=True):
            u, log_det = self.transform(part)
            out.copy_(law.log_prob(u) + log_det)
        return result

    @outside_inference()
    @torch.no_grad()
    def elbo(self, x: Tensor, paths: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        """The bound and its standard error. A diffusion that is known exactly has no gap."""
        if self.networks is None:
            return self.log_prob(x), x.new_zeros(len(x))
        diffusion = self.networks(self.start)
        result = x.new_empty(2, len(x))
        size = max(self._chunk // GROUP, 1)
        for part, out in zip(x.split(size), result.split(size, 1), strict=True):
            u, log_det = self.transform(part)
            # Each group of paths is stratified in time, so the groups are the independent draws.
            groups = range(0, paths, GROUP)
            draws = torch.stack([diffusion.elbo(u, GROUP, rng).mean(0) for _ in groups])
            out.copy_(torch.stack([draws.mean(0) + log_det, draws.std(0) / len(draws) ** 0.5]))
        return result[0], result[1]

    @outside_inference()
    @torch.no_grad()
    def sample(self, n: int, rng: torch.Generator, method: str) -> Tensor:
        if self.networks is None:
            size = max(CHUNK // self._dim**2, 256)
            parts = [self.start.sample(min(size, n - i), rng) for i in range(0, n, size)]
        else:
            diffusion = self.networks(self.start)
            size = self._chunk
            parts = [diffusion.sample(min(size, n - i), rng, method) for i in range(0, n, size)]
        x = self.transform.inverse(torch.cat(parts))
        if not x.isfinite().all():
            raise InputError("the model's paths overflowed: adapt it with fewer steps")
        return x

    @torch.no_grad()
    def plain(self) -> "Density":
        """A density near this one that has no networks, and so no ODE to solve."""
        if self.networks is None:
            return self
        return Density(self.transform, self.networks.stand_in(self.start))

    def split_warp(self) -> tuple[Warp | None, "Density"]:
        """The first stage if it maps each coordinate alone, and the density of what that gives."""
        stages: dict[str, Any] = dict(self.transform.items())
        warp = stages.pop("warp", None)
        return warp, Density(ComposedTransform(stages), self.start, self.networks)

    @property
    def _dim(self) -> int:
        return self.start.means.shape[-1] if isinstance(self.start, Mixture) else self.start.dim

    @property
    def _chunk(self) -> int:
        return max(CHUNK // max(self._dim * 6, 256), 64)
