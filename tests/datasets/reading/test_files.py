import gzip
import io
import tracemalloc
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from metagen import InputError, MetagenWarning, TaskFamily, read_family
from metagen.datasets import as_rows
from metagen.datasets.reader import Reader
from metagen.datasets.reading import formats, frames
from metagen.datasets.writing import write_csv

CLEAN = "site,größe,pay\nZürich,172,52300.5\n007,165,-1200\n7,181,0.125\nNA,158,1250000\n7,160,3\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.read_csv(io.StringIO(CLEAN), dtype={"site": str}, keep_default_na=False)
FAMILY = TaskFamily(
    {
        "007": [[165, -1200]],
        "7": [[181, 0.125], [160, 3]],
        "NA": [[158, 1250000]],
        "Zürich": [[172, 52300.5]],
    },
    ["größe", "pay"],
)
SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "big-endian without a mark": CLEAN.encode("utf-16-be"),
    "padded with NUL": CLEAN.replace("NA", "NA\0\0\0") + "\0" * 500,
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308").replace("ü", "u\u0308"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", "|"),
    "aligned by spaces": CLEAN.replace(",", "   "),
    "decimal commas": EUROPEAN,
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "thousands points": EUROPEAN.replace("52300", "52.300").replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1250000", "1\xa0250 000"),
    "thousands commas": CLEAN.replace("1250000", '"1,250,000"').replace("-1200", '"−1,200"'),
    "dollars": CLEAN.replace("-1200", '" $ (1,200.00)"').replace("0.125", "$0.125"),
    "euros": EUROPEAN.replace("-1200", "-1.200,00\xa0€").replace("52300,5", "52.300,50 €"),
    "negatives in brackets": CLEAN.replace("-1200", "(1200.0)"),
    "trailing minus": EUROPEAN.replace("-1200", "1.200,0-"),
    "code fence": "```csv\n" + CLEAN + "```\n",
    "markdown": "".join(f"| {line.replace(',', ' | ')} |\n" for line in CLEAN.split()).replace(
        "\n", "\n|---|:--|--:|\n", 1
    ),
    "stray cell far right": CLEAN.replace("\n", "," * 16_000 + "\n", 1),
    "parquet with its index kept": FRAME.set_index("site", drop=False).to_parquet(),
    "full-width digits": CLEAN.replace("0.125", "０．１２５"),
    "spaces round cells": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "title": "Pay by site, 2024\nExported by,someone\n\n" + CLEAN,
    "padded title": "Pay;;\n;;\n" + EUROPEAN,
    "empty rows": "\n" + CLEAN.replace("\n7", "\n\n  \n,,\n7") + ",,\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "saved index": FRAME.to_csv(),
    "index saved twice": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "R row names": FRAME.to_csv(index_label=False),
    "comment header": "# " + CLEAN,
}


def read_rows(path, columns, dim, keep_incomplete=False, **settings):
    return as_rows(Reader(**settings).table(path, columns, dim), columns, dim, keep_incomplete)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_as_the_clean_file(saved, spelling):
    path = saved(SPELLINGS[spelling])
    assert read_family(path, "site") == FAMILY
    assert read_rows(path, ("PAY", "Größe"), 2).tolist() == FRAME[["pay", "größe"]].values.tolist()


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Zürich", "São Paulo", "Besançon"]),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург"]),
        ("shift_jis", ["東京の病院", "おおさか", "さっぽろクリニック"]),
    ],
)
def test_a_code_page_is_guessed_aloud_or_named(saved, encoding, names):
    path = saved(("task,x\n" + "".join(f"{name},1.5\n" for name in names)).encode(encoding))
    with pytest.warns(MetagenWarning, match="--encoding"):
        assert set(read_family(path)) == set(names)
    assert set(read_family(path, encoding=encoding)) == set(names)


@pytest.mark.parametrize(
    ("text", "likelier"), [('task,x\na,"1,234"', 1234), ("task;x\na;1,234", 1.234)]
)
def test_a_doubtful_comma_follows_the_delimiter_with_a_warning(saved, text, likelier):
    with pytest.warns(MetagenWarning, match="may be 1234 or 1.234.*--decimal"):
        assert read_family(saved(text))["a"] == likelier


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [("task;x\na;1.234", 1.234, 1234), ("task\tx\na\t1,234", 1234, 1.234)],
)
def test_a_mark_that_nothing_settles_needs_the_flag(saved, text, point, comma):
    with pytest.raises(InputError, match="--decimal"):
        read_family(saved(text))
    assert read_family(saved(text), decimal=".")["a"] == point
    assert read_family(saved(text), decimal=",")["a"] == comma


