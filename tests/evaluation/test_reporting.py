"""The report: its numbers, its verdict, and its page in a browser."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import metagen
from metagen.cli import main
from metagen.datasets import Field, Schema
from metagen.datasets.codes import Rows
from metagen.evaluation.reporting import findings, synthetic

SCRIPT = "<script>document.title='hacked'</script>"
IMAGE = '"><img src=x>'
QUICK = {"steps": 40, "progress": False, "baselines": "mixed model"}
SCHEMA = Schema((Field("x", "number"), Field("y", "number")))
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")

# Shows the report in a frame of the wanted width, and writes down what the browser made of it.
PROBE = """<iframe width="{width}" height="800" srcdoc="{page}" onload="
const page = this.contentDocument, root = page.documentElement;
const all = selector => [...page.querySelectorAll(selector)];
document.body.textContent = JSON.stringify({{
  overflow: root.scrollWidth - root.clientWidth,
  height: root.scrollHeight,
  sections: all('section').map(section => section.id),
  text: page.body.innerText,
  elements: all('script, img, link, iframe').map(element => element.id),
  columns: all('figure.column').length,
  bars: all('.histogram')[0] && [...all('.histogram')[0].querySelectorAll('.real')].map(
    bar => bar.getBoundingClientRect().height),
  fans: all('.fan polygon').map(band => band.getBoundingClientRect().width),
  smallest: Math.min(...all('body *').map(e => parseFloat(getComputedStyle(e).fontSize))),
  numbers: JSON.parse(page.getElementById('numbers').textContent),
}})"></iframe>"""


@pytest.fixture(scope="module")
def table():
    """Sites with a covariate, hostile names, a column to ignore and one wrong cell."""
    rng = np.random.default_rng(0)
    site = np.arange(60).repeat(8)
    height = rng.normal(size=60)[site]
    x = height + rng.normal(size=60)[site] + rng.normal(size=len(site))
    y = 2 * x + rng.normal(0, 0.3, len(site))
    y[100] += 9
    level = np.where(x + rng.normal(size=len(site)) > 0, IMAGE, "</script>")
    return pd.DataFrame(
        {"site": [f"<b>{k}" for k in site], "height": height, SCRIPT: x, "y": y, "level": level}
    ).assign(nothing=np.nan)


@pytest.fixture(scope="module")
def found(table):
    with pytest.warns(metagen.MetagenWarning):
        return metagen.report(table, task="site", **QUICK)


@pytest.fixture(scope="module")
def in_time(growth):
    return metagen.report(growth, task="chick", time="day", **QUICK | {"steps": 0})


def test_the_numbers_are_those_of_the_table_and_of_compare(found, table):
    numbers = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert (numbers["tasks"], numbers["rows"]) == (60, 480)
    assert numbers["schema"]["columns"][0]["values"].startswith("covariate")
    assert any("nothing" in warning for warning in numbers["warnings"])
    assert numbers["accuracy"]["errors"] == numbers["comparison"]["imputation"]["error"]
    assert [each["column"] for each in numbers["accuracy"]["columns"]] == [SCRIPT, "y", "level"]
    level = numbers["synthetic"]["columns"][-1]
    np.testing.assert_allclose(level["real"], table.level.value_counts(True)[level["labels"]])
    pair = numbers["synthetic"]["pairs"][0]
    assert {pair["down"]["column"], pair["across"]["column"]} == {SCRIPT, "y"}
    oddest = numbers["outliers"]["oddest"][0]
    assert oddest["task"] == "<b>12"
    assert float(oddest["cells"]["y"]) == pytest.approx(table.y[100], rel=1e-3)
    assert found.prior.describe()["tasks"] == 60 - len(found.comparison.tasks)


def test_forecasts_are_of_held_out_tasks_beside_their_real_future(in_time, growth):
    charts = in_time.to_dict()["forecasts"]
    assert len(charts) == 6
    for chart in charts:
        assert chart["task"] in in_time.comparison.tasks
        record = growth[growth.chick == int(chart["task"])][["day", "weight"]]
        np.testing.assert_allclose(chart["record"] + chart["actual"], record)
        assert chart["times"] == record.day[3:].tolist()


@pytest.mark.parametrize(
    ("blur", "status"), [(0, "poor"), (0.003, "caution"), (None, "good")], ids=str
)
def test_copies_and_near_copies_are_told_from_fresh_rows(blur, status):
    rng = np.random.default_rng(0)
    train, held_out, fresh = rng.normal(size=(3, 500, 2))
    drawn = fresh if blur is None else train + blur * fresh
    assert findings._copying(synthetic.nearness(SCHEMA, train, held_out, drawn, rng))[0] == status


def test_the_classifier_finds_tasks_whose_rows_are_unrelated_and_no_others():
    rng = np.random.default_rng(0)
    owners = np.arange(150).repeat(5)
    real, twin = rng.normal(size=(2, 150, 2))[:, owners] + rng.normal(0, 0.2, (2, 750, 2))
    same, shuffled = (
        synthetic.detection(SCHEMA, Rows(real, owners), Rows(drawn, owners), rng)
        for drawn in (twin, rng.permutation(twin))
    )
    assert same < 0.58 and shuffled > 0.85


