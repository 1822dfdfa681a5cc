"""Scores of one model on rows that it has not seen."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from metagen.datasets import as_rows
from metagen.errors import InputError, check_count, warn
from metagen.evaluation.distances import EXACT_PAIRS, coverage, nearest, wasserstein2
from metagen.generative.transforms.encoder import Array, TableEncoder

MAX_COMPARED = 20_000  # rows set against samples; the density scores every row
NEIGHBOURS = 2_000  # the fewest samples drawn, and the most whose nearest row is sought


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured. Distances are in standard deviations of the held-out columns.

    Each `_real` field, like the floor, is what held-out rows score in place of samples. Nearest
    rows and copies refer to the rows that the model was adapted to, so a prior has None.
    """

    rows: int
    bits_per_dim: float
    bits_per_dim_stderr: float
    wasserstein2: float
    wasserstein2_floor: float
    wasserstein2_method: str
    coverage: float
    nearest_row: float | None = None
    nearest_row_real: float | None = None
    copies: float | None = None
    copies_real: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON: a number that is not finite becomes None."""
        return strict_json(asdict(self))

    def __str__(self) -> str:
        bits = with_error(self.bits_per_dim, self.bits_per_dim_stderr)
        lines = [
            ("held-out rows", f"{self.rows:,}", ""),
            ("bits per dimension", bits, "lower is better"),
            (
                f"2-Wasserstein, {self.wasserstein2_method}",
                f"{self.wasserstein2:.3f}",
                f"real against real: {self.wasserstein2_floor:.3f}",
            ),
            ("within the 90% range", f"{self.coverage:.1%}", "calibrated: 90%"),
        ]
        if self.nearest_row is not None:
            lines += [
                (
                    "nearest row seen",
                    f"{self.nearest_row:.3f}",
                    f"real rows: {self.nearest_row_real:.3f} (far less would be copying)",
                ),
                ("exact copies", f"{self.copies:.1%}", f"real rows: {self.copies_real:.1%}"),
            ]
        return "\n".join(f"{name:23}{value:18} {note}".rstrip() for name, value, note in lines)


def evaluate(model: Any, rows: Any, seed: int = 0) -> Evaluation:
    """Score a task's model, or a prior, on two or more rows that it has not seen."""
    rows = held_out_rows(model, rows)
    if len(rows) < 2:
        raise InputError("evaluate needs at least 2 held-out rows: use log_prob for a single row")
    bits, stderr = bits_per_dim(model, rows, seed)
    real = np.random.default_rng(seed).permutation(rows)[:MAX_COMPARED]
    drawn = np.asarray(model.sample(max(len(real), NEIGHBOURS), seed=seed), dtype=float)
    real, drawn, seen = _standardised(model.encoder, real, drawn, model.rows)

    # W2 between finite samples is biased by their size, so every sample has the size of a half.
    size = len(real) // 2
    first, second = slice(size), slice(size, 2 * size)
    method = "exact" if size**2 <= EXACT_PAIRS else "sliced"
    distances = [wasserstein2(drawn[half], real[half], method, seed) for half in (first, second)]
    return Evaluation(
        rows=len(rows),
        bits_per_dim=bits,
        bits_per_dim_stderr=stderr,
        wasserstein2=float(np.mean(distances)),
        wasserstein2_floor=wasserstein2(real[first], real[second], method, seed),
        wasserstein2_method=method,
        coverage=float(coverage(drawn, real).mean()),
        **_copying(drawn, real, seen),
    )


def held_out_rows(model: Any, rows: Any) -> Array:
    """Return `rows` in the order of the model's columns, once `model` proves to be one."""
    if not (hasattr(model, "sample") and hasattr(model, "log_prob")):
        raise InputError(f"expected a MetaPrior or a TaskModel, not a {type(model).__name__}")
    return as_rows(rows, model.encoder.names, model.encoder.dim)


def bits_per_dim(model: Any, rows: Any, seed: int = 0) -> tuple[float, float]:
    """The mean of −log₂ p(x + u) / d and its standard error, for a model or an adapted baseline.

    u is uniform on ±½ in integer columns. By Jensen's inequality the mean then bounds the code
    length of the integers from above, which the density at the integers themselves does not.
    """
    encoder: TableEncoder = model.encoder
    rng = np.random.default_rng(check_count("seed", seed, low=0))
    rows = encoder.dequantise(as_rows(rows, encoder.names, encoder.dim), rng)
    return mean_and_stderr(-model.log_prob(rows) / (math.log(2) * len(encoder.varying)))


def _standardised(encoder: TableEncoder, real: Array, *others: Array) -> list[Array]:
    """The varying columns of each array, in units of the standard deviations of `real`."""
    kept = [column.index for column in encoder.varying]
    shifted = [(rows - real[0])[:, kept] for rows in (real, *others)]
    spread = shifted[0].std(0)
    spread = np.where(spread > 0, spread, [column.spread for column in encoder.varying])
    return [rows / spread for rows in shifted]


def _copying(drawn: Array, real: Array, seen: Array) -> dict[str, float]:
    fields = {}
    for suffix, rows in (("", drawn), ("_real", real)) if len(seen) else ():
        distances = nearest(rows[:NEIGHBOURS], seen)
        fields[f"nearest_row{suffix}"] = float(np.median(distances))
        fields[f"copies{suffix}"] = float(np.mean(distances == 0))
    if fields.get("copies_real") == 1 and fields["copies"] < 0.5:
        warn("these are rows that the model was adapted to, so the scores flatter it: use others")
    return fields


def mean_and_stderr(values: Array) -> tuple[float, float]:
    """The standard error is NaN for a single value, or if any is infinite."""
    values = np.asarray(values, dtype=float)
    known = len(values) > 1 and np.isfinite(values).all()
    return float(values.mean()), math.sqrt(values.var(ddof=1) / len(values)) if known else math.nan


def with_error(value: float, stderr: float) -> str:
    """A number for a table, with its standard error if that is known."""
    style = ".3f" if abs(value) < 1e4 else ".2g"
    return f"{value:{style}}" + (f" ± {stderr:{style}}" if math.isfinite(stderr) else "")


def strict_json(value: Any) -> Any:
    """Replace tuples by lists, and NaN and infinity by None, at any depth."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