def test_one_column_settles_the_mark_of_another(saved):
    assert read_family(saved("task;x;y\na;1.234;0,5"))["a"].tolist() == [[1234, 0.5]]
    assert read_family(saved("task;x;y\na;1.234;0.5"))["a"].tolist() == [[1.234, 0.5]]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("x\n1,5\n2,25\n", [[1.5], [2.25]]),
        ("air time\n1\n2\n", [[1], [2]]),
        ("Title\n\nx\n1.5\n", [[1.5]]),
        ("x,y\n1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("A title, long\nx,y\n1,5\n", [[1, 5]]),
        ("0,1\n1,5\n", [[1, 5]]),
        ("1.5,2\n3,4\n", [[1.5, 2], [3, 4]]),
        ("1.5e+00 2.0e+00\n3.0e+00 4.0e+00\n", [[1.5, 2], [3, 4]]),
        (",x\n0,1.5\n1,2.5\n", [[1.5], [2.5]]),
    ],
)
def test_small_files_are_read_without_knowing_their_names(saved, text, rows):
    assert read_rows(saved(text), None, len(rows[0])).tolist() == rows


def test_a_first_row_that_may_be_a_header_names_the_flag(saved):
    path = saved("2019,2020\n5,3\n")
    with pytest.warns(MetagenWarning, match="--header 1"):
        assert len(read_rows(path, None, 2)) == 2
    assert len(read_rows(path, None, 2, header=0)) == 2
    assert read_rows(path, None, 2, header=1).tolist() == [[5, 3]]
    assert read_rows(path, ("2020", "2019"), 2).tolist() == [[3, 5]]


def test_a_stray_word_is_not_taken_for_the_header_in_silence(saved):
    path = saved("x\nabout 1\n2.5\n")
    with pytest.warns(MetagenWarning, match="row 2 was read as the header.*--header"):
        read_rows(path, None, 1)
    with pytest.raises(InputError, match="row 2, column 'x'"):
        read_rows(path, None, 1, header=1)
    with pytest.warns(MetagenWarning, match="row 1 was read as the header"):
        read_rows(saved("about 1,3.5\n2.5,4\n1.5,6\n"), None, 2)


def test_a_cell_that_has_no_header_is_never_dropped_in_silence(saved):
    with pytest.warns(MetagenWarning, match="one cell more than the header"):
        read_rows(saved("x,y\n1,5,2\n4,6,7\n"), ("x", "y"), 2)
    with pytest.warns(MetagenWarning, match="'Unnamed: 2' .no name"):
        read_family(saved("task,x,\na,1,5\na,2,7\n"))


def test_an_array_saved_by_pandas_has_no_names(saved):
    path = saved(pd.DataFrame([[1.5, 2], [3, 4]]).to_csv())
    assert read_rows(path, ("x", "y"), 2).tolist() == [[1.5, 2], [3, 4]]


def test_picked_columns_keep_the_files_spelling_or_their_numbers(saved):
    assert read_family(saved(CLEAN), "site", columns=["GRÖSSE", "Pay"]) == FAMILY
    family = read_family(saved("a,1.5,2,3\nb,0,1,4\n"), task="0", columns=["3", "1"])
    assert family == TaskFamily({"a": [[3, 1.5]], "b": [[4, 0]]})


def test_without_a_header_columns_count_from_zero(saved):
    family = read_family(saved("a,1.5,2\nb,0,1\n"), task="0")
    assert family == TaskFamily({"a": [[1.5, 2]], "b": [[0, 1]]})


def test_other_columns_are_left_out_with_one_warning_or_by_choice(saved):
    dates = {"day": "2024-01-31", "visit date": 45322, "born": 19800131}
    dates |= {"Datum": 45322, "startDate": 45322}
    path = saved(FRAME.assign(note="ok", userId=[5, 3, 8, 1, 2], blank=None, **dates).to_csv())
    others = ["note", "userId", "blank", *dates]
    with pytest.warns(MetagenWarning) as caught:
        assert read_family(path, "site") == FAMILY
    assert len(caught) == 1 and all(repr(name) in str(caught[0].message) for name in others)
    assert read_family(path, "site", ignore=others) == FAMILY
    assert read_family(path, "site", columns=["userId", "pay"])["NA"].tolist() == [[1, 1250000]]


