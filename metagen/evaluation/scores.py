"""Scores of one model on rows that it has not seen."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

import metagen
from metagen.datasets import Schema, as_rows
from metagen.datasets.codes import Array, Index, Mask, Rows
from metagen.datasets.reading.table import listing
from metagen.errors import InputError, check_seed, warn
from metagen.evaluation import imputation, tasks
from metagen.evaluation.answers import blanked
from metagen.evaluation.baselines.numeric import Adapted
from metagen.evaluation.distances import EXACT_PAIRS, coverage, embedded, nearest, wasserstein2
from metagen.evaluation.forecasts import Future
from metagen.evaluation.rows import (
    categorical,
    has_schema,
    has_values,
    held_out_codes,
    level_shares,
    schema_of,
    seen_codes,
)
from metagen.evaluation.summaries import mean_and_stderr, ratio_and_stderr, strict_json, with_error

MAX_COMPARED = 20_000  # rows set against samples; the density scores every row
NEIGHBOURS = 2_000  # the fewest samples drawn, and the most whose nearest row is sought
BATCHES = 10  # whose scatter gives the error of a Wasserstein distance
MAX_DRAWN = 1_000_000  # rows that are sampled from many tasks' models together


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
            in part. NaN if every column is categorical. With time, it is the share within the 90%
            interval of their own forecast.
        nearest_row: The median distance from a sample to the nearest row that the model was
            adapted to. None for a prior, as are the next three.
        nearest_row_real: The same for held-out rows.
        copies: The share of samples that equal such a row.
        copies_real: The same for held-out rows.
        wasserstein2_stderr: The standard error of `wasserstein2`, by batch means.
        level_distance: The total variation between a categorical column's shares among samples
            and among half of the rows, averaged over such columns. None if there are none.
        level_distance_floor: The same between the two halves.
        forecast_error: With time, the error of the model's draws of the later rows, and that of a
            mixed model and of the last value, which is 1. Else None.
        forecast_error_stderr: Their standard errors over tasks. NaN for one task.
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
    forecast_error: dict[str, float] | None = None
    forecast_error_stderr: dict[str, float] | None = None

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
        if self.forecast_error is not None and self.forecast_error_stderr is not None:
            lines.append(("forecast error", "", "lower is better"))
            for name, error in self.forecast_error.items():
                lines.append((f"  {name}", with_error(error, self.forecast_error_stderr[name]), ""))
        return "\n".join(f"{name:23}{value:18} {note}".rstrip() for name, value, note in lines)


def evaluate(model: Any, rows: Any, seed: int | None = 0, train: Any = None) -> Evaluation:
    """Score a task's model, many tasks' models or a prior on rows that it has not seen.

    With a schema, every known cell counts. Samples are then emptied in the patterns of the real
    rows before any distance is taken, so that empty cells do not tell the two apart. In a
    distance, an empty cell lies at its column's mean.

    With time, only the future is scored: the rows after those that a model was adapted to. A prior
    is first adapted to the earlier half of each record. The samples are then forecasts, and their
    error is set beside that of the last value and of a mixed model.

    Args:
        model: A `TaskModel`, a `TaskModels` or a fitted `MetaPrior`.
        rows: Two or more rows of the model's task. For a `TaskModels`, or a prior with time, a long
            table.
        seed: Seeds the samples and the split into halves. None gives fresh noise.
        train: With time, the `TaskFamily` that the prior was fitted on, for the mixed model to
            learn from. Without it, that baseline has only these tasks' earlier rows, and is weaker.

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
    if schema.time is not None:
        return _evaluate_future(Future.of(model, schema, rows, seed), train, seed)
    if train is not None:
        raise InputError("train= is for the baselines of a forecast, and this model has no time")
    _check_enough(codes)
    bits = bits_per_dim(model, _complete_rows(model, rows, codes), seed)
    order = np.random.default_rng(seed).permutation(len(codes))[:MAX_COMPARED]
    count = max(len(order), NEIGHBOURS)
    if isinstance(model, metagen.TaskModels):
        names = tasks.task_names(_complete_rows(model, rows, codes), model.task_column)
        whole = _samples_of(model, schema, names[np.resize(_opposite(order), count)], seed)
    else:
        whole = schema.encode(model.sample(count, seed=seed))
    real = codes[order]
    kept = has_values(real)
    if not has_schema(model):
        kept &= tasks.measured(schema)
    numbers = kept & ~categorical(schema) & has_values(whole)
    covered = coverage(whole[:, numbers], real[:, numbers])
    return Evaluation(
        len(codes),
        *bits,
        coverage=float(covered.mean()) if len(covered) else math.nan,
        **_sample_scores(schema, kept, real, whole, seen_codes(model, schema), seed),
    )


