import numpy as np
import pandas as pd
import pytest

from metagen import TaskFamily
from metagen.datasets import Schema, filled
from metagen.errors import InputError, MetagenWarning

DEGREES = [12.5, -999, 3.1, -4.0, 20.2, -999, 17.7]
ENDS = ["2020-01-05", "2021-03-04", "9999-12-31", "2019-07-01", "2022-02-02", "2020-11-30"]


def fitted(values, **settings):
    return TaskFamily(
        {"a": pd.DataFrame({"x": values})}, schema={"x": settings} if settings else "auto"
    )


@pytest.mark.parametrize("marker", [-999, "-999", -999.0])
@pytest.mark.parametrize("values", [DEGREES, list(map(str, DEGREES)), np.float32(DEGREES)])
def test_a_number_takes_markers(values, marker):
    family = fitted(values, empty=[marker])
    assert family.schema["x"].kind == "number"
    np.testing.assert_array_equal(
        family.codes("a")[:, 0], [12.5, np.nan, 3.1, -4, 20.2, np.nan, 17.7]
    )
    assert Schema.from_dict(family.schema.to_dict()) == family.schema
    assert TaskFamily({"a": {"x": values}}, schema=family.schema.to_json()) == family


def test_a_word_can_be_a_marker_and_is_filled():
    rows = pd.DataFrame({"x": ["3", "n.d.", "N.D. ", "40", "99"]})
    schema = fitted(rows.x, empty=["n.d.", 99]).schema
    codes = schema.encode(rows)
    assert schema["x"].kind == "integer"
    completed = schema.decode(np.nan_to_num(codes, nan=7))
    assert filled(rows, completed, np.isnan(codes)).x.tolist() == ["3", "7", "7", "40", "7"]


@pytest.mark.parametrize(
    "values", [ENDS, np.array(ENDS, "datetime64[s]"), [f"{e} 10:30" for e in ENDS]]
)
def test_a_date_takes_markers(values):
    assert np.isnan(fitted(values, empty=["9999-12-31"]).codes("a")[:, 0]).tolist() == [
        e[0] == "9" for e in ENDS
    ]


@pytest.mark.parametrize(
    ("values", "marker"), [(DEGREES, r"\[-999\]"), (ENDS, r'\["9999-12-31"\]')]
)
def test_a_likely_marker_gets_a_warning(values, marker):
    with pytest.warns(MetagenWarning, match=marker):
        fitted(values)
    fitted(values, empty=[])


def test_nines_among_their_like_get_no_warning():
    assert fitted([50, 99, 73, 12, 88, 64]).schema["x"].empty == ()


@pytest.mark.parametrize("text", ["9999-12-31", "9999-12-31 23:59:59", "0001-01-01"])
def test_the_first_and_last_dates_come_back(text):
    values = np.array(["2020-01-05", text], "datetime64[s]")
    assert (fitted(values)["a"].x.to_numpy() == values).all()


@pytest.mark.parametrize("values", [[-999, -999], ["9999-12-31"]])
def test_a_column_of_markers_alone_is_refused(values):
    with pytest.raises(InputError, match="'x'"):
        fitted(values, empty=values[:1])
