"""scikit-learn estimators that fit a prior on all rows, and adapt it to each task's."""

import json
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    OneToOneFeatureMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.utils import Tags, check_array, check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from metagen.datasets import Schema, as_frame
from metagen.datasets.codes import Array
from metagen.datasets.reading.frames import is_frame
from metagen.datasets.tasks import task_columns
from metagen.errors import InputError
from metagen.generative import MetaPrior

__all__ = ["MetaClassifier", "MetaImputer", "MetaRegressor"]


class _MetaEstimator(BaseEstimator):
    """Holds the settings, and turns `X` into a table with named columns."""

    def __init__(
        self,
        task: Any = None,
        time: Any = None,
        schema: Any = "auto",
        steps: int | None = None,
        seed: int | None = 0,
    ) -> None:
        self.task = task
        self.time = time
        self.schema = schema
        self.steps = steps
        self.seed = seed

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        tags.non_deterministic = self.seed is None
        return tags

    def _fit(self, table: pd.DataFrame, overrides: Mapping[str, str]) -> None:
        task = None if self.task is None else list(map(self._name, task_columns(self.task)))
        time = None if self.time is None else self._name(self.time)
        schema = self._settings() | dict(overrides) or "auto"
        prior = MetaPrior(self.seed, self.steps, progress=False)
        data = {"all rows": table} if task is None else table
        self.prior_ = prior.fit(data, task, schema=schema, time=time)
        # The prior has just trained on these rows, so adapting trains no further.
        self.models_ = self.prior_.adapt(table, steps=0, seed=self.seed, task=task)

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        """The cells of `X`. Columns without names are called x0, x1 and so on."""
        if not is_frame(X):
            X = check_array(X, dtype=None, ensure_all_finite="allow-nan", estimator=self)
        validate_data(self, X, reset=reset, skip_check_array=True)
        table = as_frame(X).set_axis(self._names, axis=1)
        if reset or any(name is not None for name in table.index.names):
            return table
        # Row numbers start again in every split, and so must not mark a row as a training row.
        return table.set_axis(pd.RangeIndex(-len(table), 0))

    def _asked(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self, "models_")
        return self._table(X, reset=False)

    @property
    def _names(self) -> list[str]:
        if hasattr(self, "feature_names_in_"):
            return list(self.feature_names_in_)
        return [f"x{j}" for j in range(self.n_features_in_)]

    def _name(self, column: Any) -> Any:
        """The name of a column of `X` that is given by name or by position."""
        if not isinstance(column, int | np.integer):
            return column
        if not -self.n_features_in_ <= column < self.n_features_in_:
            raise InputError(f"X has {self.n_features_in_} columns, and none at position {column}")
        return self._names[column]

    def _settings(self) -> dict[Any, Any]:
        """`schema` as a dict of overrides."""
        schema = self.schema
        if isinstance(schema, Schema):
            return json.loads(schema.to_json())
        if isinstance(schema, Mapping):
            return {self._name(column): entry for column, entry in schema.items()}
        if schema is None or (isinstance(schema, str) and schema == "auto"):
            return {}
        raise InputError(f'schema must be "auto", a dict or a Schema of X, not {schema!r}')


class _MetaPredictor(_MetaEstimator):
    """Models `y` as one more column of the table."""

    def _fit_with(self, table: pd.DataFrame, y: np.ndarray, kind: str) -> None:
        check_consistent_length(table, y)
        taken = {str(name).casefold() for name in (*table.columns, *table.index.names)}
        self.target_ = "target"
        while self.target_ in taken:
            self.target_ += "_"
        self._fit(table.assign(**{self.target_: y}), {self.target_: kind})

    def _targets(self, y: Any, dtype: Any) -> np.ndarray:
        if y is None:
            name = type(self).__name__
            raise InputError(f"{name} requires y to be passed, but the target y is None")
        y = check_array(y, dtype=dtype, ensure_2d=False, estimator=self, input_name="y")
        return column_or_1d(y, warn=True)

    def _predicted(self, X: Any) -> pd.DataFrame:
        table = self._asked(X)
        return self.models_.predict(table, self.target_)


