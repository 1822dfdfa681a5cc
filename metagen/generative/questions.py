"""The questions that priors and models answer about rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from numbers import Real
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from metagen.datasets import Field, Schema, filled
from metagen.datasets.reading.table import Table
from metagen.errors import InputError, check_count, check_seed
from metagen.generative.batch import TaskBatch
from metagen.generative.law import Array, Asked, Index, Rows, Tasks
from metagen.progress import silenced
from metagen.stochastic.modes import outside_inference

MAX_ROWS = 10_000_000  # of one result
MAX_CELLS = 500_000_000
MIN_PATHS = 32  # Fewer give no standard error.
MAX_PATHS = 1_000_000

Method = TypeVar("Method", bound=Callable[..., Any])


class Bound(NamedTuple):
    """What `elbo` returns, in nats.

    Attributes:
        value: The bound for each row, (n,).
        stderr: Its Monte Carlo standard error, (n,).
    """

    value: Array
    stderr: Array


def question(method: Method) -> Method:
    """Make a model's method work in any of torch's modes, and heed the prior's `progress`."""

    @wraps(method)
    def asked(model: "Questions", *arguments: Any, **options: Any) -> Any:
        with outside_inference(), silenced(not model._batch.family.progress):
            return method(model, *arguments, **options)

    return cast(Method, asked)


