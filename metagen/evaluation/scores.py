"""Scores of one model on rows that it has not seen."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from metagen.datasets import Schema, as_rows
from metagen.datasets.codes import Array
from metagen.errors import InputError, check_seed, warn
from metagen.evaluation.distances import EXACT_PAIRS, coverage, nearest, wasserstein2
from metagen.evaluation.rows import (
    categorical,
    has_schema,
    held_out_codes,
    level_shares,
    model_codes,
)
from metagen.evaluation.summaries import mean_and_stderr, strict_json, with_error

MAX_COMPARED = 20_000  # rows set against samples; the density scores every row
NEIGHBOURS = 2_000  # the fewest samples drawn, and the most whose nearest row is sought
BATCHES = 10  # whose scatter gives the error of a Wasserstein distance
MAX_LEVELS = 30  # of a column, told apart in a distance; the rarer ones count as one


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured. It prints as a table.

    In a distance, a number counts in standard deviations of its held-out column, and two different
    levels are 1 apart. Each `_floor` and `_real` is what held-out rows score in place of samples.

    Attributes:
        rows: The number of rows scored.
        bits_per_dim: The mean of −log₂ p over the columns that vary. With a schema, it is over the
            known cells. Lower is better.
        bits_per_dim_stderr: Its standard error.
        wasserstein2: The distance from samples to half of the rows, averaged over both halves.
        wasserstein2_floor: The distance from one half of the rows to the other.
        wasserstein2_method: "exact" up to 4,000 rows, and then "sliced".
        coverage: The share of numbers and dates within the samples' central 90% range. Ties count
            in part. NaN if every column is categorical.
        nearest_row: The median distance from a sample to the nearest row that the model was
            adapted to. None for a prior, as are the next three.
        nearest_row_real: The same for held-out rows.
        copies: The share of samples that equal such a row.
        copies_real: The same for held-out rows.
        wasserstein2_stderr: The standard error of `wasserstein2`, by batch means.
        level_distance: The total variation between a categorical column's shares among samples
            and among half of the rows, averaged over such columns. None if there are none.
        level_distance_floor: The same between the two halves.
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
    wasserstein2_stderr: float = math.nan
    level_distance: float | None = None
    level_distance_floor: float | None = None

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
                with_error(self.wasserstein2, self.wasserstein2_stderr),
                f"real against real: {self.wasserstein2_floor:.3f}",
            ),
        ]
        if self.level_distance is not None:
            floor = f"real against real: {self.level_distance_floor:.3f}"
            lines.append(("gap in level shares", f"{self.level_distance:.3f}", floor))
        if not math.isnan(self.coverage):
            lines.append(("within the 90% range", f"{self.coverage:.1%}", "calibrated: 90%"))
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


def evaluate(model: Any, rows: Any, seed: int | None = 0) -> Evaluation:
    """Score a task's model, or a prior, on rows that it has not seen.

    With a schema, every known cell counts. Samples are then emptied in the patterns of the real
    rows before any distance is taken, so that empty cells do not tell the two apart. In a
    distance, an empty cell lies at its column's mean.

    Args:
        model: A `TaskModel` or a fitted `MetaPrior`.
        rows: Two or more rows of the model's task.
        seed: Seeds the samples and the split into halves. None gives fresh noise.

    Returns:
        The scores, each beside what real rows would get.

    Raises:
        InputError: If `model` is not a model, or the rows are too few or lack its columns.

    Example:
        >>> import metagen
        >>> train, test = metagen.datasets.load("gaussians").split()
        >>> rows = next(iter(test.values()))
        >>> prior = metagen.MetaPrior(steps=0, progress=False).fit(train)
        >>> scores = evaluate(prior.adapt(rows[:20]), rows[20:])
        >>> scores.bits_per_dim < evaluate(prior, rows[20:]).bits_per_dim
        True
    """
    seed = check_seed(seed)
    schema, codes = held_out_codes(model, rows)
    if (~np.isnan(codes)).any(1).sum() < 2:
        raise InputError("evaluate needs at least 2 held-out rows: use log_prob for a single row")
    bits, stderr = bits_per_dim(model, rows if has_schema(model) else codes, seed)
    real = np.random.default_rng(seed).permutation(codes)[:MAX_COMPARED]
    whole, seen = model_codes(model, schema, max(len(real), NEIGHBOURS), seed)
    kept = ~np.isnan(real).all(0)
    if not has_schema(model):
        kept[list(model.encoder.constant)] = False
    numbers = kept & ~categorical(schema)
    covered = coverage(whole[:, numbers], real[:, numbers])

    # A distance between finite samples is biased by their size, so each set is as large as a half.
    # The samples that meet one half take the other's empty cells, as in real against real.
    size = len(real) // 2
    first, second = slice(size), slice(size, 2 * size)
    drawn = np.where(
        np.resize(np.isnan(np.roll(real[: 2 * size], size, 0)), whole.shape), np.nan, whole
    )
    x, y, z = _embedded(schema, kept, real, drawn, seen)
    method = "exact" if size**2 <= EXACT_PAIRS else "sliced"
    distance = sum(wasserstein2(y[half], x[half], method, seed) for half in (first, second)) / 2
    return Evaluation(
        rows=len(codes),
        bits_per_dim=bits,
        bits_per_dim_stderr=stderr,
        wasserstein2=distance,
        wasserstein2_floor=wasserstein2(x[first], x[second], method, seed),
        wasserstein2_method=method,
        wasserstein2_stderr=_distance_stderr(y[: 2 * size], x[: 2 * size], distance, method, seed),
        coverage=float(covered.mean()) if len(covered) else math.nan,
        **_level_distances(schema, kept, drawn, real, (first, second)),
        **_copying(y, x, z),
    )


def bits_per_dim(model: Any, rows: Any, seed: int | None = 0) -> tuple[float, float]:
    """The mean of −log₂ p for each cell of `rows`, under a model or an adapted baseline.

    Without a schema, integers get uniform noise on ±½. By Jensen's inequality the mean then bounds
    their code length from above, which the density at the integers themselves does not.

    Args:
        model: Anything with `log_prob`, and a `schema` or an `encoder`.
        rows: The rows to score.
        seed: Seeds the noise on integers. None gives fresh noise.

    Returns:
        The mean, and its standard error.
    """
    if getattr(model, "schema", None) is None:
        encoder, rng = model.encoder, np.random.default_rng(check_seed(seed))
        rows = encoder.dequantise(as_rows(rows, encoder.names, encoder.dim), rng)
        return mean_and_stderr(-model.log_prob(rows) / (math.log(2) * len(encoder.varying)))
    cells = (~np.isnan(model.schema.encode(rows))).sum(1)
    bits = -model.log_prob(rows) / (math.log(2) * cells.mean())
    if not math.isfinite(mean := float(bits.mean())):
        return mean, math.nan
    return mean, mean_and_stderr(bits - mean * cells / cells.mean())[1]  # The error of a ratio.


def _embedded(schema: Schema, kept: np.ndarray, real: Array, *others: Array) -> list[Array]:
    """Points for each set of codes, scaled by `real`. An empty cell lies at its column's mean."""
    stacked, n, parts = np.concatenate([real, *others]), len(real), []
    for j in np.flatnonzero(kept):
        x, field = stacked[:, j, None], schema.fields[j]
        if field.categorical:
            common = np.argsort(-level_shares(x[:n, 0], len(field.levels)))[:MAX_LEVELS]
            marks = np.column_stack([x == common, ~np.isin(x, common)])
            x, spread = np.where(np.isnan(x), np.nan, marks), math.sqrt(2)
        else:
            x = x - np.nanmedian(x[:n])
            spread = float(np.nanstd(x[:n]) or np.nanstd(x) or 1.0)
        parts.append(np.nan_to_num(x - np.nanmean(x[:n], 0)) / spread)
    return np.split(np.hstack(parts), np.cumsum([n, *map(len, others[:-1])]))