def bits_per_dim(model: Any, rows: Any, seed: int | None = 0) -> tuple[float, float]:
    """The mean of −log₂ p for each cell of `rows`, under a model or an adapted baseline.

    Without a schema, integers get uniform noise on ±½. By Jensen's inequality the mean then bounds
    their code length from above, which the density at the integers themselves does not.

    Args:
        model: A prior, a model or an adapted baseline.
        rows: The rows to score.
        seed: Seeds the noise on integers. None gives fresh noise.

    Returns:
        The mean, and its standard error.
    """
    if getattr(model, "schema", None) is not None:
        return _bits(model.log_prob(rows), (~np.isnan(model.schema.encode(rows))).sum(1))
    if isinstance(model, Adapted):
        schema = model.encoder.to_schema()
        names = model.encoder.names
    else:
        schema = schema_of(model)
        names = model.columns
    many = isinstance(model, metagen.TaskModels)
    codes = schema.encode(rows) if many else as_rows(rows, names, len(schema.fields))
    whole = np.array([field.kind == "integer" and not field.covariate for field in schema.fields])
    noise = np.random.default_rng(check_seed(seed)).random(codes.shape) - 0.5
    spread: Any = codes + (whole & (codes == codes.round())) * noise
    if many:
        owners = tasks.task_names(rows, model.task_column).tolist()
        spread = tasks.long_table(
            schema, Rows(spread, np.arange(len(codes))), model.task_column, owners
        )
    return _bits(model.log_prob(spread), np.full(len(codes), tasks.measured(schema).sum()))


def _bits(log_prob: Array, cells: Index) -> tuple[float, float]:
    return ratio_and_stderr(-log_prob / math.log(2), cells.astype(float))


def _complete_rows(model: Any, rows: Any, codes: Array) -> Any:
    """The rows that `codes` stand for: without a schema, those that have no empty cell."""
    if has_schema(model):
        return rows
    if not isinstance(model, metagen.TaskModels):
        return codes
    return metagen.datasets.as_frame(rows)[~np.isnan(schema_of(model).encode(rows)).any(1)]


def _check_enough(codes: Array) -> None:
    if (~np.isnan(codes)).any(1).sum() < 2:
        raise InputError("evaluate needs at least 2 held-out rows: use log_prob for a single row")


def _evaluate_future(future: Future, train: Any, seed: int) -> Evaluation:
    schema = future.schema
    asked = future.asked
    measured = tasks.measured(schema)
    _check_enough(asked.codes[:, measured])
    cells = (~np.isnan(asked.codes[:, measured])).sum(1)
    bits, stderr = _bits(future.answers.log_density(asked), cells)
    drawn = future.answers.draw(blanked(schema, asked), imputation.DRAWS, seed)
    order = np.random.default_rng(seed).permutation(len(asked))[:MAX_COMPARED]
    whole = np.concatenate(drawn[:, _opposite(order)])[: max(len(order), NEIGHBOURS)]
    real = asked.codes[order]
    kept = measured & has_values(real)
    return Evaluation(
        len(asked),
        bits,
        stderr,
        **future.scores(drawn, train, seed),
        **_sample_scores(schema, kept, real, whole, future.seen.codes, seed),
    )


def _opposite(items: np.ndarray) -> np.ndarray:
    """The items with their two halves swapped. An odd one is left out."""
    size = len(items) // 2
    return np.roll(items[: 2 * size], size, 0)


def _samples_of(models: Any, schema: Schema, wanted: np.ndarray, seed: int) -> Array:
    """The codes of one sample for each name in `wanted`, from that task's model."""
    names, owners, counts = np.unique(wanted, return_inverse=True, return_counts=True)
    if unknown := [name for name in names if name not in models]:
        raise InputError(
            f"the models have no task {listing(unknown)}: adapt them to its rows first"
        )
    each = int(min(counts.max(), max(MAX_DRAWN // len(models), 1)))
    table = models.sample(each, seed=seed)
    codes = schema.encode(table)
    drawn_names = tasks.task_names(table, models.task_column)
    order = drawn_names.argsort(kind="stable")
    starts = np.searchsorted(drawn_names[order], names)
    samples = np.empty((len(wanted), codes.shape[1]))
    for start, rows in zip(starts, tasks.positions_by_task(owners, len(names)), strict=True):
        samples[rows] = codes[order[start + np.arange(len(rows)) % each]]
    return samples


def _sample_scores(
    schema: Schema, kept: Mask, real: Array, whole: Array, seen: Array, seed: int
) -> dict[str, Any]:
    """The distances, in the `kept` columns, of the samples `whole` from the `real` and `seen` rows.

    A distance between finite samples is biased by their size, so each set is as large as a half.
    The samples that meet one half take the other's empty cells, as in real against real.
    """
    size = len(real) // 2
    halves = (slice(size), slice(size, 2 * size))
    drawn = np.where(np.resize(np.isnan(_opposite(real)), whole.shape), np.nan, whole)
    x, y, z = embedded(schema, kept, real, drawn, seen)
    method = "exact" if size**2 <= EXACT_PAIRS else "sliced"
    distance = sum(wasserstein2(y[half], x[half], method, seed) for half in halves) / 2
    stderr = _distance_stderr(y[: 2 * size], x[: 2 * size], distance, method, seed)
    return {
        "wasserstein2": distance,
        "wasserstein2_floor": wasserstein2(x[halves[0]], x[halves[1]], method, seed),
        "wasserstein2_method": method,
        "wasserstein2_stderr": stderr,
        **_level_distances(schema, kept, drawn, real, halves),
        **_copying(y, x, z),
    }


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
