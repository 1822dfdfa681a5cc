"""Random numbers from explicit seeds. Nothing here touches a global generator."""

import numpy as np
import torch
from torch import Tensor

from metagen.errors import InputError, check_seed

UNFIT_DEVICES = {"meta": "its tensors hold no values", "mps": "it has no float64"}


def generator(seed: int | None, *stream: int) -> torch.Generator:
    """Return a CPU generator.

    Args:
        seed: A whole number from 0, or None for fresh noise.
        *stream: Names a stream (a step, a chunk, a rank) that is independent of all others.

    Raises:
        InputError: If `seed` is neither.

    Example:
        >>> permutation(9, generator(0, 1)).equal(permutation(9, generator(0, 1)))
        True
    """
    sequence = np.random.SeedSequence(check_seed(seed), spawn_key=stream)
    return torch.Generator().manual_seed(int(sequence.generate_state(1)[0]))


def normal(shape: tuple[int, ...], like: Tensor, rng: torch.Generator) -> Tensor:
    """Standard normal draws with the dtype and device of `like`; the same on every device."""
    return torch.randn(shape, generator=rng, dtype=torch.float32, device="cpu").to(like)


def uniform(shape: tuple[int, ...], like: Tensor, rng: torch.Generator) -> Tensor:
    """Uniform draws on [0, 1) with the dtype and device of `like`; the same on every device."""
    return torch.rand(shape, generator=rng, dtype=torch.float32, device="cpu").to(like)


def permutation(size: int, rng: torch.Generator) -> Tensor:
    """The positions below `size` in random order. They are on the CPU, and index any device."""
    return torch.randperm(size, generator=rng, device="cpu")


def positions(size: int, count: int, rng: torch.Generator) -> Tensor:
    """`count` independent positions below `size`, on the CPU."""
    return torch.randint(size, (count,), generator=rng, device="cpu")


def batch(rows: Tensor, size: int, rng: torch.Generator) -> Tensor:
    """`size` independent draws from `rows` (n, ...), or all of them if there are no more."""
    return rows if len(rows) <= size else rows[positions(len(rows), size, rng)]


def check_device(device: str | torch.device) -> torch.device:
    """Return `device` as torch names it, if it can hold float64 values.

    Raises:
        InputError: If this build of torch lacks the device, or it is "meta" or "mps".
    """
    try:
        if reason := UNFIT_DEVICES.get(torch.device(device).type):
            raise RuntimeError(f"{reason}; use 'cpu' or 'cuda'")
        return torch.empty(0, dtype=torch.float64, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise InputError(f"cannot use device {device!r}: {str(error).splitlines()[0]}") from error
