"""Files as Spark, Excel, R and pandas write them."""

import datetime as dt
import io
import pickle

import numpy as np
import pandas as pd
import pytest

from metagen import read_family
from metagen.datasets import Field, Schema, as_family, as_rows, filled, read_table
from metagen.datasets.writing import write_csv
from metagen.errors import InputError, MetagenWarning

LONG = pd.DataFrame({"site": list("aabbcc"), "y": [0.5, 1.5, 2.5, 3.5, 4.5, 5.5]})


def written(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    return tmp_path / "table.csv"


@pytest.mark.parametrize(
    "name", ["part-0000{}-1f.c000.snappy.parquet", "part.{}.parquet", "export {}.parquet"]
)
def test_a_folder_of_parts_is_one_table(tmp_path, name):
    pytest.importorskip("pyarrow")
    for k, part in enumerate([LONG[:3], LONG[3:]]):
        part.to_parquet(tmp_path / name.format(k), index=False)
    if name.startswith("part"):
        LONG[:0].to_parquet(tmp_path / name.format(2), index=False)
        (tmp_path / "_SUCCESS").touch()
        assert read_table(tmp_path).y.tolist() == LONG.y.tolist()
        with pytest.raises(InputError, match="say which column"):
            read_family(tmp_path)
    assert read_family(tmp_path, "site") == as_family(LONG, "site")


def test_a_partitioned_folder_gets_its_column_back(tmp_path):
    pytest.importorskip("pyarrow")
    LONG.to_parquet(tmp_path, partition_cols=["site"])
    assert read_family(tmp_path, "site") == as_family(LONG, "site")


def test_unmarked_parquet_strings_are_text(tmp_path):
    pytest.importorskip("pyarrow")
    LONG.assign(site=LONG.site.map(str.encode)).to_parquet(tmp_path / "t.parquet")
    assert read_table(tmp_path / "t.parquet").site.tolist() == LONG.site.tolist()


def workbook(tmp_path, rows, number_format=None, merged=()):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    for cell in book.active["B"][1:] if number_format else ():
        cell.number_format = number_format
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


SHARES = [["task", "rate"], ["a", 0.8], ["a", 0.07], ["b", 0.005], ["b", None]]


def test_a_sheets_percentages_are_read_as_shown(tmp_path):
    family = read_family(workbook(tmp_path, SHARES, "0.0%"), schema="auto")
    text = written(tmp_path, "task,rate\na,80%\na,7%\nb,0.5%\nb,\n")
    assert family == read_family(text, schema="auto")
    assert read_family(workbook(tmp_path, SHARES[:3], '0.0"%"'), schema="auto")["a"].rate[0] == 0.8


@pytest.mark.parametrize(
    ("percent", "scale", "lines"),
    [(True, 100, ["80%", "7%", "0.5%", "25%"]), (False, 1, ["0.8", "0.07", "0.005", "0.25"])],
)
def test_a_model_reads_and_fills_percentages_on_its_own_scale(tmp_path, percent, scale, lines):
    rows = read_table(workbook(tmp_path, SHARES, "0.0%"))
    schema = Schema((Field("rate", "number", percent=percent),))
    codes = schema.encode(rows)
    np.testing.assert_allclose(codes[:3, 0] / scale, [0.8, 0.07, 0.005])
    output = io.BytesIO()
    write_csv(
        filled(rows, schema.decode(np.nan_to_num(codes, nan=scale / 4)), np.isnan(codes)), output
    )
    assert [line[2:] for line in output.getvalue().decode().split()[1:]] == lines


def test_merged_cells_hold_their_value_throughout(tmp_path):
    pytest.importorskip("openpyxl")
    table = LONG.assign(visit=[1, 2] * 3)
    table.set_index(["site", "visit"]).to_excel(tmp_path / "t.xlsx")
    assert read_family(tmp_path / "t.xlsx", "site", columns=["y"]) == as_family(LONG, "site")
    rows = [["Title"], ["task", "u", "v"], ["a", 1, 2], ["a", 3]]
    assert read_family(workbook(tmp_path, rows, merged=["A1:C1", "B4:C4"]))["a"].tolist() == [
        [1, 2],
        [3, 3],
    ]


def test_a_formula_without_a_value_is_no_empty_cell(tmp_path):
    path = workbook(tmp_path, [["task", "u", "v"], ["a", 1.5, 2], ["a", 3.5, "=B3*2"]])
    for schema in (None, "auto"):
        with pytest.raises(InputError, match="row 3, column 'v' is a formula"):
            read_family(path, schema=schema)
    assert read_family(path, ignore="v")["a"].tolist() == [[1.5], [3.5]]
    assert as_rows(read_table(path), ["u"], 1).tolist() == [[1.5], [3.5]]


def test_a_sheets_durations_are_durations(tmp_path):
    spans = [dt.timedelta(hours=26, minutes=25), dt.timedelta(minutes=5), dt.timedelta(days=70)]
    path = workbook(tmp_path, [["task", "took"], *(["a", span] for span in spans)], "[h]:mm:ss")
    assert read_family(path, schema="auto")["a"].took.tolist() == spans


@pytest.mark.parametrize(
    "text",
    [
        '"task","y"\n"ann",1\nNA,2\n"bob",3\n',
        "task,y\n1,1\nNA,2\n2,3\n",
        "task,y\nann,1\nNA,2\nbob,NA\n",
    ],
)
def test_the_na_of_r_names_no_task(tmp_path, text):
    with pytest.warns(MetagenWarning, match="left out 1 of 3 rows"):
        assert len(read_family(written(tmp_path, text), schema="auto")) == 2


@pytest.mark.parametrize("text", ["task,y\nEU,1\nNA,2\nAPAC,NA\n", '"task","y"\n"ann",1\n"NA",2\n'])
def test_north_america_is_a_task(tmp_path, text):
    assert "NA" in read_family(written(tmp_path, text), schema="auto")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("k;pay;w\n1;1.234;0,5\n", {}, 1234),
        ("k;pay\n1;1.234 €\n", {"decimal": ","}, 1234),
        ("k;pay\n1;1.234\n", {"decimal": "."}, 1.234),
    ],
)
def test_the_decimal_mark_survives_a_merge(tmp_path, text, options, expected):
    rows = read_table(written(tmp_path, text), **options)
    merged = rows[["k", "pay"]].merge(
        pd.DataFrame({"k": ["1"], "other": ["2,5" if expected < 2 else "2.5"]})
    )
    merged.attrs.clear()
    assert as_rows(pickle.loads(pickle.dumps(merged)), ["pay"], 1).item() == expected


def test_a_doubtful_decimal_mark_stays_so_after_a_merge(tmp_path):
    rows = read_table(written(tmp_path, "k;pay\n1;1.234\n"))
    rows.attrs.clear()
    with pytest.raises(InputError, match=r"may be 1\.234 or 1234"):
        as_rows(rows, ["pay"], 1)


@pytest.mark.parametrize(
    "note", ["one\n\n  \ntwo", "a|b\n|---|---|\n1|2", "see\n```\ncode\n```\n", "```\n"]
)
def test_a_quoted_cell_is_kept_whole(tmp_path, note):
    table = LONG.assign(note=note)
    table.to_csv(tmp_path / "t.csv", index=False, lineterminator="\n")
    assert read_table(tmp_path / "t.csv").note.tolist() == [note] * 6
