"""The commands on a mixed table, saved with semicolons and decimal commas."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metagen
from metagen.cli import main
from metagen.cli.conditions import conditions

NEW = """note;Wind;temp;day;mean
007;N;20,50;03.01.2024;a
"x;y";;21,5;14.01.2024;
;S;;;c
;s ;60,0;20.01.2024;d
"""


def cells(text):
    return pd.read_csv(io.StringIO(text), sep=";", dtype=str, keep_default_na=False)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("mixed"), np.random.default_rng(0)
    wind = rng.choice(["N", "S", "E, gusty"], 240)
    table = pd.DataFrame(
        {
            "wind": wind,
            "temp": (rng.normal(20, 1, 240) + 5 * (wind == "S")).round(1),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(30, size=240), "D"),
        }
    )
    table = table.mask(rng.random(table.shape) < 0.05).assign(site=np.arange(240) % 6)
    table.to_csv(folder / "weather.csv", index=False)
    table[table.site == 0].to_csv(folder / "site.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for line in (
            "fit weather.csv --task site --schema auto --steps 10 -q -o weather",
            "adapt weather site.csv -q -o site",
        ):
            assert main(line.split()) == 0
    return {path.name: path.read_bytes() for path in folder.iterdir()} | {"new.csv": NEW.encode()}


@pytest.fixture
def saved(saved, mixed):
    return saved | mixed


def test_a_schema_is_printed_edited_and_used(run):
    text = run("schema weather.csv --task site").out
    assert "temp    number" in run("schema weather.csv --task site -o schema.json").out
    assert Path("schema.json").read_text() == text == metagen.load("weather").schema.to_json()
    Path("schema.json").write_text(json.dumps(json.loads(text) | {"day": "ignore"}))
    run("fit weather.csv --task site --schema schema.json --steps 0 -o edited")
    assert metagen.load("edited").columns == ("wind", "temp")
    assert str(metagen.load("edited").schema) in run("info edited").out
    assert "schema" in json.loads(run("info edited --json").out)


def test_impute_changes_only_the_empty_cells_of_the_models_columns(run):
    before, after = cells(NEW), cells(run("impute site new.csv").out)
    changed = (before != after).stack()
    assert list(changed[changed].index) == [(1, "Wind"), (2, "temp"), (2, "day")]
    assert 18 < float(after.temp[2].replace(",", ".")) < 28 and after.day[2].endswith(".2024")


def test_a_row_with_no_known_cell_keeps_its_place(run):
    Path("gap.csv").write_text(NEW.replace(";S;;;c", ";;;;"))
    done = run("impute site gap.csv")
    assert cells(done.out)["mean"].tolist() == ["a", "", "", "d"] and "1 blank rows" in done.err
    assert 18 < float(cells(done.out).temp[2].replace(",", ".")) < 28


def test_draws_are_stacked_and_numbered(run):
    drawn = cells(run("impute site new.csv --draws 3").out)
    assert drawn.draw.tolist() == list("111122223333")
    assert drawn.note.tolist() == 3 * cells(NEW).note.tolist()
    assert drawn.temp[2::4].nunique() > 1 == drawn.temp[::4].nunique()


def test_predict_and_outliers_add_the_librarys_columns_to_the_file(run):
    model, rows = metagen.load("site"), metagen.datasets.read_table("new.csv")
    for line, answer, prefix in (
        (
            "predict site new.csv --column temp --level 0.5",
            model.predict(rows, "temp", 0.5),
            "temp_",
        ),
        ("predict site new.csv --column wind", model.predict(rows, "wind"), ""),
        ("outliers site new.csv", model.outliers(rows), ""),
    ):
        table = cells(run(line).out)
        assert table.iloc[:, :5].equals(cells(NEW))
        assert list(table)[5:] == [prefix + name for name in answer]
        written = table.iloc[:, 5].str.replace(",", ".").astype(float)
        np.testing.assert_allclose(written, answer.iloc[:, 0])
    assert table.column[3] == "temp"


def test_the_questions_work_without_a_schema(run):
    rows = pd.read_csv("rest.csv").assign(note="ok").astype({"age": "Int64"})
    rows.loc[2, "age"] = None
    rows.to_csv("gaps.csv", index=False)
    filled = pd.read_csv(io.StringIO(run("impute model gaps.csv").out))
    assert filled.age.dtype == np.int64 and (filled.age == rows.age).sum() == 19
    assert (pd.read_csv(io.StringIO(run("sample model -n 9 --given age=45:").out)).age >= 45).all()


def test_samples_meet_the_conditions(run):
    given = "--given wind=N --given 'Wind=E, gusty' --given temp=20: --given day=:2024-01-10"
    drawn = pd.read_csv(io.StringIO(run(f"sample site -n 60 {given}").out))
    assert set(drawn.wind) == {"N", "E, gusty"}
    assert drawn.temp.min() >= 20 and drawn.day.max() <= "2024-01-10"


@pytest.mark.parametrize(
    ("text", "condition"),
    [
        ("wind=N,S", ["N", "S"]),
        ("temp=-2.5", -2.5),
        ("temp=-3:1e1", (-3, 10)),
        ("day=2024-01-05 00:00", pd.Timestamp("2024-01-05")),
        ("day=2024-01-05 00:00:", (pd.Timestamp("2024-01-05"), None)),
        (
            "day=2024-01-05 00:00:2024-01-07 00:00",
            tuple(pd.to_datetime(["2024-01-05", "2024-01-07"])),
        ),
    ],
)
def test_a_condition_is_read_by_its_columns_kind(run, text, condition):
    assert list(conditions([text], metagen.load("site").schema).values()) == [condition]


def test_scores_and_figures_use_rows_with_empty_cells(run):
    assert np.isfinite(pd.read_csv(io.StringIO(run("score site new.csv").out)).log_prob).sum() == 4
    done = run("evaluate weather site.csv --json --plot a.png --categories-plot b.png")
    assert json.loads(done.out)["rows"] == 40
    run("predict weather site.csv --column day --plot c.png")
    assert len(list(Path().glob("?.png"))) == 3
