"""The questions that a prior or a model answers about rows: impute, predict and outliers."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from metagen.datasets import as_frame, filled
from metagen.errors import InputError, check_count
from metagen.generative.conditioning import answers
from metagen.generative.conditioning.outliers import outliers
from metagen.generative.conditioning.posterior import chunks
from metagen.generative.law import Array
from metagen.generative.mixed.joint import Joint
from metagen.stochastic.seeding import generator

MAX_ROWS, MAX_CELLS = 10_000_000, 500_000_000  # of one result


class Questions:
    """Every answer comes from `joint`, the one density that `log_prob` and `sample` use.

    An empty cell is taken to be missing at random: why it is empty may depend on the task and on
    the row's known cells, but not on its own value. A warning counts any rows that break a bound or
    a rule, and any whose answer stays rough after extra draws.
    """

    @property
    def joint(self) -> Joint:
        """The law of a whole row, in the form that the questions are put to."""
        raise NotImplementedError

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The column names, if the family had any."""
        raise NotImplementedError

    def impute(self, rows: Any, draws: int | None = None, seed: int | None = 0) -> Any:
        """Fill the empty cells of `rows`, each from the known cells of its own row.

        Args:
            rows: A table of n rows with the model's columns. Any other columns are kept.
            draws: How many tables to draw from the posterior, for multiple imputation. With None,
                there is one table, of medians and likeliest levels.
            seed: Equal seeds give equal results. None gives fresh noise.

        Returns:
            A copy of `rows` with its index and its known cells, or a list of `draws` such copies.
            Each is a DataFrame, or an array if neither the model nor `rows` names its columns.

        Raises:
            InputError: If a column is absent, or a cell cannot be read as its column's kind.

        Example:
            >>> filled = model.impute(visits[:3].assign(weight=np.nan))
            >>> filled.weight.notna().all() and filled.pulse.equals(visits.pulse[:3])
            True
        """
        frame, codes = self._read(rows)
        if draws is not None:
            check_count(
                "draws", draws, high=max(min(MAX_CELLS // codes.size, MAX_ROWS // len(codes)), 1)
            )
        completed = answers.impute(self.joint, codes, draws, generator(seed))
        self._warn_if_negative(np.where(np.isnan(codes), completed.min(0), 0))
        schema, named = self.joint.encoder.schema, self._named(frame)
        bare = not hasattr(rows, "columns") and list(frame) == list(range(frame.shape[1]))
        tables: list[Any] = list(completed)
        if self.columns or not bare:
            # All the copies are filled as one table: that is faster, and their types agree.
            places = np.tile(np.arange(len(codes)), len(completed))
            values = schema.decode(completed.reshape(len(places), -1))
            stack = filled(named.iloc[places], values, np.isnan(codes)[places])
            stack = stack.set_axis(pd.Index(schema.columns) if bare else frame.columns, axis=1)
            tables = [stack.iloc[part].copy() for part in chunks(len(places), len(codes))]
        return tables[0] if draws is None else tables

    def predict(self, rows: Any, column: str | int, level: float = 0.9) -> pd.DataFrame:
        """Predict one column from the other known cells of each row. The result is repeatable.

        Args:
            rows: A table of n rows. It may have empty cells, and its own `column` is ignored.
            column: The name of the column to predict, or its position if the model has no names.
            level: The chance that the interval holds the value.

        Returns:
            A DataFrame with the index of `rows`. For a number or a date, its columns are `mean`,
            `median`, `low` and `high`; where values come in steps, the interval is the one whose
            chance is nearest to `level`. For a category, it has the chance of each level.

        Raises:
            InputError: If `column` is not the model's, or `level` is not between 0 and 1.

        Example:
            >>> list(model.predict(visits[:3], "weight", level=0.8))
            ['mean', 'median', 'low', 'high']
        """
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
            raise InputError(f"level must be a chance between 0 and 1, such as 0.9, not {level!r}")
        j = self.joint.encoder.find(column)
        frame, codes = self._read(rows, asked=j)
        table = answers.predict(self.joint, codes, j, float(level))
        if not self.joint.encoder.schema.fields[j].categorical and table.low.dtype.kind in "if":
            self._warn_if_negative(np.outer(table.low, np.arange(codes.shape[1]) == j))
        return table.set_axis(frame.index)

    def outliers(self, rows: Any, seed: int | None = 0) -> pd.DataFrame:
        """Test each row for a cell that does not fit the rest of it, or for being odd as a whole.

        Args:
            rows: A table of n rows. It may have empty cells.
            seed: Equal seeds give equal results. None gives fresh noise.

        Returns:
            A DataFrame with the index of `rows`. `p_value` is uniform on rows that follow the
            model, so one in a hundred of those falls under 0.01. `column` names the known cell
            that fits the rest of its row worst.

        Example:
            >>> odd = model.outliers(visits[:1].assign(weight=300.0))
            >>> odd.column.item(), odd.p_value.item() < 0.01
            ('weight', True)
        """
        frame, codes = self._read(rows)
        p_values, worst = outliers(self.joint, codes, generator(seed))
        names = np.array([*(self.columns or range(codes.shape[1])), None], object)
        return pd.DataFrame({"p_value": p_values, "column": names[worst]}, frame.index)

    def _warn_if_negative(self, codes: Array) -> None:
        """Warn if answers (n, columns) are negative where a model without a schema saw no such."""
        raise NotImplementedError

    def _read(self, rows: Any, asked: int | None = None) -> tuple[pd.DataFrame, Array]:
        """The rows as a frame, and as codes (n, columns) in which the `asked` column is NaN."""
        encoder = self.joint.encoder
        frame = as_frame(rows, encoder.dim)
        optional = () if asked is None else (encoder.names[asked],)
        return frame, encoder.schema.encode(self._named(frame), optional)

    def _named(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A model without names takes any columns by their position."""
        return frame if self.columns else frame.set_axis(range(frame.shape[1]), axis=1)
