import json

import numpy as np
import pandas as pd
import pytest

from metagen import InputError, MetagenWarning, TaskFamily
from metagen.datasets import as_family

LONG = pd.DataFrame(
    {
        "site": ["a", "b", "a", "b"],
        "zip": [10001, 2134, 10001, 60601],
        "stars": [1.0, 4, None, 3],
        "size": ["small", "large", None, "medium"],
        "seen": ["2024-01-31", "2024-02-05", "2024-03-01", None],
        "id": [4, 9, 2, 7],
    }
)
OVERRIDES = {
    "zip": "category",
    "id": "ignore",
    "Stars": {"step": 0.5, "low": 0.5, "high": 5},
    "size": {"kind": "ordered", "levels": ["small", "medium", "large", "huge"]},
    "seen": {"low": "2024-01-01"},
}


def fitted(schema):
    return as_family(LONG, "site", schema)


def test_overrides_are_declared_and_the_rest_is_detected():
    schema = fitted(OVERRIDES).schema
    assert str(schema).splitlines() == [
        "column  kind      values",
        "zip     category  2134, 10001, 60601",
        "stars   number    from 0.5 to 5, in steps of 0.5",
        "size    ordered   small < medium < large < huge",
        "seen    date      from 2024-01-01, by the day",
        "id      ignore",
    ]
    assert schema["stars"].declared == {"low", "high", "step"}
    assert fitted({**OVERRIDES, "zip": "number"}).schema["zip"].step is None
    assert fitted({**OVERRIDES, "id": {"low": None}}).schema["id"].low is None


def test_every_form_of_a_schema_gives_the_same_family(tmp_path):
    family, path = fitted(OVERRIDES), tmp_path / "schema.json"
    family.schema.save(path)
    text = family.schema.to_json()
    (tmp_path / "notepad.json").write_bytes(text.encode("utf-16"))
    for form in (family.schema, text, json.loads(text), path, str(tmp_path / "notepad.json")):
        assert fitted(form) == family


def test_what_is_edited_in_the_json_becomes_declared():
    entries = json.loads(fitted({"id": "ignore"}).schema.to_json())
    entries["stars"] |= {"high": 5, "step": 0.5}
    entries["zip"]["kind"] = "category"
    entries["size"] |= {"kind": "ordered", "levels": ["small", "medium", "large"]}
    schema = fitted(entries).schema
    assert (schema["stars"].kind, schema["stars"].declared) == ("number", {"high", "step"})
    assert schema["zip"].levels == (2134, 10001, 60601) and schema["size"].kind == "ordered"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"zap": "category"}, "names the column 'zap'.*'zip'.*correct the name"),
        ({"zip": "text"}, "'zip' has the unknown kind 'text': choose from number"),
        ({"zip": 3}, "'zip' must be a kind or a dict"),
        ({"zip": {"min": 0}}, "'zip' has the unknown setting 'min'"),
        ({"zip": {"kind": "category", "low": 0}}, "'zip' the setting 'low'.*remove it"),
        ({"zip": "boolean"}, "'zip' is not a boolean.*category"),
        ({"zip": "date"}, "row 0, column 'zip': '10001' is not a date"),
        ({"size": "number"}, "row 0, column 'size': 'small' is not a number.*category"),
        ({"size": {"levels": ["small"]}}, "'size': 'large' is not among the levels.*add it"),
        ({"size": {"levels": "small"}}, "'size' needs a list"),
        ({"size": {"levels": ["a", "a"]}}, "all different"),
        ({"stars": {"low": 2}}, r"row 0, column 'stars'.*below the low of 2 \(1 of 4 rows\)"),
        ({"stars": {"high": -1}}, "'stars'.*above the high of -1.*change 'high'"),
        ({"stars": {"step": 2}}, "'stars'.*off the step of 2"),
        ({"stars": {"step": 0}}, "'stars' needs a positive number"),
        ({"stars": {"kind": "integer", "step": 0.5}}, "'stars' is an integer"),
        ({"stars": {"low": 5, "high": 1}}, "'stars' has its \"low\" above"),
        ({"stars": {"low": "few"}}, "'stars' needs a number as its 'low'"),
        ({"seen": {"high": "2024-02-01"}}, "'seen': '2024-02-05' is above the high of 2024-02-01"),
        ({"seen": {"resolution": "month"}}, "'seen'.*resolution"),
        ({"seen": {"resolution": "D"}}, "'seen' needs a \"resolution\" among year"),
    ],
)
def test_a_wrong_schema_is_refused_with_the_column_and_the_remedy(change, cause):
    with pytest.raises(InputError, match=cause):
        fitted({"id": "ignore", **change})


