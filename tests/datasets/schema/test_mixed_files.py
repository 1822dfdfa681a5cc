import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest

from metagen import InputError, MetagenWarning, read_family
from metagen.datasets import filled, read_table
from metagen.datasets.writing import write_csv

CLEAN = """task,smoker,region,zip,seen,share,pay,visits,paid
a,Yes,NA,02134,2024-01-31,12.5%,1200.5,3,True
a,No,EU,10001,2024-02-01,7%,-3.25,,False
b,Yes,=EU,02134,2024-03-05,,,1,
b,,NA,,,0%,8,2,True
"""
SPELLINGS = {
    "letter case": CLEAN.replace("b,Yes", "b,yes ").replace("a,No", "a,No ").replace("True", "TRUE")
    + "",
    "european": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "day first": CLEAN.replace("2024-01-31", "31/01/2024").replace("2024-02-01", "1/2/24"),
    "month first": CLEAN.replace("2024-01-31", "1/31/2024").replace("2024-02-01", "02-01-2024"),
    "dotted": CLEAN.replace("2024-02-01", "01.02.2024"),
    "worded": CLEAN.replace("2024-01-31", '"Wed, January 31st, 2024"').replace(
        "2024-02-01", "1-Feb-24"
    ),
    "midnight": CLEAN.replace("01-31", "01-31T00:00:00").replace("02-01", "02-01 12:00 AM"),
    "compact": CLEAN.replace("2024-01-", "202401")
    .replace("2024-02-", "202402")
    .replace("2024-03-", "202403"),
    "escaped": CLEAN.replace("=EU", "'=EU"),
    "markers": CLEAN.replace("b,,NA,,,", "b,?,NA,NULL,n/a,").replace(",,False", ",NaN,False"),
    "accounts": CLEAN.replace("-3.25", "($3.25)").replace("12.5%", "12.5 %"),
}


def column(saved, cells, schema="auto"):
    text = "task,x\n" + "".join(f"a,{cell}\n" for cell in cells)
    return read_family(saved(text), schema=schema)["a"]["x"]


def test_a_mixed_file_becomes_typed_columns(saved):
    family = read_family(saved(CLEAN), schema="auto")
    assert family["a"].iloc[0].tolist() == [
        *("Yes", "NA", "02134", pd.Timestamp("2024-01-31"), 12.5, 1200.5, 3, True)
    ]
    assert family["b"].iloc[0].isna().tolist() == [False] * 4 + [True, True, False, True]
    assert (family["b"].dtypes == family["a"].dtypes).all() and family["b"][
        "visits"
    ].dtype == "Int64"
    assert (family.schema["share"].high, family.schema["smoker"].kind) == (100, "boolean")


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_has_the_codes_of_the_clean_file(saved, spelling):
    clean, path = read_family(saved(CLEAN), schema="auto"), saved(SPELLINGS[spelling], "b.csv")
    codes = np.concatenate([clean.codes("a"), clean.codes("b")])
    family = read_family(path, schema="auto")
    for name in clean:
        pd.testing.assert_frame_equal(family[name], clean[name])
    np.testing.assert_array_equal(clean.schema.encode(read_table(path)[:]), codes)
    for rows in (read_table(path), clean.schema.decode(codes)):
        write_csv(rows, file := io.BytesIO())
        assert b"'=EU" in file.getvalue() and b"''" not in file.getvalue()
        np.testing.assert_array_equal(
            clean.schema.encode(read_table(saved(file.getvalue()))), codes
        )


def test_workbooks_parquet_and_folders_hold_the_same_rows(saved, tmp_path):
    clean = read_family(saved(CLEAN), schema="auto")
    long = pd.concat(dict(clean), names=["task"]).reset_index("task").replace("=EU", "'=EU")
    long.to_excel(tmp_path / "a.xlsx", index=False)
    long.replace("'=EU", "=EU").to_parquet(tmp_path / "a.parquet")
    (folder := tmp_path / "tasks").mkdir()
    clean["a"].to_csv(folder / "a.csv", sep=";", decimal=",", date_format="%d.%m.%Y")
    clean["b"].iloc[:, ::-1].to_parquet(folder / "b.parquet", index=False)
    for path in ("a.xlsx", "a.parquet", "tasks"):
        family = read_family(tmp_path / path, schema="auto")
        for name in clean:
            np.testing.assert_array_equal(family.codes(name), clean.codes(name))


def test_a_date_that_reads_two_ways_is_refused_until_it_is_settled(saved):
    cells = ["01/02/2024", "03/04/2024"]
    with pytest.raises(InputError, match=r"row 2, column 'x': '01/02/2024'.*two ways.*day_first"):
        column(saved, cells)
    assert column(saved, cells, {"x": {"day_first": True}}).dt.month.tolist() == [2, 4]
    assert column(saved, cells, {"x": {"day_first": False}}).dt.month.tolist() == [1, 3]
    with pytest.raises(InputError, match="day first, but '01/31/2024' has the month first"):
        column(saved, ["31/01/2024", "01/31/2024"])
    with pytest.raises(InputError, match='correct "day_first"'):
        column(saved, ["31/01/2024"], {"x": {"day_first": False}})
    trained = read_family(saved(SPELLINGS["day first"]), schema="auto").schema["seen"]
    assert trained.encode(["01/02/2024"]) == trained.encode(["2024-02-01"])