def test_a_row_of_totals_is_no_task(saved):
    with pytest.warns(MetagenWarning, match="totals"):
        assert read_family(saved(CLEAN + "Total,836,1301103.625\n"), "site") == FAMILY


def test_rows_with_empty_cells_are_counted_or_kept_in_place(saved):
    path = saved(CLEAN + "7,,1\n7,n/a,1\n7,1\n,1,1\n")
    with pytest.warns(MetagenWarning, match="4 of 9 rows"):
        assert read_family(path, "site") == FAMILY
    rows = read_rows(path, ("größe", "pay"), 2, keep_incomplete=True)
    assert np.isnan(rows).any(1).tolist() == [False] * 5 + [True] * 3 + [False]
    single = read_rows(saved('x\n1\n""\n\n2\n'), ("x",), 1, keep_incomplete=True)
    np.testing.assert_array_equal(single, [[1], [np.nan], [2]])


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("Title\n\n" + CLEAN.replace("181", "tall"), {}, "row 6, column 'größe': 'tall' is not a"),
        (CLEAN.replace("-1200", "$1").replace(",3", ",£3"), {}, "row 3, column 'pay'"),
        (CLEAN.replace("-1200", "12€50"), {}, "row 3, column 'pay'"),
        (CLEAN.replace("172", "1\x0072"), {}, "not a table"),
        (FRAME.to_json(orient="records"), {}, "not a table"),
        (FRAME.to_html(), {}, "not a table"),
        (CLEAN.replace("172", "1_72"), {}, "row 2, column 'größe'"),
        (CLEAN.replace("-1200", "1e999"), {}, "row 3, column 'pay': '1e999' is infinite"),
        (CLEAN.replace("1250000", "1,250,000"), {}, "row 5: 5 cells where 3"),
        (CLEAN.replace("NA", '"NA'), {}, "row 5: a quote is opened and never closed"),
        (CLEAN.replace("site", "place"), {}, "no column 'site': it has 'place'"),
        (CLEAN.replace("pay", "größe"), {}, "2 columns called"),
        (CLEAN, {"columns": ["age"]}, "no column 'age'"),
        (CLEAN, {"columns": ["pay", "pay"]}, "twice"),
        (CLEAN, {"ignore": "age"}, "no column 'age'"),
        (CLEAN, {"ignore": ["pay", "größe"]}, "no columns"),
        (CLEAN, {"header": 40}, "nothing in row 40"),
        (CLEAN, {"decimal": ";"}, "unknown decimal mark"),
        (CLEAN, {"delimiter": "::"}, "one character"),
        (CLEAN, {"encoding": "runes"}, "unknown encoding"),
        (CLEAN, {"encoding": "ascii"}, "row 1: not ascii"),
        (CLEAN.encode() + "Zürich,1,2".encode("cp1252"), {}, "row 7: not utf-8"),
        ("", {}, "is empty"),
        ("site,x\n", {}, "no rows below its header"),
        ("site,note\na,b\n", {}, "no column of numbers"),
        (bytes(range(256)), {}, "not a table"),
        (b"\xd0\xcf\x11\xe0", {}, "save it as xlsx"),
        (b"PAR1\x15 cut short", {}, "cannot read"),
        (b"PK\3\4 cut short xl/workbook", {}, "cannot read"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], {}, "cannot read"),
    ],
)
def test_bad_files_are_refused_with_their_cause(saved, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read_family(saved(content), "site", **options)


def test_a_missing_file_an_archive_and_a_pickle_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
    np.save(tmp_path / "a.npy", np.array([{}], object))
    for name, cause in {
        "a.csv": "No such file",
        "a.zip": "unpack",
        "a.npy": "Object arrays",
    }.items():
        with pytest.raises(InputError, match=cause):
            read_family(tmp_path / name)


def test_too_many_rows_are_refused_before_they_are_parsed(saved, monkeypatch):
    monkeypatch.setattr(frames, "MAX_ROWS", 4)
    monkeypatch.delattr("csv.reader")
    monkeypatch.delattr("pyarrow.parquet.ParquetFile.read")
    for content in (CLEAN, CLEAN.replace("\n", "\r"), FRAME.to_parquet()):
        with pytest.raises(InputError, match="5 rows, but the limit is 4"):
            read_family(saved(content), "site")


def test_the_size_limit_holds_after_unpacking(saved, monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", 1000)
    packed = io.BytesIO()
    np.savez_compressed(packed, a=np.zeros(500))
    for content in (CLEAN * 50, gzip.compress(CLEAN.encode() * 50), packed.getvalue()):
        with pytest.raises(InputError, match="limit of 1,000 bytes"):
            read_family(saved(content), "site")


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"x": np.zeros(200_000)}, "limit of 1,000,000 bytes"),
        ({"x": ["a" * 1000] * 2000}, "limit of 1,000,000 bytes"),
        ({"x": [["a" * 1000] * 2000]}, "limit of 1,000,000 bytes"),
        ({f"x{j}": [1.5] for j in range(501)}, "501 columns, but the limit is 500"),
    ],
)
def test_parquet_is_held_to_the_limits_however_well_it_packs(saved, monkeypatch, columns, cause):
    monkeypatch.setattr(formats, "MAX_BYTES", 1_000_000)
    with pytest.raises(InputError, match=cause):
        read_family(saved(pd.DataFrame(columns).to_parquet()), "x")