@pytest.mark.parametrize(
    ("schema", "cause"),
    [("atuo", 'give "auto"'), (True, "not a bool"), ('{"zip": }', "not valid JSON.*line 1")],
)
def test_what_is_no_schema_is_refused(schema, cause):
    with pytest.raises(InputError, match=cause):
        fitted(schema)


def test_a_family_keeps_every_row_and_its_schema():
    family = fitted(OVERRIDES)
    assert family["a"]["size"].isna().tolist() == [False, True] and family.task == "site"
    np.testing.assert_array_equal(family.codes("a"), [[1, 1, 0, 19753], [1, np.nan, np.nan, 19783]])
    assert as_family(family) is as_family(family, "site", schema="auto") is family
    assert all((p.schema, p.task) == (family.schema, "site") for p in family.split(0.5))
    assert TaskFamily(dict(family), schema=family.schema) == family
    plain = TaskFamily({"a": [[1.5, 2]], "b": [[3, 4]]}, ["x", "y"])
    assert [f.kind for f in as_family(plain, schema="auto").schema.fields] == ["number", "integer"]


def test_a_task_may_lack_a_whole_column():
    tasks = {"a": {"x": [1.5], "ok": [True]}, "b": {"OK": [None], "X": [2.5]}, "c": {"x": [3.5]}}
    with pytest.warns(MetagenWarning, match="task 'c' lacks 'ok'"):
        family = TaskFamily(tasks, schema="auto")
    assert family.schema["ok"].kind == "boolean"
    np.testing.assert_array_equal(family.codes("c"), [[3.5, np.nan]])


def test_a_column_that_one_task_leaves_empty_keeps_the_others_type():
    full = pd.DataFrame({"x": 0.5, "size": pd.Categorical(["S", "L"], ["S", "L"], ordered=True)})
    family = TaskFamily({"a": full, "b": full.assign(size=np.nan)}, schema="auto")
    assert family["b"]["size"].dtype == full["size"].dtype


def test_rows_are_encoded_by_name_or_by_position():
    schema = fitted(OVERRIDES).schema
    codes, row = schema.encode(LONG), [2134, 4, "large", "2024-02-05"]
    np.testing.assert_array_equal(
        schema.encode(LONG.iloc[:, ::-1].rename(columns=str.upper)), codes
    )
    for rows in (row, [row], LONG.iloc[1], dict(LONG.iloc[1]), [dict(LONG.iloc[1])]):
        np.testing.assert_array_equal(schema.encode(rows), codes[[1]])
    for rows in (LONG.drop(columns="stars"), LONG.assign(stars="?!")):
        assert np.isnan(schema.encode(rows, optional=["stars"])[:, 1]).all()
    with pytest.raises(InputError, match="no column 'stars'"):
        schema.encode(LONG.drop(columns="stars"))
    with pytest.raises(InputError, match="3 columns, but 4 are expected"):
        schema.encode([row[:3]])
    arrays = TaskFamily({"a": np.array([[0, 1.5], [1, 2.5]])}, schema={0: "category"})
    assert arrays.schema.encode(np.array([[1, 9.5]])).tolist() == [[1, 9.5]]
