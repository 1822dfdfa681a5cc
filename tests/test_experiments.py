"""Every experiment runs at its quick size, and writes its numbers and its figure."""

import json
import math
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
