"""Share work over the processes of a torch.distributed group. Alone, every call is a no-op."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch.distributed as dist
from torch import Tensor


def rank() -> int:
    """This process's place in the group, from 0."""
    return dist.get_rank() if _joined() else 0


def size() -> int:
    """The number of processes that share the work."""
    return dist.get_world_size() if _joined() else 1


def total(values: Tensor) -> Tensor:
    """The sum of `values` over the processes. Gradients see this process's share alone."""
    if size() == 1:
        return values
    pooled = values.detach().clone().contiguous()
    dist.all_reduce(pooled)
    return pooled + (values - values.detach()) if values.requires_grad else pooled


@contextmanager
def launched() -> Iterator[None]:
    """Join, for the length of the block, the group that `torchrun` set up, if there is one."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or _joined():
        yield
        return
    dist.init_process_group()
    try:
        yield
    finally:
        dist.destroy_process_group()


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()
