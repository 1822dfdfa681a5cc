"""Sample and score a table that was fitted without a schema: complete rows of numbers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from metagen.datasets import as_rows
from metagen.errors import warn
from metagen.generative.density import Density
from metagen.generative.mixed.categories import Constants
from metagen.generative.mixed.encoder import SchemaEncoder
from metagen.generative.mixed.joint import Joint
from metagen.generative.transforms.encoder import Array, TableEncoder
from metagen.stochastic.seeding import generator

CHUNK = 16_384


def sample(encoder: TableEncoder, density: Density, n: int, seed: int, method: str) -> Array:
    """Draw `n` rows, (n, columns)."""
    rng, picker = generator(seed), np.random.default_rng(seed)
    rows = np.empty((n, encoder.dim))
    for part in (rows[start : start + CHUNK] for start in range(0, n, CHUNK)):
        part[:] = encoder.decode(density.sample(len(part), rng, method).cpu().numpy(), picker)
    return rows


def joint(encoder: TableEncoder, density: Density, device: torch.device) -> Joint:
    """The same law as `sample` draws from, in the form that questions are put to."""
    columns, codes = SchemaEncoder.of_numeric(encoder), np.zeros((len(encoder.levels), encoder.dim))
    codes[:, list(encoder.constant)] = encoder.levels
    settings = torch.as_tensor(columns.levels(codes), device=device)
    return Joint(columns, density, Constants(columns.discrete, settings), device)


def warn_if_negative(encoder: TableEncoder, rows: Array) -> None:
    """Warn if drawn cells (n, columns) have a sign that their column never had."""
    if lost := [c.index for c in encoder.varying if c.nonnegative and (rows[:, c.index] < 0).any()]:
        warn(
            f"some samples are negative in {', '.join(map(encoder.label, lost[:5]))}, where the "
            'data were never negative: fit with schema="auto" (--schema auto), or give bounds'
        )


def typed(encoder: TableEncoder, rows: Array) -> Any:
    """Give drawn rows (n, columns) the input's form."""
    integers = encoder.integers
    if encoder.names is None:
        return rows.astype(np.int64) if len(integers) == encoder.dim else rows
    columns = (x.astype(np.int64) if j in integers else x for j, x in enumerate(rows.T))
    return pd.DataFrame(dict(zip(encoder.names, columns, strict=True)))


def score(
    encoder: TableEncoder,
    rows: Any,
    device: torch.device,
    method: Callable[[Tensor], Sequence[Tensor]],
) -> Array:
    """Return (2, n): each row's log density by `method`, and its error if that gives one."""
    values = as_rows(rows, encoder.names, encoder.dim, keep_incomplete=True)
    incomplete, outside = np.isnan(values).any(1), encoder.impossible(values)
    ruled_out = outside.any(1) & ~incomplete
    result = np.zeros((2, len(values)))
    result[:, incomplete], result[0, ruled_out] = np.nan, -np.inf
    scored = np.flatnonzero(~incomplete & ~ruled_out)
    for part in (scored[start : start + CHUNK] for start in range(0, len(scored), CHUNK)):
        x, log_det = encoder.encode(values[part])
        outputs = torch.stack([*method(torch.as_tensor(x.clip(-1e100, 1e100), device=device))])
        result[: len(outputs), part] = outputs.cpu().numpy()
        result[0, part] += log_det
    if incomplete.any():
        warn(
            f"{incomplete.sum():,} of {len(values):,} rows have an empty cell, and score NaN: fit "
            'with schema="auto" (--schema auto) to score their known cells'
        )
    if ruled_out.any():
        broken = np.flatnonzero(outside[ruled_out].any(0)).tolist()
        warn(
            f"{ruled_out.sum():,} of {len(values):,} rows score -inf: they break the bounds "
            f"or the constant value of {', '.join(map(encoder.label, broken))}"
        )
    if failed := (np.isnan(result[0]) & ~incomplete).sum():
        warn(f"{failed:,} of {len(values):,} rows lie too far out to be scored, and score NaN")
    return result
