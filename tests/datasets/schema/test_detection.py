import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest

from metagen import InputError, MetagenWarning
from metagen.datasets import Schema, as_family

N = 600
RNG = np.random.default_rng(0)
TASKS = np.arange(N) % 6
DAYS = pd.Timestamp("2021-01-01") + pd.to_timedelta(RNG.integers(0, 900, N), "D")
HOURS = DAYS + pd.to_timedelta(RNG.integers(0, 24, N), "h")
HOLES = RNG.random(N) < 0.2


def family_of(values, entry=None, name="x"):
    frame = pd.DataFrame({"task": TASKS[: len(values)], name: values})
    return as_family(frame, schema={name: entry} if entry else "auto")


def field_of(values, entry=None, name="x"):
    return family_of(values, entry, name).schema[name]


def choice(levels, dtype=None):
    return pd.Series([levels[k] for k in RNG.integers(len(levels), size=N)], dtype=dtype)


TYPED = {
    "float": ("number", RNG.normal(size=N)),
    "float32": ("number", RNG.normal(size=N).astype("f4")),
    "float16": ("number", RNG.normal(size=N).astype("f2")),
    "stepped float32": ("number", RNG.normal(20, 9, N).round(1).astype("f4")),
    "nullable float": ("number", pd.Series(RNG.normal(size=N), dtype="Float64").mask(HOLES)),
    "huge float": ("number", RNG.normal(size=N) * 1e20),
    "int8": ("integer", RNG.integers(-50, 50, N).astype("i1")),
    "nullable int": ("integer", pd.Series(RNG.poisson(5, N), dtype="UInt16").mask(HOLES)),
    "whole floats": ("integer", pd.Series(RNG.poisson(5, N)).mask(HOLES)),
    "up to 2^53": ("integer", 2**53 - RNG.integers(0, 99, N)),
    "arrow int": ("integer", pd.Series(RNG.poisson(5, N), dtype="int32[pyarrow]").mask(HOLES)),
    "bool": ("boolean", HOLES),
    "only true": ("boolean", np.ones(N, bool)),
    "nullable bool": ("boolean", choice([True, False, None], "boolean")),
    "bool objects": ("boolean", choice([True, False, np.nan], object)),
    "yes and no": ("boolean", choice(["Yes", "No", np.nan])),
    "text": ("category", choice(["a b", "=1+1", "'=x", "NA", "None", np.nan])),
    "objects": ("category", choice(["cat", "dog", 3, np.nan], object)),
    "strings": ("category", choice(["cat", "dog", None], "string")),
    "codes": ("category", choice(["007", "7", "02134"])),
    "genotypes": ("category", choice(["AA", "Aa", "aa"])),
    "categorical": ("category", choice([3, 1], pd.CategoricalDtype([3, 2, 1]))),
    "ordered": ("ordered", choice(["S", "L", None], pd.CategoricalDtype(["S", "M", "L"], True))),
    "intervals": ("ordered", pd.cut(RNG.random(N), [0, 0.25, 1])),
    "days": ("date", pd.Series(DAYS).mask(HOLES)),
    "nanoseconds": ("date", HOURS.as_unit("ns")),
    "zoned hours": ("date", HOURS.tz_localize("UTC").tz_convert("Europe/Paris")),
    "zoned days": ("date", DAYS.tz_localize("America/New_York")),
    "offset": ("date", HOURS.tz_localize(dt.timezone(dt.timedelta(hours=5, minutes=30)))),
    "date objects": ("date", DAYS.date),
    "arrow dates": ("date", pd.Series(DAYS.date, dtype="date32[pyarrow]").mask(HOLES)),
    "months": ("date", DAYS.to_period("M")),
    "times": ("date", HOURS.time),
    "durations": ("date", pd.Series(HOURS - DAYS).mask(HOLES)),
}


