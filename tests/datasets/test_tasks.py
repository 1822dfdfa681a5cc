import json

import numpy as np
import pandas as pd
import pytest

from metagen import TaskFamily, read_family
from metagen.datasets import (
    as_family,
    has_task,
    load,
    task_cells,
    task_name,
    task_owners,
    task_types,
    warn_if_pooled,
)
from metagen.errors import InputError, MetagenWarning

KEYS = ["region", "site"]
LONG = pd.DataFrame(
    {"region": ["a/b", "a", "a", "c\\"], "site": ["c", "b/c", "b/c", "/"], "y": [1.5, 2, 3, 4]}
)


def test_several_columns_name_tasks_without_collisions():
    names, owners = task_owners(LONG, KEYS)
    assert len(names) == 3
    assert [names[k] for k in owners] == [
        task_name(key) for key in zip(LONG.region, LONG.site, strict=True)
    ]
    assert task_cells([names[k] for k in owners], KEYS, task_types(LONG, KEYS)).equals(LONG[KEYS])


@pytest.mark.parametrize("levels", [[], ["site"], KEYS])
def test_task_columns_may_be_index_levels(levels):
    table = LONG.set_index(levels) if levels else LONG
    family = as_family(table, KEYS)
    assert family.task == ("region", "site") and family.columns == ("y",)
    assert family[task_name(("a", "b/c"))].ravel().tolist() == [2, 3]
    assert has_task(table, KEYS) and not has_task(table, ["site", "ward"])
    assert as_family(family, KEYS) is family


def test_a_file_takes_several_task_columns(tmp_path):
    LONG.to_csv(tmp_path / "long.csv", index=False)
    assert read_family(tmp_path / "long.csv", KEYS) == as_family(LONG, KEYS)


@pytest.mark.parametrize(
    "cells",
    [
        [3, 10],
        [2**60, 2**60 + 1],
        [0.5, 2.0],
        [True, False],
        ["007", "7"],
        pd.to_datetime(["2024-01-31", "2020-02-29"]),
    ],
)
def test_names_turn_back_into_typed_cells(cells):
    table = pd.DataFrame({"key": cells})
    names, owners = task_owners(table, "key")
    types = json.loads(json.dumps(task_types(table, "key")))
    assert task_cells([names[k] for k in owners], "key", types).equals(table)


def test_a_name_that_does_not_fit_its_type_stays_text():
    assert task_cells(["007", "8"], "key", ["int64"])["key"].tolist() == ["007", "8"]


def test_a_row_with_an_empty_part_has_no_task():
    names, owners = task_owners({"a": [1, 1, None], "b": ["x", None, "x"]}, ["a", "b"])
    assert names == ["1/x"] and owners.tolist() == [0, -1, -1]


@pytest.mark.parametrize("other", ["ANN", "ann.", "ａｎｎ"])
def test_names_that_are_spelled_almost_alike_get_a_warning(other):
    with pytest.warns(MetagenWarning, match="are two tasks"):
        assert len(task_owners({"who": ["ann", other]}, "who")[0]) == 2


def test_pooled_rows_are_told_the_right_call():
    with pytest.warns(MetagenWarning, match=r"adapt\(table, task=\['region', 'site'\]\)"):
        warn_if_pooled(LONG, ("region", "site"))


def visits(tasks=30, rows=4):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "task": np.repeat(np.arange(tasks), rows),
            "day": np.tile(np.arange(rows) * 50, tasks),
            "age": np.repeat(rng.normal(50, 9, tasks), rows),
            "sex": np.repeat(np.resize(["f", "m"], tasks), rows),
            "total": rng.exponential(size=(tasks, rows)).cumsum(1).ravel() + 60,
            "y": rng.normal(size=tasks * rows),
        }
    ).sample(frac=1, random_state=0)


