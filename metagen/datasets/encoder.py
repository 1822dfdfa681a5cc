"""From a table's own units to unbounded, standardised coordinates, and back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from metagen.datasets.codes import Array
from metagen.datasets.family import TaskFamily
from metagen.datasets.schema import Field, Schema
from metagen.datasets.values import Cells, robust_spread
from metagen.errors import InputError, warn

Bounds = Mapping[Any, Sequence[float | None]]

SPIKE_WIDTH = 1e-4  # of the column's spread: the cell that holds a much-repeated value
BOUND_MARGIN = 1e-6  # of the column's spread: keeps a value on a bound finite


@dataclass(frozen=True)
class NumericColumn:
    """One varying column's map to the line: widen its spike, open its bounds, standardise.

    A spike is one value that recurs in a continuous column, such as zero rainfall. A density
    cannot hold it, so it stands for a narrow cell, much as an integer stands for its ±½.
    """

    narrow: ClassVar[float] = 0.02  # The width of coordinate under which a cell counts as a point.
    index: int
    integer: bool
    low: float | None
    high: float | None
    spread: float
    spike: float | None
    centre: float = 0.0
    scale: float = 1.0
    nonnegative: bool = False

    @classmethod
    def fit(cls, index: int, x: Array, low: float | None, high: float | None) -> "NumericColumn":
        integer = bool((x == x.round()).all() and np.abs(x).max() < 2**52)
        values, counts = np.unique(x, return_counts=True)
        second, first = np.sort(counts)[-2:]
        spiked = not integer and first >= max(5 * second, 0.05 * len(x))
        spike = float(values[counts.argmax()]) if spiked else None
        spread = robust_spread(values if spiked else x)
        column = cls(index, integer, low, high, spread, spike, nonnegative=bool(x.min() >= 0))
        line, _ = column.encode(column.dequantise(x, np.random.default_rng(0).random(len(x))))
        return replace(column, centre=float(np.median(line)), scale=robust_spread(line))

    @property
    def bounded(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def support(self) -> tuple[float, float]:
        """The interval on which the density is positive."""
        low = -np.inf if self.low is None else self.low
        high = np.inf if self.high is None else self.high
        return (np.ceil(low) - 0.5, np.floor(high) + 0.5) if self.integer else (low, high)

    def dequantise(self, x: Array, uniform: Array) -> Array:
        """Spread whole numbers and the spike over their cells, by `uniform` noise on [0, 1)."""
        if self.integer:
            return x + (x == x.round()) * (uniform - 0.5)
        if self.spike is None:
            return x
        start, width = self._cell
        return np.where(x == self.spike, start + width * (0.001 + 0.998 * uniform), x)

    def encode(self, x: Array) -> tuple[Array, Array]:
        """Return the coordinate and the log of its slope, for `x` within the support."""
        if not self.bounded and self.spike is None:
            return (x - self.centre) / self.scale, np.full(len(x), -math.log(self.scale))
        log_slope = np.zeros_like(x)
        if self.spike is not None:
            start, width = self._cell
            x = self.dequantise(x, np.full_like(x, 0.5))
            log_slope += ((x >= start) & (x <= start + width)) * np.log1p(self.spread / width)
        x = self._widen(x)
        low, high = self._edges
        if self.low is not None and self.high is not None:
            log_slope += np.log(1 / (x - low) + 1 / (high - x))
            x = np.log(x - low) - np.log(high - x)
        elif self.bounded:
            # The inverse of softplus: a logarithm near the bound, and linear far from it.
            gap = (x - low if self.high is None else high - x) / self.spread
            bend = np.log(-np.expm1(-gap))
            x, log_slope = gap + bend, log_slope - bend - np.log(self.spread)
        return (x - self.centre) / self.scale, log_slope - np.log(self.scale)

    def cells(self, low: Array, high: Array) -> Cells:
        """The cells of the values from `low` to `high`, each (n,). Equal ends are one value."""
        value = low == high
        least, most = self.support
        if self.integer:
            low = np.where(value, low, np.ceil(low)) - 0.5
            high = np.where(value, high, np.floor(high)) + 0.5
        elif self.spike is not None:
            low = self.dequantise(low, np.zeros(len(low)))
            high = self.dequantise(high, np.ones(len(high)))
        with np.errstate(all="ignore"):
            start, log_slope = self.encode(low.clip(least, most))
            end, _ = self.encode(high.clip(least, most))
        start = np.where(~value & (low <= least), -np.inf, start)
        end = np.where(~value & (high >= most), np.inf, end)
        # A spike's chance is spread over its narrow cell, as in `encode`.
        step = None if self.spike is None else self._cell[1]
        return Cells.of(start, end, value, log_slope, step)

    def decode(self, z: Array) -> Array:
        """Invert `encode`, then return each cell's values to the whole number or the spike."""
        x = z * self.scale + self.centre
        low, high = self._edges
        if self.low is not None and self.high is not None:
            x = low + (high - low) * expit(x)
        elif self.bounded:
            gap = np.logaddexp(0, x) * self.spread
            x = low + gap if self.high is None else high - gap
        if self.spike is not None:
            start, width = self._cell
            beyond = np.where(x > start + width + self.spread, x - self.spread, self.spike)
            x = np.where(x < start, x, beyond)
        low, high = self.support
        if self.integer:
            return np.clip(x.round(), max(low + 0.5, -(2.0**62)), min(high - 0.5, 2.0**62))
        return np.clip(x, low, high)

    @property
    def _cell(self) -> tuple[float, float]:
        """The start and the width of the spike's cell, which lies within the bounds."""
        (low, high), spike = self.support, self.spike or 0.0
        width = max(SPIKE_WIDTH * self.spread, 8 * float(np.spacing(abs(spike))))
        return min(max(spike - width / 2, low), high - width), width

    @property
    def _edges(self) -> tuple[float, float]:
        support = self._widen(np.array(self.support))
        rounding = 4 * np.spacing(np.abs(np.nan_to_num(support, posinf=0, neginf=0)))
        low, high = support + np.maximum(BOUND_MARGIN * self.spread, rounding) * [-1, 1]
        return low, high

    def _widen(self, x: Array) -> Array:
        if self.spike is None:
            return x
        start, width = self._cell
        return x + self.spread * np.clip((x - start) / width, 0, 1)


