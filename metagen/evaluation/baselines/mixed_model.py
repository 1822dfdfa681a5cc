"""What a statistician would fit: a linear mixed model, with or without time."""

import numpy as np
import pandas as pd

from metagen.datasets.codes import Array, Rows
from metagen.errors import InputError
from metagen.evaluation import tasks
from metagen.evaluation.baselines.intercepts import RandomIntercepts
from metagen.evaluation.baselines.regressors import Regressors
from metagen.evaluation.baselines.serial import SerialModel
from metagen.evaluation.baselines.tables import TableBaseline


class MixedModel(TableBaseline):
    """A linear mixed model of each column, on the covariates and with a random intercept.

    Numbers get a Box-Cox transform, and levels a linear model of their chances. Without time, a
    cell also depends on the rest of its row. With time, each column has a spline, a random slope
    and two serial processes instead.

    Args:
        seed: Picks the training rows, if there are many. None draws a fresh seed.

    Example:
        >>> table = pd.DataFrame({"site": np.arange(60) // 3, "noise": np.arange(60) % 3 / 10})
        >>> table["depth"] = 10 + table.site + table.pop("noise")
        >>> sites = MixedModel().fit(table, task="site").adapt(table, task="site")
        >>> drawn = sites.impute(pd.DataFrame({"site": [5], "depth": [None]}), draws=1)[0]
        >>> round(float(drawn.depth[0]))
        15
    """

    model: RandomIntercepts | SerialModel

    def draw(self, seen: Rows, asked: Rows, draws: int, rng: np.random.Generator) -> Array:
        both = tasks.joined(seen, asked)
        covariates = self._covariates(both)
        if isinstance(self.model, SerialModel):
            times = self._times(both)
            mean, variance = self.model.predict(self._y(both), times, covariates, len(asked))
        else:
            mean, variance = self.model.predict(self._y(seen), self._y(asked), _led(covariates))
        return self.responses.draw(asked.codes, mean, variance, draws, rng)

    def _learn(self, rows: Rows) -> None:
        rng = np.random.default_rng(self.seed)
        self.time = tasks.time_position(self.schema)
        keys = [rows.owners] if self.time is None else [self._times(rows), rows.owners]
        rows = tasks.picked(rows, np.lexsort(keys))
        self.responses = Regressors.fit(self.schema, rows, tasks.measured(self.schema))
        self.covariates = Regressors.fit(self.schema, rows, tasks.covariates(self.schema))
        y = self._y(rows)
        if not y.codes.size:
            raise InputError("every column is constant within its task: there is nothing to model")
        if self.time is None:
            self.model = RandomIntercepts.fit(y, _led(self._covariates(rows)), rng)
        else:
            self.model = SerialModel.fit(y, self._times(rows), self._covariates(rows), rng)

    def _y(self, rows: Rows) -> Rows:
        return Rows(self.responses.encode(rows.codes), rows.owners)

    def _times(self, rows: Rows) -> Array:
        times = rows.codes[:, self.time]
        if np.isnan(times).any():
            raise InputError("a row has no time: fill in every row's, or leave the row out")
        return times

    def _covariates(self, rows: Rows) -> Array:
        """Each task's covariates, (tasks, k). One that is empty lies at the family's mean."""
        by_task = pd.DataFrame(self.covariates.encode(rows.codes)).groupby(rows.owners).first()
        return np.nan_to_num(by_task.reindex(range(rows.owners.max() + 1)).to_numpy(float))


def _led(covariates: Array) -> Array:
    """The covariates after a column of ones."""
    return np.column_stack([np.ones(len(covariates)), covariates])
