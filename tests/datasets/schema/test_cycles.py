import datetime as dt

import numpy as np
import pandas as pd
import pytest

from metagen import TaskFamily
from metagen.datasets import Schema
from metagen.errors import InputError


def fitted(values, **settings):
    rows = {"a": pd.DataFrame({"x": values})}
    family = TaskFamily(rows, schema={"x": settings})
    assert TaskFamily(rows, schema=family.schema.to_json()) == family
    assert Schema.from_dict(family.schema.to_dict()) == family.schema
    return family.schema["x"], family.codes("a")[:, 0]


@pytest.mark.parametrize(("origin", "centre"), [(0, 0), (0, 100), (-180, 180), (-180, -20)])
@pytest.mark.parametrize("digits", [0, 1, 20])
def test_a_heading_is_cut_opposite_its_values(origin, centre, digits):
    spread = np.random.default_rng(0).normal(0, 25, 500)
    values = ((centre + spread - origin) % 360 + origin).round(digits)
    values[values == origin + 360] = origin
    field, codes = fitted(values, period=360)
    assert codes.std() == pytest.approx(spread.std(), rel=0.01)
    assert codes.mean() - field.low == pytest.approx(180, abs=15)
    assert not field.breaks(codes)
    for turns in (0, -1, 3):
        np.testing.assert_allclose(field.decode(codes + 360 * turns), values, atol=1e-9)
    np.testing.assert_allclose(field.encode(values + 720), codes, atol=1e-9)


def test_months_come_back_from_one_to_twelve():
    field, codes = fitted([11, 12, 1, 2] * 10, period=12)
    assert np.ptp(codes) == 3
    assert sorted(field.decode(np.arange(field.low, field.high + 1))) == list(range(1, 13))


@pytest.mark.parametrize(
    ("low", "high"), [(350, 10), (170, 190), (0, 360), (0, 359), (None, 20), (300, None), (5, 5)]
)
def test_a_range_covers_its_arc(low, high):
    field, _ = fitted(np.arange(-40, 41) % 360, period=360)
    degrees = np.arange(360)
    codes = field.encode(degrees)
    covered = np.any([(a <= codes) & (codes <= b) for a, b in field.ranges(low, high)], axis=0)
    first, last = low or 0, min(359 if high is None else high, 359)
    assert (covered == ((degrees - first) % 360 <= (last - first) % 360)).all()


def test_clock_times_go_round_unless_told_not_to():
    times = [dt.time(hour, minute) for hour in (22, 23, 0, 1) for minute in (0, 7, 59)]
    field, codes = fitted(times)
    assert field.period == 1440 and np.ptp(codes) == 239
    assert field.decode(codes).tolist() == times
    assert fitted(times, period=None)[0].period is None
    assert fitted(times[:6], low="21:00")[0].period is None


@pytest.mark.parametrize(
    "settings",
    [{"period": 0}, {"period": "day"}, {"period": 360, "high": 99}, {"period": 9, "step": 2}],
)
def test_a_wrong_period_is_refused(settings):
    with pytest.raises(InputError, match="period"):
        fitted([2, 4, 8], **settings)


@pytest.mark.parametrize("zone", [None, "America/New_York", "Asia/Kolkata"])
@pytest.mark.parametrize("every", ["D", "7h", "97min"])
def test_dates_split_into_week_weekday_and_local_time(zone, every):
    moments = pd.date_range("1969-04-01", periods=900 if every == "D" else 600, freq=every, tz=zone)
    field, codes = fitted(moments.append(pd.DatetimeIndex([None], tz=zone)))
    weeks, weekdays, clock = field.split(codes)
    assert weekdays[:-1].tolist() == moments.day_of_week.tolist() and np.isnan(weekdays[-1])
    if every == "D":
        assert clock is None
    else:
        np.testing.assert_allclose(
            clock[:-1] / field.per_day * 24, moments.hour + moments.minute / 60
        )
    np.testing.assert_array_equal(field.join(weeks, weekdays, clock), codes)
