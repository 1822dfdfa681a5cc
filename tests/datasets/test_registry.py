import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn.datasets  # noqa: F401  (Importing it draws from Python's global generator.)

from metagen import InputError, datasets
from metagen.datasets import registry


@pytest.mark.parametrize(
    ("name", "tasks", "rows", "dim"),
    [("letter", 26, 20_000, 16), ("flights", 135, 67_500, 3), ("digits", 10, 1797, 64)],
)
def test_real_families_have_their_published_sizes(name, tasks, rows, dim):
    family = datasets.load(name)
    pooled = np.concatenate(list(family.values()))
    assert (len(family), pooled.shape, len(family.columns)) == (tasks, (rows, dim), dim)
    assert (pooled == pooled.round()).all()


def test_trips_is_a_mixed_family_with_real_gaps():
    family = datasets.load("trips")
    rows = pd.concat(family.values())
    assert (len(family), rows.shape, len(rows.dropna())) == (60, (15_000, 11), 12_086)
    kinds = {field.kind for field in family.schema.fields}
    assert kinds == {"number", "integer", "category", "ordered", "boolean"}
    assert list(map(str, family.schema.rules)) == ["dew_point <= temp"]


def test_gaussians_have_the_papers_means_and_unit_covariance():
    family = datasets.load("gaussians", dim=3, tasks=4, rows=5000)
    for k in range(4):
        assert np.allclose(family[str(k)].mean(0), k, atol=0.06)
        assert np.allclose(np.cov(family[str(k)].T), np.eye(3), atol=0.08)


def test_a_ring_is_hollow():
    ring = datasets.load("shapes", tasks=3, rows=2000)["ring-0"]
    radius = np.linalg.norm(ring - ring.mean(0), axis=1)
    assert radius.std() / radius.mean() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("name", ["gaussians", "shapes"])
def test_synthetic_families_follow_their_seed(name):
    assert datasets.load(name, seed=1) == datasets.load(name, seed=1) != datasets.load(name, seed=2)
    assert datasets.load(name, seed=None) != datasets.load(name, seed=None)


def test_a_registered_family_takes_options(monkeypatch):
    monkeypatch.setattr(registry, "_BUILDERS", dict(registry._BUILDERS))
    datasets.register("ones", lambda rows=2: {"a": np.ones((rows, 3))})
    assert "ones" in datasets.names()
    assert datasets.load("ones", rows=5)["a"].shape == (5, 3)
    with pytest.raises(InputError, match="already registered"):
        datasets.register("ones", dict)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("leter", {}, "choose from countries, digits"),
        ("gaussians", {"dims": 3}, "options are: dim, tasks, rows, seed"),
        ("gaussians", {"dim": 0}, "dim must be"),
        ("gaussians", {"rows": 10**9}, "limit"),
    ],
)
def test_unknown_names_and_options_are_refused(name, options, cause):
    with pytest.raises(InputError, match=cause):
        datasets.load(name, **options)


def test_data_loads_from_any_folder_without_torch(tmp_path):
    code = "import sys, metagen; metagen.datasets.load('letter'); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0
