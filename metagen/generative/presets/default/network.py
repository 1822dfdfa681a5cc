"""The default prior as one module: a shared chart, a frame prior and a kernel network."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from metagen.generative.mixture import Mixture
from metagen.generative.presets.default.kde import Kernels
from metagen.generative.presets.default.moments import Memory
from metagen.generative.transforms.composed import Chart
from metagen.generative.transforms.whitening import Frame, FramePrior, Posterior, size_features

MAX_BLOCKS = 4  # of support rows that the meta drift attends to


class FewShotNetwork(nn.Module):
    """Turns a task's rows into its density in one pass. `largest` is the most rows it trains on."""

    memory: Memory

    def __init__(
        self, dim: int, largest: int, stages: Iterable[str], kernels: bool, rng: torch.Generator
    ) -> None:
        super().__init__()
        self.dim, self.largest = dim, largest
        self.block = min(largest, max(2**16 // dim**2, 1))  # kernels cost d² each
        self.chart = Chart.shared(stages, dim, rng)
        self.frames = FramePrior(rng)
        self.kernels = Kernels(dim, rng) if kernels else None

    def forward(
        self, x: Tensor, n: int, memory: Memory, visible: Tensor, jitter: Tensor | None = None
    ) -> Tensor:
        """The log density of the rows of `x` (tasks, rows, d) after the first `n`, given those."""
        z, chart_log_det = self.chart(x, jitter)
        posterior = self.frames(z[:, :n], self._size(n, z), memory, visible)
        u, frame_log_det = posterior.frame(z)
        rows = min(n, self.block)
        mixture = self._mixture(u[:, :rows], posterior.weights[:, :rows], posterior, n)
        return mixture.log_prob(u[:, n:]) + (chart_log_det + frame_log_det)[:, n:]

    def condition(self, z: Tensor) -> Posterior:
        """The frame of one task, from its rows (n, d) in the chart."""
        visible = torch.ones_like(self.memory.counts)[None]
        frame, root, weights = self.frames(z[None], self._size(len(z), z), self.memory, visible)
        return Posterior(Frame(frame.mean[0], frame.root[0], frame.freedom), root[0], weights[0])

    def attend(self, u: Tensor, chosen: Tensor, posterior: Posterior) -> Mixture:
        """One task's mixture over the `chosen` rows. Many rows are averaged in blocks."""
        n = len(chosen)
        blocks = min(max(-(-n // self.block), 1), MAX_BLOCKS)
        places = torch.arange(blocks * min(n, self.block), device=u.device) % max(n, 1)
        picks = chosen[places].view(blocks, min(n, self.block))
        parts = self._mixture(u[picks], posterior.weights[picks], posterior, n)
        logits = parts.logits.log_softmax(-1)
        return Mixture(*(p.flatten(0, 1) for p in (logits, parts.means, parts.covariances)))

    def _mixture(self, u: Tensor, weights: Tensor, posterior: Posterior, n: int) -> Mixture:
        if self.kernels is None or n == 0:
            origin = u.new_zeros(len(u), 1, self.dim)
            return Mixture(origin[..., 0], origin, (origin + 1).diag_embed())
        root = posterior.frame.whiten(posterior.family_root).to(u).expand(len(u), -1, -1)
        return self.kernels(u, weights.to(u), root, self._size(n, u))

    def _size(self, n: int, like: Tensor) -> Tensor:
        return size_features(min(n, self.largest), like)
