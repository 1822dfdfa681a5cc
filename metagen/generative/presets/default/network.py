"""The default prior as one module: a transform, a hierarchical prior and a kernel network."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from metagen.generative.mixture import Mixture
from metagen.generative.presets.default.hierarchy import HierarchicalPrior, Posterior, size_features
from metagen.generative.presets.default.kde import AdaptiveKDE
from metagen.generative.presets.default.moments import TaskMoments
from metagen.generative.transforms.composed import ComposedTransform
from metagen.generative.transforms.whitening import StudentTWhitening

MAX_BLOCKS = 4  # of support rows that the meta drift attends to
MAX_ENTRIES = 2**18  # of all kernels' covariances


class FewShotNetwork(nn.Module):
    """Turns a task's rows into its density in one pass.

    Args:
        dim: The number of coordinates.
        largest: The most support rows that it trains on.
        stages: Which of "warp" and "flow" it has.
        kernels: Whether it has a meta drift. Without one, a task is a Student-t.
        rng: Draws the first weights.
    """

    moments: TaskMoments

    def __init__(
        self, dim: int, largest: int, stages: Iterable[str], kernels: bool, rng: torch.Generator
    ) -> None:
        super().__init__()
        self.dim = dim
        self.largest = largest
        self.widest = max(MAX_ENTRIES // dim**2, 4)
        self.block = min(largest, self.widest // 4)
        self.task_block = 4 * self.block
        self.transform = ComposedTransform.shared(stages, dim, rng)
        self.hierarchy = HierarchicalPrior(rng)
        self.kde = AdaptiveKDE(dim, rng) if kernels else None

    def forward(
        self,
        x: Tensor,
        n: int,
        moments: TaskMoments,
        visible: Tensor | None = None,
        jitter: Tensor | None = None,
    ) -> Tensor:
        """Score each task's query rows, given its support rows.

        Args:
            x: The rows, support first, (tasks, n + queries, d).
            n: The number of support rows.
            moments: Those of the family's K tasks.
            visible: 1 where a task may see one of those, (tasks, K). With None it sees all.
            jitter: Added to what the flow's networks read, (tasks, 1, d).

        Returns:
            The log densities, (tasks, queries).
        """
        z, shared_log_det = self.transform(x, jitter)
        posterior = self.hierarchy(z[:, :n], self._size(n, z), moments, visible)
        u, own_log_det = posterior.whitening(z)
        rows = min(n, self.block)
        mixture = self._mixture(u[:, :rows], posterior.weights[:, :rows], posterior, n)
        return mixture.log_prob(u[:, n:]) + (shared_log_det + own_log_det)[:, n:]

    def condition(self, z: Tensor) -> Posterior:
        """The whitening of one task, from its rows (n, d) in the transform."""
        whitening, scale_tril, weights = self.hierarchy(
            z[None], self._size(len(z), z), self.moments, None
        )
        return Posterior(
            StudentTWhitening(whitening.mean[0], whitening.scale_tril[0], whitening.dof),
            scale_tril[0],
            weights[0],
        )

    def attend(self, u: Tensor, weights: Tensor, posterior: Posterior) -> Mixture:
        """One task's mixture over its rows `u` (n, d), of `weights` (n). Blocks are averaged."""
        n = len(u)
        if n <= self.task_block:
            return self._mixture(u[None], weights[None], posterior, n).at(0)
        blocks = min(-(-n // self.task_block), MAX_BLOCKS, max(self.widest // self.task_block, 1))
        picks = (torch.arange(blocks * self.task_block, device=u.device) % n).view(blocks, -1)
        return Mixture.union([self._mixture(u[picks], weights[picks], posterior, n)], [1.0])

    def optimiser(self, rates: dict[str, float]) -> torch.optim.Optimizer:
        """AdamW, with `rates` for the weights whose names start so. The others stay fixed."""
        groups = [
            {"params": [w for k, w in self.named_parameters() if k.startswith(part)], "lr": rate}
            for part, rate in rates.items()
        ]
        return torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=0.01, fused=True)

    def _mixture(self, u: Tensor, weights: Tensor, posterior: Posterior, n: int) -> Mixture:
        if self.kde is None or n == 0:
            origin = u.new_zeros(len(u), 1, self.dim)
            return Mixture(origin[..., 0], origin, (origin + 1).diag_embed())
        scale_tril = posterior.whitening.whiten(posterior.family_tril).to(u).expand(len(u), -1, -1)
        return self.kde(u, weights.to(u), scale_tril, self._size(n, u))

    def _size(self, n: int, like: Tensor) -> Tensor:
        return size_features(min(n, self.largest), like)
