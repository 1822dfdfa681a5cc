"""Share work over the processes of a torch.distributed group. Alone, every call is a no-op."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from metagen.errors import InputError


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
    # A group that the caller started with NCCL alone cannot sum tensors on the CPU.
    device = "cuda" if values.is_cpu and dist.get_backend_config() == "cuda:nccl" else values.device
    pooled = values.detach().to(device, copy=True).contiguous()
    dist.all_reduce(pooled)
    pooled = pooled.to(values.device)
    return pooled + (values - values.detach()) if values.requires_grad else pooled


def gathered(value: Any) -> list[Any]:
    """Every process's `value`, in order of rank."""
    values = [value] * size()
    if size() > 1:
        dist.all_gather_object(values, value)
    return values


def check_same(what: str, content: bytes) -> None:
    """Raise an `InputError` in every process, unless all of them hold the same `content`."""
    if size() == 1:
        return
    digests = gathered(hashlib.sha256(content).digest())
    if others := [k for k, digest in enumerate(digests) if digest != digests[0]]:
        raise InputError(
            f"every process must have the same {what}, but process {others[0]} differs from "
            "process 0: the processes split the work themselves"
        )


@contextmanager
def launched() -> Iterator[None]:
    """Join, for the length of the block, the group that `torchrun` set up, if there is one.

    CPU tensors go through Gloo. Where there are GPUs, theirs go through NCCL, and within the block
    "cuda" is the GPU numbered `LOCAL_RANK`.
    """
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or _joined():
        yield
        return
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    # NCCL refuses two processes on one GPU, where Gloo only runs slower.
    has_own_gpu = gpus >= int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    backend = "cpu:gloo,cuda:nccl" if has_own_gpu and dist.is_nccl_available() else "gloo"
    with (
        torch.cuda.device(int(os.environ.get("LOCAL_RANK", "0")) % gpus) if gpus else nullcontext()
    ):
        dist.init_process_group(backend)
        try:
            yield
        finally:
            dist.destroy_process_group()


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()