def test_accents_are_composed_and_a_spreadsheets_day_counts_are_dates(saved):
    assert column(saved, ["Sa\u0303o", "Rio"]).tolist() == ["São", "Rio"]
    family = read_family(saved("task,date\na,45322.5\n"), schema="auto")
    assert family["a"]["date"][0] == pd.Timestamp("2024-01-31 12:00")


def test_times_of_day_are_read_on_either_clock(saved):
    assert column(saved, ["1:05 PM", "09:30:00"]).tolist() == [dt.time(13, 5), dt.time(9, 30)]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (
            ["2024-01-31", "2024-01-05", "2024-02-30"],
            "row 4, column 'x': '2024-02-30' is not a date",
        ),
        (["2024-01-31T10:00Z", "2024-01-05 10:00"], "row 3.*without a time zone"),
        (["1.5", "2.5", "3.5", "tall"], "row 5, column 'x': 'tall' is not a number"),
        (["12%", "0.12"], "row 3.*a share or a percentage"),
    ],
)
def test_a_stray_cell_is_named(saved, cells, cause):
    with pytest.raises(InputError, match=cause):
        column(saved, cells)


def test_na_is_a_level_unless_the_numbers_use_it_for_nothing(saved):
    path = saved("task,pet,region,x\na,cat,EU,1.5\na,NA,NA,NA\na,dog,APAC,2\n")
    with pytest.warns(MetagenWarning) as caught:
        schema = read_family(path, schema="auto").schema
    assert [str(w.message).split(";")[0] for w in caught] == [
        "column 'pet': 'NA' was read as an empty cell",
        "column 'region': 'NA' was read as a level",
    ]
    assert (schema["pet"].levels, schema["region"].levels) == (("cat", "dog"), ("APAC", "EU", "NA"))
    swapped = read_family(path, schema={"pet": {"empty": []}, "region": {"empty": ["NA"]}})
    assert swapped["a"].iloc[1].isna().tolist() == [False, True, True]


def test_doubtful_readings_get_a_warning(saved):
    with pytest.warns(MetagenWarning, match="'m' was read as 'M'"):
        assert column(saved, ["M", "F", "m", "M"]).tolist() == ["M", "F", "M", "M"]
    assert column(saved, ["M", "m"], {"x": {"levels": ["M", "m"]}}).tolist() == ["M", "m"]
    with pytest.warns(MetagenWarning, match="'4\\+' is not a number.*category"):
        assert column(saved, ["1", "2", "3", "4+"]).tolist() == ["1", "2", "3", "4+"]


def test_an_order_that_is_only_the_alphabets_gets_a_warning(saved):
    assert column(saved, "CAB", {"x": "ordered"}).max() == "C"
    with pytest.warns(MetagenWarning, match="as 'L', 'M', 'S'"):
        column(saved, "SML", {"x": "ordered"})


def test_without_a_schema_the_warnings_name_the_switch(saved):
    with pytest.warns(MetagenWarning) as caught:
        assert read_family(saved(CLEAN)).columns == ("zip", "pay", "visits")
    assert ['schema="auto"' in str(warning.message) for warning in caught[:2]] == [True, True]


def test_filled_cells_are_spelled_like_their_neighbours(saved):
    table = read_table(saved("id;x;p;d;ok\n07;1,50;12,5%;31/01/2024;TRUE\n08;;;;\n"))
    completed = pd.DataFrame(
        {
            "ok": True,
            "x": [1.5, 2.25],
            "p": [12.5, 7],
            "d": pd.to_datetime(["2024-01-31", "2024-02-03"]),
        }
    )
    write_csv(filled(table, completed, np.array([[False] * 4, [True] * 4])), file := io.BytesIO())
    assert file.getvalue().splitlines()[1:] == [
        b"07;1,50;12,5%;31/01/2024;TRUE",
        b"08;2,25;7%;03/02/2024;TRUE",
    ]


def test_filling_a_frame_keeps_its_index_and_its_types():
    completed = pd.DataFrame({"n": [1, 2], "m": [1, 2], "ok": [True, False], "c": ["a", "new"]})
    rows = completed.astype({"m": "Int8"}).assign(c=pd.Categorical(["a", "a"]), other=[None, "x"])
    rows, empty = rows.set_axis([7, 7]), np.array([[False] * 4, [True] * 4])
    holed = rows.mask(np.c_[empty, [False, False]])
    expected = rows.assign(c=pd.Categorical(["a", "new"]))
    pd.testing.assert_frame_equal(filled(holed, completed, empty), expected)
    assert holed["n"].isna().any()
