"""The commands on one long table of records, and the calls that they stand for."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metagen
from metagen import InputError, MetagenWarning
from metagen.cli import main
from metagen.cli.arguments import PRESETS
from metagen.generative.presets import registry

TIMES = ["2024-02-20", "2024-03-01"]


def table_of(text):
    return pd.read_csv(io.StringIO(text), dtype={"pig": str}, parse_dates=["day"])


@pytest.fixture(scope="module")
def pigs(tmp_path_factory):
    """Thirty pigs that are weighed every ten days, the prior, and the models of two more."""
    folder = tmp_path_factory.mktemp("pigs")
    rng = np.random.default_rng(0)
    pig = np.repeat(np.arange(32), 5)
    visit = np.tile(np.arange(5), 32)
    columns = {
        "pig": [f"{k:03}" for k in pig],
        "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(10 * visit, "D"),
        "diet": np.where(pig % 2, "rich", "plain"),
        "weight": (rng.normal(30, 5, 32)[pig] + visit + rng.normal(0, 1, 160)).round(1),
        "feed": rng.poisson(20, 160),
    }
    table = pd.DataFrame(columns)
    table[10:].to_csv(folder / "pigs.csv", index=False)
    new = table[:10].assign(weight=table.weight.mask(visit == 2))
    new.to_csv(folder / "new.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for line in (
            "fit pigs.csv --task pig --time day --steps 2 -q -o prior",
            "adapt prior new.csv --task pig -q -o models",
        ):
            assert main(line.split()) == 0
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def saved(pigs):
    return pigs


@pytest.mark.parametrize(
    "question", ["impute --draws 2", "predict --column weight", "outliers", "score"]
)
def test_a_prior_with_a_task_column_is_first_adapted_to_the_table(run, question):
    command, *flags = question.split(maxsplit=1)
    at_once = run(f"{command} prior new.csv --task pig {''.join(flags)}")
    assert at_once.out == run(f"{command} models new.csv {''.join(flags)}").out
    assert at_once.err == ""
    assert "--task" in run(f"{command} prior new.csv {''.join(flags)}").err


def test_a_forecast_is_the_prediction_for_rows_that_hold_only_a_time(run):
    done = run(f"forecast prior new.csv --task pig --times {' '.join(TIMES)} --level 0.8")
    found = table_of(done.out)
    assert list(found) == ["pig", "day", "column", "mean", "median", "low", "high"]
    assert found.pig.tolist() == ["000"] * 4 + ["001"] * 4
    assert found["column"].tolist() == ["weight", "feed"] * 4
    weights = found[found["column"] == "weight"]
    expected = metagen.load("models").predict(weights[["pig", "day"]], "weight", 0.8)
    np.testing.assert_allclose(weights[list(expected)], expected, rtol=1e-3)


def test_a_forecast_of_one_column_is_drawn_for_one_task(run):
    line = f"forecast models --times {' '.join(TIMES)} --column FEED --plot fan.png"
    assert set(table_of(run(f"{line} --plot-task 001").out)["column"]) == {"feed"}
    assert Path("fan.png").read_bytes().startswith(b"\x89PNG")
    assert "no task '7'" in run(f"{line} --plot-task 7", code=1).err
    assert "not forecast" in run(f"{line} --column diet", code=1).err


def test_paths_are_one_long_table_by_task_path_and_time(run):
    drawn = table_of(run(f"sample models -n 3 --times {' '.join(TIMES)}").out)
    assert list(drawn) == ["pig", "path", "day", "diet", "weight", "feed"]
    assert drawn.path.tolist() == [0, 0, 1, 1, 2, 2] * 2
    assert drawn.day.tolist() == list(pd.to_datetime(TIMES)) * 6
    assert drawn.diet.tolist() == ["plain"] * 6 + ["rich"] * 6


def test_new_tasks_come_in_the_form_of_the_input(run):
    drawn = table_of(run("sample prior --tasks 4 --given diet=rich").out)
    assert list(drawn) == list(pd.read_csv("pigs.csv")) and drawn.pig.nunique() == 4
    assert set(drawn.diet) == {"rich"}
    assert drawn.groupby("pig").day.is_monotonic_increasing.all()


def test_a_row_at_an_old_time_fills_its_gaps_and_any_other_is_added(run):
    Path("more.csv").write_text(
        "pig,day,diet,weight,feed\n000,2024-01-21,,33.3,\n001,2024-02-20,,35.5,\n9,2024-01-01,rich,,"
    )
    run("adapt models more.csv -o grown")
    grown = metagen.load("grown")
    assert list(grown) == ["000", "001", "9"] and len(grown.rows) == 12
    assert grown["000"].rows.weight[2] == 33.3 and grown["000"].rows.notna().all().all()


def test_times_far_beyond_the_familys_and_empty_ones_are_named(run):
    model = metagen.load("models")["000"]
    with pytest.warns(MetagenWarning, match="1 of 2 times lie far beyond"):
        model.forecast(["2024-03-01", "2025-01-01"])
    with pytest.raises(InputError, match="row 8 has no time"):
        model.predict(pd.DataFrame({"day": ["2024-03-01", None]}, [7, 8]), "weight")
    with pytest.raises(InputError, match="no column 'day'"):
        model.adapt(model.rows.drop(columns="day"))
    for times in ([], [None], ["soon"]):
        with pytest.raises(InputError, match="day"):
            model.forecast(times)


def test_the_time_may_be_a_level_of_the_index(run):
    rows = table_of(Path("new.csv").read_text()).set_index(["pig", "day"])
    filled = metagen.load("prior").adapt(rows, task="pig").impute(rows)
    assert filled.index.equals(rows.index) and list(filled) == list(rows)
    np.testing.assert_array_equal(filled.weight, table_of(run("impute models new.csv").out).weight)


def test_every_preset_has_a_flag():
    assert set(PRESETS) == set(registry.PRESETS)
