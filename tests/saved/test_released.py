"""Files that a release saved still open, and give the outputs recorded beside them.

Never rewrite these files. A new format gets a folder of its own.
"""

import hashlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metagen
from metagen import pde
from metagen.generative import Paper

ROWS = [[72, 0.0, 7.5, 76.0], [80, 1.5, 7.5, 78.5], [66, 4.0, 7.5, 73.0]]
TABLE = {"x": [0.0, None], "a": [2, 3], "b": [1, 4], "total": [3, 7], "kind": ["p", "own"]}
TABLE |= {"day": ["2024-03-01", None]}
CURVE = {"x": [0.5, None, -1.0, 1.2], "y": [0.7, 2.0, None, 1.9], "kind": ["p", "q", "own", None]}
VISITS = {"id": [0, 1, 99], "day": [1, 7, 2], "age": [None, None, 50.5], "y": [None, 0.5, 1.0]}
VISITS |= {"kind": ["p", "q", None]}
EQUATION = pde.problems.random_semilinear(2, seed=1, horizon=0.1)


def of_density(model):
    return [model.log_prob(ROWS), model.elbo(ROWS).value, model.sample(2), model.rows]


def of_table(model):
    """On rows with a gap, a new level and a sum. Sampling's method may change, but not its law."""
    rows = pd.DataFrame(TABLE)
    return [model.log_prob(rows), model.predict(rows, "x")["mean"], model.predict(rows, "kind")]


def of_curve(model):
    rows = pd.DataFrame(CURVE)
    return [model.log_prob(rows), model.predict(rows, "y")["mean"], model.predict(rows, "kind")]


def of_tasks(models):
    """On an adapted row with a gap, a new row of a known task, and a row of a new task."""
    rows = pd.DataFrame(VISITS)
    return [models.log_prob(rows), models.predict(rows, "y"), models.predict(rows, "kind")]


def holds(found, recorded):
    """Whether `found` says all that `recorded` does. A later release may say more."""
    if isinstance(recorded, dict):
        return all(key in found and holds(found[key], value) for key, value in recorded.items())
    if isinstance(recorded, list):
        return len(found) == len(recorded) and all(map(holds, found, recorded))
    return found == recorded


OUTPUTS = {
    "table-models": lambda models: [*of_tasks(models), models.rows.y],
    "record-models": lambda models: [*of_tasks(models), models.forecast([6, 8])["mean"]],
    "numeric-models": lambda models: [models.log_prob(models.rows), models.sample(1)],
    "numeric-prior": lambda prior: [prior.adapt([[1.0, 0.5]]).log_prob([[2.0, 0.0]])],
    "flow-prior": lambda prior: [
        *of_curve(prior),
        prior.adapt(pd.DataFrame(CURVE).dropna()).log_prob(CURVE),
    ],
    "tuned-model": lambda model: [*of_curve(model), model.rows.y[:5]],
    "mixed-prior": lambda prior: [*of_table(prior), prior.adapt(TABLE).log_prob(TABLE)],
    "mixed-model": lambda model: [*of_table(model), model.rows.total],
    "prior": lambda prior: [*of_density(prior), prior.adapt(ROWS[:2]).log_prob(ROWS)],
    "model": lambda model: [*of_density(model), model.sample(2, method="sde")],
    "ngo": lambda ngo: [pde.solve(EQUATION, 0.0, [0.3, 0.4], ngo, paths=1000).value],
    "policy": lambda policy: [policy([0.0, 0.6], [[0.0], [0.2]])],
}


@pytest.mark.parametrize(
    "path",
    sorted(Path(__file__).parent.glob("*/*.safetensors")),
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_a_released_file_gives_its_outputs(path):
    expected, loaded = json.loads(path.with_suffix(".json").read_text()), metagen.load(path)
    assert holds(loaded.describe(), expected["describe"])
    for found, recorded in zip(OUTPUTS[path.stem](loaded), expected["outputs"], strict=True):
        np.testing.assert_allclose(
            np.ravel(found), recorded, rtol=1e-4, atol=1e-4 * ("schema" in expected["describe"])
        )


def test_the_paper_presets_tensors_keep_their_names_and_shapes():
    """Its file takes megabytes, too many to keep here."""
    tensors = Paper(meta_drift=True).blank_network(3, {}).state_dict()
    layout = json.dumps({name: tensor.shape for name, tensor in tensors.items()}, sort_keys=True)
    assert hashlib.sha256(layout.encode()).hexdigest()[:16] == "92b50489db0f7f33"
