import re
from pathlib import Path

import pandas as pd

import metagen
from metagen.cli import main


def test_the_demo_asks_each_question_and_prints_scores_that_its_files_reproduce(
    tmp_path, monkeypatch, capsys
):
    trips = metagen.datasets.load("trips")
    countries = metagen.datasets.load("countries")
    small = {
        "trips": {name: trips[name][:40] for name in list(trips)[::6]},
        "countries": {
            name: countries[name] for name in ("Chile", "Peru", "Cuba", "Haiti", "Brazil")
        },
    }
    monkeypatch.setattr(metagen.datasets, "load", small.get)
    monkeypatch.chdir(tmp_path)
    assert not main(["demo", "--steps", "0", "-o", "shown"])
    out = capsys.readouterr().out
    assert not main(["evaluate", "shown/model.safetensors", "shown/held_out.csv"])
    assert capsys.readouterr().out in out

    words = ("sample(given=)", "impute", "predict", "outliers", "forecast", "mixed model")
    assert all(f"\n{word}" in out for word in words)
    assert re.search(r"^ *2007( +[\d.]+){3} +78\.6$", out, re.MULTILINE)
    assert out.splitlines()[1] in Path("shown/report.html").read_text("utf-8")
    assert pd.read_csv("shown/samples.csv").shape == (1000, trips.dim)
    assert len(pd.read_csv("shown/rows.csv")) == 20
    assert [path.read_bytes()[:4] for path in Path("shown").glob("*.png")] == [b"\x89PNG"] * 4
