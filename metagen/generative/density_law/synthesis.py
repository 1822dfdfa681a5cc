"""New tasks from a density law: draw a row, adapt to the rows so far, and draw the next."""

from typing import TYPE_CHECKING

import numpy as np

from metagen.errors import InputError, silenced_warnings, warn
from metagen.generative.density_law.batch import QUIET_SECONDS, part_seed
from metagen.generative.law import Array, Boxes, Rows
from metagen.progress import progress_bar

if TYPE_CHECKING:
    from metagen.generative.density_law.base import DensityLaw

GROWTH = 4  # A task grows by a quarter at a time, as one more row then changes its model little.


def sample_tasks(law: "DensityLaw", count: int, given: Boxes | None, seed: int) -> Rows:
    """Draw `count` tasks of complete rows, with the sizes of the family's."""
    if not len(law.learned.sizes):
        raise InputError("this prior's file does not say how long its tasks were: fit it again")
    schema = law.schema
    if copied := [f.name for f in schema.fields if f.covariate and not f.categorical]:
        warn(
            f"new tasks repeat real tasks' values of {', '.join(map(repr, copied))}: to draw new "
            'ones, fit with schema="auto" and the default preset'
        )
    sizes = np.random.default_rng(seed).choice(law.learned.sizes, count)
    prior = law.adapted(schema, np.empty((0, len(schema.fields))), 0, seed)
    first_rows = prior.sample(count, given, "ode", seed)
    tasks = [first_rows[:0]]
    with progress_bar("drawing tasks", count, delay=QUIET_SECONDS) as advance:
        for k, size in enumerate(sizes.tolist()):
            with silenced_warnings():  # They would speak of rows that the caller never gave.
                tasks.append(_grown(law, first_rows[[k]], size, part_seed(seed, k + 1)))
            advance(1)
    return Rows(np.concatenate(tasks), np.repeat(np.arange(count), sizes))


def _grown(law: "DensityLaw", codes: Array, size: int, seed: int) -> Array:
    """The task whose first row is `codes` (1, columns), grown to `size` rows."""
    covariates = law.schema.covariates
    while len(codes) < size:
        stage = part_seed(seed, len(codes))
        task = law.adapted(law.schema, codes, 0, stage)
        count = min(max(len(codes) // GROWTH, 1), size - len(codes))
        drawn = task.sample(count, None, "ode", stage)
        drawn[:, covariates] = codes[0, covariates]
        codes = np.concatenate([codes, drawn])
    return codes
