"""What the prior keeps of its training tasks: a mean and a covariance each."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from metagen.generative.mixture import Mixture
from metagen.nn.linalg import invert

RIDGE = 1e-6  # of each column's variance: columns that repeat each other keep a density

Summary = tuple[Tensor, Tensor, Tensor, Tensor]


class TaskMoments(nn.Module):
    """The moments of each task, in the shared transform's coordinates and in float64."""

    means: Tensor
    covariances: Tensor
    counts: Tensor
    precisions: Tensor
    log_dets: Tensor

    def __init__(self, *tensors: Tensor) -> None:
        super().__init__()
        for name, tensor in zip(TaskMoments.__annotations__, tensors, strict=True):
            self.register_buffer(name, tensor)
        self._everything: tuple[Tensor, Summary] | None = None

    @classmethod
    def blank(cls, tasks: int, dim: int) -> "TaskMoments":
        """Return moments of the right shapes, for a file's tensors to fill."""
        shapes = (tasks, dim), (tasks, dim, dim), (tasks,), (tasks + 1, dim, dim), (tasks + 1,)
        return cls(*map(torch.empty, shapes))

    @classmethod
    def of(cls, tasks: Sequence[Tensor]) -> "TaskMoments":
        """Return the moments of `tasks`, each (n, d), with wild cells pulled in."""
        pooled = torch.cat(list(tasks)).double()
        # One wild cell would otherwise set the scale of the whole family.
        low, high = pooled.sort(0).values[[len(pooled) // 100, -1 - len(pooled) // 100]]
        reach = 3 * (high - low) + 3
        tasks = pooled.clamp(low - reach, high + reach).split([len(rows) for rows in tasks])
        means = torch.stack([rows.mean(0) for rows in tasks])
        scatters = torch.stack([outer(rows - m) for rows, m in zip(tasks, means, strict=True)])
        counts = means.new_tensor([len(rows) for rows in tasks])
        within = scatters.sum(0) / (counts - 1).sum().clamp_min(1)
        ridge = RIDGE * (within.diagonal() + means.var(0, correction=0) + RIDGE).diag_embed()
        covariances = (scatters + within) / counts[:, None, None] + ridge
        # Tasks are compared under steadier covariances than their own. The last is the family's.
        steady = blend(within + ridge, diagonal(within + ridge), 0.05)
        precisions, log_dets = invert(torch.cat([blend(covariances, steady, 0.5), steady[None]]))
        return cls(means, covariances, counts, precisions, log_dets)

    def pooled(self, visible: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, within-task covariance and between-task covariance of the `visible` tasks."""
        share = visible / visible.sum(-1, keepdim=True)
        pool = visible * (self.counts - 0.999).clamp_max(100)
        centre = share @ self.means
        within = torch.tensordot(pool / pool.sum(-1, keepdim=True), self.covariances, 1)
        return centre, within, outer(share.sqrt()[..., None] * (self.means - centre[..., None, :]))

    def summary(self, visible: Tensor | None) -> Summary:
        """What `pooled` and `chance` give. With None all tasks are visible, and it is kept."""
        if visible is not None:
            centre, within, between = self.pooled(visible)
            return centre, within, between, self.chance(within)
        if self._everything is None or self._everything[0] is not self.means:
            with torch.inference_mode(False):
                self._everything = self.means, self.summary(torch.ones_like(self.counts)[None])
        return self._everything[1]

    def chance(self, within: Tensor) -> Tensor:
        """1 if sampling noise explains all the correlation in `within`; 0 if half or less."""
        dim, variances = within.shape[-1], within.diagonal(0, -2, -1)
        squares = within.square() / (variances[..., None] * variances[..., None, :])
        expected = dim * (dim - 1) / (self.counts - 1).sum().clamp_min(1)
        share = expected / (squares.sum((-2, -1), keepdim=True) - dim).clamp_min(1e-12)
        return (2 * share - 1).clamp(0, 1)

    def mixture(self) -> Mixture:
        """A row of an unseen task: the tasks' Gaussians, their means smoothed by Scott's rule."""
        tasks, dim = self.means.shape
        centre, within, between = self.pooled(torch.ones_like(self.counts))
        smoothing = tasks ** (-2 / (dim + 4))
        between = blend(between, diagonal(between), dim / (dim + 2 * tasks))
        return Mixture(
            torch.zeros_like(self.counts),
            blend(centre, self.means, (1 - smoothing) ** 0.5),
            blend(self.covariances, within, 0.5) + smoothing * between,
        )

    def distance(self, offsets: Tensor) -> Tensor:
        """The squared length of `offsets` a coordinate, in within-task standard deviations."""
        return (offsets @ self.precisions[-1] * offsets).mean(-1)


def outer(rows: Tensor) -> Tensor:
    """Σ rowᵢ rowᵢᵀ."""
    return rows.mT @ rows


def diagonal(matrices: Tensor) -> Tensor:
    """The matrices with their off-diagonal entries at zero."""
    return matrices.diagonal(0, -2, -1).diag_embed()


def blend(start: Tensor, end: Tensor, share: Tensor | float) -> Tensor:
    """Go `share` of the way from `start` to `end`."""
    return start.lerp(end, share)
