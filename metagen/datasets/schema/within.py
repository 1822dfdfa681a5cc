"""What a column does within each task: a covariate stays, and a running total never falls."""

import numpy as np

# A column is a covariate if independent rows would agree within their tasks less often than this.
COVARIATE_CHANCE = 0.01
MIN_MOVES = 20  # A column never falls if it rises this often, which luck does once in a million,
MIN_MOVING_TASKS = 3  # and in this many tasks, since one task's trend says little of the others.


def changes(values: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Mark the rows (n,) whose known value differs from the first known one of their task."""
    known = np.flatnonzero(~np.isnan(values))
    first = np.full(owners.max(initial=0) + 1, len(values) - 1)
    np.minimum.at(first, owners[known], known)
    return ~np.isnan(values) & (values != values[first[owners]])


def outvoted(values: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Mark the rows (n,) whose known value differs from the commonest one of their task."""
    in_doubt = np.isin(owners, owners[changes(values, owners)]) & ~np.isnan(values)
    rows = np.flatnonzero(in_doubt)
    cells = np.column_stack([owners[rows], values[rows]])
    _, which, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    rows = rows[np.argsort(-counts[which], kind="stable")]
    marks = np.zeros(len(values), bool)
    marks[rows] = changes(values[rows], owners[rows])
    return marks


def is_covariate(values: np.ndarray, owners: np.ndarray, telling: np.ndarray) -> bool:
    """Whether a column that no task `changes` is constant by more than luck.

    Args:
        values: The column's codes, (n,).
        owners: Each row's task, (n,).
        telling: Marks the rows (n,) of the tasks that are not one row, alone or repeated.
    """
    known = ~np.isnan(values)
    _, which, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    agrees = telling[known]
    agrees[np.unique(owners[known], return_index=True)[1]] = False  # A task's first value is free.
    log_chance = np.log(counts[which[agrees]] / known.sum()).sum()
    return bool(log_chance < np.log(COVARIATE_CHANCE))


def falls(values: np.ndarray, owners: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Mark the rows (n,) whose value is below their task's last one at an earlier time."""
    known = np.flatnonzero(~np.isnan(values) & ~np.isnan(times))
    order = known[np.lexsort((values[known], times[known], owners[known]))]
    fallen = np.zeros(len(values), bool)
    fallen[order[1:]] = (np.diff(owners[order]) == 0) & (np.diff(values[order]) < 0)
    return fallen


def direction(values: np.ndarray, owners: np.ndarray, times: np.ndarray) -> int:
    """1 if a column is seen never to fall within a task, -1 if never to rise, and else 0."""
    down = falls(values, owners, times)
    up = falls(-values, owners, times)
    moves = up | down
    needed_tasks = min(MIN_MOVING_TASKS, len(np.unique(owners)))
    if moves.sum() < MIN_MOVES or len(np.unique(owners[moves])) < needed_tasks:
        return 0
    return int(up.any()) - int(down.any())
