"""Move drawn paths, as little as will do, to where they keep their schema."""

import numpy as np

from metagen.datasets import Schema
from metagen.errors import warn
from metagen.generative.constraints import Constraints
from metagen.generative.law import Array, Mask
from metagen.generative.records.timeline import after, at, before

ROUNDS = 30  # of alternating projections
MIN_SLACK = 1e-12  # A cell whose draws all agree can still give way.
ON_STEP = 1e-6  # of a step: a bound this near to one is on it
SETTLED = 1e-12  # of the size of a rule's terms: a smaller excess ends the projections
ROUNDING = 1e-9  # the relative error that arithmetic may leave in a cell


def keep_schema(
    schema: Schema, drawn: Array, codes: Array, asked: Mask, fixed: tuple[int, ...]
) -> None:
    """Make the draws keep the bounds, steps, rules and monotone columns, in place.

    Args:
        schema: Holds them.
        drawn: The asked rows, (n, draws, columns).
        codes: The records' known cells, (records, length, columns). They never move.
        asked: Marks the n places, (records, length).
        fixed: The columns that no rule may move, as they hold for a whole task.
    """
    constraints = Constraints(schema)
    free = np.isnan(codes[asked])
    low, high = _limits(schema, constraints, codes, asked)
    moving = np.flatnonzero(free.any(0))

    def confine(rounded: bool) -> None:
        for j in moving:
            field = schema.fields[j]
            values = field.wrapped(drawn[..., j]) if field.period else drawn[..., j]
            if rounded and field.step:
                values = np.round(values / field.step) * field.step
            values = values.clip(low[:, [j]], high[:, [j]])
            if field.monotone:
                values = field.monotone * _running_most(field.monotone * values, free[:, j], asked)
            drawn[..., j] = np.where(free[:, [j]], values, drawn[..., j])

    confine(rounded=True)
    if not schema.rules:
        return
    # A cell gives way in proportion to how little is known of it.
    slack = np.nan_to_num(drawn.var(1) if drawn.shape[1] > 1 else np.abs(drawn[:, 0]))
    movable = free & ~np.isin(np.arange(free.shape[1]), fixed)
    slack = (slack + MIN_SLACK) * movable
    for _ in range(ROUNDS):
        if not _project(constraints, drawn, slack):
            break
        confine(rounded=False)
    confine(rounded=True)
    eliminations, which = constraints.patterns(movable)
    for k, elimination in enumerate(eliminations):
        drawn[which == k] = elimination.apply(drawn[which == k])
    _replace_faults(constraints, drawn, codes[asked], low, high)


def _limits(
    schema: Schema, constraints: Constraints, codes: Array, asked: Mask
) -> tuple[Array, Array]:
    """Each cell's bounds (n, columns). In a monotone column, they are its known neighbours."""
    low, high = constraints.limits(codes[asked])
    for j, field in enumerate(schema.fields):
        if field.step:
            low[:, j] = np.fmax(low[:, j], np.ceil(low[:, j] / field.step - ON_STEP) * field.step)
            high[:, j] = np.fmin(
                high[:, j], np.floor(high[:, j] / field.step + ON_STEP) * field.step
            )
        if field.monotone:
            known = ~np.isnan(codes[..., j])
            ends = [at(codes[..., j], side(known))[asked] for side in (before, after)]
            floor, ceiling = ends[:: field.monotone]
            low[:, j] = np.fmax(low[:, j], floor)
            high[:, j] = np.fmin(high[:, j], ceiling)
    return low, high


def _running_most(values: Array, free: Mask, asked: Mask) -> Array:
    """The greatest so far of each record's `free` draws (n, draws)."""
    turns = asked.cumsum(1)[asked] - 1
    records = np.nonzero(asked)[0]
    padded = np.full((len(asked), turns.max() + 1, values.shape[1]), -np.inf)
    padded[records[free], turns[free]] = values[free]
    return np.maximum.accumulate(padded, 1)[records, turns]


def _project(constraints: Constraints, drawn: Array, slack: Array) -> bool:
    """Project the draws onto each rule in turn. Return whether any had to move."""
    moved = False
    rules = zip(constraints.matrix, constraints.constants, constraints.equal, strict=True)
    for coefficients, constant, equal in rules:
        terms = np.flatnonzero(coefficients)
        direction = slack[:, terms] * coefficients[terms]
        length = direction @ coefficients[terms]
        direction /= np.where(length > 0, length, np.inf)[:, None]
        excess = np.nan_to_num(drawn[..., terms] @ coefficients[terms] - constant)
        excess = (excess if equal else excess.clip(0)) * (length > 0)[:, None]
        moved |= bool((np.abs(excess) > SETTLED * np.abs(drawn[..., terms]).sum(-1)).any())
        # A hair further, so that rounding leaves an inequality kept.
        drawn[..., terms] -= (1 + ROUNDING * (not equal)) * excess[..., None] * direction[:, None]
    return moved


def _replace_faults(
    constraints: Constraints, drawn: Array, known: Array, low: Array, high: Array
) -> None:
    """Replace each draw that still breaks a bound or a rule by one of its row's sound draws."""
    rounding = ROUNDING * np.abs(drawn)
    outside = (drawn + rounding < low[:, None]) | (drawn - rounding > high[:, None])
    broken = constraints.broken(drawn) & ~constraints.broken(known)[:, None]
    faults = np.asarray((outside & np.isnan(known)[:, None]).any(-1) | broken.any(-1))
    hopeless = faults.all(1)
    for row in np.flatnonzero(faults.any(1) & ~hopeless):
        sound = np.flatnonzero(~faults[row])
        drawn[row, faults[row]] = drawn[row, np.resize(sound, faults[row].sum())]
    if hopeless.any():
        warn(f"{hopeless.sum():,} rows could not be filled so that they keep every bound and rule")