@pytest.mark.parametrize("case", TYPED)
def test_a_column_comes_back_as_it_went_in(case):
    kind, values = TYPED[case]
    frame = pd.DataFrame({"x": values})
    schema = as_family({"a": frame}, schema="auto").schema
    assert schema["x"].kind == kind
    restored = Schema.from_dict(json.loads(json.dumps(schema.to_dict())))
    assert restored == schema == as_family({"a": frame}, schema=schema.to_json()).schema
    pd.testing.assert_frame_equal(restored.decode(schema.encode(frame)), frame, check_exact=True)
    assert schema.decode(np.empty((0, 1))).shape == (0, 1)


@pytest.mark.parametrize("step", [0.1, 0.5, 0.01, 0.25, 0.0625, 5, 25, 1e-7])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_steps_are_found_through_floating_point_noise(step, dtype):
    counts = RNG.integers(-3000, 3000, N)
    field = field_of((counts * step).astype(dtype))
    assert field.step == step
    assert field.encode((counts * step).astype(dtype)).tolist() == (counts * step).round(9).tolist()


def test_few_values_and_continuous_ones_show_no_coarse_step():
    assert field_of([10, 20, 40]).step == 1 and field_of([0.5, 1.5]).step == 0.1
    for scale in (1e-9, 1, 1e9):
        assert field_of(scale * RNG.normal(size=N)).step is None
    assert field_of(RNG.normal(size=N).astype("f4")).step is None


def test_decoding_cleans_noise_but_never_changes_a_value():
    assert field_of([0.1, 0.7, 1.2]).decode([0.1 + 0.2, 0.25]).tolist() == [0.3, 0.25]
    small = field_of(np.array([1, 2, 3], "i1"))
    assert small.decode([300]).tolist() == [300] and small.decode([2.5]).tolist() == [2.5]
    assert small.decode([1, np.nan]).dtype == "Int8"


@pytest.mark.parametrize(
    ("values", "bounds"),
    [
        (RNG.normal(size=N), (None, None)),
        (RNG.exponential(size=N), (0, None)),
        (-RNG.exponential(size=N), (None, 0)),
        (RNG.uniform(3, 7.3, N), (0, None)),
        (RNG.normal(60, 8, N), (0, None)),
        (RNG.poisson(3, N), (0, None)),
        (RNG.integers(2015, 2021, N), (0, None)),
        (100 * (1 + TASKS), (0, None)),
        (RNG.beta(2, 2, N), (0, 1)),
        (RNG.uniform(-1, 1, N), (-1, 1)),
        (RNG.normal(85, 15, N).clip(0, 100).round(), (0, 100)),
        (RNG.integers(1, 6, N), (1, 5)),
        (RNG.integers(1, 11, N) / 2, (0, 5)),
        (RNG.normal(180, 25, N).clip(0, 255).astype("u1"), (0, 255)),
        (RNG.normal(0, 9, N).astype("i1"), (-128, 127)),
    ],
)
def test_bounds_are_natural_limits_and_never_a_samples_extremes(values, bounds):
    field = field_of(values)
    assert (field.low, field.high) == bounds and not field.declared


@pytest.mark.parametrize(
    ("values", "resolution", "first"),
    [
        (["1971-01-01", "1990-01-01", "2000-01-01"], "year", 1),
        (["1970-03-01", "1990-01-01", "2000-01-01"], "month", 2),
        (["1970-02-28", "1992-02-29", "2000-12-31"], "month end", 2),
        (pd.date_range("1970-01-12", periods=6, freq="7D"), "week from Monday", 1),
        (["1969-12-30", "1990-01-01"], "day", -2),
        (["1970-01-01 00:45", "1990-01-01"], "15 minutes", 3),
        (["1970-01-01T01:00:07+01:00"], "second", 7),
    ],
)
def test_a_date_is_a_count_of_its_resolution_since_1970(values, resolution, first):
    field = field_of(values)
    assert (field.resolution, field.step, field.encode(values)[0]) == (resolution, 1, first)
    assert field.decode([first])[0] == pd.Timestamp(values[0])


