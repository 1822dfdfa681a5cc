"""Threads for the test workers, and the names that docstrings' examples take for granted."""

import os

import numpy as np
import pandas as pd
import pytest
import sklearn.datasets  # noqa: F401  (It imports rich, which draws from the global generator.)
import torch

import metagen


def pytest_configure():
    """One thread a process, so that workers do not fight over cores and all round alike."""
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def example_names():
    """`table` has eight patients: `visits` and `model` are one's, and `prior` knows the rest."""
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(8), 50)
    level = rng.normal(size=8)[patient]
    columns = {"pulse": rng.poisson(75 + 3 * level), "weight": rng.normal(75 + 10 * level, 2)}
    table = pd.DataFrame({"patient": patient, **columns, "fasting": rng.random(400) < 0.3})
    prior = metagen.MetaPrior(steps=20, progress=False).fit(table[50:], "patient", schema="auto")
    visits = table[:50].drop(columns="patient")
    model = prior.adapt(visits[:20])
    return {"np": np, "prior": prior, "table": table, "visits": visits, "model": model}


@pytest.fixture(autouse=True)
def names_in_examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(request.getfixturevalue("example_names"))