class Questions:
    """Reads the caller's rows, puts a question to the law, and shapes its answer.

    With a schema, a column that the rows lack is taken as empty. `impute`, `predict` and `outliers`
    leave a row that the model was adapted to out of its own answer. A warning counts any rows that
    break a bound or a rule.
    """

    _batch: TaskBatch

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The column names, if the family had any."""
        return self._batch.codec.columns

    @property
    def dim(self) -> int:
        """The number of columns."""
        return len(self._batch.codec.schema.fields)

    @property
    def schema(self) -> Schema | None:
        """The columns' kinds, bounds, steps and rules, or None if it has no schema."""
        return self._batch.codec.public_schema

    @property
    def working_schema(self) -> Schema:
        """`schema`, or without one the kinds and bounds that its columns of numbers were given."""
        return self._batch.codec.schema

    @question
    def impute(self, rows: Any, draws: int | None = None, seed: int | None = 0) -> Any:
        """Fill the empty cells of `rows`. A cell that does not apply stays empty.

        Args:
            rows: A table of n rows with the model's columns. Any other columns are kept.
            draws: How many tables to draw from the posterior, for multiple imputation. With None,
                there is one table, of medians and likeliest levels.
            seed: Equal seeds give equal results. None gives fresh noise.

        Returns:
            A copy of `rows` with its index and its known cells, or a list of `draws` such copies.
            Each is a DataFrame, or an array if neither the model nor `rows` names its columns.

        Raises:
            InputError: If a cell cannot be read as its column's kind.

        Example:
            >>> filled = model.impute(visits[:3].assign(weight=np.nan))
            >>> filled.weight.notna().all() and filled.pulse.equals(visits.pulse[:3])
            True
        """
        table, asked = self._read(rows)
        if draws is not None:
            check_count("draws", draws, high=max(self._most_rows // len(asked), 1))
        completed = self._tasks.impute(asked, draws, check_seed(seed))
        is_bare = not hasattr(rows, "columns") and table.labels == list(range(len(table.labels)))
        if self.columns or not is_bare:
            tables = self._filled_tables(table, asked.codes, completed, is_bare)
            tables = self._without_index_levels(tables, rows)
        else:
            tables = list(completed)
        return tables[0] if draws is None else tables

    @question
    def predict(self, rows: Any, column: str | int, level: float = 0.9) -> pd.DataFrame:
        """Predict one column from the other known cells of each row. The result is repeatable.

        Args:
            rows: A table of n rows. It may have empty cells, and its own `column` is ignored.
            column: The name of the column to predict, or its position if the model has no names.
            level: The chance that the interval holds the value.

        Returns:
            A DataFrame with the index of `rows`. For a number or a date, its columns are `mean`,
            `median`, `low` and `high`; where values come in steps, the interval is the one whose
            chance is nearest to `level`. For a category, it has the chance of each level. Where a
            cell may not apply, the answer is for the case that it does.

        Raises:
            InputError: If `column` is not the model's, or `level` is not between 0 and 1.

        Example:
            >>> list(model.predict(visits[:3], "weight", level=0.8))
            ['mean', 'median', 'low', 'high']
        """
        level = check_level(level)
        schema = self._batch.codec.schema
        j = schema.find(column)
        field = schema.fields[j]
        if field.name == schema.time:
            raise InputError(f"{field.name!r} is the time, which is given and not predicted")
        table, asked = self._read(rows, target=j)
        (answer,) = self._tasks.predict(asked, [j], level)
        if field.categorical:
            levels = field.decode(np.arange(len(field.levels))).tolist()
            return pd.DataFrame(answer, table.frame.index, levels)
        return pd.DataFrame(_typed_summary(field, answer), copy=False).set_axis(table.frame.index)

    @question
    def outliers(self, rows: Any, seed: int | None = 0) -> pd.DataFrame:
        """Test each row for a cell that does not fit the rest of it, or for being odd as a whole.

        Args:
            rows: A table of n rows. It may have empty cells.
            seed: Equal seeds give equal results. None gives fresh noise.

        Returns:
            A DataFrame with the index of `rows`. `p_value` is about uniform on rows that fit the
            model, so one in a hundred of those falls under 0.01. `column` names the known cell
            that fits the rest of its row worst.

        Example:
            >>> odd = model.outliers(visits[:1].assign(weight=300.0))
            >>> odd.column.item(), odd.p_value.item() < 0.01
            ('weight', True)
        """
        table, asked = self._read(rows)
        p_values, oddest = self._tasks.outliers(asked, check_seed(seed))
        names = np.array([*(self.columns or range(self.dim)), None], object)
        return pd.DataFrame({"p_value": p_values, "column": names[oddest]}, table.frame.index)

    @question
    def log_prob(self, rows: Any) -> Array:
        """The log density of each row, in nats and in the data's own units. It is repeatable.

        With a schema it is that of the row's known cells. It sums to one over levels, integers and
        dates, and integrates to one over numbers. Empty and coarsely rounded cells are integrated
        out on fixed points, which costs a small error. Without a schema, a row with an empty cell
        gets NaN and a warning, and a much-repeated value counts as spread over a narrow cell.

        Args:
            rows: An array, a tensor or a DataFrame of n rows. Named columns are matched by name.

        Returns:
            An array (n,). A row that breaks a declared bound or rule gets −inf, with a warning.

        Raises:
            InputError: If a cell cannot be read as its column's kind.

        Example:
            >>> model.log_prob(visits[:5]).shape
            (5,)
        """
        asked, penalties = self._read_to_score(rows)
        return self._tasks.log_prob(asked) + penalties

    @question
    def elbo(self, rows: Any, paths: int = 256, seed: int | None = 0) -> Bound:
        """The importance-sampled lower bound on the SDE's log density (Xu et al., 2024).

        Args:
            rows: As for `log_prob`.
            paths: How many paths each row gets, from 32 to 1,000,000.
            seed: Equal seeds give equal results. None gives fresh noise.

        Returns:
            The bound and its standard error, each (n,). Without a task's own networks the bound is
            tight: it is `log_prob`, with an error of 0.
        """
        paths = check_count("paths", paths, low=MIN_PATHS, high=MAX_PATHS)
        seed = check_seed(seed)
        asked, penalties = self._read_to_score(rows)
        value, stderr = self._tasks.elbo(asked, paths, seed)
        return Bound(value + penalties, stderr)

    @property
    def _tasks(self) -> Tasks:
        """What the questions are put to."""
        return self._batch.tasks

    @property
    def _most_rows(self) -> int:
        return min(MAX_ROWS, MAX_CELLS // self.dim)

    def _owners(self, table: Table) -> Index:
        """The position in the batch of each row's task, (n,)."""
        raise NotImplementedError

    def _read(self, rows: Any, target: int | None = None) -> tuple[Table, Asked]:
        """The rows as cells, and as codes in which the `target` column is NaN."""
        batch = self._batch
        table = batch.codec.table(rows)
        codes = batch.codec.to_ask(table, target)
        return table, batch.asked(Rows(codes, self._owners(table)), table, target)

    def _read_to_score(self, rows: Any) -> tuple[Asked, Array]:
        """The rows as codes, and each one's log penalty for the bounds and rules that it breaks."""
        batch = self._batch
        table = batch.codec.table(rows)
        codes, penalties = batch.codec.to_score(table)
        return batch.asked(Rows(codes, self._owners(table))), penalties

    def _filled_tables(
        self, table: Table, codes: Array, completed: Array, is_bare: bool
    ) -> list[pd.DataFrame]:
        """A copy of the cells for each draw in `completed`, (draws, n, columns)."""
        codec = self._batch.codec
        schema = codec.schema
        draws, count, width = completed.shape
        cells = codec.named(table)
        gaps = np.isnan(codes) & ~schema.inapplicable(completed)
        completed = np.where(gaps, completed, codes)
        # All the copies are filled as one table: that is faster, and their types agree.
        places = np.tile(np.arange(count), draws)
        values = schema.decode(completed.reshape(-1, width))
        stack = filled(cells.iloc[places], values, gaps.reshape(-1, width))
        if is_bare:
            stack = stack.set_axis(pd.Index(schema.columns), axis=1)
        elif not self.columns:
            stack = stack.set_axis(table.frame.columns, axis=1)
        return [stack.iloc[k * count : (k + 1) * count].copy() for k in range(draws)]

    def _without_index_levels(self, tables: list[pd.DataFrame], rows: Any) -> list[pd.DataFrame]:
        """Take out the column of times again, where `rows` had it only in their index."""
        time = self._batch.codec.schema.time
        if time is None or not isinstance(rows, pd.DataFrame):
            return tables
        was_added = time in rows.index.names and time not in rows.columns
        return [table.drop(columns=time) for table in tables] if was_added else tables


def check_level(level: object) -> float:
    """Return the chance of an interval, if it is one."""
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must be a chance between 0 and 1, such as 0.9, not {level!r}")
    return float(level)


def _typed_summary(field: Field, summary: Array) -> dict[str, Any]:
    """The codes of means, medians, lows and highs (n, 4), as columns of `field`'s type."""
    mean, median, low, high = summary.T
    return {
        "mean": field.decode(mean.round()) if field.kind == "date" else as_floats(field, mean),
        "median": field.decode(median),
        "low": field.decode(low),
        "high": field.decode(high),
    }


def as_floats(field: Field, codes: Array) -> Array:
    """A number's codes as values that keep no step, and that lie in its turn if it goes round."""
    if field.period is None:
        return codes
    plain = replace(field, kind="number", step=None, dtype="")
    return plain.decode(codes.ravel()).to_numpy().reshape(codes.shape)