def _distance_stderr(drawn: Array, real: Array, distance: float, method: str, seed: int) -> float:
    """From the scatter of the distance over disjoint batches, and from that of its unit."""
    count = min(BATCHES, len(real))
    batches = zip(np.array_split(drawn, count), np.array_split(real, count), strict=True)
    _, scatter = mean_and_stderr(np.array([wasserstein2(*pair, method, seed) for pair in batches]))
    variance, error = mean_and_stderr(np.square(real).sum(1))
    return math.hypot(scatter, distance * error / (2 * variance) if variance else 0)


def _level_distances(
    schema: Schema, kept: np.ndarray, drawn: Array, real: Array, halves: tuple[slice, slice]
) -> dict[str, Any]:
    def distance(a: Array, b: Array) -> float:
        sizes = [(j, len(schema.fields[j].levels)) for j in columns]
        gaps = [level_shares(a[:, j], size) - level_shares(b[:, j], size) for j, size in sizes]
        return float(np.mean([np.abs(gap).sum() / 2 for gap in gaps]))

    if not len(columns := np.flatnonzero(kept & categorical(schema))):
        return {}
    return {
        "level_distance": sum(distance(drawn[half], real[half]) for half in halves) / 2,
        "level_distance_floor": distance(*(real[half] for half in halves)),
    }


def _copying(drawn: Array, real: Array, seen: Array) -> dict[str, Any]:
    fields = {}
    for suffix, rows in (("", drawn), ("_real", real)) if len(seen) else ():
        distances = nearest(rows[:NEIGHBOURS], seen)
        fields[f"nearest_row{suffix}"] = float(np.median(distances))
        fields[f"copies{suffix}"] = float(np.mean(distances == 0))
    if fields.get("copies_real") == 1 and fields["copies"] < 0.5:
        warn("these are rows that the model was adapted to, so the scores flatter it: use others")
    return fields
