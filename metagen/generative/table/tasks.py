"""A batch of tasks under the table law, and its answers to each question."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtr

from metagen.datasets import Schema
from metagen.generative import draws as weighted
from metagen.generative.breaches import BREACH_CHANCE, penalties
from metagen.generative.law import NO_TWIN, Array, Asked, Boxes, Index, Mask, Rows, Saved
from metagen.generative.table import extrapolation, outliers
from metagen.generative.table.adapted import Adapted, with_covariates
from metagen.generative.table.cells import LevelLaw
from metagen.generative.table.chain import Chain, importance_sample
from metagen.generative.table.limits import limits
from metagen.generative.table.noise import Independent, Noise, Stratified, Worlds
from metagen.generative.table.sampling import Sampler
from metagen.progress import progress_bar

SCORES = np.linspace(-4.2, 4.2, 241)  # at which a number's quantiles are summarised
BETWEEN = 6  # Only every sixth is solved for.
WEIGHTS = np.diff(ndtr(np.r_[-np.inf, (SCORES[1:] + SCORES[:-1]) / 2, np.inf]))
SPLIT_DRAWS = 256  # from which a date of several variables is predicted
INTEGRATION_DRAWS = 32  # of the empty cells that `log_prob` integrates out
CHANCE_GAPS = 1e-3  # A column that is all empty is withheld if its usual gaps hardly explain that.
TUNED = "tuned."  # the prefix of a batch's own weights in its file


@dataclass(frozen=True, eq=False)
class TableTasks:
    """Implements `law.Tasks`.

    Args:
        schema: The batch's.
        rows: That it was adapted to.
        count: Its tasks.
        adapted: Those rows, with the experts and the network.
        seen: In how many of the family's rows each variable was known, (V,).
        usual: The sorted surprises of held-out rows.
        is_tuned: Whether the network is the batch's own.
    """

    schema: Schema
    rows: Rows
    count: int
    adapted: Adapted
    seen: Array
    usual: Array
    is_tuned: bool

    def select(self, task: int) -> "TableTasks":
        """The batch of the one task at this position."""
        own = np.flatnonzero(self.rows.owners == task)
        owners = np.zeros(len(own), np.int64)
        adapted = replace(self.adapted, values=self.adapted.values[own], owners=owners, count=1)
        return replace(self, rows=Rows(self.rows.codes[own], owners), count=1, adapted=adapted)

    def impute(self, asked: Asked, draws: int | None, seed: int) -> Array:
        """The rows with their gaps filled, (draws, n, columns). One draw is one world."""
        variables = self.adapted.variables
        rng = np.random.default_rng(seed)
        values = self._values(asked)
        extrapolation.warn_of_rows(self.adapted, values, np.isnan(values).sum(1) > 0)
        values = np.repeat(values[:, None], draws or 1, 1)

        def fill(rows: Index, order: list[int]) -> None:
            with progress_bar("imputing rows", len(rows), delay=3) as advance:
                for chunk in self.adapted.chunks(_subset(asked, rows), draws or 1):
                    noise = Noise()
                    if draws is not None:
                        shape = chunk.task_count, draws
                        stream = seed, chunk.group
                        noise = Worlds(
                            chunk.answerer, chunk.tasks, shape, draws, self.seen, stream, rng
                        )
                    chain = Chain.start(chunk.answerer, values[rows[chunk.rows]]).with_gaps()
                    chain.draw(order, noise, shown=draws is not None)
                    values[rows[chunk.rows]] = chain.values
                    advance(len(chunk.rows))

        # An empty covariate is drawn in one row of its task, and copied to the others.
        is_empty = np.isnan(values[:, 0]) & variables.is_covariate
        if len(lacking := np.flatnonzero(is_empty.any(1))):
            _, firsts, task = np.unique(asked.owners[lacking], True, True)
            fill(lacking[firsts], [v for v in variables.order if variables.is_covariate[v]])
            drawn = values[lacking[firsts]][task]
            values[lacking] = np.where(is_empty[lacking, None], drawn, values[lacking])
        if len(lacking := np.flatnonzero(np.isnan(values[:, 0]).any(1))):
            fill(lacking, [v for v in variables.order if not variables.is_flag[v]])
        codes = variables.codes(values.swapaxes(0, 1))
        return np.where(np.isnan(asked.codes), codes, asked.codes)

    def predict(self, asked: Asked, columns: Sequence[int], level: float) -> list[Array]:
        """The mean, median and interval of each number (n, 4), or each category's chances."""
        values = self._values(asked, columns)
        extrapolation.warn_of_rows(self.adapted, values, np.ones(len(values), bool))
        fields = [self.schema.fields[j] for j in columns]
        tables = [np.zeros((len(asked), len(field.levels) or 4)) for field in fields]
        is_split = any(len(self.adapted.variables.of_column(j)) > 1 for j in columns)
        for chunk in self.adapted.chunks(asked, SPLIT_DRAWS if is_split else 2):
            chain = Chain.start(chunk.answerer, values[chunk.rows]).with_gaps()
            for j, field, table in zip(columns, fields, tables, strict=True):
                codes, weights = _posterior(chain, j)
                if field.categorical:
                    table[chunk.rows[:, None], codes.astype(np.int64)] = weights
                else:
                    table[chunk.rows] = weighted.summary(
                        weighted.unwrapped(field.period, codes, weights), weights, level
                    )
        return tables

    def outliers(self, asked: Asked, seed: int) -> tuple[Array, Index]:
        """Each row's p-value, and the column of its oddest cell, or −1 if it is empty."""
        surprises, oddest = self.surprises(asked, seed)
        columns = np.append(self.adapted.variables.columns, -1)
        return outliers.p_values(surprises, self.usual), columns[oddest]

    def surprises(self, asked: Asked, seed: int, progress: bool = True) -> tuple[Array, Index]:
        """Each row's surprise before calibration, and its oddest variable."""
        variables = self.adapted.variables
        values = self._values(asked)
        uniform = np.random.default_rng(seed).uniform(*outliers.MID_P, values.shape)
        cells = np.empty((2, *values.shape))
        with progress_bar("testing cells", len(asked), progress, delay=3) as advance:
            for rows, answerer, *_ in self.adapted.chunks(asked, 4):
                cells[:, rows] = outliers.cell_surprises(answerer, values[rows], uniform[rows])
                advance(len(rows))

        # A covariate that contradicts the task's other rows is wrong.
        given = variables.values(asked.codes)
        of_task = self.adapted.covariates(asked)
        cells[:, np.isnan(given)] = np.nan
        cells[0, _differ(given, of_task)] = -2 * math.log(BREACH_CHANCE)
        breaches = -penalties(variables.constraints, asked.codes)[:, variables.columns]
        is_breach = (breaches > 0) & ~np.isnan(given) & ~variables.is_flag
        # In a broken sum the total is the suspect, unless a part is odd by itself.
        suspicion = np.nan_to_num(cells[0]) + 2 * breaches
        suspicion -= variables.is_total * math.log(BREACH_CHANCE) / 2
        cells[0] = np.where(is_breach, suspicion, cells[0])
        return outliers.row_surprises(cells)

    def log_prob(self, asked: Asked) -> Array:
        """The log density of each row's known cells, (n,).

        It is exact unless an empty cell comes before a known one in the order of drawing.
        """
        variables = self.adapted.variables
        asked = replace(asked, twins=np.full(len(asked), NO_TWIN))
        truth = np.where(variables.is_flag, np.nan, variables.values(asked.codes))
        of_task = self.adapted.covariates(asked)
        total = _differ(truth, of_task).sum(1) * math.log(BREACH_CHANCE)
        truth = np.where(np.isnan(of_task), truth, of_task)
        unknown = (np.isnan(truth) & ~variables.is_flag)[:, variables.order]
        known = ~np.isnan(truth[:, variables.order])
        is_exact = ~(np.logical_or.accumulate(unknown, 1) & known).any(1)
        with progress_bar("scoring rows", len(asked), delay=3) as advance:
            for some, draws in (is_exact, 1), (~is_exact, INTEGRATION_DRAWS):
                places = np.flatnonzero(some)
                for chunk in self.adapted.chunks(_subset(asked, places), draws):
                    rows = places[chunk.rows]
                    box = np.where(np.isnan(truth[rows]), variables.bounds[:, None], truth[rows])
                    box = box[:, :, None].repeat(draws, 2)
                    _, weights = importance_sample(chunk.answerer, of_task[rows], box, Stratified())
                    total[rows] += logsumexp(weights, 1) - math.log(draws)
                    advance(len(rows))
        return total

    def elbo(self, asked: Asked, paths: int, seed: int) -> tuple[Array, Array]:
        """The density is exact, so the bound is `log_prob`, with no error."""
        return self.log_prob(asked), np.zeros(len(asked))

    def sample(self, owners: Index, given: Boxes | None, method: str, seed: int) -> Array:
        """One independent row for each of `owners` (n,), as codes (n, columns)."""
        variables = self.adapted.variables
        order = [v for v in variables.order if not variables.is_flag[v]]
        sampler = Sampler(self.adapted, given, order, np.random.default_rng(seed))
        return variables.codes(sampler.sample(owners))

    def saved(self) -> Saved:
        """The batch's own weights, if it has any."""
        return {}, self.adapted.network.state_dict(prefix=TUNED) if self.is_tuned else {}

    def _values(self, asked: Asked, predicted: Sequence[int] = ()) -> Array:
        """The asked rows' values (n, V), with the covariates that other rows of their task know.

        A column that the caller has emptied in all rows is withheld, and its gaps tell nothing.
        """
        variables = self.adapted.variables
        values = variables.values(variables.constraints.completed(asked.codes))
        is_emptied = variables.is_flag & ~variables.is_covariate & (values == 1).all(0)
        for flag in np.flatnonzero(is_emptied & ~np.isin(variables.columns, predicted)):
            of_family = (
                1 - self.seen[variables.of_column(variables.columns[flag])[0]] / self.seen[flag]
            )
            of_tasks = self.adapted.values[:, flag].sum() / (len(self.adapted.values) + 1)
            if max(of_family, of_tasks) ** len(values) < CHANCE_GAPS:
                values[:, flag] = np.nan
        if not variables.is_covariate.any():
            return values
        values = np.where(np.isnan(values), self.adapted.covariates(asked), values)
        return with_covariates(variables, values, np.unique(asked.owners, False, True)[1])


