"""Average a job over chunks of paths in bounded memory, sharing the chunks among processes."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from metagen import distributed
from metagen.errors import InputError
from metagen.pde.montecarlo.moments import Moments
from metagen.progress import progress_bar

CHUNK = 2**17  # Numbers in one tensor of states: a few such tensors fit in a core's cache.
KEPT_GRAPHS = 4
PROGRESS_DELAY = 2.0  # Seconds. Shorter work shows nothing.

Job = Callable[[int, int], Tensor]


def average(
    job: Job, groups: int, per_chunk: int, shape: tuple[int, ...], like: Tensor, progress: str = ""
) -> Moments:
    """The moments of `groups` samples, where `job(index, count)` gives (*shape, count) of them.

    A chunk's numbers depend on its index alone, so the result is the same for any number of
    processes. Past a few chunks, the backward pass simulates each again instead of storing it.
    A long job shows its progress under the name `progress`, if it has one.
    """
    total = Moments.empty(shape, like)
    replay = False
    chunks = -(-groups // per_chunk)
    shared = chunks >= distributed.size()  # If not, each process does the small job whole.
    mine = range(distributed.rank(), chunks, distributed.size()) if shared else range(chunks)
    with late_progress(progress, len(mine)) as advance:
        for turn, index in enumerate(mine):
            chunk = partial(job, index, _count(index, chunks, groups))
            if turn == KEPT_GRAPHS and total.mean.requires_grad:
                replay = _replayable(partial(job, index, 1))
            total += _replayed(chunk) if replay else Moments.of(chunk())
            advance(1)
    return total.pooled() if shared else total


def late_progress(name: str, total: int) -> AbstractContextManager[Callable[[int], object]]:
    """A progress bar for work that has a `name` and turns out to be long, in the first process."""
    return progress_bar(name, total, bool(name) and distributed.rank() == 0, PROGRESS_DELAY)


def _count(index: int, chunks: int, groups: int) -> int:
    """The samples in one chunk. Counts fall gently, from 1.2 to 0.8 times their mean.

    glibc cannot put an aligned tensor in the gap left by one of the same size. With equal chunks,
    the small graph that each keeps for the backward pass would pin such gaps, and memory grow.
    """
    start, end = (
        (groups - chunks) * k * (6 * chunks - k) // (5 * chunks**2) for k in (index, index + 1)
    )
    return 1 + end - start


def _replayable(chunk: Callable[[], Tensor]) -> bool:
    """False if the chunk calls autograd itself: each such call would set off a replay."""
    unpacked = []

    def unpack(saved: Tensor) -> Tensor:
        unpacked.append(True)
        return saved

    try:
        with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, unpack):
            chunk()
    except InputError:  # torch.func refuses to run under these hooks.
        return False
    return not unpacked


def _replayed(chunk: Callable[[], Tensor]) -> Moments:
    first: list[Tensor] = []

    def same_again() -> Moments:
        moments = Moments.of(chunk())
        first.append(moments.mean.detach())
        if not torch.allclose(first[0], first[-1], rtol=1e-5, equal_nan=True):
            raise InputError(
                "the equation's functions changed between solve and the backward pass, which "
                "calls them again: take each gradient before changing what they refer to"
            )
        return moments

    with set_checkpoint_early_stop(False):
        return checkpoint(same_again, use_reentrant=False, preserve_rng_state=False)