def test_a_finer_date_keeps_its_fraction_and_another_zone_its_instant():
    field = field_of(DAYS)
    assert field.encode(["1970-01-02 06:00"]) == 1.25
    assert field.decode([1.25])[0] == pd.Timestamp("1970-01-02 06:00")
    with pytest.raises(InputError, match=r"'x'.*has a time zone"):
        field.encode(["2024-01-01T10:00Z"])
    paris = field_of(TYPED["zoned hours"][1])
    assert paris.encode(["2024-01-01T10:00Z"]) == paris.encode(["2024-01-01 11:00"])


def test_ids_and_free_text_are_left_out_but_a_thousand_levels_are_not():
    rng, n = np.random.default_rng(1), 2500
    frame = pd.DataFrame(
        {
            "task": np.arange(n) % 5,
            "shop": [f"s{k}" for k in rng.integers(1000, size=n)],
            "store_id": rng.integers(30, size=n),
            "key": [f"{k:x}" for k in rng.integers(2**60, size=n)],
            "order_id": rng.integers(2**60, size=n),
            "n": np.delete(np.arange(n + 500), np.s_[100:600]),
            "note": [f"the parcel came on day {k}" if k % 2 else "ok" for k in range(n)],
            "account_no": rng.choice(10**8, n, replace=False),
            "blank": None,
        }
    )
    with pytest.warns(MetagenWarning, match=r"'key' \(ids\).*'note' \(free text\)") as caught:
        schema = as_family(frame, schema="auto").schema
    assert len(caught) == 1 and schema.ignored == (
        "key",
        "order_id",
        "n",
        "note",
        "account_no",
        "blank",
    )
    assert [field.kind for field in schema.fields] == ["category"] * 2
    assert len(schema["shop"].levels) == frame["shop"].nunique() > 900


@pytest.mark.parametrize("dtype", ["int64", "Int64", object, str])
def test_integers_that_floats_cannot_hold_are_refused_by_name(dtype):
    values = pd.Series([2**60 + 1, 2**60 + 2, 2**60 + 1]).astype(dtype)
    with pytest.raises(InputError, match=r"column 'x'.*above 2\^53.*category"):
        family_of(values)
    assert family_of(values, "category")["1"]["x"][0] == values[1]


def test_new_levels_are_appended_and_old_codes_keep_their_meaning():
    schema = family_of(choice(["b", "d"], "category")).schema
    rows = {"x": ["d", "cat", "a", "Cat ", "cat", None, "?"]}
    np.testing.assert_array_equal(schema.encode(rows)[:3, 0], [1, -1, -1])
    wider = schema.extended(rows)
    np.testing.assert_array_equal(wider.encode(rows)[:, 0], [1, 3, 2, 3, 3, np.nan, np.nan])
    assert list(wider.decode([[2]])["x"].cat.categories) == ["b", "d", "a", "cat"]
    assert wider.extended(rows) is wider
    flags = family_of(HOLES).schema.extended({"x": ["maybe", "yes"]})
    assert flags.decode([[0], [1], [2]])["x"].tolist() == [False, True, "maybe"]


def test_a_level_is_found_whether_it_comes_as_text_or_as_a_number():
    assert field_of([10001, 2134], "category").encode(["2134", 10001.0, "02134"]).tolist() == [
        0,
        1,
        0,
    ]
    assert field_of(["02134", "10001"]).encode([2134, "10001"]).tolist() == [0, 1]
    assert field_of(["Yes", "No"]).encode([True, "n", "FALSE", 1]).tolist() == [1, 0, 0, 1]


def test_digits_are_levels_under_a_postcodes_name_or_where_text_was_a_choice():
    assert field_of(choice([10001, 60601]), name="Zip code").levels == (10001, 60601)
    rows = {"code": ["1", "2"], "count": ["1", "n/a"], "x": [0.5, 1]}
    fields = as_family({"a": rows}, schema="auto").schema.fields
    assert [field.kind for field in fields] == ["category", "integer", "number"]