@dataclass(frozen=True)
class TableEncoder:
    """All columns of a family. Those that are constant within every task are set aside.

    `levels` holds their values: one row for each distinct setting, or one row in a task's model.
    """

    names: tuple[str, ...] | None
    varying: tuple[NumericColumn, ...]
    constant: tuple[int, ...]
    levels: tuple[tuple[float, ...], ...]

    @classmethod
    def fit(cls, family: TaskFamily, bounds: Bounds | None = None) -> "TableEncoder":
        tasks = list(family.values())
        pooled = np.concatenate(tasks)
        # Tasks of one row say nothing about what varies within a task.
        telling = tasks if len(pooled) - len(tasks) >= max(len(tasks), 10) else [pooled]
        varies = np.any([(rows != rows[0]).any(0) for rows in telling], axis=0)
        if not varies.any():
            raise InputError("every column is constant within its task: there is nothing to model")
        limits = checked_bounds(bounds or {}, family.columns, pooled)
        return cls(
            family.columns,
            tuple(
                NumericColumn.fit(j, pooled[:, j], *limits.get(j, (None, None)))
                for j in np.flatnonzero(varies).tolist()
            ),
            tuple(np.flatnonzero(~varies).tolist()),
            tuple(sorted({tuple(rows[0, ~varies].tolist()) for rows in tasks})),
        )

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "TableEncoder":
        return cls(
            None if saved["names"] is None else tuple(saved["names"]),
            tuple(NumericColumn(**column) for column in saved["varying"]),
            tuple(saved["constant"]),
            tuple(map(tuple, saved["levels"])),
        )

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def dim(self) -> int:
        """The table's width."""
        return len(self.varying) + len(self.constant)

    @property
    def coordinates(self) -> int:
        """The density's dimension."""
        return len(self.varying)

    @property
    def integers(self) -> list[int]:
        """The positions of the columns that hold whole numbers."""
        whole = [
            j
            for j, values in zip(self.constant, np.array(self.levels).T, strict=True)
            if (values == values.round()).all() and np.abs(values).max() < 2**52
        ]
        return sorted(whole + [column.index for column in self.varying if column.integer])

    def to_schema(self) -> Schema:
        """The same columns as a schema, in which the constant ones are covariates."""
        integers = self.integers
        bounds = {column.index: (column.low, column.high) for column in self.varying}
        fields = []
        for j, name in enumerate(self.names or map(str, range(self.dim))):
            kind, step = ("integer", 1.0) if j in integers else ("number", None)
            low, high = bounds.get(j, (None, None))
            field = Field(name, kind, low, high, step, declared=frozenset(("low", "high")))
            fields.append(replace(field, covariate=j in self.constant))
        return Schema(tuple(fields))

    def label(self, index: int) -> str:
        """How a message names a column."""
        return _label(self.names, index)

    def for_task(self, rows: Array) -> "TableEncoder":
        """Check a new task's rows, and take the values of its constant columns from them."""
        if not len(rows):
            raise InputError("adapting needs at least one complete row")
        for column in self.varying:
            if column.bounded:
                _check_within(rows[:, column.index], *column.support, self.label(column.index))
        for j in self.constant:
            if (rows[:, j] != rows[0, j]).any():
                raise InputError(
                    f"{self.label(j)} varies in these rows, but was constant within every task at "
                    "fitting: fit again without it, or with tasks in which it varies"
                )
        fractional, negative = (rows != rows.round()).any(0), rows.min(0) < 0
        if split := [c.index for c in self.varying if c.integer and fractional[c.index]]:
            labels = ", ".join(map(self.label, split[:5]))
            warn(f"{labels} held whole numbers at fitting, so its samples are rounded")
        varying = tuple(
            replace(c, nonnegative=False) if c.nonnegative and negative[c.index] else c
            for c in self.varying
        )
        return replace(
            self, varying=varying, levels=(tuple(rows[0, list(self.constant)].tolist()),)
        )

    def impossible(self, rows: Array) -> NDArray[np.bool_]:
        """Mark each cell that lies outside its bounds or differs from its column's one value."""
        marks = np.zeros(rows.shape, bool)
        for column in self.varying:
            x, (low, high) = rows[:, column.index], column.support
            marks[:, column.index] = (x < low) | (x > high)
        for j, values in zip(self.constant, np.array(self.levels).T, strict=True):
            if (values == values[0]).all():
                marks[:, j] = ~np.isclose(rows[:, j], values[0], rtol=1e-7, atol=0)
        return marks

    def dequantise(self, rows: Array, rng: np.random.Generator) -> Array:
        """Return the rows, in their own units, with integers and spikes spread over their cells."""
        rows, noise = rows.copy(), rng.random(rows.shape)
        for column in self.varying:
            j = column.index
            rows[:, j] = column.dequantise(rows[:, j], noise[:, j])
        return rows

    def encode(self, rows: Array) -> tuple[Array, Array]:
        """Return the coordinates of possible rows, and each row's log-determinant."""
        parts = [column.encode(rows[:, column.index]) for column in self.varying]
        return np.stack([z for z, _ in parts], 1), np.sum([slope for _, slope in parts], 0)

    def decode(self, z: Array, rng: np.random.Generator) -> Array:
        """Return whole rows. `rng` picks among the settings of the constant columns."""
        rows = np.empty((len(z), self.dim))
        rows[:, list(self.constant)] = rng.choice(np.array(self.levels), len(z))
        for column, coordinate in zip(self.varying, z.T, strict=True):
            rows[:, column.index] = column.decode(coordinate)
        return rows


