"""A fit with a schema that version 0.2 began goes on to the prior that 0.2 would have given."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import metagen

CHECKPOINT = Path(__file__).parent / "format-2/schema-fit.checkpoint"


def fit(checkpoint, resume):
    x = np.sin(np.arange(60.0) ** 2) + np.arange(60) // 10 / 3
    table = pd.DataFrame({"task": np.arange(60) // 10, "x": x, "kind": np.where(x > 1, "a", "b")})
    prior = metagen.MetaPrior(steps=20, progress=False)
    return prior.fit(table, "task", None, checkpoint, resume, "auto").log_prob(table[:3]).tolist()


def test_it_resumes_as_a_density(tmp_path):
    expected = json.loads(CHECKPOINT.with_suffix(".json").read_text())
    found = fit(shutil.copy(CHECKPOINT, tmp_path), resume=True)
    np.testing.assert_allclose(found, expected, atol=1e-3)
