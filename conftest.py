"""The names that the examples in docstrings take for granted."""

import numpy as np
import pandas as pd
import pytest
import sklearn.datasets  # noqa: F401  (It imports rich, which draws from the global generator.)

import metagen


@pytest.fixture(scope="session")
def example_names():
    """`visits` are one patient's rows, `model` is theirs, and `prior` knows seven others."""
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(8), 50)
    level = rng.normal(size=8)[patient]
    columns = {"pulse": rng.poisson(75 + 3 * level), "weight": rng.normal(75 + 10 * level, 2)}
    table = pd.DataFrame({"patient": patient, **columns, "fasting": rng.random(400) < 0.3})
    prior = metagen.MetaPrior(steps=20, progress=False).fit(table[50:], "patient", schema="auto")
    visits = table[:50].drop(columns="patient")
    return {"np": np, "prior": prior, "visits": visits, "model": prior.adapt(visits[:20])}


@pytest.fixture(autouse=True)
def names_in_examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(request.getfixturevalue("example_names"))
