import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from metagen import InputError, MetagenWarning, TaskFamily
from metagen.datasets import as_family, as_rows, warn_if_pooled
from metagen.datasets.reading import frames

LONG = pd.DataFrame({"site": ["b", "a", "b", "a"], "x": [1.5, 2, 3, 4], "y": [5, 6, 7, 8]})


def test_every_form_of_data_gives_the_same_family():
    a, b = [[2, 6], [4, 8]], [[1.5, 5], [3, 7]]
    family = as_family(LONG, task="SITE")
    assert (family.columns, family.dim, list(family)) == (("x", "y"), 2, ["a", "b"])
    assert family["a"].tolist() == a and family["b"].dtype == np.float64
    assert family == TaskFamily(
        {"a": np.array(a), "b": torch.tensor(b, requires_grad=True)}, ["x", "y"]
    )
    assert family == as_family(LONG.set_index("site"), task="site")
    assert family == as_family(LONG.convert_dtypes().astype({"site": "category"}), task="site")
    tables = {
        "a": pd.DataFrame(a, columns=["x", "y"]),
        "b": pd.DataFrame(b, columns=["X", "Y"])[["Y", "X"]],
    }
    assert family == as_family(tables)
    assert family != as_family({"a": a, "b": b})
    assert as_family(family) is family


def test_arrays_have_no_column_names_and_a_vector_is_one_column():
    family = as_family({1: np.arange(30), 2: pd.DataFrame([4.0])})
    assert (family.columns, family.dim, family["1"].shape) == (None, 1, (30, 1))


def test_the_family_does_not_share_memory_with_the_caller():
    rows = np.ones((2, 2))
    family, copy = as_family({"a": rows}), as_rows(rows, None, 2)
    rows[:] = 0
    assert family["a"].all() and copy.all()


def test_a_frame_is_cleaned_as_a_file_is():
    frame = LONG.assign(
        when=pd.Timestamp("2024-01-01"), note="ok", patient_id=[7, 3, 9, 1], y=[5, None, 7, 8]
    )
    with pytest.warns(MetagenWarning) as caught:
        family = as_family(frame, task="site")
    columns, rows = (str(warning.message) for warning in caught)
    assert all(name in columns for name in ("'when'", "'note'", "'patient_id'"))
    assert "1 of 4 rows" in rows and "'y'" in rows
    assert family.columns == ("x", "y") and family["a"].tolist() == [[4, 8]]


@pytest.mark.parametrize("name", ["humid", "body mass index", "update", "idle", "timestamp"])
def test_measurements_are_not_taken_for_ids_or_dates(name):
    frame = LONG.assign(**{name: [45000, 45007, 45001, 45020]})
    assert as_family(frame, task="site").columns == ("x", "y", name)


def test_numbered_tasks_keep_their_names_beside_an_empty_cell():
    with pytest.warns(MetagenWarning, match="1 of 4 rows"):
        assert list(as_family(LONG.assign(site=[7, 8, None, 7]), task="site")) == ["7", "8"]


def test_a_task_without_a_complete_row_is_named():
    with pytest.warns(MetagenWarning) as caught:
        assert list(as_family(LONG.assign(y=[5, None, 7, None]), task="site")) == ["b"]
    assert "tasks 'a'" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({}, "one or more"),
        ({"a": [[1, 2]], "b": np.empty((0, 2))}, "task 'b' is empty"),
        ({"a": [[1, 2]], "b": [[1, 2, 3]]}, "task 'b' has 3 columns, not 2"),
        ({"a": [[1, 2], [3, np.inf]]}, "task 'a', row 1, column 1: 'inf' is infinite"),
        ({"a": [[1, 2], [3]]}, "equal length"),
        ({"a": np.zeros((2, 2, 2))}, r"shape \(2, 2, 2\)"),
        ({"a": None}, "NoneType"),
        ({"a": [[1j, 2j]]}, "no column of numbers"),
        ({"a": np.zeros((2, 501))}, "501 columns, but the limit is 500"),
        ({1: [1.0], "1": [2.0]}, "same name"),
        ({"a": LONG[["x", "y"]], "b": LONG[["x"]]}, "task 'b' has no column 'y'"),
        ({"a": LONG[["x"]], "b": LONG[["x", "y"]]}, "task 'a' has no column 'y'"),
        ({"a": LONG[["x", "x"]]}, "2 columns called 'x'"),
        (LONG.assign(task=[[1], [2], [1], [2]]), "'task' of the table holds lists"),
        (LONG, "which column .* names the task"),
        (np.zeros((3, 2)), "pass a mapping"),
    ],
)
def test_bad_data_is_refused_with_its_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        as_family(data)


def test_the_row_limit_counts_all_tasks(monkeypatch):
    monkeypatch.setattr(frames, "MAX_ROWS", 5)
    with pytest.raises(InputError, match="6 rows, but the limit is 5"):
        as_family({"a": np.ones((3, 1)), "b": np.ones((3, 1))})


def test_split_holds_out_whole_tasks_by_seed_whatever_their_order():
    family = TaskFamily({f"t{k}": [[k, 1]] for k in range(20)}, ["x", "y"])
    train, test = family.split(test=0.25, seed=1)
    assert (len(train), len(test), test.columns) == (15, 5, ("x", "y"))
    assert TaskFamily({**train, **test}, train.columns) == family
    assert TaskFamily(dict(reversed(list(family.items()))), ["x", "y"]).split(seed=1)[1] == test
    assert family.split(seed=2)[1] != test
    assert [len(part) for share in (0.001, 0.999) for part in family.split(share)] == [19, 1, 1, 19]
    with pytest.raises(InputError, match="between 0 and 1"):
        family.split(test=5)
    with pytest.raises(InputError, match="one task"):
        as_family({"a": [1.0]}).split()


