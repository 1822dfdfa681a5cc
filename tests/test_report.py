"""The figures in the docs are those of the recorded runs."""

import re
import shutil
from types import SimpleNamespace

import pytest

from experiments.common import harness
from experiments.report import __main__ as report
from experiments.report import tables, text


def page(name):
    return (report.ROOT / name).read_text("utf-8")


def quotes_in(name):
    return [q for m in report.MODULES if name == m.PAGE for quotes in m.QUOTES for q in quotes()]


@pytest.mark.parametrize("name", sorted({module.PAGE for module in report.MODULES}))
def test_a_page_quotes_the_recorded_runs(name):
    stale = [quote for quote in quotes_in(name) if not report.holds(page(name), quote)]
    assert not stale, "run `python -m experiments.report`"


@pytest.mark.parametrize("name", ["docs/benchmarks.md", "docs/pde-benchmarks.md"])
def test_no_table_of_benchmarks_is_kept_by_hand(name):
    assert set(re.findall(r"(?:^\|.*\n)+", page(name), re.M)) <= set(quotes_in(name))


def test_every_experiment_has_a_recorded_run():
    scripts = "".join(path.read_text("utf-8") for path in harness.RESULTS.parent.rglob("*.py"))
    names = re.findall(r'harness\.main\("(\w+)"', scripts)
    assert sorted(names) == sorted(path.stem for path in harness.RESULTS.iterdir())


def test_a_new_run_rewrites_its_table_and_reports_its_phrases(tmp_path, monkeypatch, capsys):
    shutil.copytree(report.ROOT / "docs", tmp_path / "docs")
    shutil.copy(report.ROOT / "README.md", tmp_path)
    run = shutil.copytree(harness.RESULTS, tmp_path / "results") / "table_speed.json"
    run.write_text(re.sub(r'("adapt to 20": )[^,]*', r"\g<1>7777", run.read_text()))
    monkeypatch.setattr(harness, "RESULTS", run.parent)
    monkeypatch.setattr(report, "ROOT", tmp_path)
    readme = SimpleNamespace(PAGE="README.md", QUOTES=[lambda: ["adapts in 7,800 s"]])
    monkeypatch.setattr(report, "MODULES", (tables, readme))
    report.main()
    assert "| Adapt to 20 | 7,800 s | 13 ms |" in page("docs/benchmarks.md")
    assert capsys.readouterr().out == "README.md must say:\nadapts in 7,800 s\n"


def test_a_figure_is_not_found_inside_another():
    assert report.holds("it is\n12 times faster", "is 12 times")
    assert not any(report.holds(f"{n} times, to 0.25", "2 times") for n in ("12", "1.2"))
    assert not report.holds("2 times, to 0.25", "to 0.2")


@pytest.mark.parametrize(
    ("value", "written"), [(1234, "1,200"), (9.96, "10"), (2, "2.0"), (0.000123, "0.00012")]
)
def test_rounding_keeps_two_digits(value, written):
    assert text.rounded(value) == written