class MetaImputer(OneToOneFeatureMixin, TransformerMixin, _MetaEstimator):
    """Fills empty cells with medians and likeliest levels.

    A task that `fit` saw uses its rows, and a new one its covariates.

    Args:
        task: The column of `X` that names each row's task, by name or position, or a list of them.
            With None, all rows are of one task.
        time: The column of `X` that says when each row was seen, or None.
        schema: "auto", a dict of overrides for the columns of `X`, or their `Schema`.
        steps: As in `MetaPrior`.
        seed: As in `MetaPrior`.

    Attributes:
        prior_: The fitted `MetaPrior`.
        models_: The `TaskModels` of the training rows, or without `task` their `TaskModel`.

    Example:
        >>> holed = table.assign(weight=table.weight.mask(table.index % 5 == 0))
        >>> filled = MetaImputer(task="patient", steps=2).fit_transform(holed)
        >>> bool(filled.weight.notna().all())
        True
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from a table.

        Args:
            X: A DataFrame or an array of n rows, which may have empty cells.
            y: Not used.
        """
        self._fit(self._table(X, reset=True), {})
        return self

    def transform(self, X: Any) -> Any:
        """Fill a table's empty cells, but for those that the schema ignores or that do not apply.

        Args:
            X: n rows with the columns that `fit` saw.

        Returns:
            A DataFrame with the index of `X` if that is one, and else an array (n, columns).
        """
        table = self._asked(X)
        filled = self.models_.impute(table, seed=self.seed)
        if is_frame(X):
            frame = as_frame(X)
            return filled.set_axis(frame.index).set_axis(frame.columns, axis=1)
        is_numeric = all(dtype.kind in "biuf" for dtype in table.dtypes)
        return filled.to_numpy(float if is_numeric else object, na_value=np.nan)


class MetaRegressor(RegressorMixin, _MetaPredictor):
    """Predicts a number by its mean, given whichever cells of the row are known.

    A task that `fit` saw uses its rows, and a new one its covariates. `task`, `time`, `schema`,
    `steps` and `seed` are as in `MetaImputer`.

    Attributes:
        prior_: The fitted `MetaPrior`.
        models_: The `TaskModels` of the training rows, or without `task` their `TaskModel`.
        target_: What those call `y`, as in `models_.predict(X, target_)` for intervals.
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from a table and its targets.

        Args:
            X: A DataFrame or an array of n rows, which may have categories and empty cells.
            y: Numbers, (n,).
        """
        self._fit_with(self._table(X, reset=True), self._targets(y, float), "number")
        return self

    def predict(self, X: Any) -> Array:
        """Return each row's mean, (n,).

        Args:
            X: n rows with the columns that `fit` saw.
        """
        return self._predicted(X)["mean"].to_numpy(float, copy=True)


class MetaClassifier(ClassifierMixin, _MetaPredictor):
    """Predicts a class, given whichever cells of the row are known.

    A task that `fit` saw uses its rows, and a new one its covariates. `task`, `time`, `schema`,
    `steps` and `seed` are as in `MetaImputer`.

    Attributes:
        classes_: The labels, in order.
        prior_: The fitted `MetaPrior`, in which a class is its position in `classes_`.
        models_: The `TaskModels` of the training rows, or without `task` their `TaskModel`.
        target_: What those call `y`.
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from a table and its labels.

        Args:
            X: A DataFrame or an array of n rows, which may have categories and empty cells.
            y: Labels, (n,).
        """
        table = self._table(X, reset=True)
        labels = self._targets(y, None)
        check_classification_targets(labels)
        self.classes_, positions = np.unique(labels, return_inverse=True)
        self._fit_with(table, positions, "category")
        return self

    def predict_proba(self, X: Any) -> Array:
        """Return each row's chance of each of `classes_`, (n, classes).

        Args:
            X: n rows with the columns that `fit` saw.
        """
        chances = self._predicted(X).reindex(columns=range(len(self.classes_)), fill_value=0.0)
        return chances.to_numpy(float, copy=True)

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's likeliest label, (n,).

        Args:
            X: n rows with the columns that `fit` saw.
        """
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]