def test_rows_are_matched_by_name_or_else_by_position():
    expected = LONG[["y", "x"]].to_numpy().tolist()
    assert as_rows(LONG, ("Y", "X"), 2).tolist() == expected
    assert as_rows(LONG[["y", "x"]], None, 2).tolist() == expected
    assert as_rows(torch.tensor(expected), ("a", "b"), 2).tolist() == expected
    assert as_rows(LONG.iloc[0], ("y", "x"), 2).tolist() == expected[:1]
    assert as_rows([1, 2], None, 2).shape == (1, 2)
    assert as_rows([1, 2], None, 1).shape == (2, 1)


def test_names_that_differ_only_in_case_are_told_apart():
    assert as_rows(pd.DataFrame({"t": [1], "T": [2]}), ("T", "t"), 2).tolist() == [[2, 1]]


def test_incomplete_rows_are_counted_or_kept():
    rows = np.ma.masked_equal([[1, 2], [0, 3]], 0)
    assert np.isnan(as_rows(rows, None, 2, keep_incomplete=True)[1, 0])
    with pytest.warns(MetagenWarning, match="1 of 2 rows"):
        assert as_rows(rows, None, 2).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([[1, 2, 3]], "3 columns, but 2 are expected"),
        ([1.0], "1 columns, but 2 are expected"),
        (LONG[["x"]], "no column 'y': it has 'x'"),
        ([[1, -np.inf]], "infinite"),
        ([], "no rows"),
        (LONG[:0], "no rows"),
        ([[1, None]], "every row"),
        (LONG.assign(y=[1, "two", 3, 4]), "row 1, column 'y': 'two' is not a number"),
        ("rows.csv", "not of str"),
    ],
)
def test_bad_rows_are_refused_with_their_cause(rows, cause):
    with pytest.raises(InputError, match=cause):
        as_rows(rows, ("x", "y"), 2)


@pytest.mark.parametrize(
    "convert",
    [pa.table, lambda frame: pa.table(frame).to_batches()[0], lambda f: f.to_records(index=False)],
)
def test_frames_of_other_libraries_are_matched_by_name(convert):
    assert (
        as_rows(convert(LONG[["y", "x"]]), ("x", "y"), 2).tolist()
        == LONG[["x", "y"]].values.tolist()
    )
    assert as_family({"a": convert(LONG[["y", "x"]])}).columns == ("y", "x")


def test_a_long_table_may_be_arrow_or_big_endian():
    assert as_family(pa.table(LONG), "site") == as_family(LONG, "site")
    numbered = LONG.assign(site=[2, 1, 2, 1])
    assert as_family(numbered.astype({"site": ">i4", "x": ">f8"}), "site") == as_family(
        numbered, "site"
    )
    with pytest.raises(InputError, match="two index levels called 'site'"):
        as_family(LONG.set_index(["site", "x"]).rename_axis(["site", "site"]), "site")


def test_whole_numbers_name_columns_unless_they_count_from_zero():
    years = pd.DataFrame({2019: [1.5], 2020: [2.5]})
    family = as_family({"a": years, "b": years[[2020, 2019]]})
    assert family.columns == ("2019", "2020") and family["b"].tolist() == [[1.5, 2.5]]
    assert as_rows(years[[2020, 2019]], family.columns, 2).tolist() == [[1.5, 2.5]]
    assert as_rows(pd.DataFrame([[1.5, 2.5]])[[1, 0]], None, 2).tolist() == [[1.5, 2.5]]
    assert as_rows(years, ("x", "y"), 2).tolist() == [[1.5, 2.5]]
    assert TaskFamily({"a": years}, ["x", "y"]).columns == ("x", "y")
    with pytest.raises(InputError, match="no column '2020'"):
        as_rows(years.rename(columns={2020: 2021}), family.columns, 2)
    assert as_family(pd.DataFrame([[7, 1.5, 2.5]]), task=0).columns is None


@pytest.mark.parametrize("tasks", [np.arange(90) // 30, np.arange(90) % 3])
def test_a_row_counter_with_gaps_is_no_measurement(tasks):
    frame = pd.DataFrame({"task": tasks, "n": np.arange(90), "x": 0.5}).query("task != 1")
    for data in (frame, {name: rows[["n", "x"]] for name, rows in frame.groupby("task")}):
        with pytest.warns(MetagenWarning, match="'n' .ids"):
            assert as_family(data).columns == ("x",)


def test_integers_that_lose_digits_are_named():
    with pytest.warns(MetagenWarning, match=r"column 'y'.*above 2\^53"):
        as_family(LONG.assign(y=2**60 + LONG["y"]), "site")


def test_rows_of_several_tasks_are_not_pooled_in_silence():
    task = as_family(LONG, "SITE").task
    for rows in (LONG, LONG.set_index("site"), pa.table(LONG)):
        with pytest.warns(MetagenWarning, match="'site'.*names 2 tasks"):
            warn_if_pooled(rows, task)
    with pytest.warns(MetagenWarning, match="'task'"):
        warn_if_pooled(LONG.rename(columns={"site": "task"}), None)
    for rows in (LONG[::2], LONG[["x", "y"]], np.ones((2, 2))):
        warn_if_pooled(rows, task)


def test_task_names_that_differ_only_in_case_get_a_warning():
    with pytest.warns(MetagenWarning, match="'BERN' and 'Bern' are two tasks"):
        assert len(as_family(LONG.assign(site=["Bern", "BERN", "a", "A"]), "site")) == 4
