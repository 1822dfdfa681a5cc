"""What one simulation found, with what is needed to judge it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from metagen.pde.montecarlo.moments import Moments
from metagen.stochastic.girsanov import effective_sample_size


@dataclass(frozen=True)
class Run:
    """An estimate and its diagnostics, one entry a point. What was not measured is zero.

    An estimator with more diagnostics adds them as the fields of a subclass.

    Attributes:
        paths: From each point.
        steps: On each path.
        value: The estimate.
        stderr: Its standard error.
        skewness: Of the estimate: near 0 if it is normal, and near 1 if one path made it.
        gap: The estimate less the one from half the steps.
        gap_stderr: Its standard error.
        change: The finest grid's mean less the next one's, before any extrapolation.
        change_stderr: Its standard error.
        previous: That next grid's mean less a third one's.
        previous_stderr: Its standard error.
        scale: The mean size of one path's value.
        lost: The share of paths that overflowed.
        stuck: The share that never left the domain.
        diverged: The share that end far from their twin of half the steps.
        ess: The effective sample size of the paths' weights.
    """

    paths: int
    steps: int
    value: Tensor
    stderr: Tensor
    skewness: Tensor
    gap: Tensor
    gap_stderr: Tensor
    change: Tensor
    change_stderr: Tensor
    previous: Tensor
    previous_stderr: Tensor
    scale: Tensor
    lost: Tensor
    stuck: Tensor
    diverged: Tensor
    ess: Tensor

    @classmethod
    def of(cls, moments: Moments, names: Sequence[str], paths: int, steps: int) -> Self:
        """Read a run from the moments of its samples.

        Args:
            moments: Of samples with shape (names, points).
            names: What each row holds. A field's name gives that field the row's mean, and
                `NAME_stderr` its standard error. "weight" and "square", the paths' weights and
                their squares, give `ess`. Other rows are ignored.
            paths: From each point.
            steps: On each path.

        Returns:
            The run. Only `value` and `gap` keep their graph.
        """
        found = dict(zip(names, moments.mean.detach(), strict=True))
        for name, mean, stderr in zip(names, moments.mean, moments.stderr, strict=True):
            found[f"{name}_stderr"] = stderr
            if name in ("value", "gap"):
                found[name] = mean
        found["stderr"] = found["value_stderr"]
        found["skewness"] = moments[names.index("value")].skewness
        if "weight" in found:
            found["ess"] = effective_sample_size(paths * found["weight"], paths * found["square"])
        zeros = torch.zeros_like(found["stderr"])
        columns = [field.name for field in fields(cls) if field.name not in ("paths", "steps")]
        return cls(paths, steps, **{name: found.get(name, zeros) for name in columns})
