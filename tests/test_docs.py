"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
import torch

from metagen.datasets import registry

ROOT = Path(__file__).parents[1]
PAGES = {p: p.read_text("utf-8") for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in PAGES[p]], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """Each page is one program, and its own assertions check it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_BUILDERS", dict(registry._BUILDERS))
    monkeypatch.setattr("metagen.generative.presets.default.fitting.STEPS", 50)
    monkeypatch.setattr("metagen.generative.mixed.training.STEPS", 20)
    monkeypatch.setattr("metagen.generative.table.training.STEPS", 20)
    blocks, names = re.findall(r"^```python\n(.*?)^```", PAGES[page], re.M | re.S), {}
    assert blocks
    with torch.random.fork_rng(enabled="torch.manual_seed" in PAGES[page]):
        for number, block in enumerate(blocks, start=1):
            exec(compile(block, f"{page.name}, example {number}", "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", PAGES[page], flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
        target = (page.parent / path).resolve() if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", PAGES[target], re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
