"""Every experiment runs at its quick size, and writes its numbers and its figure."""

import json
import math
import warnings
from importlib import import_module
from pathlib import Path

import pytest

from experiments.common import harness

FOLDER = Path(harness.__file__).parents[1]
SCRIPTS = sorted(p for p in FOLDER.rglob("*.py") if "harness.main(" in p.read_text("utf-8"))


def leaves(value):
    if isinstance(value, dict | list):
        parts = value.values() if isinstance(value, dict) else value
        return [leaf for part in parts for leaf in leaves(part)]
    return [value] if isinstance(value, float) else []


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_the_quick_size_runs(script, tmp_path):
    name = script.stem
    figures, run = [], import_module(f"experiments.{script.parent.name}.{name}").run

    def watched(quick):
        numbers, figure = run(quick)
        figures.extend([figure] if figure else [])
        return numbers, figure

    harness.main(name, watched, ["--quick", "--out", str(tmp_path)])
    numbers = leaves(json.loads((tmp_path / f"{name}.json").read_text()))
    assert numbers and all(map(math.isfinite, numbers))
    for figure in figures:
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert any(axes.get_xlabel() or axes.get_ylabel() for axes in figure.axes)


@pytest.mark.parametrize("flags", [[], ["--quick"]], ids=["full", "quick"])
def test_warnings_are_recorded_and_only_a_full_run_is_kept(flags, tmp_path, monkeypatch):
    def run(quick):
        harness.timed(warnings.warn, "few paths")
        (harness.timed if quick else harness.in_fresh_process)(warnings.warn, "few paths")
        return {"error": 0.5}, None

    monkeypatch.setattr(harness, "RESULTS", tmp_path / "kept")
    harness.main("trial", run, [*flags, "--out", str(tmp_path)])
    numbers = json.loads((tmp_path / "trial.json").read_text())
    assert numbers == {"error": 0.5, "warnings": {"UserWarning: few paths": 2}}
    assert (tmp_path / "kept/trial.json").exists() == (not flags)
