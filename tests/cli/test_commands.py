import io
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metagen
from metagen.cli.arguments import build_parser

FIT = "fit --bound '=pay $=0:' --steps 10 -o again"


def read(text):
    return pd.read_csv(io.StringIO(text))


def test_help_answers_without_torch():
    line = [sys.executable, "-X", "importtime", "-m", "metagen", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "demo" in done.stdout and "argparse" in done.stderr
    assert not re.search(r"\| +(torch|pandas|matplotlib)\b", done.stderr)


def test_every_command_line_in_the_manual_parses():
    manual = (Path(__file__).parents[2] / "docs/cli.md").read_text(encoding="utf-8")
    lines = re.findall(r"(?:^|-m )metagen (.*)", manual, re.MULTILINE)
    commands = {build_parser().parse_args(line.split()).runs[1] for line in lines}
    questions = {"sample", "impute", "predict", "outliers", "score"}
    checks = {"evaluate", "compare", "report", "demo"}
    assert commands == {"schema", "fit", "adapt", "forecast"} | questions | checks


def test_the_commands_give_the_librarys_numbers(run):
    prior = metagen.MetaPrior(steps=10, bounds={"=pay $": (0, None)}, progress=False)
    prior.fit(metagen.read_family("long.csv", "site"))
    model, rest = prior.adapt(pd.read_csv("few.csv")), pd.read_csv("rest.csv")
    np.testing.assert_allclose(read(run("score model rest.csv").out).log_prob, model.log_prob(rest))
    np.testing.assert_allclose(read(run("score prior rest.csv").out).log_prob, prior.log_prob(rest))
    drawn = read(run("sample model -n 7 --seed 3 --method sde").out)
    np.testing.assert_allclose(drawn, model.sample(7, seed=3, method="sde"))
    scores = json.loads(run("evaluate model rest.csv --json --seed 1").out)
    assert scores == pytest.approx(metagen.evaluate(model, rest, seed=1).to_dict())


def test_samples_keep_names_integers_and_bounds_and_read_back(run):
    assert run("sample model -n 300 -o drawn.csv").out == ""
    text = Path("drawn.csv").read_text()
    assert text == run("sample model -n 300").out != run("sample model -n 300 --seed 1").out
    drawn = read(text)
    assert list(drawn) == ["age", "'=pay $"] and drawn.age.dtype == np.int64
    assert (drawn["'=pay $"] >= 0).all()
    assert np.isfinite(read(run("score model drawn.csv").out).log_prob).sum() == 300


def test_a_folder_a_pipe_and_chosen_columns_fit_the_same_prior(run, monkeypatch):
    table = pd.read_csv("long.csv", dtype=str)
    Path("sites").mkdir()
    for site, rows in table.groupby("site"):
        rows.drop(columns="site").assign(zip=10115).to_csv(f"sites/{site}.tsv", sep="\t")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(table.to_csv().encode("utf-16"))))
    run(f"{FIT} long.csv --task site --steps 0 -o prior")
    for source in ("sites --ignore zip", "sites --columns 'AGE,=pay $'", "-"):
        run(f"{FIT} {source} --task site --steps 0")
        assert Path("again").read_bytes() == Path("prior").read_bytes()
    assert not list(Path().glob("*.checkpoint"))


def test_names_may_be_listed_with_spaces_or_commas():
    words = ["score", "a", "b", "--columns", "x,y", "weight, kg", "--columns", r"u\,v"]
    assert build_parser().parse_args(words).columns == ["x", "y", "weight, kg", "u,v"]


def test_a_family_without_names_runs_from_the_registry(run):
    run("fit gaussians --steps 0 -o again")
    run("sample again -n 5 -o drawn.csv")
    assert Path("drawn.csv").read_text().startswith("x1,x2\n")
    run("adapt again drawn.csv --steps 2 -o adapted")
    np.testing.assert_allclose(metagen.load("adapted").rows, pd.read_csv("drawn.csv"))


def test_score_keeps_a_line_for_each_row_however_the_file_is_saved(run):
    expected = read(run("score model rest.csv").out).log_prob.to_numpy(copy=True)
    rows = pd.read_csv("rest.csv").iloc[:, ::-1].rename(columns=str.upper).assign(note="ok")
    rows.loc[3, "AGE"] = expected[3] = np.nan
    rows.to_csv("messy.csv", sep=";", decimal=",", encoding="utf-16")
    done = run("score model messy.csv")
    np.testing.assert_allclose(read(done.out).log_prob, expected, rtol=1e-5)
    assert re.fullmatch(r"metagen: warning: .*\b1 of 20 rows.*\n", done.err)


def test_progress_goes_to_stderr_and_quiet_leaves_only_warnings(run):
    pd.read_csv("long.csv").assign(note="ok").to_csv("noted.csv", index=False)
    loud, quiet = (run(f"{FIT} noted.csv --task site {flag}") for flag in ("", "--quiet"))
    assert loud.out == quiet.out == ""
    assert "warp" in loud.err and "rows: 240" in loud.err
    assert re.fullmatch(r"metagen: warning: left out the columns 'note'.*\n", quiet.err)


def test_evaluate_prints_a_table_and_draws(run):
    assert "bits per dimension" in run("evaluate model rest.csv --plot fit.png").out
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_compare_prints_json_and_draws(run):
    done = run(
        "compare long.csv --task site --shots 3 --steps 0 --no-impute --json --plot shots.svg -q"
    )
    result = json.loads(done.out)
    assert result["shots"] == [3] and np.isfinite(result["bits_per_dim"]["metagen"]).all()
    assert "<svg" in Path("shots.svg").read_text(encoding="utf-8") and done.err == ""


def test_info_and_datasets_describe(run):
    assert json.loads(run("info model --json").out) == metagen.load("model").describe()
    assert "age, =pay $" in run("info prior").out
    assert [line.split()[0] for line in run("datasets").out.splitlines()] == (
        metagen.datasets.names()
    )


def test_a_random_seed_is_fresh_and_is_shown_so_that_it_can_be_repeated(run):
    first, second = (run("sample model -n 5 --seed random -q") for _ in range(2))
    assert first.out != second.out
    assert run(f"sample model -n 5 {re.search('--seed [0-9]+', first.err)[0]}").out == first.out