@pytest.mark.parametrize(
    ("change", "topic", "status", "words"),
    [
        ({"gain_sign": 1}, 0, "good", "less error"),
        ({"gain_sign": 0}, 0, "caution", "within chance"),
        ({"gain_sign": -1, "errors": {"metagen": [0.6], "rival": [0.4]}}, 0, "poor", "50% more"),
        ({"gain_sign": 0, "errors": {"metagen": [0.501], "rival": [0.5]}}, 0, "caution", "same"),
        ({"gain_sign": 1, "tasks": 2}, 0, "caution", "few tasks"),
        ({"coverage": 0.7}, 1, "poor", "too narrow"),
        ({"coverage": 0.85}, 1, "caution", "too narrow"),
        ({"coverage": 0.7, "stderr": 0.15}, 1, "caution", "too few to say"),
        ({"coverage": 0.97}, 1, "good", "wider"),
        ({"columns": [{"column": "y", "coverage": 0.5, "stderr": 0.05}]}, 1, "caution", "for y."),
    ],
)
def test_the_verdict_follows_the_numbers(found, change, topic, status, words):
    numbers = found.to_dict()
    errors = {"metagen": [0.4], "rival": [0.6]}
    sound = {"errors": errors, "best_baseline": "rival", "coverage": 0.9, "stderr": 0.01}
    numbers["accuracy"] |= sound | {"columns": []} | change
    verdict = findings.verdict(numbers)
    assert verdict["findings"][topic]["status"] == status
    assert words in verdict["findings"][topic]["text"]
    assert verdict["headline"].startswith("Not") or status != "poor"
    assert verdict["status"] != "good" or status == "good"


def test_a_small_table_with_two_keys_dates_a_sum_and_a_nearly_empty_column_gets_a_page():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.poisson(9, (48, 2)), columns=["task", "more"])
    table["total"] = table.task + table.more
    table["when"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=48), "D")
    table["rare"] = [3.3, 4.1] + [np.nan] * 46
    table["town"], table["shop"] = np.divmod(np.arange(48) // 4, 3)
    found = metagen.report(table, task=["town", "shop"], **QUICK | {"steps": 0})
    assert (found.numbers["task"], found.numbers["tasks"]) == ("town, shop", 12)
    assert found.numbers["evaluation"]["copies_real"] == 0
    assert "So few tasks prove little" in found.to_html()


def test_the_command_writes_the_page_and_prints_its_numbers(growth, tmp_path, capsys):
    growth[:60].to_csv(tmp_path / "chicks.csv", index=False)
    page = tmp_path / "page.html"
    words = ["report", str(tmp_path / "chicks.csv"), "--task", "chick", "--steps", "0", "--json"]
    assert not main([*words, "--column", "weight", "--baselines", "mixed model", "-o", str(page)])
    held = re.search(r'id="numbers">(.*)</script>', page.read_text("utf-8"), re.DOTALL)[1]
    numbers = json.loads(capsys.readouterr().out)
    assert numbers == json.loads(held) and numbers["accuracy"]["job"] == "prediction"


def test_the_suffix_chooses_json_and_the_page_loads_nothing(found, tmp_path):
    found.save(tmp_path / "numbers.JSON")
    assert json.loads((tmp_path / "numbers.JSON").read_text()) == found.to_dict()
    assert not re.search(r"https?:|url\(|@import|href=\"[^#]", found.to_html())


def in_browser(report, width, folder):
    probe = folder / "probe.html"
    page = html.escape(report.to_html())
    probe.write_text('<meta charset="utf-8">' + PROBE.format(width=width, page=page), "utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, *flags, f"--user-data-dir={folder}", "--dump-dom", probe.as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]))


@pytest.mark.skipif(CHROMIUM is None, reason="needs chromium")
def test_on_a_phone_a_hundred_columns_fit_and_markup_in_names_stays_text(found, tmp_path):
    numbers = found.to_dict()
    for part in ("schema", "accuracy", "synthetic"):
        columns = numbers[part]["columns"]
        columns += [columns[1] | {"column": f"a_very_long_name_{k}" * 3} for k in range(96)]
    seen = in_browser(replace(found, numbers=numbers), 360, tmp_path)
    assert seen["elements"] == ["numbers"] and seen["numbers"] == numbers
    assert SCRIPT in seen["text"] and "<b>12" in seen["text"] and IMAGE in seen["text"]
    assert seen["overflow"] == 0 and seen["smallest"] >= 10
    assert seen["columns"] == 100 and seen["height"] < 15_000


@pytest.mark.skipif(CHROMIUM is None, reason="needs chromium")
def test_on_a_desktop_the_verdict_leads_and_the_charts_have_the_numbers_shape(in_time, tmp_path):
    seen = in_browser(in_time, 1200, tmp_path)
    order = "verdict schema accuracy intervals synthetic-tasks forecasts outliers copying"
    assert seen["sections"] == order.split() and seen["overflow"] == 0
    assert len(seen["fans"]) == 12 and min(seen["fans"]) > 50
    numeric = [each for each in seen["numbers"]["synthetic"]["columns"] if not each["levels"]]
    shares = max(numeric, key=lambda each: each["gap"])["real"]
    np.testing.assert_allclose(np.divide(seen["bars"], sum(seen["bars"])), shares, atol=0.005)