def peak_memory(read):
    tracemalloc.start()
    try:
        read()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_stray_cell_or_a_long_name_costs_no_memory(saved, tmp_path):
    book = openpyxl.Workbook()
    for row in [("task", "x"), *[("a", 1.5)] * 500]:
        book.active.append(row)
    book.active["XFD1"] = "stray"
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(MetagenWarning, match="'stray' .empty"):
        assert peak_memory(lambda: read_family(tmp_path / "a.xlsx")) < 5e6  # Padding takes 65 MB.
    long = saved("task,x\n" + "a,1.5\n" * 5000 + "b" * 1000 + ",2\n")
    assert peak_memory(lambda: read_family(long)) < 5e6  # Names of one width take 20 MB.


def test_large_ids_beside_a_null_stay_apart(tmp_path):
    rows = pa.table({"task": [2**60 + 1, 2**60 + 2, None], "x": [1.5, 2, 3]})
    pq.write_table(rows, tmp_path / "a.parquet")
    with pytest.warns(MetagenWarning, match="1 of 3 rows"):
        assert list(read_family(tmp_path / "a.parquet")) == [str(2**60 + 1), str(2**60 + 2)]


@pytest.mark.parametrize("units", [",cm,€", ",-,-", "-,(cm),-", "name,centimetres,euros a year"])
def test_a_row_of_units_is_no_row(saved, units):
    path = saved(CLEAN.replace("\n", f"\n{units}\n", 1))
    with pytest.warns(MetagenWarning, match="row 2, which looks like units"):
        assert read_family(path, "site") == FAMILY
        assert len(read_rows(path, ("größe", "pay"), 2, keep_incomplete=True)) == 5
        assert list(Reader().table(saved("mass,height\nkg,cm\n70,180\n"))) == ["mass", "height"]


def test_workbooks_and_parquet_read_as_the_clean_file(tmp_path):
    FRAME.set_index("site").to_parquet(tmp_path / "a.parquet")
    assert read_family(tmp_path / "a.parquet", "site") == FAMILY
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FRAME[:1].to_excel(book, sheet_name="first", index=False)
        FRAME.to_excel(book, sheet_name="all", startrow=2, startcol=1)
        book.sheets["all"]["A1"] = "Pay by site"
    with pytest.warns(MetagenWarning, match="'all' was read; choose with --sheet"):
        assert read_family(tmp_path / "a.xlsx", "site") == FAMILY
    assert list(read_family(tmp_path / "a.xlsx", "site", sheet="first")) == ["Zürich"]
    with pytest.raises(InputError, match="choose from first, all"):
        read_family(tmp_path / "a.xlsx", "site", sheet="last")


def test_an_error_in_a_workbook_is_no_empty_cell(tmp_path):
    FRAME.replace({181: "#DIV/0!"}).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(InputError, match="row 4, column 'größe': '#DIV/0!' is not a number"):
        read_family(tmp_path / "a.xlsx", "site")


