"""Find where an equation's coefficients jump or swing in time, so that no grid steps over it.

Two grids that both miss a short event, or both hit the peaks of a cycle, agree with each other and
are wrong. So the coefficients are first read at thousands of uneven times, and time is cut into
cells on each of which a polynomial follows them, as in Chebfun's splitting mode.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from metagen.errors import InputError
from metagen.stochastic.processes import Field

SAMPLES, LOOPED_SAMPLES = 2**14, 2**12  # The second, for functions that vmap cannot batch.
MAX_CELLS = 1024
MAX_SIGNALS = 16  # Of one coefficient. More points than this are watched in sums.
DEGREE = 7  # Follows about two thirds of a cycle.
TOLERANCE = 1e-4  # Of a coefficient's size, for the L2 error that one cell may add.
RESOLUTION = 5e-7  # Of the clock's largest value: four roundings in float32.

Signal = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Timeline:
    """The times that every grid has as nodes.

    Attributes:
        knots: The inner ends of the cells, on the equation's own clock and in increasing order.
        nudge: How far inside its step a coefficient is read. Zero unless something jumps.
        autonomous: Whether the coefficients are the same at every time.
        resolved: False if the coefficients need more than `MAX_CELLS` cells.
    """

    knots: tuple[float, ...] = ()
    nudge: float = 0.0
    autonomous: bool = True
    resolved: bool = True

    def cut(self, times: Sequence[float], start: float, end: float) -> "Timeline":
        """The timeline from `start` to `end`, with `times` among its knots."""
        return replace(self, knots=_balanced(_cells([*self.knots, *times], start, end)))


def scan(
    fields: Sequence[Field], x: Tensor, start: float, end: float, breaks: Sequence[float]
) -> Timeline:
    """Cut an interval into cells on which every coefficient is smooth and slow.

    Args:
        fields: The coefficients, as functions of (t, x) that return a number or a row a point.
        x: The few points at which to watch them, (n, dim).
        start: The earliest time.
        end: The latest time.
        breaks: Times that must be knots, if they lie between the two.

    Returns:
        The knots: the breaks, any jump that was found, and cuts that follow a cycle or a pulse.
    """
    nudge, cells = RESOLUTION * end, _cells(breaks, start, end)
    given, jumps = len(cells), False
    if not fields or end - start <= 8 * nudge:
        return Timeline(_balanced(cells))
    record = _Record([_signal(field, x, start) for field in fields], start, end)
    waiting, cells = deque(cells), []
    while waiting and len(cells) + len(waiting) < MAX_CELLS + given:
        low, high = waiting.popleft()
        times, errors = record.errors(low + nudge, high - nudge)
        error = math.sqrt(np.square(errors).mean(0).max() * (high - low) / (end - start))
        if error <= TOLERANCE or high - low <= 16 * nudge:
            cells.append((low, high))
            continue
        steepest = np.abs(np.diff(errors, axis=0)).max(1).argmax()
        jump = record.jump(times[steepest], times[steepest + 1], nudge / 16)
        cut = (
            (low + high) / 2 if jump is None else min(max(jump, low + 3 * nudge), high - 3 * nudge)
        )
        waiting += [(low, cut), (cut, high)]
        jumps |= jump is not None
    # A coefficient can also jump at either end, as under the condition t < horizon.
    ends = record.read(np.array([start, start + nudge, end - nudge, end]))
    jumps |= given > 1 or np.abs(ends[::2] - ends[1::2]).max() > 10 * TOLERANCE
    steady = not jumps and np.ptp(record.values, axis=0).max() < 1e-6
    return Timeline(_balanced([*cells, *waiting]), float(jumps * nudge), bool(steady), not waiting)


def subdivide(knots: Tensor, steps: int) -> Tensor:
    """Share `steps` among the cells between `knots`, and return the nodes (steps + 1,).

    Every other node of a grid of 2n steps is the grid of n, for any n from the number of cells up.
    """
    cells, repeats = len(knots) - 1, 1
    while steps % 2 == 0 and steps >= 2 * cells:
        steps, repeats = steps // 2, 2 * repeats
    lengths, counts = knots.detach().diff().cpu().numpy(), np.ones(cells, dtype=int)
    claims = lengths + lengths.mean()  # Half of the steps go by length, and half by cell.
    for _ in range(steps - cells):
        counts[(claims / counts).argmax()] += 1
    counts *= repeats
    owners = torch.from_numpy(np.repeat(np.arange(cells), counts)).to(knots.device)
    shares = torch.from_numpy(np.concatenate([np.arange(n) / n for n in counts])).to(knots)
    return torch.cat([knots[owners].lerp(knots[owners + 1], shares), knots[-1:]])


def _cells(times: Sequence[float], start: float, end: float) -> list[tuple[float, float]]:
    """The intervals between `times`, of which those that float32 could confuse count as one."""
    edges, margin = [start], 3 * RESOLUTION * end
    for time in sorted(times):
        if edges[-1] + margin < time < end - margin:
            edges.append(time)
    return list(pairwise([*edges, end]))


def _balanced(cells: list[tuple[float, float]]) -> tuple[float, ...]:
    """The inner knots, with the longest cells cut so that short ones do not take all the steps."""
    if len(cells) == 1:
        return ()
    longest = 2 * sum(high - low for low, high in cells) / len(cells) + 1e-300
    cuts = [np.linspace(a, b, int((b - a) / longest) + 1, endpoint=False) for a, b in sorted(cells)]
    return tuple(np.concatenate(cuts)[1:].tolist())


class _Record:
    """The signals at uneven times, in units of their mean size."""

    def __init__(self, signals: Sequence[Signal], start: float, end: float) -> None:
        self.signals, looped = signals, any(isinstance(signal, _Loop) for signal in signals)
        self.times, self.units = _uneven(start, end, LOOPED_SAMPLES if looped else SAMPLES), 1.0
        values = self.read(self.times)
        self.units = np.abs(values).mean(0) + 1e-300
        self.values = values / self.units

    def read(self, times: np.ndarray) -> np.ndarray:
        columns = torch.cat([signal(torch.from_numpy(times)) for signal in self.signals], 1)
        return (columns.nan_to_num(0, 0, 0).double().cpu().numpy() / self.units).clip(-1e99, 1e99)

    def errors(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """The times in a cell, and what a polynomial leaves of the signals there."""
        rows = slice(*np.searchsorted(self.times, [low, high]))
        times, values = self.times[rows], self.values[rows]
        if len(times) < 4 * DEGREE:
            times = np.sort(np.concatenate([times, _uneven(low, high, 4 * DEGREE)]))
            values = self.read(times)
        design = np.polynomial.legendre.legvander(2 * (times - low) / (high - low) - 1, DEGREE)
        return times, values - design @ np.linalg.solve(design.T @ design, design.T @ values)

    def jump(self, low: float, high: float, width: float) -> float | None:
        """Close in on the change between two times. A smooth one shrinks with its interval."""
        while True:
            times = np.linspace(low, high, 9)
            values = self.read(times)
            changes = np.abs(np.diff(values, axis=0)).max(1)
            if changes.max() <= changes.sum() / 2:
                return None
            low, high = times[changes.argmax() :][:2]
            if high - low <= width:
                return (low + high) / 2


def _uneven(start: float, end: float, count: int) -> np.ndarray:
    """One time in each of `count` equal parts, placed so that no cycle keeps step with them."""
    index = np.arange(count)
    return start + (end - start) * (index + 0.25 + (index**2 * 0.618033988749895) % 0.5) / count


@dataclass(frozen=True)
class _Loop:
    signal: Signal

    def __call__(self, times: Tensor) -> Tensor:
        return torch.stack([self.signal(time) for time in times])


def _signal(field: Field, x: Tensor, time: float) -> Signal:
    """A few values of `field` for each of many times, in float64 if it accepts that."""
    with suppress(InputError):
        field(x.double().new_tensor(time), x.double())
        x = x.double()

    pooling = None
    if len(x) > MAX_SIGNALS:
        owners = torch.arange(len(x), device=x.device) % MAX_SIGNALS
        pooling = torch.nn.functional.one_hot(owners).T * _uneven_weights(len(x), x)

    def read(t: Tensor) -> Tensor:
        values = field(t.to(x), x).reshape(len(x), -1)
        if values.shape[1] > 2:
            values = values @ _uneven_weights(values.shape[1], x)[:, None]
        return (values if pooling is None else pooling @ values).flatten()

    batched = torch.vmap(read, chunk_size=max(16, min(SAMPLES, 2**20 // (x.numel() * x.shape[1]))))
    try:
        batched(torch.full((2,), time, dtype=torch.float64))
    except Exception:  # As from a function with `if t < …` in it.
        return _Loop(read)
    return batched


def _uneven_weights(count: int, like: Tensor) -> Tensor:
    """Weights under which opposite changes in two terms of a sum do not cancel."""
    return 1 + torch.arange(count).to(like).sin() / 2


class _Untouchable(Tensor):
    """A time that raises as soon as anything is done with it."""

    @classmethod
    def __torch_function__(cls, *args: Any, **kwargs: Any) -> Any:
        raise LookupError


def reads_time(field: Field, x: Tensor) -> bool:
    """Whether `field(t, x)` does anything with t. If not, there is nothing to scan."""
    try:
        field(x.new_zeros(()).as_subclass(_Untouchable), x)
    except Exception:
        return True
    return False