def _subset(asked: Asked, rows: Index) -> Asked:
    return Asked(asked.codes[rows], asked.owners[rows], asked.twins[rows])


def _differ(values: Array, others: Array) -> Mask:
    return (values != others) & ~np.isnan(values + others)


def _posterior(chain: Chain, column: int) -> tuple[Array, Array]:
    """Codes of one column in each of a chain's n rows, and their weights, each (n, k)."""
    variables = chain.answerer.variables
    parts = variables.of_column(column).tolist()
    n = len(chain.values)
    if len(parts) > 1:
        many = replace(Chain.start(chain.answerer, chain.values, SPLIT_DRAWS), gaps=chain.gaps)
        many.draw([v for v in variables.order if v in parts], Independent(np.random.default_rng(0)))
        return variables.codes(many.values)[..., column], np.full((n, SPLIT_DRAWS), 1 / SPLIT_DRAWS)
    (v,) = parts
    law = replace(chain, gaps=chain.gaps_for(column)).ask(v, np.arange(n)).law(v)
    # A value that is known by now is a covariate of the task, or the last term of a sum.
    known = chain.values[..., v]
    ends = limits(variables, v, chain.values, variables.bounds[:, None, None])
    low, high = np.where(np.isnan(known), ends, known)
    if isinstance(law, LevelLaw):
        chances = law.within(low, high)[:, 0]
        chances = np.where(chances.any(1, keepdims=True), chances, law.chances[:, 0])
        return np.tile(law.values, (n, 1)), chances / chances.sum(1, keepdims=True)
    codes = law.quantiles(np.tile(SCORES[::BETWEEN], (n, 1, 1)), low, high, BETWEEN)[:, 0]
    return np.where(low == high, low, codes), np.broadcast_to(WEIGHTS, codes.shape)
