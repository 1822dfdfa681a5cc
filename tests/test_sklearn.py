"""The estimators, in scikit-learn's own tools and checks."""

import os
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import estimator_checks_generator

from metagen import InputError
from metagen.sklearn import MetaClassifier, MetaImputer, MetaRegressor

# Random test data break detected bounds, and a warning is the right answer to that.
pytestmark = pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")

# Each check fits several times, and all of them take two minutes. These are the ones that run
# without METAGEN_ALL_CHECKS=1.
QUICK = (
    "check_complex_data",
    "check_do_not_raise_errors_in_init_or_set_params",
    "check_estimator_cloneable",
    "check_estimator_sparse_matrix",
    "check_estimators_empty_data_messages",
    "check_estimators_unfitted",
    "check_fit1d",
    "check_get_params_invariance",
    "check_mixin_order",
    "check_n_features_in_after_fitting",
    "check_parameters_default_constructible",
    "check_requires_y_none",
    "check_set_params",
    "check_supervised_y_no_nan",
    "check_valid_tag_types",
)
CHECKS = [
    pytest.param(estimator, check, id=f"{kind.__name__}-{check.func.__name__}")
    for kind in (MetaImputer, MetaRegressor, MetaClassifier)
    for estimator, check in estimator_checks_generator(kind(steps=0))
    if os.environ.get("METAGEN_ALL_CHECKS") or check.func.__name__ in QUICK
]


@pytest.fixture(scope="module")
def schools():
    """A score is hours + 2 · private + the school's level, of variance 4, + noise of 0.25."""
    rng = np.random.default_rng(0)
    school = np.repeat(np.arange(40), 6)
    X = pd.DataFrame({"school": school, "private": school % 2 == 0, "hours": rng.normal(size=240)})
    y = X.hours + 2 * X.private + rng.normal(0, 2, 40)[school] + rng.normal(0, 0.5, 240)
    return X, y


@pytest.mark.parametrize(("estimator", "check"), CHECKS)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_a_known_task_uses_its_rows_and_a_new_one_its_covariates(schools):
    X, y = schools
    seen = X.index % 6 > 0
    regressor = MetaRegressor(task="school", steps=0).fit(X[seen], y[seen])
    assert regressor.score(X[~seen], y[~seen]) > 0.9  # The noise allows 0.95.
    new = pd.DataFrame({"school": 99, "private": [True, False], "hours": 0.0})
    gap = (y - X.hours).groupby(X.private).mean().diff().iloc[-1]
    assert -np.diff(regressor.predict(new)).item() == pytest.approx(gap, abs=0.6)
    again = pickle.loads(pickle.dumps(regressor))
    np.testing.assert_array_equal(again.predict(X), regressor.predict(X))
    assert not hasattr(clone(regressor), "models_")


def test_a_search_finds_that_the_task_matters(schools):
    X, y = schools
    labels = np.where(y > y.median(), "pass", "fail")
    classifier = MetaClassifier(steps=0, schema={"private": "boolean"})
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(classifier, {"task": [None, "school"]}, cv=folds).fit(X, labels)
    assert search.best_params_ == {"task": "school"} and search.best_score_ > 0.8
    chances = search.predict_proba(X)
    np.testing.assert_allclose(chances.sum(1), 1, rtol=1e-5)
    assert ((chances[:, 1] > 0.5) == (search.predict(X) == "pass")).all()


def test_the_imputer_fills_an_array_for_a_pipeline(schools):
    X, y = schools
    holed = np.column_stack([X.school, X.hours, y.mask(X.index % 3 == 0)])
    pipeline = make_pipeline(MetaImputer(task=0, steps=0), Ridge())
    scores = cross_val_score(pipeline, holed, y, cv=KFold(2, shuffle=True, random_state=0))
    assert scores.min() > 0.85  # The column's mean in the gaps gives 0.7.
    imputer = MetaImputer(task=0, steps=0).set_output(transform="pandas")
    filled = imputer.fit_transform(holed)
    assert list(filled) == ["x0", "x1", "x2"] and filled.notna().all().all()
    np.testing.assert_array_equal(filled.mask(np.isnan(holed)), holed)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"task": "class"}, "no column 'class'"),
        ({"task": 5}, "position 5"),
        ({"schema": 3}, "dict"),
    ],
)
def test_bad_settings_are_named_by_fit(schools, settings, cause):
    with pytest.raises(InputError, match=cause):
        MetaRegressor(**settings).fit(*schools)
