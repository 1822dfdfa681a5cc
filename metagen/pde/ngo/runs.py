"""One simulation of the default operator: its estimate, its errors and the reasons to doubt it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from metagen.pde.montecarlo.chunks import CHUNK, average
from metagen.pde.montecarlo.run import Run
from metagen.pde.ngo.scheme import MAX_STIFFNESS
from metagen.stochastic.seeding import generator

MIN_PAIRS = 32  # Of paths in a chunk, which fits its own regressions.
MAX_PAIRS = 4096  # Past it, a chunk's regressions gain nothing.
STUDENT = 3  # Student's quantile, with room for skew, for each relative variance of the variance.
STEP_ERROR = 0.04  # What the step network may leave, relative to stiffness² times a payout.
GAP_TO_BIAS = 3  # A rule of order two errs by a third of its gap from a grid of half the steps.
ROUNDING = 1e-6  # Of a payout, in float32.
MAX_BIAS = 0.02  # Of a payout's size, past which the operator warns.
PAYOUT_SHARE = 0.25  # A value near zero is judged beside this share of a payout's size.
MIN_ESS_SHARE = 0.1
MAX_NOISE = 0.2  # A standard error over this share of a payout comes from a few paths.

COLUMNS = (
    "value",
    "variance",
    "weight",
    "square",
    "gap",
    "scale",
    "lost",
    "stiffness",
    "remainder",
)

# `sample(pairs, rng)` gives some of the `COLUMNS`, each broadcasting to (points, pairs).
Sample = Callable[[int, torch.Generator], dict[str, Tensor]]


@dataclass(frozen=True)
class OperatorRun(Run):
    """A run with the operator's own diagnostics.

    Attributes:
        stiffness: Of a step.
        remainder: The size of what the linearised source leaves out.
        variance: Of a pair of paths.
        variance_stderr: Its standard error.
    """

    stiffness: Tensor
    remainder: Tensor
    variance: Tensor
    variance_stderr: Tensor

    @property
    def size(self) -> Tensor:
        """What errors are relative to."""
        return self.value.detach().abs().maximum(PAYOUT_SHARE * self.scale)

    @property
    def unseen(self) -> Tensor:
        """The step's error that no gap need show: the network's own."""
        growth = 1 + (self.stiffness * self.steps / 2).clamp_max(1)  # It builds up over the steps.
        return STEP_ERROR * growth * self.stiffness.square() * self.scale

    @property
    def clear_gap(self) -> Tensor:
        """The part of the gap that noise does not explain. It may be negative."""
        return self.gap.abs() - 2 * self.gap_stderr

    @property
    def bias(self) -> Tensor:
        """From the step, the linearised source and the lost paths."""
        step = self.gap.hypot(self.gap_stderr) / GAP_TO_BIAS + self.unseen
        return step + self.remainder + (self.lost + ROUNDING) * self.scale

    def caveats(self) -> list[str]:
        """The reasons to doubt the error bar at some point."""
        allowed = MAX_BIAS * self.value.detach().abs().maximum(self.scale)
        nothing_paid = (self.scale == 0) & (self.stderr == 0)
        checks = {
            "its steps are outside the range of stiffness that it was trained on": (
                self.stiffness > MAX_STIFFNESS
            ),
            "some of its paths exploded, and pay nothing": self.lost > 0,
            "its guess of u and z is poor for this source": self.remainder > allowed,
            "it needs more steps": self.clear_gap / GAP_TO_BIAS > allowed,
            "its weights miss the source's paths": ~(self.ess >= MIN_ESS_SHARE * self.paths),
            "few of its paths pay, so its error bar is unreliable": (
                (self.stderr > MAX_NOISE * self.scale) | nothing_paid
            ),
        }
        return [message for message, failed in checks.items() if failed.any()]


class Simulator:
    """Averages samples from the points `x` over chunks. Each run has noise that no other has."""

    def __init__(self, x: Tensor, seed: int, least_pairs: int) -> None:
        self.x = x
        self.seed = seed
        self.least_pairs = least_pairs  # In a chunk, however many the points.
        self.runs = 0

    def run(self, sample: Sample, paths: int, steps: int) -> OperatorRun:
        """The mean of about `paths` paths from each point. Unless `sample` says, each weighs 1."""
        stream = self.runs
        self.runs += 1

        def job(index: int, count: int) -> Tensor:
            found = sample(max(count + count % 2, MIN_PAIRS), generator(self.seed, stream, index))
            value = found["value"].detach().double()
            found["variance"] = (value - value.mean(-1, keepdim=True)).square()
            found = dict.fromkeys(("weight", "square"), value.new_ones(())) | found
            columns = [found.get(name, value.new_zeros(())).expand_as(value) for name in COLUMNS]
            return torch.stack(columns)[..., :count]

        # A chunk keeps all its nodes: a node must fit in the cache, and all of them in memory.
        room = min(CHUNK // 4, 16 * CHUNK // steps) // self.x.numel()
        per_chunk = min(max(room, self.least_pairs), MAX_PAIRS)
        pairs = max(-(-paths // 2), MIN_PAIRS)
        moments = average(job, pairs, per_chunk, (len(COLUMNS), len(self.x)), self.x)
        run = OperatorRun.of(moments, COLUMNS, 2 * pairs, steps)
        # The standard error is itself unsure where few paths share the variance.
        doubt = (run.variance_stderr / run.variance).square().nan_to_num(0)
        return replace(run, stderr=run.stderr * (1 + STUDENT * doubt), gap=run.gap.detach())
