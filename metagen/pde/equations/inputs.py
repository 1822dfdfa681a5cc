"""Turn what a user gives, and what their functions return, into tensors of a known shape."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from metagen.errors import InputError


def as_tensor(name: str, value: Any, finite: bool = True) -> Tensor:
    """A floating-point tensor. Tensors keep their type and graph; the rest are float64."""
    if isinstance(value, float) and math.isfinite(value):  # Small solves feel the checks below.
        return torch.scalar_tensor(value, dtype=torch.float64)
    if _holds_function(value):
        raise InputError(f"{name} must be a number or an array of numbers, not a function")
    try:
        if isinstance(value, list | tuple) and any(_holds_tensor(item) for item in value):
            value = torch.stack([as_tensor(name, item) for item in value])
        if not isinstance(value, Tensor):
            value = torch.from_numpy(np.array(value, dtype=np.float64))
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers in rows of equal length: {error}") from error
    if finite and value.is_floating_point() and not all_finite(value):
        raise InputError(f"{name} holds NaN or infinity")
    return value if value.is_floating_point() else value.to(torch.get_default_dtype())


def all_finite(values: Tensor) -> bool:
    """Whether there is no NaN or infinity. A sum shows it in a fraction of the time."""
    return math.isfinite(values.detach().sum().item()) or bool(values.isfinite().all())


def _holds_tensor(value: Any) -> bool:
    nested = isinstance(value, list | tuple) and any(map(_holds_tensor, value))
    return nested or isinstance(value, Tensor)


def _holds_function(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_function, value))
    return callable(value)


def as_points(x: Any, dim: int) -> Tensor:
    """Points of shape (..., dim), with at least one leading axis. In 1-d a flat list will do."""
    points = as_tensor("x", x)
    if isinstance(x, list | tuple | int | float) and not _holds_tensor(x):
        points = points.to(torch.get_default_dtype())
    if points.ndim < 2:
        points = points.reshape(-1, 1) if dim == 1 else points.reshape(1, -1)
    if points.shape[-1] != dim or not points.numel():
        raise InputError(f"x has shape {tuple(points.shape)}, but needs points of {dim} numbers")
    return points if points.dtype == torch.float64 else points.float()


def call(name: str, function: Callable[..., Any], shape: tuple[int, ...], *args: Tensor) -> Tensor:
    """Call a user's function, and give its result the `shape` and type that the solver needs."""
    like = args[-1]
    try:
        result = function(*args)
        value = torch.as_tensor(result, dtype=like.dtype, device=like.device)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        given = ", ".join(str(tuple(arg.shape)) for arg in args)
        raise InputError(
            f"{name} failed on tensors of shape {given}: {type(error).__name__}: {error}"
        ) from error
    if value.shape == shape:
        return value
    rows = like.shape[:-1]
    if shape == rows and value.shape == (*rows, 1):
        return value[..., 0]
    shared = value.numel() == 1 or value.shape == shape[len(rows) :]
    if shared or (shape == like.shape and value.shape == (*rows, 1)):
        return value.expand(shape) if value.numel() > 1 else value.reshape(()).expand(shape)
    if shape == (*rows, 1) and value.shape == rows:
        return value[..., None]
    hint = "; wrap a function that returns a matrix in pde.MatrixVolatility"
    raise InputError(
        f"{name} returned shape {tuple(value.shape)} for x of shape {tuple(like.shape)}, but must "
        f"return {tuple(shape)}{hint if name == 'volatility' and value.ndim > len(shape) else ''}"
    )
