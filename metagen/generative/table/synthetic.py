"""Draw whole new tasks: a first row from the prior, and then more rows given those drawn so far."""

from dataclasses import replace

import numpy as np

from metagen.generative.law import NO_TWIN, Array, Asked, Boxes, Index, Mask, Rows
from metagen.generative.table.adapted import Adapted
from metagen.generative.table.chain import Chain
from metagen.generative.table.noise import Worlds
from metagen.generative.table.sampling import Sampler
from metagen.progress import progress_bar

GROWTH = 2  # new rows in a round, for each that a task has
MAX_NEW = 2048  # rows of one task in a round
MIN_HOLDERS = 2  # training tasks that must hold a level before it is drawn


def sample_tasks(
    prior: Adapted, real_sizes: Index, count: int, given: Boxes | None, seed: int
) -> Rows:
    """Return `count` tasks, with their covariates and their empty cells.

    Args:
        prior: A batch of no tasks.
        real_sizes: How many rows each training task has. The new tasks draw theirs from these.
        count: How many to draw.
        given: Conditions on covariates, or None.
        seed: Fixes the draws.
    """
    variables = prior.variables
    rng = np.random.default_rng(seed)
    sizes = np.random.default_rng([seed, 1]).choice(real_sizes, count)
    # A family of one task has no other levels to draw from.
    allowed = _shared_levels(prior) if len(real_sizes) >= MIN_HOLDERS else {}
    drawable = {v: marks for v, marks in allowed.items() if marks.any()}
    order = list(variables.order)
    owners = np.arange(len(sizes))
    firsts = Sampler(prior, given, order, rng, drawable).sample(owners)
    is_named = np.zeros(len(variables), bool)
    if given is not None:
        limits = variables.constraints
        is_limited = (given.low > limits.low) | (given.high < limits.high)
        is_named = is_limited[:, variables.columns].sum(0) > 0
    firsts[:, variables.is_flag & is_named] = 0
    covariates = np.where(variables.is_covariate, firsts, np.nan)
    values = _blanked(prior, firsts)
    exact = np.full(len(variables), np.inf)  # New tasks come from the family as it was fitted.

    with progress_bar("drawing tasks", int(sizes.sum()), delay=3) as advance:
        have = 1
        while len(growing := np.flatnonzero(sizes > have)):
            draws = int(min(GROWTH * have, sizes.max() - have, MAX_NEW))
            batch = replace(prior, values=values, owners=owners, count=len(sizes), vetting=False)
            asked = Asked(np.empty((len(growing), 0)), growing, np.full(len(growing), NO_TWIN))
            new = np.empty((len(growing), draws, len(variables)))
            round_seed = int(rng.integers(2**62))
            for chunk in batch.chunks(asked, draws):
                stream = round_seed, chunk.group
                noise = Worlds(
                    chunk.answerer, chunk.tasks, (chunk.task_count, 1), draws, exact, stream, rng
                )
                chain = Chain.start(chunk.answerer, covariates[growing[chunk.rows]], draws)
                chain.draw(order, noise, allowed=drawable)
                new[chunk.rows] = chain.values
            task, place = np.nonzero(have + np.arange(draws) < sizes[growing, None])
            values = np.concatenate([values, _blanked(prior, new[task, place])])
            owners = np.concatenate([owners, growing[task]])
            have += draws
            advance(len(task))

    values[:, [v for v in allowed if v not in drawable and not is_named[v]]] = np.nan
    by_task = np.argsort(owners, kind="stable")
    return Rows(variables.codes(values[by_task]), owners[by_task])


def _shared_levels(prior: Adapted) -> dict[int, Mask]:
    """For each variable with a level that would give a real task away, marks of the others."""
    variables = prior.variables
    shares = prior.experts.shares
    marks = np.split(shares.holders >= MIN_HOLDERS, shares.starts[1:-1])
    pairs = zip(variables.levels, marks, strict=False)
    return {lv.index: m for lv, m in pairs if not m.all() and not variables.is_flag[lv.index]}


def _blanked(prior: Adapted, values: Array) -> Array:
    """`values` (n, V) without the cells whose flags say that they are empty."""
    variables = prior.variables
    values = values.copy()
    for flag in np.flatnonzero(variables.is_flag):
        parts = variables.of_column(variables.columns[flag])
        values[np.ix_(values[:, flag] == 1, parts)] = np.nan
    return values