def _label(names: Sequence[str] | None, index: int) -> str:
    return f"column {index if names is None else repr(names[index])}"


def _check_within(x: Array, low: float | None, high: float | None, label: str) -> None:
    if low is not None and x.min() < low:
        raise InputError(f"{label} holds {x.min():g}, below its lower bound")
    if high is not None and x.max() > high:
        raise InputError(f"{label} holds {x.max():g}, above its upper bound")


def checked_bounds(
    bounds: Bounds, names: Sequence[str] | None, rows: Array
) -> dict[int, tuple[float | None, float | None]]:
    """Check `rows` against bounds that are keyed by name or position, and key them by position."""
    dim = rows.shape[1]
    positions = {str(j): j for j in range(dim)}
    positions |= {name.casefold(): j for j, name in enumerate(names or ())}
    positions |= {name: j for j, name in enumerate(names or ())}
    if not isinstance(bounds, Mapping):
        raise InputError(f'bounds must be a mapping such as {{"age": (0, None)}}, not {bounds!r}')
    limits = {}
    for key, pair in bounds.items():
        j = positions.get(str(key), positions.get(str(key).casefold()))
        if j is None:
            known = ", ".join(names) if names else f"0 to {dim - 1}"
            raise InputError(f"bounds name {key!r}, which is not a column: the columns are {known}")
        try:
            low, high = pair
            low, high = (
                float(-np.inf if low is None else low),
                float(np.inf if high is None else high),
            )
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise InputError(f"the bounds of {key!r} must be (low, high), low first, not {pair!r}")
        limits[j] = (low if np.isfinite(low) else None, high if np.isfinite(high) else None)
        _check_within(rows[~np.isnan(rows[:, j]), j], *limits[j], _label(names, j))
    return limits
