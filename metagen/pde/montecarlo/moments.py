"""Means and standard errors that are built up chunk by chunk, and pooled over processes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from metagen import distributed


@dataclass(frozen=True)
class Moments:
    """The count, mean and sums of squared and cubed deviations of samples, in float64."""

    count: int
    mean: Tensor
    deviations: Tensor
    cubes: Tensor

    @classmethod
    def of(cls, samples: Tensor) -> "Moments":
        """Summarise `samples` along their last axis."""
        samples = samples.double()
        mean = samples.mean(-1)
        offsets = (samples - mean[..., None]).detach()
        squares = offsets.square()
        return cls(samples.shape[-1], mean, squares.sum(-1), squares.mul_(offsets).sum(-1))

    @classmethod
    def empty(cls, shape: tuple[int, ...], like: Tensor) -> "Moments":
        """The moments of no samples, to add others to."""
        zeros = like.new_zeros(shape, dtype=torch.float64)
        return cls(0, zeros, zeros, zeros)

    def __add__(self, other: "Moments") -> "Moments":
        """Chan's update, which keeps its precision when the mean dwarfs the spread."""
        if not self.count:
            return other
        count = self.count + other.count
        mean = self.mean + other.count / count * (other.mean - self.mean)
        return Moments(count, mean, *(self._about(mean) + other._about(mean)))

    def __getitem__(self, index: int) -> "Moments":
        return Moments(self.count, self.mean[index], self.deviations[index], self.cubes[index])

    def pooled(self) -> "Moments":
        """The moments of every process's samples together.

        The gradient is that of this process's own mean: unbiased, from fewer samples.
        """
        if distributed.size() == 1:
            return self
        own = self.mean.detach()
        count = int(distributed.total(own.new_tensor(self.count)))
        mean = distributed.total(own * self.count) / count
        return Moments(count, mean + (self.mean - own), *distributed.total(self._about(mean)))

    @property
    def stderr(self) -> Tensor:
        """The standard error of the mean."""
        return (self.deviations / (self.count * (self.count - 1))).sqrt()

    @property
    def skewness(self) -> Tensor:
        """The skewness of the mean, from −1 to 1: that of one sample over √count."""
        return (self.cubes / self.deviations**1.5).nan_to_num(0, 0, 0)

    def _about(self, centre: Tensor) -> Tensor:
        """The sums of squared and of cubed deviations from another `centre`."""
        gap = (self.mean - centre).detach()
        shift = self.count * gap.square()
        return torch.stack(
            [self.deviations + shift, self.cubes + gap * (3 * self.deviations + shift)]
        )
