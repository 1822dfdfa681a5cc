"""Means and standard errors that are built up chunk by chunk, and pooled over processes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from metagen import distributed


@dataclass(frozen=True)
class Moments:
    """The count, mean and sum of squared deviations of independent samples, in float64."""

    count: int
    mean: Tensor
    deviations: Tensor

    @classmethod
    def of(cls, samples: Tensor) -> "Moments":
        """Summarise `samples` along their last axis."""
        samples = samples.double()
        mean = samples.mean(-1)
        return cls(samples.shape[-1], mean, (samples - mean[..., None]).detach().square().sum(-1))

    @classmethod
    def empty(cls, shape: tuple[int, ...], like: Tensor) -> "Moments":
        zeros = like.new_zeros(shape, dtype=torch.float64)
        return cls(0, zeros, zeros)

    def __add__(self, other: "Moments") -> "Moments":
        """Chan's update, which keeps its precision when the mean dwarfs the spread."""
        share, gap = other.count / (self.count + other.count), other.mean - self.mean
        between = gap.detach().square() * self.count * share
        deviations = self.deviations + other.deviations + between
        return Moments(self.count + other.count, self.mean + share * gap, deviations)

    def __getitem__(self, index: int) -> "Moments":
        return Moments(self.count, self.mean[index], self.deviations[index])

    def pooled(self) -> "Moments":
        """The moments of every process's samples together.

        The gradient is that of this process's own mean: unbiased, from fewer samples.
        """
        if distributed.size() == 1:
            return self
        own = self.mean.detach()
        count = int(distributed.total(own.new_tensor(self.count)))
        mean = distributed.total(own * self.count) / count
        deviations = distributed.total(self.deviations + self.count * (own - mean).square())
        return Moments(count, mean + (self.mean - own), deviations)

    @property
    def stderr(self) -> Tensor:
        return (self.deviations / (self.count * (self.count - 1))).sqrt()
