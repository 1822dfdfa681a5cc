import datetime as dt
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from metagen import TaskFamily
from metagen.datasets import filled


@pytest.mark.parametrize(
    ("known", "value", "expected"),
    [
        ([Decimal("1.25"), Decimal("2.5")], 3.75, Decimal("3.75")),
        ([Decimal("1.10"), Decimal("2.30")], 3.7, Decimal("3.7")),
        (pd.array([20240131, 20240205], "Int64"), "2024-03-01", 20240301),
        ([20240131.0, 20240205.0], "2024-03-01", 20240301.0),
        ([dt.date(2024, 1, 31), dt.date(2024, 2, 5)], "2024-03-01", dt.date(2024, 3, 1)),
        (["31/01/2024", "05/02/2024"], "2024-03-01", "01/03/2024"),
        (["1/31/24 5:30 PM", "2/5/24 9:07 AM"], "2024-03-01 13:02", "03/01/24 01:02 PM"),
        (["31-Jan-2024", "05-Feb-2024"], "2024-03-01", "01-Mar-2024"),
        (
            ["2024-01-31T10:00:07Z", "2024-02-05T11:00:00Z"],
            "2024-03-01 13:02Z",
            "2024-03-01T13:02:00Z",
        ),
        (["09:30:00", "26:25:00"], "30:05:00", "30:05:00"),
    ],
)
def test_a_filled_cell_is_like_the_others(known, value, expected, tmp_path):
    rows = pd.DataFrame({"x": known}).reindex(range(3))
    schema = TaskFamily({"a": rows}, schema="auto").schema
    codes = schema.encode(rows)
    empty = np.isnan(codes)
    codes[empty] = schema["x"].encode([value])
    result = filled(rows, schema.decode(codes), empty)
    assert result.x.tolist() == [*known, expected]
    assert result.x.dtype == rows.x.dtype and rows.x.isna().any()
    pytest.importorskip("pyarrow")
    result.to_parquet(tmp_path / "filled.parquet")


@pytest.mark.parametrize(
    "column",
    [
        [1.0, None, None],
        ["1,5", "", ""],
        pd.Categorical(["a", None, None]),
        [True, None, None],
        pd.array([1, None, None]),
        ["a", None, None],
    ],
)
def test_a_cell_that_does_not_apply_stays_empty(column):
    rows = pd.DataFrame({"x": column}, index=[5, 5, 2])
    schema = TaskFamily({"a": rows}, schema="auto").schema
    codes = schema.encode(rows)
    empty = np.isnan(codes)
    codes[1] = codes[0]
    result = filled(rows, schema.decode(codes), empty)
    np.testing.assert_array_equal(schema.encode(result), codes)
    assert result.index.tolist() == [5, 5, 2]


def test_threads_that_fill_dates_silence_no_warning():
    rows = pd.DataFrame({"x": ["31/01/2024", "05/02/2024", ""]})
    completed = pd.DataFrame({"x": pd.to_datetime(["2024-01-31", "2024-02-05", "2024-03-01"])})
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: filled(rows, completed, (rows == "").to_numpy()), range(60)))
    finally:
        sys.setswitchinterval(interval)
    assert ("ignore", None, Warning, None, 0) not in warnings.filters


def test_a_column_of_arrow_nulls_is_empty():
    arrow = pytest.importorskip("pyarrow")
    schema = TaskFamily({"a": {"x": [1.5, 2.5], "c": ["u", "v"]}}, schema="auto").schema
    nulls = pd.array([None, None], pd.ArrowDtype(arrow.null()))
    rows = pd.DataFrame({"x": nulls, "c": nulls})
    assert np.isnan(schema.encode(rows)).all()
    completed = schema.decode([[1.5, 0], [2.5, 1]])
    assert filled(rows, completed, np.ones((2, 2), bool)).equals(completed)