@pytest.mark.parametrize(("name", "package"), [("a.parquet", "pyarrow"), ("a.xlsx", "openpyxl")])
def test_a_missing_reader_says_what_to_install(tmp_path, monkeypatch, name, package):
    FRAME.to_parquet(tmp_path / "a.parquet")
    FRAME.to_excel(tmp_path / "a.xlsx")
    monkeypatch.setattr(formats, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=f"pip install {package}"):
        read_family(tmp_path / name)


def test_numpy_files_hold_tasks_by_key_by_first_axis_or_by_column(tmp_path):
    cube = np.arange(12.0).reshape(2, 3, 2)
    np.savez(tmp_path / "keys.npz", **FAMILY)
    np.save(tmp_path / "cube.npy", cube)
    np.save(tmp_path / "long.npy", np.column_stack([np.repeat([0, 1], 3), cube.reshape(6, 2)]))
    assert read_family(tmp_path / "keys.npz") == TaskFamily(dict(FAMILY))
    assert read_family(tmp_path / "cube.npy") == TaskFamily(dict(enumerate(cube)))
    assert read_family(tmp_path / "long.npy", task="0") == TaskFamily(dict(enumerate(cube)))
    assert list(read_family(tmp_path / "long.npy")) == ["long"]
    with pytest.raises(InputError, match="holds 4 arrays"):
        read_rows(tmp_path / "keys.npz", None, 2)


def test_a_folder_may_mix_formats_orders_and_cases(tmp_path):
    tables = {name: pd.DataFrame(rows, columns=FAMILY.columns) for name, rows in FAMILY.items()}
    tables["007"].to_csv(tmp_path / "007.csv", sep=";", decimal=",")
    tables["7"].iloc[:, ::-1].rename(columns=str.upper).to_excel(tmp_path / "7.xlsx")
    tables["NA"].assign(site=3).to_parquet(tmp_path / "NA.parquet")
    np.save(tmp_path / "Zürich.npy", FAMILY["Zürich"])
    (tmp_path / ".DS_Store").write_bytes(b"\0")
    assert read_family(tmp_path, "site") == FAMILY
    (tmp_path / "README.txt").write_text("Pay by site.")
    with pytest.warns(MetagenWarning, match="README.txt"):
        assert read_family(tmp_path, ignore="site") == FAMILY
    (tmp_path / "7.csv").write_text(CLEAN)
    with pytest.raises(InputError, match="both be the task '7'"):
        read_family(tmp_path)


@pytest.mark.parametrize(
    "content", [CLEAN.encode("utf-16"), FRAME.to_parquet()], ids=["text", "parquet"]
)
def test_standard_input_takes_any_format(monkeypatch, content):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert read_family("-", "site") == FAMILY


def test_written_names_are_never_formulas(saved):
    file = io.BytesIO()
    write_csv(pd.DataFrame([[-1, 2, 3]], columns=["=1+1", "@x", "$"]), file)
    assert file.getvalue() == b"'=1+1,'@x,$\n-1,2,3\n"
    assert list(read_family(saved("task,x\n'=A1,1.5\n=A1,2\n"))) == ["=A1"]


@pytest.mark.parametrize("seed", range(40))
def test_a_written_csv_reads_back_to_the_last_digit(saved, seed):
    rng = np.random.default_rng(seed)
    awkward = [
        "=1+1",
        "'=x",
        "-a",
        "+",
        "$x$",
        "a,b",
        "a;b",
        'a"b',
        "2019",
        "0",
        "NA",
        "é ü",
        "id",
        "# a",
        "PK",
        "a\rb",
        "c\nd",
    ]
    names = rng.choice(awkward, rng.integers(1, 5), replace=False).tolist()
    values = rng.standard_normal((rng.integers(1, 6), len(names))) * 10.0 ** rng.integers(-12, 12)
    frame = pd.DataFrame(values.round().astype(int) if seed % 2 else values, columns=names)
    file = io.BytesIO()
    write_csv(frame, file)
    with warnings.catch_warnings(action="error"):
        rows = read_rows(saved(file.getvalue()), names, len(names))
    np.testing.assert_array_equal(rows, frame)