@pytest.mark.parametrize(("rows", "expected"), [(1, []), (2, ["age", "sex"]), (6, ["age", "sex"])])
def test_covariates_are_detected_from_tasks_of_two_rows(rows, expected):
    table = visits(rows=rows).drop(columns="day")
    table.loc[table.index[::7], "age"] = np.nan
    schema = as_family(table, schema="auto").schema
    assert [schema.columns[j] for j in schema.covariates] == expected
    assert str(schema).count("covariate") == len(expected)


def test_repeated_rows_show_no_covariate():
    assert not as_family(pd.concat([visits(rows=1)] * 2), schema="auto").schema.covariates


def test_a_covariate_can_be_declared_and_undeclared():
    schema = as_family(visits(), schema={"age": {"covariate": False}}, time="day").schema
    assert not schema["age"].covariate and schema["sex"].covariate
    assert as_family(visits(), schema=schema.to_json()).schema == schema
    assert as_family(visits(rows=1), schema={"age": {"covariate": True}}).schema["age"].covariate
    with pytest.raises(InputError, match=r"row \d+, column 'y' differs from its task's") as error:
        as_family(visits(), schema={"y": {"covariate": True}})
    assert "." not in str(error.value)  # No cell's value is shown.


def test_a_refuted_guess_is_given_up():
    schema = as_family(visits(), time="day").schema
    for given in (schema, schema.to_json()):
        with pytest.warns(MetagenWarning, match="'age' differs.*given up"):
            family = as_family(visits().assign(age=lambda t: t.age + t.y), schema=given)
        assert not family.schema["age"].covariate and family.time == "day"


def test_time_has_no_bounds_steps_or_rules():
    table = visits().assign(end=lambda t: t.day + np.arange(len(t)) % 70)
    assert "day <= end" in str(as_family(table, schema="auto").schema)
    for data in (table, table.set_index("day"), as_family(table, schema="auto")):
        schema = as_family(data, time="day").schema
        assert schema.time == "day" and not schema.rules
        assert not schema["day"].breaks(schema["day"].encode([-3, 74, 10**6]))


def test_a_time_that_looks_like_an_id_is_kept():
    table = visits().sort_index().assign(index=range(120)).drop(columns="day")
    assert as_family(table, time="index").schema["index"].kind == "integer"


@pytest.mark.parametrize("cell", [None, "soon"])
@pytest.mark.parametrize("times", [[1, 2, 3], ["2024-01-01", "2024-01-05", "2024-02-11"]])
def test_a_bad_time_names_its_row(cell, times):
    good = pd.DataFrame({"t": times, "y": [0.1, 0.5, 0.2]}, index=[7, 8, 9])
    bad = good.assign(t=[*times[:2], cell])
    with pytest.raises(InputError, match="row 9"):
        TaskFamily({"a": bad}, time="t")
    with pytest.raises(InputError, match="row 9"):
        TaskFamily({"a": good}, time="t").schema.encode(bad)


def test_monotone_columns_need_a_time_and_evidence():
    table = visits().assign(left=lambda t: -t.total)
    schema = as_family(table, time="day").schema
    assert {f.name: f.monotone for f in schema.fields if f.monotone} == {"total": 1, "left": -1}
    assert not as_family(table, schema="auto").schema["total"].monotone
    assert not as_family(visits(tasks=3), time="day").schema["total"].monotone
    assert (
        as_family(visits(tasks=3), None, {"total": {"monotone": 1}}, "day").schema["total"].monotone
    )
    with pytest.raises(InputError, match="'y' falls in time"):
        as_family(table, schema={"y": {"monotone": 1}}, time="day")
    with pytest.raises(InputError, match="needs a time"):
        as_family(table, schema={"total": {"monotone": 1}})


def test_countries_are_records():
    family = load("countries")
    assert (len(family), family.task, family.time) == (142, "country", "year")
    assert family.schema["continent"].covariate
    assert family["Afghanistan"].iloc[0].tolist()[:4] == [1952, "Asia", 28.801, 8425333]
    assert family.split()[1].time == "year"
