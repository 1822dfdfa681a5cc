import datetime as dt
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

from metagen import TaskFamily
from metagen.datasets import Field, Schema
from metagen.errors import InputError, MetagenWarning


def fitted(values, name="x", schema="auto", **options):
    family = TaskFamily({"a": pd.DataFrame({name: values})}, schema=schema, **options)
    assert Schema.from_dict(family.schema.to_dict()) == family.schema
    return family.schema[name], family["a"][name]


def short(years):
    return [f"{13 + k % 9}/{1 + k % 12:02}/{year % 100:02}" for k, year in enumerate(years)]


@pytest.mark.parametrize(
    ("name", "years", "warns"),
    [
        ("x", range(1940, 2000), True),
        ("x", range(1995, 2012), False),
        ("x", range(2024, 2056), True),
        ("x", range(1925, 2016), True),
        ("date of birth", range(1931, 1946), False),
    ],
)
def test_two_digit_years_get_the_century_of_their_column(name, years, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        field, values = fitted(short(years), name)
    assert values.dt.year.tolist() == list(years)
    assert [f"{years[0]} to {years[-1]}" in str(w.message) for w in caught] == [True] * warns
    assert field.decode(field.encode(short(years[:1]))).dt.year[0] == years[0]


def test_the_century_can_be_declared_and_old_fields_keep_theirs():
    assert fitted(short([1905, 1912]), schema={"x": {"first_year": 1900}})[1].dt.year.tolist() == [
        1905,
        1912,
    ]
    old = Field("x", "date", step=1.0)
    assert old.decode(old.encode(["13/01/68", "13/01/69"])).dt.year.tolist() == [2068, 1969]


@pytest.mark.parametrize("zone", ["Asia/Kolkata", "Asia/Kathmandu", "Australia/Adelaide"])
def test_hours_are_those_of_the_local_clock(zone):
    hours = pd.date_range("2024-03-01", periods=900, freq="h", tz=zone)
    field, values = fitted(hours)
    assert field.resolution == "hour" and (values == hours).all()
    assert not field.decode(np.arange(475_000, 475_050)).dt.minute.any()


def test_a_rule_holds_between_clocks_of_different_phase():
    start = pd.date_range("2024-03-01", periods=9, freq="h", tz="Asia/Kolkata")
    rows = pd.DataFrame({"a": start, "b": (start + pd.Timedelta("30min")).tz_convert("UTC")})
    assert TaskFamily({"t": rows}, schema={"rules": ["a <= b"]}).schema.rules
    with pytest.raises(InputError, match="breaks the rule"):
        TaskFamily({"t": rows}, schema={"rules": ["b <= a"]})


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="Windows cannot change its zone")
@pytest.mark.parametrize("zone", ["Europe/Berlin", "AAA-1BBB,M3.5.0,M10.5.0/3"])
def test_daily_dates_in_the_local_zone_cross_a_change_of_the_clocks(zone, monkeypatch):
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", zone)
            time.tzset()
            days = pd.date_range("2024-03-20", periods=20, tz=tz.tzlocal())
            field, values = fitted(days)
            assert field.resolution == "day" and (values == days).all()
    finally:
        time.tzset()


@pytest.mark.parametrize("frequency", ["Q", "Q-MAR", "Y", "M", "W", "D"])
def test_periods_are_read_as_they_are_written(frequency):
    periods = pd.period_range("2005-01-01", periods=9, freq=frequency)
    field, values = fitted(periods)
    assert (values == periods).all()
    assert (field.encode(list(map(str, periods))) == field.encode(periods)).all()


def test_quarters_can_be_the_time():
    field, values = fitted(["2005Q4", "2006-Q1", "Q2 2006"], time="x")
    assert np.diff(field.encode(values)).tolist() == [1, 1]
    assert list(map(str, values)) == ["2005Q4", "2006Q1", "2006Q2"]


def test_the_clock_may_reach_and_pass_24():
    assert fitted(["23:10", "24:00"])[1].tolist() == [dt.time(23, 10), dt.time(0)]
    assert fitted(["2024-02-28 24:00", "2024-02-01 03:00"])[1][0] == pd.Timestamp("2024-02-29")
    field, values = fitted(["09:30:00", "24:00:00", "26:25:00"])
    assert (values / pd.Timedelta("1min")).tolist() == [570, 1440, 1585]
    assert field.decode(field.encode(["01:05"]))[0] == pd.Timedelta("65min")
    with pytest.raises(InputError, match="'26:25' is not a time"):
        fitted(["23:10", "22:00"])[0].encode(["26:25"])


def test_a_guessed_century_names_its_setting():
    with pytest.warns(MetagenWarning, match="first_year"):
        fitted(short([1950, 1960]))
