"""torch's modes and threads, changed for the length of a block and then put back."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_CALLERS_THREADS: ContextVar[int] = ContextVar("callers_threads", default=1)


@contextmanager
def outside_inference() -> Iterator[None]:
    """Leave `torch.inference_mode`, whose tensors autograd cannot use. Also a decorator.

    Whether gradients are recorded stays as the caller set it.

    Example:
        >>> with torch.inference_mode(), outside_inference():
        ...     torch.ones(1).is_inference(), torch.is_grad_enabled()
        (False, False)
    """
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(recording):
        yield


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on one thread. Also a decorator.

    Small tensors gain nothing from more, and on a busy machine threads wait for each other.
    """
    threads = torch.get_num_threads()
    if threads == 1:
        yield
        return
    torch.set_num_threads(1)
    token = _CALLERS_THREADS.set(threads)
    try:
        yield
    finally:
        _CALLERS_THREADS.reset(token)
        torch.set_num_threads(threads)


def callers_threads() -> int:
    """How many threads the caller allows torch, also from within `one_thread`."""
    return max(torch.get_num_threads(), _CALLERS_THREADS.get())


def ordinary(tensor: torch.Tensor) -> torch.Tensor:
    """Return `tensor`, or a copy that autograd can use if it was made in inference mode."""
    if not tensor.is_inference():
        return tensor
    with outside_inference():
        return tensor.clone()
